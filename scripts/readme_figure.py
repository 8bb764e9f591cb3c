"""Run the bundled search for relocation subsidies, and draw the README's figure from its results."""

import sys
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

import jaxsearch

_ROOT = Path(__file__).parents[1]
_EXAMPLE = _ROOT / "configs" / "mobility" / "example"
_BLUE = "#1f5c8b"


def draw(results: jaxsearch.Results) -> Figure:
    """Return the estimates against the truth, the best policy, and its gain."""
    figure = Figure(figsize=(11, 2.9), layout="constrained")
    recovery, policy, gain = figure.subplots(1, 3)

    rates = results.tables["estimates"].merge(pd.read_csv(_EXAMPLE / "truth.csv"), on="parameter")
    rates = rates[rates["parameter"].str.startswith("offer_rate_employed")]
    recovery.axline((0.02, 0.02), slope=1, color="#999999", lw=0.8)
    recovery.vlines(rates["value"], rates["lower"], rates["upper"], _BLUE, lw=1)
    recovery.plot(rates["value"], rates["estimate"], "o", color=_BLUE, ms=3.5)
    recovery.set(title="Estimate", xlabel="True offer rate on the job", ylabel="Estimate, 95% interval")

    best = results.tables["optimum/policy"]
    policy.bar(best["instrument"].str.extract(r"\[C0*(.*)\]")[0], 100 * best["value"], color=_BLUE)
    policy.set(title="Choose a policy", xlabel="Destination city", ylabel="Moving costs refunded, %")

    changes = results.tables["bootstrap/optimum.cities_change"].query("outcome == 'unemployment_rate'")
    cities = changes["city"].str.lstrip("C0")
    gain.axhline(0, color="#999999", lw=0.8)
    gain.vlines(cities, 100 * changes["lower"], 100 * changes["upper"], _BLUE, lw=1)
    gain.plot(cities, 100 * changes["estimate"], "o", color=_BLUE, ms=3.5)
    gain.set(title="Bootstrap its effects", xlabel="City", ylabel="Unemployment rate, points")
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    return figure


if __name__ == "__main__":
    folder = sys.argv[1] if sys.argv[1:] else _ROOT / "results" / "subsidies"
    draw(jaxsearch.run(_EXAMPLE / "subsidies.toml", folder)).savefig(_ROOT / "docs" / "overview.png", dpi=110)
