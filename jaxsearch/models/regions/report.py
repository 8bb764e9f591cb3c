"""The tables and charts of a regions report."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from jaxsearch.models.core.exhibits import Panel, Scatter, Section, Sheet
from jaxsearch.models.core.stage import Frames

_SHOWN = {"employment": "Jobs", "residents": "Residents", "wage": "Wage", "housing_price": "Housing price"}
_SIZE = "Share of all jobs in the baseline, %"


def _size(places: pd.DataFrame) -> pd.Series:
    return 100 * places["employment"] / places["employment"].sum()


def sections(tables: Frames, record: Mapping[str, Any]) -> list[Section]:
    """Return the sections that the finished stages can fill."""
    return list(_sections(tables, record["config"]))


def _sections(tables: Frames, config: Mapping[str, Any]) -> Iterator[Section]:
    if "estimates" in tables:
        text = (
            f"Poisson regression of workers on log distance, {'with' if config['estimate']['own_pairs'] else 'without'}"
            " those who work where they live. That choice often matters more than the sampling error."
        )
        note = "Intervals carry the jackknife's error, and treat every other constant as known."
        yield Section("Estimates", text, [Sheet("Gravity in commuting", tables["estimates"], note, "estimates")])
    if "fundamentals" not in tables:
        return
    places, names = tables["locations"], list(tables["names"]["name"])
    note = (
        f"The baseline has the {config['params']['baseline_flows']} flows. With observed ones an empty pair stays "
        "empty when its cost falls. Fitted ones follow distance alone, and may miss how many people commute."
    )
    size, ratio = _size(places), places["employment"] / places["residents"]
    charts = [
        Scatter("Productivity", places["wage"], places["productivity"], "Wage", "Productivity", names, trend=True),
        Scatter("Jobs and homes", size, ratio, _SIZE, "Jobs for each resident", names, log_x=True),
    ]
    fit = Sheet("Observed and fitted commuting", tables["commuting_fit"], note, "commuting_fit")
    yield Section("Baseline", parts=[fit, Panel("", "", charts)])
    if "elasticities" in tables:
        own, share = tables["elasticities"], places["own_commuting_share"]
        spread = own[list(_SHOWN)].describe([0.05, 0.5, 0.95]).drop("count").rename({"50%": "median"}).T
        spread = (
            spread.assign(correlation=own[list(_SHOWN)].corrwith(share)).rename(_SHOWN).reset_index(names="outcome")
        )
        axis = "Share of residents who work there"
        charts = [Scatter(_SHOWN[x], share, own[x], axis, "Elasticity", names, trend=True) for x in list(_SHOWN)[:2]]
        note = "The correlation is with the share of a location's residents who work there."
        parts: list[Sheet | Panel] = [
            Sheet("Across locations", spread, note, "elasticities_summary"),
            Panel("", "", charts),
            Sheet("By location", tables["names"].merge(own), "", "elasticities", folded=len(own) > 12),
        ]
        text = "The change in each location, in %, when its own productivity alone rises by 1%."
        yield Section("Local employment elasticities", text, parts)


def scenario_panels(tables: Frames, changes: Frames) -> list[Panel]:
    """Chart each location's relative changes against its size."""
    before, names = tables["locations"], list(tables["names"]["name"])
    percent = 100 * changes["locations"][list(_SHOWN)] / before[list(_SHOWN)]
    charts = [
        Scatter(title, _size(before), percent[x], _SIZE, "Change, %", names, log_x=True) for x, title in _SHOWN.items()
    ]
    return [Panel("Changes by location", "", charts)]
