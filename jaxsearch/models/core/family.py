"""How the runner finds a model, and what the model's folder has to give it."""

import abc
import importlib
import pkgutil
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from numpy.typing import NDArray

import jaxsearch.models
from jaxsearch.data.tables import Schema, Source, Table, read_table
from jaxsearch.errors import InputError, suggest
from jaxsearch.inference.bootstrap import Resampling
from jaxsearch.inference.moments import Moments
from jaxsearch.inference.parameters import Parameter
from jaxsearch.models.core.charts import Panel
from jaxsearch.models.core.model import Model
from jaxsearch.settings import Settings

Frames = Mapping[str, pd.DataFrame]


@dataclass(frozen=True)
class Inputs:
    """A config's tables and the sections that the model defines."""

    sources: Mapping[str, Source]
    params: Any
    numerics: Any
    estimate: Any

    def read(self, name: str, schema: Schema) -> Table:
        """Read a table that has to be there."""
        if name not in self.sources:
            raise InputError(f'[data] lacks the table {name!r}. Add a line like {name} = "{name}.csv".')
        return read_table(self.sources[name], schema, name)

    def read_optional(self, name: str, schema: Schema) -> Table | None:
        """Read a table if the config names it."""
        return self.read(name, schema) if name in self.sources else None


class Parametrisation(eqx.Module):
    """The way from a vector of estimated parameters to a model, and on to its moments."""

    template: Model
    """Holds the grids, and everything that is not estimated."""

    @abc.abstractmethod
    def build(self, parameters: Float[Array, " parameter"]) -> Model:
        """Return the model at these parameters."""

    @abc.abstractmethod
    def moments(self, model: Any, solution: Any) -> Float[Array, " moment"]:
        """Return the model's counterparts of the data's moments."""

    def __call__(self, parameters: Float[Array, " parameter"]) -> Float[Array, " moment"]:
        model = self.build(parameters)
        solution = model.solve()
        return jnp.where(solution.converged, self.moments(model, solution), jnp.nan)


@dataclass(frozen=True)
class Estimation:
    """A model's side of an estimation by moments."""

    parametrisation: Parametrisation
    parameters: Sequence[Parameter]
    moments: Moments
    redraw: Callable[[np.random.Generator, Resampling], NDArray]
    """Returns the moments of one bootstrap sample."""
    resampling: str
    """How `redraw` works, for the report."""
    fit_tables: Callable[[Any], Frames]
    """Sets a solution beside the data, in the data's own units."""
    warnings: Callable[[NDArray], list[str]]
    """Returns what a reader has to know about a vector of estimates."""


@dataclass(frozen=True)
class Study:
    """Validated inputs. With an estimation, `model` is its template."""

    model: Model
    estimation: Estimation | None = None
    tables: Frames = field(default_factory=dict)
    """Inputs that the report needs, such as coordinates."""
    notes: Sequence[str] = ()


@dataclass(frozen=True)
class Family:
    """A model's entry point: the `FAMILY` of the `family` module in its folder."""

    title: str
    tables: tuple[str, ...]
    """The names that `[data]` may use."""
    sections: Mapping[str, type[Settings]]
    """The settings of `params`, `numerics`, and if the model has them `estimate` and `simulate`."""
    load: Callable[[Inputs], Study]
    """Reads and validates. It solves nothing."""
    panels: Callable[[Frames], Sequence[Panel]]
    """Chooses the charts of the baseline."""
    scenario_panels: Callable[[Frames, Frames], Sequence[Panel]]
    """Chooses the charts of a counterfactual's changes, or of a derivative, given the baseline's tables and those."""
    headline: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """The columns of each table that the report prints. The default is all."""
    simulate: Callable[[Any, Any, Any, Any], Frames] | None = None
    """Takes a model, its solution, the baseline solution and the settings."""
    sources: Mapping[str, ModuleType] = field(default_factory=dict)
    """For `jaxsearch prepare`: modules with `add_arguments` and `from_arguments`."""


def model_names() -> list[str]:
    """Return the name of every model."""
    return [module.name for module in pkgutil.iter_modules(jaxsearch.models.__path__) if module.name != "core"]


def find_family(name: str) -> Family:
    """Return the model that a config names."""
    if name not in model_names():
        raise InputError(f"model is {name!r}, which jaxsearch does not have. {suggest(name, model_names())}")
    return importlib.import_module(f"jaxsearch.models.{name}.family").FAMILY
