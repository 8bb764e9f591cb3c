"""Stating a maximum-likelihood problem, and estimating it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike, NDArray
from pydantic import Field

from jaxsearch import progress
from jaxsearch.errors import ConvergenceError, InputError, listing, suggest
from jaxsearch.inference.bootstrap import Resampling
from jaxsearch.inference.likelihood.estimate import Errors, LikelihoodEstimate
from jaxsearch.inference.likelihood.objective import LikelihoodObjective
from jaxsearch.inference.parameters import Parameter, ParameterSpace, SearchSettings, configure, family
from jaxsearch.inference.sampling import Design
from jaxsearch.inference.search.checkpoint import checkpoints
from jaxsearch.inference.search.rounds import Minimum, best_of, minimise, multistart, work_of
from jaxsearch.inference.search.tracing import as_it_is_now, forward_only

# A probe frees its parameters when the others are this many standard errors from their maximum.
_SETTLED = 0.5


class LikelihoodSettings(SearchSettings):
    """The `[estimate]` keys that every model estimated by maximum likelihood shares."""

    method: Literal["ml"] = "ml"
    """Maximum likelihood."""
    optimizer: Literal["lbfgs", "bhhh"] = "lbfgs"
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

    @property
    def observations(self) -> int:
        """How many contributions there are."""
        shape = eqx.filter_eval_shape(lambda x: self.contributions(x), jnp.zeros(len(self.parameters))).shape
        if len(shape) != 1 or shape[0] < 2:
            raise InputError(f"The log-likelihood has shape {shape}. Return one entry for each observation, unsummed.")
        return shape[0]

    def design(self) -> Design:
        """Return the checked weights and clusters."""
        return Design.of(self.observations, self.weights, self.clusters)

    def redraw(self, generator: np.random.Generator, scheme: Resampling) -> NDArray:
        """Return one bootstrap sample, as a factor on each observation's weight."""
        return self.design().redraw(generator, scheme)

    def as_it_is_now(self) -> "LikelihoodProblem":
        """Return the problem with its functions traced, so that later changes to the data cannot reach it."""
        size = len(self.parameters)
        problem = replace(self, contributions=as_it_is_now(self.contributions, size, "the log-likelihood"))
        if self.scores:
            own = isinstance(self.contributions, eqx.Module) and problem.contributions is self.contributions
            problem = replace(problem, scores=self.scores if own else as_it_is_now(self.scores, size, "the scores"))
        if self.first_step:
            first = as_it_is_now(self.first_step.estimate, problem.observations, "the first step")
            problem = replace(problem, first_step=self.first_step._replace(estimate=first))
        return problem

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

    def objective(self, settings: LikelihoodSettings, design: Design) -> LikelihoodObjective:
        """Return the function to minimise, with the first step taken."""
        space, (names, first) = self.space(settings), self.first_step or ((), None)
        places = jnp.asarray(np.array([space.names.index(name) for name in names], dtype=int))
        weights, by_scores = jnp.asarray(design.weights), self.scores is not None and settings.optimizer == "bhhh"
        only = forward_only(self.contributions, len(self.parameters))
        objective = LikelihoodObjective(
            space, self.contributions, self.scores, weights, first, places, by_scores, forward_only=only
        )
        return objective.resampled(1.0) if first else objective


def estimate_likelihood(
    problem: LikelihoodProblem,
    settings: LikelihoodSettings | None = None,
    start: NDArray | None = None,
    *,
    checkpoint: str | Path | None = None,
) -> LikelihoodEstimate:
    """Maximise the weighted sum of the observations' log-likelihoods.

    Args:
        problem: The contributions, the parameters and the design of the sample.
        settings: The optimiser, constraints and kind of standard error.
        start: All parameters at an earlier estimate, to continue from there alone.
        checkpoint: A folder in which to save every round. The same call goes on from there after an interruption.

    Returns:
        The estimate, which says whether it converged.
    """
    settings, problem = settings or LikelihoodSettings(), problem.as_it_is_now()
    objective = problem.objective(settings, design := problem.design())
    space = objective.space
    with checkpoints(checkpoint):
        attempts = multistart(objective, settings, settings.optimizer, start)
        if problem.probes and start is None and (point := best_of(attempts).point):
            values = dict(zip(space.names, space.whole(point.x).tolist(), strict=True))
            attempts += filter(None, (_probe(objective, probe, settings) for probe in problem.probes(values)))
    if (best := best_of(attempts)).point is None:
        bad = np.flatnonzero(
            ~np.isfinite(objective.each(space.whole(space.part(space.start if start is None else start))))
        )
        cause = f"{bad.size:,} observations have no finite log-likelihood (numbers {listing(map(str, bad + 1))})"
        raise ConvergenceError(
            f"At the starting values, {cause if bad.size else 'a score is not finite'}. Change estimate.start."
        )
    return LikelihoodEstimate(
        objective=objective.starting_from(best.point),
        point=best.point,  # type: ignore[arg-type]
        stationary=best.converged,
        errors=settings.errors,
        attempts=tuple(attempts),
        work=work_of(attempts),
        design=design,
        profile=settings.profile,
    )


def _probe(objective: LikelihoodObjective, probe: Mapping[str, float], settings: LikelihoodSettings) -> Minimum | None:
    """Return the maximum that a probe leads to, or None if the settings fix its parameters or rule its values out."""
    space = objective.space
    x = space.part(np.array([probe.get(name, x) for name, x in zip(space.names, np.asarray(space.start), strict=True)]))
    held = np.isin(space.free_names, list(probe))
    if held.sum() < len(probe) or not np.all((np.asarray(space.lower) < x) & (x < np.asarray(space.upper))):
        return None
    progress.say(f"  looking for another maximum near {listing(f'{name} = {x:.3g}' for name, x in probe.items())}")
    settled = minimise(objective, x, "bhhh", _SETTLED, settings.max_rounds, held)
    if settled.point is None:
        return settled
    found = minimise(objective, settled.point.x, settings.optimizer, settings.tolerance, settings.max_rounds)
    return Minimum(found.point, found.converged, **work_of([settled, found]))
