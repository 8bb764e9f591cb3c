"""The steps of an estimation by moments: the first weights, any secants, and the efficient weights."""

from dataclasses import replace
from pathlib import Path
from typing import cast

import numpy as np
from numpy.typing import NDArray

from jaxsearch import progress
from jaxsearch.errors import ConvergenceError
from jaxsearch.inference.moments.estimate import MomentEstimate
from jaxsearch.inference.moments.objective import Linearised, MomentObjective
from jaxsearch.inference.moments.problem import MomentConditions, MomentProblem, MomentSettings
from jaxsearch.inference.moments.secants import jumping_moments
from jaxsearch.inference.moments.weights import Weights
from jaxsearch.inference.sampling import Design
from jaxsearch.inference.search.checkpoint import checkpoints
from jaxsearch.inference.search.rounds import Minimum, best_of, minimise, multistart, work_of

_REWEIGHTINGS = 25
# With up to this many moments, it costs nothing to judge convergence by the sandwich errors as well.
_FEW_MOMENTS = 60
# Secants cost several solves for each parameter in each round, so a larger problem takes them only when asked to.
_MOST_FOR_SECANTS = 50
# Secants are taken anew until the minimum is this many standard errors away, and are then held fixed.
_NEAR = 0.5


def estimate_moments(
    problem: MomentProblem | MomentConditions,
    settings: MomentSettings | None = None,
    start: NDArray | None = None,
    *,
    checkpoint: str | Path | None = None,
) -> MomentEstimate:
    """Minimise the weighted distance between a model's moments and the data's.

    Args:
        problem: The model, its parameters and the moments; or conditions on each observation.
        settings: The optimiser, weights and constraints.
        start: All parameters at an earlier estimate, to continue from there alone.
        checkpoint: A folder in which to save every round. The same call goes on from there after an interruption.

    Returns:
        The estimate, which says whether it converged.
    """
    stated, design = problem.averaged() if isinstance(problem, MomentConditions) else (problem.as_it_is_now(), None)
    with checkpoints(checkpoint), np.errstate(all="ignore"):
        return _Estimation(stated, settings or MomentSettings(), design).run(start)


class _Estimation:
    def __init__(self, problem: MomentProblem, settings: MomentSettings, design: Design | None) -> None:
        self.problem, self.settings, self.design = problem, settings, design
        self.space, self.emphasis = problem.space(settings), problem.moments.emphasis(settings.block_weights)
        self.secants, self.jumping = settings.derivatives == "secant", np.zeros(self.emphasis.size, dtype=bool)
        self.searches: list[Minimum] = []

    def covariance(self, x: NDArray) -> NDArray:
        return self.settings.inflation * self.problem.moments.covariance_at(self.space.whole(x))

    def objective(self, x: NDArray, efficient: bool = False) -> MomentObjective:
        """Return the objective whose weights come from the covariance at `x`."""
        covariance, used = self.covariance(x), self.emphasis > 0
        if efficient:
            weights = Weights.from_matrix(covariance * np.outer(used, used), invert=True, emphasis=self.emphasis)
        else:
            weights = self.problem.first_weights(self.settings, covariance)
        variance = np.diag(covariance)
        alike = np.sum(covariance**2 > 0.8 * np.outer(variance, variance)) > variance.size
        uneven = not efficient and (self.problem.user_weights is not None or alike or variance.size <= _FEW_MOMENTS)
        uneven |= (self.emphasis[used] < 1e-3).any()
        objective = self.problem.objective(self.settings, weights, covariance if uneven else None)
        return replace(objective, secants=self.secants)

    def search(self, objective: MomentObjective, start: NDArray | None) -> tuple[MomentObjective, list[Minimum]]:
        """Search from every start, or from one. Return the objective that the best attempt ended on, and them all."""
        settings = self.settings
        if not self.secants:
            self.searches += (attempts := multistart(objective, settings, settings.optimizer, start))
            return objective, attempts
        roughly = settings.model_copy(update={"tolerance": max(settings.tolerance, _NEAR)})
        self.searches += (attempts := multistart(objective, roughly, settings.optimizer, start))
        best = found = best_of(attempts)
        fixed = objective
        for _ in range(4):
            if (before := cast(Linearised | None, found.point and objective.at(found.point.x, found.point))) is None:
                break
            fixed = objective.with_fixed_slopes(before.jacobian)
            found = minimise(fixed, before.x, settings.optimizer, settings.tolerance, min(settings.max_rounds, 12))
            self.searches.append(found)
            # The standard errors need slopes from near the estimate.
            if before.distance < 2 * _NEAR and found.converged:
                break
        else:
            found = replace(found, converged=False)
        return fixed, [found if attempt is best else replace(attempt, converged=False) for attempt in attempts]

    def finds_jumps(self, objective: MomentObjective, point: Linearised | None) -> bool:
        """Compare the slopes at a point with their secants. Return whether the search has to go on by secants."""
        # A bundled model that is built to be continuous says so, and saves the solves.
        if point is None or self.secants or getattr(self.problem.predict, "continuous", False):
            return False
        self.jumping = jumping_moments(objective.predictions, objective.weights, point)
        automatic = self.settings.derivatives == "auto" and point.x.size <= _MOST_FOR_SECANTS
        if automatic and self.jumping.any():
            progress.say("  the moments jump, so their slopes are taken as secants")
            self.secants = True
        return self.secants

    def first_step(self, start: NDArray | None) -> tuple[MomentObjective, Minimum, list[Minimum], bool]:
        """Return the objective, its minimum, the attempts, and whether the weights have left the start behind."""
        x = self.space.part(self.space.start if start is None else start)
        objective, attempts = self.search(self.objective(x), start)
        if self.finds_jumps(objective, cast(Linearised, best_of(attempts).point)):
            objective, attempts = self.search(self.objective(x), start)
        best, settled = best_of(attempts), not callable(self.problem.moments.covariance)
        # Weights from the start would make the estimate depend on it. These come from the estimate itself.
        for _ in range(0 if settled else _REWEIGHTINGS):
            if not (best.converged and (before := best.point)):
                break
            progress.say("  again, with the variances at that estimate")
            objective, (best,) = self.search(self.objective(before.x), self.space.whole(before.x))
            if self.finds_jumps(objective, cast(Linearised, best.point)):
                continue
            moved = np.linalg.norm(best.point.root @ (best.point.x - before.x)) / best.point.unit if best.point else 0
            if settled := float(moved) <= max(20 * self.settings.tolerance, objective.resolution):
                break
        return objective, best, attempts, bool(settled or not best.converged)

    def run(self, start: NDArray | None) -> MomentEstimate:
        objective, best, attempts, settled = self.first_step(start)
        estimate = self.estimate(objective, best, attempts, settled, None)
        if self.settings.weights == "two-step" and best.converged:
            progress.say("  second step, with efficient weights")
            objective, (best,) = self.search(self.objective(estimate.point.x, efficient=True), estimate.values)
            estimate = self.estimate(objective, best, attempts, settled, estimate)
        return estimate

    def estimate(
        self,
        objective: MomentObjective,
        best: Minimum,
        attempts: list[Minimum],
        settled: bool,
        first: MomentEstimate | None,
    ) -> MomentEstimate:
        if best.point is None:
            raise ConvergenceError(
                "The model's moments or their derivatives are undefined at the starting values. Set estimate.start, "
                "raise estimate.starts, or raise numerics.max_iterations."
            )
        return MomentEstimate(
            objective=objective,
            point=cast(Linearised, best.point),
            stationary=best.converged,
            errors=self.settings.errors,
            attempts=tuple(attempts),
            work=work_of(self.searches),
            problem=self.problem,
            settings=self.settings,
            moment_covariance=self.covariance(best.point.x),
            design=self.design,
            first_step=first,
            weights_settled=settled,
            jumping=self.jumping,
        )
