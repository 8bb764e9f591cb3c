"""The protocol of an estimation: an estimator that runs once, and the fit that later stages and workers rebuild."""

import abc
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsearch.errors import InputError
from jaxsearch.inference.bootstrap import ADVICE, BootstrapSettings, Replication, summarise_draws
from jaxsearch.models.core.model import Model
from jaxsearch.models.core.stage import Arrays, Frames, Stage

# No coordinate moves further than this in a finite difference: far above the solver's noise, far below curvature.
DIFFERENCE_STEP = 1e-4


class Replicated(NamedTuple):
    """A table that each bootstrap replication computes again. It has one number in each row."""

    rows: pd.DataFrame
    """The columns that identify a row, and `estimate`, which holds its number in the data as they are."""
    headings: Sequence[str]
    """The name of each row among the columns of `bootstrap/draws`."""
    reliable: NDArray | bool = True
    """Marks the rows whose draws mean something. Those of an unidentified parameter would only look precise."""

    @classmethod
    def parameters(cls, names: Sequence[str], values: NDArray, reliable: NDArray | bool = True) -> Self:
        """Return the table of a vector of named parameters."""
        return cls(pd.DataFrame({"parameter": names, "estimate": values}), names, reliable)

    def summary(self, draws: NDArray, level: float) -> pd.DataFrame:
        """Return the rows with their standard errors and percentile intervals."""
        return self.rows.assign(**summarise_draws(np.where(self.reliable, draws, np.nan), level))


@dataclass(frozen=True)
class Resampler:
    """One bootstrap replication, in two steps."""

    description: str
    """What is resampled, in words that follow "500 replications by"."""
    draw: Callable[[np.random.Generator], NDArray]
    """Returns one sample, or its weights, from this generator alone."""
    estimate: Callable[[Any], Replication[Arrays]]
    """Returns the numbers of each table of `Fit.replicated`. On the device it is a traceable module that takes one
    draw. Otherwise it maps a stack of draws to stacked results."""
    on_device: bool
    bytes_each: int
    """About how much memory one replication needs."""
    advice: str = ADVICE
    """What to do when replications fail."""
    smooth_within: tuple[float, float] | None = None
    """Where nearly all draws fall, if a replication's model is a smooth function of a single parameter. Outcomes are
    then solved at a few values and interpolated to those draws, provided that this passes a check of its error."""
    from_host: Callable[[NDArray], Replication[Arrays]] | None = None
    """Does for one draw what `estimate` does on the device, by programs that the estimation has already compiled."""


class Fit:
    """A finished estimate of either kind of study, as its bootstrap uses it. This one has no bootstrap."""

    @property
    def replicated(self) -> Mapping[str, Replicated]:
        """The tables that a replication returns, by name."""
        return {}

    def resampler(self, settings: BootstrapSettings) -> Resampler:
        """Return the bootstrap of this estimate."""
        raise InputError("This estimate has no bootstrap. Remove [bootstrap].")

    def bootstrap_tables(self, draws: Arrays, level: float) -> Frames:
        """Summarise each replicated table, given its draws with a row for each replication that converged."""
        return {name: table.summary(draws[name], level) for name, table in self.replicated.items()}

    def at_level(self, estimates: pd.DataFrame, level: float) -> pd.DataFrame | None:
        """Return the table `estimates` with intervals of another level, or None if only estimating gives those."""
        return None


class ModelFit(Fit, abc.ABC):
    """The estimate of an equilibrium study, whose uncertainty is carried on to the model's outcomes."""

    names: Sequence[str]
    values: NDArray
    """The estimate of each parameter in `names`."""
    reliable: NDArray
    """Marks the parameters whose draws mean something."""
    unreliable: int = 0
    """How many free parameters the delta method holds fixed, since they lie at a bound."""

    @property
    def replicated(self) -> Mapping[str, Replicated]:
        return {"estimates": Replicated.parameters(self.names, self.values, self.reliable)}

    @abc.abstractmethod
    def model(self, values: NDArray) -> Model:
        """Return the model at a vector like `values`."""

    def replicated_model(self, tables: Arrays, generator: np.random.Generator) -> Model:
        """Return the model of one replication, from its tables. `generator` would draw its sample again."""
        return self.model(tables["estimates"])

    @abc.abstractmethod
    def delta_points(self) -> Iterator[tuple[NDArray, float]] | None:
        """Return the delta method's vectors with their weights, or None if no parameter has a standard error.

        An outcome's variance is the sum, over these pairs, of the weight times its squared change at the vector.
        """

    def flat_directions(self) -> Sequence[tuple[NDArray, NDArray]]:
        """Return pairs of vectors, a `DIFFERENCE_STEP` to either side of the estimate, that fit equally well."""
        return ()

    def extremes(self) -> Sequence[NDArray]:
        """Return vectors at the edge of what the data do not reject. Delta intervals grow to hold their outcomes."""
        return ()


class Estimator(abc.ABC):
    """An estimation that is ready to run."""

    @abc.abstractmethod
    def estimate(self) -> tuple[Stage, Arrays]:
        """Estimate, and return the stage with the arrays that `restore` needs."""

    @abc.abstractmethod
    def restore(self, arrays: Arrays) -> Fit:
        """Rebuild the estimate, in this process or in a worker. That of an equilibrium study is a `ModelFit`."""


def principal_steps(covariance: NDArray, sizes: NDArray | float = 1.0) -> Iterator[tuple[NDArray, float]]:
    """Yield a short step along each principal direction of a covariance, with its weight in the delta method.

    The directions are those of the correlations, so units do not matter. No entry moves by more than
    `DIFFERENCE_STEP` times its size. If the covariance is unknown in part, there is one step, of unknown weight.
    """
    if np.isnan(covariance).any():
        yield np.zeros(len(covariance)), np.nan
        return
    errors = np.sqrt(np.abs(np.diag(covariance)))
    kept = errors > 0
    variances, directions = np.linalg.eigh(covariance[np.ix_(kept, kept)] / np.outer(errors[kept], errors[kept]))
    for variance, direction in zip(variances, directions.T, strict=True):
        if variance > 1e-15:
            step = np.zeros(errors.size)
            step[kept] = errors[kept] * direction
            length = DIFFERENCE_STEP / np.max(np.abs(step[kept]) / np.broadcast_to(sizes, errors.shape)[kept])
            yield length * step, variance / length**2
