"""What a model's folder makes of a config: a model to solve, an estimator, or both."""

import abc
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsearch.data.tables import Schema, Source, Table, read_table
from jaxsearch.errors import InputError
from jaxsearch.inference.bootstrap import ADVICE, BootstrapSettings, Replication, summarise_draws
from jaxsearch.models.core.model import Model
from jaxsearch.models.core.scenarios.changes import Edits

Frames = Mapping[str, pd.DataFrame]
Arrays = Mapping[str, NDArray]

# No coordinate moves further than this in a finite difference: far above the solver's noise, far below curvature.
NUDGE = 1e-4


@dataclass(frozen=True)
class Inputs:
    """A config's tables and sections."""

    sources: Mapping[str, Source]
    config: Any
    """The validated sections as attributes. One that the file leaves out is None, except `params` and `numerics`."""

    def read(self, name: str, schema: Schema) -> Table:
        """Read a table that has to be there."""
        if name not in self.sources:
            raise InputError(f'[data] lacks the table {name!r}. Add a line like {name} = "{name}.csv".')
        return read_table(self.sources[name], schema, name)

    def only_for_estimation(self, *names: str) -> None:
        """Refuse these tables in a config without `[estimate]`, where they would be silently unused."""
        for name in (name for name in names if name in self.sources and not self.config.estimate):
            raise InputError(f"[data] names {name!r}, which only an estimation reads. Add an [estimate] section.")

    def read_optional(self, name: str, schema: Schema) -> Table | None:
        """Read a table if the config names it."""
        return self.read(name, schema) if name in self.sources else None


@dataclass
class Stage:
    """What a stage of a run produced."""

    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    facts: dict[str, Any] = field(default_factory=dict)
    """For `run.json`. The report lists `residual`, `grids` and `grid_error` if they are there."""
    warnings: list[str] = field(default_factory=list)
    failure: str | None = None
    """What did not converge, and what to try. It ends the run with exit status 3."""


@dataclass(frozen=True)
class Resampler:
    """One bootstrap replication, in two steps."""

    description: str
    """Completes "500 replications by ..."."""
    draw: Callable[[np.random.Generator], NDArray]
    """Returns one sample, or its weights, from this generator alone."""
    estimate: Callable[[Any], Replication]
    """On the device, a traceable module that takes one draw. Otherwise it maps a stack of draws to stacked results."""
    on_device: bool
    bytes_each: int
    """About how much memory one replication needs."""
    advice: str = ADVICE
    """What to do when replications fail."""


def principal_steps(covariance: NDArray, sizes: NDArray | float = 1.0) -> Iterator[tuple[NDArray, float]]:
    """Yield a short step along each principal direction of a covariance, with its weight in the delta method.

    The directions are those of the correlations, so units do not matter. No entry moves by more than `NUDGE` times
    its size. If the covariance is unknown in part, there is one step, of unknown weight.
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
            length = NUDGE / np.max(np.abs(step[kept]) / np.broadcast_to(sizes, errors.shape)[kept])
            yield length * step, variance / length**2


class Fit(abc.ABC):
    """A finished estimate, as the later stages use it."""

    names: Sequence[str]
    values: NDArray
    """The vector of which each replication is a draw. Entries past `names` only serve `model`."""
    reliable: NDArray
    """Marks the named entries whose draws mean something."""
    unreliable: int = 0
    """How many free parameters the delta method holds fixed, since they lie at a bound."""

    @abc.abstractmethod
    def resampler(self, settings: BootstrapSettings) -> Resampler:
        """Return the bootstrap of this estimate."""

    def model(self, values: NDArray) -> Model | None:
        """Return the model at a vector like `values`, or None if there is no equilibrium to solve."""
        return None

    def nudges(self) -> Iterator[tuple[NDArray, float]] | None:
        """Return the delta method's points, or None to skip it.

        An outcome's variance is the sum, over these pairs, of the weight times its squared change at the point.
        """
        return None

    def flat_directions(self) -> Sequence[tuple[NDArray, NDArray]]:
        """Return pairs of vectors, a `NUDGE` to either side of the estimate, that the data cannot tell apart."""
        return ()

    def extremes(self) -> Sequence[NDArray]:
        """Return vectors at the edge of what the data do not reject. Delta intervals grow to hold their outcomes."""
        return ()

    def at_level(self, estimates: pd.DataFrame, level: float) -> pd.DataFrame | None:
        """Return the table `estimates` with intervals of another level, or None if only estimating gives those."""
        return None

    def bootstrap_tables(self, draws: NDArray, level: float) -> Frames:
        """Summarise the converged draws of the named entries."""
        # The draws of a parameter that nothing identifies stay where they started, and would look precise.
        summary = summarise_draws(np.where(self.reliable, draws, np.nan), level)
        return {
            "estimates": pd.DataFrame({"parameter": self.names, "estimate": self.values[: len(self.names)]} | summary)
        }


class Estimator(abc.ABC):
    """An estimation that is ready to run."""

    @abc.abstractmethod
    def estimate(self) -> tuple[Stage, Arrays]:
        """Estimate, and return the stage with the arrays that `restore` needs."""

    @abc.abstractmethod
    def restore(self, arrays: Arrays) -> Fit:
        """Rebuild the estimate, in this process or in a worker."""


class Resolved(NamedTuple):
    """What the shared stages leave for a model's own."""

    model: Any
    """The baseline, on the grids that it was solved on."""
    fit: Fit | None
    counterfactuals: Mapping[str, Edits]
    """The changes of each counterfactual by its name, the best policy among them."""


class OwnStage(NamedTuple):
    """A stage that only one model has."""

    compute: Callable[[Resolved], Stage]
    reads: tuple[str, ...] = ()
    """The sections and keys that it depends on beyond the baseline's, as `simulate.seed` or `data.firm_panel`."""


EVERY_COUNTERFACTUAL = ("counterfactual", "optimize")
"""What a stage reads if it goes through all the counterfactuals."""


class Need(NamedTuple):
    """The memory that one part of a run takes at its peak."""

    what: str
    """Completes "... needs about 3 GB"."""
    bytes: float
    advice: str
    """A sentence that names the settings to lower."""
    size: tuple[int, str] | None = None
    """The number of places, or the like, with which it grows at least in proportion, and what they are."""


@dataclass(frozen=True)
class Study:
    """Validated inputs."""

    model: Model | None
    """With an estimator, the model at its starting values. None if there is no equilibrium to solve."""
    estimator: Estimator | None = None
    tables: Frames = field(default_factory=dict)
    """Inputs that the report needs, such as coordinates."""
    warnings: Sequence[str] = ()
    stages: Mapping[str, OwnStage] = field(default_factory=dict)
    """Further stages of this model's own, by name. They run after the scenarios."""
    needs: Sequence[Need] = ()
    """What the estimation, the simulation and those stages allocate. The runner measures the solve itself."""
    checks: Sequence[Callable[[], object]] = ()
    """Raise the InputErrors that a stage would, such as for a design without variation. Only `check` calls them."""
    estimate_keeps_limits: bool = False
    """Whether a change that is inadmissible at the starting values is also inadmissible at any estimate."""
    estimate_reads: tuple[str, ...] = ()
    """The keys within `Family.later` that this estimation depends on after all."""
    bootstrap_reads: tuple[str, ...] = ()
    """The sections within `Family.later` that a replication's parameters depend on."""
    digests: Mapping[str, str] = field(default_factory=dict)
    """Of whatever the results depend on that is neither in the config nor in its tables."""
    reserved_tables: Sequence[str] = ()
    """Names that a user gave to the model's tables. Another stage's table of such a name gets its stage's in front."""

    @property
    def checkable(self) -> bool:
        """Whether changes to `model` can be validated before the estimation."""
        return self.estimator is None or self.estimate_keeps_limits
