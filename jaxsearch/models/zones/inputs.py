"""Reading the tables of the zones model."""

import logging
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsearch.bounds import NON_NEGATIVE
from jaxsearch.data.tables import Column, Schema, Source, Table
from jaxsearch.errors import InputError, suggest
from jaxsearch.models.core.model import Axes
from jaxsearch.models.core.study import Inputs
from jaxsearch.models.zones.estimation import histories
from jaxsearch.models.zones.estimation.histories import Histories
from jaxsearch.models.zones.model import Zones
from jaxsearch.models.zones.parameters import LOCATIONS, PLACES, ROUTES, STATUSES, Numerics
from jaxsearch.models.zones.settings import Params

MODEL_TABLES = (
    *("locations", "skills", "offer_rates", "firm_counts", "outside", "offers", "moves", "firm_types", "spells"),
    *("distances", "populations"),
)
_CELL = ("market", "skill")
_FIXED_LABELS = {"location": LOCATIONS, "status": STATUSES, "route": ROUTES}
_FIXED_LABELS |= dict.fromkeys(("workplace", "residence", "origin", "destination"), PLACES)
_LISTED_IN = {"market": "the locations table", "skill": "the skills table"}
_TYPE_COLUMNS = ("type_intercept", "type_education", "type_female")
_SHARE_SLACK = 1e-3


def read_keyed(inputs: Inputs, name: str, axes: tuple[str, ...], *columns: Column | str) -> Table:
    """Read a table with one row for each cell of `axes`. A bare name is the column of that parameter."""
    keys = [Column(axis, bounds=NON_NEGATIVE) if axis == "bin" else Column(axis, "id") for axis in axes]
    values = [Column(x, bounds=Zones.domains()[x].bounds) if isinstance(x, str) else x for x in columns]
    table = inputs.read(name, Schema((*keys, *values), axes))
    if "bin" in axes:
        table.frame["bin"] = [f"{value:g}" for value in table.frame["bin"]]
    return table


def as_array(table: Table, column: str, axes: tuple[str, ...], labels: Axes, absent: float = np.nan) -> NDArray:
    """Return a column along `axes`. Every cell needs a row, unless `absent` gives its value."""
    listed = _LISTED_IN | {"bin": "the bins, which run from 0 to numerics.wage_bins - 1"}
    along = {axis: labels[axis] for axis in axes}
    where = {axis: listed.get(axis, ", ".join(names)) for axis, names in along.items()}
    array = table.to_array(column, along, where, absent)
    fix = "Add it, or set numerics.wage_bins to the table's bins." if "bin" in axes else "Add it."
    table.require_rows(np.isnan(array), along, fix)
    return array


def _place(axes: tuple[str, ...], labels: Axes, cell: NDArray) -> str:
    return ", ".join(f"{axis} {labels[axis][i]!r}" for axis, i in zip(axes, cell, strict=False))


def _as_shares(table: Table, column: str, axes: tuple[str, ...], labels: Axes) -> NDArray:
    array = as_array(table, column, axes, labels)
    if len(wrong := np.argwhere(np.abs(array.sum(-1) - 1) > _SHARE_SLACK)):
        total, place = array.sum(-1)[tuple(wrong[0])], _place(axes, labels, wrong[0])
        raise InputError(f"{table.origin}: {column} sums to {total:.6g} over the bins of {place}. It must sum to 1.")
    return array


def read_moves(inputs: Inputs, name: str, labels: Axes) -> NDArray:
    """Read a table of households' moves. An absent row is 0."""
    axes = Zones.domains()["count"].axes
    return as_array(read_keyed(inputs, name, axes, "count"), "count", axes, labels, absent=0.0)


def read_parameter(inputs: Inputs, name: str, parameter: str, labels: Axes) -> NDArray:
    """Read a table that holds one parameter."""
    axes = Zones.domains()[parameter].axes
    return as_array(read_keyed(inputs, name, axes, parameter), parameter, axes, labels)


def read_model(inputs: Inputs) -> tuple[Zones, Histories | None]:
    """Read a model whose parameters are all in the config and the tables."""
    params, numerics, given = inputs.config.params, inputs.config.numerics, inputs.sources.keys()
    source = params.offer_source
    if "offers" in given and source != "given":
        raise InputError(f'[data] names offers, which offer_source = "{source}" computes. Remove one or the other.')
    from_moves = "moves" in given or source == "from_earnings"
    effect = Column("neighbourhood_effect", required=not from_moves)
    locations = read_keyed(inputs, "locations", ("market", "location"), "agglomeration", effect)
    if from_moves and effect.name in locations.frame:
        raise InputError(f"{locations.origin} has neighbourhood_effect, which the moves imply. Remove one of the two.")
    by_skill = ("job_destruction", "outside_population", "outside_unemployment")
    skills = read_keyed(inputs, "skills", _CELL, *by_skill, *(Column(name, required=False) for name in _TYPE_COLUMNS))
    labels = _FIXED_LABELS | {"bin": tuple(map(str, range(numerics.wage_bins)))}
    labels |= {axis: tuple(sorted(set(t.frame[axis]))) for axis, t in (("market", locations), ("skill", skills))}

    values: dict[str, Any] = params.model_dump()
    axes: tuple[str, ...]
    for table, axes in ((locations, ("market", "location")), (skills, _CELL)):
        values |= {name: as_array(table, name, axes, labels) for name in table.frame.columns.drop(list(axes))}
    optional = {"populations": "population"} if "populations" in given else {}
    for name, parameter in ({"offer_rates": "offer_rate", "firm_counts": "firms"} | optional).items():
        values[parameter] = read_parameter(inputs, name, parameter, labels)
    outside = read_keyed(inputs, "outside", axes := (*_CELL, "bin"), "offer_share", "earnings_share")
    values["outside_offer_share"] = _as_shares(outside, "offer_share", axes, labels)
    values["earnings_share"] = _as_shares(outside, "earnings_share", axes, labels)
    if source == "given":
        axes = (*_CELL, "location", "bin")
        values["offer_share"] = _as_shares(
            read_keyed(inputs, "offers", axes, "offer_share"), "offer_share", axes, labels
        )
    if from_moves:
        values["count"] = read_moves(inputs, "moves", labels)
    if "distances" in given:
        table = read_keyed(inputs, "distances", axes := ("market", "route"), Column("distance_km", bounds=NON_NEGATIVE))
        values["distances"] = as_array(table, "distance_km", axes, labels)
    if source == "posted" or "firm_types" in given:
        table = read_keyed(inputs, "firm_types", axes := (*_CELL, "firm_type"), "productivity", "mass")
        values["firm_types"] = labels["firm_type"] = tuple(sorted(set(table.frame["firm_type"])))
        values["productivity"] = as_array(table, "productivity", axes, labels, absent=1.0)
        values["mass"] = as_array(table, "mass", axes, labels, absent=0.0)

    if source != "from_earnings" and "spells" not in given:
        return Zones(labels["market"], labels["skill"], numerics=numerics, **values), None
    # The spells are screened on the model's grid, so it is built first without them.
    bare = {"offer_source": "given", "offer_share": 1.0} if source == "from_earnings" else {}
    model = Zones(labels["market"], labels["skill"], numerics=numerics, **values | bare)
    sample = histories.read_histories(inputs.read("spells", histories.SCHEMA), model)
    return model.replace(spells=sample.spells, offer_source=source), sample


def check_earners(model: Zones, sample: Histories, fix: str) -> None:
    """Refuse a sample that has no first wage for some market, skill and workplace."""
    earners = sample.frame[(sample.frame["order"] == 1) & sample.frame["wage"].notna()]
    seen = set(earners[["market", "workplace"]].assign(skill=earners["skill"].fillna("")).itertuples(index=False))
    for market in model.markets:
        for workplace in (place for place in LOCATIONS if (market, place, "") not in seen):
            for skill in (skill for skill in model.skills if (market, workplace, skill) not in seen):
                raise InputError(
                    f"No first spell of market {market!r} has a wage at workplace {workplace} for the skill {skill!r} "
                    f"or a latent one, so there is no kernel estimate of those earnings. {fix}"
                )


def zones_from_frames(
    tables: Mapping[str, pd.DataFrame], numerics: Mapping[str, Any] | None = None, **params: Any
) -> Zones:
    """Build the zones model from DataFrames named and shaped like a config's tables, and the keys of `[params]`."""
    for name in (name for name in tables if name not in MODEL_TABLES):
        raise InputError(f"{name!r} is not a table of the model. {suggest(name, MODEL_TABLES)}")
    config = SimpleNamespace(params=Params.of(params), numerics=Numerics.of(numerics))
    model, sample = read_model(Inputs({name: Source(frame) for name, frame in tables.items()}, config))
    if sample and model.offer_source == "from_earnings":
        check_earners(model, sample, "Merge markets or skills.")
    for note in sample.notes if sample else ():
        logging.getLogger(__name__).warning(note)
    return model
