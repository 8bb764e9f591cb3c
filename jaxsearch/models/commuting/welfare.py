"""Five measures of welfare by skill."""

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array

from jaxsearch.models.commuting import equations
from jaxsearch.models.commuting.parameters import Baseline, Parameters
from jaxsearch.models.commuting.solve import Equilibrium

MEASURES = (
    "search_utility",
    "employed_utility",
    "unemployed_utility",
    "incumbent_employed_utility",
    "incumbent_unemployed_utility",
)


def _mean(values: Array, weights: Array) -> Array:
    axes = tuple(range(1, weights.ndim))
    return jnp.sum(values * weights, axis=axes) / jnp.sum(weights, axis=axes)


def as_baseline(model: Parameters, solution: Equilibrium, found: equations.Search) -> Baseline:
    """Return an equilibrium as the baseline of later changes."""
    employed = found.searchers * solution.employment_probability[:, None, :]
    unemployed = jnp.sum(found.searchers - employed, axis=2)
    return Baseline(solution.log_odds, solution.housing_price, model.wage, employed, unemployed)


def welfare(model: Parameters, solution: Equilibrium, found: equations.Search) -> dict[str, Array]:
    """Return expected utility before jobs are drawn (26) and after (27), and that of workers who stay as they were."""
    probability, shape = solution.employment_probability, model.frechet_shape
    wage, cost = model.wage[:, None, :], model.commuting_cost
    searching = jnp.exp(gammaln(1 - 1 / shape) + found.log_total_appeal / shape)
    income = equations.expected_income(probability, model.wage, model.benefit)
    per_income = equations.expected_commuting_factor(probability, cost) / income
    employed = found.searchers * probability[:, None, :]

    before = model.baseline or as_baseline(model, solution, found)
    log_rent = model.housing_share * jnp.log(solution.housing_price)
    paid = model.benefit > 0
    log_benefit = jnp.log(jnp.where(paid, model.benefit, 1.0))
    values = (
        searching,
        searching * _mean(per_income * wage / (1 + cost), employed),
        searching * _mean(per_income * model.benefit[:, :, None], found.searchers - employed),
        jnp.exp(_mean(jnp.log(wage) - jnp.log1p(cost) - log_rent[:, None], before.employed)),
        jnp.exp(_mean(log_benefit - log_rent, before.unemployed_residents)) * jnp.all(paid, axis=1),
    )
    return dict(zip(MEASURES, values, strict=True))
