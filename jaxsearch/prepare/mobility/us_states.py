"""Build an illustration of the mobility model for the US states, from publishers' files of any year."""

import argparse
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from jaxsearch.data.tables import Table
from jaxsearch.errors import InputError, listing
from jaxsearch.prepare.arguments import positive, share
from jaxsearch.prepare.mobility.tables import ASSUMED_MOVING_COST, estimation_inputs, hires_by_pair
from jaxsearch.prepare.prepared import Prepared
from jaxsearch.prepare.publishers.state_statistics import PERCENTILES
from jaxsearch.prepare.state_files import COMPILED, JOBS_LINE, StateData, read_compiled, read_published

HOURS_A_YEAR = 2080

# National J2J for 2018, in millions: EEHire against NEHire, and ENSep against EESep.
JOB_TO_JOB_SHARE_OF_HIRES = 20.8 / (20.8 + 35.5)
NONEMPLOYMENT_SHARE_OF_SEPARATIONS = 33.3 / (33.3 + 20.8)
# The labour force (LAUS) over the population aged 1 and over (ACS) in 2018, in millions.
LABOUR_FORCE_SHARE = 162.0 / 323.5

# BEA's lines nest. Farms, the 19 private sectors and government add up to the total.
SECTOR_LINES = ["70", *(str(line) for line in range(100, 2001, 100))]


@dataclass(frozen=True)
class Assumptions:
    """What stands in for flows by labour-market status."""

    hired_share: float = LABOUR_FORCE_SHARE
    job_to_job_share: float = JOB_TO_JOB_SHARE_OF_HIRES
    unemployment_share: float = NONEMPLOYMENT_SHARE_OF_SEPARATIONS
    moving_cost: float = ASSUMED_MOVING_COST

    def notes(self) -> list[str]:
        """State them for the report."""
        return [
            "This is an illustration on proxies, not an estimate of US frictions: none of its sources observes moves "
            "between states by labour-market status.",
            "Hires and separations are JOLTS model-based state estimates, counted by workplace. They are scaled to "
            "residents by the ratio of employed residents to payroll jobs.",
            f"In every state, {self.job_to_job_share:.0%} of hires are taken to be job to job (--job-to-job-share) and "
            f"the rest to come from unemployment, and {self.unemployment_share:.0%} of separations to lead to "
            "unemployment (--unemployment-share). The defaults are the national J2J shares of 2018 for nonemployment, "
            "which is wider than unemployment, so separation and job-finding rates are overstated.",
            f"Moves between states are ACS movers of all ages, of whom {self.hired_share:.0%} are taken to be hires "
            "(--hired-share; the default is the national share in the labour force). They are split by status as all "
            "hires are, so any difference in frictions between the employed and the unemployed comes from assumptions. "
            "A state's remaining hires are moves at home. Flows are not adjusted to balance.",
            "The counts are survey and model estimates, and a zero flow is a sampling zero. Standard errors that treat "
            f"them as a census are far too small. The minimum wage is the hourly rate times {HOURS_A_YEAR:,} hours.",
        ]


def prepare_us_states(folder: Path, year: int | None = None, assumptions: Assumptions | None = None) -> Prepared:
    """Build `cities`, `flows`, `wages` and `industries` for the 50 states and DC. The config's notes say how."""
    compiled = year is None and (folder / COMPILED).is_file()
    return _tables(read_compiled(folder) if compiled else read_published(folder, year), assumptions or Assumptions())


def _tables(data: StateData, assumed: Assumptions) -> Prepared:
    states, notes = data.states, [*assumed.notes(), *data.notes]
    residents_per_job = states["employed"] / states["payroll_jobs"]
    cities = states.assign(
        city=states.index,
        name=states.index,
        separations=states["separations"] * residents_per_job * assumed.unemployment_share,
        minimum_wage=(states["minimum_wage"] * HOURS_A_YEAR).round(2),
    ).reset_index(drop=True)
    moves = np.zeros((len(states), len(states)))
    cells = (states.index.get_indexer(data.movers[end]) for end in ("origin", "destination"))
    moves[tuple(cells)] = data.movers["movers"] * assumed.hired_share
    hires, fix = (states["hires"] * residents_per_job).to_numpy(), "Lower --hired-share."
    quantiles = pd.DataFrame({percentile / 100: states[f"p{percentile}"] for percentile in PERCENTILES})
    tables = {
        "cities": cities,
        "flows": hires_by_pair(list(states.index), moves, hires, assumed.job_to_job_share, fix),
        "wages": quantiles.stack().dropna().rename_axis(["city", "quantile"]).reset_index(name="wage"),
    }
    if data.jobs is None:
        notes.append("Without BEA's jobs by industry, frictions depend on distance alone.")
    else:
        tables["industries"], note = _industries(data.jobs, states.index, data.year)
        notes.append(note)
    title = f"US states in {data.year}: an illustration on proxy flows"
    return replace(estimation_inputs(title, notes, tables, assumed.moving_cost), warnings=data.warnings)


def _industries(jobs: Table, states: pd.Index, year: int) -> tuple[pd.DataFrame, str]:
    """Return jobs by state and sector, and the note on them."""
    lines = jobs.frame.pivot(index="geoname", columns="linecode", values="value")
    lines = lines.reindex(index=states, columns=[JOBS_LINE, *SECTOR_LINES])
    sectors = lines[SECTOR_LINES]
    hidden = sectors.isna()
    remainder = (lines[JOBS_LINE] - sectors.sum(axis=1)).clip(lower=0.0)
    weights = hidden * sectors.sum()
    sectors = sectors.fillna(weights.mul(remainder / weights.sum(axis=1), axis=0))
    if hidden.all(axis=0).any() or sectors.isna().any(axis=None):
        raise InputError(f"{jobs.origin} lacks a sector or a state's total for {year}. Give BEA's whole table.")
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
    parser.add_argument("folder", type=Path, help="holds the downloads under their own names, in any subfolders")
    parser.add_argument("--year", type=int, help="default: that of the latest ACS workbook")
    add = parser.add_argument_group("assumptions; the report states each").add_argument
    for name, meaning in (
        ("hired_share", "of movers, who move with a hire"),
        ("job_to_job_share", "of all hires"),
        ("unemployment_share", "of separations, which lead to unemployment"),
    ):
        default = getattr(Assumptions, name)
        add(
            f"--{name.replace('_', '-')}",
            type=share,
            default=default,
            metavar="SHARE",
            help=f"{meaning} (default: {default:.2f})",
        )
    add("--moving-cost", type=positive, default=ASSUMED_MOVING_COST, metavar="DOLLARS", help="default: 15000")


def from_arguments(args: argparse.Namespace) -> Prepared:
    """Run the step on parsed arguments."""
    assumed = Assumptions(args.hired_share, args.job_to_job_share, args.unemployment_share, args.moving_cost)
    return prepare_us_states(args.folder, args.year, assumed)
