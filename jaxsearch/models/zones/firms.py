"""A firm's choices of a wage, of tax claims and of a location, given the size that each wage brings.

State 0 is the centre and state y the firm's y-th year in the zone. The last state is the zone without relief.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import log_sigmoid, logsumexp
from jaxtyping import Array, Float

from jaxsearch.models.zones.flows import ByJob
from jaxsearch.models.zones.parameters import Parameters
from jaxsearch.numerics.solvers.newton import Linearisation, find_root

TAXES = ("payroll", "corporate", "business")
CLAIMS = (np.arange(8)[:, None] >> np.arange(3)) & 1
"""Whether each regime claims each of `TAXES`. Regime 0 claims nothing."""
# The bases of the caps: a third of gross profit, and 3% of capital.
_PROFIT_BASE, _BUSINESS_BASE = 1 / 3, 0.03
_VALUE_TOLERANCE = 1e-13

ByFirmState = Float[Array, "... state"]


class Firms(NamedTuple):
    """The behaviour of a type of firm."""

    log_posting: Float[Array, "... state regime bin"]
    value: ByFirmState
    go_odds: ByFirmState
    """The log odds of changing location at the end of the year."""
    log_law: ByFirmState
    """The stationary distribution."""
    relief: ByFirmState
    """The taxes that it expects to be forgiven in a year."""
    over_cap: ByFirmState
    """The chance that it takes relief while more than 10% above a cap."""
    residual: Array

    @property
    def zone_share(self) -> Array:
        """The long-run chance of being in the zone."""
        return jnp.exp(self.log_law[..., 1:]).sum(-1)


def choose(p: Parameters, productivity: Array, agglomeration: Float[Array, " location"], size: ByJob) -> Firms:
    """Solve the problem of one type of firm."""
    rate = jnp.pad(p.relief_scale * p.relief_schedule, 1)
    place = np.minimum(np.arange(len(rate)), 1)
    capital = (p.capital_scale * productivity**p.capital_exponent * agglomeration ** (1 - p.capital_exponent))[place]
    log_posting, flow, relief, over_cap = jax.vmap(_post, (None, 0, 0, 0, 0))(
        p, rate, productivity + agglomeration[place], capital, size[place]
    )
    cost = (p.relocation_fixed_cost + p.relocation_cost * capital) / p.firm_taste_scale
    flow /= p.firm_taste_scale
    unit = jax.lax.stop_gradient(1 + jnp.max(jnp.abs(flow))) / (1 - p.discount_factor)
    given = (flow, cost, p.discount_factor, unit)
    start = flow / (1 - p.discount_factor) / unit
    root = find_root(_bellman_gap, given, start, tolerance=_VALUE_TOLERANCE, max_step=np.inf)
    stay, go = _options(unit * root.value, cost, p.discount_factor)
    value = p.firm_taste_scale * unit * root.value
    return Firms(log_posting, value, go - stay, _log_law(go - stay), relief, over_cap, root.residual)


def choose_by_type(p: Parameters, productivity: Array, agglomeration: Array, size: ByJob) -> Firms:
    """Solve the problems of several types that share a market and a skill."""
    return jax.vmap(choose, (None, 0, None, None))(p, productivity, agglomeration, size)


def _post(p: Parameters, rate: Array, output: Array, capital: Array, size: Array) -> tuple[Array, Array, Array, Array]:
    """Return the log chance of each regime and wage in one state, the flow value, and the last two of `Firms`."""
    # Each claim has an axis of its own, so that nothing is computed for regimes that do not differ in it.
    claims = [np.arange(2).reshape(2, *[1] * (tax + 1)) for tax in range(3)]
    payroll, corporate, business = (1 - rate * claim for claim in claims)
    gross = p.periods_per_year * (output - (1 + p.payroll_tax * payroll) * p.wages) * size
    profit = (1 - p.corporate_tax * corporate) * gross - (1 + p.business_tax * business) * capital

    wage_use = p.wages / (p.wage_cap_ratio * p.minimum_wage)
    uses = (wage_use, _PROFIT_BASE * gross / p.profit_cap, _BUSINESS_BASE * capital / p.business_cap)
    small = (1 - size / p.size_cap) / p.cap_smoothing
    log_weight, over = log_sigmoid(small), jnp.zeros((), dtype=bool)
    for claim, use in zip(claims, uses, strict=True):
        room = (1 - use) / p.cap_smoothing
        log_weight += jnp.where(claim, log_sigmoid(room) - np.log(2), jnp.log1p(-jax.nn.sigmoid(room) / 2))
        over |= (claim == 1) & ((use > 1.1) | (size > 1.1 * p.size_cap)) & (rate > 0)
    log_weight, profit, over = (x.reshape(len(CLAIMS), -1) for x in (log_weight, profit, over))
    log_weight = jnp.concatenate([jnp.logaddexp(log_weight[:1], log_sigmoid(-small)), log_weight[1:]])

    terms = log_weight - np.log(len(size)) + profit / p.wage_taste_scale
    total = logsumexp(terms)
    chance = jnp.exp(terms - total)
    return terms - total, p.wage_taste_scale * total, jnp.sum(chance * (profit - profit[0])), jnp.sum(chance * over)


def _options(value: Array, cost: Array, discount: Array) -> tuple[Array, Array]:
    stay = jnp.concatenate([value[:1], value[2:], value[-1:]])
    return discount * stay, discount * jnp.where(np.arange(len(value)) == 0, value[1], value[0]) - cost


def _bellman_gap(given: tuple[Array, Array, Array, Array], scaled: Array) -> Linearisation:
    flow, cost, discount, unit = given
    stay, go = _options(unit * scaled, cost, discount)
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


def _log_law(go_odds: Array) -> Array:
    onward = jnp.concatenate([jnp.zeros(1), log_sigmoid(go_odds[:1]), log_sigmoid(-go_odds[1:-1])])
    last = np.arange(len(go_odds)) == len(go_odds) - 1
    return jax.nn.log_softmax(jnp.cumsum(onward) - last * log_sigmoid(go_odds[-1]))


def log_postings(firms: Firms, mass: Float[Array, " firm_type"]) -> ByJob:
    """Return the log number of firms at each location and wage."""
    log_mass = jnp.where(mass > 0, jnp.log(jnp.where(mass > 0, mass, 1.0)), -jnp.inf)
    by_state = logsumexp((log_mass[:, None] + firms.log_law)[..., None, None] + firms.log_posting, axis=(0, 2))
    return jnp.stack([by_state[0], logsumexp(by_state[1:], axis=0)])
