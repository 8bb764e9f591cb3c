"""Maxima and steps whose derivatives mean something."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsearch.numerics.pointwise import pointwise

_Axis = int | tuple[int, ...] | None


@pointwise
def tied_maximum(a: Array, b: Array, width: Array | float) -> Array:
    """Return max(a, b). Within `width` of a tie, its derivative is the mean of the left and the right one.

    A solver reaches an exact tie only to rounding, and the plain maximum would then pick a side at random.
    """
    return jnp.where(jnp.abs(a - b) <= width, (a + b) / 2, jnp.maximum(a, b))


@partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def largest(values: Array, axis: _Axis = None, keepdims: bool = False) -> Array:
    """Return the maximum of an array, with a derivative that does not depend on how the compiler rounds.

    The derivative is the mean over the entries within rounding of the maximum. That of `jnp.max` asks for equality,
    and is NaN if the compiler computes the entries twice and rounds the copies differently.
    """
    return jnp.max(values, axis, keepdims=keepdims)


@largest.defjvp
def _largest_tangent(axis: _Axis, keepdims: bool, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (values,), (change,) = primals, tangents
    fixed = jax.lax.stop_gradient(values)
    ties = fixed >= fixed.max(axis, keepdims=True) - 1e-13 * jnp.abs(fixed).max(axis, keepdims=True)
    total = jnp.sum(jnp.where(ties, change, 0.0), axis, keepdims=keepdims)
    return largest(values, axis, keepdims), total / jnp.maximum(ties.sum(axis, keepdims=keepdims), 1)


def soft_largest(values: Array, power: float) -> Array:
    """Return the `power`-norm of positive values: smooth, and at most size^(1 / power) times their maximum."""
    return jnp.exp(jax.nn.logsumexp(power * jnp.log(values)) / power)


def soft_least(values: Array, width: Array) -> tuple[Array, Array]:
    """Return a smooth minimum and its gradient. It is exact if all values tie, and at most width log(size) too high."""
    least = jnp.min(jax.lax.stop_gradient(values))
    terms = jnp.exp((least - values) / width)
    return least - width * jnp.log(terms.mean()), terms / terms.sum()


@pointwise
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
