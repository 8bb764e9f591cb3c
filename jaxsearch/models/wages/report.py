"""What the report shows of the wage model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxsearch.models.core.exhibits import Lines, Panel, Scatter, Section, Series, Sheet
from jaxsearch.models.core.stage import Frames

_PARTS = ("log_wage", "worker", "age", "industry", "within_industry", "area_detrended", "time", "residual")
_RATIOS = {"max_min": "Max/min", "p90_p10": "P90/P10", "p75_p25": "P75/P25"}
_METHODS = {"plug_in": "Raw", "homoskedastic": "Homoskedastic", "leave_out": "Leave-out"}
_COMPONENTS = {"var_worker": "worker variance", "var_place": "place variance", "cov_place_worker": "covariance"}
_LIMITED_MOBILITY = (
    "Area effects are learnt from movers. An error in one enters the effects of its workers with the opposite sign, "
    "so raw variances are too large and the raw correlation too small."
)
_LISTED_AREAS = 50


def sections(tables: Frames, record: Mapping[str, Any]) -> list[Section]:
    """Return the sections that the tables so far can fill."""
    found = []
    if "fit" in tables and record["config"]["params"].get("effects") == "constant":
        found = [_components(tables, record), *_projections(tables), _constant_effects(tables, record)]
    elif "fit" in tables:
        found = [_places(tables, record), _decomposition(tables), _sorting(tables), _first_stage(tables, record)]
    return [*found, _sample(tables)] if "sample" in tables else found


def _words(names: pd.Series) -> list[str]:
    return [name.replace("_", " ") for name in names]


def _against(tables: Frames, variable: str) -> Panel:
    frame = tables["area_wages"].merge(tables["area_variables"][["area", "year", variable]]).dropna(subset=variable)
    frame = frame.merge(tables["area_effects"][["area", "year", "effect"]]).assign(wage=lambda f: np.log(f.mean_wage))
    columns = [variable, "effect", "mean_worker", "wage"]
    gaps = frame[columns] - frame.groupby("year")[columns].transform("mean")
    areas = gaps.groupby(frame["area"]).mean()
    x, words = areas[variable] + frame[variable].mean(), variable.replace("_", " ")
    titles = {"wage": "Log mean wage", "effect": "Area effect", "mean_worker": "Mean worker effect"}
    charts = [
        Scatter(title, x, areas[name], words.capitalize(), "Log points", list(areas.index), trend=True)
        for name, title in titles.items()
    ]
    text = (
        "Each point is an area: its gap from the year's mean, averaged over years. The slope of wages splits into "
        "that of the place, that of the people who work there, and a remainder due to age and industry."
    )
    return Panel(f"Wages, places and people against {words}", text, charts)


def _places(tables: Frames, record: Mapping[str, Any]) -> Section:
    regressions = (record["config"]["estimate"] or {}).get("second_stage", [])
    regressors = regressions[0]["regressors"] if regressions else []
    known = tables["area_variables"].dropna(axis=1, how="all")
    order = [*(["log_density"] if "log_density" in regressors else regressors), "log_density", "log_employment"]
    variable = next((name for name in order if name in known), None)
    parts: list[Sheet | Panel] = [_against(tables, variable)] if variable else []
    if regressions:
        parts += _second_stage(tables, record, str(variable))
    note = "One regression a row, across the areas of the last year, with no control for who works there."
    if len(simple := tables["wage_regressions"]):
        parts.append(
            Sheet("Simple correlates of log mean wages", simple.astype({"year": str}), note, "wage_regressions", True)
        )
    return Section("Area effects", parts=parts)


def _second_stage(tables: Frames, record: Mapping[str, Any], variable: str) -> list[Sheet | Panel]:
    table = tables["second_stage"].dropna(axis=1, how="all")
    note = "One unweighted row for each area-year, with year effects."
    versions = {"Worker panel": table}
    if "bootstrap/second_stage" in tables:
        run = record["stages"]["bootstrap"]
        table.insert(4, "bootstrap_std_error", tables["bootstrap/second_stage"]["std_error"])
        note += f" Bootstrap: {run['replications']:,} replications by {run['resampling']}; {run['failed']} failed."
    if "aggregate_second_stage" in tables:
        versions["Aggregate data"] = aggregate = tables["aggregate_second_stage"]
        table = table.assign(aggregate=aggregate["estimate"], aggregate_std_error=aggregate["std_error"])
    if "single_stage" in tables:
        versions["Single stage"] = tables["single_stage"].assign(regression=table["regression"].iloc[0])
    series = {}
    for name, frame in versions.items():
        rows = frame[frame["term"] == variable]
        margin = 1.96 * rows["std_error"]
        series[name] = Series(
            list(rows["regression"]), rows["estimate"], rows["estimate"] - margin, rows["estimate"] + margin
        )
    chart = Lines(f"Slope on {variable.replace('_', ' ')}", series, "", "Estimate", points=True, zero_line=True)
    parts: list[Sheet | Panel] = [
        Sheet("Second stage", table.rename(columns={"first_stage_f": "first-stage F"}), note, "second_stage"),
        Panel("The slope by method", "Bars are 1.96 analytic standard errors either side.", [chart]),
        Sheet("Fit of the second stage", tables["second_stage_fit"], "", "second_stage_fit", folded=True),
    ]
    if "single_stage" in tables:
        note = "These standard errors ignore area shocks, and are for comparison only."
        parts.append(Sheet("Single stage", tables["single_stage"], note, "single_stage", folded=True))
    return parts


def _decomposition(tables: Frames) -> Section:
    table = tables["variance_decomposition"]
    main = table[table["effect"].isin(_PARTS)]
    charts = [
        Lines(
            title,
            {title: Series(_words(main["effect"]), main[column], lower=0 * main[column])},
            "",
            unit,
            zero_line=True,
        )
        for column, title, unit in (
            ("std_dev", "Standard deviation", "Log points"),
            ("corr_log_wage", "Correlation with the log wage", "Correlation"),
        )
    ]
    text = "An effect explains much when it both varies and moves with wages. These are raw moments, over all rows."
    note = "Means over years. Net wages hold people and industries fixed; residual wages, regressors too."
    rounded = table.round(10)
    parts: list[Sheet | Panel] = [
        Panel("The parts of the log wage", text, charts),
        Sheet(
            "Variance decomposition",
            rounded,
            "The last column is the correlation with the detrended area effect.",
            "variance_decomposition",
        ),
        Sheet("Disparities between areas", tables["disparities"].rename(columns=_RATIOS), note, "disparities"),
        Sheet("Share of variance explained", tables["nested_r_squared"], "", "nested_r_squared"),
    ]
    if (name := "aggregate_variance_decomposition") in tables:
        parts.append(Sheet("Variance decomposition of aggregate data", tables[name].round(10), "", name, folded=True))
    return Section("Decomposition", parts=parts)


def _sorting(tables: Frames) -> Section:
    table = tables["sorting"]
    shown = table.assign(standard_deviation=np.sqrt(table["area_variance"].where(table["area_variance"] > 0)))
    levels = {"Over workers": shown[shown["level"] == "worker"], "Over area-years": shown[shown["level"] == "area"]}
    charts = [
        Lines(
            title,
            {
                name: Series([_METHODS[method] for method in rows["method"]], rows[column])
                for name, rows in levels.items()
            },
            "",
            column.replace("_", " ").capitalize(),
            zero_line=True,
        )
        for column, title in (("correlation", "Worker and area effects"), ("standard_deviation", "Area effects"))
    ]
    note = "Moments within years. Both corrections take a worker's errors to be independent over time."
    parts: list[Sheet | Panel] = [
        Panel("Raw against corrected sorting", _LIMITED_MOBILITY, charts),
        Sheet("Sorting", table, note, "sorting"),
        Sheet("Raw correlations over area-years", tables["area_correlations"].round(10), "", "area_correlations", True),
    ]
    if "variance_components" in tables:
        parts.append(_components_sheet(tables, "variance_components", "The moments over workers, within years.", True))
    return Section("Sorting", parts=parts)


def _components_sheet(tables: Frames, name: str, note: str, folded: bool = False) -> Sheet:
    shown = tables[name].assign(estimator=tables[name]["estimator"].map(_METHODS)).rename(columns=_COMPONENTS)
    return Sheet(
        "Error from random projection" if "error" in name else "Variance components", shown, note, name, folded
    )


def _components(tables: Frames, record: Mapping[str, Any]) -> Section:
    table, facts, params = tables["variance_components"], record["stages"]["estimate"], record["config"]["params"]
    total, methods = tables["fit"]["var_log_wage"].iloc[0], list(table["estimator"].map(_METHODS))
    shares = {"Workers": table["var_worker"], "Places": table["var_place"], "Sorting": 2 * table["cov_place_worker"]}
    series = {name: Series(methods, 100 * values / total) for name, values in shares.items()}
    charts = [
        Lines("Share of the variance of log wages", series, "", "Percent", zero_line=True),
        Lines(
            "Correlation of worker and place effects",
            {"Correlation": Series(methods, table["correlation"])},
            "",
            "Correlation",
            zero_line=True,
        ),
    ]
    text = f"{_LIMITED_MOBILITY} The share of sorting is twice the covariance."
    note = f"Moments over the rows of the sample, in which the variance of log wages is {total:.4g}."
    if params["corrections"]:
        note += f" Each {params['leave_out']} is left out in turn, with {facts['leverages']} leverages."
    if params["corrections"] and params["leave_out"] == "match":
        note += " A stayer's match cannot be left out, so lasting errors of stayers count as worker variance."
    parts: list[Sheet | Panel] = [
        _components_sheet(tables, "variance_components", note),
        Panel("Raw against corrected sorting", text, charts),
    ]
    if (name := "variance_components_error") in tables:
        note = f"Standard deviations over seeds, with {params['draws']:,} draws. They are not sampling errors."
        parts.insert(1, _components_sheet(tables, name, note))
    return Section("Workers and places", parts=parts)


def _projections(tables: Frames) -> list[Section]:
    if "projections" not in tables:
        return []
    note = (
        "Regressions over the rows of the sample, each with a constant. The leave-out standard errors measure the "
        "error in the estimated effects of these workers and places."
    )
    shown = tables["projections"].rename(columns={"std_error_error": "its error from the draws"})
    return [Section("Projections", parts=[Sheet("Projections of the effects", shown, note, "projections")])]


def _constant_effects(tables: Frames, record: Mapping[str, Any]) -> Section:
    facts, areas = record["stages"]["estimate"], tables["area_effects"]
    text = f"Effects are measured from area {facts['references']['area']}, and deviations from the mean over rows."
    bins = 2 ** np.floor(np.log2(areas["movers"])).astype(int)
    spread = np.sqrt((areas["deviation"] ** 2).groupby(bins).mean())
    labels = [f"{low:,} to {2 * low - 1:,}" if low > 1 else "1" for low in spread.index]
    series = {"Areas": Series(labels, spread.to_numpy(), lower=0 * spread.to_numpy())}
    chart = Lines("Spread of the effects, by an area's movers", series, "", "Root mean square of the deviations")
    largest = areas.nlargest(_LISTED_AREAS, "workers")
    note = f"The {len(largest):,} with most rows, of {len(areas):,}." * (len(largest) < len(areas))
    parts: list[Sheet | Panel] = [
        Sheet("Fit", tables["fit"].drop(columns="stage"), "", "fit"),
        Panel("Movers and noise", "The fewer movers an area has, the more of its estimated effect is noise.", [chart]),
        Sheet("Area effects", largest, note, folded=True),
    ]
    if len(table := tables["coefficients"]):
        parts.append(Sheet("Coefficients", table, "Classical standard errors.", "coefficients"))
    if "year_effects" in tables:
        parts.append(Sheet("Year effects", tables["year_effects"].astype({"year": str}), "", "year_effects", True))
    return Section("Effects", text, parts)


def _first_stage(tables: Frames, record: Mapping[str, Any]) -> Section:
    facts = record["stages"]["estimate"]
    text = (
        f"{facts['workers']:,} worker effects and {facts['columns']:,} other coefficients. Area effects are measured "
        f"from area {facts['references']['area']} in {facts['references']['year']}."
    )
    note = "Shares are those significant at 5%. Area and industry effects are measured from their mean over workers."
    parts: list[Sheet | Panel] = [
        Sheet("Fit", tables["fit"], "", "fit"),
        Sheet("Summary of the coefficients", tables["coefficient_summary"], note, "coefficient_summary"),
        Sheet("Area-year effects", tables["area_effects"].astype({"year": str}), "", "area_effects", folded=True),
    ]
    if len(table := tables["coefficients"]):
        parts.append(Sheet("Other coefficients", table, "Classical standard errors.", "coefficients", folded=True))
    return Section("First stage", text, parts)


def _sample(tables: Frames) -> Section:
    parts: list[Sheet | Panel] = [Sheet("Rows", tables["sample"], "tables/dropped_rows.csv lists each.", "sample")]
    if len(lost := tables["dropped_areas"]):
        title = "Area-years without an effect" if "year" in lost else "Areas without an effect"
        parts.append(Sheet(title, lost.astype({"year": str}) if "year" in lost else lost, folded=len(lost) > 12))
    return Section("Sample", parts=parts)
