"""Reading the locations, the moves between them and a given path of shocks."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxsearch.bounds import Bounds
from jaxsearch.data.tables import Column, Schema
from jaxsearch.errors import InputError
from jaxsearch.models.core.study import Inputs
from jaxsearch.models.sorting.dynamics.cycle import Sampling
from jaxsearch.models.sorting.memory import peak_bytes
from jaxsearch.models.sorting.model import Sorting
from jaxsearch.models.sorting.parameters import TECHNOLOGY
from jaxsearch.numerics.capacity import check_size

_BY_LOCATION = ("productivity", "amenity", "vacancy_cost_factor", "initial_population")
_LEAST_QUARTERS = 4


def _column(name: str, required: bool) -> Column:
    return Column(name, bounds=Sorting.domains()[name].bounds, required=required)


def read_model(inputs: Inputs) -> Sorting:
    """Return the model of a config, with its locations in the order of their identifiers."""
    schema = Schema((Column("location", "id"), *(_column(name, False) for name in _BY_LOCATION)), ("location",))
    table, config = inputs.read("locations", schema), inputs.config
    frame, by_pair = table.frame.sort_values("location"), "moves" in inputs.sources or _changes(config, "cost_factor")
    advice = "Merge locations, lower numerics.worker_types and firm_types, or drop the `moves` table."
    check_size(table.origin, len(frame), "locations", partial(peak_bytes, config, by_pair), advice)
    labels, values = list(frame["location"]), {name: frame[name].to_numpy() for name in _BY_LOCATION if name in frame}
    for name in (name for kind, name in TECHNOLOGY.items() if kind != config.params.production):
        if _changes(config, name):
            raise InputError(
                f'A scenario changes {name}, which has no part in production = "{config.params.production}".'
            )
    if by_pair:
        values["cost_factor"] = _cost_factors(inputs, labels)
    try:
        return Sorting(labels, numerics=config.numerics, **config.params.model_dump(), **values)
    except InputError as error:
        raise InputError(f"params.{error}") from None


def _changes(config: Any, param: str) -> bool:
    """Whether any section changes a parameter."""

    def names(value: Any) -> bool:
        if isinstance(value, dict):
            return value.get("param") == param or any(map(names, value.values()))
        return isinstance(value, list) and any(map(names, value))

    return names(config.model_dump())


def _cost_factors(inputs: Inputs, labels: list[str]) -> NDArray:
    ends = ("origin", "destination")
    factors = np.ones((len(labels), len(labels)))
    schema = Schema((*(Column(end, "id") for end in ends), _column("cost_factor", True)), ends)
    if moves := inputs.read_optional("moves", schema):
        origin, destination = (moves.codes(end, labels, "the locations table") for end in ends)
        if (wrong := (origin == destination) & (moves.frame["cost_factor"].to_numpy() != 0)).any():
            moves.fail(int(wrong.argmax()), "staying in a location costs nothing by definition. Delete the line.")
        factors[origin, destination] = moves.frame["cost_factor"]
    return factors


def read_states(inputs: Inputs) -> NDArray[np.int32] | None:
    """Return the given path of states, counted from 0."""
    most = inputs.config.numerics.shock_states
    schema = Schema((Column("period", bounds=Bounds(1)), Column("state", bounds=Bounds(1))), ("period",))
    if (table := inputs.read_optional("shocks", schema)) is None:
        return None
    period, state = table.frame["period"].to_numpy(), table.frame["state"].to_numpy()
    if (wrong := (period % 1 != 0) | (state % 1 != 0)).any():
        table.fail(int(wrong.argmax()), "period and state must be whole numbers.")
    if (wrong := state > most).any():
        table.fail(int(wrong.argmax()), f"state is above numerics.shock_states, which is {most}. States count from 1.")
    if len(missing := np.setdiff1d(np.arange(1, len(period) + 1), period)):
        raise InputError(f"{table.origin} has no row for period {missing[0]}. Number the periods 1, 2, 3, ...")
    return state[np.argsort(period)].astype(np.int32) - 1


def read_sampling(config: Any, states: NDArray | None) -> Sampling | None:
    """Check `[simulate]` against the rest of the config. Return None if it asks for no cycle."""
    settings, params = config.simulate, config.params
    if settings is None:
        if states is not None:
            raise InputError("[data] names 'shocks', which only a simulation reads. Add a [simulate] section.")
        return None
    if settings.impulse is not None and params.shock_persistence is None:
        raise InputError("simulate.impulse decays at params.shock_persistence, which is missing. Give it.")
    if states is None and settings.periods is None:
        if settings.transition_periods is None:
            raise InputError("[simulate] has nothing to do. Give periods, transition_periods, or a shocks table.")
        return None
    if states is not None and settings.periods is not None:
        raise InputError("simulate.periods draws a path of shocks, and the shocks table gives one. Remove one of them.")
    for name in (name for name in ("shock_persistence", "shock_sd") if getattr(params, name) is None):
        raise InputError(f"params.{name} is missing, and the simulation of the cycle needs it.")
    if (quarter := params.periods_per_year // 4) == 0:
        raise InputError("The cycle is reported by quarter, so params.periods_per_year must be at least 4.")
    periods = settings.periods if states is None else len(states)
    if periods - settings.burn_in < _LEAST_QUARTERS * quarter:
        raise InputError(
            f"The simulation has {periods} periods, and simulate.burn_in drops {settings.burn_in}. Its moments need "
            f"at least {_LEAST_QUARTERS * quarter} more than that."
        )
    return Sampling(settings.burn_in, settings.hp_smoothing, settings.duration_thresholds)
