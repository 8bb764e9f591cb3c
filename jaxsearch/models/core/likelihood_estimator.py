"""Estimating any model by maximum likelihood, on grids that are fine enough at the estimate."""

import abc
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike, NDArray

from jaxsearch import progress
from jaxsearch.inference.bootstrap import BootstrapSettings
from jaxsearch.inference.likelihood import (
    FirstStep,
    LikelihoodProblem,
    LikelihoodReplicator,
    LikelihoodSettings,
    estimate_likelihood,
)
from jaxsearch.inference.likelihood_estimate import LikelihoodEstimate
from jaxsearch.inference.parameters import Parameter
from jaxsearch.models.core.model import Model
from jaxsearch.models.core.refinement import finer_by, refine_levels
from jaxsearch.models.core.study import Arrays, Estimator, Fit, Frames, Inputs, Resampler, Stage, principal_steps
from jaxsearch.numerics.batches import gradient_bytes


class Likelihood(eqx.Module):
    """The way from a vector of estimated parameters to a model, and to each observation's log-likelihood.

    A subclass may also define `scores` and `probes`, as `LikelihoodProblem` describes them.
    """

    template: Model
    """Holds the grids, and everything that is not estimated."""

    @abc.abstractmethod
    def build(self, parameters: Float[Array, " parameter"]) -> Model:
        """Return the model at these parameters."""

    @abc.abstractmethod
    def __call__(self, parameters: Float[Array, " parameter"]) -> Float[Array, " observation"]:
        """Return the contributions, NaN where the model has no solution."""


@dataclass(frozen=True)
class Observations:
    """The data's side of an estimation by maximum likelihood."""

    resampling: str
    """Completes "500 replications by ..."."""
    weights: ArrayLike | None = None
    clusters: ArrayLike | None = None
    first_step: FirstStep | None = None
    review: Callable[[NDArray, Any], tuple[Frames, list[str]]] = lambda values, model: ({}, [])
    """Takes the last parameters and their model. Returns tables of fit, and warnings."""


class LikelihoodEstimator(Estimator):
    """Reads `[estimate]`, which must extend `LikelihoodSettings`."""

    def __init__(
        self, inputs: Inputs, likelihood: Likelihood, parameters: Sequence[Parameter], observations: Observations
    ) -> None:
        self.settings: LikelihoodSettings = inputs.config.estimate
        self.level, self.observations, self._likelihood = inputs.config.intervals.level, observations, likelihood
        design = (observations.weights, observations.clusters, observations.first_step)
        self._problem = LikelihoodProblem(likelihood, parameters, *design)
        self.space = self._problem.space(self.settings)

    def likelihood(self, grid_steps: int) -> Likelihood:
        """Return the likelihood with its grids refined `grid_steps` times."""
        return replace(self._likelihood, template=finer_by(self._likelihood.template, grid_steps))

    def problem(self, grid_steps: int) -> LikelihoodProblem:
        """Return the problem on those grids."""
        likelihood = self.likelihood(grid_steps)
        scores, probes = (getattr(likelihood, name, None) for name in ("scores", "probes"))
        return replace(self._problem, contributions=likelihood, scores=scores, probes=probes)

    def starting_model(self) -> Model:
        """Return the model at the starting values."""
        return self._likelihood.build(self.space.start)

    def estimate(self) -> tuple[Stage, Arrays]:
        # The start only has to lead near the estimate, where the grids are checked in earnest.
        steps = _further_steps(self.starting_model(), slack=10)
        estimate = estimate_likelihood(self.problem(steps), self.settings)
        while further := _further_steps(model := self.likelihood(steps).build(jnp.asarray(estimate.values))):
            progress.say("  the estimate needs a finer grid")
            steps += further
            continued = estimate_likelihood(self.problem(steps), self.settings, start=estimate.values)
            work = {key: count + continued.work[key] for key, count in estimate.work.items()}
            estimate = replace(continued, attempts=estimate.attempts, work=work)
        fit, warnings = self.observations.review(estimate.values, model)
        facts = estimate.summary() | {"grids": model.grid_sizes()}
        stage = Stage(estimate.tables(self.level), facts, estimate.warnings(self.level) + warnings)
        if estimate.converged:
            stage.tables |= fit
        else:
            stage.failure = self.explain_failure(estimate)
        arrays = {"raw": estimate.point.raw, "preconditioner": estimate.point.preconditioner, "grid_steps": steps}
        arrays |= {"covariance": estimate.covariance(), "reliable": estimate.reliable}
        arrays["ends"] = [end.raw for pair in estimate.ends(self.level).values() for end in pair]
        return stage, {name: np.asarray(array) for name, array in arrays.items()}

    def explain_failure(self, estimate: LikelihoodEstimate) -> str:
        """Say why an estimate has not converged, and what to try."""
        if estimate.blocking.any():
            return (
                f"The likelihood still rises at the edge of what the model admits: a little further, it is undefined "
                f"for {estimate.blocking.sum():,} observations. Fix or bound the parameters that lead there."
            )
        if estimate.stationary:
            return (
                "The gradient is zero, but the likelihood does not curve down in every direction, so this is no "
                "maximum. Raise estimate.starts, or fix weakly identified parameters."
            )
        return (
            f"The optimiser stopped {estimate.point.distance:.3g} standard errors from the maximum, above "
            f"estimate.tolerance ({self.settings.tolerance:g}), after {estimate.work['jacobians']} rounds. Raise "
            "estimate.max_rounds or estimate.starts, try the other estimate.optimizer, or fix weakly identified "
            "parameters."
        )

    def restore(self, arrays: Arrays) -> "LikelihoodFit":
        return LikelihoodFit(self, arrays)


def _further_steps(model: Model, slack: float = 1) -> int:
    return 0 if model.finer() is None else refine_levels(model, slack=slack).steps


class LikelihoodFit(Fit):
    """A stored estimate by maximum likelihood."""

    def __init__(self, estimator: LikelihoodEstimator, arrays: Arrays) -> None:
        steps, self.arrays, self.resampling = int(arrays["grid_steps"]), arrays, estimator.observations.resampling
        self.likelihood, self.problem = estimator.likelihood(steps), estimator.problem(steps)
        self.objective = self.problem.objective(estimator.settings)
        self.space, self.first = self.objective.space, np.asarray(self.objective.first_places)
        self.names, self.values = self.space.names, np.asarray(self.space.constrain(arrays["raw"]))
        estimated = np.concatenate([np.asarray(self.space.free)[arrays["reliable"]], self.first])
        self.reliable = np.isin(np.arange(len(self.names)), estimated)
        self.unreliable = int(np.sum(~arrays["reliable"]))

    def model(self, values: NDArray) -> Model:
        return self.likelihood.build(jnp.asarray(values))

    def resampler(self, settings: BootstrapSettings) -> Resampler:
        return Resampler(
            self.resampling,
            lambda generator: self.problem.redraw(generator, settings.weights),
            LikelihoodReplicator(self.objective, self.arrays["raw"], self.arrays["preconditioner"], settings),
            on_device=True,
            bytes_each=gradient_bytes(self.likelihood, jnp.asarray(self.values)),
        )

    def extremes(self) -> list[NDArray]:
        return [np.asarray(self.space.constrain(raw)) for raw in self.arrays.get("ends", ())]

    def nudges(self) -> Iterator[tuple[NDArray, float]]:
        raw, reliable = self.arrays["raw"], np.concatenate([self.arrays["reliable"], np.ones(self.first.size, bool)])
        # A first step's results move in proportion to their size, as coordinates in logs do.
        first_errors = np.sqrt(np.diag(self.arrays["covariance"]))[raw.size :]
        units = np.concatenate([np.ones(raw.size), np.abs(self.values[self.first]) + first_errors + 1e-100])
        covariance = self.arrays["covariance"] * np.outer(reliable / units, reliable / units)
        for step, weight in principal_steps(covariance):
            values = np.array(self.space.constrain(raw + step[: raw.size]))
            values[self.first] += (units * step)[raw.size :]
            yield values, weight
