"""Solving stacks of positive definite systems, one matrix at a time on a CPU.

jaxlib 0.10 spreads a batched LAPACK call over its thread pool, and waits for it from inside that pool. If as many such
calls run at once as the pool has threads, they wait for ever.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float


def _over_stack(function: Callable[..., Array]) -> Callable[..., Array]:
    return jax.vmap(sequential_vmap(function) if jax.default_backend() == "cpu" else function)


def definite_solver(matrices: Float[Array, "stack row row"]) -> Callable[[Float[Array, "stack row column"]], Array]:
    """Factor the matrices, and return the function that applies their inverses. It has derivatives in both."""
    factors = _over_stack(lambda matrix: jnp.linalg.cholesky(matrix))(jax.lax.stop_gradient(matrices))
    substitute = _over_stack(lambda factor, target: cho_solve((factor, True), target))

    def solve(targets: Array) -> Array:
        return jax.lax.custom_linear_solve(
            lambda x: matrices @ x, targets, lambda _, target: substitute(factors, target), symmetric=True
        )

    return solve
