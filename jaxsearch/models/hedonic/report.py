"""The charts of a hedonic report."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxsearch.models.core.exhibits import Chart, Lines, Panel, Scatter, Section, Series, Sheet
from jaxsearch.models.core.stage import Frames

_TENURE = "Completed years of tenure"
_PERCENTILES = np.arange(1, 100)


def sections(tables: Frames, record: Mapping[str, Any]) -> list[Section]:
    """Chart the fit, if there was an estimation, then moves, tastes and willingness to pay."""
    found = []
    if "tenure_fit" in tables:
        text = "At each point, the band holds about 95% of the shares that the model gives in samples of this size."
        charts = [
            _fit(tables["tenure_fit"], "tenure", _TENURE),
            _fit(tables["age_fit"], "age", "Age, by five years"),
        ]
        found.append(Section("Fit", parts=[Panel("Data against model", text, charts)]))
    if "willingness_to_pay" in tables:
        found.append(Section("Baseline", parts=[_stays(tables), _tastes(tables), *_willingness(tables)]))
    return found


def _fit(table: pd.DataFrame, key: str, label: str) -> Lines:
    x, model, reach = table[key], 100 * table["model"], 196 * table["std_error"]
    series = {
        "Model": Series(x, model, np.maximum(model - reach, 0), model + reach),
        "Data": Series(x, 100 * table["data"]),
    }
    return Lines(f"Share that moves by {key}, %", series, label, "")


def _by_tenure(table: pd.DataFrame, column: str) -> Series:
    return Series(table["tenure"].astype(int), 100 * table[column])


def _quantiles(values: pd.Series) -> Series:
    return Series(_PERCENTILES, values.quantile(_PERCENTILES / 100))


def _stays(tables: Frames) -> Panel:
    hazard, households = tables["hazard"], tables["households"]
    charts: list[Chart] = [
        Lines("Hazard of moving, %", {"": _by_tenure(hazard, "hazard")}, _TENURE, ""),
        Lines("Still in the dwelling, %", {"": _by_tenure(hazard, "survival")}, _TENURE, ""),
        Scatter("Expected stay, years", households["entry_rent"], households["expected_stay"], "Entry rent", ""),
    ]
    text = "The survey's households, followed from entry. The hazard rises at the end, since all leave at the horizon."
    return Panel("Stays", text, charts)


def _tastes(tables: Frames) -> Panel:
    titles = {
        "taste_scale": "Scale of tastes",
        "taste_unobserved": "Taste for unobserved quality",
        "unobserved_quality": "Unobserved quality, in rent",
    }
    charts = [
        Lines(title, {"": _quantiles(tables["households"][name])}, "Percentile of households", "")
        for name, title in titles.items()
    ]
    return Panel("Tastes", "Each household's are those that make its dwelling the best choice. Unweighted.", charts)


def _willingness(tables: Frames) -> list[Panel | Sheet]:
    prices, charts = tables["attributes"].set_index("attribute")["attribute_prices"], []
    for name, rows in tables["willingness_to_pay"].groupby("attribute", sort=False):
        series = {
            "Marginal, this year": _quantiles(rows["marginal_wtp"]),
            "One more unit": _quantiles(rows["unit_wtp"]),
        }
        series["Price"] = Series(_PERCENTILES, np.full(len(_PERCENTILES), prices[name]))
        charts.append(Lines(name, series, "Percentile of households", "Rent"))
    text = "This year's rent for a marginal unit, and the entry rent that offsets one more unit for the whole stay."
    return [Panel("Willingness to pay", text, charts)]


def scenario_panels(tables: Frames, changes: Frames) -> list[Panel]:
    """Chart the changes in the hazard and in survival, and who moves more."""
    before, change = tables["households"], changes["households"]
    charts: list[Chart] = [
        Lines(
            "Change in the hazard, points", {"": _by_tenure(changes["hazard"], "hazard")}, _TENURE, "", zero_line=True
        ),
        Lines(
            "Change in survival, points", {"": _by_tenure(changes["hazard"], "survival")}, _TENURE, "", zero_line=True
        ),
        Scatter(
            "Change in the probability of moving, points",
            before["entry_rent"],
            100 * change["move_probability"],
            "Entry rent",
            "",
        ),
    ]
    text = "Tenants keep their dwelling, entry rent and tastes. The value of leaving does not respond to the market."
    return [Panel("", text, charts)]
