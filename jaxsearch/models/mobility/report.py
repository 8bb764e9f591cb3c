"""The charts of a mobility report."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxsearch.models.core.exhibits import Chart, Map, Panel, Scatter, Section, Stack
from jaxsearch.models.core.stage import Frames
from jaxsearch.models.mobility.model import WAGE_SOURCES

_FIT_TITLES = {
    "population_share": "Population share",
    "unemployment_rate": "Unemployment rate",
    "net_migration_rate": "Net migration, yearly rate",
    "ue_local": "Local hires of the unemployed, yearly rate",
    "ee_local": "Local job-to-job moves, yearly rate",
    "ue_out": "Out-migration of the unemployed, yearly rate",
    "ee_out": "Out-migration of the employed, yearly rate",
}
_SOURCE_TITLES = ("Local, from unemployment", "Local, job to job", "Migrant, from unemployment", "Migrant, job to job")


def _cities(tables: Frames) -> pd.DataFrame:
    cities = tables["cities"].merge(tables["places"], on="city") if "places" in tables else tables["cities"]
    return cities.assign(label=cities["name"].fillna(cities["city"]) if "name" in cities else cities["city"])


def _spatial(cities: pd.DataFrame, title: str, values: np.ndarray, signed: bool = False) -> Chart:
    """Return a map if there are coordinates, and otherwise the same values against city size."""
    size, labels = cities["population_share"], list(cities["label"])
    if "latitude" in cities:
        return Map(title, cities["longitude"], cities["latitude"], size, values, labels, signed)
    return Scatter(title, size, values, "Population share", "", labels, log_x=True)


def sections(tables: Frames, record: Mapping[str, Any]) -> list[Section]:
    """Chart the fit, if there was an estimation, and the equilibrium."""
    if "cities" not in tables:
        return []
    cities = _cities(tables)
    labels, size = list(cities["label"]), cities["population_share"]
    by_size = cities.sort_values("population_share", ascending=False)
    parts = {title: by_size[f"wage_from_{name}"] for name, title in zip(WAGE_SOURCES, _SOURCE_TITLES, strict=True)}
    charts = [
        _spatial(cities, "Unemployment rate, %", 100 * cities["unemployment_rate"].to_numpy()),
        _spatial(cities, "Mean wage", cities["mean_wage"].to_numpy()),
        Stack("Mean wage, by how the job was found", parts, "Cities, from the largest", ""),
    ]
    text = "The model's steady state."
    if "net_migration_rate" in cities:
        charts.insert(
            2, _spatial(cities, "Net migration, % a year", 100 * cities["net_migration_rate"].to_numpy(), True)
        )
        text = "The model at the observed city sizes, with the net flows that it implies."
    text += " On a map, the area of a disc grows with the city's population."
    found = [Section("Baseline", parts=[Panel("Cities in the model", text, charts)])]
    if "city_fit" in tables:
        text = "Each point is a city, a pair or a quantile. It lies on the line where the model matches the data."
        found.append(Section("Fit", parts=[Panel("Data against model", text, list(_fit_charts(tables, labels)))]))
    if "careers" in tables:
        careers = cities.merge(tables["careers"], on="city", how="left")
        charts = [
            Scatter(title, size, careers[column], "Population share of the first city", "", labels, log_x=True)
            for column, title in (
                ("lifetime_earnings", "Discounted lifetime earnings"),
                ("quartile_ratio", "Their upper over their lower quartile"),
            )
        ]
        found[0].parts.append(
            Panel("Simulated careers", "Workers are grouped by the city in which they start.", charts)
        )
    return found


def _fit_charts(tables: Frames, labels: list[str]) -> Iterator[Chart]:
    def compare(title: str, data: pd.Series, model: pd.Series, names: list[str], log: bool = True) -> Scatter:
        return Scatter(title, data, model, "Data", "Model", names, diagonal=True, log_x=log, log_y=log)

    for statistic, rows in tables["city_fit"].groupby("statistic", sort=False):
        # Observed sizes match by construction, which would pass for a good fit.
        if statistic == "population_share" and "net_migration_rate" in tables["cities"]:
            continue
        yield compare(_FIT_TITLES[statistic], rows["data"], rows["model"], labels, statistic == "population_share")
    yield compare("Wage quantiles", tables["wage_fit"]["data"], tables["wage_fit"]["model"], [], False)
    pairs = tables["pair_fit"].query("origin != destination")
    moves = [pairs[f"ue_moves_{side}"] + pairs[f"ee_moves_{side}"] for side in ("data", "model")]
    yield compare("Moves between two cities", moves[0], moves[1], [])
    if len(busy := pairs[(pairs["ee_moves_data"] >= 20) & pairs["ee_mean_wage_data"].notna()]):
        title = "Accepted wage, pairs with 20 movers or more"
        yield compare(title, busy["ee_mean_wage_data"], busy["ee_mean_wage_model"], [], False)


def scenario_panels(tables: Frames, changes: Frames) -> list[Panel]:
    """Chart the changes by city, relative to the baseline."""
    cities, change = _cities(tables), changes["cities"]
    observed = "net_migration_rate" in change
    effects = (
        {"Net migration, points a year": change["net_migration_rate"]}
        if observed
        else {"Population, %": change["population_share"] / cities["population_share"]}
    )
    effects |= {
        "Unemployment rate, points": change["unemployment_rate"],
        "Mean wage, %": change["mean_wage"] / cities["mean_wage"],
    }
    text = "City sizes stay at the observed ones, so the pull on workers shows in net migration." if observed else ""
    return [Panel("", text, [_spatial(cities, title, 100 * x.to_numpy(), True) for title, x in effects.items()])]
