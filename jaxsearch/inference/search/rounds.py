"""Rounds of optimisation, each from fresh slopes, which also judge convergence for every estimator and optimiser."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from jaxsearch import progress
from jaxsearch.inference.parameters import SearchSettings
from jaxsearch.inference.search.chart import Chart
from jaxsearch.inference.search.checkpoint import Checkpoint
from jaxsearch.inference.search.damping import Damping, Step
from jaxsearch.inference.search.hessian import measure_curvature
from jaxsearch.inference.search.kinks import bundle_method
from jaxsearch.inference.search.lbfgs import Course, descend_on_host
from jaxsearch.inference.search.objective import Objective, Point
from jaxsearch.inference.search.scan import rounding_errors, saturated, scan

DAMPED_STEPS_ONLY = ("levenberg-marquardt", "bhhh")

_GRADIENTS_A_ROUND, _GRADIENTS_AT_A_KINK = 60, 150
# A round crawls, or has stalled, if it gains less than these shares of what the quadratic model promised.
_CRAWLING, _STALLED = 1e-2, 1e-6
# A kink is looked for within this many standard errors of the minimum.
_NEAR = 3.0


@dataclass(frozen=True)
class Minimum:
    """Where a search stopped. `point` is None if the objective is undefined at the start."""

    point: Point | None
    converged: bool
    jacobians: int
    evaluations: int


def best_of(attempts: Sequence[Minimum]) -> Minimum:
    """Return the lowest converged attempt, or else the lowest."""
    return min(attempts, key=lambda attempt: (not attempt.converged, attempt.point.loss if attempt.point else np.inf))


def work_of(attempts: Sequence[Minimum]) -> dict[str, int]:
    """Return what the attempts cost."""
    return {name: sum(getattr(attempt, name) for attempt in attempts) for name in ("jacobians", "evaluations")}


def multistart(objective: Objective, settings: SearchSettings, optimizer: str, start: NDArray | None) -> list[Minimum]:
    """Search from each of the settings' starts, or from `start` alone, which holds all parameters."""
    space = objective.space
    starts = [np.clip(space.part(space.start if start is None else start), *space.limits())]
    if start is None:
        starts += map(space.at, settings.starting_points(space.coordinates(starts[0]))[1:])
    objective.compile_ahead(starts[0], optimizer not in (*DAMPED_STEPS_ONLY, "jaxopt-lbfgsb"))
    attempts = []
    for index, x in enumerate(starts, start=1):
        if len(starts) > 1:
            progress.say(f"  start {index} of {len(starts)}")
        attempts.append(minimise(objective, x, optimizer, settings.tolerance, settings.max_rounds))
    return attempts


def minimise(
    objective: Objective,
    x: NDArray,
    optimizer: str,
    tolerance: float,
    max_rounds: int,
    held: NDArray | None = None,
    near: Point | None = None,
) -> Minimum:
    """Improve the free parameters `x` until the first-order conditions hold to `tolerance` standard errors.

    `held` marks parameters that stay where they are. Such a search is one of many, as in a profile: it takes damped
    steps only, and is neither shown nor saved. `near` is a point that an earlier search found nearby.
    """
    search = _Search(objective, optimizer, tolerance, held)
    saved = Checkpoint.of_next_search(objective.space.free_names, x) if held is None else Checkpoint()
    point, converged, first, jacobians = None, False, 0, 0
    with np.errstate(all="ignore"):
        if (stored := saved.load(x.size)) and np.array_equal(np.clip(stored[0], *objective.space.limits()), stored[0]):
            point, jacobians = search.linearise(stored[0], near), 1
            first = min(stored[1], max_rounds) if point else 0
            progress.say(f"  going on from round {first}")
        for index in range(first, max_rounds + 1):
            if index > first or point is None:
                jacobians += 1
                if (found := search.linearise(x, point or near)) is None:
                    break
                point = found
            if held is None:
                progress.say(f"  round {index}: {point.describe()}")
            point, converged, following = search.round(point, last=index == max_rounds)
            if following is None:
                break
            x = following
            saved.save(x, min(index + 1, max_rounds))
    return Minimum(point, converged, jacobians, search.evaluations)


class _Search:
    """One search's memory, and its choice of what to try next.

    A round is a damped step, which an optimiser may carry on. When rounds stop paying, three remedies are tried in
    turn: a scan for parameters on a plateau, Newton's step with the measured Hessian, and a bundle method for kinks.
    """

    def __init__(self, objective: Objective, optimizer: str, tolerance: float, held: NDArray | None) -> None:
        self.objective, self.tolerance, self.held = objective, tolerance, held
        self.optimizer = DAMPED_STEPS_ONLY[0] if held is not None or objective.resolution else optimizer
        self.damping, self.evaluations = Damping(tolerance), 0
        self.doubtful = np.full(objective.space.free.size, held is None)
        self.scanned = np.zeros_like(self.doubtful)
        self.before: Point | None = None
        self.slow_rounds, self.stalls = 0, 0
        self.patience = self.first_patience = 4 if self.optimizer in DAMPED_STEPS_ONLY else 2
        self.newton_pays = False
        self.kink_tried = False
        self.bundle: tuple[NDArray, float] | None = None

    def loss(self, x: NDArray) -> float:
        self.evaluations += 1
        return self.objective.loss(x)

    def linearise(self, x: NDArray, near: Point | None) -> Point | None:
        bundle, self.bundle = self.bundle, None
        if (point := self.objective.at(x, near)) is None:
            return None
        self.objective = self.objective.starting_from(point)
        self.doubtful = rounding_errors(self.loss, point, self.doubtful)
        point = replace(point, ignored=self.doubtful if self.held is None else self.held)
        if bundle is None or point.distance <= self.tolerance:
            return point
        # The bundle method's chart holds some parameters and has a ridge, so its mean gradient is judged anew here.
        gradient, gap = bundle
        kink = float(np.sqrt(replace(point, gradient=gradient).distance ** 2 + 2 * gap / point.unit**2))
        return replace(point, kink=kink) if kink <= self.tolerance else point

    def round(self, point: Point, last: bool) -> tuple[Point, bool, NDArray | None]:
        """Return the point as it is now known, whether it is a minimum, and where to go from it, if anywhere."""
        gain, arrived = self._judge_progress(point), point.distance <= self.tolerance
        if self.held is not None:
            return point, arrived, None if arrived or last or gain < _STALLED else self._step(point)
        struggling, stalled = gain < _CRAWLING or self.slow_rounds >= self.patience or self.newton_pays, False
        if not (arrived or struggling):
            if last or (x := self._step(point)) is not None:
                return point, False, None if last else x
            stalled = True
        if (x := self._scan(point, final=arrived)) is not None:
            return point, False, None if last else x
        if arrived:
            return point, True, None
        if self.objective.resolution:
            x = None if last or stalled or self.stalls > 1 else self._step(point)
            converged = point.distance <= self.objective.resolution
        else:
            point, converged, x = self._remedy(point, last, stalled, crawling=stalled or gain < _CRAWLING)
        # Nothing else is left to try, or the remedies call this a minimum.
        if x is None and (x := self._scan(self.before or point, final=True)) is not None:
            return point, False, None if last else x
        return point, converged, x

    def _judge_progress(self, point: Point) -> float:
        """Return the share of its promise that the last round gained."""
        before, self.before = self.before, point
        if before is None:
            return np.inf
        shrunk = point.promise / point.unit**2 < 0.25 * before.promise / before.unit**2
        shrunk |= point.promise < 0.25 * before.promise
        gain = np.inf if shrunk else (before.loss - point.loss) / max(before.promise, 1e-300)
        self.slow_rounds = 0 if shrunk else self.slow_rounds + 1
        self.patience = self.first_patience if shrunk else self.patience
        self.stalls = self.stalls + 1 if gain < _STALLED else 0
        self.kink_tried &= not gain > _CRAWLING
        return gain

    def _scan(self, point: Point, final: bool) -> NDArray | None:
        """Scan each parameter once for a large gain while there are other remedies, and for any gain at the end."""
        chosen = saturated(self.loss, point) & (final | ~self.scanned)
        self.scanned |= chosen
        found = scan(self.loss, point, chosen)
        if found is None or not (final or point.loss - found[1] > _CRAWLING * point.promise):
            return None
        self.damping, self.before, self.kink_tried = Damping(self.tolerance), None, False
        self.scanned, self.stalls = chosen & (found[0] == point.x), 0
        return found[0]

    def _remedy(self, point: Point, last: bool, stalled: bool, crawling: bool) -> tuple[Point, bool, NDArray | None]:
        measured = None
        if stalled or self.newton_pays or self.slow_rounds >= self.patience or self.slow_rounds == 1:
            progress.say("  measuring the curvature")
            measured, convex, used = measure_curvature(self.objective, point)
            self.evaluations += used
            if measured and convex and measured.distance <= self.tolerance:
                return measured, True, None
        if last:
            return point, False, None
        usual = None if stalled else self.damping.step(self.loss, point)
        newton = Damping(self.tolerance, pushes=self.damping.pushes).step(self.loss, measured) if measured else None
        falls = [point.loss - step.loss if step else 0.0 for step in (usual, newton)]
        self.newton_pays = bool(measured and falls[1] > max(1.1 * falls[0], 0.1 * min(measured.promise, point.promise)))
        if self.newton_pays and measured:
            self.stalls, self.kink_tried = 0, False
            return point, False, self._finish(measured, newton)
        self.patience = max(self.patience, self.slow_rounds + 4)
        if crawling and point.distance < _NEAR and not self.kink_tried:
            return point, False, self._follow_kink(point)
        return point, False, None if self.stalls > 1 else self._finish(point, newton if falls[1] > falls[0] else usual)

    def _step(self, point: Point) -> NDArray | None:
        return self._finish(point, self.damping.step(self.loss, point))

    def _finish(self, point: Point, step: Step | None) -> NDArray | None:
        """Return where the round ends, or None if it has not moved."""
        x = step.x if step else point.x
        if self.optimizer not in DAMPED_STEPS_ONLY:
            x = self._carry_on(point, step or Step(point.x, point.loss, point.at_bound))
        return None if np.array_equal(x, point.x) else x

    def _carry_on(self, point: Point, start: Step) -> NDArray:
        """Run the optimiser from the end of the damped step, with the parameters on a bound held there."""
        tolerance = 0.3 * self.tolerance * point.final_unit / point.unit
        if self.optimizer == "jaxopt-lbfgsb":
            from jaxsearch.inference.search.jaxopt_backend import lbfgsb

            x, used = lbfgsb(self.objective, point, start.x, start.pinned, tolerance / 30)
            self.evaluations += used
            return x if self.loss(x) < start.loss else start.x
        chart = self._chart(point, start.x, start.pinned)
        # The chart's ridge hides weak directions, so what is left in them needs a tighter tolerance.
        slopes = np.where(chart.linear, 1.0, point.space.stretch(point.x))
        seen = np.linalg.norm(slopes * point.gradient @ np.asarray(chart.preconditioner)) / point.unit**2
        limits = (min(tolerance, 0.03 * seen), _GRADIENTS_A_ROUND, _GRADIENTS_A_ROUND)
        nothing = (np.zeros(0, int), np.zeros(0), np.zeros(0))
        course = Course(chart.preconditioner, chart.longest, *(jnp.asarray(np.asarray(x)) for x in (*nothing, *limits)))
        found = descend_on_host(lambda z: chart.evaluate(self.objective, z)[:2], course)
        self.evaluations += int(found.gradients)
        return np.asarray(chart(found.point)[0]) if found.steps > 0 else start.x

    def _chart(self, point: Point, x: NDArray, held: NDArray) -> Chart:
        damping = min(self.damping.factor, 1e-4) * np.asarray(self.damping.diagonal)
        return Chart.around(point, x, held, np.zeros_like(held), point.reach, damping)

    def _follow_kink(self, point: Point) -> NDArray:
        progress.say("  following a kink")
        chart = Chart.around(point, point.x, point.at_bound, np.zeros_like(point.at_bound), point.reach)
        gradients = list[NDArray]()

        def evaluate(z: NDArray) -> tuple[float, NDArray]:
            loss, whitened, gradient = chart.evaluate(self.objective, z)
            gradients.append(gradient)
            return loss, whitened

        found = bundle_method(evaluate, point.x.size, 0.9 * self.tolerance, _GRADIENTS_AT_A_KINK)
        self.evaluations += found.evaluations
        self.before, self.kink_tried = None, True
        if found.evaluations:
            self.bundle = found.weights @ np.array(gradients[: found.evaluations]), found.gap * point.unit**2
        return np.asarray(chart(found.point)[0])
