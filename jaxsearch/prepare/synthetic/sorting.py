"""Draw synthetic targets from the sorting model in five cities, to estimate it on."""

import argparse

import numpy as np
import pandas as pd

from jaxsearch.errors import InputError
from jaxsearch.models.core.model import evaluate_outcomes, solve
from jaxsearch.models.sorting.dynamics.cycle import STATISTICS, Sampling
from jaxsearch.models.sorting.dynamics.shocks import draw_histories
from jaxsearch.models.sorting.dynamics.stages import run_cycle
from jaxsearch.models.sorting.model import Sorting
from jaxsearch.models.sorting.parameters import Numerics
from jaxsearch.prepare.prepared import Prepared, config_text
from jaxsearch.prepare.synthetic.sorting_economies import CITIES

TRUTH = {
    "separation_rate": 0.03,
    "employed_search": 0.3,
    "matching_efficiency": 0.6,
    "direction_cost": 0.3,
    "moving_cost": 0.7,
    "spillover_strength": 0.8,
    "encounter_rate": 5.0,
    "congestion_scale": 6.0,
    "congestion_elasticity": 1.2,
    "shock_sd": 0.03,
}
"""The parameters to recover."""
_KNOWN = CITIES | {"vacancy_cost_scale": 12.0}
_NUMERICS = {
    "worker_types": 6,
    "firm_types": 6,
    "grid_edge": 0.05,
    "smoothing": 0.3,
    "shock_states": 7,
    "shock_grid": "tauchen",
}
_SIMULATE = {"periods": 420, "burn_in": 60, "hp_smoothing": 1600.0}
_LOCATIONS = pd.DataFrame(
    {"location": list("ABCDE"), "productivity": [1.06, 1.03, 1.0, 0.98, 0.95], "amenity": [0.3, -0.3, 0.3, -0.4, 0.0]}
)
_BY_LOCATION = (
    "population",
    "unemployment_rate",
    "mean_skill",
    "output",
    "job_finding_rate",
    "job_to_job_rate",
    "out_migration_rate",
)
_OF_CYCLE = (("sd", "output"), ("sd", "unemployment"), ("sd", "vacancies"), ("autocorrelation", "unemployment"))
_ERROR = 0.005


def draw_targets(seed: int) -> pd.DataFrame:
    """Return steady-state targets with independent errors of 0.5%, and the moments of one history of the cycle."""
    columns = {name: _LOCATIONS[name].to_numpy() for name in ("productivity", "amenity")}
    model = Sorting(_LOCATIONS["location"], numerics=Numerics.model_validate(_NUMERICS), **(_KNOWN | TRUTH), **columns)
    solution, sampling = solve(model), Sampling(int(_SIMULATE["burn_in"]), _SIMULATE["hp_smoothing"])
    table = evaluate_outcomes(model, solution)["locations"].frame(model.labels)
    places = table.melt("location", list(_BY_LOCATION), "outcome")
    places["std_error"] = _ERROR * places["value"]
    places["value"] += places["std_error"] * np.random.default_rng(seed).standard_normal(len(places))
    # The estimation numbers its own histories from 0, so this one is independent of them whatever its seed.
    history = draw_histories(model, int(_SIMULATE["periods"]), seed, range(10**9, 10**9 + 1))[0]
    moments = np.asarray(run_cycle(model, solution, history, sampling).moments)
    rows = [(name, series, moments[sampling.names.index(series), STATISTICS.index(name)]) for name, series in _OF_CYCLE]
    cycle = pd.DataFrame(rows, columns=["outcome", "series", "value"])
    return pd.concat([places, cycle], ignore_index=True)[["outcome", "location", "series", "value", "std_error"]]


def prepare_synthetic(seed: int) -> Prepared:
    """Return the tables, and a config that starts 20% away from the truth."""
    if seed < 0:
        raise InputError(f"--seed is {seed}; it must be at least 0.")
    tables = {"locations": _LOCATIONS, "targets": draw_targets(seed)}
    truth = ", ".join(f"{name} {value:g}" for name, value in TRUTH.items())
    notes = [f"The targets are synthetic, drawn from this model with seed {seed}.", f"The true values are {truth}."]
    start = {name: round(value * (0.8, 1.2)[index % 2], 6) for index, (name, value) in enumerate(TRUTH.items())}
    sections = {
        "params": _KNOWN | start,
        "numerics": _NUMERICS,
        "simulate": _SIMULATE,
        "estimate": {"free": list(TRUTH), "simulations": 2, "smoothing_path": [0.6]},
        "bootstrap": {"replications": 39},
        "intervals": {"tables": ["aggregates", "locations"]},
        "counterfactual": [{"name": "cheaper_moves", "changes": [{"param": "moving_cost", "scale": 0.5}]}],
    }
    title = "Simulated moments on five synthetic cities"
    return Prepared(tables, config_text("sorting", title, notes, tables, sections))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command-line arguments."""
    parser.add_argument("--seed", type=int, default=0, help="of the sampling noise and the history of shocks")


def from_arguments(args: argparse.Namespace) -> Prepared:
    """Run the step on parsed arguments."""
    return prepare_synthetic(args.seed)
