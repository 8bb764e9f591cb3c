"""Measuring a loss's curvature where the information misjudges it, as large residuals and fading slopes make it do.

Differences of exact gradients ask no second derivative of a model's solver.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from jaxsearch.inference.search.objective import Objective, Point
from jaxsearch.numerics.batches import map_threads

STEP = 1e-3
"""The length of a difference, in standard errors."""
_MOST_COLUMNS = 40
_ASYMMETRY, _NEGATIVE = 0.05, -1e-3


def measure_curvature(objective: Objective, point: Point) -> tuple[Point | None, bool, int]:
    """Return the point with its Hessian, whether the loss curves up in every direction, and the gradients taken.

    The point is None if the differences disagree, as they do across a kink. A large problem has only the columns of
    its loosest parameters measured. Negative eigenvalues are mirrored, so that Newton's step leads downhill.
    """
    inner = point.moving & ~point.at_bound
    loose = np.abs(point.step) / np.where(np.isfinite(point.reach), point.reach, np.abs(point.x) + point.own_error)
    columns = [i for i in np.argsort(-loose, kind="stable") if inner[i]][:_MOST_COLUMNS]
    found = list(map_threads(lambda place: _column(objective, point, place), columns))
    used = sum(count for _, count in found)
    if not columns or any(column is None for column, _ in found):
        return None, False, used
    hessian, measured = point.information.copy(), np.array([column for column, _ in found])
    hessian[:, columns], hessian[columns] = measured.T, measured
    size = np.sqrt(np.maximum(np.abs(np.diag(hessian)), np.diag(point.information)))[inner]
    scaled = hessian[np.ix_(inner, inner)] / size[:, None] / size
    if not np.abs(scaled - scaled.T).max() < _ASYMMETRY:
        return None, False, used
    eigenvalues, vectors = np.linalg.eigh((scaled + scaled.T) / 2)
    definite = np.diag(np.diag(point.information))
    definite[np.ix_(inner, inner)] = (vectors * (np.abs(eigenvalues) + 1e-13)) @ vectors.T * size[:, None] * size
    return replace(point, hessian=definite), bool(eigenvalues[0] > _NEGATIVE), used


@np.errstate(all="ignore")
def _column(objective: Objective, point: Point, place: int) -> tuple[NDArray | None, int]:
    """Shorten the difference until it agrees with the information or with the one before."""
    space, length, before = point.space, STEP * point.own_error[place], None
    shortest = 1e-4 * min(abs(point.x[place]), point.reach[place])
    for attempt in range(1, 7):
        ends = [point.towards(sign * length * (np.arange(point.x.size) == place)) for sign in (-1, 1)]
        down, up = (space.part(objective.loss_and_gradient(space.whole(x))[1]) for x in ends)
        column = (up - down) / (ends[1] - ends[0])[place]
        if np.isfinite(column).all():
            if before is not None and abs(column[place] - before[place]) < 0.1 * abs(before[place]):
                return column, 2 * attempt
            if length <= shortest or 0.2 < column[place] / point.information[place, place] < 5:
                return column, 2 * attempt
            before = column
        length = max(length / 300, min(shortest, length / 2))
    return None, 2 * attempt
