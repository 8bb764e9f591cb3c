"""Every experiment of Schmutz and Sidibé (2017), on 100 synthetic cities, beside the published figures."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import jaxsearch
from experiments.schmutz_sidibe import regressions
from experiments.schmutz_sidibe.inputs import CONFIGS
from jaxsearch import Results
from jaxsearch.files import write_whole
from jaxsearch.models.mobility.simulate.tables import size_elasticity
from jaxsearch.prepare.synthetic.mobility import WORKERS, YEARS
from jaxsearch.results import table_text

_INPUTS = CONFIGS / "france-100"
_FLOOR, _MINIMUM_WAGE = 6000.0, 10874.0
_ESTIMATED = ["offer_rate_unemployed", "offer_rate_employed", "separation_rate", "offer_alpha", "offer_beta"]
_BY_PAIR = ["origin", "destination", "search_efficiency_unemployed", "search_efficiency_employed", "moving_cost"]


def _solve_config(folder: Path, estimate: Results, reservation_wage: float, sections: str) -> Path:
    """Write the estimated economy as a config with given parameters."""
    cities = estimate.tables["cities"][["city", *_ESTIMATED]].merge(estimate.tables["places"])
    write_whole(folder / "cities.csv", table_text(cities.assign(reservation_wage=reservation_wage)))
    write_whole(folder / "pairs.csv", table_text(estimate.tables["pairs"][_BY_PAIR]))
    head = 'model = "mobility"\ndata = { cities = "cities.csv", pairs = "pairs.csv" }\n'
    write_whole(folder / "config.toml", head + 'params = { amenities = "equalized" }\n' + sections)
    return folder / "config.toml"


def local_minimum_wages(model: jaxsearch.Mobility) -> np.ndarray:
    """Apply equation 15 once: the lowest wage that would draw a minimum-wage worker from any other city."""
    solution = model.solve()
    curves, values = np.asarray(solution.wage_curve), np.asarray(solution.job_values)
    at_minimum = np.array(
        [np.interp(wage, curve, values) for wage, curve in zip(model.minimum_wage, curves, strict=True)]
    )
    needed = at_minimum[:, None] + np.asarray(model.moving_cost)
    np.fill_diagonal(needed, np.inf)
    wages = [np.interp(value, values, curve) for value, curve in zip(needed.min(axis=0), curves, strict=True)]
    return np.maximum(wages, float(model.wage_floor))


def _minimum_wage_run(folder: Path, estimate: Results) -> Results:
    # A lower minimum wage matters only where it binds, so reservation wages start at the paper's benefit.
    model = jaxsearch.load_model(_solve_config(folder, estimate, _FLOOR, ""))
    assert isinstance(model, jaxsearch.Mobility)
    changes = [
        f'  {{ param = "minimum_wage", set = {wage:.0f}, where = {{ city = ["{city}"] }} }},\n'
        for city, wage in zip(model.cities, local_minimum_wages(model), strict=True)
    ]
    sections = f'[simulate]\n[[counterfactual]]\nname = "local"\nchanges = [\n{"".join(changes)}]\n'
    sections += f'[[counterfactual]]\nname = "floor"\nchanges = [{{ param = "minimum_wage", set = {_FLOOR} }}]\n'
    return jaxsearch.run(_solve_config(folder, estimate, _FLOOR, sections), folder / "results")


def _comparison(paper: Results, frictionless: Results, wages: Results, own: dict[str, pd.DataFrame]) -> pd.DataFrame:
    def careers(results: Results, scenario: str = "") -> pd.Series:
        return results.tables[f"{scenario}career_summary"].iloc[0]

    def growth(results: Results, scenario: str, column: str = "lifetime_earnings") -> str:
        return f"{careers(results, scenario)[column] / careers(results)[column] - 1:+.1%}"

    def slope(outcome: str, column: int) -> str:
        return f"{own['table_2_gravity'].query('outcome == @outcome and column == @column')['estimate'].iloc[0]:.3g}"

    def costs(results: Results) -> pd.Series:
        return results.tables["pairs"].query("origin != destination")["moving_cost"]

    cities, base, closed = paper.tables["cities"], careers(paper), careers(paper, "autarky/")
    medians = ", ".join(f"{cities[name].median():.2g}" for name in _ESTIMATED[:3])
    fits = ", ".join(f"{x:.2f}" for x in own["table_8_unemployment"].groupby("column")["r_squared"].first())
    premium = own["figure_5_wage_premium"].set_index("part")["share"]
    local = wages.tables["local/cities"]["minimum_wage"]
    rows = [
        ("Moves out of unemployment on distance (Table 2, column 4)", "-15.8", slope("ue_moves", 4)),
        ("Job-to-job moves on distance (column 4)", "-6.06", slope("ee_moves", 4)),
        ("Movers' wage growth on distance (column 3)", "0.0123", slope("wage_growth", 3)),
        ("Median offer rates and separation rate (Table 4)", "0.95, 0.027, 0.13", medians),
        ("Mean moving cost", "15,461", f"{costs(paper).mean():,.0f}"),
        (
            "Moving costs without frictions",
            "90,448 to 100,847",
            f"{costs(frictionless).min():,.0f} to {costs(frictionless).max():,.0f}",
        ),
        ("R² of unemployment as terms are added (Table 8)", "0.57, 0.70, 0.79", fits),
        ("Share of the size premium from local job-to-job hires", "all", f"{premium['wage_from_local_ee']:.0%}"),
        ("Size elasticity of wages", "6.5%", f"{size_elasticity(cities['population_share'], cities['mean_wage']):.1%}"),
        ("Size elasticity of lifetime earnings", "2.2%", f"{base['earnings_size_elasticity']:.1%}"),
        ("The same in autarky", "10.9%", f"{closed['earnings_size_elasticity']:.1%}"),
        (
            "Quartile ratio of lifetime earnings, open and in autarky",
            "1.4, 1.7",
            f"{base['quartile_ratio']:.2f}, {closed['quartile_ratio']:.2f}",
        ),
        ("Lifetime earnings", "770,000", f"{base['lifetime_earnings']:,.0f}"),
        ("Their change in autarky", "-15%", growth(paper, "autarky/")),
    ]
    for name, title, published in (
        ("subsidy/", "Subsidy for all", ("6.98% to 7.12%", "+1%", "2%")),
        ("subsidy_unemployed/", "Subsidy for the unemployed", ("not printed", "less", "not printed")),
    ):
        after = careers(paper, name)
        rows += [
            (f"{title}: yearly mobility", published[0], f"{base['mobility_rate']:.2%} to {after['mobility_rate']:.2%}"),
            (f"{title}: lifetime earnings", published[1], growth(paper, name)),
            (
                f"{title}: cost over lifetime earnings",
                published[2],
                f"{after['lifetime_subsidy'] / base['lifetime_earnings']:.1%}",
            ),
        ]
    rows += [
        ("Local minimum wages below the national one", "98 of 100", f"{(local < _MINIMUM_WAGE).sum()} of {len(local)}"),
        ("Local minimum wages: lifetime earnings", "+3.1%", growth(wages, "local/")),
        ("Local minimum wages: unemployment rate, relative", "-3.5%", growth(wages, "local/", "unemployment_rate")),
        ("Minimum wage of 6,000: lifetime earnings", "not run", growth(wages, "floor/")),
        ("Minimum wage of 6,000: unemployment rate, relative", "not run", growth(wages, "floor/", "unemployment_rate")),
    ]
    return pd.DataFrame(rows, columns=["Figure", "Published", "Ours"])


def main(out: Path) -> pd.DataFrame:
    """Run the configs, write the paper's tables under `out`, and return the comparison."""
    paper = jaxsearch.run(_INPUTS / "policies.toml", out / "policies")
    simulate = f"[simulate]\nworkers = {WORKERS}\nyears = {YEARS}\nspells = true\n"
    panel = jaxsearch.run(_solve_config(out / "panel", paper, _MINIMUM_WAGE, simulate), out / "panel" / "results")
    minimum_wages = _minimum_wage_run(out / "minimum_wages", paper)
    frictionless = jaxsearch.run(_INPUTS / "no_frictions.toml", out / "no_frictions")

    cities = regressions.with_outflows(paper.tables["cities"], paper.tables["pairs"])
    data = [pd.read_csv(_INPUTS / f"{name}.csv") for name in ("cities", "industries", "flows")]
    tables = regressions.summaries(cities, paper.tables["pairs"]) | {
        "table_2_gravity": regressions.gravity(data[0], data[1], data[2], panel.tables["spells"]),
        "table_8_unemployment": regressions.unemployment_decomposition(cities),
        "figure_5_wage_premium": regressions.wage_premium_decomposition(cities),
    }
    comparison = _comparison(paper, frictionless, minimum_wages, tables)
    for name, table in (tables | {"comparison": comparison}).items():
        write_whole(out / f"{name}.csv", table_text(table))
    return comparison


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/schmutz_sidibe"))
    found = main(parser.parse_args().out)
    for row in [found.columns, ["---"] * 3, *found.to_numpy()]:
        print(f"| {' | '.join(row)} |")
