"""Solving the steady-state values of unemployment and of a match."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxsearch.models.sorting.equations import Payoffs, direct_search, surplus_terms, value_gap
from jaxsearch.models.sorting.parameters import Parameters
from jaxsearch.numerics.ladder import ramp, step
from jaxsearch.numerics.linear.lapack import in_turn


def apply_inverse(matrices: Float[ArrayLike, "worker n n"], targets: Float[Array, "worker n"]) -> Array:
    """Solve one system for each worker type, with no derivative in the matrices.

    That suits a step towards a root, whose place does not depend on them.
    """
    matrices = jax.lax.stop_gradient(jnp.asarray(matrices))
    inverses = 1 / matrices if matrices.shape[1] == 1 else jax.vmap(in_turn(jnp.linalg.inv))(matrices)
    return (inverses * targets[:, None, :]).sum(axis=2)


def improve_value(model: Parameters, flows: Payoffs, relative: Float[Array, "worker location"]) -> Array:
    """Take one Newton step, which is a step of policy iteration, on the steady-state value of unemployment."""
    option, direction = direct_search(model, relative)
    count, gap = len(model.locations), value_gap(model, flows, option, relative)
    return relative + apply_inverse(np.eye(count) - model.discount * direction + 1 / count, gap)


def steady_surplus(model: Parameters, flows: Payoffs, option: Float[Array, "worker location"]) -> Array:
    """Return the surplus of every match in the steady state."""
    net, survival = surplus_terms(model, flows, option)
    if model.smoothing is None:
        return jnp.where(net > 0, net / (1 - survival), net)
    return _smooth_surplus(net, survival, model.smoothing)


@jax.custom_jvp
def _smooth_surplus(net: Array, survival: Array, width: Array) -> Array:
    # The equation is convex, so Newton's method rises to the root from the unsmoothed one.
    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        surplus, _, passes = state
        rise = (net + survival * ramp(surplus, width) - surplus) / (1 - survival * step(surplus, width))
        return surplus + rise, jnp.max(jnp.abs(rise) / (width + jnp.abs(surplus))), passes + 1

    first = jnp.where(net > 0, net / (1 - survival), net), jnp.array(jnp.inf), jnp.array(0)
    return jax.lax.while_loop(lambda state: (state[1] > 1e-9) & (state[2] < 60), improve, first)[0]


@_smooth_surplus.defjvp
def _smooth_surplus_tangent(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    surplus, (_, survival, width) = _smooth_surplus(*primals), primals
    push = jax.jvp(lambda net, survival, width: net + survival * ramp(surplus, width), primals, tangents)[1]
    return surplus, push / (1 - survival * step(surplus, width))
