"""The family that runs a user's own model, and its report."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from pydantic import create_model

from jaxsearch.errors import InputError
from jaxsearch.inference.parameters import family as block_of
from jaxsearch.models.core.custom import FixedPointModel, Numerics
from jaxsearch.models.core.custom_inputs import DeclaredAxes, read_model, table_name
from jaxsearch.models.core.exhibits import Lines, Panel, Scatter, Section, Series
from jaxsearch.models.core.family import Family
from jaxsearch.models.core.fields import FieldSettings, field_estimator
from jaxsearch.models.core.study import Frames, Inputs, Study
from jaxsearch.results import text_columns
from jaxsearch.settings import Settings

_FOR_ESTIMATION = ("targets", "correlations", "weights")
_MOST_CHARTS, _MOST_ROWS = 6, 40


def custom_family(kind: type[FixedPointModel]) -> Family:
    """Return what the runner needs of a user's model. A parameter is read from `[params]` or from `by_<its axes>`."""
    domains = kind.domains()
    scalars: dict[str, Any] = dict.fromkeys(domains, (float | None, None))
    by_axes = dict.fromkeys(table_name(domain.axes) for domain in domains.values() if domain.axes)

    def load(inputs: Inputs) -> Study:
        inputs.only_for_estimation(*_FOR_ESTIMATION)
        model, warnings, digests = read_model(kind, inputs)
        estimator = field_estimator(inputs, model) if inputs.config.estimate else None
        start = estimator.starting_model() if estimator else model
        return Study(start, estimator, warnings=warnings, digests=digests, reserved_tables=model.table_names())

    params = create_model("Params", __base__=Settings, **scalars)
    sections: dict[str, Any] = {"axes": DeclaredAxes, "params": params, "numerics": Numerics, "estimate": FieldSettings}
    return dataclasses.replace(PLAIN, tables=(*by_axes, *_FOR_ESTIMATION), sections=sections, load=load)


def _fit(tables: Frames, record: Mapping[str, Any]) -> list[Section]:
    if "moments" not in tables:
        return []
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


def _changes(_: Frames, changes: Frames) -> list[Panel]:
    charts = [
        Lines(column, {"": Series(table[keys[0]].to_numpy(), table[column])}, "", "Change", True, True)
        for table in changes.values()
        if len(keys := text_columns(table)) == 1 and len(table) <= _MOST_ROWS
        for column in table.columns.drop(keys)
    ]
    return [Panel("", "", charts[:_MOST_CHARTS])] if charts else []


def _no_model(_: Inputs) -> Study:
    raise InputError("A report is all that can be made without the model's code.")


PLAIN = Family("Your own model", tables=(), sections={}, load=_no_model, report=_fit, scenario_panels=_changes)
"""The report of any user's model. It needs the stored tables alone, so opening results never runs their code."""
