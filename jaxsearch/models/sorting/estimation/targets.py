"""Where in the sorting model's tables each row of `targets` lies."""

import re
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from jaxsearch.data.tables import Column
from jaxsearch.errors import InputError, suggest
from jaxsearch.models.core.estimation.fields import cell_name
from jaxsearch.models.core.estimation.targets import Target, label_position, read_targets
from jaxsearch.models.core.study import Inputs
from jaxsearch.models.sorting.dynamics.cycle import STATISTICS, Sampling
from jaxsearch.models.sorting.outcomes import AGGREGATES, FLOWS, LOCATIONS

_KEYS = ("series", "location", "origin", "destination")
_TABLES: Mapping[tuple[str, ...], tuple[str, Sequence[str]]] = {
    (): ("aggregates", AGGREGATES),
    ("series",): ("moments", STATISTICS),
    ("location",): ("locations", LOCATIONS),
    ("origin", "destination"): ("flows", FLOWS),
}


def sorting_targets(inputs: Inputs, locations: Sequence[str], sampling: Sampling | None, drawn: bool) -> list[Target]:
    """Read `targets`. If the shocks are `drawn` at random, the simulation can supply a moment's standard error."""
    keys = [Column(key, "id", required=False, blank=True) for key in _KEYS]
    return read_targets(inputs, keys, partial(_target, locations, sampling, drawn), need_errors=False)


def _target(locations: Sequence[str], sampling: Sampling | None, drawn: bool, row: Mapping[str, Any]) -> Target:
    if (keys := tuple(key for key in _KEYS if key in row)) not in _TABLES:
        raise InputError("fill in series, or location, or origin and destination, or none for a national total.")
    (table, columns), outcome, cell = _TABLES[keys], row["outcome"], 0
    if outcome not in columns:
        raise InputError(f"{outcome!r} is not a column of the {table} table. {suggest(outcome, columns)}")
    if table == "moments":
        cell = _series(row["series"], outcome, sampling)
    else:
        for key in keys:
            cell = cell * len(locations) + label_position(key, row[key], locations)
    if "std_error" not in row and not (table == "moments" and drawn):
        raise InputError("std_error is missing. Only a moment of a drawn cycle can take it from the simulation.")
    name = cell_name(outcome, [row[key] for key in keys])
    return Target((table, columns.index(outcome), cell), name, table, outcome, [cell])


def _series(series: str, outcome: str, sampling: Sampling | None) -> int:
    if sampling is None:
        raise InputError("a moment of the cycle needs a simulation. Give simulate.periods, or a shocks table.")
    if series not in sampling.names:
        listed = re.fullmatch(r"unemployment_(\d+)", series)
        fix = f"Add {listed[1]} to simulate.duration_thresholds." if listed else suggest(series, sampling.names)
        raise InputError(f"series {series!r} is not simulated. {fix}")
    if outcome == f"corr_{series}":
        raise InputError("the correlation of a series with itself is always 1. Delete the line.")
    return sampling.names.index(series)
