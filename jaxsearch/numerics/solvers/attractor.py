"""The fixed point that iterating a map leads to, and whether it is stable.

Anderson's and Newton's methods solve x = step(x) wherever a solution is near. With several, they can end at an unstable
one, or cross into the basin of another. The solver here keeps to the path of the iteration.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree
from numpy.typing import NDArray
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from jaxsearch.numerics.linear.operators import SMALL, gmres, solve_dense
from jaxsearch.numerics.norms import max_norm
from jaxsearch.numerics.solvers.fixed_point import FixedPoint, iterate

# After this many passes only slow motion is left, which a differential equation describes well.
_PLAIN_PASSES = 300
_MOST_STEPS = 200
# A step is accepted if the gap at its end is within this share of the gap at its start from the linear prediction.
_BEND = 0.25
_DIVERGED = 1e10
_LARGEST_DENSE = 500


class Attractor(FixedPoint):
    """A fixed point, and how it was found."""

    followed: Float[Array, ""]
    """1 if it was reached along the path of the iteration, else 0. Only floats can pass through `custom_root`."""


class _Flow(NamedTuple):
    point: Array
    gap: Array
    span: Array
    """How many passes of the map the next step stands for."""
    steps: Array


def _continue(gap: Callable[[Array], Array], start: Array, tolerance: float, max_steps: int) -> _Flow:
    """Follow dx/dt = gap(x) by implicit Euler steps that grow into Newton's (Kelley and Keyes, 1998).

    A step that is too long for an unstable direction would reverse it, and lead to the unstable point. It then runs
    against the gap or multiplies it, and is refused like one over which the map bends.
    """

    def unfinished(state: _Flow) -> Array:
        residual = max_norm(state.gap)
        return (residual > tolerance) & (residual < _DIVERGED) & (state.steps < max_steps)

    def advance(state: _Flow) -> _Flow:
        _, slope = jax.linearize(gap, state.point)

        def system(x: Array) -> Array:
            return x / state.span - slope(x)

        move = solve_dense(system, state.gap) if start.size <= SMALL else gmres(system, state.gap, 1e-4, _PLAIN_PASSES)
        found, size = gap(state.point + move), jnp.linalg.norm(state.gap)
        bend = jnp.linalg.norm(found - move / state.span) / size
        accepted = (bend <= _BEND) & (move @ state.gap > 0) & (jnp.linalg.norm(found) <= 2 * size)
        span = state.span * jnp.where(accepted, jnp.where(bend < _BEND / 4, 4.0, 1.5), 0.25)
        point, found = jnp.where(accepted, state.point + move, state.point), jnp.where(accepted, found, state.gap)
        return _Flow(point, found, span, state.steps + 1)

    return jax.lax.while_loop(unfinished, advance, _Flow(start, gap(start), jnp.array(8.0), jnp.array(0)))


def _has_derivative(function: Callable[[Array], Array], point: Array) -> bool:
    """Whether forward mode works. A host callback or a `custom_vjp` rules it out."""
    try:
        jax.eval_shape(lambda x: jax.jvp(function, (x,), (x,)), point)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True


def follow(
    step: Callable[[PyTree], PyTree], initial: PyTree, *, tolerance: float, max_iterations: int, memory: int
) -> Attractor:
    """Return the fixed point that iterating leads to. This has no derivative.

    Plain iteration comes first. If it is slow, pseudo-transient continuation follows its path in long steps. If it
    diverges or cycles, Anderson acceleration starts again from `initial`, and may end at any fixed point.
    """
    start, unravel = ravel_pytree(initial)

    @jax.jit
    def image(x: Array) -> Array:
        return ravel_pytree(step(unravel(x)))[0]

    def gap(x: Array) -> Array:
        return image(x) - x

    can_continue = _has_derivative(gap, start)
    passes = min(max_iterations, _PLAIN_PASSES) if can_continue else max_iterations
    plain = iterate(image, start, tolerance=tolerance, max_iterations=passes, memory=0)
    point, residual, iterations = plain.value, plain.residual, plain.iterations
    if passes < max_iterations:
        flow = _continue(gap, point, tolerance, min(max_iterations - passes, _MOST_STEPS))
        point, iterations = flow.point, iterations + flow.steps
        residual = jnp.where(plain.converged, residual, max_norm(flow.gap))
    followed = residual <= tolerance
    # A limit of 0 skips the loop, also for one member of a batch.
    left = jnp.where(followed, 0, max_iterations)
    mixed = iterate(image, start, tolerance=tolerance, max_iterations=left, memory=memory)
    better = ~followed & (mixed.converged | ~(residual <= mixed.residual)) & ~jnp.isnan(mixed.residual)
    point, residual = jnp.where(better, mixed.value, point), jnp.where(better, mixed.residual, residual)
    return Attractor(unravel(point), residual, iterations + mixed.iterations, residual <= tolerance, 1.0 * followed)


def leading_eigenvalues(slope: Callable[[NDArray], Array], size: int) -> NDArray:
    """Return eigenvalues of a linear map: all, or for a large one the largest in modulus and in real part.

    They are NaN if they cannot be computed.
    """
    try:
        if size <= _LARGEST_DENSE:
            return np.linalg.eigvals(np.array([slope(column) for column in np.eye(size)]))
        operator = LinearOperator((size, size), lambda x: np.array(slope(x.ravel())), dtype=float)
        start = np.random.default_rng(0).uniform(size=size)
        options = {"k": 1, "v0": start, "ncv": 40, "maxiter": 100, "tol": 1e-8, "return_eigenvectors": False}
        largest = eigs(operator, which="LM", **options)
        return largest if abs(largest[0]) < 1 else np.append(largest, eigs(operator, which="LR", **options))
    except (np.linalg.LinAlgError, ArpackError):
        return np.array([np.nan])
