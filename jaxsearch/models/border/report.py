"""The border model's part of the report."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxsearch.models.border.settings import DESIGNS
from jaxsearch.models.core.exhibits import Lines, Panel, Section, Series, Sheet
from jaxsearch.models.core.stage import Frames

Specifications = Sequence[Mapping[str, Any]]

_WAGE = "log_minimum_wage_"
_CLUSTERED = "Clustered standard errors, with p-values from Student's t on one degree less than the clusters."
_WILD = (
    " Wild columns are from {replications:,} replications of the wild cluster bootstrap. They are blank where the "
    "variance is not positive before its repair, and infinite where the bootstrap rejects nothing."
)


def sections(tables: Frames, record: Mapping[str, Any]) -> list[Section]:
    """Return the estimates by design, the event studies and the samples."""
    if "pairs" in tables:
        text = "Commuters are those of the low skill, in all years and in the mean year."
        return [Section("Cross-border pairs", text, [Sheet("Retained pairs", tables["pairs"])])]
    if "coefficients" not in tables:
        return []
    specifications, level = record["config"]["estimate"]["regression"], record["config"]["intervals"]["level"]
    terms = _with_intervals(tables, level)
    note = _CLUSTERED + (_WILD.format(**record["stages"]["bootstrap"]) if "wild_lower" in terms else "")
    note += f" Intervals are at {100 * level:g}%."
    static = [s for s in specifications if not s["event_window"]]
    found = [
        Section("Estimates", note, _estimates(terms, static)),
        Section(
            "Event studies",
            note,
            [part for s in specifications if s["event_window"] for part in _event(terms, tables, s)],
        ),
        Section("Samples and fit", parts=_samples(tables, specifications)),
    ]
    return [section for section in found if section.parts]


def _with_intervals(tables: Frames, level: float) -> pd.DataFrame:
    terms = tables["coefficients"].copy()
    clusters = terms["regression"].map(tables["fit"].set_index("regression")["clusters"])
    reach = special.stdtrit(clusters - 1, (1 + level) / 2) * terms["std_error"]
    terms = terms.assign(lower=terms["estimate"] - reach, upper=terms["estimate"] + reach)
    if "bootstrap/coefficients" not in tables:
        return terms
    wild = tables["bootstrap/coefficients"].set_index(["regression", "term"])[["p_value", "lower", "upper"]]
    return terms.join(wild.add_prefix("wild_"), on=["regression", "term"])


def _series(x: Any, rows: pd.DataFrame) -> dict[str, Series]:
    """Return one series for each kind of interval. An unbounded interval is not drawn."""
    kinds = {"clustered t": "", "wild bootstrap": "wild_"}
    rows = rows.replace([-np.inf, np.inf], np.nan)
    return {
        name: Series(x, rows["estimate"], rows[f"{prefix}lower"], rows[f"{prefix}upper"])
        for name, prefix in kinds.items()
        if f"{prefix}lower" in rows
    }


def _estimates(terms: pd.DataFrame, specifications: Specifications) -> list[Sheet | Panel]:
    parts: list[Sheet | Panel] = []
    wages = terms[terms["term"].str.startswith(_WAGE)]
    wages = wages.assign(term=wages["term"].str.removeprefix(_WAGE))
    charts = []
    for title, unit, shares in (("Log commuters", "elasticity", False), ("Gap in shares", "coefficient", True)):
        names = [s["name"] for s in specifications if bool(DESIGNS[s["design"]].share_of) == shares]
        if len(rows := wages[wages["regression"].isin(names) & (wages["term"] != "residence")]):
            charts.append(Lines(title, _series(list(rows["regression"]), rows), "", unit, points=True, zero_line=True))
    if charts:
        text = "The coefficient on the workplace's minimum wage or, in within and corner designs, on the gap."
        parts.append(Panel("All regressions", text, charts))
    for name, design in DESIGNS.items():
        if names := [s["name"] for s in specifications if s["design"] == name]:
            rows = wages[wages["regression"].isin(names)].rename(columns={"term": "minimum_wage"})
            parts.append(Sheet(f"Design: {name.replace('_', ' ')}", rows, design.reading, name))
    return parts


def _event(terms: pd.DataFrame, tables: Frames, specification: Mapping[str, Any]) -> list[Sheet | Panel]:
    name, window = specification["name"], specification["event_window"]
    years = np.arange(-window - 1, window + 2)
    rows = terms[terms["regression"] == name].drop(columns="regression").set_index("term")
    rows.loc["lead_1"] = 0.0
    rows = rows.loc[[f"lead_{-year}" if year < 0 else f"lag_{year}" for year in years]]
    text = (
        "Cumulative elasticities, relative to the year before a change in the gap. Each end point pools all years "
        f"beyond it. {DESIGNS[specification['design']].reading}"
    )
    fit = tables["fit"].set_index("regression").loc[name]
    if np.isfinite(fit["pretrend_f"]):
        text += f" The test of no pre-trend has F = {fit['pretrend_f']:.2f} and p = {fit['pretrend_p_value']:.3f}."
    chart = Lines("Log commuters", _series(years, rows), "years since the change", "elasticity", True, True)
    return [Panel(name, text, [chart]), Sheet(f"Terms of {name}", rows.drop("lead_1").reset_index(), folded=True)]


def _samples(tables: Frames, specifications: Specifications) -> list[Sheet | Panel]:
    settings = pd.DataFrame(
        {"regression": s["name"], "design": s["design"], "skill": s["skill"], "fixed_effects": s["fixed_effects"]}
        | {key: ", ".join(s[key]) for key in ("absorb", "controls", "cluster")}
        for s in specifications
    )
    fit = tables["fit"].dropna(axis=1, how="all").astype({"psd_adjusted": bool})
    note = "Clusters are those of the dimension with the fewest. Parameters leave out effects nested in clusters."
    return [
        Sheet("Fit", fit.rename(columns={"psd_adjusted": "covariance_repaired"}), note, "fit"),
        Sheet("Specifications", settings, folded=True),
        Sheet("Rows dropped", tables["dropped"], folded=True),
        Sheet("All coefficients, with the controls", tables["coefficients"], _CLUSTERED, "coefficients", folded=True),
    ]
