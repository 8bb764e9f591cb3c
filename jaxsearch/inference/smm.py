"""Estimation by simulated or generalised moments."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray
from pydantic import NonNegativeFloat

from jaxsearch import progress
from jaxsearch.errors import ConvergenceError, InputError
from jaxsearch.inference.estimate import Estimate
from jaxsearch.inference.minimise import Minimum, Optimizer, minimise
from jaxsearch.inference.moments import Moments, Objective, Predictions, Weights
from jaxsearch.inference.parameters import Parameter, ParameterSpace, SearchSettings, configure


class MomentSettings(SearchSettings):
    """The `[estimate]` keys that every model estimated by moments shares."""

    method: Literal["smm", "gmm"] = "smm"
    """Two names for one estimator."""
    optimizer: Optimizer = "lbfgs"
    """What moves the parameters between two Jacobians."""
    weights: Literal["diagonal", "two-step", "user"] = "diagonal"
    """Inverse variances; the inverse covariance, after a diagonal step; or the `weights` table."""
    block_weights: dict[str, NonNegativeFloat] = {}
    """A factor on the weights of each block of moments. 0 leaves the block out of the fit."""


@dataclass(frozen=True)
class MomentProblem:
    """What to estimate from what."""

    predict: Callable[[Array], Array]
    """The model's moments at a vector of all parameters: traceable, and NaN where the model has no solution."""
    parameters: Sequence[Parameter]
    moments: Moments
    user_weights: NDArray | None = None
    """The weight matrix for `weights = "user"`."""

    def space(self, settings: MomentSettings) -> ParameterSpace:
        """Return the parameters as the settings fix, bound and start them."""
        return ParameterSpace(configure(self.parameters, settings.fixed, settings.start, settings.bounds))

    def first_weights(self, settings: MomentSettings, covariance: NDArray) -> Weights:
        """Return the weights of the first or only step."""
        emphasis, variance = self.moments.emphasis(settings.block_weights), np.diag(covariance)
        if not (usable := np.isfinite(self.moments.values) & (variance > 0)).all():
            raise InputError(f"The moment {self.moments.names[usable.argmin()]} has no finite value and variance.")
        if (settings.weights == "user") != (self.user_weights is not None):
            raise InputError('estimate.weights = "user" and a `weights` table go together; give both or neither.')
        if not emphasis.any():
            raise InputError("estimate.block_weights leaves no moment to fit.")
        if self.user_weights is None:
            return Weights.from_matrix(np.diag(variance), invert=True, emphasis=emphasis)
        # The scale of W does not move the estimate. This one keeps the tolerance in standard errors.
        scale = np.count_nonzero(np.diag(self.user_weights)) / np.sum(self.user_weights * covariance)
        return Weights.from_matrix(scale * self.user_weights, emphasis=emphasis)


def estimate_moments(
    problem: MomentProblem, settings: MomentSettings | None = None, start: NDArray | None = None
) -> Estimate:
    """Minimise the weighted distance between a model's moments and the data's.

    Args:
        problem: The model, its parameters and the moments.
        settings: The optimiser, weights and constraints.
        start: All parameters at an earlier estimate, to continue from there alone.

    Returns:
        The estimate, which says whether it converged.
    """
    settings = settings or MomentSettings()
    space, moments = problem.space(settings), problem.moments
    predictions, data = Predictions(problem.predict, space), jnp.asarray(moments.values)
    first = np.asarray(space.start if start is None else start)
    objective = Objective(predictions, problem.first_weights(settings, moments.covariance_at(first)), data)

    def minimise_from(objective: Objective, raw: NDArray) -> Minimum:
        return minimise(objective, raw, settings.optimizer, settings.tolerance, settings.max_rounds)

    starts, attempts = settings.starting_points(space.unconstrain(first)), []
    for index, raw in enumerate(starts if start is None else starts[:1]):
        if settings.starts > 1:
            progress.say(f"  start {index + 1} of {settings.starts}")
        attempts.append(minimise_from(objective, raw))
    best = min(attempts, key=lambda attempt: (not attempt.converged, attempt.point.value if attempt.point else np.inf))
    steps = list(attempts)
    if settings.weights == "two-step" and best.point and best.converged:
        progress.say("  second step, with efficient weights")
        emphasis = moments.emphasis(settings.block_weights)
        covariance = moments.covariance_at(np.asarray(space.constrain(best.point.raw))) * np.outer(*[emphasis > 0] * 2)
        objective = Objective(predictions, Weights.from_matrix(covariance, invert=True, emphasis=emphasis), data)
        best = minimise_from(objective, best.point.raw)
        steps.append(best)
    if best.point is None:
        raise ConvergenceError(
            "The model's moments or their derivatives are undefined at the starting values. Set estimate.start, "
            "raise estimate.starts, or raise numerics.max_iterations."
        )
    work = {"jacobians": sum(s.jacobians for s in steps), "evaluations": sum(s.evaluations for s in steps)}
    return Estimate(objective, moments, best.point, best.converged, tuple(attempts), work)
