"""Solving a linear system that is given as a function, however near it is to singular."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import lu_factor, lu_solve, solve_triangular
from jaxtyping import Array, Float

SMALL, LARGEST_DENSE = 128, 2500
"""A dense solve is the cheapest way up to the first size, and affordable as a last resort up to the second."""
_FEWEST_DIRECTIONS, _MOST_DIRECTIONS, _MOST_NUMBERS = 20, 128, 2**22
_SHIFT, _REFINEMENTS = 1e-9, 3


def solve_dense(operator: Callable[[Array], Array], target: Float[Array, " n"]) -> Float[Array, " n"]:
    """Form the matrix and solve. The caller checks the result.

    The operator should be near I - J for a map's Jacobian J. If the map conserves a total, that is singular, and the
    solution is the one that leaves the total alone.
    """
    identity = jnp.eye(target.size)
    # One column at a time, since the map may hold large arrays of its own.
    matrix = jax.lax.map(operator, identity).T
    # The shift makes a singular matrix regular, and refinement removes the error that it brings.
    factors = lu_factor(matrix + _SHIFT * identity)
    return jax.lax.fori_loop(0, _REFINEMENTS, lambda _, x: x + lu_solve(factors, target - matrix @ x), 0 * target)


class _Arnoldi(NamedTuple):
    basis: Array
    hessenberg: Array
    null: Array
    """The vector orthogonal to the columns so far, with first entry 1. The residual falls as its norm rises."""
    size: Array


def gmres(operator: Callable[[Array], Array], target: Array, tolerance: float, max_products: int | Array) -> Array:
    """Solve by restarted GMRES (Saad and Schultz, 1986), which traces faster than JAX's. The caller checks it."""
    width = min(_MOST_DIRECTIONS, max(_FEWEST_DIRECTIONS, _MOST_NUMBERS // target.size))
    enough, slots = tolerance * jnp.linalg.norm(target), jnp.arange(width + 1)
    first = 1.0 * (slots == 0)

    def extend(state: _Arnoldi) -> _Arnoldi:
        vector, column = operator(state.basis[state.size]), jnp.zeros(width + 1)
        for _ in range(2):  # A second pass of Gram-Schmidt restores the orthogonality that rounding loses.
            overlap = state.basis @ vector
            vector, column = vector - overlap @ state.basis, column + overlap
        length, new = jnp.linalg.norm(vector) + 1e-150, state.size + 1
        return _Arnoldi(
            state.basis.at[new].set(vector / length),
            state.hessenberg.at[:, state.size].set(jnp.where(slots == new, length, column)),
            jnp.where(slots == new, -(column @ state.null) / length, state.null),
            new,
        )

    def restart(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        solution, residual, products = state
        norm = jnp.linalg.norm(residual)
        # Columns that stay unused are unit vectors on rows of their own, and so get no weight.
        start = _Arnoldi(jnp.outer(first, residual / norm), jnp.eye(width + 1, width, -1), first, jnp.array(0))
        found = jax.lax.while_loop(
            lambda x: (x.size < width) & (norm > enough * jnp.linalg.norm(x.null)), extend, start
        )
        orthogonal, triangular = jnp.linalg.qr(found.hessenberg)
        weights = solve_triangular(triangular, norm * orthogonal[0])
        left = (norm * first - found.hessenberg @ weights) @ found.basis
        return solution + weights @ found.basis[:-1], left, products + jnp.maximum(found.size, 1)

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        return (jnp.linalg.norm(state[1]) > enough) & (state[2] < max_products)

    return jax.lax.while_loop(unfinished, restart, (jnp.zeros_like(target), target, jnp.array(0)))[0]
