"""Preconditioned L-BFGS as one loop on the device, which costs one gradient a turn and so batches well."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

LONGEST_STEP = 1.0
"""No coordinate moves further than this in one step: a factor of e in a positive parameter."""


class Descent(NamedTuple):
    """Where L-BFGS stopped."""

    raw: Float[Array, " free"]
    value: Float[Array, ""]
    distance: Float[Array, ""]
    """The norm of the preconditioned gradient."""
    steps: Array
    gradients: Array


class _State(NamedTuple):
    point: Array
    value: Array
    gradient: Array
    direction: Array
    length: Array
    memory: Any
    steps: Array
    gradients: Array


@eqx.filter_jit
def descend(
    objective: Callable[[Array], Array],
    start: Float[Array, " free"],
    value: Float[Array, ""],
    gradient: Float[Array, " free"],
    preconditioner: Float[Array, "free free"],
    tolerance: Float[Array, ""],
    max_gradients: Array,
    max_steps: Array,
) -> Descent:
    """Minimise objective(start + preconditioner z) over z, from a known value and gradient in z at z = 0.

    With a preconditioner that whitens the Gauss-Newton Hessian, the first step is a Gauss-Newton step and the later
    ones learn the difference. A step is shortened until it lowers the objective, so a NaN only costs a gradient.
    """
    lbfgs = optax.scale_by_lbfgs(memory_size=20, scale_init_precond=False)
    evaluate = jax.value_and_grad(lambda z: objective(start + preconditioner @ z))

    def turn(point: Array, slope: Array, memory: Any) -> tuple[Array, Array, Any]:
        # A pair without positive curvature would spoil the inverse Hessian. Zero differences drop it.
        curved = (point - memory.params) @ (slope - memory.updates) > 0
        memory = memory._replace(
            params=jnp.where(curved, memory.params, point), updates=jnp.where(curved, memory.updates, slope)
        )
        ascent, memory = lbfgs.update(slope, memory, point)
        return -ascent, jnp.minimum(1.0, LONGEST_STEP / jnp.max(jnp.abs(preconditioner @ ascent))), memory

    def unfinished(state: _State) -> Array:
        budget = (state.gradients < max_gradients) & (state.steps < max_steps) & (state.length > 1e-10)
        return (jnp.linalg.norm(state.gradient) > tolerance) & budget

    def advance(state: _State) -> _State:
        point = state.point + state.length * state.direction
        value, gradient = evaluate(point)
        slope, new_slope = state.gradient @ state.direction, gradient @ state.direction
        lower = value <= state.value + 1e-4 * state.length * slope
        # Near the minimum the fall is lost in the solver's noise, and the slope decides (Hager and Zhang, 2005).
        flatter = (value <= state.value + 1e-7 * jnp.abs(state.value)) & (jnp.abs(new_slope) <= -0.9 * slope)
        moved = _State(point, value, gradient, *turn(point, gradient, state.memory), state.steps + 1, state.gradients)
        vertex = -slope * state.length / (2 * (value - state.value - slope * state.length))
        shortened = state._replace(length=state.length * jnp.clip(jnp.nan_to_num(vertex), 0.1, 0.5))
        accepted = (lower | flatter) & jnp.isfinite(new_slope)
        following = jax.tree.map(lambda a, b: jnp.where(accepted, a, b), moved, shortened)
        return following._replace(gradients=state.gradients + 1)

    origin, zero = jnp.zeros_like(start), jnp.array(0)
    first = _State(origin, value, gradient, *turn(origin, gradient, lbfgs.init(origin)), zero, zero)
    last = jax.lax.while_loop(unfinished, advance, first)
    raw = start + preconditioner @ last.point
    return Descent(raw, last.value, jnp.linalg.norm(last.gradient), last.steps, last.gradients)
