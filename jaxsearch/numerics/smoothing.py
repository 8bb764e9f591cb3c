"""Maxima and steps whose derivatives mean something."""

import jax
import jax.numpy as jnp
from jaxtyping import Array


def tied_maximum(a: Array, b: Array, width: Array | float) -> Array:
    """Return max(a, b). Within `width` of a tie, its derivative is the mean of the left and the right one.

    A solver reaches an exact tie only to rounding, and the plain maximum would then pick a side at random.
    """
    return jnp.where(jnp.abs(a - b) <= width, (a + b) / 2, jnp.maximum(a, b))


def soft_largest(values: Array, power: float) -> Array:
    """Return the `power`-norm of positive values: smooth, and at most size^(1 / power) times their maximum."""
    return jnp.exp(jax.nn.logsumexp(power * jnp.log(values)) / power)


def cell_step(cells: Array) -> Array:
    """Return a unit step at 0, spread over two cells on each side.

    It integrates a fourth-order kernel, so that a sum over nodes of a function with a kink between them has no
    second-order bias, and a derivative in the place of the kink that is not a staircase.
    """
    t = jnp.clip(cells / 2, -1.0, 1.0)
    return 0.5 + t * (45 - t * t * (50 - 21 * t * t)) / 32


def least_of_three(a: Array, b: Array, c: Array | float) -> Array:
    """Return the minimum. The derivative of `jnp.minimum` divides, to share ties, which costs several times more."""
    first = jnp.where(b < a, b, a)
    return jnp.where(c < first, c, first)
