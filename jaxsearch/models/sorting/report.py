"""The charts of a sorting report."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxsearch.models.core.exhibits import Chart, Heatmap, Lines, Panel, Scatter, Section, Series, Sheet
from jaxsearch.models.core.stage import Frames

_MOST_LINES = 6
_RESPONSES = {
    "output": "Output, %",
    "unemployment_rate": "Unemployment rate, points",
    "vacancies": "Vacancies, %",
    "population": "Population, %",
    "mean_skill": "Mean skill, %",
}


def _shown(tables: Frames, most: int) -> list[str]:
    """Return locations from the largest to the smallest, evenly spaced in rank if there are too many."""
    ranked = tables["locations"].sort_values("population", ascending=False, kind="stable")["location"].to_numpy()
    return list(ranked[np.linspace(0, len(ranked) - 1, min(most, len(ranked))).round().astype(int)])


def _of(table: pd.DataFrame, location: str) -> pd.DataFrame:
    return table[table["location"] == location]


def sections(tables: Frames, record: Mapping[str, Any]) -> list[Section]:
    """Chart the steady state, its stability, the cycle and the paths."""
    if "locations" not in tables:
        return []
    found = [Section("Baseline", parts=[_matching_sets(tables), _skills(tables)])]
    stages = record["stages"]
    if "moment_blocks" in tables:
        found.append(_fit(tables))
    if "stability" in tables:
        found.append(_stability(tables, stages["stability"]))
    if "series" in tables:
        found.append(_cycle(tables, stages["cycle"]))
    paths = [name for name in stages.get("paths", {}).get("tables", ()) if name in tables]
    if paths:
        text = (
            "Everyone foresees the whole path after a surprise in period 1. Changes are from the baseline steady state."
        )
        found.append(Section("Impulse responses and transitions", text, [_path(tables, n, record) for n in paths]))
    return found


def _matching_sets(tables: Frames) -> Panel:
    charts: list[Chart] = []
    for kind in ("surplus", "employed"):
        for location in _shown(tables, 3):
            x, y = _of(tables["workers"], location)["skill"], _of(tables["firms"], location)["technology"]
            matches = _of(tables["matches"], location)
            surplus, values = (matches[name].to_numpy().reshape(len(x), len(y)).T for name in ("surplus", kind))
            if kind == "employed":
                values = 100 * values / max(values.sum(), 1e-300)
            title = f"{location}: {'surplus' if kind == 'surplus' else 'share of jobs, %'}"
            charts.append(Heatmap(title, x, y, values, "Worker skill", "Firm technology", outline=surplus > 0))
    text = "The line encloses the matches with a positive surplus."
    many = " The largest, the middle and the smallest location are shown." * (len(tables["locations"]) > 3)
    return Panel("Matching sets", text + many, charts)


def _skills(tables: Frames) -> Panel:
    places, shares, rates = tables["locations"], {}, {}
    for location in _shown(tables, _MOST_LINES):
        rows = _of(tables["workers"], location)
        shares[location] = Series(rows["skill"], 100 * rows["population"] / rows["population"].sum())
        rates[location] = Series(rows["skill"], 100 * rows["unemployed"] / rows["population"])
    charts: list[Chart] = [
        Lines("Residents, %", shares, "Worker skill", ""),
        Lines("Unemployment rate, %", rates, "Worker skill", ""),
    ]
    if len(places) > 1:
        size, labels = places["population"], list(places["location"])
        charts.append(Scatter("Mean skill", size, places["mean_skill"], "Population share", "", labels))
    text = "Each location's residents by type."
    many = f" {_MOST_LINES} locations are shown, from the largest to the smallest." * (len(places) > _MOST_LINES)
    return Panel("Skills by location", text + many, charts)


def _fit(tables: Frames) -> Section:
    fit = tables["moments"][["moment", "block", "data", "model", "std_error"]]
    note = "The standard error is that of the gap, with the noise of the simulation."
    if "unsmoothed_fit" in tables:
        fit = fit.assign(without_smoothing=tables["unsmoothed_fit"]["model"])
        note += " The last column solves the model at the same estimates with no smoothing."
    charts = [
        Scatter(
            block, rows["data"], rows["model"], "Data", "Model", list(rows["moment"].str[len(block) + 1 : -1]), True
        )
        for block, rows in fit.groupby("block", sort=False)
        if len(rows) > 2
    ]
    parts: list[Sheet | Panel] = [Sheet("Targets", fit.drop(columns="block"), note, "targets", len(fit) > 40)]
    if charts:
        parts.append(Panel("Data against model", "A target that is met lies on the line.", charts))
    return Section("Fit", parts=parts)


def _stability(tables: Frames, facts: Mapping[str, Any]) -> Section:
    verdict = {"unknown": "of unknown stability"}.get(first := tables["stability"]["verdict"].iloc[0], first)
    text, reached = f"The baseline steady state is {verdict}. ", facts["starts"] - facts["failed_starts"]
    if facts["steady_states"] > 1:
        text += f"It is not unique: {facts['starts']} starts reach {facts['steady_states']} different steady states."
    elif reached > 1:
        text += f"{reached} starts all reach it, which does not prove that it is unique."
    else:
        text += "No other start was solved, so others may exist."
    note = (
        "The largest real parts among the eigenvalues of the feedback through spillovers and congestion, and of that "
        "through vacancies. Above 1, a small disturbance grows."
    )
    parts: list[Sheet | Panel] = [Sheet("Eigenvalues", tables["stability"], note, "stability")]
    if facts["steady_states"] > 1:
        states = tables["steady_states"]
        parts.append(Sheet("The steady states found", states, "", "steady_states", folded=len(states) > 12))
    return Section("Stability and uniqueness", text, parts)


def _cycle(tables: Frames, facts: Mapping[str, Any]) -> Section:
    series, name = tables["series"], "cycle_moments" if "cycle_moments" in tables else "moments"
    text = "The simulation is exact, since the distribution of workers does not enter their values."
    if drift := facts["drift"].get("baseline"):
        text = (
            "The cycle is an approximation: it holds spillovers and congestion at their steady state, while a "
            f"location's population moves by up to {100 * drift['population']:.2g}% and its idea exchange by up to "
            f"{100 * drift['idea_exchange']:.2g}%."
        )
    shown, unemployment = series.head(200), 100 * series["unemployment"]
    lines = {"Output": shown["output"], "Unemployment rate, %": unemployment.head(200)}
    charts: list[Chart] = [
        Scatter(
            "Beveridge curve",
            unemployment,
            100 * series["vacancies"],
            "Unemployment rate, %",
            "Vacancies per 100 workers",
        ),
        *(Lines(title, {title: Series(shown["quarter"], y)}, "Quarter", "") for title, y in lines.items()),
    ]
    note = "The mean is of the level. The rest are of the cycle of the log, after the Hodrick-Prescott filter."
    parts: list[Sheet | Panel] = [
        Panel("Simulated quarters", f"Each point is a quarter. The lines show the first {len(shown)}.", charts),
        Sheet("Moments", tables[name], note, name),
    ]
    for other in (table for table in facts["tables"] if table.endswith(f"/{name}")):
        title = f"Moments in {other.partition('/')[0]}"
        parts.append(Sheet(title, tables[other], note, other.replace("/", "."), folded=True))
    return Section("Business cycle", text, parts)


def _path(tables: Frames, name: str, record: Mapping[str, Any]) -> Panel:
    def charts() -> Iterator[Chart]:
        for column, title in list(_RESPONSES.items())[: 5 if len(tables["locations"]) > 1 else 3]:
            lines = {}
            for location in _shown(tables, _MOST_LINES):
                path, before = _of(tables[name], location), _of(tables["locations"], location)[column].iloc[0]
                scale = 1.0 if column == "unemployment_rate" else before or np.nan
                lines[location] = Series(path["period"], 100 * (path[column] - before) / scale)
            yield Lines(title, lines, "Period", "", zero_line=True)

    if name == "impulse":
        size = record["config"]["simulate"]["impulse"]
        return Panel(
            "Impulse response", f"Log productivity moves by {size:g} everywhere, and then decays.", list(charts())
        )
    return Panel(f"Transition to {name.partition('/')[0]}", "The change is permanent.", list(charts()))


def scenario_panels(tables: Frames, changes: Frames) -> list[Panel]:
    """Chart the changes by location, relative to the baseline."""
    places, change = tables["locations"], changes["locations"]
    if len(places) == 1:
        return []
    effects = {
        "Population, %": change["population"] / places["population"],
        "Mean skill, %": change["mean_skill"] / places["mean_skill"],
        "Unemployment rate, points": change["unemployment_rate"],
    }
    size, labels = places["population"], list(places["location"])
    return [
        Panel("", "", [Scatter(t, size, 100 * x, "Baseline population share", "", labels) for t, x in effects.items()])
    ]
