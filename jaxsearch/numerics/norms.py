"""The size of a residual, in a form that a NaN cannot slip through."""

import jax.numpy as jnp
from jaxtyping import Array


def max_norm(values: Array, axis: int | None = None) -> Array:
    """Return the largest absolute value, or NaN if any is not finite.

    The maximum of the CPU back end can drop a NaN, and a sum cannot.
    """
    return jnp.max(jnp.abs(values), axis) + 0 * jnp.sum(values, axis)
