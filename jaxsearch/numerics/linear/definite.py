"""Solving stacks of positive definite systems."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from jaxsearch.numerics.linear.lapack import in_turn


def definite_solver(matrices: Float[Array, "stack row row"]) -> Callable[[Float[Array, "stack row column"]], Array]:
    """Factor the matrices, and return the function that applies their inverses. It has derivatives in both."""
    factors = jax.vmap(in_turn(jnp.linalg.cholesky))(jax.lax.stop_gradient(matrices))
    substitute = jax.vmap(in_turn(lambda factor, target: cho_solve((factor, True), target)))

    def solve(targets: Array) -> Array:
        return jax.lax.custom_linear_solve(
            lambda x: matrices @ x, targets, lambda _, target: substitute(factors, target), symmetric=True
        )

    return solve
