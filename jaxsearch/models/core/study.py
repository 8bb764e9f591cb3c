"""What a model's folder makes of a config: an equilibrium study, or a regression study."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

from jaxsearch.data.tables import Schema, Source, Table, read_table
from jaxsearch.errors import InputError
from jaxsearch.models.core.estimator import Estimator
from jaxsearch.models.core.model import Model
from jaxsearch.models.core.scenarios.changes import Edits
from jaxsearch.models.core.stage import Frames, Stage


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


class Resolved(NamedTuple):
    """What the shared stages leave for a model's own."""

    model: Any
    """The baseline, on the grids that it was solved on. A regression study has none."""
    fit: Any
    """What the study's estimator restores, or None without one."""
    counterfactuals: Mapping[str, Edits]
    """The changes of each counterfactual by its name, the best policy among them."""
    tables_of: Callable[[str], Frames]
    """Returns the stored tables of an earlier stage. A stage that uses them must list that stage's `reads` too."""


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
    """The part of the run, as the subject of "needs about 3 GB"."""
    bytes: float
    advice: str
    """A sentence that names the settings to lower."""
    size: tuple[int, str] | None = None
    """The number of places, or the like, with which it grows at least in proportion, and what they are."""


@dataclass(frozen=True, kw_only=True)
class _Study:
    """The validated inputs of a run, of either kind."""

    estimator: Estimator | None = None
    tables: Frames = field(default_factory=dict)
    """Inputs that the report needs, such as coordinates."""
    warnings: Sequence[str] = ()
    stages: Mapping[str, OwnStage] = field(default_factory=dict)
    """Further stages of this model's own, by name. They run in order, after the scenarios."""
    needs: Sequence[Need] = ()
    """What the estimation, the simulation and those stages allocate. The runner measures the solve itself."""
    checks: Sequence[Callable[[], object]] = ()
    """Raise the InputErrors that a stage would, such as for a design without variation. `check` calls them."""
    estimate_reads: tuple[str, ...] = ()
    """The keys within `Family.later` that this estimation depends on after all."""
    bootstrap_reads: tuple[str, ...] = ()
    """The sections within `Family.later` that a replication's tables depend on."""
    digests: Mapping[str, str] = field(default_factory=dict)
    """Of whatever the results depend on that is neither in the config nor in its tables."""
    reserved_tables: Sequence[str] = ()
    """Names that a user gave to the model's tables. Another stage's table of such a name gets its stage's in front."""


@dataclass(frozen=True)
class RegressionStudy(_Study):
    """A study that ends in its estimates and their bootstrap. It has no single equilibrium for a scenario to change."""

    model: ClassVar[None] = None


@dataclass(frozen=True)
class EquilibriumStudy(_Study):
    """A study with a model to solve. It gets a baseline, scenarios, policy search, and intervals on all of those."""

    model: Model
    """With an estimator, the model at its starting values."""
    estimate_keeps_limits: bool = field(default=False, kw_only=True)
    """Whether a change that is inadmissible at the starting values is also inadmissible at any estimate."""


Study = EquilibriumStudy | RegressionStudy
