"""Estimation by maximum likelihood, and its bootstrap by weights."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike, NDArray
from pydantic import Field

from jaxsearch import progress
from jaxsearch.bounds import NON_NEGATIVE
from jaxsearch.errors import ConvergenceError, InputError, listing, suggest
from jaxsearch.inference.bootstrap import BootstrapSettings, Replication, Resampling, resampling_weights
from jaxsearch.inference.lbfgs import descend
from jaxsearch.inference.likelihood_estimate import Errors, LikelihoodEstimate
from jaxsearch.inference.parameters import Parameter, ParameterSpace, SearchSettings, configure, family
from jaxsearch.inference.scores import LogLikelihood, Maximum, Optimizer, maximise

# A probe frees its parameters when the others are this many standard errors from their maximum.
_SETTLED = 0.5


class LikelihoodSettings(SearchSettings):
    """The `[estimate]` keys that every model estimated by maximum likelihood shares."""

    method: Literal["ml"] = "ml"
    """Maximum likelihood."""
    optimizer: Optimizer = "lbfgs"
    """L-BFGS preconditioned by the scores, or damped BHHH steps."""
    errors: Errors = "robust"
    """Which standard errors go into `estimates` and into the delta method."""
    profile: bool = False
    """Give likelihood-ratio intervals, which follow a curved or two-peaked likelihood, in place of Wald's."""
    max_rounds: int = Field(default=200, ge=1)
    """The most times to compute every observation's score, from each start."""


class FirstStep(NamedTuple):
    """Parameters that are estimated beforehand from the same observations, and then held."""

    names: Sequence[str]
    estimate: Callable[[Array], Array]
    """Returns their values from a weight for each observation. It must be traceable and differentiable."""


@dataclass(frozen=True)
class LikelihoodProblem:
    """What to estimate from what."""

    contributions: Callable[[Array], Array]
    """Each observation's log-likelihood at a vector of all parameters: traceable, and NaN where they are ruled out."""
    parameters: Sequence[Parameter]
    weights: ArrayLike | None = None
    """Sampling weights. Their scale does not matter."""
    clusters: ArrayLike | None = None
    """A label for each observation. Robust errors and the bootstrap allow any dependence within a label."""
    first_step: FirstStep | None = None
    scores: Callable[[Array], Array] | None = None
    """The Jacobian of `contributions`, for a model that has a faster way to it than one forward pass a parameter."""
    probes: Callable[[Mapping[str, float]], Sequence[Mapping[str, float]]] | None = None
    """Takes the best estimate so far, by name. Returns values of some parameters near which another maximum may lie.

    Each makes one more start, which holds those values until the other parameters have settled, and then frees them.
    """

    @cached_property
    def observations(self) -> int:
        """How many contributions there are."""
        shape = eqx.filter_eval_shape(self.contributions, jnp.zeros(len(self.parameters))).shape
        if len(shape) != 1 or shape[0] < 2:
            raise InputError(f"The log-likelihood has shape {shape}. Return one entry for each observation, unsummed.")
        return shape[0]

    @cached_property
    def cluster_codes(self) -> NDArray:
        """The cluster of each observation, numbered from 0 in the order of the labels."""
        if self.clusters is None:
            return np.arange(self.observations)
        labels, codes = np.unique(np.asarray(self.clusters), return_inverse=True)
        if codes.shape != (self.observations,) or labels.size < 2:
            raise InputError(f"Clusters need a label for each of {self.observations:,} observations, not all alike.")
        return codes

    def space(self, settings: SearchSettings) -> ParameterSpace:
        """Return the parameters as the settings fix, bound and start them. Those of the first step are not free."""
        held, known = set(self.first_step.names if self.first_step else ()), [p.name for p in self.parameters]
        for name in held.difference(known):
            raise InputError(f"The first step names {name!r}, which is not a parameter. {suggest(name, known)}")
        for section in ("fixed", "start", "bounds"):
            for name in getattr(settings, section).keys() & (held | set(map(family, held))):
                raise InputError(f"estimate.{section} names {name}, which a first step estimates. Remove it.")
        parameters = [p._replace(free=False) if p.name in held else p for p in self.parameters]
        return ParameterSpace(configure(parameters, settings.fixed, settings.start, settings.bounds))

    def objective(self, settings: SearchSettings) -> LogLikelihood:
        """Return the function to minimise, with the first step taken and the weights scaled to a mean of 1."""
        weights = np.ones(self.observations) if self.weights is None else np.asarray(self.weights, dtype=float)
        if weights.shape != (self.observations,) or not NON_NEGATIVE.contains(weights).all() or not weights.any():
            raise InputError(f"Weights must be {self.observations:,} finite numbers, at least 0 and not all 0.")
        space, (names, first) = self.space(settings), self.first_step or ((), None)
        places = jnp.asarray(np.array([space.names.index(name) for name in names], dtype=int))
        scaled = jnp.asarray(weights / weights.mean())
        objective = LogLikelihood(self.contributions, self.scores, space, scaled, first, places)
        return objective.reweighted(1.0) if first else objective

    def redraw(self, generator: np.random.Generator, scheme: Resampling) -> NDArray:
        """Return one bootstrap sample, as a factor on each observation's weight."""
        return resampling_weights(generator, self.cluster_codes.max() + 1, scheme)[self.cluster_codes]


def estimate_likelihood(
    problem: LikelihoodProblem, settings: LikelihoodSettings | None = None, start: NDArray | None = None
) -> LikelihoodEstimate:
    """Maximise the weighted sum of the observations' log-likelihoods.

    Args:
        problem: The contributions, the parameters and the design of the sample.
        settings: The optimiser, constraints and kind of standard error.
        start: All parameters at an earlier estimate, to continue from there alone.

    Returns:
        The estimate, which says whether it converged.
    """
    settings = settings or LikelihoodSettings()
    objective, clusters, attempts = problem.objective(settings), problem.cluster_codes, []
    centre = objective.space.unconstrain(objective.space.start if start is None else start)
    for index, raw in enumerate(settings.starting_points(centre) if start is None else [centre], start=1):
        if settings.starts > 1:
            progress.say(f"  start {index} of {settings.starts}")
        attempts.append(maximise(objective, raw, settings.optimizer, settings.tolerance, settings.max_rounds))
    if problem.probes and start is None and (point := _best(attempts).point):
        values = dict(
            zip(objective.space.names, np.asarray(objective.space.constrain(point.raw)).tolist(), strict=True)
        )
        attempts += filter(None, (_probe(objective, probe, settings) for probe in problem.probes(values)))
    if (best := _best(attempts)).point is None:
        bad = np.flatnonzero(~np.isfinite(objective.each(np.asarray(objective.space.constrain(centre)))))
        cause = f"{bad.size:,} observations have no finite log-likelihood (numbers {listing(map(str, bad + 1))})"
        raise ConvergenceError(
            f"At the starting values, {cause if bad.size else 'a score is not finite'}. Change estimate.start."
        )
    work = {name: sum(getattr(attempt, name) for attempt in attempts) for name in ("jacobians", "evaluations")}
    return LikelihoodEstimate(
        objective, clusters, settings.errors, best.point, best.converged, tuple(attempts), work, settings.profile
    )


def _best(attempts: Sequence[Maximum]) -> Maximum:
    return max(attempts, key=lambda attempt: (attempt.converged, attempt.point.value if attempt.point else -np.inf))


def _probe(objective: LogLikelihood, probe: Mapping[str, float], settings: LikelihoodSettings) -> Maximum | None:
    """Return the maximum that a probe leads to, or None if the settings fix its parameters or rule its values out."""
    space = objective.space
    values = np.array([probe.get(name, x) for name, x in zip(space.names, np.asarray(space.start), strict=True)])
    free, held = values[np.asarray(space.free)], np.isin(space.free_names, list(probe))
    if held.sum() < len(probe) or not np.all((np.asarray(space.lower) < free) & (free < np.asarray(space.upper))):
        return None
    progress.say(f"  looking for another maximum near {listing(f'{name} = {x:.3g}' for name, x in probe.items())}")
    settled = maximise(objective, space.unconstrain(values), "bhhh", _SETTLED, settings.max_rounds, held)
    if settled.point is None:
        return settled
    found = maximise(objective, settled.point.raw, settings.optimizer, settings.tolerance, settings.max_rounds)
    return replace(
        found, jacobians=found.jacobians + settled.jacobians, evaluations=found.evaluations + settled.evaluations
    )


class LikelihoodReplicator(eqx.Module):
    """Estimates again under new weights, first step included, from the estimate and with its preconditioner."""

    objective: LogLikelihood
    raw: Array
    preconditioner: Array
    tolerance: Array
    max_gradients: Array
    steps: int | None = eqx.field(static=True)

    def __init__(
        self, objective: LogLikelihood, raw: NDArray, preconditioner: NDArray, settings: BootstrapSettings
    ) -> None:
        self.objective, self.steps = objective, settings.steps
        self.raw, self.preconditioner = jnp.asarray(raw), jnp.asarray(preconditioner)
        self.tolerance, self.max_gradients = jnp.asarray(settings.tolerance), jnp.asarray(settings.max_gradients)

    def __call__(self, factors: Float[Array, " observation"]) -> Replication:
        objective = self.objective.reweighted(factors)
        value, gradient = jax.value_and_grad(objective)(self.raw)
        max_steps = self.max_gradients if self.steps is None else jnp.asarray(self.steps)
        limits = (self.tolerance, self.max_gradients, max_steps)
        found = descend(objective, self.raw, value, self.preconditioner.T @ gradient, self.preconditioner, *limits)
        done = (found.distance <= self.tolerance) | ((found.steps == max_steps) & (self.steps is not None))
        done &= jnp.isfinite(found.value)
        return Replication(objective.space.constrain(found.raw), done, found.distance, found.gradients + 1)
