"""From the earnings of a sample to the offers behind them."""

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm
from jaxtyping import Array, Float

from jaxsearch.models.zones.flows import ByJob, Cell, steady_state
from jaxsearch.models.zones.parameters import Parameters, shares
from jaxsearch.models.zones.spells import Spells
from jaxsearch.numerics.fixed_point import FixedPoint, fixed_point


def kernel_earnings(
    p: Parameters, spells: Spells, weights: Float[Array, "person skill"]
) -> Float[Array, "market skill workplace bin"]:
    """Return g (2.16), from first spells, with the correction at the minimum wage."""
    first = spells.earners
    kernel = jnp.exp(-0.5 * ((p.wages - first.wage[:, None]) / p.bandwidth) ** 2)
    terms = weights[first.person][:, :, None] * kernel[:, None, :]
    sums = jax.ops.segment_sum(terms, 2 * first.market + first.workplace, 2 * len(p.markets))
    sums = sums.reshape(-1, 2, *sums.shape[1:]).swapaxes(1, 2)
    return shares(sums / norm.cdf((p.wages - p.minimum_wage) / p.bandwidth))


def invert_earnings(p: Parameters, cell: Cell, earnings: ByJob) -> FixedPoint:
    """Return the offers whose steady state has these earnings at each workplace."""

    def step(offers: ByJob) -> ByJob:
        # An accelerated iterate can dip below zero.
        return (offers + shares(earnings / steady_state(p, cell, jnp.abs(offers)).per_offer)) / 2

    limits = p.numerics
    found = fixed_point(step, earnings, tolerance=limits.tolerance, max_iterations=limits.max_iterations, memory=6)
    return FixedPoint(jnp.abs(found.value), found.residual, found.iterations, found.converged)
