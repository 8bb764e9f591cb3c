"""The charts of a life-cycle report."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from jaxsearch.models.core.exhibits import Chart, Lines, Panel, Scatter, Section, Series
from jaxsearch.models.core.stage import Frames

_SOURCES = {"ability": "Ability", "birth_neighbourhood": "Birthplace", "bequest": "Inheritance"}
_PATHS = {
    "mean_price": "Mean price, %",
    "ownership_rate": "Ownership rate, points",
    "mean_education": "Schooling, %",
    "wealth_gini": "Gini of wealth, points",
    "output": "Output, %",
    "welfare": "Welfare of entrants, in utility",
}


def _by_age(
    title: str, table: pd.DataFrame, columns: Mapping[str, str], factor: float = 1, signed: bool = False
) -> Lines:
    series = {label: Series(table["age"].astype(int), factor * table[name]) for name, label in columns.items()}
    return Lines(title, series, "Age", "", zero_line=signed)


def _by_price(title: str, places: pd.DataFrame, values: pd.Series) -> Scatter:
    return Scatter(title, places["price"], values, "Baseline price", "", list(places["neighbourhood"]))


def _baseline(tables: Frames) -> Iterator[Panel]:
    ages, places = tables["ages"], tables["neighbourhoods"]
    charts: list[Chart] = [
        _by_age("Ownership and moves, %", ages, {"ownership_rate": "Owners", "moving_rate": "Movers"}, 100),
        _by_age("Wealth and consumption", ages, {"wealth": "Wealth", "consumption": "Consumption"}),
        _by_age("Sources of wealth inequality, %", tables["decomposition"], _SOURCES, 100),
    ]
    text = "Means over each age. A source's part is the variance of mean wealth given that source alone."
    yield Panel("Over the life cycle", text, charts)
    charts = [
        _by_price("Social capital", places, places["social_capital"]),
        _by_price("Residents with the lowest education, %", places, 100 * places["low_education_share"]),
        _by_price("Unemployment rate, %", places, 100 * places["unemployment_rate"]),
    ]
    yield Panel("Across neighbourhoods", "Prices ration access to the neighbourhoods that households prefer.", charts)
    if "wealth_tails" in tables:
        tails = {"baseline": tables["wealth_tails"]}
        tails |= {name.partition("/")[0]: tables[name] for name in tables if name.endswith("/wealth_tails")}
        charts = [
            Lines(title, {name: Series(t["group"], factor * t[column]) for name, t in tails.items()}, "", "")
            for column, title, factor in (
                ("inheritance_share", "Inherited share of wealth, %", 100),
                ("education", "Years of schooling", 1),
                ("birth_social_capital", "Social capital at birth", 1),
            )
        ]
        text = "One simulated cohort, ranked by wealth at one age. A group without wealth has no inherited share."
        yield Panel("The tails of wealth", text, charts)


def _fit(moments: pd.DataFrame) -> Iterator[Chart]:
    for block, rows in moments.groupby("block", sort=False):
        names = [re.sub(r"^\w+\[(.*)\]$", r"\1", name) if "[" in name else "all" for name in rows["moment"]]
        reach = 1.96 * rows["std_error"]
        target = Series(names, rows["data"], rows["data"] - reach, rows["data"] + reach)
        if len(rows) > 1:
            title = str(block).replace("_", " ").capitalize()
            yield Lines(title, {"Target": target, "Model": Series(names, rows["model"])}, "", "")
    gaps = {"Gap": Series(list(moments["moment"]), moments["z"])}
    yield Lines("Model less target", gaps, "", "Standard errors", zero_line=True)


def _paths(tables: Frames) -> Iterator[Chart]:
    paths = {name.partition("/")[0]: tables[name] for name in tables if name.endswith("/transition")}
    for column, title in _PATHS.items() if paths else ():
        old = tables["summary"][column].iloc[0]
        factor = 100 / old if title.endswith("%") else 100 if title.endswith("points") else 1
        series = {name: Series(path["year"], factor * (path[column] - old)) for name, path in paths.items()}
        yield Lines(title, series, "Years since the change", "", zero_line=True)


def sections(tables: Frames, record: Mapping[str, Any]) -> list[Section]:
    """Chart the fit, the equilibrium and the paths, as far as the run has them."""
    found = []
    if "moments" in tables:
        text = "Bars are 1.96 standard errors on either side of a target."
        found.append(Section("Fit", parts=[Panel("Targets against model", text, list(_fit(tables["moments"])))]))
    if "ages" in tables:
        found.append(Section("Baseline", parts=list(_baseline(tables))))
    if charts := list(_paths(tables)):
        text = "Each counterfactual comes as a surprise in year 0 and is permanent. Households then foresee all prices."
        found.append(Section("Transitions", text, [Panel("Changes from the baseline", "", charts)]))
    return found


def scenario_panels(tables: Frames, changes: Frames) -> list[Panel]:
    """Chart the changes by age and by neighbourhood."""
    places, change = tables["neighbourhoods"], changes["neighbourhoods"]
    charts: list[Chart] = [
        _by_age("Ownership rate, points", changes["ages"], {"ownership_rate": "Owners"}, 100, signed=True),
        _by_price("Price, %", places, 100 * change["price"] / places["price"]),
        _by_price("Social capital", places, change["social_capital"]),
    ]
    return [Panel("", "", charts)]
