"""Solving a firm's Bellman equation, given the size that each wage brings."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import log_sigmoid
from jaxtyping import Array, Float

from jaxsearch.models.zones.equations import (
    ByJob,
    Firms,
    location_values,
    post_wage,
    stationary_log_law,
)
from jaxsearch.models.zones.parameters import Parameters
from jaxsearch.numerics.solvers.newton import Linearisation, find_root

_VALUE_TOLERANCE = 1e-13


def choose(p: Parameters, productivity: Array, agglomeration: Float[Array, " location"], size: ByJob) -> Firms:
    """Solve the problem of one type of firm."""
    rate = jnp.pad(p.relief_scale * p.relief_schedule, 1)
    place = np.minimum(np.arange(len(rate)), 1)
    capital = (p.capital_scale * productivity**p.capital_exponent * agglomeration ** (1 - p.capital_exponent))[place]
    log_posting, flow, relief, over_cap = jax.vmap(post_wage, (None, 0, 0, 0, 0))(
        p, rate, productivity + agglomeration[place], capital, size[place]
    )
    cost = (p.relocation_fixed_cost + p.relocation_cost * capital) / p.firm_taste_scale
    flow /= p.firm_taste_scale
    unit = jax.lax.stop_gradient(1 + jnp.max(jnp.abs(flow))) / (1 - p.discount_factor)
    given = (flow, cost, p.discount_factor, unit)
    start = flow / (1 - p.discount_factor) / unit
    root = find_root(_bellman_gap, given, start, tolerance=_VALUE_TOLERANCE, max_step=np.inf)
    stay, go = location_values(unit * root.value, cost, p.discount_factor)
    value = p.firm_taste_scale * unit * root.value
    return Firms(log_posting, value, go - stay, stationary_log_law(go - stay), relief, over_cap, root.residual)


def choose_by_type(p: Parameters, productivity: Array, agglomeration: Array, size: ByJob) -> Firms:
    """Solve the problems of several types that share a market and a skill."""
    return jax.vmap(choose, (None, 0, None, None))(p, productivity, agglomeration, size)


def _bellman_gap(given: tuple[Array, Array, Array, Array], scaled: Array) -> Linearisation:
    flow, cost, discount, unit = given
    stay, go = location_values(unit * scaled, cost, discount)
    log_stays, goes = jnp.log(discount) + log_sigmoid(stay - go), discount * jax.nn.sigmoid(go - stay)

    def solve(gap: Array) -> Array:
        # The zone's states form a ladder, so its discounted time on each later rung is a product.
        climbed = jnp.cumsum(log_stays[1:]) - log_stays[1:]
        later = np.triu(np.ones((len(climbed),) * 2, dtype=bool))
        time = jnp.exp(jnp.where(later, climbed[None, :] - climbed[:, None], -jnp.inf))
        time /= jnp.where(np.arange(len(climbed)) == len(climbed) - 1, -jnp.expm1(log_stays[-1]), 1.0)
        own, back = time @ gap[1:], time @ goes[1:]
        centre = (gap[0] + goes[0] * own[0]) / (-jnp.expm1(log_stays[0]) - goes[0] * back[0])
        return jnp.concatenate([centre[None], own + back * centre])

    return scaled - (flow + jnp.logaddexp(stay, go)) / unit, solve
