"""Run the exercises of Sidibé (2011, essay 2) on ten synthetic cities with its offer rates, beside its figures."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import jaxsearch
from experiments.sidibe_zones.support import markdown, run_tables
from jaxsearch.inference.parameters import family
from jaxsearch.models.zones import printed
from jaxsearch.models.zones.parametrisation import WorkerLikelihood
from jaxsearch.models.zones.synthetic import SURVEY, params_section, sample_tables, thesis_cities
from jaxsearch.results import Results
from jaxsearch.runner.devices import enable_cache

EXAMPLE = Path(__file__).parents[2] / "configs" / "zones" / "example" / "config.toml"
SHARES = {"firm_share": 7.1, "unemployment_rate": 8.4, "distance": 42.3, "neighbourhood_effect": 11.5}
SHARES |= {"agglomeration": 15.7, "residual": 15.0}
"""Table 2.10, and what it leaves of 100%."""
MULTIPLIERS = (17.8, 19.2, 15.8, 22.9, 16.5, 20.9, 21.5, 20.7, 19.5, 17.2)
"""Table 2.9."""
ZONE_RATES = {
    "before": (0.0093, 0.0074, 0.0159, 0.0067, 0.0055, 0.0115, 0.0206, 0.0136, 0.0124, 0.0135),
    "after": (0.0093, 0.0073, 0.0156, 0.0066, 0.0056, 0.0113, 0.0206, 0.0120, 0.0123, 0.0130),
}
"""Table 2.8, from the zone's firms to its unemployed."""
INTERVALS = {
    "offer_rate_unemployed[Beauvais,type1,AA]": "0.145 to 0.156",
    "offer_rate_unemployed[Beauvais,type1,ZZ]": "0.006 to 0.010",
    "offer_rate_unemployed[Bordeaux,type1,AA]": "0.178 to 0.184",
    "offer_rate_unemployed[Lyon,type1,AZ]": "0.017 to 0.025",
    "offer_rate_unemployed[Paris,type1,AA]": "0.177 to 0.189",
    "offer_rate_unemployed[Paris,type3,ZZ]": "0.013 to 0.025",
}
"""Some 95% intervals of table 2.7."""
ESTIMATION = """
[estimate]
method = "mcmc"
prior_spread = 0.5
chains = 2
warmup = 100
draws = {draws}
max_tree_depth = 6

[agglomeration]

[evaluation]

[intervals]
tables = []
"""


def shares(results: Results) -> pd.Series:
    """Return the decomposition in percent, with its errors."""
    table = results.tables["decomposition"].set_index("term")
    return (100 * table["share"]).map("{:.1f}".format) + (100 * table["std_error"]).map(" ({:.1f})".format)


def multipliers(results: Results) -> list[str]:
    """Return each city's multiplier."""
    return ["none" if np.isnan(x) else f"{x:.1f}" for x in results.tables["multiplier"]["multiplier"]]


def policy(out: Path) -> list[pd.DataFrame]:
    """Evaluate the policy at the printed rates."""
    results = jaxsearch.run(EXAMPLE, out / "printed")
    tables, decomposition = results.tables, pd.DataFrame({"Thesis": SHARES, "Ours": shares(results)})
    own = tables["before_after"].query("workplace == 'Z' and residence == 'Z'")
    level, change = tables["markets"], tables["no_policy/markets_change"]
    growth = -np.log1p(change["zone_firms"] / level["zone_firms"])
    firms = (
        tables[name].query("location == 'Z'")["firms"].to_numpy() for name in ("no_policy/workplaces", "workplaces")
    )
    rates, kept = printed.OFFER_RATE[:, :, 1, 1], np.divide(*firms).reshape(10, 3)
    percent = {
        "Zone-to-zone rate, %: thesis": np.divide(ZONE_RATES["after"], ZONE_RATES["before"]) - 1,
        "additive model": np.expm1(own["log_change"].to_numpy()),
        "posting model": rates.sum(1) / (rates * kept ** results.record["config"]["params"]["firm_elasticity"]).sum(1)
        - 1,
        "Zone firms, %": np.expm1(growth),
    }
    by_city = pd.DataFrame({"City": printed.CITIES, "Multiplier: thesis": MULTIPLIERS, "ours": multipliers(results)})
    by_city = by_city.assign(**{name: [f"{100 * x:+.1f}" for x in values] for name, values in percent.items()})
    by_city["Zone unemployment, points"] = (-100 * change["zone_unemployment_rate"]).map("{:+.2f}".format)
    return [decomposition.rename_axis("Share, %").reset_index(), by_city]


def estimation(out: Path, draws: int) -> list[pd.DataFrame]:
    """Draw a sample of the thesis's size, with three latent skills, and run all five steps on it."""
    truth = thesis_cities()
    sections = params_section("from_earnings", truth.numerics.wage_bins) + ESTIMATION.format(draws=draws)
    results = run_tables(
        out / "estimated", "Ten synthetic cities", sample_tables(truth, printed.SAMPLE, SURVEY), sections
    )
    values = WorkerLikelihood(truth).named_values()
    for (m, j), value in np.ndenumerate(np.asarray(truth.agglomeration)):
        values[f"agglomeration[{truth.markets[m]},{'AZ'[j]}]"] = value
    table = pd.concat([results.tables[name] for name in ("estimates", "agglomeration") if name in results.tables])
    table = table.set_index("parameter").assign(truth=pd.Series(values)).dropna(subset=["truth", "std_error"])
    table = table.assign(covered=table["truth"].between(table["lower"], table["upper"]))
    groups = table.assign(error=(table["estimate"] / table["truth"] - 1).abs()).groupby(family, sort=False)
    summary = pd.DataFrame(
        {"Count": groups.size(), "95% intervals that cover": groups["covered"].mean().map("{:.0%}".format)}
    )
    summary["Median error"] = groups["error"].median().map("{:.0%}".format)
    chosen = [
        (name, f"{table['truth'][name]:.3f}", theirs, f"{table['lower'][name]:.3f} to {table['upper'][name]:.3f}")
        for name, theirs in INTERVALS.items()
    ]
    found = [summary.reset_index(), pd.DataFrame(chosen, columns=["Parameter", "Thesis", "Its interval", "Ours"])]
    if "multiplier" in results.tables:
        found.append(shares(results).rename("From the estimates").reset_index())
        found.append(pd.DataFrame([multipliers(results)], columns=list(printed.CITIES)))
    print(f"Run status: {results.record['status']}. Largest R-hat: {table['r_hat'].max():.3f}.\n")
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/sidibe_zones"))
    parser.add_argument("--only", choices=("policy", "estimation"), nargs="+", default=["policy", "estimation"])
    parser.add_argument("--draws", type=int, default=300, help="NUTS draws for each of two chains (default: 300)")
    args = parser.parse_args()
    enable_cache()
    for part in args.only:
        for frame in policy(args.out) if part == "policy" else estimation(args.out, args.draws):
            print(markdown(frame), flush=True)
