"""Markov chains in continuous time."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsearch.numerics.linear.dominant import solve_dominant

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
    matrix = jnp.where(own, (exits + restart)[:, None], -jumps).T
    mass = solve_dominant(lambda x: matrix @ x, matrix, restart * start, in_turn=False)
    return mass / mass.sum()
