"""The tables and charts of a commuting report."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from jaxsearch.models.commuting.sweep import ALL_SKILLS, AREA_OUTCOMES
from jaxsearch.models.commuting.welfare import MEASURES
from jaxsearch.models.core.exhibits import Chart, Lines, Panel, Scatter, Section, Series, Sheet
from jaxsearch.models.core.stage import Frames

_COUNTS = ["searchers", "employment", "in_commuters", "residents", "employed_residents"]
_SHOWN = ["employment_probability", "employment", "in_commuters", "residents"]
_EFFECTS = ["wage_effect", "employment_effect", "housing_effect", "other_effect", "total"]
_MOST_CURVES, _MOST_ROWS = 4, 15


def _words(name: str) -> str:
    return name.replace("in_commuters", "in-commuters").replace("_", " ").capitalize()


def _interval_note(record: Mapping[str, Any], method: str = "bootstrap") -> str:
    level = f"{100 * record['config']['intervals']['level']:g}%"
    if method == "delta":
        return f"Intervals are {level}, by the delta method, and reflect the error in the Fréchet shape alone."
    run = record["stages"]["bootstrap"]
    return f"Intervals are {level}, from {run['replications']:,} replications by {run['resampling']}."


def sections(tables: Frames, record: Mapping[str, Any]) -> list[Section]:
    """Return the sections that the finished stages can fill, answers first."""
    found, config = [], record["config"]
    for scenario in (s for s in config["counterfactual"] if f"{s['name']}/markets_change" in tables):
        found.append(_counterfactual(tables, record, scenario))
    if "sweep" in tables:
        found.append(_sweep(tables, record))
    for scenario in (s for s in config["derivative"] if f"{s['name']}/decomposition" in tables):
        found.append(_derivative(tables, scenario))
    if "estimates" in tables:
        found.append(_estimates(tables, record))
    if "markets" in tables:
        found.append(_baseline(tables["markets"]))
    return found


def _selected(changes: Sequence[Mapping[str, Any]], markets: pd.DataFrame) -> pd.Series:
    """Mark the markets of the locations that the changes name, or all if they name none."""
    axes = ("location", "residence", "workplace")
    named = {label for change in changes for axis in axes for label in change["where"].get(axis, ())}
    return markets["location"].isin(named) if named else markets["location"].notna()


def _counterfactual(tables: Frames, record: Mapping[str, Any], scenario: Mapping[str, Any]) -> Section:
    name, before = scenario["name"], tables["markets"]
    change, inside = tables[f"{name}/markets_change"], _selected(scenario["changes"], before)
    place = inside.map({True: "changed locations", False: "elsewhere"}).rename("place")
    old, new = (
        frame.groupby([place, "skill"], sort=False)[_COUNTS].sum() for frame in (before, tables[f"{name}/markets"])
    )
    for totals in (old, new):
        totals.insert(1, "employment_probability", totals["employment"] / totals["searchers"])
    summary = (100 * (new / old - 1)).assign(jobs_gained=new["employment"] - old["employment"]).reset_index()
    note = "In-commuters live outside the location where they work. A [sweep] gives intervals on an area's totals."
    parts: list[Sheet | Panel] = [
        Sheet("Changes in total, %", summary.sort_values("place", kind="stable"), note, f"{name}.totals")
    ]

    rows = before.melt(["skill", "location"], _SHOWN, "outcome", "baseline")
    rows["change"], note = change.melt([], _SHOWN)["value"], ""
    for method in (m for m in ("bootstrap", "delta") if f"{m}/{name}.markets_change" in tables):
        intervals = tables[f"{method}/{name}.markets_change"][["skill", "location", "outcome", "lower", "upper"]]
        rows, note = rows.merge(intervals), _interval_note(record, method)
    for column in rows.columns.intersection(["change", "lower", "upper"]):
        rows[column] *= 100 / rows["baseline"].where(rows["baseline"] > 0)
    own = rows[rows["location"].isin(before.loc[inside, "location"])]
    shown = own.assign(outcome=own["outcome"].map(_words))
    parts.append(Sheet("Changes in the changed locations, %", shown, note, f"{name}.markets", len(own) > _MOST_ROWS))
    lowest = before["skill"].iloc[0]
    charts = [
        _by_location(_words(x), cells) for x, cells in rows[rows["skill"] == lowest].groupby("outcome", sort=False)
    ]
    parts.append(Panel(f"Changes for skill {lowest}, by location", note, charts))
    return Section(f"Labour markets after {name}", parts=parts)


def _by_location(title: str, rows: pd.DataFrame) -> Chart:
    if len(rows) > _MOST_ROWS:
        rows = rows.dropna(subset="change")
        counted = title != _words("employment_probability")
        return Scatter(
            title, rows["baseline"], rows["change"], "Baseline", "Change, %", list(rows["location"]), log_x=counted
        )
    series = Series(list(rows["location"]), rows["change"], rows.get("lower"), rows.get("upper"))
    return Lines(title, {title: series}, "", "Change, %", points=True, zero_line=True)


def _long(tables: Frames, name: str, outcomes: Sequence[str]) -> pd.DataFrame:
    """Return a sweep's table with one row for each outcome, and its intervals if there are any."""
    if f"bootstrap/{name}" in tables:
        return tables[f"bootstrap/{name}"]
    return tables[name].melt(tables[name].columns.drop(list(outcomes)), var_name="outcome", value_name="estimate")


def _sweep(tables: Frames, record: Mapping[str, Any]) -> Section:
    skill, areas = record["config"]["sweep"]["skill"], tables["sweep_areas"]
    rows, welfare = _long(tables, "sweep", AREA_OUTCOMES), _long(tables, "sweep_welfare", MEASURES)
    rows, note = rows[rows["skill"] == skill], ""
    if "draws" in rows:
        note, run = _interval_note(record), record["stages"]["bootstrap"]
        if (rows.dropna(subset="estimate")["draws"] < run["replications"] - run["failed"]).any():
            note += " Some replications have no solution, as past a shutdown limit; the draws column counts the others."
    largest = rows["rise"].max()
    headline = (
        rows[rows["rise"] == largest].drop(columns=["rise", "skill"]).assign(outcome=lambda x: x["outcome"].map(_words))
    )
    headline[headline.columns.intersection(["estimate", "std_error", "lower", "upper"])] *= 100 * largest
    charts = [
        _by_rise(_words(x), cells.dropna(subset="estimate"))
        for x, cells in rows.groupby("outcome", sort=False)
        if cells["estimate"].notna().any()
    ]
    title = f"A rise of {100 * largest:g}%: changes for skill {skill} in the area, %"
    means = welfare.pivot_table("estimate", ["rise", "skill"], "outcome", sort=False).reset_index()
    parts: list[Sheet | Panel] = [
        Sheet(title, headline, note, "sweep_largest", len(headline) > _MOST_ROWS),
        Panel(
            f"Elasticities for skill {skill}, by the size of the rise",
            "Each is the proportional change over the rise.",
            charts,
        ),
        Sheet(
            "Changes in welfare in the zone, %, mean over areas",
            means,
            f"{ALL_SKILLS} weights skills by their labour force.",
            "sweep_welfare",
        ),
        Sheet("All elasticities", tables["sweep"], "", "sweep", folded=True),
        Sheet(
            "Areas",
            areas,
            "At its shutdown rise, an area has a location with no jobs. Blank means no limit.",
            folded=True,
        ),
    ]
    if areas["frechet_shape"].nunique() > 2:
        cells = tables["sweep"].query("skill == @skill and rise == @largest").merge(areas)
        charts = [
            Scatter(
                _words(x), part["frechet_shape"], part[x], "Fréchet shape", "Elasticity", list(part["area"]), trend=True
            )
            for x in ("searchers", "in_commuters", "residents")
            if (part := cells.dropna(subset=x))["frechet_shape"].nunique() > 1
        ]
        parts.insert(2, Panel("Elasticities against the Fréchet shape", f"For a rise of {100 * largest:g}%.", charts))
    text = "Each area raises its minimum wage on its own. In-commuters live outside the area."
    return Section("Rises of different sizes", text, parts)


def _by_rise(title: str, rows: pd.DataFrame) -> Chart:
    if rows["area"].nunique() <= _MOST_CURVES:
        series = {
            area: Series(100 * x["rise"], x["estimate"], x.get("lower"), x.get("upper"))
            for area, x in rows.groupby("area", sort=False)
        }
    else:
        spread = rows.groupby("rise")["estimate"].agg(["mean", "min", "max"])
        series = {title: Series(100 * spread.index, spread["mean"], spread["min"], spread["max"])}
        title += ": mean, range"
    return Lines(title, series, "Rise, %", "Elasticity", points=rows["rise"].nunique() == 1)


def _derivative(tables: Frames, scenario: Mapping[str, Any]) -> Section:
    name, markets = scenario["name"], tables["markets"]
    cells = tables[f"{name}/decomposition"].assign(employed=tables["flows"]["employed"]).dropna(subset="total")
    inside = cells["workplace"].isin(markets.loc[_selected([scenario], markets), "location"])
    local = np.where(cells["residence"] == cells["workplace"], "own residents", "in-commuters")
    cells["jobs"] = np.where(inside, "selected locations, " + local.astype(object), "elsewhere")
    groups = [cells["skill"], cells["jobs"]]
    means = cells[_EFFECTS].mul(cells["employed"], axis=0).groupby(groups, sort=False).sum()
    means = means.div(cells["employed"].groupby(groups, sort=False).sum(), axis=0)
    if scenario["param"] == "wage":
        means = means.drop(columns="other_effect")
    note = (
        f"Elasticities to {scenario['param']}, averaged over pairs with their workers as weights. The effects add up."
    )
    sheet = Sheet("Elasticity of jobs, by channel", means.reset_index(), note, f"{name}.decomposition")
    return Section(f"Decomposition of {name}", parts=[sheet])


def _estimates(tables: Frames, record: Mapping[str, Any]) -> Section:
    table, level = tables["estimates"].dropna(axis=1, how="all"), record["config"]["intervals"]["level"]
    note = "PPML errors are clustered by ordered pair; the jackknife's is the safer, and intervals and tests use it."
    if "bootstrap/estimates" in tables:
        drawn = tables["bootstrap/estimates"]
        table = table.assign(bootstrap_std_error=drawn["std_error"], lower=drawn["lower"], upper=drawn["upper"])
        note += f" {_interval_note(record)}"
    parts: list[Sheet | Panel] = [Sheet("Fréchet shape", table, note, "estimates", len(table) > _MOST_ROWS)]
    if "equal_shape" in tables:
        note = "The Wald test that every zone has the same shape. Zones are independent samples."
        parts.append(Sheet("Equal shape across zones", tables["equal_shape"], note, "equal_shape"))
        parts.append(Panel("", "", list(_shape_charts(table.dropna(subset="estimate"), level))))
    return Section(
        "Estimates", f"Later stages use the {record['config']['estimate']['methods'][0].upper()} estimate.", parts
    )


def _shape_charts(table: pd.DataFrame, level: float) -> Iterator[Chart]:
    error = table.get("jackknife_std_error", table["std_error"]).fillna(table["std_error"])
    table = table.assign(reach=ndtri((1 + level) / 2) * error)
    series = {
        method.upper(): Series(list(x["zone"]), x["estimate"], *(x["estimate"] + s * x["reach"] for s in (-1, 1)))
        for method, x in table.groupby("method", sort=False)
    }
    yield Lines(f"Shape by zone, with {100 * level:g}% intervals", series, "", "Fréchet shape", points=True)
    both = table.pivot(index="zone", columns="method", values="estimate").dropna()
    if both.shape[1] == 2 and len(both):
        yield Scatter("The two methods", both["ppml"], both["gmm"], "PPML", "GMM", list(both.index), diagonal=True)


def _baseline(markets: pd.DataFrame) -> Section:
    totals = markets.groupby("skill", sort=False)[["searchers", "employment", "in_commuters"]].sum()
    totals = totals.rename(columns={"searchers": "labor_force"})
    totals["unemployment_rate"] = 1 - totals["employment"] / totals["labor_force"]
    charts = [
        Scatter(
            f"Skill {skill}",
            x["in_commuters"] / x["employment"],
            x["employment_probability"],
            "In-commuters per job",
            "Employment probability",
            list(x["location"]),
        )
        for skill, x in markets.groupby("skill", sort=False)
    ]
    parts: list[Sheet | Panel] = [
        Sheet("Totals by skill", totals.reset_index(), "", "totals"),
        Panel("Employment probabilities and commuting", "Each point is a place of search.", charts),
        Sheet("Markets", markets[["skill", "location", "wage", "searchers", *_SHOWN]], "", "markets", folded=True),
    ]
    return Section("Baseline", parts=parts)
