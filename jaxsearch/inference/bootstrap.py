"""Bootstrap replications of an estimate by moments, resampling weights, and intervals from draws."""

import warnings
from typing import Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from numpy.typing import NDArray
from pydantic import Field

from jaxsearch.inference.lbfgs import descend
from jaxsearch.inference.minimise import Linearised
from jaxsearch.inference.moments import Objective
from jaxsearch.settings import Settings

Resampling = Literal["multinomial", "exponential"]


class BootstrapSettings(Settings):
    """Estimating again on redrawn samples."""

    replications: int = Field(default=500, ge=2)
    """How many samples to draw. Raising it extends a finished run."""
    seed: int = Field(default=0, ge=0)
    """Replication i depends on this and on i alone."""
    weights: Resampling = "multinomial"
    """How workers or clusters are resampled."""
    steps: int | None = Field(default=None, ge=1)
    """Stop each replication after this many steps, and not at convergence (Andrews, 2002)."""
    tolerance: float = Field(default=0.01, gt=0)
    """A replication has converged when it is this many standard errors from its minimum."""
    max_gradients: int = Field(default=100, ge=1)
    """A replication that needs more has failed."""
    batch_size: int | None = Field(default=None, ge=1)
    """Replications that one device runs at once. The default follows from the device and `memory_gb`."""
    memory_gb: float = Field(default=2.0, gt=0)
    """The budget for one process's batches."""


def replication_generator(seed: int, replication: int) -> np.random.Generator:
    """Return the random numbers of one replication. They depend on nothing else."""
    return np.random.default_rng([seed, replication])


def resampling_weights(generator: np.random.Generator, units: int, scheme: Resampling) -> NDArray:
    """Return a weight of mean 1 for each unit: how often it is drawn, or the Bayesian bootstrap's (Rubin, 1981)."""
    if scheme == "exponential":
        weights = generator.standard_exponential(units)
        return weights / weights.mean()
    return np.bincount(generator.integers(units, size=units), minlength=units).astype(float)


class Replication(NamedTuple):
    """One estimate on a redrawn sample."""

    parameters: ArrayLike
    converged: ArrayLike
    residual: ArrayLike
    gradients: ArrayLike
    """How many it took; 0 for an estimator in closed form."""


class Replicator(eqx.Module):
    """Estimates again on new moments, from the estimate, with its weights and its preconditioner."""

    objective: Objective
    raw: Array
    predicted: Array
    preconditioner: Array
    gain: Float[Array, "free moment"]
    """Turns weighted gaps into the preconditioned gradient at the estimate, which saves the first solve."""
    misfit: Array
    tolerance: Array
    max_gradients: Array
    steps: int | None = eqx.field(static=True)

    def __init__(self, objective: Objective, point: Linearised, settings: BootstrapSettings) -> None:
        self.objective, self.steps = objective, settings.steps
        self.raw, self.predicted = jnp.asarray(point.raw), jnp.asarray(point.predicted)
        self.preconditioner = jnp.asarray(point.preconditioner)
        self.gain = jnp.asarray((point.weighted_jacobian @ point.preconditioner).T)
        self.misfit, self.tolerance, self.max_gradients = map(
            jnp.asarray, (point.misfit, settings.tolerance, settings.max_gradients)
        )

    def __call__(self, data: Float[Array, " moment"]) -> Replication:
        objective = Objective(self.objective.predictions, self.objective.weights, data)
        gaps = objective.weights(self.predicted - data)
        max_steps = self.max_gradients if self.steps is None else jnp.asarray(self.steps)
        limits = (self.tolerance * self.misfit, self.max_gradients, max_steps)
        found = descend(objective, self.raw, gaps @ gaps / 2, self.gain @ gaps, self.preconditioner, *limits)
        distance = found.distance / self.misfit
        done = (distance <= self.tolerance) | ((found.steps == max_steps) & (self.steps is not None))
        return Replication(objective.predictions.space.constrain(found.raw), done, distance, found.gradients)


def summarise_draws(draws: Float[NDArray, "draw cell"], level: float) -> dict[str, NDArray]:
    """Return the standard deviation, the percentile interval and the number of the draws that are not NaN."""
    count = np.isfinite(draws).sum(axis=0)
    ordered, cells = np.sort(draws, axis=0), np.arange(draws.shape[1])

    def quantile(share: float) -> NDArray:
        # The (n + 1) p-th order statistic, whose expected coverage is exact.
        place = np.clip((count + 1) * share - 1, 0, np.maximum(count - 1, 0))
        below, above = ordered[np.floor(place).astype(int), cells], ordered[np.ceil(place).astype(int), cells]
        return np.where(count > 1, below + (place % 1) * (above - below), np.nan)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # A cell with under two draws is NaN, as it should be.
        error = np.nanstd(draws, axis=0, ddof=1)
    return {"std_error": error, "lower": quantile((1 - level) / 2), "upper": quantile((1 + level) / 2), "draws": count}
