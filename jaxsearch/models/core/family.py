"""How the runner finds a model, and what the model's folder has to give it."""

import importlib
import pkgutil
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jaxsearch.models
from jaxsearch.errors import InputError, suggest
from jaxsearch.models.core.exhibits import Panel, Section
from jaxsearch.models.core.stage import Frames
from jaxsearch.models.core.study import Inputs, Study
from jaxsearch.settings import Settings


@dataclass(frozen=True)
class Family:
    """A model's entry point: the `FAMILY` of the `family` module in its folder."""

    title: str
    tables: tuple[str, ...]
    """The names that `[data]` may use."""
    sections: Mapping[str, type[Settings]]
    """The model's own sections, such as `params`, `numerics`, `estimate` and `simulate`. It may extend `bootstrap`."""
    load: Callable[[Inputs], Study]
    """Reads and validates. It solves nothing."""
    report: Callable[[Frames, Mapping[str, Any]], Sequence[Section]]
    """Takes the tables that exist so far and `run.json`. A section titled like a shared one adds to that."""
    scenario_panels: Callable[[Frames, Frames], Sequence[Panel]] = lambda tables, changes: ()
    """Charts a counterfactual's changes, or a derivative, given all tables and the scenario's own."""
    headline: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """The columns of each outcome table that the report prints. The default is all."""
    simulate: Callable[[Any, Any, Any, Any], Frames] | None = None
    """Takes a model, its solution, the baseline solution and `[simulate]`. One that can fail is in `Study.stages`."""
    compared: Callable[[Frames], Frames] = lambda tables: {x: tables[x] for x in ("estimates",) if x in tables}
    """Picks, from the estimate's tables, those that a comparison of runs shows."""
    later: tuple[str, ...] = ("simulate",)
    """The model's sections and tables, as `data.firm_panel`, that neither the estimate nor the baseline depends on."""


def model_names() -> list[str]:
    """Return the name of every model."""
    return [module.name for module in pkgutil.iter_modules(jaxsearch.models.__path__) if module.name != "core"]


def find_family(name: str) -> Family:
    """Return the model that a config names."""
    if name not in model_names():
        raise InputError(f"model is {name!r}, which jaxsearch does not have. {suggest(name, model_names())}")
    return importlib.import_module(f"jaxsearch.models.{name}.family").FAMILY
