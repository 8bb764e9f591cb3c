"""Run the sorting model's experiments: Lise and Robin's economy, recovery under noise, and the US states."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import jaxsearch
from experiments.valdes_bobes.recovery import recover
from jaxsearch import cli
from jaxsearch.models.core.model import evaluate_outcomes, solve
from jaxsearch.models.sorting.dynamics.cycle import STATISTICS, Sampling
from jaxsearch.models.sorting.dynamics.shocks import draw_histories
from jaxsearch.models.sorting.dynamics.stages import run_cycle
from jaxsearch.prepare.synthetic.sorting_economies import lise_robin
from jaxsearch.runner.devices import enable_cache

HISTORIES = 8
VACANCY_COSTS = {"0.028, as published": 0.028, "0.028 times output_scale": 0.028 * 6.08735, "0.588, bundled": 0.588}
MOMENTS = {
    "Unemployment": ("unemployment", "mean"),
    "5+ weeks": ("unemployment_5", "mean"),
    "15+": ("unemployment_15", "mean"),
    "27+": ("unemployment_27", "mean"),
    "V/u": ("vacancy_ratio", "mean"),
    "sd output": ("output", "sd"),
    "sd u": ("unemployment", "sd"),
    "sd V": ("vacancies", "sd"),
    "corr(u, V)": ("vacancies", "corr_unemployment"),
    "Dispersion": ("productivity_dispersion", "mean"),
}


def cycle_table() -> pd.DataFrame:
    """Simulate 600 years after 100 of burn-in, under three readings of the vacancy cost."""
    sampling, rows = Sampling(5200, 1e5, (5, 15, 27)), {}
    for label, cost in VACANCY_COSTS.items():
        model = lise_robin(vacancy_cost_scale=cost)
        found = np.asarray(
            run_cycle(model, solve(model), draw_histories(model, 36400, 0, range(HISTORIES)), sampling).moments
        )
        picked = np.array([found[:, sampling.names.index(s), STATISTICS.index(m)] for s, m in MOMENTS.values()])
        rows[label] = picked.mean(axis=1)
    rows["Spread of one history, at 0.588"] = picked.std(axis=1, ddof=1)
    return pd.DataFrame(rows, index=list(MOMENTS)).T.rename_axis("Vacancy cost")


def smoothing_table() -> pd.DataFrame:
    """Measure what smoothing does to unemployment, and to its elasticity in home production over 5% either way."""
    rows, factors = {}, np.linspace(0.95, 1.05, 11)

    def log_unemployment(width: float, factor: float) -> float:
        model = lise_robin(home_share=0.7 * factor).with_smoothing(width)
        solution = solve(model)
        rate = evaluate_outcomes(model, solution)["aggregates"]["unemployment_rate"]
        return float(np.log(rate)) if solution.converged else np.nan

    for width in (0, 0.003, 0.01, 0.03, 0.1):
        levels = np.array([[log_unemployment(width, factor * nudge) for nudge in (1, 1 + 1e-6)] for factor in factors])
        slopes, secant = np.diff(levels)[:, 0] / 1e-6, (levels[-1, 0] - levels[0, 0]) / np.log(factors[-1] / factors[0])
        rows[f"{width:g}"] = np.exp(levels[5, 0]), slopes.min(), slopes.max(), secant
    columns = ["Unemployment", "Least local elasticity", "Greatest", "Secant"]
    return pd.DataFrame(rows, index=columns).T.rename_axis("Smoothing")


def us_table(data: Path, folder: Path) -> pd.DataFrame:
    """Calibrate to the states, and show the three largest and the three smallest."""
    if not (folder / "config.toml").is_file() and cli.main(
        ["prepare", "us-states-sorting", str(data), "--out", str(folder)]
    ):
        raise SystemExit(2)
    tables = jaxsearch.run(folder / "config.toml", folder / "results").tables
    columns = ["population", "unemployment_rate", "mean_skill", "out_migration_rate", "amenity", "vacancy_cost_factor"]
    states = tables["locations"].set_index("location")[columns].sort_values("population", ascending=False)
    return pd.concat([states.head(3), states.tail(3)])


def markdown(table: pd.DataFrame) -> str:
    """Print a table with three significant digits."""
    rows = [[str(table.index.name), *table.columns], ["---"] * (1 + table.shape[1])]
    rows += [[str(label), *(f"{value:.3g}" for value in row)] for label, row in table.iterrows()]
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def main() -> None:
    """Run the chosen experiments, and print the tables of the README."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", type=Path, help="the folder with states_2018.csv, for the US states")
    parser.add_argument("--only", nargs="+", choices=("cycle", "smoothing", "recovery", "us"))
    parser.add_argument("--samples", type=int, default=20, help="synthetic samples in the recovery")
    parser.add_argument("--out", type=Path, default=Path("results/valdes_bobes"))
    args = parser.parse_args()
    enable_cache()
    parts = {
        "cycle": cycle_table,
        "smoothing": smoothing_table,
        "recovery": lambda: recover(args.samples, args.out / "recovery"),
    }
    if args.data:
        parts["us"] = lambda: us_table(args.data, args.out / "us")
    elif "us" in (args.only or ()):
        parser.error("the US states need the folder of data")
    for name in args.only or parts:
        print(markdown(parts[name]()), flush=True)


if __name__ == "__main__":
    main()
