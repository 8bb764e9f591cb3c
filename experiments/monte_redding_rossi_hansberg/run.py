"""Cheaper commutes, the East-West border and the best places for new housing, in 401 German counties."""

import argparse
from pathlib import Path
from typing import Any

import pandas as pd

import jaxsearch
from jaxsearch import Results
from jaxsearch.models.regions.settings import Params
from jaxsearch.prepare.germany import border, east, read_counties
from jaxsearch.prepare.regions import COMMUTING_CUT, regions_config
from jaxsearch.results import table_text

NEW_HOUSING, MOST_IN_A_COUNTY = 0.01, 1.1
HOUSING: dict[str, Any] = {
    "optimize": {
        "name": "best_housing",
        "maximize": "welfare",
        "instruments": [{"param": "housing_supply", "by": ["location"], "scale": [1.0, MOST_IN_A_COUNTY]}],
        "constraints": [{"outcome": "housing_capacity", "on": "relative_change", "at_most": NEW_HOUSING}],
        "max_iterations": 400,
    },
    "counterfactual": [{"name": "even_housing", "changes": [{"param": "housing_supply", "scale": 1 + NEW_HOUSING}]}],
}


def percent(results: Results, scenario: str, outcome: str, places: list[str]) -> float:
    """Return the change in some counties' total of an outcome, in %."""
    before, after = (results.tables[x].set_index("location")[outcome] for x in ("locations", f"{scenario}/locations"))
    return 100 * (after[places].sum() / before[places].sum() - 1)


def welfare(results: Results, scenario: str) -> str:
    """Return a scenario's gain in %, with its interval if there is one."""
    text = f"{100 * results.tables[f'{scenario}/summary_change']['welfare'].item():.3f}"
    if (intervals := results.tables.get(f"bootstrap/{scenario}.summary_change")) is not None:
        text += " [{:.3f}, {:.3f}]".format(*100 * intervals.set_index("outcome").loc["welfare", ["lower", "upper"]])
    return text


def column(results: Results, eastern: list[str]) -> dict[str, str]:
    """Return one run's figures."""
    tables, own = results.tables, results.tables["elasticities"]["employment"]
    shape = tables["estimates"]["estimate"].item() if "estimates" in tables else Params().frechet_shape
    figures = {
        "Fréchet shape": f"{shape:.2f}",
        "Commuters, % of workers": f"{100 * tables['summary']['commuter_share'].item():.1f}",
        "Employment elasticity: mean (range)": f"{own.mean():.2f} ({own.min():.2f} to {own.max():.2f})",
        "Its correlation with the own commuting share": f"{own.corr(tables['locations']['own_commuting_share']):.2f}",
        "Commuting costs -5%: welfare, %": welfare(results, "commuting_cut"),
        "The same: commuters, %": f"{100 * tables['commuting_cut/summary']['commuter_share'].item():.1f}",
    }
    for name, title in (("trade_border", "No goods cross"), ("commuting_border", "No commuters cross")):
        figures[f"{title}: welfare, %"] = welfare(results, name)
        figures[f"{title}: residents of the East, %"] = f"{percent(results, name, 'residents', eastern):.2f}"
    return figures


def show(frame: pd.DataFrame) -> None:
    """Print a Markdown table."""
    rows = [["", *frame.columns], ["---"] * (1 + frame.shape[1]), *frame.itertuples()]
    print("".join(f"| {' | '.join(row)} |\n" for row in rows))


def housing(results: Results, places: pd.DataFrame) -> None:
    """Print where the best policy builds, and what it gains over building everywhere."""
    stock = results.tables["best_housing/locations_change"].set_index("location")["housing_capacity"]
    scale = results.tables["best_housing/policy"]["value"].set_axis(stock.index)
    chosen = list(scale.index[scale > 1.001])
    rows = {
        name: {"Welfare, %": welfare(results, name)}
        | {
            f"{title} in the {len(chosen)} chosen counties, %": f"{percent(results, name, outcome, chosen):z.2f}"
            for outcome, title in (("residents", "Residents"), ("housing_price", "Mean rent"))
        }
        for name in ("even_housing", "best_housing")
    }
    show(pd.DataFrame(rows))
    rank, leading = places["housing_price"].rank(ascending=False), stock.nlargest(5).index
    figures = {
        "Rank by rent": rank.map("{:.0f}".format),
        "Supply, %": (100 * (scale - 1)).map("{:.1f}".format),
        "Share of the new housing, %": (100 * stock / stock.sum()).map("{:.1f}".format),
    }
    show(pd.DataFrame(figures).loc[leading].rename(places["name"]))


def main() -> None:
    """Write the tables and four configs, run them, and print the comparison."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the toolkit's data/input")
    parser.add_argument("--out", type=Path, default=Path("results/monte_redding_rossi_hansberg"))
    args = parser.parse_args()
    tables = read_counties(args.data)
    args.out.mkdir(parents=True, exist_ok=True)
    for name, table in tables.items():
        (args.out / f"{name}.csv").write_text(table_text(table), encoding="utf-8")
    counties = list(tables["locations"]["location"])
    borders = [{"name": f"{x}_border", "changes": border(counties, f"{x}_cost", 1000)} for x in ("trade", "commuting")]
    scenarios = {"counterfactual": [COMMUTING_CUT, *borders]}

    def run(name: str, sections: dict[str, Any]) -> Results:
        config = args.out / f"{name}.toml"
        config.write_text(regions_config(f"German counties: {name}", [], tables, sections), encoding="utf-8")
        return jaxsearch.run(config, args.out / name)

    runs: dict[str, dict[str, Any]] = {
        "observed": scenarios,
        "fitted": scenarios | {"params": {"baseline_flows": "fitted", "pair_tables": False}},
        "estimated": scenarios | {"estimate": {}, "bootstrap": {"replications": 500}},
    }
    show(pd.DataFrame({name: column(run(name, sections), east(counties)) for name, sections in runs.items()}))
    housing(run("housing", HOUSING), tables["locations"].set_index("location"))


if __name__ == "__main__":
    main()
