"""The model's equations. Numbers in brackets are those of Pérez Pérez (2022)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsearch.models.commuting.parameters import Flows, Markets, Parameters
from jaxsearch.numerics.smoothing import largest


def expected_income(probability: Markets, wage: Markets, benefit: Markets) -> Flows:
    """Return the wage if a job is found at the workplace, and otherwise the benefit at home, in expectation (8)."""
    return (probability * wage)[:, None, :] + (1 - probability)[:, None, :] * benefit[:, :, None]


def expected_commuting_factor(probability: Markets, commuting_cost: Array) -> Flows:
    """Return the divisor of a searcher's utility: only those who find a job commute."""
    return 1 + probability[:, None, :] * commuting_cost


def log_net_income(probability: Markets, wage: Markets, benefit: Markets, commuting_cost: Array) -> Flows:
    """Return the log of expected income net of commuting, whose coefficient in log flows is the Fréchet shape."""
    return jnp.log(expected_income(probability, wage, benefit) / expected_commuting_factor(probability, commuting_cost))


def net_income_slope(model: Parameters, probability: Markets) -> Flows:
    """Return d log net income / d employment probability."""
    gain = model.wage[:, None, :] - model.benefit[:, :, None]
    factor = expected_commuting_factor(probability, model.commuting_cost)
    income = expected_income(probability, model.wage, model.benefit)
    return (gain * factor - model.commuting_cost * income) / (income * factor)


def appeal(model: Parameters, probability: Markets, log_price: Float[Array, " location"]) -> tuple[Flows, Array]:
    """Return psi (12) over a constant for each skill that keeps it from overflowing, and the log of that constant."""
    shape = model.frechet_shape
    home = jnp.where(
        model.inhabited, jnp.log(model.residence_amenity) - shape * model.housing_share * log_price, -jnp.inf
    )
    work = jnp.where(model.inhabited, jnp.log(model.workplace_amenity), -jnp.inf)
    highest = largest(jnp.maximum(model.wage, model.benefit), axis=1)
    bound = jax.lax.stop_gradient(home.max(axis=1) + work.max(axis=1) + shape * jnp.log(highest))
    net = log_net_income(probability, model.wage, model.benefit, model.commuting_cost)
    psi = jnp.exp(shape * net + (home - bound[:, None])[:, :, None] + work[:, None, :])
    return psi if model.pair_amenity is None else psi * model.pair_amenity, bound


class Search(NamedTuple):
    """Where workers live and look for jobs."""

    searchers: Flows
    log_total_appeal: Float[Array, " skill"]


def search(model: Parameters, probability: Markets, log_price: Float[Array, " location"]) -> Search:
    """Divide each skill's labour force among pairs in proportion to their appeal (12, 13)."""
    psi, bound = appeal(model, probability, log_price)
    total = psi.sum(axis=(1, 2))
    return Search(psi * (model.labor_force / total)[:, None, None], jnp.log(total) + bound)


def log_tightness(model: Parameters, log_odds: Markets) -> Markets:
    """Return the log vacancies per searcher at which hires replace separations (21), given log(p / (1 - p))."""
    rates = jnp.log(model.separation_rate / model.matching_efficiency)
    return (rates[:, None] + log_odds) / (1 - model.matching_elasticity)


def recruiting_markup(model: Parameters, log_odds: Markets) -> Markets:
    """Return the cost of recruiting as a share of the wage (15)."""
    cost = model.recruiters_per_vacancy / model.matching_efficiency
    return cost[:, None] * jnp.exp(model.matching_elasticity * log_tightness(model, log_odds))


class Production(NamedTuple):
    """What firms make of their workers."""

    log_output: Float[Array, " location"]
    cost_share: Markets
    log_marginal_product: Markets
    log_marginal_revenue: Float[Array, " location"]
    """Of one more unit of the CES composite of skills."""


def production(model: Parameters, employment: Markets) -> Production:
    """Return CES output (10) and its marginal products (16)."""
    log_employment = jnp.log(employment)
    terms = jnp.log(model.productivity) + model.ces_exponent * log_employment
    log_sum = jax.nn.logsumexp(terms, axis=0)
    log_output, log_share = model.returns_to_scale * log_sum / model.ces_exponent, terms - log_sum
    log_marginal_product = jnp.log(model.returns_to_scale) + log_output + log_share - log_employment
    log_marginal_revenue = jnp.log(model.returns_to_scale) + log_output - log_sum / model.ces_exponent
    return Production(log_output, jnp.exp(log_share), log_marginal_product, log_marginal_revenue)


def unit_cost(model: Parameters, log_cost: Markets) -> tuple[Float[Array, " location"], Markets]:
    """Return the log of the least cost of a unit of the composite, and each skill's share, at these costs a worker."""
    elasticity = model.substitution_elasticity
    terms = elasticity * jnp.log(model.productivity) + (1 - elasticity) * log_cost
    log_sum = jax.nn.logsumexp(terms, axis=0)
    return log_sum / (1 - elasticity), jnp.exp(terms - log_sum)


def filled(model: Parameters, totals: Array) -> Array:
    """Put 1 in place of the zero totals of padded locations, so that logs and ratios stay finite."""
    return jnp.where(model.inhabited, totals, 1.0)
