"""Calibrate the sorting model to the labour forces and unemployment rates of the US states."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxsearch.bounds import POSITIVE
from jaxsearch.data.tables import Column, Schema, read_table
from jaxsearch.errors import listing
from jaxsearch.prepare.prepared import Notes, Prepared, config_text
from jaxsearch.prepare.publishers.states import STATE_NAMES
from jaxsearch.prepare.state_files import COMPILED, COMPILED_YEAR, labour_forces

_STATES = Schema(
    (Column("name", "id"), *(Column(name, bounds=POSITIVE) for name in ("employed", "unemployed"))), ("name",)
)
_WEIGHT = 0.01
_NOTES = [
    "The targets are real: each state's share of the labour force and its unemployment rate, from the BLS "
    "Local Area Unemployment Statistics. One amenity and one vacancy cost for each state match them exactly.",
    "Every other parameter is illustrative and not estimated. The amenities, the vacancy costs, the sorting of skills "
    "and the counterfactual all depend on those values.",
    "In the model the employed search every state equally, so a realistic rate of job-to-job moves would flood the "
    "small states. employed_search is set so low that these moves are rarer than moves between states.",
    f"Each target's std_error is {_WEIGHT:.0%} of its value. That is a weight and not a sampling error, so the "
    "standard errors of the estimates only say how they respond to errors of that size.",
]
_SETTINGS: dict[str, Any] = {
    "params": {
        "periods_per_year": 12,
        "interest_rate": 0.05,
        "skill_shape": [2.0, 3.0],
        "production": "cobb_douglas",
        "worker_share": 0.6,
        "output_scale": 12.0,
        "home_share": 0.7,
        "separation_rate": 0.02,
        "employed_search": 0.004,
        "matching_efficiency": 0.5,
        "matching_elasticity": 0.5,
        "vacancy_cost_scale": 800.0,
        "vacancy_cost_curvature": 0.6,
        "direction_cost": 0.05,
        "moving_cost": 0.4,
        "spillover_strength": 0.005,
        "encounter_rate": 20.0,
        "congestion_scale": 3.0,
    },
    "numerics": {"worker_types": 7, "firm_types": 7, "grid_edge": 0.05, "smoothing": 0.3},
    "estimate": {"free": ["amenity", "vacancy_cost_factor"], "unsmoothed_fit": False},
    "intervals": {"tables": []},
    "counterfactual": [{"name": "cheaper_moves", "changes": [{"param": "moving_cost", "scale": 0.9}]}],
}


def prepare_us_states(folder: Path, year: int | None = None) -> Prepared:
    """Build `locations` and `targets` for the 50 states and DC."""
    if year is None and (folder / COMPILED).is_file():
        states, year = read_table(folder / COMPILED, _STATES, "states").frame.set_index("name"), COMPILED_YEAR
    else:
        states, year, _ = labour_forces(folder, year)
    states, notes = states.rename_axis("location"), Notes([*_NOTES])
    notes.add("Puerto Rico and the other territories are left out.")
    if lacking := [name for name in STATE_NAMES if name not in states.index]:
        notes.warn(f"States without figures for {year} are left out ({len(lacking)}): {listing(lacking, 51)}.")
    force = states["employed"] + states["unemployed"]
    share = force / force.sum()
    values = pd.DataFrame({"population": share, "unemployment_rate": states["unemployed"] / force})
    targets = values.rename_axis(columns="outcome").stack().reset_index(name="value")
    targets["std_error"] = _WEIGHT * targets["value"]
    # Starting values: amenities that offset congestion and keep small states small, and
    # vacancies that cost the same at the same tightness.
    amenity = 3.0 * share - 0.003 / np.sqrt(share)
    locations = {"initial_population": share, "amenity": amenity - amenity[share.idxmax()]}
    locations["vacancy_cost_factor"] = (share * len(share)) ** -0.6
    tables = {"locations": pd.DataFrame(locations).reset_index(), "targets": targets}
    # Only differences in amenities matter.
    estimate = _SETTINGS["estimate"] | {"fixed": {f"amenity[{share.idxmax()}]": 0.0}}
    title = f"The US states in {year}: a calibration to populations and unemployment"
    config = config_text("sorting", title, notes.sentences, tables, _SETTINGS | {"estimate": estimate})
    return Prepared(tables, config, notes.warnings)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command-line arguments."""
    parser.add_argument("folder", type=Path, help="holds a LAUS county workbook, such as laucnty19.xlsx")
    parser.add_argument("--year", type=int, help="default: that of the latest workbook")


def from_arguments(args: argparse.Namespace) -> Prepared:
    """Run the step on parsed arguments."""
    return prepare_us_states(args.folder, args.year)
