"""Preconditioned L-BFGS within bounds. It costs one gradient a turn, and so batches well.

An estimation drives it from the host, where one compiled gradient serves every purpose. A bootstrap runs it as one
loop on the device, unless a gradient takes so long that the calls from the host cost nothing beside it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int
from numpy.typing import NDArray

from jaxsearch.programs import jit

_LBFGS = optax.scale_by_lbfgs(memory_size=21, scale_init_precond=False)
_EXCHANGES = 12


class Course(NamedTuple):
    """Where z may go, and when to stop."""

    preconditioner: Float[Array, "free free"]
    longest: Float[Array, " free"]
    """The most that each entry of P z changes in one step."""
    boxed: Int[Array, " boxed"]
    """The entries of P z that stay between `lower` and `upper`."""
    lower: Float[Array, " boxed"]
    upper: Float[Array, " boxed"]
    tolerance: Float[Array, ""]
    max_gradients: Array
    max_steps: Array


class Descent(NamedTuple):
    """The state of L-BFGS."""

    point: Array
    value: Array
    gradient: Array
    distance: Array
    """The root of twice the fall that the gradient promises. Away from the box, it is the gradient's length."""
    direction: Array
    length: Array
    memory: Any
    steps: Array
    gradients: Array

    @property
    def trial(self) -> Array:
        """Where the next gradient is wanted."""
        return self.point + self.length * self.direction

    def unfinished(self, course: Course) -> Array:
        """Whether to go on."""
        budget = (self.gradients < course.max_gradients) & (self.steps < course.max_steps) & (self.length > 1e-10)
        return (self.distance > course.tolerance) & budget


@jit
def _begin(zero: Float[Array, " free"]) -> Descent:
    """Return a state whose first trial is the origin, and which accepts any value there."""
    far, count = jnp.array(jnp.inf, float), jnp.array(0, int)
    return Descent(zero, far, zero, far, zero, jnp.ones(()), _LBFGS.init(zero), count - 1, count)


def descend(evaluate: Callable[[Array], tuple[Array, Array]], course: Course, opening: Any = None) -> Descent:
    """Minimise on the device, from z = 0, where `opening` may give the value and the gradient.

    With a preconditioner that whitens the information, the first step is a Gauss-Newton or BHHH step and the later
    ones learn the difference. A step is shortened until it lowers the loss, so a NaN only costs a gradient.
    """
    first = _begin(jnp.zeros_like(course.longest))
    if opening is not None:
        first = _advance(course, first, *opening)._replace(gradients=first.gradients)
    return jax.lax.while_loop(
        lambda state: state.unfinished(course), lambda state: _advance(course, state, *evaluate(state.trial)), first
    )


def descend_on_host(
    evaluate: Callable[[NDArray], tuple[float, NDArray]], course: Course, opening: Any = None
) -> Descent:
    """Do the same with a function that is called from Python."""
    state, limits = _begin(jax.device_put(np.zeros(len(course.longest)))), jax.device_get(course)
    if opening is not None:
        state = _advance(course, state, *opening)._replace(gradients=state.gradients)
    while (seen := jax.device_get(state._replace(memory=None))).unfinished(limits):
        value, gradient = evaluate(seen.trial)
        state = _advance(course, state, *jax.device_put((np.asarray(value), gradient)))
    return seen


@jit
def _advance(course: Course, state: Descent, value: Array, gradient: Array) -> Descent:
    slope, new_slope = state.gradient @ state.direction, gradient @ state.direction
    lower = value <= state.value + 1e-4 * state.length * slope
    # Near the minimum the fall is lost in the solver's noise, and the slope decides (Hager and Zhang, 2005).
    flatter = (value <= state.value + 1e-7 * jnp.abs(state.value)) & (jnp.abs(new_slope) <= -0.9 * slope)
    turned = _turn(course, state.trial, gradient, state.memory)
    moved = Descent(state.trial, value, gradient, *turned, state.steps + 1, state.gradients)
    vertex = -slope * state.length / (2 * (value - state.value - slope * state.length))
    shortened = state._replace(length=state.length * jnp.clip(jnp.nan_to_num(vertex), 0.1, 0.5))
    accepted = (lower | flatter) & jnp.isfinite(new_slope) & jnp.isfinite(value)
    following = jax.tree.map(lambda a, b: jnp.where(accepted, a, b), moved, shortened)
    return following._replace(gradients=state.gradients + 1)


def _turn(course: Course, point: Array, gradient: Array, memory: Any) -> tuple[Array, Array, Array, Any]:
    """Learn from the last step. Return the distance, the next direction, its first length, and the memory."""
    # A pair without positive curvature would spoil the inverse Hessian. Zero differences drop it.
    curved = (point - memory.params) @ (gradient - memory.updates) > 0
    memory = memory._replace(
        params=jnp.where(curved, memory.params, point), updates=jnp.where(curved, memory.updates, gradient)
    )
    ascent, memory = _LBFGS.update(gradient, memory, point)
    steepest, direction = -gradient, -ascent
    if course.boxed.size:
        rows = course.preconditioner[course.boxed]
        room = (course.lower - rows @ point, course.upper - rows @ point)
        # An update with zero differences applies the inverse Hessian and learns nothing.
        bent = jax.vmap(lambda v: _LBFGS.update(v, memory._replace(updates=v), point)[0])(jnp.vstack([gradient, rows]))
        steepest, direction = _project(steepest, rows, rows, *room), _project(-bent[0], rows, bent[1:], *room)
    distance = jnp.sqrt(jnp.abs(2 * gradient @ steepest + steepest @ steepest))
    length = jnp.minimum(1.0, 1 / jnp.max(jnp.abs(course.preconditioner @ direction) / course.longest))
    return distance, direction, length, memory


def _project(step: Array, rows: Array, bent: Array, lower: Array, upper: Array) -> Array:
    """Return the nearest step whose product with `rows` is in the box, in the metric that turns `rows` into `bent`."""
    size = jnp.linalg.norm(rows, axis=1)
    covariance, wanted = rows @ bent.T / size[:, None] / size, rows @ step / size
    lower, upper = lower / size, upper / size

    def exchange(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        side, _, _, count = state
        on = side != 0
        matrix = jnp.where(on[:, None] & on, covariance, 0.0) + jnp.diag(jnp.where(on, 1e-12, 1.0))
        push = jnp.linalg.solve(matrix, jnp.where(on, jnp.where(side < 0, lower, upper) - wanted, 0.0))
        reached = wanted + covariance @ push
        following = jnp.where(on, side * (side * push <= 0), 1.0 * (reached > upper) - 1.0 * (reached < lower))
        return following, push, (following != side).any(), count + 1

    start = (1.0 * (wanted > upper) - 1.0 * (wanted < lower), jnp.zeros_like(wanted), jnp.array(True), jnp.array(0))
    push = jax.lax.while_loop(lambda state: state[2] & (state[3] < _EXCHANGES), exchange, start)[1]
    return step + (push / size) @ bent
