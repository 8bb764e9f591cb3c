"""What every bootstrap shares: its settings, resampling weights, and intervals from draws."""

import warnings
from collections.abc import Callable
from typing import Any, Generic, Literal, NamedTuple, TypeVar

import numpy as np
import pandas as pd
import scipy
from jaxtyping import ArrayLike, Float
from numpy.typing import NDArray
from pydantic import Field
from scipy.special import ndtri

from jaxsearch.settings import Settings

Resampling = Literal["multinomial", "exponential"]
ADVICE = "Raise bootstrap.max_gradients, or fix the weakly identified parameters."
"""What to do when the replications of a search fail."""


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
    stratified: bool | None = None
    """Take normal redraws of targets from a Sobol sequence, which fills the tails evenly. The default does so if an
    estimate lies at a bound, since its interval then rests on the few draws that leave the bound."""

    def numbers(self, generator: np.random.Generator, at_bound: bool) -> np.random.Generator:
        """Return a replication's generator, stratified if need be, for an estimate that is or is not at a bound."""
        return _Stratified(generator) if (at_bound if self.stratified is None else self.stratified) else generator


class _Stratified(np.random.Generator):
    """A replication's generator, whose first vector of normal numbers is its point of a scrambled Sobol sequence."""

    def __init__(self, generator: np.random.Generator) -> None:
        super().__init__(generator.bit_generator)
        self.seed, self.replication = generator.bit_generator.seed_seq.entropy  # type: ignore[attr-defined]
        self.used = False

    def standard_normal(self, size: Any = None, *args: Any, **options: Any) -> Any:
        if self.used or not isinstance(size, int) or not 0 < size <= scipy.stats.qmc.Sobol.MAXDIM:
            return super().standard_normal(size, *args, **options)
        self.used, sequence = True, scipy.stats.qmc.Sobol(size, seed=np.random.default_rng(self.seed))
        return ndtri((sequence.fast_forward(self.replication) if self.replication else sequence).random(1)[0] + 2**-31)


def replication_generator(seed: int, replication: int) -> np.random.Generator:
    """Return the random numbers of one replication. They depend on nothing else."""
    return np.random.default_rng([seed, replication])


def resampling_weights(generator: np.random.Generator, units: int, scheme: Resampling) -> NDArray:
    """Return a weight of mean 1 for each unit: how often it is drawn, or the Bayesian bootstrap's (Rubin, 1981)."""
    if scheme == "exponential":
        weights = generator.standard_exponential(units)
        return weights / weights.mean()
    return np.bincount(generator.integers(units, size=units), minlength=units).astype(float)


def normal_redraws(values: NDArray, covariance: NDArray) -> Callable[[np.random.Generator], NDArray]:
    """Return the function that draws from the normal law with this mean and covariance, whatever their units."""
    errors = np.sqrt(np.diag(covariance))
    spectrum, vectors = np.linalg.eigh(covariance / np.outer(errors, errors))
    root = errors[:, None] * ((vectors * np.sqrt(np.maximum(spectrum, 0.0))) @ vectors.T)
    return lambda generator: values + root @ generator.standard_normal(len(values))


_Estimates = TypeVar("_Estimates")


class Replication(NamedTuple, Generic[_Estimates]):
    """One estimate on a redrawn sample."""

    estimates: _Estimates
    """A vector of parameters, or the numbers of several tables by name."""
    converged: ArrayLike
    residual: ArrayLike
    gradients: ArrayLike
    """How many it took; 0 for an estimator in closed form."""


def replication_failure(converged: NDArray, advice: str) -> str | None:
    """Say that too few replications converged for any interval, if that is so."""
    if converged.sum() >= max(2, converged.size / 2):
        return None
    return (
        f"{np.sum(~converged)} of {converged.size} replications did not converge, so there are no intervals. {advice}"
    )


def replication_warnings(converged: NDArray, settings: BootstrapSettings, level: float, advice: str) -> list[str]:
    """Return what a reader has to know about the replications behind intervals at this level."""
    found, good = [], int(converged.sum())
    if failed := converged.size - good:
        found.append(f"{failed} of {converged.size} replications did not converge and are left out. {advice}")
    if settings.steps:
        found.append(f"Replications stop after {settings.steps} steps, whether or not they have converged.")
    if (good + 1) * (1 - level) / 2 < 1 - 1e-9:
        found.append(f"{good} replications are too few for {level:.0%} intervals, which are too narrow.")
    return found


def misses_estimate(table: pd.DataFrame, size: NDArray | None = None) -> NDArray:
    """Mark the rows whose interval leaves out their estimate, by more than a solver's noise on numbers of this size."""
    estimate, error, lower, upper = (
        table[name].to_numpy(float) for name in ("estimate", "std_error", "lower", "upper")
    )
    slack = 0.02 * error + 1e-8 * (np.abs(estimate) if size is None else size)
    return (estimate < lower - slack) | (estimate > upper + slack)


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
