"""Markov chains in continuous time."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

_RESTART_RATE = 1e-11


def long_run_distribution(rates: Float[Array, "origin destination"], start: Float[Array, " state"]) -> Array:
    """Return where a chain with these jump rates ends up from the distribution `start`.

    This is the stationary distribution if there is only one. Otherwise each closed group of states keeps the mass
    that `start` sends to it, to about five digits. The chain restarts from `start` at 1e-11 of its fastest rate,
    which makes the system an M-matrix: its solution is positive, and accurate even in states that hold little.
    """
    own = jnp.eye(len(rates), dtype=bool)
    jumps = jnp.where(own, 0.0, rates)
    exits = jumps.sum(axis=1)
    restart = jax.lax.stop_gradient(_RESTART_RATE * jnp.max(exits)) + 1e-50
    mass = _solve_dominant(jnp.where(own, (exits + restart)[:, None], -jumps).T, restart * start)
    return mass / mass.sum()


def _solve_dominant(matrix: Float[Array, "state state"], target: Float[Array, " state"]) -> Array:
    """Solve a system whose diagonal dominates each column.

    Elimination then swaps no rows. Applying the swaps, as `jnp.linalg.solve` does, takes longer than the factoring.
    """
    factors = jax.lax.linalg.lu(jax.lax.stop_gradient(matrix))[0]

    def solve(_: object, b: Array) -> Array:
        return solve_triangular(factors, solve_triangular(factors, b, lower=True, unit_diagonal=True))

    def solve_transposed(_: object, b: Array) -> Array:
        return solve_triangular(factors, solve_triangular(factors, b, trans=1), trans=1, lower=True, unit_diagonal=True)

    return jax.lax.custom_linear_solve(lambda x: matrix @ x, target, solve, solve_transposed)
