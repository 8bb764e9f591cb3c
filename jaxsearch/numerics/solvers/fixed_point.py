"""Fixed points by Anderson acceleration, differentiated by the implicit function theorem."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Bool, Float, PyTree

from jaxsearch.numerics.linear.operators import LARGEST_DENSE, SMALL, gmres, solve_dense
from jaxsearch.numerics.norms import max_norm

# A derivative needs fewer digits than the point it is taken at.
_TANGENT_SLACK = 100.0


class FixedPoint(eqx.Module):
    """The last iterate and how well it solves its equations."""

    value: Any
    residual: Float[Array, ""]
    """The largest entry of |step(value) - value|, or for a root, of the system's residual."""
    iterations: Float[Array, ""]
    """Evaluations of the map. A float, because an integer cannot pass through `custom_root`."""
    converged: Bool[Array, ""]


class _History(NamedTuple):
    point: Array
    following: Array
    residual: Array
    passes: Array
    last_image: Array
    last_gap: Array
    image_changes: Array
    gap_changes: Array
    gram: Array


def iterate(
    step: Callable[[PyTree], PyTree],
    initial: PyTree,
    *,
    tolerance: float | Array,
    max_iterations: int | Array,
    memory: int = 4,
    plain: int = 0,
    reach: float | None = None,
) -> FixedPoint:
    """Iterate `step` until no entry moves by more than `tolerance`. This loop has no derivative.

    Each iterate is the mix of the last `memory` images that minimises the linearised gap (Anderson, 1965). On a
    linear map that is a limited-memory GMRES. `memory=0` is plain iteration. The loop stops at a NaN.

    Far from the solution, mixing can overshoot. It starts after `plain` passes, and moves no entry beyond `reach`.
    """
    start, unravel = ravel_pytree(initial)

    def unfinished(state: _History) -> Array:
        return (state.residual > tolerance) & (state.passes < max_iterations)

    def advance(state: _History) -> _History:
        image = ravel_pytree(step(unravel(state.following)))[0]
        gap = image - state.following
        residual = max_norm(gap)
        following, images, gaps, gram = image, state.image_changes, state.gap_changes, state.gram
        if memory:
            slot, started = state.passes % memory, state.passes > 0
            change = started * (gap - state.last_gap)
            images = jax.lax.dynamic_update_index_in_dim(images, started * (image - state.last_image), slot, 0)
            gaps = jax.lax.dynamic_update_index_in_dim(gaps, change, slot, 0)
            newest, products = jnp.arange(memory) == slot, gaps @ change
            gram = jnp.where(newest[:, None], products[None, :], jnp.where(newest[None, :], products[:, None], gram))
            correction = _mixing_weights(gram, gaps @ gap) @ images
            if reach is not None:
                correction *= reach / jnp.maximum(jnp.max(jnp.abs(correction)), reach)
            following = image - (jnp.where(state.passes >= plain, correction, 0.0) if plain else correction)
        return _History(state.following, following, residual, state.passes + 1, image, gap, images, gaps, gram)

    empty, gram = jnp.zeros((memory, start.size)), jnp.zeros((memory, memory))
    first = _History(start, start, jnp.array(jnp.inf), jnp.array(0), start, start, empty, empty, gram)
    last = jax.lax.while_loop(unfinished, advance, first)
    return FixedPoint(unravel(last.point), last.residual, last.passes.astype(float), last.residual <= tolerance)


def _mixing_weights(gram: Float[Array, "memory memory"], overlap: Float[Array, " memory"]) -> Array:
    scale = jax.lax.rsqrt(jnp.diag(gram) + 1e-300)
    correlation = scale[:, None] * gram * scale[None, :] + 1e-12 * jnp.eye(len(gram))
    return scale * cho_solve(cho_factor(correlation), scale * overlap)


def fixed_point(
    step: Callable[[PyTree], PyTree],
    initial: PyTree,
    *,
    tolerance: float = 1e-10,
    max_iterations: int = 500,
    memory: int = 4,
    solver: Callable[[PyTree], FixedPoint] | None = None,
    stiff: bool = False,
    plain: int = 0,
    reach: float | None = None,
) -> FixedPoint:
    """Solve x = step(x), with derivatives in whatever `step` closes over.

    Derivatives solve (I - d step / dx) dx = d step at the solution, in forward or reverse mode and to any order, so
    their memory does not grow with the iterations. One that does not converge is NaN.

    Args:
        step: The map, on any tree of arrays. Scale its entries to about 1, since `tolerance` is absolute.
        initial: The first iterate.
        tolerance: The largest accepted entry of |step(x) - x|.
        max_iterations: The most evaluations of `step`.
        memory: The depth of Anderson acceleration.
        solver: Another way from `initial` to the same fixed point, for maps that `iterate` handles only nearby.
        stiff: Also find the derivatives that `iterate` cannot, as with a discount factor near 1.
        plain: The passes before acceleration starts.
        reach: The most that acceleration may move an entry.
    """

    def gap(point: PyTree) -> PyTree:
        return jax.tree.map(jnp.subtract, point, step(point))

    def solve(_: Callable, start: PyTree) -> tuple[PyTree, FixedPoint]:
        if solver is None:
            found = iterate(
                step, start, tolerance=tolerance, max_iterations=max_iterations, memory=memory, plain=plain, reach=reach
            )
        else:
            found = solver(start)
        floats_only: Any = {"value": None, "converged": None}
        return found.value, replace(found, **floats_only)

    def solve_linear(operator: Callable[[Array], Array], target: Array) -> Array:
        size = jnp.max(jnp.abs(target))
        unit, slack = target / jnp.where(size > 0, size, 1.0), _TANGENT_SLACK * tolerance
        value, converged = unit, jnp.array(False)
        if not stiff or unit.size > SMALL:
            found = iterate(
                lambda x: x - operator(x) + unit, unit, tolerance=slack, max_iterations=max_iterations, memory=memory
            )
            value, converged = found.value, found.converged

        def last_resort(_: tuple[Array, Array]) -> tuple[Array, Array]:
            dense = unit.size <= LARGEST_DENSE
            return solve_dense(operator, unit) if dense else gmres(
                operator, unit, tolerance, max_iterations
            ), jnp.array(True)

        if stiff:
            # Under `vmap` a `cond` takes both branches, while a loop runs only if some member of the batch needs it.
            value, _ = jax.lax.while_loop(lambda state: ~state[1], last_resort, (value, converged))
            converged |= jnp.all(jnp.abs(operator(value) - unit) <= slack)
        return jnp.where(converged, size * value, jnp.nan)

    def solve_tangent(operator: Callable[[PyTree], PyTree], target: PyTree) -> PyTree:
        # JAX cannot transpose a solve of several arrays of which one does not depend on the parameters.
        flat, unravel = ravel_pytree(target)

        def flat_operator(x: Array) -> Array:
            return ravel_pytree(operator(unravel(x)))[0]

        return unravel(jax.lax.custom_linear_solve(flat_operator, flat, solve_linear, solve_linear))

    value, found = jax.lax.custom_root(gap, initial, solve, solve_tangent, has_aux=True)
    return replace(found, value=value, converged=found.residual <= tolerance)
