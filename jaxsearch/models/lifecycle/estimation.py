"""Calibration: matching any outcomes to the `targets` table, with gradients through the equilibrium."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxsearch.bounds import NON_NEGATIVE
from jaxsearch.data.tables import Column
from jaxsearch.errors import InputError, suggest
from jaxsearch.inference.parameters import Parameter, family
from jaxsearch.models.core.estimation.fields import cell_name, field_parameters
from jaxsearch.models.core.estimation.moments import MomentEstimator
from jaxsearch.models.core.estimation.targets import (
    FieldMoments,
    Selection,
    Target,
    label_position,
    normal_targets,
    read_targets,
)
from jaxsearch.models.core.study import Inputs
from jaxsearch.models.lifecycle import outcomes
from jaxsearch.models.lifecycle.equations import stationary_terms
from jaxsearch.models.lifecycle.model import Lifecycle
from jaxsearch.models.lifecycle.solve import LifecycleSolution

_KEYS = (
    Column("age_min", bounds=NON_NEGATIVE, required=False, blank=True),
    Column("age_max", bounds=NON_NEGATIVE, required=False, blank=True),
    Column("neighbourhood", "id", required=False, blank=True),
)
_SCOPES = {
    "economy": ("the whole economy", (*outcomes.AGGREGATES, *outcomes.SUMMARY)),
    "age": ("a band of ages", outcomes.BY_AGE),
    "neighbourhood": ("a neighbourhood", outcomes.BY_NEIGHBOURHOOD),
}


class Calibration(FieldMoments):
    """Targets on the whole economy, on a neighbourhood, or on a band of ages."""

    @property
    def continuous(self) -> bool:
        # Choices are logits and wealth moves by lotteries, so the moments have kinks and no jumps.
        return True

    def tables(self, model: Lifecycle, solution: LifecycleSolution) -> Mapping[str, Any]:
        terms = stationary_terms(model, solution.unknowns)
        period = (model, solution.unknowns, terms, solution.period)
        return {
            "economy": outcomes.aggregates(*period) | outcomes.summary(*period),
            "age": outcomes.ages(model, terms, solution),
            "neighbourhood": outcomes.neighbourhoods(*period),
        }


def band_weights(model: Lifecycle, youngest: float, oldest: float) -> NDArray:
    """Return the population of each period within a band of whole ages, both ends included, up to a factor."""
    starts, alive = np.array(model.calendar.ages), np.cumprod([1.0, *np.asarray(model.survival)[:-1]])
    return alive * np.maximum(np.minimum(starts + model.calendar.years, oldest + 1) - np.maximum(starts, youngest), 0)


def _target(model: Lifecycle, row: Mapping[str, Any]) -> Target:
    outcome, place, banded = row["outcome"], row.get("neighbourhood"), bool(row.keys() & {"age_min", "age_max"})
    if banded and place is not None:
        raise InputError("a target has both ages and a neighbourhood. Leave one of them blank.")
    scope = "age" if banded else "economy" if place is None else "neighbourhood"
    what, known = _SCOPES[scope]
    if outcome not in known:
        raise InputError(f"{outcome!r} is not an outcome of {what}. {suggest(outcome, known)}")
    order = (outcome, row.get("age_min", np.inf), row.get("age_max", np.inf), place is None, place)
    if place is not None:
        cell = label_position("neighbourhood", place, model.neighbourhoods)
        return Target(order, f"{outcome}[{place}]", scope, outcome, [cell])
    if not banded:
        return Target(order, outcome, scope, outcome, [0])
    youngest, oldest = row.get("age_min", model.calendar.ages[0]), row.get("age_max", np.inf)
    if outcome == "population":
        raise InputError("the population of an age follows from survival alone, so it cannot be a target.")
    if not (weights := band_weights(model, youngest, oldest)).any():
        raise InputError(f"no period of the ages table lies between age_min {youngest:g} and age_max {oldest:g}.")
    band, cells = f"{youngest:g}+" if np.isinf(oldest) else f"{youngest:g}-{oldest:g}", np.flatnonzero(weights)
    return Target(order, f"{outcome}[{band}]", scope, outcome, list(cells), list(weights[cells] / weights.sum()))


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
    targets = read_targets(inputs, _KEYS, partial(_target, model))
    fields, parameters = _parameters(model, inputs.config.estimate.free)
    calibration = Calibration(model, fields, Selection(targets))
    return MomentEstimator(inputs, calibration, parameters, normal_targets(inputs, targets))
