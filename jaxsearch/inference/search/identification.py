"""Which parameters the data pin down: the rank check, and a test for those that they barely move."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from jaxsearch.inference.search.objective import Objective, Point
from jaxsearch.numerics.batches import map_threads

SINGULAR = 1e-7
"""Exact Jacobians are good to about 1e-8, so a smaller singular value than this cannot be told from zero."""
_LOADING = 1e-4
# A log or logit this uncertain is unknown to a factor of e^5 or more, and a linear approximation says nothing.
_WEAK = 5.0
# Over five units, an exponential moves a fifth as far as its tangent on one side and 30 times as far on the other.
_FLATTER, _STEEPER = 0.2**2, 30.0**2


@dataclass(frozen=True)
class Directions:
    """The directions of the parameters that move a Jacobian's rows, and those that do not."""

    basis: NDArray
    """One column for each identified direction. The Jacobian maps them to the orthonormal columns of `image`."""
    image: NDArray
    flat: NDArray
    """The projection on the directions that move nothing, with every column of the Jacobian scaled to length 1."""
    condition_number: float

    @classmethod
    def of(cls, jacobian: NDArray) -> "Directions":
        """Split the directions by the singular values of `jacobian`, whatever the units of its columns."""
        size = np.linalg.norm(jacobian, axis=0)
        size = np.where(size > 0, size, np.inf)
        left, singular, right = np.linalg.svd(jacobian / size, full_matrices=False)
        kept = singular > SINGULAR * singular[0]
        left, singular, right = left[:, kept], singular[kept], right[kept]
        condition_number = float(singular[0] / singular[-1]) if kept.any() else np.nan
        return cls(right.T / singular / size[:, None], left, np.eye(size.size) - right.T @ right, condition_number)

    @property
    def rank(self) -> int:
        """The number of identified directions."""
        return self.basis.shape[1]

    @property
    def unidentified(self) -> NDArray:
        """Marks the parameters that have a part in a flat direction."""
        return np.diag(self.flat) > _LOADING**2

    def flat_groups(self) -> list[NDArray]:
        """Return the unidentified parameters in groups, each of which can move without the others."""
        _, group = connected_components(np.abs(self.flat) > _LOADING**2, directed=False)
        return [np.flatnonzero(self.unidentified & (group == g)) for g in np.unique(group[self.unidentified])]


def weakly_identified(objective: Objective, point: Point, error: NDArray) -> NDArray:
    """Mark the parameters whose standard `error` is too long for a linear approximation to hold across it.

    For a bounded parameter the log or logit says so. Any other has no natural unit, so the loss is evaluated one error
    to each side. A parameter that enters linearly is never weak, however large its error.
    """
    space = point.space
    weak = np.where(space.bounded, error > _WEAK * space.stretch(point.x), False)
    # At a minimum, only a parameter whose slopes fade away can still seem far from it.
    weak |= (np.abs(point.own_distance) > 0.1) & ~point.at_bound & (point.own_error > point.magnitude)

    @np.errstate(all="ignore")
    def bends(place: int) -> bool:
        step = error[place] * (np.arange(error.size) == place)
        rises = [objective.loss(point.x + side) - point.loss - point.gradient @ side for side in (-step, step)]
        ratios = np.array(rises) / ((point.size[place] * error[place]) ** 2 / 2)
        return bool(((ratios < _FLATTER) | (ratios > _STEEPER)).any())

    doubtful = ~space.bounded & ~weak & point.moving & (error > 0.5 * point.magnitude) & np.isfinite(error)
    weak[doubtful] = list(map_threads(bends, np.flatnonzero(doubtful).tolist()))
    return weak
