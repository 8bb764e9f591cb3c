"""Aggregate productivity as a Markov chain."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, Int
from numpy.typing import NDArray
from scipy.special import ndtri

from jaxsearch.models.sorting.parameters import Parameters
from jaxsearch.programs import jit


def shock_chain(model: Parameters) -> tuple[Float[Array, " state"], Float[Array, "state state"]]:
    """Return productivity in each state, and the transition matrix."""
    numerics, rho = model.numerics, model.shock_persistence
    if numerics.shock_grid == "quantile":
        nodes = ndtri(np.linspace(numerics.grid_edge, 1 - numerics.grid_edge, numerics.shock_states))
        transition = jax.nn.softmax(-((nodes - rho * nodes[:, None]) ** 2) / (2 * (1 - rho**2)), axis=1)
    else:
        nodes = np.linspace(-3, 3, numerics.shock_states)
        below = ndtr(((nodes[1:] + nodes[:-1]) / 2 - rho * nodes[:, None]) / jnp.sqrt(1 - rho**2))
        transition = jnp.diff(below, axis=1, prepend=0.0, append=1.0)
    return jnp.exp(model.shock_sd * nodes), transition


@jit
def _walk(model: Parameters, draws: Float[Array, "history period"]) -> Int[Array, "history period"]:
    edges = jnp.cumsum(shock_chain(model)[1], axis=1)[:, :-1]

    def advance(state: Array, draw: Array) -> tuple[Array, Array]:
        return (edges[state] < draw[:, None]).sum(axis=1, dtype=jnp.int32), state

    return jax.lax.scan(advance, jnp.full(len(draws), (len(edges) - 1) // 2, jnp.int32), draws.T)[1].T


def draw_histories(model: Parameters, periods: int, seed: int, histories: range = range(1)) -> NDArray[np.int32]:
    """Return paths of states, counted from 0, that start at the middle one. Each depends on the seed and its number."""
    draws = np.stack([np.random.default_rng([seed, history]).random(periods) for history in histories])
    return np.asarray(_walk(model, jnp.asarray(draws)))
