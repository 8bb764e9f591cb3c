"""The equations of Sidibé (2011, essay 1), for one tenant in one year.

A tenant pays the rent r_t = r_0 g_t for a dwelling with attributes Z and unobserved quality v. Each year it stays,
for the flow w_t and the value of deciding again, or leaves, for out_t. Both choices carry a Gumbel shock.

    stay_t = w_t + beta V_{t+1}        V_t = log(exp stay_t + exp out_t)        V_T = out_T

At entry it chose the (Z, v) that maximise V_0, at the rent r_0 = h'Z + v. The first-order conditions give its tastes
from two means over the stay: the marginal utility of money m, and its scaled age xbar. `solve.py` finds the two.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxsearch.models.hedonic.parameters import ByAttribute, Primitives, Scalar, Tastes


class Dwelling(NamedTuple):
    """A dwelling under its tenant's tastes. At scaled age x it yields (1 + age_taste x) (level + slope x)."""

    rent: Scalar
    level: Scalar
    slope: Scalar


def age_factor(p: Primitives, scaled_age: Array) -> Array:
    """Return c_t, by which age multiplies the utility of housing."""
    return 1 + p.age_taste * scaled_age


def marginal_cost(p: Primitives, rent: Array) -> Array:
    """Return the utility that one more unit of rent costs."""
    return -p.rent_linear - p.rent_quadratic * rent


def flow_utility(p: Primitives, dwelling: Dwelling, scaled_age: Array, rent_growth: Array) -> Array:
    """Return w_t, the utility of a year in the dwelling when the rent is `rent_growth` times the entry rent."""
    rent = dwelling.rent * rent_growth
    housing = age_factor(p, scaled_age) * (dwelling.level + dwelling.slope * scaled_age)
    return (p.rent_linear + p.rent_quadratic * rent / 2) * rent + housing


def leaving_value(p: Primitives, log_age: Array) -> Array:
    """Return out_t, the value of a new dwelling less the cost of moving, in reduced form."""
    return p.move_constant + p.move_log_age * log_age


def log_odds_of_staying(p: Primitives, flow: Array, log_age: Array, next_log_age: Array, next_surplus: Array) -> Array:
    """Return stay_t - out_t, given V_{t+1} - out_{t+1}. This year's surplus is the softplus of the result."""
    return flow + p.discount_factor * (leaving_value(p, next_log_age) + next_surplus) - leaving_value(p, log_age)


def dwelling_utility(p: Primitives, attributes: ByAttribute, tastes: Tastes) -> Dwelling:
    """Return what a dwelling yields under some tastes. Utility is quadratic in Z, and linear in v."""
    level = jnp.sum((tastes.taste + p.attribute_curvature * attributes / 2) * attributes)
    level += tastes.taste_unobserved * tastes.unobserved_quality
    slope = jnp.sum(p.attribute_age * attributes)
    return Dwelling(tastes.entry_rent, tastes.taste_scale * level, tastes.taste_scale * slope)


def unobserved_taste(p: Primitives, attributes: ByAttribute, mean_age: Scalar) -> Scalar:
    """Return u_v, from the first-order condition of the first attribute, for which the taste is 1."""
    return (1 + p.attribute_curvature[0] * attributes[0] + p.attribute_age[0] * mean_age) / p.attribute_prices[0]


def revealed_tastes(
    p: Primitives, attributes: ByAttribute, entry_rent: Scalar, money_utility: Scalar, mean_age: Scalar
) -> Tastes:
    """Return the tastes at which each attribute's marginal utility over the stay equals that of its price."""
    unobserved = unobserved_taste(p, attributes, mean_age)
    taste = unobserved * p.attribute_prices - p.attribute_curvature * attributes - p.attribute_age * mean_age
    quality = entry_rent - jnp.sum(p.attribute_prices * attributes)
    return Tastes(entry_rent, quality, money_utility / unobserved, unobserved, taste)


def revealed_dwelling(
    p: Primitives, attributes: ByAttribute, entry_rent: Scalar, money_utility: Scalar, mean_age: Scalar
) -> Dwelling:
    """Return `dwelling_utility` at the `revealed_tastes`. Every price but the first cancels, so none is identified."""
    unobserved = unobserved_taste(p, attributes, mean_age)
    consumer_surplus = -jnp.sum(p.attribute_curvature * attributes**2) / 2
    age_interaction = jnp.sum(p.attribute_age * attributes)
    level = money_utility * (entry_rent + (consumer_surplus - mean_age * age_interaction) / unobserved)
    return Dwelling(entry_rent, level, money_utility * age_interaction / unobserved)


def marginal_utility(p: Primitives, attributes: ByAttribute, tastes: Tastes) -> tuple[ByAttribute, ByAttribute]:
    """Return the derivatives, in each attribute, of a dwelling's level and slope."""
    level = tastes.taste_scale * (tastes.taste + p.attribute_curvature * attributes)
    return level, tastes.taste_scale * p.attribute_age


def marginal_willingness_to_pay(
    p: Primitives, attributes: ByAttribute, tastes: Tastes, scaled_age: Scalar, rent: Scalar
) -> ByAttribute:
    """Return the rent that a marginal unit of each attribute is worth in one year."""
    level, slope = marginal_utility(p, attributes, tastes)
    return age_factor(p, scaled_age) * (level + slope * scaled_age) / marginal_cost(p, rent)
