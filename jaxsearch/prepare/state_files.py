"""Finding the publishers' files on the US states in a folder, and joining them for one year."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from jaxsearch.bounds import NON_NEGATIVE, POSITIVE
from jaxsearch.data.formats import open_document
from jaxsearch.data.tables import Column, Schema, Source, Table, read_table
from jaxsearch.errors import InputError, listing
from jaxsearch.prepare.prepared import Notes
from jaxsearch.prepare.publishers import state_statistics
from jaxsearch.prepare.publishers.acs import read_state_flows
from jaxsearch.prepare.publishers.minimum_wages import read_minimum_wages
from jaxsearch.prepare.publishers.state_statistics import PERCENTILES, bea_lines
from jaxsearch.prepare.publishers.states import STATE_NAMES, state_name

COMPILED, COMPILED_YEAR = "states_2018.csv", 2018
"""The one table that release 0.1.0 took in place of most publishers' files. It is still read if no year is given."""
JOBS_LINE, _PAYROLL_LINE = "20", "50"
_QUANTILES = [f"p{percentile}" for percentile in PERCENTILES]


@dataclass(frozen=True)
class StateData:
    """One year of the states."""

    year: int
    states: pd.DataFrame
    """By name: coordinates, employed, unemployed, payroll_jobs, hires, separations, hourly minimum_wage, p10 to p90."""
    movers: pd.DataFrame
    """origin, destination and movers, between those states."""
    jobs: Table | None
    """BEA's jobs by industry."""
    notes: Sequence[str]
    warnings: Sequence[str] = ()


def _find(folder: Path, *patterns: str) -> list[Path]:
    """Return the files whose names match the first pattern that any does."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Give the one that holds the downloads.")
    files = sorted(path for path in folder.rglob("*") if path.is_file() and "__MACOSX" not in path.parts)
    matches = ([path for path in files if re.match(pattern, path.name, re.IGNORECASE)] for pattern in patterns)
    return next(filter(None, matches), [])


def _need(folder: Path, what: str, *patterns: str) -> Path:
    """Return the matching file with the latest year in its name."""
    if not (found := _find(folder, *patterns)):
        raise InputError(f"{folder} lacks {what}. Download it into that folder, and keep its name.")
    return max(found, key=lambda path: re.findall(r"\d+", path.name))


def labour_forces(folder: Path, year: int | None) -> tuple[pd.DataFrame, int, Path]:
    """Return the employed and unemployed by state, their year and their file. The default year is the latest."""
    if year is None:
        latest = _need(folder, "a LAUS county workbook, such as laucnty19.xlsx", r"laucnty[0-8]\d")
        year = 2000 + int(latest.name[7:9])
    workbook = f"laucnty{year % 100:02}"
    path = _need(folder, f"the LAUS county workbook of {year}, {workbook}.xlsx", workbook, "laus")
    return state_statistics.labour_forces([path], year), year, path


def read_published(folder: Path, year: int | None) -> StateData:
    """Read the year's files."""
    what = f"the ACS workbook State_to_State_Migrations_Table_{year or 'YYYY'}"
    acs = _need(folder, what, rf"state.to.state.*{year or ''}.*\.(xlsx?|zip)$")
    if (flows := read_state_flows(open_document(Source(acs), (), "movers"))) is None:
        raise InputError(f"{acs.name} is not laid out as the ACS state-to-state table. Use prepare migration for it.")
    if not (year := year or flows.year) or flows.year not in (None, year):
        raise InputError(f"The title of {acs.name} gives the year as {flows.year}. Give --year, and that year's file.")
    notes, (labour, _, laus) = Notes(), labour_forces(folder, year)
    jolts = _need(folder, "JOLTS by state, jt.data.1.AllItems or a jlt_statedata workbook", r"jt\.data\.1", "jlt_state")
    centres = _need(folder, "the Census centres of population, CenPop2020_Mean_ST.txt", r"CenPop\d+_Mean_ST")
    rates = _find(folder, r"(Federal|State)MinimumWage_Changes")
    if len(rates) != 2:
        rates = [_need(folder, "Vaghul and Zipperer's federal and state minimum wages", "mw_state_annual")]
    minimum = read_minimum_wages(rates).states.query(f"year == {year}")
    employment = _find(folder, r"SAEMP27N_+ALL_AREAS")
    jobs = bea_lines(employment[-1], year) if employment else None
    parts = {
        laus.name: labour,
        jolts.name: state_statistics.turnover(jolts, year),
        centres.name: state_statistics.centres(centres),
        listing(path.name for path in rates): minimum.set_axis(minimum["state"].map(state_name))[["minimum_wage"]],
        "the wages": _wages(folder, year, jobs, notes).dropna(thresh=2),
        acs.name: pd.DataFrame(index=flows.movers.frame["destination"].unique()),
    }
    names = STATE_NAMES
    for origin, part in parts.items():
        if len(lacking := [name for name in names if name not in part.index]) > len(names) - 3:
            raise InputError(f"Under three of the states have figures for {year} in {origin}. Give a later release.")
        if lacking:
            notes.warn(
                f"States without figures for {year} in {origin} are left out ({len(lacking)}): {listing(lacking, 51)}."
            )
        names = [name for name in names if name not in lacking]
    movers = flows.movers.frame
    inside = movers[["origin", "destination"]].isin(names).all(axis=1)
    others = sorted({*movers["origin"], *movers["destination"]} - set(names))
    notes.add(
        f"The sources for {year} are {listing((x for x in parts if x != 'the wages'), 9)}.",
        f"{movers['movers'][inside].sum():,.0f} people move between the states. Another "
        f"{movers['movers'][~inside].sum():,.0f} come from or go to {listing(others, 51) or 'elsewhere'}, and are "
        "left out.",
    )
    if withheld := int(movers["movers"][inside].isna().sum()):
        notes.add(f"The ACS withholds {withheld:,} flows. They are unknown, not zero, and are not fitted.")
    states = pd.concat([part.loc[names] for part in parts.values()], axis=1).rename_axis(None)
    return StateData(year, states, movers[inside], jobs, notes.sentences, notes.warnings)


def _wages(folder: Path, year: int, jobs: Table | None, notes: Notes) -> pd.DataFrame:
    """Return OEWS quantiles. Those of another year are moved to this one by BEA's wages per job."""
    same_year = rf"(state_M|oews\D*){year}|oesm{year % 100:02}st"
    path = _need(folder, f"OEWS wages by state, oesm{year % 100:02}st.zip", same_year, r"state_M\d|oews|oesm\d\dst")
    if (wages := state_statistics.occupational_wages(Source(path))) is None:
        raise InputError(f"{path.name} lacks the columns of OEWS, such as OCC_CODE and A_PCT10. Give it as published.")
    if re.match(same_year, path.name, re.IGNORECASE):
        notes.add(f"Wage quantiles are those of {path.name}, by workplace.")
        return wages[_QUANTILES]
    if jobs is None or not (payrolls := _find(folder, r"SAINC7N_+ALL_AREAS")):
        raise InputError(f"{path.name} is not of {year}. Add that year's, or BEA's tables SAEMP27N and SAINC7N.")
    thousands, count = (
        table.frame[table.frame["linecode"] == line].set_index("geoname")["value"]
        for table, line in ((bea_lines(payrolls[-1], year), _PAYROLL_LINE), (jobs, JOBS_LINE))
    )
    notes.add(
        f"Wage quantiles are those of {path.name}, by workplace, moved to {year} by the ratio of BEA's wages per job "
        "in that year to the mean in that file."
    )
    return wages[_QUANTILES].mul(1000 * thousands / count / wages["mean"], axis=0)


def read_compiled(folder: Path) -> StateData:
    """Read the compiled tables of 2018."""
    amounts = ["employed", "unemployed", "payroll_jobs", "hires", "separations", "minimum_wage", "mean_wage"]
    amounts += [f"wage_2025_{name}" for name in ("mean", *_QUANTILES)]
    described = (Column("state", "id"), Column("name", "id"), Column("latitude"), Column("longitude"))
    schema = Schema((*described, *(Column(name, bounds=POSITIVE) for name in amounts)), ("state",))
    table = read_table(folder / COMPILED, schema, "states")
    states = table.frame.set_index("name").rename_axis(None)
    for name in _QUANTILES:
        states[name] = states[f"wage_2025_{name}"] * (states["mean_wage"] / states["wage_2025_mean"])
    ends = ("origin", "destination")
    schema = Schema(
        (Column("year"), *(Column(x, "id") for x in ends), Column("movers", bounds=NON_NEGATIVE)), ("year", *ends)
    )
    migration = read_table(folder / "state_migration_2017_2018.csv", schema, "migration")
    rows = Table(migration.frame[migration.frame["year"] == COMPILED_YEAR], migration.origin)
    if rows.frame.empty:
        raise InputError(f"{migration.origin} has no rows for {COMPILED_YEAR}. Add that year's movers.")
    movers = rows.frame.assign(**{x: states.index[rows.codes(x, list(states["state"]), table.origin)] for x in ends})
    note = (
        "Wage quantiles are OEWS figures for May 2025, by workplace, moved to 2018 by the ratio of BEA's 2018 wages "
        "per job to the 2025 mean."
    )
    jobs = bea_lines(folder / "SAEMP27N__ALL_AREAS_1998_2018.csv.gz", COMPILED_YEAR)
    return StateData(COMPILED_YEAR, states, movers, jobs, [note])
