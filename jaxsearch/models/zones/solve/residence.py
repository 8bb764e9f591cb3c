"""The neighbourhood effects that observed moves imply."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsearch.models.zones.equations import appeal, moving_costs, with_effects
from jaxsearch.models.zones.parameters import Parameters
from jaxsearch.numerics.solvers.fixed_point import FixedPoint
from jaxsearch.numerics.solvers.newton import Linearisation, find_root


def invert_moves(p: Parameters) -> FixedPoint:
    """Return, by market, the effects at which as many households choose A and Z as in `count`."""

    def one(offer_rate: Array, cost: Array, count: Array) -> FixedPoint:
        values = appeal(p.prospect_weight, offer_rate, cost).reshape(-1, 3)
        limits: dict[str, Any] = {"tolerance": p.numerics.tolerance, "max_iterations": p.numerics.max_iterations}
        return find_root(_excess_choices, (values, count.reshape(-1, 3)), jnp.zeros(2), max_step=2.0, **limits)

    return jax.vmap(one)(p.offer_rate, moving_costs(p), p.count)


def _excess_choices(given: tuple[Array, Array], effects: Array) -> Linearisation:
    values, count = given
    chance, people, observed = jax.nn.softmax(with_effects(values, effects)), count.sum(1), count.sum(0)[:2]
    both, centre, zone = (people @ (chance[:, a] * chance[:, b]) for a, b in ((0, 1), (0, 2), (1, 2)))

    def solve(gap: Array) -> Array:
        excess = gap * observed
        return (both * excess.sum() + jnp.stack([zone, centre]) * excess) / (both * (centre + zone) + centre * zone)

    return people @ chance[:, :2] / observed - 1, solve
