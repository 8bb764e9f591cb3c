"""Keeping long chains of elementwise arithmetic, and their derivatives, from being computed more than once."""

from collections.abc import Callable
from functools import reduce, wraps
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

# Computing a shorter array again costs less than compiling one more loop.
_WORTH_STORING = 2048


def stored(array: Array) -> Array:
    """Have the compiler store a long array. It would otherwise compute it again inside each operation that reads it."""
    return jax.lax.optimization_barrier(array) if array.size >= _WORTH_STORING else array


def pointwise(function: Callable[..., Array]) -> Callable[..., Array]:
    """Mark a function of arrays, each entry of whose result reads one entry of each argument, after broadcasting.

    Its linearisation would otherwise keep an array for every operation, and read them all again for each column of
    a Jacobian. Values and derivatives stay the same.
    """
    marked = jax.custom_jvp(function)

    def tangent(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        def slope(place: int) -> Array:
            def along(x: Array) -> Array:
                return function(*primals[:place], x, *primals[place + 1 :])

            return stored(jax.jvp(along, (primals[place],), (jnp.ones_like(primals[place]),))[1])

        value = function(*primals)
        terms = [
            slope(place) * jnp.broadcast_to(move, value.shape)
            for place, move in enumerate(tangents)
            if not isinstance(move, SymbolicZero)
        ]
        return value, reduce(jnp.add, terms) if terms else jnp.zeros_like(value)

    marked.defjvp(tangent, symbolic_zeros=True)
    return wraps(function)(lambda *arguments: stored(marked(*arguments)))
