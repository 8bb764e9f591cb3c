"""Build an illustration of the mobility model for the US states in 2018, on proxy flows."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

from jaxsearch.bounds import NON_NEGATIVE, POSITIVE
from jaxsearch.data.tables import Column, Schema, Source, Table, read_table
from jaxsearch.errors import InputError, listing
from jaxsearch.prepare.j2j import estimation_inputs
from jaxsearch.prepare.prepared import Prepared

YEAR = 2018
HOURS_A_YEAR = 2080
PERCENTILES = (10, 25, 50, 75, 90)

# National J2J for 2018, in millions: EEHire against NEHire, and ENSep against EESep.
JOB_TO_JOB_SHARE_OF_HIRES = 20.8 / (20.8 + 35.5)
NONEMPLOYMENT_SHARE_OF_SEPARATIONS = 33.3 / (33.3 + 20.8)
# The labour force (LAUS) over the population aged 1 and over (ACS) in 2018, in millions.
LABOUR_FORCE_SHARE = 162.0 / 323.5

# BEA's lines nest. Farms, the 19 private sectors and government add up to the total.
TOTAL_LINE = "20"
SECTOR_LINES = ["70", *(str(line) for line in range(100, 2001, 100))]

_AMOUNTS = ["employed", "unemployed", "payroll_jobs", "hires", "separations", "minimum_wage", "mean_wage"]
_WAGES_2025 = ["wage_2025_mean", *(f"wage_2025_p{percentile}" for percentile in PERCENTILES)]
STATES = Schema(
    (
        Column("state", "id"),
        Column("name", "id"),
        Column("latitude"),
        Column("longitude"),
        *(Column(name, bounds=POSITIVE) for name in _AMOUNTS + _WAGES_2025),
    ),
    key=("state",),
)
MIGRATION = Schema(
    (Column("year"), Column("origin", "id"), Column("destination", "id"), Column("movers", bounds=NON_NEGATIVE)),
    key=("year", "origin", "destination"),
)
JOBS = Schema(
    (
        Column("geoname", "id"),
        Column("linecode", "id"),
        Column("description", "id"),
        Column("jobs", bounds=NON_NEGATIVE, blank=True),
    ),
    key=("geoname", "linecode"),
)

_NOTES = [
    "This is an illustration on proxies, not an estimate of US frictions: none of its sources observes moves between "
    "states by labour-market status.",
    "Hires and separations are JOLTS model-based state estimates, counted by workplace. They are scaled to residents "
    "by the ratio of employed residents to payroll jobs.",
    f"In every state, {JOB_TO_JOB_SHARE_OF_HIRES:.0%} of hires are taken to be job to job and the rest to come from "
    f"unemployment, and {NONEMPLOYMENT_SHARE_OF_SEPARATIONS:.0%} of separations to lead to unemployment. These are the "
    "national J2J shares for nonemployment, which is wider than unemployment, so separation and job-finding rates are "
    "overstated.",
    f"Moves between states are ACS movers of all ages, times the national share in the labour force "
    f"({LABOUR_FORCE_SHARE:.0%}). Each is taken to be a hire and is split by status as all hires are, so any "
    "difference in frictions between the employed and the unemployed comes from assumptions. A state's remaining "
    "hires are moves at home. Flows are not adjusted to balance.",
    "The counts are survey and model estimates, and a zero flow is a sampling zero. Standard errors that treat them "
    "as a census are far too small.",
    "Wage quantiles are OEWS figures for May 2025, by workplace, moved to 2018 by the ratio of BEA's 2018 wages per "
    f"job to the 2025 mean. The minimum wage is the hourly rate times {HOURS_A_YEAR:,} hours.",
]


def prepare_us_states(folder: Path) -> Prepared:
    """Build `cities`, `flows`, `wages` and `industries` for the 50 states and DC. The config's notes say how."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Give the one that holds states_2018.csv.")
    table = read_table(folder / "states_2018.csv", STATES, "states")
    states = table.frame
    residents_per_job = states["employed"] / states["payroll_jobs"]
    cities = states.assign(
        city=states["name"],
        separations=states["separations"] * residents_per_job * NONEMPLOYMENT_SHARE_OF_SEPARATIONS,
        minimum_wage=(states["minimum_wage"] * HOURS_A_YEAR).round(2),
    ).reset_index(drop=True)
    migration = read_table(folder / "state_migration_2017_2018.csv", MIGRATION, "migration")
    jobs = Source(folder / "SAEMP27N__ALL_AREAS_1998_2018.csv.gz", columns={"jobs": str(YEAR)})
    industries, industry_note = _industries(read_table(jobs, JOBS, "jobs"), table)
    tables = {
        "cities": cities,
        "flows": _flows(table, states["hires"] * residents_per_job, migration),
        "wages": _wages(states),
        "industries": industries,
    }
    return estimation_inputs(f"US states in {YEAR}: an illustration on proxy flows", [*_NOTES, industry_note], tables)


def _flows(states: Table, hires: pd.Series, migration: Table) -> pd.DataFrame:
    rows = Table(migration.frame[migration.frame["year"] == YEAR], migration.origin)
    if rows.frame.empty:
        raise InputError(f"{migration.origin} has no rows for {YEAR}. Add that year's movers.")
    codes, names = list(states.frame["state"]), list(states.frame["name"])
    origin, destination = (rows.codes(side, codes, states.origin) for side in ("origin", "destination"))
    moves = np.zeros((len(codes), len(codes)))
    moves[origin, destination] = rows.frame["movers"] * LABOUR_FORCE_SHARE
    np.fill_diagonal(moves, 0.0)
    at_home = hires.to_numpy() - moves.sum(axis=0)
    if (at_home <= 0).any():
        states.fail(int(np.argmax(at_home <= 0)), "more workers move in than are hired. Give hires as a yearly count.")
    np.fill_diagonal(moves, at_home)
    pairs = pd.MultiIndex.from_product([names, names], names=["origin", "destination"]).to_frame(index=False)
    job_to_job = moves.ravel() * JOB_TO_JOB_SHARE_OF_HIRES
    return pairs.assign(ue_moves=moves.ravel() - job_to_job, ee_moves=job_to_job)


def _wages(states: pd.DataFrame) -> pd.DataFrame:
    quantiles = pd.DataFrame({percentile / 100: states[f"wage_2025_p{percentile}"] for percentile in PERCENTILES})
    quantiles = quantiles.mul(states["mean_wage"] / states["wage_2025_mean"], axis=0).set_axis(states["name"])
    return quantiles.stack().rename_axis(["city", "quantile"]).reset_index(name="wage")


def _industries(jobs: Table, states: Table) -> tuple[pd.DataFrame, str]:
    """Return jobs by state and sector, and the note on them."""
    lines = jobs.frame.pivot(index="geoname", columns="linecode", values="jobs")
    lines = lines.iloc[states.codes("name", list(lines.index), jobs.origin)]
    lines = lines.reindex(columns=[TOTAL_LINE, *SECTOR_LINES])
    sectors = lines[SECTOR_LINES]
    hidden = sectors.isna()
    remainder = (lines[TOTAL_LINE] - sectors.sum(axis=1)).clip(lower=0.0)
    weights = hidden * sectors.sum()
    sectors = sectors.fillna(weights.mul(remainder / weights.sum(axis=1), axis=0))
    if hidden.all(axis=0).any() or sectors.isna().any(axis=None):
        raise InputError(f"{jobs.origin} lacks a sector or a state's total for {YEAR}. Give BEA's whole table.")
    note = f"Industry shares are BEA wage and salary jobs in {len(SECTOR_LINES)} sectors."
    if hidden.any(axis=None):
        note += (
            f" Suppressed cells ({listing(sectors.index[hidden.any(axis=1)])}) share what is left of the state's total "
            "in proportion to those sectors' jobs in the other states."
        )
    labels = jobs.frame.groupby("linecode")["description"].first().str.replace(r"\s+\d+/$", "", regex=True)
    sectors = sectors.rename(columns=labels).rename_axis(index="city", columns="industry")
    return sectors.stack().reset_index(name="employment"), note


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command-line arguments."""
    parser.add_argument(
        "folder",
        type=Path,
        help="holds states_2018.csv, state_migration_2017_2018.csv and SAEMP27N__ALL_AREAS_1998_2018.csv.gz",
    )


def from_arguments(args: argparse.Namespace) -> Prepared:
    """Run the step on parsed arguments."""
    return prepare_us_states(args.folder)
