"""Run the experiments of Sidibé (2011, essay 3) on the calibrated example, and say which findings hold."""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import cast

import numpy as np
import pandas as pd

import jaxsearch
from jaxsearch.errors import ConvergenceError
from jaxsearch.models.core.model import solve
from jaxsearch.models.core.scenarios.changes import Change, Edits
from jaxsearch.models.core.stage import Frames
from jaxsearch.models.lifecycle.estimation import band_weights
from jaxsearch.models.lifecycle.model import Lifecycle
from jaxsearch.models.lifecycle.settings import Simulate
from jaxsearch.models.lifecycle.simulate.tables import panel_tables
from jaxsearch.results import table_text

CONFIG = Path(__file__).parents[2] / "configs" / "lifecycle" / "example" / "config.toml"
SCENARIOS: dict[str, dict[str, float]] = {
    "baseline": {},
    "no down payment": {"down_payment": 0},
    **{f"tax {rate}%": {"bequest_tax": rate / 100} for rate in (10, 15, 20, 25, 30, 60, 100)},
    **{f"federal tax {rate}%": {"bequest_tax": rate / 100, "bequest_tax_local_share": 0} for rate in (10, 30, 60, 100)},
    "no motive": {"bequest_tax": 1, "bequest_weight": 0},
    "quota": {"diversity_quota": 0.15},
}
SIMULATED = ("baseline", "tax 10%", "tax 20%", "tax 30%")
# Table 3.7: bands of ages, and ownership with and without the borrowing constraint.
BANDS = ((21, 30), (31, 35), (36, 40), (41, 45), (46, 50), (51, 64), (65, np.inf))
OWNERSHIP = {
    "baseline": (6.8, 31.1, 48.8, 58.9, 64.2, 67.6, 71.7),
    "no down payment": (15.8, 34.6, 52.1, 60.9, 67.5, 70.2, 74.8),
}


def run_scenarios(model: Lifecycle, households: int) -> dict[str, Frames]:
    """Return the tables of every scenario, each solved from the baseline."""
    baseline, found = solve(model), dict[str, Frames]()
    for name, values in SCENARIOS.items():
        changed = cast(
            Lifecycle, Edits(model, [Change(param=k, set=v) for k, v in values.items()]).after(model, baseline)
        )
        if not (solution := solve(changed)).converged:
            raise ConvergenceError(f"{name}: {changed.explain_failure(solution)}")
        for warning in changed.warnings(solution):
            print(f"{name}: {warning}")
        panel = panel_tables(changed, solution, baseline, Simulate(households=households)) if name in SIMULATED else {}
        found[name] = {**changed.tables(solution), **panel}
    return found


def ownership_by_age(model: Lifecycle, runs: dict[str, Frames]) -> pd.DataFrame:
    """Return Table 3.7's ownership rates above ours."""
    rows = {}
    for name, published in OWNERSHIP.items():
        ours = 100 * runs[name]["ages"]["ownership_rate"]
        rows[f"{name}, thesis"] = list(published)
        rows[f"{name}, ours"] = [np.average(ours, weights=band_weights(model, *band)) for band in BANDS]
    bands = [f"{low}-{high}".replace("-inf", "+") for low, high in BANDS]
    return pd.DataFrame(rows, index=bands).T.round(1).rename_axis("ownership, %").reset_index()


def findings(runs: dict[str, Frames]) -> Iterator[tuple[str, str, str, bool]]:
    """Yield each finding, the thesis's figures, ours, and whether it holds as it is worded."""

    def summary(column: str, *names: str) -> list[float]:
        return [runs[name]["summary"][column].item() for name in names]

    def tails(group: str, column: str) -> list[float]:
        return [
            runs[f]["wealth_tails"].set_index("group").loc[group, column] for f in ("baseline", "tax 10%", "tax 30%")
        ]

    def shown(values: list[float], digits: int = 3, factor: float = 1) -> str:
        return ", ".join(f"{factor * value:.{digits}f}" for value in values)

    x = summary("ownership_rate", "baseline", "no down payment")
    yield "No down payment raises ownership, %", "54, 62", shown(x, 1, 100), x[1] > x[0]
    gain = runs["no down payment"]["ages"]["ownership_rate"] - runs["baseline"]["ages"]["ownership_rate"]
    peak = int(runs["baseline"]["ages"]["age"][gain.idxmax()])
    yield "It does so most for the young, age", "21-30", str(peak), peak <= 30
    x = summary("mean_education", "baseline", "no down payment")
    yield "It raises schooling, years", "13.9, 14.2", shown(x, 2), x[1] > x[0]
    x = summary("price_spread", "baseline", "no down payment")
    yield "It widens the spread of prices", "wider", shown(x), x[1] > x[0]
    x = summary("mean_price", "baseline", "no down payment")
    yield "It raises the mean price by over a half", "+69%", f"{x[1] / x[0] - 1:+.1%}", x[1] > 1.5 * x[0]

    x = tails("top 1%", "inheritance_share")
    yield "Taxes of 0, 10, 30% cut the top 1%'s inherited share, %", "88, 76, 49", shown(x, 1, 100), x[0] > x[1] > x[2]
    x = tails("top 1%", "ability")
    yield "They raise its ability", "0.58, 0.61, 0.73", shown(x), x[2] > x[0]
    x = tails("top 1%", "education")
    yield "They raise its schooling by over a year", "15.2, 16.8, 17.9", shown(x, 2), x[2] > x[0] + 1
    x = tails("bottom 1%", "education")
    yield "They raise the bottom 1%'s schooling by over a year", "9.1, 11.4, 11.8", shown(x, 2), x[2] > x[0] + 1
    x = [runs[name]["neighbourhoods"]["school_spending"].std(ddof=0) for name in ("baseline", "tax 60%")]
    yield "A local tax of 60% widens the spread of school spending", "wider", shown(x, 4), x[1] > x[0]
    x = summary("mean_education", "tax 60%", "federal tax 60%")
    yield "Making it federal raises schooling, years", "higher", shown(x), x[1] > x[0]
    x = summary("mean_price", "tax 100%", "no motive")
    yield "A full tax is like having no motive, mean price", "similar", shown(x), abs(x[1] - x[0]) < 1e-6
    x = [runs["no motive"]["ages"]["ownership_rate"].iloc[row] for row in (-5, -1)]
    yield "Without the motive owners halve from 60 to 80, %", "collapse", shown(x, 1, 100), x[1] < x[0] / 2

    for column, what in (("price_spread", "prices"), ("social_capital_spread", "social capital")):
        x = summary(column, "baseline", "quota")
        yield f"A quota of 15% narrows the spread of {what}", "narrower", shown(x), x[1] < x[0]

    base = runs["baseline"]
    parts = base["decomposition"].set_index("age").loc[["30", "50", "70"]]
    x = list(parts["bequest"])
    yield "Inheritance explains more after 10, 30, 50 years, %", "8.5, 36.5, 55.0", shown(x, 1, 100), x[0] < x[1] < x[2]
    x = list(parts["birth_neighbourhood"])
    yield "Birthplace explains over a quarter, %", "40.2, 33.6, 26.8", shown(x, 1, 100), min(x) > 0.25
    correlation = base["neighbourhoods"]["price"].corr(base["neighbourhoods"]["social_capital"])
    yield "Prices and social capital correlate above 0.5", "0.76", shown([correlation], 2), correlation > 0.5
    up = base["intergenerational_mobility"]["better_neighbourhood"].item()
    yield "Under a quarter end in a better place than their parents, %", "21.3", shown([up], 1, 100), up < 0.25


def main() -> None:
    """Write the tables, and print them."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/sidibe_lifecycle"))
    parser.add_argument("--households", type=int, default=100_000)
    arguments = parser.parse_args()
    model = cast(Lifecycle, jaxsearch.load_model(CONFIG))
    runs = run_scenarios(model, arguments.households)

    def stacked(table: str) -> pd.DataFrame:
        frames = {name: run[table] for name, run in runs.items() if table in run}
        return pd.concat(frames, names=["scenario"]).reset_index("scenario")

    tables = {name: stacked(name) for name in ("summary", "wealth_tails")}
    tables |= {"decomposition": runs["baseline"]["decomposition"], "ownership": ownership_by_age(model, runs)}
    tables["findings"] = pd.DataFrame(findings(runs), columns=["finding", "thesis", "ours", "holds"])
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name, table in tables.items():
        (arguments.out / f"{name}.csv").write_text(table_text(table), encoding="utf-8")
        print(f"\n{name}\n{table.round(4).to_string(index=False)}")


if __name__ == "__main__":
    main()
