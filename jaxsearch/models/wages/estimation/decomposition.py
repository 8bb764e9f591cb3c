"""What the effects say about wage gaps: the paper's tables 1, 2, 3, 5 and 8."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsearch.inference.linear.sparse_design import weighted
from jaxsearch.inference.linear.worker_effects import WorkerFit
from jaxsearch.models.wages.equations import AGE_TERMS, AREA, INDUSTRY
from jaxsearch.models.wages.estimation.first_stage import Estimated
from jaxsearch.models.wages.estimation.second_stage import Baseline
from jaxsearch.models.wages.inputs import Data

WAGES = ("mean_wage", "net_wage", "residual_wage")


def _standardise(values: NDArray, weights: NDArray | None = None) -> tuple[float, NDArray]:
    """Return the standard deviation and the z-scores, which are NaN for a constant."""
    gaps = values - np.average(values, weights=weights)
    spread = float(np.sqrt(np.average(gaps**2, weights=weights)))
    return spread, gaps / (spread if spread > 1e-13 * np.abs(values).max() else np.nan)


def _effects(data: Data, stage: Estimated, baseline: Baseline) -> Iterator[tuple[str, NDArray]]:
    """Yield each effect by row, one at a time to spare memory."""
    fit, design, place = stage.fit, stage.fit.design, stage.layout.place

    def total(names: list[str]) -> NDArray:
        return sum((design.effect(name, fit.coefficients) for name in names), np.zeros(len(place)))

    age = [name for name in AGE_TERMS if name in design.terms]
    sloped = [name for name, term in design.terms.items() if term.codes is not None and term.values is not None]
    interactions = [name for name in sloped if name in data.cells]
    occupations = [name for name in sloped if name not in data.cells]
    yield "log_wage", stage.outcome
    yield "residual", fit.residuals
    if isinstance(fit, WorkerFit):
        workers = np.repeat(fit.worker_effects, fit.counts)
        yield "worker_total", workers + total([*age, *data.params.covariates])
        yield "worker", workers
    groups = {"age": age} | {name: [name] for name in data.params.covariates}
    groups |= {"industry": [INDUSTRY] * (INDUSTRY in design.terms), "within_industry": interactions}
    groups |= {name: [name] for name in interactions} | {"occupations": occupations}
    groups |= {name: [name] for name in occupations}
    yield from ((name, total(names)) for name, names in groups.items() if names)
    by_place = {"area": fit.estimate(AREA), "area_detrended": fit.estimate(AREA) - baseline.time, "time": baseline.time}
    if baseline.effects:
        by_place |= {"between_industry": np.sum(list(baseline.effects.values()), axis=0)}
        by_place |= baseline.effects | {"area_residual": baseline.residual}
    yield from ((name, values[place]) for name, values in by_place.items())


def variance_decomposition(data: Data, stage: Estimated, baseline: Baseline) -> pd.DataFrame:
    """Return each effect's standard deviation over workers, and its correlation with wages, delta and beta - theta."""
    fit, weights = stage.fit, stage.weights
    anchors = {"corr_log_wage": stage.outcome}
    if isinstance(fit, WorkerFit):
        anchors["corr_worker"] = np.repeat(fit.worker_effects, fit.counts)
    anchors["corr_area"] = (fit.estimate(AREA) - baseline.time)[stage.layout.place]
    anchors = {name: _standardise(values, weights)[1] for name, values in anchors.items()}
    rows = []
    for name, values in _effects(data, stage, baseline):
        spread, scores = _standardise(values, weights)
        rows.append((name, spread, *(np.average(scores * anchor, weights=weights) for anchor in anchors.values())))
    return pd.DataFrame(rows, columns=["effect", "std_dev", *anchors])


def mean_worker(data: Data, fit: WorkerFit) -> NDArray:
    """Return the mean of delta in each area-year."""
    effects = weighted(np.repeat(fit.worker_effects, fit.counts), fit.weights)
    return np.bincount(data.layout.place, effects) / data.layout.place_weights


def area_correlations(data: Data, fit: WorkerFit, baseline: Baseline) -> pd.DataFrame:
    """Correlate mean worker effects with the parts of the area effects, unweighted over area-years."""
    effects = {"mean_worker": mean_worker(data, fit), "area_detrended": fit.estimate(AREA) - baseline.time}
    if baseline.effects:
        effects |= baseline.effects | {"area_residual": baseline.residual}
    scores = {name: _standardise(values)[1] for name, values in effects.items()}
    rows = [(first, second, np.mean(scores[first] * scores[second])) for first, second in combinations(scores, 2)]
    return pd.DataFrame(rows, columns=["first", "second", "correlation"])


def area_wages(data: Data, fit: WorkerFit, baseline: Baseline) -> pd.DataFrame:
    """Return the mean wage, and an average worker's wage net of people (9) and of the regressors too (11)."""
    layout, effects, workers = data.layout, fit.estimate(AREA), mean_worker(data, fit)
    rows = layout.place_weights
    level = layout.year_means(workers + effects, rows)[data.references.place(layout)]
    if INDUSTRY in fit.design.terms:
        level += np.average(fit.design.effect(INDUSTRY, fit.coefficients), weights=fit.weights)
    table = layout.keys.assign(
        mean_wage=np.bincount(layout.place, weighted(np.exp(data.sample["log_wage"]), fit.weights)) / rows,
        net_wage=np.exp(level + effects - layout.year_means(effects)),
    )
    if baseline.effects:
        table["residual_wage"] = np.exp(level + baseline.residual)
    return table.assign(mean_worker=workers)


def disparities(wages: pd.DataFrame) -> pd.DataFrame:
    """Measure the spread of each wage across areas within a year, and average over years."""

    def measures(values: NDArray) -> NDArray:
        ratios = np.quantile(values, [1, 0.9, 0.75]) / np.quantile(values, [0, 0.1, 0.25])
        return np.append(ratios, values.std() / values.mean())

    rows = [
        (name, *np.mean([measures(year.to_numpy()) for _, year in wages.groupby("year")[name]], axis=0))
        for name in WAGES
        if name in wages
    ]
    return pd.DataFrame(rows, columns=["wage", "max_min", "p90_p10", "p75_p25", "variation"])


def wage_regressions(wages: pd.DataFrame, variables: pd.DataFrame) -> pd.DataFrame:
    """Regress the last year's log mean wage on one thing at a time: its past values, then each area variable."""
    history = np.log(wages.pivot(index="area", columns="year", values="mean_wage"))
    last = history.columns[-1]
    regressors = {f"log_mean_wage_{year}": history[year] for year in history.columns[[-2, 0]]}
    regressors |= dict(variables[variables["year"] == last].set_index("area").drop(columns="year").items())
    rows = []
    for name, values in regressors.items():
        y, x = pd.concat([history[last], values], axis=1).dropna().to_numpy().T
        if len(x) > 2 and min(np.ptp(x), np.ptp(y)) > 1e-12:
            squares = len(x) * x.var()
            slope = (x - x.mean()) @ y / squares
            unexplained = np.var(y - slope * x)
            error = np.sqrt(unexplained * len(x) / (len(x) - 2) / squares)
            intercept = (y.mean() - slope * x.mean(), error * np.sqrt(np.mean(x**2)))
            rows.append((last, name, len(x), slope, error, *intercept, 1 - unexplained / y.var()))
    columns = ["year", "term", "areas", "estimate", "std_error", "intercept", "intercept_std_error", "r_squared"]
    return pd.DataFrame(rows, columns=columns)
