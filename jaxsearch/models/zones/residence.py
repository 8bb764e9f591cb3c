"""The choice of a residence (2.11), and the neighbourhood effects that observed moves imply."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsearch.models.zones.parameters import Parameters
from jaxsearch.numerics.solvers.fixed_point import FixedPoint
from jaxsearch.numerics.solvers.newton import Linearisation, find_root

_BETWEEN = np.array([[0.0, 1, 0], [1, 0, 0], [0, 0, 0]])
_OUTSIDE = np.array([[0.0, 0, 1], [0, 0, 1], [1, 1, 0]])


def moving_costs(p: Parameters) -> Float[Array, "market origin destination"]:
    """Return the cost of each move, in logit units."""
    distance = p.distances[:, 1, None, None] * _BETWEEN + p.distances[:, 2, None, None] * _OUTSIDE
    return p.moving_cost * jnp.log1p(distance) * jnp.exp(p.floor_area ** (1 / 3))


def appeal(prospect_weight: Array, offer_rate: Array, cost: Array) -> Float[Array, "... status origin destination"]:
    """Return what each destination is worth, its neighbourhood effect aside."""
    prospects = jnp.cumsum(offer_rate.sum(-2), axis=-2)
    return prospect_weight * prospects[..., None, :] - cost


def with_effects(values: Array, effects: Float[Array, " location"]) -> Array:
    """Add xi to the value of each destination. Outside it is 0."""
    return values + jnp.append(effects, 0.0)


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
