"""Reviewing an estimate of the mobility model: its fit in natural units, and what a reader must be warned of."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsearch.errors import listing
from jaxsearch.models.core.model import key_columns
from jaxsearch.models.core.stage import Frames
from jaxsearch.models.mobility.estimation.parametrisation import COST_ROUNDING, SHAPE, STATUSES, Specification
from jaxsearch.models.mobility.estimation.sample import Sample, Statistics
from jaxsearch.models.mobility.model import Mobility
from jaxsearch.models.mobility.outcomes import MobilitySolution
from jaxsearch.models.mobility.settings import Estimate

# Gaps are in logs. One counts only for the part that exceeds this many standard errors, so that noise names no place.
_NOISE = 3.0
# A root mean square gap above this is a bad fit, and a place stands out if it also has this multiple of the median gap.
_BAD_FIT, _FAR_WORSE = 0.05, 3.0
# An offer rate is absurd at this multiple of the median city's, or of the rate of its offers that can be accepted.
_RUNAWAY = 10.0


def real_data_advice(settings: Estimate) -> str:
    """Name the keys for real data that a config does not use yet."""
    remedies = ['offers = "spline", since the Beta law seldom fits real wages'] * (settings.offers == "beta")
    if settings.population == "steady_state":
        remedies.append('population = "observed", since real flows are not in steady state')
    return f"On real data, set in [estimate] {', and '.join(remedies)}." if remedies else ""


def review_estimate(
    sample: Sample, settings: Estimate, model: Mobility, solution: MobilitySolution
) -> tuple[Frames, list[str]]:
    """Return the tables of fit, and warnings about the offers and the fit."""
    tables = _fit_tables(sample, solution, model.population_observed)
    gaps = _clear_gaps(sample, tables)
    symptoms = runaway_rates(model, solution)
    if settings.offers == "beta":
        bound = np.minimum(model.offer_alpha, model.offer_beta) < 1.001 * SHAPE.lower
        if bound.any():
            symptoms.append(f"A shape of the Beta law is at its bound in {_places(model, bound)}.")
        if (gap := _root_mean_square(gaps["wages"])) > _BAD_FIT:
            symptoms.append(f"The Beta law misses the wage quantiles by {gap:.0%} beyond sampling error.")
    if not model.population_observed and (gap := _root_mean_square(gaps["sizes and migration"])) > _BAD_FIT:
        symptoms.append(f"The steady state misses city sizes and migration by {gap:.0%} beyond sampling error.")
    found = [" ".join([*symptoms, real_data_advice(settings)]).strip()] if symptoms else []
    return tables, found + _misfit_places(gaps)


def _places(model: Mobility, marked: NDArray) -> str:
    return f"{marked.sum()} of {marked.size} cities ({listing(np.array(model.cities)[marked])})"


def _root_mean_square(gaps: pd.Series) -> float:
    return float(np.sqrt((gaps**2).mean()))


def runaway_rates(model: Mobility, solution: MobilitySolution) -> list[str]:
    """Return a warning if any offer rate is absurd."""
    rates = np.array([getattr(model, f"offer_rate_{status}") for status in STATUSES])
    runaway = np.any(rates > _RUNAWAY * np.median(rates, axis=1, keepdims=True), axis=0)
    runaway |= rates[0] > _RUNAWAY * np.diag(solution.ue_rate)
    if not runaway.any():
        return []
    status, city = np.unravel_index(np.argmax(rates * runaway), rates.shape)
    return [
        f"Do not report the offer rates of {_places(model, runaway)}: they are over {_RUNAWAY:g} times the median "
        f"city's, or nearly all their offers are void. The highest is {rates[status, city]:,.1f} a year, in "
        f"{model.cities[city]}."
    ]


def _clear_gaps(sample: Sample, tables: Frames) -> dict[str, pd.Series]:
    """Return the gaps in logs between model and data that sampling noise does not explain, indexed by city."""

    def beyond_noise(fit: pd.DataFrame, error: NDArray) -> pd.Series:
        with np.errstate(divide="ignore", invalid="ignore"):
            gap = np.abs(np.log(fit["model"].to_numpy() / fit["data"].to_numpy())) - _NOISE * error
        return pd.Series(np.maximum(gap, 0.0), fit["city"].to_numpy()).dropna()

    def rates(exposures: dict[str, NDArray]) -> pd.Series:
        fit = pd.concat(tables["city_fit"][tables["city_fit"]["statistic"] == name] for name in exposures)
        events = fit["data"].to_numpy() * np.concatenate(list(exposures.values()))
        return beyond_noise(fit, np.where(events > 0, events, np.nan) ** -0.5)

    wages, workers = tables["wage_fit"], sample.workers
    # The error of a quantile in logs is at most about this multiple of that of a mean with unit variance.
    wage_error = 1.5 / np.sqrt(wages["city"].map(dict(zip(sample.cities, workers, strict=True))).to_numpy())
    moves = {"ue_out": sample.unemployed, "ee_out": sample.employed}
    return {
        "wages": beyond_noise(wages, wage_error),
        "local rates": rates(
            {"unemployment_rate": workers, "ue_local": sample.unemployed, "ee_local": sample.employed}
        ),
        "sizes and migration": rates({"population_share": np.full(len(workers), workers.sum())} | moves),
    }


def _misfit_places(gaps: dict[str, pd.Series]) -> list[str]:
    parts = []
    for subject, values in gaps.items():
        by_city = values.groupby(level=0).agg(_root_mean_square).sort_values(ascending=False)
        if len(worst := by_city[by_city > max(_BAD_FIT, _FAR_WORSE * by_city.median())]):
            named = listing((f"{city} ({gap:.0%})" for city, gap in worst.items()), 10)
            parts.append(f"{subject} in {named}, against {by_city.median():.1%} in the median city")
    text = (
        f"Some places fit far worse than the rest, by the root mean square gap beyond sampling error: "
        f"{'; '.join(parts)}. Check their data in tables/wage_fit.csv and city_fit.csv before you use their estimates."
    )
    return [text] if parts else []


def cost_warnings(specification: Specification, parameters: NDArray, wage_range: float) -> list[str]:
    """Say where the estimated cost function is clipped."""
    cost = np.asarray(specification.unclipped_cost(jnp.asarray(parameters)))
    cost = cost[~np.eye(len(cost), dtype=bool)]
    if not (clipped := int(np.sum(cost < COST_ROUNDING * wage_range))):
        return []
    return [
        f"The estimated cost function is near or below zero for {clipped} pairs, and is smoothly clipped there, so "
        "its coefficients do not give their costs. With few cities, list fewer estimate.cost_covariates."
    ]


def _fit_tables(sample: Sample, solution: MobilitySolution, net_flows: bool) -> Frames:
    data, cities = sample.statistics, np.array(sample.cities, dtype=object)
    by_city: dict[str, tuple] = {
        name: (getattr(data, name), getattr(solution, name)) for name in ("population_share", "unemployment_rate")
    }
    for status in ("ue", "ee"):
        rates = [np.asarray(getattr(side, f"{status}_rate")) for side in (data, solution)]
        away = np.isfinite(rates[0]) & ~np.eye(len(cities), dtype=bool)
        by_city[f"{status}_local"] = tuple(map(np.diag, rates))
        by_city[f"{status}_out"] = tuple(np.sum(rate, axis=1, where=away) for rate in rates)
    if net_flows:
        by_city["net_migration_rate"] = tuple(_net_migration(sample, side) for side in (data, solution))
    city_fit = [
        pd.DataFrame({"city": cities, "statistic": name, "data": observed, "model": np.asarray(fitted)})
        for name, (observed, fitted) in by_city.items()
    ]
    pair_fit = pd.DataFrame(
        key_columns(("origin", "destination"), dict.fromkeys(("origin", "destination"), sample.cities))
    )
    for status, years in (("ue", sample.unemployed), ("ee", sample.employed)):
        for name, side in (("data", data), ("model", solution)):
            pair_fit[f"{status}_moves_{name}"] = np.ravel(np.asarray(getattr(side, f"{status}_rate")) * years[:, None])
    pair_fit["ee_mean_wage_data"], pair_fit["ee_mean_wage_model"] = (
        np.ravel(data.ee_mean_wage),
        np.ravel(solution.ee_mean_wage),
    )
    known = np.isfinite(sample.wage_points)
    quantiles = np.asarray(solution.wage_quantiles(np.nan_to_num(data.wage_share, nan=0.5)))
    wage_fit = {"city": cities[np.nonzero(known)[0]], "quantile": data.wage_share[known]}
    wage_fit |= {"data": sample.wage_points[known], "model": quantiles[known]}
    return {"city_fit": pd.concat(city_fit), "pair_fit": pair_fit, "wage_fit": pd.DataFrame(wage_fit)}


def _net_migration(sample: Sample, side: Statistics | MobilitySolution) -> NDArray:
    """Return arrivals less departures over each city's size, among the pairs whose flows the data know."""
    sizes, idle = np.asarray(side.population_share), np.asarray(side.unemployment_rate)
    moves = np.zeros((len(sizes), len(sizes)))
    for name, stock in (("ue_rate", sizes * idle), ("ee_rate", sizes * (1 - idle))):
        known = np.isfinite(getattr(sample.statistics, name))
        moves += np.where(known, stock[:, None] * np.asarray(getattr(side, name)), 0.0)
    return (moves.sum(axis=0) - moves.sum(axis=1)) / sizes
