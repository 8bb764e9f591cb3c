"""The moments that an estimation matches, and the model's counterparts."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxsearch.bounds import POSITIVE
from jaxsearch.data.tables import Column, Schema, Table
from jaxsearch.errors import suggest
from jaxsearch.models.core.estimation.targets import cell_name
from jaxsearch.models.core.study import Inputs
from jaxsearch.models.sorting.dynamics.cycle import STATISTICS, Sampling
from jaxsearch.models.sorting.outcomes import AGGREGATES, FLOWS, LOCATIONS

_KEYS = ("series", "location", "origin", "destination")
_SCHEMA = Schema(
    (
        Column("outcome", "id"),
        *(Column(key, "id", required=False, blank=True) for key in _KEYS),
        Column("value"),
        Column("std_error", bounds=POSITIVE, required=False, blank=True),
    )
)
_TABLES: Mapping[tuple[str, ...], tuple[str, Sequence[str]]] = {
    (): ("aggregates", AGGREGATES),
    ("series",): ("moments", STATISTICS),
    ("location",): ("locations", LOCATIONS),
    ("origin", "destination"): ("flows", FLOWS),
}


class Target(NamedTuple):
    """One entry of an output table."""

    table: str
    column: int
    cell: tuple[int, ...]
    name: str
    value: float
    std_error: float
    """NaN if the simulation is to supply it."""


def read_targets(inputs: Inputs, locations: Sequence[str], sampling: Sampling | None, drawn: bool) -> list[Target]:
    """Read `targets`, in an order that does not depend on the file's. `drawn` says that the shocks are random."""
    table, found = inputs.read("targets", _SCHEMA), dict[str, Target]()
    frame = table.frame.reindex(columns=[column.name for column in _SCHEMA.columns])
    for row, (entry, filled) in enumerate(zip(frame.to_dict("records"), frame.notna().to_dict("records"), strict=True)):
        keys = tuple(key for key in _KEYS if filled[key])
        if keys not in _TABLES:
            table.fail(row, "fill in series, or location, or origin and destination, or none for a national total.")
        (kind, columns), outcome = _TABLES[keys], entry["outcome"]
        if outcome not in columns:
            table.fail(row, f"{outcome!r} is not a column of the {kind} table. {suggest(outcome, columns)}")
        if kind == "moments":
            cell: tuple[int, ...] = (_series(table, row, entry["series"], outcome, sampling),)
        else:
            cell = tuple(_position(table, row, key, entry[key], locations) for key in keys)
        if not filled["std_error"] and not (kind == "moments" and drawn):
            table.fail(row, "std_error is missing. Only a moment of a drawn cycle can take it from the simulation.")
        name = cell_name(outcome, [entry[key] for key in keys])
        if name in found:
            table.fail(row, f"{name} is listed twice. Keep one row.")
        found[name] = Target(kind, list(columns).index(outcome), cell, name, entry["value"], entry["std_error"])
    return sorted(found.values())


def _position(table: Table, row: int, key: str, label: str, labels: Sequence[str]) -> int:
    if label not in labels:
        table.fail(row, f"{key} {label!r} is not in the locations table. {suggest(label, labels)}")
    return list(labels).index(label)


def _series(table: Table, row: int, series: str, outcome: str, sampling: Sampling | None) -> int:
    if sampling is None:
        table.fail(row, "a moment of the cycle needs a simulation. Give simulate.periods, or a shocks table.")
    if series not in sampling.names:
        listed = re.fullmatch(r"unemployment_(\d+)", series)
        fix = f"Add {listed[1]} to simulate.duration_thresholds." if listed else suggest(series, sampling.names)
        table.fail(row, f"series {series!r} is not simulated. {fix}")
    if outcome == f"corr_{series}":
        table.fail(row, "the correlation of a series with itself is always 1. Delete the line.")
    return sampling.names.index(series)


def positions(targets: Sequence[Target], table: str, shape: tuple[int, ...]) -> NDArray:
    """Return where a table's targets lie in its columns, stacked along a first axis and flattened."""
    cells = [(target.column, *target.cell) for target in targets if target.table == table]
    return np.ravel_multi_index(tuple(np.transpose(cells)), shape) if cells else np.zeros(0, int)
