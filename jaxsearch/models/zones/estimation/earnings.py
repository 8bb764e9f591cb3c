"""From the earnings of a sample to the offers behind them."""

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm
from jaxtyping import Array, Float

from jaxsearch.models.zones.equations import ByJob, Cell
from jaxsearch.models.zones.estimation.likelihood import ByPerson
from jaxsearch.models.zones.estimation.spells import Spells
from jaxsearch.models.zones.parameters import Parameters, shares
from jaxsearch.models.zones.solve.flows import steady_state
from jaxsearch.numerics.solvers.fixed_point import FixedPoint, fixed_point


def kernel_terms(p: Parameters, spells: Spells, weights: ByPerson) -> Float[Array, "earner skill bin"]:
    """Return each first wage's part in the estimate (2.16), with the correction at the minimum wage."""
    kernel = jnp.exp(-0.5 * ((p.wages - spells.earners.wage[:, None]) / p.bandwidth) ** 2)
    kernel /= norm.cdf((p.wages - p.minimum_wage) / p.bandwidth)
    return weights[spells.earners.person][:, :, None] * kernel[:, None, :]


def kernel_earnings(p: Parameters, spells: Spells, weights: ByPerson) -> Float[Array, "market skill workplace bin"]:
    """Return g, given each person's weight in each skill."""
    first = spells.earners
    sums = jax.ops.segment_sum(kernel_terms(p, spells, weights), 2 * first.market + first.workplace, 2 * len(p.markets))
    return shares(sums.reshape(-1, 2, *sums.shape[1:]).swapaxes(1, 2))


def invert_earnings(p: Parameters, cell: Cell, earnings: ByJob) -> FixedPoint:
    """Return the offers whose steady state has these earnings at each workplace."""

    def step(offers: ByJob) -> ByJob:
        # An accelerated iterate can dip below zero.
        return (offers + shares(earnings / steady_state(p, cell, jnp.abs(offers)).per_offer)) / 2

    limits = p.numerics
    found = fixed_point(step, earnings, tolerance=limits.tolerance, max_iterations=limits.max_iterations, memory=6)
    return FixedPoint(jnp.abs(found.value), found.residual, found.iterations, found.converged)
