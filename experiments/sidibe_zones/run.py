"""Run the exercises of Sidibé (2011, essay 2) on ten synthetic cities with its offer rates, beside its figures."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import jaxsearch
from experiments.sidibe_zones.support import markdown
from jaxsearch import Results
from jaxsearch.prepare.synthetic import zones_printed as printed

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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/sidibe_zones"))
    for frame in policy(parser.parse_args().out):
        print(markdown(frame))
