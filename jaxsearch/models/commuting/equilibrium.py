"""Solving for employment probabilities and housing prices by Newton's method, with a Jacobian built by hand.

A location's labour markets depend on the rest of the zone only through housing prices and each skill's total appeal.
Eliminating them, location by location and in closed form, leaves a dense system of N + S equations in place of
(S + 1) N. No array is larger than the flows.
"""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Float

from jaxsearch.models.commuting import equations
from jaxsearch.models.commuting.parameters import Markets, Parameters
from jaxsearch.models.core.model import Solution
from jaxsearch.numerics.newton import Linearisation, find_root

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


def linearise(model: Parameters, unknowns: Unknowns) -> Linearisation:
    """Return the labour (16) and housing (25) equations in logs, and the inverse of their Jacobian."""
    log_odds, log_price = unknowns[:-1], unknowns[-1]
    skills, size = log_odds.shape
    probability, live = jax.nn.sigmoid(log_odds), model.inhabited
    searchers = equations.search(model, probability, log_price).searchers
    income = equations.expected_income(probability, model.wage, model.benefit)
    by_workplace, earned = equations.filled(model, searchers.sum(axis=1)), jnp.sum(searchers * income, axis=2)
    spending = equations.filled(model, earned.sum(axis=0))
    firms = equations.production(model, probability * by_workplace)
    markup = equations.recruiting_markup(model, log_odds)
    labour = firms.log_marginal_product - jnp.log(model.wage * (1 + markup))
    housing = log_price + jnp.log(model.land / (model.housing_share * spending))
    gaps = jnp.where(live, jnp.vstack([labour, housing]), unknowns)

    # How a market's own log odds move the appeal of its pairs, its employment, its mark-up and residents' incomes.
    density = probability * (1 - probability)
    pull = model.frechet_shape * density[:, None, :] * equations.net_income_slope(model, probability)
    attracted = jnp.sum(searchers * pull, axis=1)
    supply = 1 - probability + attracted / by_workplace
    dearer = markup / (1 + markup) * model.matching_elasticity / (1 - model.matching_elasticity)
    gain = density[:, None, :] * (model.wage[:, None, :] - model.benefit[:, :, None])
    richer = searchers * (pull * income + gain) / spending[:, None]

    # Log marginal products move by `own` times a skill's log employment, and `shared` times its cost-weighted mean.
    own, shared = model.ces_exponent - 1, model.returns_to_scale - model.ces_exponent
    diagonal = own * supply - dearer
    spill = shared * firms.cost_share * supply / diagonal
    # Each location's block is a diagonal plus one of rank one, which Sherman and Morrison's formula inverts.
    identity = jnp.eye(skills)[:, :, None]
    inverse = (identity - (spill / (1 + spill.sum(axis=0)))[None]) / diagonal[:, None, :]
    response = own * inverse + shared * inverse.sum(axis=1, keepdims=True) * firms.cost_share[None]

    # The dense unknowns are log prices, then log total appeals. Both push log employment down.
    aversion = model.frechet_shape * model.housing_share
    pushes = jnp.concatenate([aversion * searchers / by_workplace[:, None, :], identity * live], axis=1)
    odds_by_dense = sum(response[:, skill, None, :] * pushes[skill] for skill in range(skills))
    dense_by_odds = jnp.concatenate([richer, identity * (attracted / model.labor_force[:, None])[:, None, :]], axis=1)
    direct = jnp.block(
        [
            [jnp.where(live, 1 + aversion, 1.0) * jnp.eye(size), (earned / spending).T],
            [aversion * searchers.sum(axis=2) / model.labor_force[:, None], jnp.eye(skills)],
        ]
    )
    factor = lu_factor(direct - jnp.einsum("sai,sbi->ab", dense_by_odds, odds_by_dense))

    def solve(target: Unknowns) -> Unknowns:
        local = jnp.where(live, jnp.sum(inverse * target[None, :-1], axis=1), target[:-1])
        dense = lu_solve(factor, jnp.pad(target[-1], (0, skills)) + jnp.sum(dense_by_odds * local[:, None, :], (0, 2)))
        return jnp.vstack([local + jnp.sum(odds_by_dense * dense[:, None], axis=1), dense[:size]])

    return gaps, solve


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
