"""Calibration: matching any outcomes to the `targets` table, with gradients through the equilibrium."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from numpy.typing import NDArray

from jaxsearch.bounds import NON_NEGATIVE, POSITIVE
from jaxsearch.data.tables import Column, Schema, Table
from jaxsearch.errors import InputError, suggest
from jaxsearch.inference.moments import Moments
from jaxsearch.inference.parameters import Parameter, family
from jaxsearch.models.core.estimation.moments import MomentEstimator, Parametrisation, Targets
from jaxsearch.models.core.estimation.targets import cell_name, field_parameters, with_fields
from jaxsearch.models.core.model import Model
from jaxsearch.models.core.study import Inputs
from jaxsearch.models.lifecycle import outcomes
from jaxsearch.models.lifecycle.equations import stationary_terms
from jaxsearch.models.lifecycle.model import Lifecycle
from jaxsearch.models.lifecycle.solve import LifecycleSolution

TARGETS = Schema(
    (
        Column("outcome", "id"),
        Column("age_min", bounds=NON_NEGATIVE, required=False, blank=True),
        Column("age_max", bounds=NON_NEGATIVE, required=False, blank=True),
        Column("neighbourhood", "id", required=False, blank=True),
        Column("value"),
        Column("std_error", bounds=POSITIVE),
    )
)
_SCOPES = {
    "economy": ("the whole economy", (*outcomes.AGGREGATES, *outcomes.SUMMARY)),
    "age": ("a band of ages", outcomes.BY_AGE),
    "neighbourhood": ("a neighbourhood", outcomes.BY_NEIGHBOURHOOD),
}


class Calibration(Parametrisation):
    """Some fields as the parameters, and moments that are each a weighted sum of one outcome, as a band of ages is."""

    template: Lifecycle
    fields: tuple[str, ...] = eqx.field(static=True)
    columns: tuple[tuple[str, str], ...] = eqx.field(static=True)
    """The scope and the outcome of each moment."""
    weights: tuple[Array, ...]

    @property
    def continuous(self) -> bool:
        # Choices are logits and wealth moves by lotteries, so the moments have kinks and no jumps.
        return True

    def build(self, parameters: Float[Array, " parameter"]) -> Model:
        return with_fields(self.template, self.fields, parameters)

    def moments(self, model: Lifecycle, solution: LifecycleSolution) -> Float[Array, " moment"]:
        terms = stationary_terms(model, solution.unknowns)
        period = (model, solution.unknowns, terms, solution.period)
        found = {
            "economy": outcomes.aggregates(*period) | outcomes.summary(*period),
            "age": outcomes.ages(model, terms, solution),
            "neighbourhood": outcomes.neighbourhoods(*period),
        }
        pairs = zip(self.columns, self.weights, strict=True)
        return jnp.stack([jnp.sum(weight * found[scope][name]) for (scope, name), weight in pairs])


def band_weights(model: Lifecycle, youngest: float, oldest: float) -> NDArray:
    """Return the population of each period within a band of whole ages, both ends included, up to a factor."""
    starts, alive = np.array(model.calendar.ages), np.cumprod([1.0, *np.asarray(model.survival)[:-1]])
    return alive * np.maximum(np.minimum(starts + model.calendar.years, oldest + 1) - np.maximum(starts, youngest), 0)


def _target(model: Lifecycle, table: Table, row: int) -> tuple[str, tuple[str, str], NDArray]:
    """Return the name of a row's moment, its column, and its weight on each cell of that column."""
    cells = table.frame.iloc[row]
    outcome, place = cells["outcome"], cells.get("neighbourhood")
    youngest, oldest = cells.get("age_min", np.nan), cells.get("age_max", np.nan)
    banded, placed = pd.notna(youngest) or pd.notna(oldest), pd.notna(place)
    if banded and placed:
        table.fail(row, "a target has both ages and a neighbourhood. Leave one of them blank.")
    scope = "age" if banded else "neighbourhood" if placed else "economy"
    what, known = _SCOPES[scope]
    if outcome not in known:
        table.fail(row, f"{outcome!r} is not an outcome of {what}. {suggest(outcome, known)}")
    if placed:
        if place not in model.neighbourhoods:
            table.fail(row, f"neighbourhood {place!r} is not in the model. {suggest(place, model.neighbourhoods)}")
        return f"{outcome}[{place}]", (scope, outcome), 1.0 * (np.array(model.neighbourhoods) == place)
    if not banded:
        return outcome, (scope, outcome), np.ones(())
    youngest, oldest = model.calendar.ages[0] if pd.isna(youngest) else youngest, np.inf if pd.isna(oldest) else oldest
    if outcome == "population":
        table.fail(row, "the population of an age follows from survival alone, so it cannot be a target.")
    if not (weights := band_weights(model, youngest, oldest)).any():
        table.fail(row, f"no period of the ages table lies between age_min {youngest:g} and age_max {oldest:g}.")
    band = f"{youngest:g}+" if np.isinf(oldest) else f"{youngest:g}-{oldest:g}"
    return f"{outcome}[{band}]", (scope, outcome), weights / weights.sum()


def _parameters(model: Lifecycle, free: Sequence[str]) -> tuple[tuple[str, ...], list[Parameter]]:
    fields, parameters = field_parameters(model, free)
    if "world_interest_rate" in fields and not model.is_open:
        raise InputError("estimate.free names world_interest_rate, but the economy is closed. Set it in [params].")
    if sum(p.free for p in parameters if family(p.name) == "amenity") < len(model.neighbourhoods):
        return fields, parameters
    # Only differences in amenity move anyone, so the largest neighbourhood keeps its own.
    anchor = cell_name("amenity", [model.neighbourhoods[np.asarray(model.weight).argmax()]])
    return fields, [p._replace(free=False) if p.name == anchor else p for p in parameters]


def load_calibration(inputs: Inputs, model: Lifecycle) -> MomentEstimator:
    """Read the targets, and start each free parameter at its value in the model."""
    table = inputs.read("targets", TARGETS)
    order = [name for name in ("outcome", "age_min", "age_max", "neighbourhood") if name in table.frame]
    table = Table(table.frame.sort_values(order), table.origin)
    names, columns, weights = zip(*(_target(model, table, row) for row in range(len(table.frame))), strict=True)
    if (repeated := pd.Series(names).duplicated()).any():
        table.fail(int(repeated.argmax()), f"{names[repeated.argmax()]} is a target twice. Keep one row for each.")
    values, errors = table.frame["value"].to_numpy(), table.frame["std_error"].to_numpy()
    targets = Targets(
        Moments(names, values, np.diag(errors**2)),
        redraw=lambda generator, _: values + errors * generator.standard_normal(len(values)),
        resampling="drawing each target from a normal law with its standard error",
        review=lambda *_: ({}, []),
    )
    fields, parameters = _parameters(model, inputs.config.estimate.free)
    calibration = Calibration(model, fields, columns, tuple(map(jnp.asarray, weights)))
    return MomentEstimator(inputs, calibration, parameters, targets)
