"""Maximising a smooth function in the unit box, under smooth constraints, where it is sometimes undefined."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

Linearise = Callable[[NDArray], tuple[NDArray, NDArray]]
"""Returns the objective followed by the constrained quantities, and their Jacobian. NaN marks an undefined point."""

# In units of what the box can move, this is worse than any defined point, so a line search backs away from it.
_UNDEFINED = 1e3
_RESTARTS = 3


class Optimum(NamedTuple):
    """The last point of a search, and how far it is from meeting the first-order conditions."""

    point: NDArray
    values: NDArray
    jacobian: NDArray
    gap: float
    """The gain that the linearised problem still offers over the whole box, as a share of the objective's span."""
    breaches: NDArray
    """How far each constraint is outside its limits, as a share of its span."""
    prices: NDArray
    """The objective's derivative in each constraint's binding limit, and 0 where neither binds."""
    evaluations: int

    @property
    def residual(self) -> float:
        """The larger of the gap and the worst breach. NaN at an undefined point."""
        return float(np.max([self.gap, *self.breaches]))


class _Problem:
    """The objective and the slacks of the finite limits, each over its span."""

    def __init__(self, linearise: Linearise, limits: NDArray, radius: float) -> None:
        self.radius = radius
        self._linearise, self._seen = linearise, dict[bytes, tuple[NDArray, NDArray]]()
        self.rows, sides = np.nonzero(np.isfinite(limits))
        self.signs, self.limits = 1.0 - 2 * sides, limits[self.rows, sides]
        self.spans = np.ones(len(limits) + 1)

    def raw(self, point: NDArray) -> tuple[NDArray, NDArray]:
        point = np.clip(point, 0.0, 1.0)
        if point.tobytes() not in self._seen:
            self._seen[point.tobytes()] = self._linearise(point)
        return self._seen[point.tobytes()]

    def defined(self, point: NDArray) -> bool:
        return all(np.isfinite(part).all() for part in self.raw(point))

    def rescale(self) -> None:
        """Measure each quantity by the most that the box moves it to first order, among the points seen so far."""
        slopes = np.array([np.abs(jacobian).sum(axis=1) for _, jacobian in self._seen.values()])
        spans = np.max(slopes, axis=0, initial=0.0, where=np.isfinite(slopes))
        self.spans = np.where(spans > 0, spans, 1.0)

    def loss(self, point: NDArray, level: float) -> tuple[float, NDArray]:
        values, jacobian = self.raw(point)
        if not self.defined(point):
            return _UNDEFINED, np.zeros_like(point)
        return (level - values[0]) / self.spans[0], -jacobian[0] / self.spans[0]

    def slacks(self, point: NDArray) -> NDArray:
        slacks = self.signs * (self.raw(point)[0][1 + self.rows] - self.limits) / self.spans[1 + self.rows]
        return np.nan_to_num(slacks, nan=-_UNDEFINED)

    def slack_slopes(self, point: NDArray) -> NDArray:
        return np.nan_to_num((self.signs / self.spans[1 + self.rows])[:, None] * self.raw(point)[1][1 + self.rows])

    def judge(self, point: NDArray) -> Optimum:
        """Solve the linearised problem. Its gain is zero exactly at a Karush-Kuhn-Tucker point.

        A step must gain by the gradient of every point seen within `radius`, so that a peak at a kink counts too.
        """
        values, jacobian = self.raw(point)
        breaches, prices, gap = np.zeros(len(values) - 1), np.zeros(len(values) - 1), np.nan
        if self.defined(point):
            slacks, seen = self.slacks(point), [np.frombuffer(key) for key in self._seen]
            near = [x for x in seen if np.abs(x - point).max() <= self.radius and self.defined(x)]
            np.maximum.at(breaches, self.rows, -slacks)
            # The unknowns are the step and its gain.
            gains = [[*self.loss(x, 0.0)[1], 1.0] for x in near]
            rows = np.vstack([np.pad(-self.slack_slopes(point), ((0, 0), (0, 1))), gains])
            room, box = np.pad(np.maximum(slacks, 0), (0, len(near))), np.column_stack([-point, 1 - point])
            best = scipy.optimize.linprog(-np.eye(len(point) + 1)[-1], rows, room, bounds=[*box, (None, None)])
            if best.success:
                gap = max(0.0, -best.fun)
                np.add.at(prices, self.rows, self.signs * best.ineqlin.marginals[: len(slacks)] * self.spans[0])
        return Optimum(point, values, jacobian, gap, breaches, prices / self.spans[1:] + 0.0, len(self._seen))


def maximise(linearise: Linearise, limits: NDArray, start: NDArray, tolerance: float, max_iterations: int) -> Optimum:
    """Search from `start` by sequential quadratic programming (SciPy's SLSQP), and judge the end by its residual.

    Args:
        linearise: The objective and the constrained quantities, with their Jacobian.
        limits: A row of lower and upper limit for each constrained quantity; either may be infinite.
        start: A point of the unit box.
        tolerance: The residual at which to stop.
        max_iterations: The most steps.
    """
    problem, point = _Problem(linearise, np.reshape(limits, (-1, 2)), 0.1 * tolerance), start
    if not problem.defined(start):
        return problem.judge(start)
    # Slopes can vanish at the start, so the spans also look at a point nearby.
    problem.raw(start + 0.1 * np.where(start < 0.5, 1, -1))
    problem.rescale()

    def stop_if_done(point: NDArray) -> None:
        if problem.judge(np.clip(point, 0.0, 1.0)).residual <= 0.1 * tolerance:
            raise StopIteration

    for _ in range(_RESTARTS):
        found = scipy.optimize.minimize(
            problem.loss,
            point,
            args=(problem.raw(point)[0][0],),
            jac=True,
            method="SLSQP",
            bounds=[(0.0, 1.0)] * len(start),
            constraints=[{"type": "ineq", "fun": problem.slacks, "jac": problem.slack_slopes}]
            * bool(len(problem.rows)),
            callback=stop_if_done,
            options={"maxiter": max_iterations, "ftol": 1e-14},
        )
        ended = np.clip(found.x, 0.0, 1.0)
        point, max_iterations = ended if problem.defined(ended) else point, max_iterations - max(found.nit, 1)
        if problem.judge(point).residual <= tolerance or max_iterations <= 0:
            break
    return problem.judge(point)
