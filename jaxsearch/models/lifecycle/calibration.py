"""Calibration: matching any outcomes to the `targets` table, with gradients through the equilibrium."""

from collections.abc import Mapping, Sequence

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
from jaxsearch.models.core.moment_estimator import MomentEstimator, Parametrisation, Targets
from jaxsearch.models.core.study import Inputs
from jaxsearch.models.lifecycle import outcomes
from jaxsearch.models.lifecycle.economy import stationary_terms
from jaxsearch.models.lifecycle.equilibrium import LifecycleSolution
from jaxsearch.models.lifecycle.model import Lifecycle

TARGETS = Schema(
    (
        Column("statistic", "id"),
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
# In units of utility, in which this is a large change.
_UTILITY_SCALES = {"amenity": 0.2, "moving_disutility": 0.2}


class Calibration(Parametrisation):
    """Some entries of some parameters, and moments that are weighted sums of one outcome each."""

    template: Lifecycle
    entries: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)
    columns: tuple[tuple[str, str], ...] = eqx.field(static=True)
    """The scope and the statistic of each moment."""
    weights: tuple[Array, ...]

    @eqx.filter_jit
    def build(self, parameters: Float[Array, " parameter"]) -> Lifecycle:
        fields = {name: getattr(self.template, name) for name, _ in self.entries}
        for position, (name, index) in enumerate(self.entries):
            fields[name] = fields[name].at[index].set(parameters[position])
        return self.template.replace(**fields)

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
    statistic, place = cells["statistic"], cells.get("neighbourhood")
    youngest, oldest = cells.get("age_min", np.nan), cells.get("age_max", np.nan)
    banded, placed = pd.notna(youngest) or pd.notna(oldest), pd.notna(place)
    if banded and placed:
        table.fail(row, "a target has both ages and a neighbourhood. Leave one of them blank.")
    scope = "age" if banded else "neighbourhood" if placed else "economy"
    what, known = _SCOPES[scope]
    if statistic not in known:
        table.fail(row, f"{statistic!r} is not a statistic of {what}. {suggest(statistic, known)}")
    if placed:
        if place not in model.neighbourhoods:
            table.fail(row, f"neighbourhood {place!r} is not in the model. {suggest(place, model.neighbourhoods)}")
        return f"{statistic}[{place}]", (scope, statistic), 1.0 * (np.array(model.neighbourhoods) == place)
    if not banded:
        return statistic, (scope, statistic), np.ones(())
    youngest, oldest = model.calendar.ages[0] if pd.isna(youngest) else youngest, np.inf if pd.isna(oldest) else oldest
    if statistic == "population":
        table.fail(row, "the population of an age follows from survival alone, so it cannot be a target.")
    if not (weights := band_weights(model, youngest, oldest)).any():
        table.fail(row, f"no period of the ages table lies between age_min {youngest:g} and age_max {oldest:g}.")
    band = f"{youngest:g}+" if np.isinf(oldest) else f"{youngest:g}-{oldest:g}"
    return f"{statistic}[{band}]", (scope, statistic), weights / weights.sum()


def _entries(model: Lifecycle) -> Mapping[str, tuple[str, tuple[int, ...]]]:
    """Name every entry of every parameter."""
    found: dict[str, tuple[str, tuple[int, ...]]] = {}
    for name, domain in model.domains().items():
        if domain.axes:
            found |= {f"{name}[{label}]": (name, (i,)) for i, label in enumerate(model.labels[domain.axes[0]])}
        else:
            found[name] = (name, ())
    return found


def _parameters(model: Lifecycle, free: Sequence[str]) -> list[Parameter]:
    entries, domains = _entries(model), model.domains()
    for name in (name for name in free if name not in entries and name not in domains):
        raise InputError(
            f"estimate.free names {name!r}, which is not a parameter. {suggest(name, [*domains, *entries])}"
        )
    if "world_interest_rate" in free and not model.is_open:
        raise InputError(
            "estimate.free names world_interest_rate, but the economy is closed. Give it a value in [params]."
        )
    chosen = [label for label in entries if label in free or family(label) in free]
    # Only differences in amenity move anyone, so the largest neighbourhood keeps its own.
    every_amenity = sum(family(label) == "amenity" for label in chosen) == len(model.neighbourhoods)
    anchor = f"amenity[{model.neighbourhoods[int(np.argmax(np.asarray(model.weight)))]}]" if every_amenity else None
    return [
        Parameter(
            label,
            float(np.asarray(getattr(model, name))[index]),
            domains[name].bounds,
            _UTILITY_SCALES.get(name, 1.0),
            free=label != anchor,
        )
        for label, (name, index) in ((label, entries[label]) for label in chosen)
    ]


def load_calibration(inputs: Inputs, model: Lifecycle) -> MomentEstimator:
    """Read the targets, and start each free parameter at its value in the model."""
    table = inputs.read("targets", TARGETS)
    order = [name for name in ("statistic", "age_min", "age_max", "neighbourhood") if name in table.frame]
    table = Table(table.frame.sort_values(order), table.origin)
    names, columns, weights = zip(*(_target(model, table, row) for row in range(len(table.frame))), strict=True)
    if (repeated := pd.Series(names).duplicated()).any():
        table.fail(int(repeated.argmax()), f"{names[repeated.argmax()]} is a target twice. Keep one row for each.")
    values, errors = table.frame["value"].to_numpy(), table.frame["std_error"].to_numpy()
    targets = Targets(
        Moments(names, values, np.diag(errors**2)),
        redraw=lambda generator, _: generator.normal(values, errors),
        resampling="drawing each target from a normal law with its standard error",
        review=lambda *_: ({}, []),
    )
    parameters, entries = _parameters(model, inputs.config.estimate.free), _entries(model)
    calibration = Calibration(
        model, tuple(entries[p.name] for p in parameters), columns, tuple(map(jnp.asarray, weights))
    )
    return MomentEstimator(inputs, calibration, parameters, targets)
