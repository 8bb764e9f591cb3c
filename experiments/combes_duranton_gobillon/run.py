"""Set the wage model beside Combes, Duranton and Gobillon (2004) on synthetic data, and run it on two real panels."""

import argparse
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd

import jaxsearch
from jaxsearch import Results
from jaxsearch.data.tables import Table
from jaxsearch.models.wages.estimation.first_stage import aggregate_stage, first_stage
from jaxsearch.models.wages.estimation.second_stage import SecondStages
from jaxsearch.models.wages.inputs import assemble
from jaxsearch.models.wages.settings import Estimate, Params
from jaxsearch.prepare.prepared import Prepared, config_text
from jaxsearch.prepare.synthetic.wages import Economy, prepare_synthetic, simulate
from jaxsearch.results import table_text

# A figure's table, the values that pick its row, its column, and what the paper prints.
PUBLISHED = {
    "Density, OLS": ("second_stage", ("ols", "log_density"), "estimate", 0.0371),
    "Density, FGLS": ("second_stage", ("fgls", "log_density"), "estimate", 0.0357),
    "Density, within": ("second_stage", ("within", "log_density"), "estimate", 0.0486),
    "Density, 2SLS": ("second_stage", ("iv", "log_density"), "estimate", 0.0245),
    "Density, aggregate OLS": ("aggregate_second_stage", ("ols", "log_density"), "estimate", 0.0625),
    "Density, aggregate 2SLS": ("aggregate_second_stage", ("iv", "log_density"), "estimate", 0.0455),
    "Density, single stage": ("single_stage", ("log_density",), "estimate", 0.032),
    "R², workers alone": ("nested_r_squared", ("workers",), "r_squared", 0.70),
    "R², area-years alone": ("nested_r_squared", ("area_years",), "r_squared", 0.15),
    "R², all but workers": ("nested_r_squared", ("all_but_workers",), "r_squared", 0.31),
    "R², all": ("nested_r_squared", ("all",), "r_squared", 0.80),
    "S.d. of log wages": ("variance_decomposition", ("log_wage",), "std_dev", 0.367),
    "S.d. of worker effects": ("variance_decomposition", ("worker",), "std_dev", 0.284),
    "S.d. of detrended area effects": ("variance_decomposition", ("area_detrended",), "std_dev", 0.065),
    "Share of areas above their year's mean": ("coefficient_summary", ("area_effect",), "share_positive", 0.10),
    "Share of areas below it": ("coefficient_summary", ("area_effect",), "share_negative", 0.78),
    "P90/P10 of mean wages": ("disparities", ("mean_wage",), "p90_p10", 1.23),
    "P90/P10 of net wages": ("disparities", ("net_wage",), "p90_p10", 1.14),
    "Sorting over area-years, raw": ("sorting", ("area", "plug_in"), "correlation", 0.29),
    "Sorting over area-years, leave-out": ("sorting", ("area", "leave_out"), "correlation", np.nan),
    "Rows": ("fit", ("individual",), "observations", 2_221_156),
}

_BASEBALL = """
[params]
flat_age = 35
missing_values = "drop"

[estimate]
single_stage = true

[[estimate.second_stage]]
name = "ols"
regressors = ["log_density"]
cluster = true

[[estimate.second_stage]]
name = "fgls"
method = "fgls"
regressors = ["log_density"]

[bootstrap]
replications = 199
"""
_NLS = """
[params]
interactions = ["log_specialization"]
covariates = ["tenure"]
centering = "industry"
flat_age = 45
missing_values = "drop"

[bootstrap]
replications = 199
"""


def baseball(folder: Path) -> Prepared:
    """Return the panel of players, with the population density of each area's core county."""
    panel = pd.read_csv(folder / "baseball_salaries.csv.gz").rename(columns={"salary": "wage"})
    areas = pd.read_csv(folder / "baseball_areas.csv")
    areas["log_density"] = np.log(areas["population_2010"] / areas["land_km2"])
    tables = {"panel": panel, "areas": areas[["area", "log_density"]]}
    notes = [
        "Major League salaries, 1985-2016 (Lahman and Chadwick Bureau, CC BY-SA 3.0). They test the estimator, and say "
        "nothing about agglomeration.",
        "Density is that of the core county in 2010. Toronto and Montreal have none, so their rows are dropped.",
    ]
    return Prepared(tables, config_text("wages", "Baseball salaries", notes, tables) + _BASEBALL)


def young_women(folder: Path) -> Prepared:
    """Return the NLS panel, in which an area is a kind of place inside or outside the South."""
    rows = pd.read_csv(folder / "nlswork.csv.gz")
    kind = (2 * rows["not_smsa"] + rows["c_city"]).map({0: "suburb", 1: "central city", 2: "rural"})
    panel = rows.rename(columns={"idcode": "worker", "ind_code": "industry", "ln_wage": "log_wage"})
    panel = panel.assign(year=1900 + rows["year"], area=rows["south"].map({0: "Non-South ", 1: "South "}) + kind)
    tables = {"panel": panel[["worker", "year", "area", "industry", "age", "tenure", "log_wage"]]}
    notes = [
        "The National Longitudinal Survey of Young Women, 1968-1988. It names no places, so it has no second stage."
    ]
    return Prepared(tables, config_text("wages", "NLS Young Women", notes, tables) + _NLS)


def run_prepared(prepared: Prepared, folder: Path) -> Results:
    """Write a study's inputs, and run it."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, table in prepared.tables.items():
        (folder / f"{name}.csv").write_text(table_text(table), encoding="utf-8")
    (folder / "config.toml").write_text(prepared.config, encoding="utf-8")
    return jaxsearch.run(folder / "config.toml", folder / "results")


def _figure(results: Results, table: str, row: tuple[str, ...], column: str) -> float:
    if table not in results.tables:
        return np.nan
    frame = results.tables[table]
    found = frame.loc[(frame.iloc[:, : len(row)] == list(row)).all(axis=1), column]
    return float(found.iloc[0]) if len(found) else np.nan


def monte_carlo(economy: Economy, draws: int) -> pd.DataFrame:
    """Return the density elasticity of every method, on workers and on aggregates, in independent economies."""
    config = tomllib.loads(prepare_synthetic(Economy(workers=100)).config)
    params, estimate = Params(**config["params"]), Estimate(**config["estimate"])
    found = []
    for seed in range(1, draws + 1):
        world = simulate(economy, seed)
        panel = Table(world.panel.astype({"occupation": str}), "panel")
        data = assemble(panel, Table(world.cells, "cells"), Table(world.areas, "areas"), params, estimate)
        aggregate = aggregate_stage(data)
        stages = {"": (data.layout, first_stage(data)), "aggregate_": (aggregate.layout, aggregate.fit)}
        for prefix, (layout, fit) in stages.items():
            table = SecondStages(data, layout, fit).tables()["second_stage"]
            found.append(table[table["term"] == "log_density"].assign(table=f"{prefix}second_stage", seed=seed))
    rows = pd.concat(found, ignore_index=True)
    return rows.assign(covers=(rows["estimate"] - economy.elasticity).abs() <= 1.96 * rows["std_error"])


def _summary(draws: pd.DataFrame, table: str, regression: str) -> str:
    rows = draws[(draws["table"] == table) & (draws["regression"] == regression)]
    estimates = rows["estimate"]
    return f"{estimates.mean():.4f} ({estimates.sem():.4f}), {rows['covers'].mean():.0%}" if len(rows) else ""


def _text(value: float) -> str:
    return "" if np.isnan(value) else f"{value:,.0f}" if value > 1000 else f"{value:.3g}"


def main() -> None:
    """Run every study, and print the table of figures."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "data", type=Path, nargs="?", help="holds the baseball and NLS files; without it they are skipped"
    )
    parser.add_argument("--out", type=Path, default=Path("results/combes_duranton_gobillon"))
    parser.add_argument("--draws", type=int, default=40, help="economies in the Monte Carlo, each a tenth of the size")
    args = parser.parse_args()
    runs = {"Synthetic": run_prepared(prepare_synthetic(Economy()), args.out / "synthetic")}
    if args.data:
        runs["Baseball"] = run_prepared(baseball(args.data), args.out / "baseball")
        runs["NLS"] = run_prepared(young_women(args.data), args.out / "nls")
    draws = monte_carlo(Economy(workers=Economy.workers // 10), args.draws)
    draws.to_csv(args.out / "monte_carlo.csv", index=False)

    lines = [["Figure", "Published", *runs, "Monte Carlo"], ["---"] * (len(runs) + 3)]
    for name, (table, row, column, published) in PUBLISHED.items():
        ours = [_figure(results, table, row, column) for results in runs.values()]
        lines.append([name, *map(_text, [published, *ours]), _summary(draws, table, row[0])])
    text = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    (args.out / "figures.md").write_text(text, encoding="utf-8")
    print(text)


if __name__ == "__main__":
    main()
