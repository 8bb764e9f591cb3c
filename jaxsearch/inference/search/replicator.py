"""One bootstrap replication of any estimate, as one program on the device or step by step from the host."""

from dataclasses import replace
from types import ModuleType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from jaxsearch.inference.bootstrap import BootstrapSettings, Replication
from jaxsearch.inference.search.chart import Chart
from jaxsearch.inference.search.lbfgs import Course, Descent, descend, descend_on_host
from jaxsearch.inference.search.objective import Objective, Point
from jaxsearch.programs import jit

# A draw on a bound stays this many standard errors inside it, where a model is still defined.
_MARGIN = 1e-8


def replication_chart(objective: Objective, point: Point, weak: NDArray) -> Chart:
    """Return coordinates around an estimate in which a parameter near a bound can both reach it and leave it.

    In logs, a parameter on its bound has no gradient and would stay there in every draw. So one that lies within a
    standard error of its bound moves in its own units, inside a box.
    """
    stretch = point.space.stretch(point.x)
    near = point.space.bounded & point.moving & (point.at_bound | (stretch * point.size < point.noise))
    # A parameter on its way to infinity is also far from its bound in standard errors, and must stay in logs.
    near &= point.at_bound | (point.hessian is None) | (np.diag(point.curvature) < 4 * point.size**2)
    reach = np.where(near, np.inf, np.where(weak & (point.magnitude > 0), point.magnitude, point.reach))
    chart = Chart.around(point, point.x, np.zeros_like(near), near, reach)
    return replace(chart, power=jnp.asarray(_powers(objective, point, np.asarray(chart.gap))))


@np.errstate(all="ignore")
def _powers(objective: Objective, point: Point, gap: NDArray) -> NDArray:
    """Return the power with which each parameter at a bound enters: 2 for a standard deviation, say, and mostly 1."""
    if not point.at_bound.any() or objective.resolution:
        return np.ones(gap.size)
    doubled = objective.loss_and_gradient(point.space.whole(point.towards(gap * point.at_bound)))[1]
    ratio = point.space.part(doubled) / point.gradient
    # A gradient that changes because the gaps do, and not the slope, cannot change by more than this.
    bent = point.at_bound & (
        np.abs(ratio - 1) * np.abs(point.gradient) > 3 * np.abs(point.information) @ np.abs(gap * point.at_bound)
    )
    power = np.round(4 * (1 + np.log2(ratio))) / 4
    return np.where(bent & (power > 0) & (power <= 6), power, 1.0)


class Replicator(eqx.Module):
    """Estimates again on a redrawn sample: by L-BFGS from the estimate, with its weights and its preconditioner."""

    objective: Objective
    chart: Chart
    course: Course
    opening: Any
    """Maps a draw to the loss and gradient at the estimate, which saves the first solve. It may be None."""
    accepted: Array
    """The distance within which a replication has converged."""
    cut_short: bool = eqx.field(static=True)

    def __init__(self, objective: Objective, chart: Chart, opening: Any, settings: BootstrapSettings) -> None:
        self.objective, self.chart, self.opening, self.cut_short = objective, chart, opening, bool(settings.steps)
        boxed = np.flatnonzero(np.asarray(chart.linear) & chart.space.bounded & np.any(chart.preconditioner, axis=1))
        margin = _MARGIN * np.linalg.norm(chart.preconditioner, axis=1)
        down, up = (chart.move_to(end) for end in chart.space.limits())
        # A power of the distance from a bound has no slope on that bound, so such a parameter goes no nearer.
        nearest = np.where(np.asarray(chart.power) != 1, np.asarray(chart.gap), 0.0)
        down, up = np.where(nearest > 0, 0.0, down + margin), np.where(nearest < 0, 0.0, up - margin)
        room = np.minimum(down, 0.0)[boxed], np.maximum(up, 0.0)[boxed]
        limits = (settings.tolerance, settings.max_gradients, settings.steps or settings.max_gradients)
        parts = (jnp.asarray(np.asarray(part)) for part in (boxed, *room, *limits))
        self.course = Course(chart.preconditioner, chart.longest, *parts)
        self.accepted = jnp.asarray(np.asarray(max(settings.tolerance, objective.resolution)))

    def __call__(self, draw: Array) -> Replication:
        objective, chart = self.objective.resampled(draw), self.chart

        def evaluate(z: Array) -> tuple[Array, Array]:
            x, slopes = chart(z)
            found = objective.differentiate(lambda x: objective(objective.space.with_free(x)), x)
            return _whitened(chart, found, slopes)

        opening = self.opening and _opening(self.opening, objective, chart)
        found = descend(evaluate, self.course, opening)
        return self._result(objective.space.with_free(chart(found.point)[0]), found, jnp)

    def on_host(self, draw: NDArray) -> Replication:
        """Take the same steps from Python, with the gradient that the estimation has already compiled."""
        objective, chart = self.objective.resampled(jax.device_put(draw)), self.chart
        opening = self.opening and _opening(self.opening, objective, chart)
        found = descend_on_host(lambda z: chart.evaluate(objective, z)[:2], self.course, opening)
        return self._result(objective.space.whole(np.asarray(chart(found.point)[0])), found, np)

    def _result(self, values: Any, found: Descent, arrays: ModuleType) -> Replication:
        accepted, most = arrays.asarray(self.accepted), arrays.asarray(self.course.max_steps)
        done = (found.distance <= accepted) | (self.cut_short & (found.steps == most))
        return Replication(values, done, found.distance, found.gradients)


def _whitened(chart: Chart, found: tuple[Array, Array], slopes: Array) -> tuple[Array, Array]:
    return found[0] / chart.unit**2, (slopes * found[1]) @ chart.preconditioner / chart.unit**2


@jit
def _opening(opening: Any, objective: Objective, chart: Chart) -> tuple[Array, Array]:
    return _whitened(chart, opening(objective), chart(jnp.zeros_like(chart.origin))[1])
