"""The report's section on a policy search."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from jaxsearch.models.core.exhibits import Lines, Panel, Section, Series, Sheet
from jaxsearch.models.core.stage import Frames
from jaxsearch.report.sheets import number

_MOST_CHARTED = 40


def policy_section(tables: Frames, settings: Mapping[str, Any], intervals: pd.DataFrame | None, note: str) -> Section:
    """Show the best policy, what it gains and which limits bind. `intervals` are those of the table of gains."""
    name = settings["name"]
    policy, gain = tables[f"{name}/policy"], tables[f"{name}/gain"]
    best = gain.iloc[0]
    text = (
        f"The best policy found takes {best['measure'].partition(': ')[2]} from {number(best['baseline'])} to "
        f"{number(best['level'])}. Its other effects are those of the counterfactual {name}."
    )
    effects = gain[["measure", "baseline", "level", "relative_change", "change"]].copy()
    if intervals is not None:
        columns = ["std_error", "lower", "upper"]
        effects[columns] = intervals.loc[intervals["outcome"] == "change", columns].to_numpy()
        note = f"{note}, on the change. The policy is held at this choice in every draw."
    parts: list[Sheet | Panel] = [Sheet("Gain", effects, note if intervals is not None else "", f"{name}.gain")]
    if len(gain) > 1:
        limits = gain[["measure", "limit_on", "at_least", "at_most", "shadow_price"]].iloc[1:]
        note = "A shadow price is the objective's derivative in the limit that binds, and 0 where none does."
        parts.append(Sheet("Constraints", limits, note, f"{name}.constraints"))
    if 1 < len(policy) <= _MOST_CHARTED:
        series = Series(policy["instrument"].to_numpy(), policy["value"], policy["lowest"], policy["highest"])
        chart = Lines("The policy within its ranges", {"": series}, "", ", ".join(policy["operation"].unique()), True)
        parts.append(Panel("", "", [chart]))
    parts.append(Sheet("Policy", policy.drop(columns="no_change"), "", f"{name}.policy", folded=len(policy) > 12))
    parts.append(Sheet("Starts", tables[f"{name}/starts"], folded=True))
    return Section("Policy search", text, parts)
