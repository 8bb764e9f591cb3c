"""Setting up an estimation of the mobility model from aggregates or spells."""

from collections.abc import Mapping
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from jaxsearch import progress
from jaxsearch.errors import InputError, listing, suggest
from jaxsearch.models.core.estimation.moments import MomentEstimator, Targets
from jaxsearch.models.core.stage import Frames
from jaxsearch.models.core.study import EquilibriumStudy, Inputs, Study
from jaxsearch.models.mobility.estimation.aggregates import CITY_TOTALS, read_aggregates
from jaxsearch.models.mobility.estimation.diagnostics import (
    cost_warnings,
    real_data_advice,
    review_estimate,
    runaway_rates,
)
from jaxsearch.models.mobility.estimation.moments import MomentDesign
from jaxsearch.models.mobility.estimation.panel import read_panel
from jaxsearch.models.mobility.estimation.parametrisation import CITY_PARAMETERS, MobilityMoments, Specification
from jaxsearch.models.mobility.estimation.start import LEAST_SHAPE, reference_city, starting_values
from jaxsearch.models.mobility.inputs import build_model, places, read_cities, read_covariates
from jaxsearch.models.mobility.memory import estimation_need
from jaxsearch.models.mobility.outcomes import MobilitySolution
from jaxsearch.models.mobility.spline_offers import (
    BETA_SHAPES,
    BUNCHING,
    SplineMobility,
    bunched_points,
    no_beta_shape,
    place_knots,
)

# Schmutz and Sidibé (2017) put the mean moving cost at about this many yearly minimum wages.
_COST_IN_MINIMUM_WAGES = 1.5
# On a coarser grid the hazards absorb its error in the wage moments, which is several standard errors in a large city.
_SPLINE_POINTS = 64
# The Beta law is doubted at the outset if its first shape starts at its limit in more than this share of the cities.
_MOST_SKEWED = 0.2
_OBSERVED_SIZES = (
    "City sizes are held at the observed ones, in the baseline and in every scenario. A counterfactual compares two "
    "economies with the same sizes, so it changes no population_share: its pull on workers is the change in "
    "net_migration_rate, and it leaves out what the sizes would become in the long run."
)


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
    observed, notes = settings.population == "observed", list(sample.notes)
    template = template.replace(
        population=jnp.asarray(sample.statistics.population_share), population_observed=observed
    )
    if observed:
        notes.append(_OBSERVED_SIZES)
        inputs = _without_population_weight(inputs)
    knots, first_points = None, np.zeros(len(sample.cities), int)
    if settings.offers == "spline":
        _refuse_beta_shapes(inputs)
        knots, first_points = (
            place_knots(sample.wage_points, lowest_wage),
            bunched_points(sample.wage_points, lowest_wage),
        )
        template = SplineMobility(template, knots, np.ones_like(knots[:, 1:]))
        points = max(template.numerics.value_points, _SPLINE_POINTS)
        template = template.replace(numerics=template.numerics.model_copy(update={"value_points": points}))
        if first_points.any():
            notes.append(
                f"Wage quantiles less than {BUNCHING:.0%} above the lowest wage are not fitted, in "
                f"{listing(np.array(sample.cities)[first_points > 0], 12)}: they mark workers bunched at the minimum "
                "wage, and the model has no mass point. tables/wage_fit.csv shows how far it misses them."
            )

    covariates = read_covariates(inputs, cities)
    flow_covariates = _chosen(covariates, settings.friction_covariates, "friction_covariates")
    frictions = flow_covariates if settings.frictions else None
    costs = _chosen(covariates, settings.cost_covariates, "cost_covariates")
    design = MomentDesign(sample, settings, flow_covariates, costs, first_points)
    specification = Specification(sample.cities, frictions, costs, knots)

    params = inputs.config.params
    start = starting_values(
        sample,
        lowest_wage,
        (params.wage_floor, params.wage_ceiling),
        params.discount_rate,
        frictions,
        knots is not None,
    )
    if knots is None and np.mean(skewed := start["offer_alpha"] < 1.01 * LEAST_SHAPE) > _MOST_SKEWED:
        notes.append(
            f"Wages are too skewed for the Beta law in {skewed.sum()} of {skewed.size} cities, so the search may be "
            f"long and its offer rates may run away. {real_data_advice(settings)}"
        )
        # A run shows its warnings at the end, and this one is of use only before the search.
        progress.say(notes[-1])
    cost = _COST_IN_MINIMUM_WAGES * float(np.mean(template.minimum_wage))
    start = {"cost_constant": cost, "cost_slopes": 0.0} | start
    parameters = specification.parameters(start, 0.25 * float(template.wage_range), reference_city(sample))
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
        tables, warnings = review_estimate(sample, settings, moments.build(jnp.asarray(values)), solution)
        return tables, warnings + cost_warnings(specification, values, float(template.wage_range))

    need = estimation_need(len(sample.cities), len(design.names), len(parameters))
    targets = Targets(
        design.observed(),
        design.redraw,
        sample.resampling,
        review,
        real_data_advice(settings),
        lambda model, solution: bool(runaway_rates(model, solution)),
    )
    estimator = MomentEstimator(inputs, moments, parameters, targets)
    return EquilibriumStudy(
        estimator.starting_model(), estimator=estimator, tables=places(cities), warnings=notes, needs=[need]
    )


def _without_population_weight(inputs: Inputs) -> Inputs:
    """Drop the weight on sizes, which are no moments once they are held, so that a config can switch by one key."""
    settings = inputs.config.estimate
    weights = {block: weight for block, weight in settings.block_weights.items() if block != "population"}
    estimate = settings.model_copy(update={"block_weights": weights})
    return replace(inputs, config=inputs.config.model_copy(update={"estimate": estimate}))


def _refuse_beta_shapes(inputs: Inputs) -> None:
    config = inputs.config
    changes = [(f"counterfactual {c.name!r}", change) for c in config.counterfactual for change in c.changes]
    for subject, change in changes + [(f"derivative {d.name!r}", d) for d in config.derivative]:
        if change.param in BETA_SHAPES:
            raise InputError(f"{subject}: {no_beta_shape(change.param)}")


def _chosen(covariates: Mapping[str, NDArray], names: list[str] | None, key: str) -> dict[str, NDArray]:
    for name in (name for name in names or () if name not in covariates):
        raise InputError(f"estimate.{key} names {name!r}, which is not a covariate. {suggest(name, covariates)}")
    return {name: covariates[name] for name in (covariates if names is None else names)}
