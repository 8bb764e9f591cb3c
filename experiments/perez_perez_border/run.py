"""The border regressions of Perez Perez (2022) on synthetic data, and what public county data allow."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import jaxsearch
from experiments.perez_perez_border.example import write_tables
from jaxsearch.files import write_whole
from jaxsearch.inference.linear.regression import Effect, regress
from jaxsearch.inference.linear.wild import WildBootstrap, wild_weights
from jaxsearch.models.border.equations import build_sample, retained_pairs
from jaxsearch.models.border.inputs import BorderData
from jaxsearch.models.border.settings import Params, Specification
from jaxsearch.prepare.publishers.adjacency import read_adjacency
from jaxsearch.prepare.publishers.laus import read_laus
from jaxsearch.prepare.publishers.minimum_wages import read_minimum_wages
from jaxsearch.prepare.synthetic.border import EMPLOYMENT_SHARE_SLOPE, synthetic_border

ELASTICITY = -0.25
WORKPLACE, GAP = "log_minimum_wage_workplace", "log_minimum_wage_gap"

# Each regression of config.toml: its term, that term's true value in the synthetic data, and the paper's figure.
COMPARISONS = {
    "table_1_1": (WORKPLACE, ELASTICITY, "-0.78 (0.40)"),
    "table_1_2": (WORKPLACE, ELASTICITY, "-0.25 (0.11)"),
    "table_1_3": (WORKPLACE, ELASTICITY, "-0.25 (0.10)"),
    "table_1_4": (WORKPLACE, ELASTICITY, "-0.22 (0.10)"),
    "table_1_5": (WORKPLACE, ELASTICITY, "-0.19 (0.11)"),
    "table_1_6": (WORKPLACE, ELASTICITY, "-0.25 (0.10)"),
    "table_2": (GAP, ELASTICITY, "-0.24 (0.10)"),
    "table_2_controls": (GAP, ELASTICITY, "-0.26 (0.09)"),
    "table_h2": (GAP, 0.0, "-0.03 (0.15)"),
    "table_h2_controls": (GAP, 0.0, "-0.02 (0.15)"),
    "table_h3_residence": (GAP, ELASTICITY, "0.01 (0.40)"),
    "table_h3_workplace": (GAP, 0.0, "-0.20 (0.29)"),
    "table_3": (WORKPLACE, EMPLOYMENT_SHARE_SLOPE, "-0.03 (0.01)"),
    "table_4": (WORKPLACE, 0.0, "0.03 (0.04)"),
    "table_h4_mid": (WORKPLACE, 0.0, "-0.08 (0.12)"),
    "table_h4_high": (WORKPLACE, 0.0, "-0.05 (0.11)"),
    "figure_4": ("lag_2", ELASTICITY, "about -0.5"),
}


def draw(seed: int) -> BorderData:
    """Draw 42 synthetic states over the paper's 16 years."""
    return synthetic_border(seed, states=(6, 7), years=16)


def synthetic(out: Path, draws: int) -> list[dict[str, str]]:
    """Run the paper's regressions on one draw, with a report, and on more draws for their means and coverage."""
    write_tables(draw(0), out)
    write_whole(out / "config.toml", Path(__file__).with_name("config.toml").read_text())
    results = jaxsearch.run(out / "config.toml", out / "results", force=True)
    first = results.tables["coefficients"].set_index(["regression", "term"])
    specifications = [Specification(**entry) for entry in results.record["config"]["estimate"]["regression"]]
    found: dict[str, list[tuple[float, bool]]] = {name: [] for name in COMPARISONS}
    for data in map(draw, range(draws)):
        pairs = retained_pairs(data, Params().min_mean_commuters)
        for specification in specifications:
            term, truth, _ = COMPARISONS[specification.name]
            fit = build_sample(data, pairs, specification).fit()
            estimate, error = fit.frame().set_index("term").loc[term, ["estimate", "std_error"]]
            covered = abs(estimate - truth) <= special.stdtrit(fit.degrees_of_freedom, 0.975) * error
            found[specification.name].append((estimate, covered))
    return [
        {
            "Regression": name,
            "Published": published,
            "Ours": "{estimate:.3f} ({std_error:.3f})".format(**first.loc[(name, term)]),
            "Truth": f"{truth:g}",
            "Mean": f"{np.mean(found[name], axis=0)[0]:.3f}",
            "Coverage": f"{np.mean(found[name], axis=0)[1]:.2f}",
        }
        for name, (term, truth, published) in COMPARISONS.items()
    ]


def county_employment(folder: Path) -> dict[str, str]:
    """Regress log employment on the log minimum wage within pairs of counties that touch across a border, 2011-19."""
    pairs = read_adjacency(folder / "us-counties" / "county_adjacency.txt")
    pairs = pairs[pairs["county"].str[:2] < pairs["neighbour"].str[:2]].rename_axis("pair")
    rows = pairs.stack().reset_index(name="county").assign(state=lambda rows: rows["county"].str[:2])
    rows = rows.merge(read_laus([folder / "us-counties" / "laus_county_2011_2022.csv.gz"]).dropna())
    rows = rows.merge(read_minimum_wages([folder / "minimum-wage" / "mw_state_annual.csv"]).states)
    rows = rows[rows["year"].between(2011, 2019)]
    rows = rows[rows.duplicated(["pair", "year"], keep=False)]
    fit = regress(
        np.log(rows["employed"]),
        {"wage": np.log(rows["minimum_wage"])},
        absorb=[Effect(rows["county"]), Effect(rows.groupby(["pair", "year"]).ngroup())],
        cluster=[rows["state"]],
    )
    wild = WildBootstrap(fit, ["wage"])
    weights = wild_weights(np.random.default_rng(0), 999 * wild.clusters).reshape(999, -1)
    (test,) = wild.tests(np.concatenate([wild.pieces(batch) for batch in np.array_split(weights, 32)]), 0.95)
    return {
        "Regression": f"US county employment (real data, {fit.observations:,} rows)",
        "Ours": f"{fit.estimate[0]:.3f} ({fit.std_error[0]:.3f}); wild interval {test.lower:.3f} to {test.upper:.3f}",
    }


def main() -> None:
    """Run the experiment, and print its table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, nargs="?", help="a folder with us-counties/ and minimum-wage/")
    parser.add_argument("--out", type=Path, default=Path("results/perez_perez_border"))
    parser.add_argument("--draws", type=int, default=50, help="synthetic samples (default: 50)")
    args = parser.parse_args()
    rows = synthetic(args.out, args.draws) + ([county_employment(args.data)] if args.data else [])
    table = pd.DataFrame(rows).fillna("")
    write_whole(args.out / "comparison.csv", table.to_csv(index=False))
    for cells in [table.columns, ["---"] * table.shape[1], *table.to_numpy()]:
        print(f"| {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
