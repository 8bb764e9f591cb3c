"""Roots by Newton's method, for systems that solve their own linearisation, with implicit derivatives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsearch.numerics.norms import max_norm
from jaxsearch.numerics.solvers.fixed_point import FixedPoint

Linearisation = tuple[Array, Callable[[Array], Array]]
"""The residual at a point, and the linear function that applies the inverse of its Jacobian there."""

# Full steps often raise the residual on their way to the root. They may, by this factor, which then halves each step.
_FIRST_ALLOWANCE = 30.0


class _Limits(NamedTuple):
    tolerance: float
    max_iterations: int
    max_step: float


class _State(NamedTuple):
    point: Array
    step: Array
    residual: Array
    ceiling: Array
    passes: Array


def find_root(
    linearise: Callable[[Any, Array], Linearisation],
    parameters: Any,
    start: Array,
    *,
    tolerance: float = 1e-11,
    max_iterations: int = 100,
    max_step: float = 1.0,
) -> FixedPoint:
    """Solve F(parameters, x) = 0.

    No Jacobian is formed here, so a system with structure can be large. Derivatives in `parameters` take one more
    linear solve at the root, in forward or reverse mode and to any order. They are NaN if there is no convergence.

    Args:
        linearise: Takes the parameters and a point. It must close over nothing that is differentiated.
        parameters: Any tree.
        start: The first iterate. The residual has its shape.
        tolerance: The largest accepted entry of the residual.
        max_iterations: The most steps.
        max_step: No entry moves further than this in one step. A step that raises the residual too far is halved.
    """
    limits = _Limits(tolerance, max_iterations, max_step)
    value, residual, iterations = _root(parameters, jax.lax.stop_gradient(start), linearise=linearise, limits=limits)
    return FixedPoint(value, residual, iterations, residual <= tolerance)


@eqx.filter_custom_jvp
def _root(parameters: Any, start: Array, *, linearise: Callable, limits: _Limits) -> tuple[Array, Array, Array]:
    def unfinished(state: _State) -> Array:
        return (state.residual > limits.tolerance) & (state.passes <= limits.max_iterations)

    def advance(state: _State) -> _State:
        trial, first = state.point + state.step, state.passes == 0
        gap, solve = linearise(parameters, trial)
        norm = jnp.sqrt(jnp.sum(gap**2))
        residual = max_norm(gap)
        step = jax.lax.cond(residual > limits.tolerance, lambda: -solve(gap), lambda: jnp.zeros_like(gap))
        step /= jnp.maximum(1.0, jnp.max(jnp.abs(step)) / limits.max_step)
        ceiling = jnp.where(first, _FIRST_ALLOWANCE * norm, jnp.maximum(state.ceiling / 2, norm))
        taken = _State(trial, step, residual, ceiling, state.passes + 1)
        shortened = state._replace(step=state.step / 2, passes=state.passes + 1)
        return jax.tree.map(lambda a, b: jnp.where(first | (norm < state.ceiling), a, b), taken, shortened)

    unknown = jnp.array(jnp.inf)
    last = jax.lax.while_loop(
        unfinished, advance, _State(start, jnp.zeros_like(start), unknown, unknown, jnp.zeros(()))
    )
    return last.point, last.residual, last.passes - 1


@_root.def_jvp
def _root_tangent(primals: Any, tangents: Any, *, linearise: Callable, limits: _Limits) -> Any:
    (parameters, start), (direction, _) = primals, tangents
    value, residual, iterations = found = _root(parameters, start, linearise=linearise, limits=limits)
    _, push = eqx.filter_jvp(lambda moved: linearise(moved, value)[0], (parameters,), (direction,))
    _, solve = linearise(parameters, value)
    response = jnp.zeros_like(value) if push is None else -solve(push)
    validity = jnp.where(residual <= limits.tolerance, 1.0, jnp.nan)
    return found, (validity * response, jnp.zeros_like(residual), jnp.zeros_like(iterations))
