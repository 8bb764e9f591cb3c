"""Finding the fundamentals at which the data are an equilibrium."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxsearch.models.regions import equations
from jaxsearch.models.regions.parameters import Commutes, Parameters, Places
from jaxsearch.models.regions.solve import accelerated
from jaxsearch.programs import jit


class Data(NamedTuple):
    """What is observed."""

    wage: Places
    workers: Commutes
    distance_km: Commutes
    housing_price: Places


def _column_factors(model: Parameters, kernel: Array, rows: Places, columns: Places) -> Places:
    """Return the columns' factors that, with the rows', scale a matrix to these totals. They are NaN on failure."""

    def step(log_factors: Places) -> Places:
        found = jnp.log(columns / ((rows / (kernel @ jnp.exp(log_factors))) @ kernel))
        return found - found.mean()

    # The margin lets the baseline meet its own tolerance at the data, without a step.
    found = accelerated(step, jnp.log(columns) - jnp.log(columns).mean(), model.numerics, margin=2)
    return jnp.where(found.converged, jnp.exp(found.value), jnp.nan)


def _cost(data: Data, elasticity: Array) -> Commutes:
    return equations.decay(data.distance_km / data.distance_km.min(), -elasticity)


@jit
def fitted_flows(model: Parameters, data: Data) -> Commutes:
    """Return the flows that distance alone predicts, given each location's residents and jobs."""
    kernel, residents = _cost(data, -model.commuting_cost_elasticity * model.frechet_shape), data.workers.sum(axis=1)
    pull = _column_factors(model, kernel, residents, data.workers.sum(axis=0))
    return (residents / (kernel @ pull))[:, None] * kernel * pull


@jit(title="the inversion")
def invert(model: Parameters, data: Data) -> dict[str, Any]:
    """Return the model's other arrays, given its constants."""
    wage, workers, distance, housing_price = data
    shape, trade_elasticity = model.frechet_shape, model.substitution_elasticity - 1
    totals = {"labor_force": workers.sum(), "mean_wage": wage.mean()}
    employment, income = workers.sum(axis=0), workers @ wage

    # Productivity makes each location's sales equal its wage bill. The rows of these matrices are the buyers.
    trade_cost = _cost(data, model.trade_cost_elasticity)
    trade = equations.decay(trade_cost, trade_elasticity)
    seller = _column_factors(model, trade, income, wage * employment)
    ratio = seller / equations.competitiveness(model.replace(**totals), employment, wage)
    unit = jnp.exp(jnp.log(ratio).mean())
    prices = equations.decay(trade @ seller / unit, 1 / trade_elasticity)
    price_level = jnp.exp(-jnp.log(prices).mean())
    living = equations.cost_of_living(model, price_level * prices, housing_price)

    # Amenities explain whatever real wages and commuting costs leave of each flow.
    commuting_cost, share = _cost(data, model.commuting_cost_elasticity), workers / workers.sum()
    log_amenity = jnp.log(jnp.where(share > 0, share, 1.0)) + shape * jnp.log(commuting_cost * living[:, None] / wage)
    centre = jnp.sum(share * log_amenity)
    return totals | {
        "productivity": (ratio / unit) ** (1 / trade_elasticity),
        "housing_supply": model.housing_share * income / housing_price ** (1 + model.housing_supply_elasticity),
        "amenity": jnp.where(share > 0, jnp.exp(log_amenity - centre), 0.0),
        "commuting_cost": commuting_cost,
        "trade_cost": trade_cost.T,
        "distance_km": distance,
        "price_level": price_level,
        "baseline_housing_price": housing_price,
        "baseline_utility": jnp.exp(-centre / shape),
        "start": (wage, living),
    }
