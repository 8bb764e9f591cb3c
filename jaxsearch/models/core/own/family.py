"""The family that runs a user's own model, and its report."""

import dataclasses
import typing
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pydantic import Field, NonNegativeInt, PydanticUserError, create_model

from jaxsearch.errors import InputError
from jaxsearch.inference.parameters import family as block_of
from jaxsearch.models.core.exhibits import Lines, Panel, Scatter, Section, Series, Sheet, estimate_level
from jaxsearch.models.core.family import Family
from jaxsearch.models.core.own.estimation import MOMENT_TABLES, estimate_settings, own_estimator
from jaxsearch.models.core.own.fields import declared
from jaxsearch.models.core.own.inputs import DeclaredAxes, read_model, table_name
from jaxsearch.models.core.own.model import FixedPointModel, Numerics, State, plain_errors
from jaxsearch.models.core.solve_cache import solved
from jaxsearch.models.core.stage import Frames
from jaxsearch.models.core.study import EquilibriumStudy, Inputs, Study
from jaxsearch.results import text_columns
from jaxsearch.settings import Settings

_MOST_CHARTS, _MOST_ROWS, _FEWEST_FOR_A_CURVE = 6, 40, 8


class Simulate(Settings):
    """Calling the model's `simulate` for the baseline and each counterfactual."""

    size: int = Field(default=1000, ge=1)
    """The number that the method is given, such as how many people to draw."""
    seed: int = Field(default=0, ge=0)
    """Seeds its generator, which starts alike in every scenario."""


def _params(kind: type[FixedPointModel]) -> type[Settings]:
    """Return the keys of `[params]`: the model's parameters, its settings, and the seeds of its random keys."""
    lists = {1: list[float], 2: list[list[float]]}
    types: dict[str, Any] = {name: float | lists.get(len(x.axes), float) for name, x in kind.domains().items()}
    types |= dict.fromkeys(declared(kind, "random_key"), NonNegativeInt)
    try:
        types |= {name: typing.get_type_hints(kind)[name] for name in declared(kind, "setting")}
        fields: dict[str, Any] = {name: (annotation | None, None) for name, annotation in types.items()}
        return create_model("Params", __base__=Settings, **fields)
    except (PydanticUserError, NameError):
        raise InputError(
            f"A setting of {kind.__name__} has a type that a config cannot hold. Annotate it with int, float, bool or "
            "str, or as a tuple such as tuple[int, ...]."
        ) from None


def _simulate(model: Any, solution: State, _: State, settings: Simulate) -> Frames:
    with plain_errors(model.simulate, (Exception,)):
        tables = model.simulate(solution.value, settings.size, np.random.default_rng(settings.seed))
    taken = [name.casefold() + end for name in model.table_names() for end in ("", "_change")]
    if not isinstance(tables, dict) or not all(isinstance(x, pd.DataFrame) for x in tables.values()):
        raise InputError(f'{type(model).__name__}.simulate must return DataFrames by name, like {{"panel": frame}}.')
    for name in (name for name in tables if not str(name).isidentifier() or name.casefold() in taken):
        raise InputError(
            f"`simulate` names a table {name!r}. Choose one of letters, digits and _ that `moments` lacks."
        )
    return {name: table.rename(columns=str) for name, table in tables.items()}


def _try_simulation(model: Any, settings: Simulate) -> None:
    """Call `simulate` at no more than the default size, since only running it shows its mistakes."""
    if (solution := solved(model)).converged:
        _simulate(model, solution, solution, settings.model_copy(update={"size": min(settings.size, Simulate().size)}))


def custom_family(kind: type[FixedPointModel], method: Any = None) -> Family:
    """Return what the runner needs of a user's model, with the keys of `[estimate]` that go with `method`."""
    tables = [*dict.fromkeys(table_name(x.axes) for x in kind.domains().values() if x.axes), *MOMENT_TABLES]
    for name in (name for name in declared(kind, "table") if name in tables):
        raise InputError(f"{kind.__name__} names a table {name!r}, which has another use in [data]. Rename the field.")

    def load(inputs: Inputs) -> Study:
        inputs.only_for_estimation(*MOMENT_TABLES)
        if inputs.config.simulate and not hasattr(kind, "simulate"):
            raise InputError(f"[simulate] needs a method. Define {kind.__name__}.simulate(self, x, size, generator).")
        model, warnings, digests = read_model(kind, inputs)
        estimator = own_estimator(inputs, model) if inputs.config.estimate else None
        start = estimator.starting_model() if estimator else model
        checks = [lambda: _try_simulation(start, inputs.config.simulate)] if inputs.config.simulate else []
        return EquilibriumStudy(
            start,
            estimator=estimator,
            warnings=warnings,
            checks=checks,
            digests=digests,
            reserved_tables=model.table_names(),
        )

    sections: dict[str, Any] = {"axes": DeclaredAxes, "params": _params(kind), "numerics": Numerics}
    sections |= {"estimate": estimate_settings(method), "simulate": Simulate}
    return dataclasses.replace(
        PLAIN, tables=(*tables, *declared(kind, "table")), sections=sections, load=load, simulate=_simulate
    )


def _posterior(tables: Frames, record: Mapping[str, Any]) -> Section:
    facts, name = record["stages"]["estimate"], {"nuts": "NUTS", "metropolis": "random-walk Metropolis"}
    text = (
        f"{facts['free_parameters']:,} parameters are estimated from {facts['observations']:,} observations by "
        f"{name[facts['sampler']]}: {facts['chains']} chains of {facts['draws']:,} steps after {facts['warmup']:,} of "
        f"warm-up. {'' if facts['converged'] else 'This did not converge: these are not estimates.'}"
    )
    table = tables["estimates"].drop(columns=["start", "median", "monte_carlo_error", "share_of_prior_spread"])
    note = f"Posterior means, standard deviations and central {estimate_level(record)} intervals."
    return Section("Estimates", text, [Sheet("Parameters", table, note, "estimates")])


def _fit(tables: Frames, record: Mapping[str, Any]) -> list[Section]:
    facts = record["stages"].get("estimate", {})
    if "j_statistic" not in facts:
        return [_posterior(tables, record)] if "sampler" in facts else []
    moments = tables["moments"]
    charts = [
        Scatter(
            str(block),
            rows["data"],
            rows["model"],
            "Data",
            "Model",
            rows["moment"].str.replace(r"^.*?\[|]$", "", regex=True).tolist(),
            diagonal=True,
        )
        for block, rows in moments.groupby(moments["moment"].map(block_of), sort=False)
        if len(rows) > 1
    ]
    text = "A point on the diagonal is matched exactly."
    return [Section("Fit", parts=[Panel("Data against model", text, charts[:_MOST_CHARTS])] if charts else [])]


def _changes(_: Frames, tables: Frames) -> list[Panel]:
    """Chart each column of the tables by one axis: as a curve along many numbers, and else as points."""
    charts = []
    for table in (table for table in tables.values() if len(text_columns(table)) == 1):
        (key,) = text_columns(table)
        numbers = pd.to_numeric(table[key], errors="coerce")
        curve = len(table) > _FEWEST_FOR_A_CURVE and numbers.is_monotonic_increasing and numbers.diff().nunique() == 1
        for column in table.columns.drop(key) if curve or len(table) <= _MOST_ROWS else ():
            series = Series((numbers if curve else table[key]).to_numpy(), table[column])
            charts.append(Lines(column, {"": series}, key * bool(curve), "Change", not curve, True))
    return [Panel("", "", charts[:_MOST_CHARTS])] if charts else []


def _no_model(_: Inputs) -> Study:
    raise InputError("A report is all that can be made without the model's code.")


PLAIN = Family("Your own model", tables=(), sections={}, load=_no_model, report=_fit, scenario_panels=_changes)
"""The report of any user's model. It needs the stored tables alone, so opening results never runs their code."""
