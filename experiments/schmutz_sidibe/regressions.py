"""The descriptive regressions and summaries of Schmutz and Sidibé (2017): Tables 2 and 4 to 8."""

import numpy as np
import pandas as pd

from jaxsearch.data.geography import dissimilarity, great_circle_km
from jaxsearch.inference.linear.regression import Effect, regress

_PAIR = ["origin", "destination"]
_TERMS = ["distance", "dissimilarity", "distance_squared", "dissimilarity_squared"]
# The terms of each column of Table 2, and whether it has city effects.
_FLOW_COLUMNS = [(_TERMS[:1], False), (_TERMS[:1], True), (_TERMS[:2], True), (_TERMS, True)]
_WAGE_COLUMNS = [(_TERMS[:1], False), (_TERMS[:1], True), (_TERMS, False), (_TERMS, True)]
_RATES = ["offer_rate_unemployed", "offer_rate_employed", "separation_rate", "amenity", "ue_out", "ee_out"]


def _wage_growth(spells: pd.DataFrame) -> pd.Series:
    """Return the growth of the mean wage over the job-to-job moves of each pair."""
    before = spells.shift()
    direct = (spells["worker"] == before["worker"]) & (
        (pd.to_datetime(spells["start"]) - pd.to_datetime(before["end"])).dt.days == 1
    )
    moves = pd.DataFrame(
        {"origin": before["city"], "destination": spells["city"], "old": before["wage"], "new": spells["wage"]}
    )
    means = moves[direct].groupby(_PAIR).mean()
    return (means["new"] / means["old"] - 1).rename("wage_growth")


def gravity(cities: pd.DataFrame, industries: pd.DataFrame, flows: pd.DataFrame, spells: pd.DataFrame) -> pd.DataFrame:
    """Table 2: moves and movers' wage growth on standardised distances, clustered by destination."""
    sectors = industries.pivot(index="city", columns="industry", values="employment").loc[cities["city"]]
    distance = great_circle_km(cities["latitude"].to_numpy(), cities["longitude"].to_numpy())
    index = pd.MultiIndex.from_product([cities["city"]] * 2, names=_PAIR)
    pairs = pd.DataFrame(
        {"distance": distance.ravel(), "dissimilarity": dissimilarity(sectors.to_numpy()).ravel()}, index
    )
    pairs = pairs.query("origin != destination")
    pairs = (pairs - pairs.mean()) / pairs.std()
    moves = flows.set_index(_PAIR)[["ue_moves", "ee_moves"]].reindex(pairs.index, fill_value=0)
    pairs = pairs.join([(pairs**2).add_suffix("_squared"), moves]).join(_wage_growth(spells)).reset_index()
    found = []
    for outcome, columns in (("ue_moves", _FLOW_COLUMNS), ("ee_moves", _FLOW_COLUMNS), ("wage_growth", _WAGE_COLUMNS)):
        rows = pairs.dropna(subset=outcome)
        for number, (terms, effects) in enumerate(columns, start=1):
            absorb = [Effect(rows[end]) for end in _PAIR if effects]
            fit = regress(rows[outcome], dict(rows[terms]), absorb=absorb, cluster=[rows["destination"]])
            found.append(fit.frame().assign(outcome=outcome, column=number, r_squared=fit.r_squared, pairs=len(rows)))
    return pd.concat(found, ignore_index=True)


def with_outflows(cities: pd.DataFrame, pairs: pd.DataFrame) -> pd.DataFrame:
    """Add each city's rates of out-migration, and their ratios to its local offer rates (Table 6)."""
    out = pairs.query("origin != destination").groupby("origin")[["ue_rate", "ee_rate"]].sum()
    cities = cities.join(out.set_axis(["ue_out", "ee_out"], axis=1), on="city")
    return cities.assign(
        ue_out_to_local=cities["ue_out"] / cities["offer_rate_unemployed"],
        ee_out_to_local=cities["ee_out"] / cities["offer_rate_employed"],
    )


def summaries(cities: pd.DataFrame, pairs: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Tables 4 to 7, from cities with their outflows."""
    away = pairs.query("origin != destination")
    costs = {"all": away["moving_cost"]} | {
        city: away["moving_cost"][away["origin"] == city] for city in cities["city"][:4]
    }
    spread = (cities["wage_p75"] - cities["wage_p25"]) / cities["wage_p50"]
    levels = [0.1, 0.25, 0.5, 0.75, 0.9]
    tables = {
        "table_4_rates": cities[_RATES].describe(levels),
        "table_5_correlations": cities[[*_RATES, "mean_wage"]].assign(wage_spread=spread).corr(),
        "table_6_outflows": cities[["ue_out_to_local", "ee_out_to_local"]].describe(levels),
        "table_7_costs": pd.DataFrame({name: cost.describe() for name, cost in costs.items()}),
    }
    return {name: table.rename_axis("row").reset_index() for name, table in tables.items()}


def unemployment_decomposition(cities: pd.DataFrame) -> pd.DataFrame:
    """Table 8: local unemployment on the local offer rate, then out-migration, then separations."""
    terms = ["offer_rate_unemployed", "ue_out", "separation_rate"]
    fits = [regress(cities["unemployment_rate"], dict(cities[terms[:count]])) for count in (1, 2, 3)]
    return pd.concat([fit.frame().assign(column=len(fit.terms), r_squared=fit.r_squared) for fit in fits])


def wage_premium_decomposition(cities: pd.DataFrame) -> pd.DataFrame:
    """Figure 5 in numbers: each part of equation 14 on log city size. The parts add up to the whole slope."""
    size = {"log_size": np.log(cities["population_share"])}
    parts = ["mean_wage", *(column for column in cities if column.startswith("wage_from_"))]
    slopes = np.array([regress(cities[part], size).estimate[0] for part in parts])
    return pd.DataFrame({"part": parts, "slope_on_log_size": slopes, "share": slopes / slopes[0]})
