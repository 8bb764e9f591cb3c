"""US minimum wages by year, from the lists of changes of Vaghul and Zipperer or from an annual table."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsearch.bounds import POSITIVE
from jaxsearch.data.formats import load
from jaxsearch.data.layout import fold
from jaxsearch.data.tables import Column, Schema, Source, read_table
from jaxsearch.errors import InputError

_DATE = (Column("year"), Column("month"), Column("day"))
_RATE = Column("mw", bounds=POSITIVE, blank=True)
_ANNUAL = Schema(
    (Column("state", "id"), Column("year"), Column("minimum_wage", bounds=POSITIVE)), key=("state", "year")
)
# Each layout is known by a header, and the first that matches counts.
_LAYOUTS = {
    "fedmw": ("federal", Schema((*_DATE, _RATE)), {"mw": "Fed_mw"}),
    "locality": (
        "local",
        Schema((Column("state", "id"), Column("locality", "id"), *_DATE, _RATE)),
        {"state": "statefips"},
    ),
    "mw": ("state", Schema((Column("state", "id"), *_DATE, _RATE)), {"state": "statefips"}),
    "annualstateaverage": ("annual", _ANNUAL, {"state": "State FIPS Code", "minimum_wage": "Annual State Average"}),
    "minimumwage": ("annual", _ANNUAL, {}),
}


class MinimumWages(NamedTuple):
    """Hourly rates: each year's mean over its days of the highest rate in force."""

    states: pd.DataFrame
    """state (two digits), year, minimum_wage."""
    localities: pd.DataFrame
    """state, locality (a name), year, minimum_wage."""


def read_minimum_wages(paths: Sequence[Path]) -> MinimumWages:
    """Read the federal and state lists of changes, with or without the local one, or else one annual table.

    Only whole years that both the federal and the state list cover are returned.
    """
    found: dict[str, pd.DataFrame] = {}
    for path in map(Path, paths):
        kind, frame = _read(path)
        if found.setdefault(kind, frame) is not frame:
            raise InputError(f"{path.name} is a second {kind} list of minimum wages. Give one of each kind.")
    no_localities = pd.DataFrame(columns=["state", "locality", "year", "minimum_wage"])
    if found.keys() == {"annual"}:
        states = found["annual"].astype({"year": int}).round({"minimum_wage": 6})
        return MinimumWages(states.sort_values(["state", "year"], ignore_index=True), no_localities)
    if found.keys() - {"local"} != {"federal", "state"}:
        raise InputError(
            "Minimum wages need both the federal and the state list of changes, since the higher rate applies. "
            "Give both, with or without the local list, or else one annual table alone."
        )
    first, last = found["federal"]["date"].min(), min(found[kind]["date"].max() for kind in ("federal", "state"))
    days = pd.date_range(f"{first.year + (first.day_of_year > 1)}-01-01", f"{last.year}-12-31")
    federal = _daily(found["federal"], days)
    daily = {state: np.fmax(federal, _daily(rows, days)) for state, rows in found["state"].groupby("state")}
    states = pd.concat([_annual(rates).assign(state=state) for state, rates in daily.items()], ignore_index=True)
    local = [
        _annual(np.fmax(daily.get(state, federal), _daily(rows, days))).assign(state=state, locality=name)
        for (state, name), rows in (found["local"].groupby(["state", "locality"]) if "local" in found else ())
    ]
    localities = pd.concat(local, ignore_index=True)[no_localities.columns] if local else no_localities
    return MinimumWages(states[["state", "year", "minimum_wage"]], localities)


def _read(path: Path) -> tuple[str, pd.DataFrame]:
    headers = set(map(fold, load(Source(path), {"year", *_LAYOUTS}, "minimum_wages")[0].frame.columns))
    if not (known := [layout for header, layout in _LAYOUTS.items() if header in headers]):
        raise InputError(
            f"{path.name} is not a list of minimum wages. Give Vaghul and Zipperer's lists of changes, or a table "
            "with the columns state, year and minimum_wage."
        )
    kind, schema, columns = known[0]
    table = read_table(Source(path, columns), schema, "minimum_wages")
    frame = table.frame
    if "state" in frame:
        if (named := ~frame["state"].str.fullmatch(r"\d\d?")).any():
            table.fail(int(named.argmax()), "state is not a FIPS code. Write 44 for Rhode Island, for example.")
        frame["state"] = frame["state"].str.zfill(2)
    if kind != "annual":
        frame["date"] = pd.to_datetime(frame[["year", "month", "day"]], errors="coerce")
        if frame["date"].isna().any():
            table.fail(int(frame["date"].isna().argmax()), "year, month and day are not a date. Correct them.")
    return kind, frame


def _daily(changes: pd.DataFrame, days: pd.DatetimeIndex) -> pd.Series:
    """Return the rate on each day. A change with a blank rate ends the one before, as when a law is struck down."""
    return changes.groupby("date")["mw"].max().reindex(days, method="ffill")


def _annual(rates: pd.Series) -> pd.DataFrame:
    means = rates.groupby(rates.index.year.astype(int)).mean().round(6)
    return means.rename_axis("year").reset_index(name="minimum_wage")
