"""Solving for employment probabilities and housing prices by Newton's method, with a Jacobian built by hand.

A location's labour markets depend on the rest of the zone only through housing prices and each skill's total appeal.
Eliminating them, location by location and in closed form, leaves a dense system of N + S equations in place of
(S + 1) N. No array is larger than the flows.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Float

from jaxsearch.models.commuting import equations
from jaxsearch.models.commuting.parameters import Flows, Markets, Parameters
from jaxsearch.models.core.model import Solution
from jaxsearch.numerics.solvers.newton import Linearisation, find_root

Unknowns = Float[Array, "skill+1 location"]
"""The log odds of employment of each skill, then log housing prices."""

_GUESSED_LOG_ODDS = 2.0


class Equilibrium(Solution):
    """The unknowns at which labour and housing markets clear."""

    log_odds: Markets
    """log(p / (1 - p)) of the employment probability, by place of search."""
    housing_price: Float[Array, " location"]

    @property
    def employment_probability(self) -> Markets:
        """The chance that a searcher holds a job, by place of search."""
        return jax.nn.sigmoid(self.log_odds)


class _Point(NamedTuple):
    """What the equations and their Jacobian share."""

    probability: Markets
    searchers: Flows
    by_workplace: Markets
    earned: Markets
    markup: Markets
    cost_share: Markets
    least_cost_share: Markets


def linearise(model: Parameters, unknowns: Unknowns) -> Linearisation:
    """Return the labour (16) and housing (25) equations in logs, and the inverse of their Jacobian."""
    log_odds, log_price = unknowns[:-1], unknowns[-1]
    probability = jax.nn.sigmoid(log_odds)
    searchers = equations.search(model, probability, log_price).searchers
    by_workplace = equations.filled(model, searchers.sum(axis=1))
    firms = equations.production(model, probability * by_workplace)
    markup = equations.recruiting_markup(model, log_odds)
    log_cost = jnp.log(model.wage * (1 + markup))
    log_unit_cost, least_cost_share = equations.unit_cost(model, log_cost)
    excess = firms.log_marginal_product - log_cost
    # Marginal products equal costs if their gaps are all alike and the marginal unit breaks even. In that form an
    # error in the mix of skills cannot pass for a loss, which would send Newton's method towards a shutdown.
    labour = excess - excess.mean(axis=0) + firms.log_marginal_revenue - log_unit_cost

    earned = jnp.sum(searchers * equations.expected_income(probability, model.wage, model.benefit), axis=2)
    housing = log_price + jnp.log(model.land / (model.housing_share * equations.filled(model, earned.sum(axis=0))))
    point = _Point(probability, searchers, by_workplace, earned, markup, firms.cost_share, least_cost_share)
    return jnp.where(model.inhabited, jnp.vstack([labour, housing]), unknowns), partial(_solve_linear, model, point)


def _local_inverse(model: Parameters, point: _Point, supply: Markets) -> tuple[Array, Array]:
    """Invert each location's labour equations in its own log odds, given d log employment / d log odds.

    Also return how the log odds respond when something else pushes log employment down. Both are arrays by skill,
    skill and location.
    """
    skills, eta = len(supply), model.matching_elasticity
    markup_slope = point.markup / (1 + point.markup) * eta / (1 - eta)
    # An equation moves by `own` times its skill's log employment, and by `shared` times each skill's.
    own, decline = model.ces_exponent - 1, (model.returns_to_scale - 1) * point.cost_share
    shared, diagonal = decline - own / skills, own * supply - markup_slope
    # The block is a diagonal plus one of rank one, which Sherman and Morrison's formula inverts.
    profit = (decline * supply - point.least_cost_share * markup_slope) / diagonal
    inverse = (jnp.eye(skills)[:, :, None] - (profit - 1 / skills) / profit.sum(axis=0)) / diagonal[:, None, :]
    return inverse, own * inverse + inverse.sum(axis=1, keepdims=True) * shared


def _solve_linear(model: Parameters, point: _Point, target: Unknowns) -> Unknowns:
    probability, searchers, live = point.probability, point.searchers, model.inhabited
    (skills, size), spending = probability.shape, equations.filled(model, point.earned.sum(axis=0))

    # How a market's own log odds move the appeal of its pairs, its employment, and the income of each residence.
    density = (probability * (1 - probability))[:, None, :]
    pull = model.frechet_shape * density * equations.net_income_slope(model, probability)
    attracted = jnp.sum(searchers * pull, axis=1)
    inverse, response = _local_inverse(model, point, 1 - probability + attracted / point.by_workplace)
    income = equations.expected_income(probability, model.wage, model.benefit)
    gain = density * (model.wage[:, None, :] - model.benefit[:, :, None])
    spending_slope = searchers * (pull * income + gain) * (1 / spending)[:, None]

    # The dense unknowns are log prices, then log total appeals. Both push log employment down.
    aversion, identity = model.frechet_shape * model.housing_share, jnp.eye(skills)[:, :, None]
    by_price = response * aversion / point.by_workplace
    odds_by_price = sum(by_price[:, skill, None, :] * searchers[skill] for skill in range(skills))
    odds_by_dense = jnp.concatenate([odds_by_price, response * live], axis=1)
    dense_by_odds = jnp.concatenate([spending_slope, identity * attracted / model.labor_force[:, None]], axis=1)
    direct = jnp.block(
        [
            [jnp.where(live, 1 + aversion, 1.0) * jnp.eye(size), (point.earned / spending).T],
            [aversion * searchers.sum(axis=2) / model.labor_force[:, None], jnp.eye(skills)],
        ]
    )
    factor = lu_factor(direct - jnp.einsum("sai,sbi->ab", dense_by_odds, odds_by_dense))

    local = jnp.where(live, jnp.sum(inverse * target[:-1], axis=1), target[:-1])
    dense = lu_solve(factor, jnp.pad(target[-1], (0, skills)) + jnp.sum(dense_by_odds * local[:, None, :], (0, 2)))
    return jnp.vstack([local + jnp.sum(odds_by_dense * dense[:, None], axis=1), dense[:size]])


def _start(model: Parameters) -> Unknowns:
    if model.baseline is not None:
        start = jnp.vstack([model.baseline.log_odds, jnp.log(model.baseline.housing_price)])
    else:
        income = model.labor_force @ jnp.mean(model.wage, axis=1, where=model.inhabited)
        price = model.housing_share * income / jnp.sum(model.land, where=model.inhabited)
        start = jnp.vstack([jnp.full(model.wage.shape, _GUESSED_LOG_ODDS), jnp.full(model.land.shape, jnp.log(price))])
    return jnp.where(model.inhabited, start, 0.0)


def solve_equilibrium(model: Parameters) -> Equilibrium:
    """Clear every market, starting from the baseline if there is one."""
    root = find_root(linearise, model, _start(model), **model.numerics.model_dump())
    return Equilibrium(root.converged, root.residual, root.iterations, root.value[:-1], jnp.exp(root.value[-1]))
