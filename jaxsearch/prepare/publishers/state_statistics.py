"""Labour forces, hires, wages and coordinates from BLS, BEA and the Census Bureau, indexed by the name of the state."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from jaxsearch.bounds import NON_NEGATIVE, POSITIVE
from jaxsearch.data.formats import cells_of, open_document
from jaxsearch.data.layout import fold
from jaxsearch.data.tables import Column, Schema, Source, Table, read_table
from jaxsearch.errors import InputError, listing
from jaxsearch.prepare.publishers.laus import read_laus
from jaxsearch.prepare.publishers.states import state_name
from jaxsearch.prepare.publishers.streams import members, opened

PERCENTILES = (10, 25, 50, 75, 90)
_OEWS_WAGES = {"mean": ("amean", "annualmean")} | {
    f"p{p}": ("amedian" if p == 50 else f"apct{p}", f"annualp{p}") for p in PERCENTILES
}
_OEWS = {"area": ("areatitle", "areaname", "state"), "occupation": ("occcode", "occupationcode")} | _OEWS_WAGES
OEWS_HEADERS = {header for headers in _OEWS.values() for header in headers}
# Not adjusted, total nonfarm, one state, every size of establishment: hires or separations, as a level or a rate.
_JOLTS_SERIES = r"JTU000000(\d\d)0000000(HIL|HIR|TSL)"


def _by_state(frame: pd.DataFrame, column: str) -> pd.DataFrame:
    names = pd.Index(frame[column].map(state_name), name="name")
    return frame.drop(columns=[column, "name"], errors="ignore").set_axis(names)[names.notna()]


def labour_forces(paths: Sequence[Path], year: int) -> pd.DataFrame:
    """Return `employed` and `unemployed`, summed over the counties of LAUS unless the state has a row."""
    laus = read_laus(paths)
    if (rows := laus[laus["year"] == year]).empty:
        held = listing(map(str, sorted(set(laus["year"]))), 20)
        raise InputError(f"The LAUS files have no rows for {year}, only for {held}. Add laucnty{year % 100:02}.xlsx.")
    state, whole = rows["county"].str[:2], rows["county"].str.endswith("000")
    # Some compilations list each state's total beside its counties.
    rows = _by_state(rows.assign(state=state)[whole | ~state.isin(state[whole])], "state")
    if (blank := rows[["employed", "unemployed"]].isna().any(axis=1)).any():
        raise InputError(f"LAUS has no counts for {listing(rows['county'][blank])} in {year}. Choose another year.")
    return rows.groupby("name")[["employed", "unemployed"]].sum()


def centres(path: Path) -> pd.DataFrame:
    """Return the `latitude` and `longitude` of the centres of population."""
    schema = Schema((Column("statefp", "id"), Column("latitude"), Column("longitude")), ("statefp",))
    return _by_state(read_table(path, schema, "centres").frame, "statefp")


def occupational_wages(source: Source) -> pd.DataFrame | None:
    """Return the yearly `mean` and `p10` to `p90` of all occupations in OEWS, or None if the file is something else."""
    raw, _ = cells_of(open_document(source, OEWS_HEADERS, "wages"), OEWS_HEADERS, "wages")
    headers = list(map(fold, raw.frame.columns))
    found = {ours: next((headers.index(x) for x in theirs if x in headers), None) for ours, theirs in _OEWS.items()}
    if None in found.values():
        return None
    frame = raw.frame.iloc[:, list(found.values())].set_axis(list(found), axis=1)
    totals = frame.pop("occupation").astype(str).str.fullmatch(r"0+(-0+)?")
    rows = _by_state(frame[totals], "area")
    if rows.empty or not rows.index.is_unique:
        raise InputError(f"{raw.origin} lacks one row of all occupations for each state. Give OEWS's table by state.")
    # * marks an estimate that is not published, and # one above the top code.
    wages = rows.astype(object).replace(["*", "**", "#"], "").reset_index(drop=True)
    schema = Schema(tuple(Column(name, bounds=POSITIVE, blank=True) for name in _OEWS_WAGES))
    return read_table(Source(wages, decimal="."), schema, raw.origin).frame.set_axis(rows.index)


def turnover(path: Path, year: int) -> pd.DataFrame:
    """Return the year's `hires` and `separations` and the mean `payroll_jobs` from JOLTS.

    The file is a workbook of state estimates, of which the first sheet is read, or BLS's flat file jt.data.1.AllItems.
    """
    months = _flat_months(path, year) if path.name.lower().startswith("jt.data") else _workbook_months(path, year)
    groups = _by_state(months, "state").assign(payroll_jobs=lambda x: x["hires"] / x["rate"]).dropna().groupby("name")
    totals = groups.agg({"hires": "sum", "separations": "sum", "payroll_jobs": "mean"})[groups.size() == 12]
    if totals.empty:
        raise InputError(f"{path.name} lacks the twelve months of {year} by state. Give a later release.")
    return totals


def _workbook_months(path: Path, year: int) -> pd.DataFrame:
    names = {"state": "FIPS", "hires": "H", "rate": "HR", "separations": "TS"}
    wanted = {"period", *map(fold, names.values())}
    document = open_document(Source(path), wanted, "jolts")
    first = dict(list(document.sheets.items())[:1])
    raw, _ = cells_of(replace(document, sheets=first), wanted, "jolts")
    counts = (Column(name, bounds=NON_NEGATIVE, blank=True) for name in ("hires", "rate", "separations"))
    schema = Schema((Column("state", "id"), Column("period"), *counts), ("state", "period"))
    frame = read_table(Source(raw.frame, names), schema, path.name).frame
    return frame[frame["period"] // 100 == year]


def _flat_months(path: Path, year: int) -> pd.DataFrame:
    with opened(path, members(path)[0]) as stream:
        frame = pd.read_csv(stream, sep="\t", dtype=str).rename(columns=str.strip)
    if lacking := {"series_id", "year", "period", "value"} - set(frame):
        raise InputError(f"{path.name} has no column {listing(sorted(lacking))}. Give BLS's file as published.")
    frame = frame[(frame["year"].str.strip() == str(year)) & (frame["period"].str.strip() != "M13")]
    frame = frame.join(frame["series_id"].str.extract(_JOLTS_SERIES).set_axis(["state", "item"], axis=1))
    frame = frame.assign(value=pd.to_numeric(frame["value"], errors="coerce")).dropna(subset="state")
    wide = frame.pivot(index=["state", "period"], columns="item", values="value").reindex(columns=["HIL", "HIR", "TSL"])
    # Levels are in thousands, and rates in percent.
    return (wide * [1000, 0.01, 1000]).set_axis(["hires", "rate", "separations"], axis=1).reset_index()


def bea_lines(path: Path, year: int) -> Table:
    """Return `geoname`, `linecode`, `description` and `value` from one of BEA's tables by state and industry."""
    ids = (Column(name, "id") for name in ("geoname", "linecode", "description"))
    schema = Schema((*ids, Column("value", bounds=NON_NEGATIVE, blank=True)), ("geoname", "linecode"))
    try:
        table = read_table(Source(path, {"value": str(year)}), schema, "bea")
    except InputError as error:
        if f"no column '{year}'" in str(error):
            raise InputError(f"{path.name} has no column for {year}. Give a later release, or none.") from None
        raise
    table.frame["geoname"] = [re.sub(r"\s*\*$", "", name) for name in table.frame["geoname"]]
    return table
