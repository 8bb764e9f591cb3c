"""Linear systems whose diagonal dominates each column, such as the balance equations of a population."""

from collections.abc import Callable

import jax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxsearch.numerics.linear import lapack


def _factor(matrix: Array) -> Array:
    return jax.lax.linalg.lu(matrix)[0]


def _solve(factors: Array, b: Array) -> Array:
    return solve_triangular(factors, solve_triangular(factors, b, lower=True, unit_diagonal=True))


def _solve_transposed(factors: Array, b: Array) -> Array:
    return solve_triangular(factors, solve_triangular(factors, b, trans=1), trans=1, lower=True, unit_diagonal=True)


def solve_dominant(
    product: Callable[[Array], Array],
    matrix: Float[Array, "state state"],
    target: Float[Array, " state"],
    in_turn: bool = True,
) -> Array:
    """Solve matrix @ x = target by elimination, which swaps no rows in such a system.

    Derivatives go through `product`, the same matrix as a function, so that a structured one stays cheap. On a CPU,
    `vmap` takes the systems in turn. Without `in_turn` it batches them, which is faster for one matrix with many
    right-hand sides.
    """
    steps: list[Callable[..., Array]] = [_factor, _solve, _solve_transposed]
    factor, solve, transposed = map(lapack.in_turn, steps) if in_turn else steps
    factors = factor(jax.lax.stop_gradient(matrix))
    return jax.lax.custom_linear_solve(
        product, target, lambda _, b: solve(factors, b), lambda _, b: transposed(factors, b)
    )
