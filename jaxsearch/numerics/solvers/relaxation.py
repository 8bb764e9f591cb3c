"""Following dx/dt = map(x) - x to rest, for maps with several fixed points of which only the stable ones count."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsearch.numerics.norms import max_norm

STALLED = 1e-7
"""A rate this small means that the map jumps where the iterates have gathered."""


class Relaxed(NamedTuple):
    """The last point at which the map was evaluated."""

    point: Array
    gap: Array
    residual: Array
    rate: Array
    """The share of the gap that the next step would close."""
    carry: Any
    passes: Array


def row_norm(gap: Array) -> Array:
    """Return the largest sum of absolute values along the last axis, or NaN if there is one."""
    return max_norm(jnp.abs(gap).sum(axis=-1))


def relax(
    step: Callable[[Array, Any], tuple[Array, Any]],
    start: Array,
    carry: Any,
    unfinished: Callable[[Relaxed], Array],
    rate: float,
    max_move: float = 1.0,
) -> Relaxed:
    """Close a share of the gap map(x) - x at each pass, while `unfinished`. This loop has no derivative.

    The share is the inverse of the slope seen along the last step, and at most 1. Being positive, it carries the
    iterates away from a fixed point with an eigenvalue above 1, on which Newton or Anderson steps would settle.

    Args:
        step: Takes a point and the carry, and returns the point's image and a new carry.
        start: The first iterate.
        carry: Any tree, such as the warm start of an inner solve.
        unfinished: Whether to go on. The loop also stops at a NaN, and when the share falls below `STALLED`.
        rate: The first share.
        max_move: No row moves further than this in one step, in `row_norm`.
    """

    def advance(state: Relaxed) -> Relaxed:
        point = state.point + state.rate * state.gap
        image, carry = step(point, state.carry)
        gap = image - point
        ratio = jnp.sqrt(jnp.sum(state.gap**2) / (jnp.sum((gap - state.gap) ** 2) + 1e-300))
        rate = state.rate * jnp.where(state.passes == 0, 1.0, jnp.clip(0.8 * ratio, 0.1, 1.6))
        residual = row_norm(gap)
        return Relaxed(
            point, gap, residual, jnp.minimum(rate, jnp.minimum(1.0, max_move / residual)), carry, state.passes + 1
        )

    first = Relaxed(start, jnp.zeros_like(start), jnp.array(jnp.inf), jnp.array(rate, float), carry, jnp.zeros(()))
    return jax.lax.while_loop(lambda state: unfinished(state) & (state.rate > STALLED), advance, first)
