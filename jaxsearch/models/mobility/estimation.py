"""Setting up an estimation of the mobility model from aggregates or spells."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsearch.errors import InputError, suggest
from jaxsearch.models.core.model import key_columns
from jaxsearch.models.core.moment_estimator import MomentEstimator, Targets
from jaxsearch.models.core.study import Frames, Inputs, Study
from jaxsearch.models.mobility.aggregates import CITY_TOTALS, read_aggregates
from jaxsearch.models.mobility.inputs import build_model, places, read_cities, read_covariates
from jaxsearch.models.mobility.moments import MomentDesign
from jaxsearch.models.mobility.panel import read_panel
from jaxsearch.models.mobility.parametrisation import CITY_PARAMETERS, COST_ROUNDING, MobilityMoments, Specification
from jaxsearch.models.mobility.sample import Sample
from jaxsearch.models.mobility.solution import MobilitySolution
from jaxsearch.models.mobility.start import reference_city, starting_values

# Schmutz and Sidibé (2017) put the mean moving cost at about this many yearly minimum wages.
_COST_IN_MINIMUM_WAGES = 1.5


def load_estimation(inputs: Inputs) -> Study:
    """Read the data, choose the moments, and compute starting values."""
    settings, from_spells = inputs.config.estimate, "spells" in inputs.sources
    if inputs.config.params.amenities not in (None, "equalized"):
        raise InputError('params.amenities must be "equalized" in an estimation, since no moment identifies amenities.')
    if unread := inputs.sources.keys() & ({"flows", "wages"} if from_spells else {"clusters"}):
        raise InputError(f"[data] names {min(unread)!r}. Give spells (and clusters), or else flows and wages.")
    cities = read_cities(inputs, () if from_spells else CITY_TOTALS)
    if len(cities.frame) < 2:
        raise InputError(f"{cities.origin} has one city. Estimation needs at least two.")
    placeholders = (*CITY_PARAMETERS, "search_efficiency_unemployed", "search_efficiency_employed", "moving_cost")
    template = build_model(inputs, cities, "equalized", **dict.fromkeys(placeholders, 1.0))
    lowest_wage = np.maximum(template.minimum_wage, template.reservation_wage)
    sample = (read_panel if from_spells else read_aggregates)(inputs, cities, lowest_wage)
    template = template.replace(population=jnp.asarray(sample.statistics.population_share))

    covariates = read_covariates(inputs, cities)
    flow_covariates = _chosen(covariates, settings.friction_covariates, "friction_covariates")
    frictions = flow_covariates if settings.frictions else None
    costs = _chosen(covariates, settings.cost_covariates, "cost_covariates")
    design = MomentDesign(sample, settings, flow_covariates, costs)
    specification = Specification(sample.cities, frictions, costs)

    params = inputs.config.params
    start = starting_values(
        sample, lowest_wage, (params.wage_floor, params.wage_ceiling), params.discount_rate, frictions
    )
    cost = _COST_IN_MINIMUM_WAGES * float(np.mean(template.minimum_wage))
    start = {"cost_constant": cost, "cost_slopes": 0.0} | start
    parameters = specification.parameters(start, 0.25 * float(template.wage_range), reference_city(sample))
    notes = list(sample.notes)
    # Without frictions, the fall of flows with distance identifies moving costs by itself.
    if settings.frictions and not any(name.startswith("accepted_wages") for name in design.names):
        parameters = [p._replace(free=False) if p.name.startswith("cost_") else p for p in parameters]
        held = (settings.start | settings.fixed).get("cost_constant", cost)
        notes.append(
            "Without accepted wages of movers, moving costs are not identified. They are held fixed, with a constant "
            f"of {held:,.0f}; search efficiencies and every counterfactual depend on that. estimate.fixed sets it."
        )
    moments = MobilityMoments(template, specification, design.forms, jnp.asarray(np.nan_to_num(sample.wage_points)))

    def review(values: NDArray, solution: MobilitySolution) -> tuple[Frames, list[str]]:
        return _fit_tables(sample, solution), _cost_warnings(specification, values, float(template.wage_range))

    targets = Targets(design.observed(), design.redraw, sample.resampling, review)
    estimator = MomentEstimator(inputs, moments, parameters, targets)
    return Study(estimator.starting_model(), estimator, places(cities), notes)


def _chosen(covariates: Mapping[str, NDArray], names: list[str] | None, key: str) -> dict[str, NDArray]:
    for name in (name for name in names or () if name not in covariates):
        raise InputError(f"estimate.{key} names {name!r}, which is not a covariate. {suggest(name, covariates)}")
    return {name: covariates[name] for name in (covariates if names is None else names)}


def _cost_warnings(specification: Specification, parameters: NDArray, wage_range: float) -> list[str]:
    cost = np.asarray(specification.unclipped_cost(jnp.asarray(parameters)))
    cost = cost[~np.eye(len(cost), dtype=bool)]
    if not (clipped := int(np.sum(cost < COST_ROUNDING * wage_range))):
        return []
    return [
        f"The estimated cost function is near or below zero for {clipped} pairs, and is smoothly clipped there, so "
        "its coefficients do not give their costs. With few cities, list fewer estimate.cost_covariates."
    ]


def _fit_tables(sample: Sample, solution: MobilitySolution) -> Frames:
    data, cities = sample.statistics, np.array(sample.cities, dtype=object)
    by_city: dict[str, tuple] = {
        name: (getattr(data, name), getattr(solution, name)) for name in ("population_share", "unemployment_rate")
    }
    for status in ("ue", "ee"):
        rates = [np.asarray(getattr(side, f"{status}_rate")) for side in (data, solution)]
        away = np.isfinite(rates[0]) & ~np.eye(len(cities), dtype=bool)
        by_city[f"{status}_local"] = tuple(map(np.diag, rates))
        by_city[f"{status}_out"] = tuple(np.sum(rate, axis=1, where=away) for rate in rates)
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
