"""The equilibrium in which firms choose their locations and wages, for one market and skill."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsearch.models.zones.equations import ByJob, Cell, Industry, at_choices
from jaxsearch.models.zones.parameters import Parameters
from jaxsearch.models.zones.solve.firms import choose_by_type
from jaxsearch.models.zones.solve.flows import steady_state
from jaxsearch.numerics.solvers.fixed_point import FixedPoint, fixed_point, iterate

_DAMPING, _PLAIN_PASSES, _MEMORY, _REACH = 0.3, 5, 20, 0.3
_STRIDE, _MOST_ATTEMPTS = np.log(3.0), 16


class _Path(NamedTuple):
    found: FixedPoint
    anchor: ByJob
    solved: Array
    """The log of the least softening that has a solution so far, which is `anchor`. Infinite before the first."""
    trying: Array
    stride: Array
    attempts: Array


def solve_sizes(p: Parameters, cell: Cell, industry: Industry) -> FixedPoint:
    """Return the log firm sizes, by location and wage, at which firms make the choices that bring those sizes.

    Sizes are the unknowns because they are smooth, where log offers plunge in bins that hardly matter. If the iteration
    fails, it solves an economy with larger taste shocks and softer caps, and walks back from there.
    """
    tolerance, limit = p.numerics.tolerance, p.numerics.max_iterations

    def log_size(facing: Cell, offers: ByJob, firms: Array) -> ByJob:
        return jnp.log(steady_state(p, facing, offers).per_offer / firms[:, None])

    def step(sizes: ByJob, softening: Array | float = 1.0) -> ByJob:
        soft = p.replace(wage_taste_scale=softening * p.wage_taste_scale, cap_smoothing=softening * p.cap_smoothing)
        choices = choose_by_type(soft, industry.productivity, industry.agglomeration, jnp.exp(sizes))
        return sizes + _DAMPING * (log_size(*at_choices(p, cell, industry, choices)) - sizes)

    def attempt(path: _Path) -> _Path:
        soft_step = partial(step, softening=jnp.exp(path.trying))
        found = iterate(
            soft_step,
            path.anchor,
            tolerance=tolerance,
            max_iterations=limit,
            memory=_MEMORY,
            plain=_PLAIN_PASSES,
            reach=_REACH,
        )
        solved = jnp.where(found.converged, path.trying, path.solved)
        stride = jnp.where(found.converged | jnp.isinf(solved), path.stride, jnp.minimum(path.stride, solved) / 2)
        trying = jnp.where(jnp.isinf(solved), path.trying + _STRIDE, jnp.maximum(solved - stride, 0.0))
        passes = path.found.iterations + found.iterations
        # Only an attempt on the economy itself says how well that is solved.
        kept = jax.tree.map(lambda new, old: jnp.where(path.trying == 0, new, old), found, path.found)
        kept = FixedPoint(kept.value, kept.residual, passes, kept.converged)
        anchor = jnp.where(found.converged, found.value, path.anchor)
        return _Path(kept, anchor, solved, trying, stride, path.attempts + 1)

    def solver(start: ByJob) -> FixedPoint:
        zero, unknown = jnp.zeros(()), jnp.full((), np.inf, dtype=float)
        first = _Path(FixedPoint(start, unknown, zero, jnp.array(False)), start, unknown, zero, zero + _STRIDE, zero)
        return jax.lax.while_loop(lambda x: ~x.found.converged & (x.attempts < _MOST_ATTEMPTS), attempt, first).found

    even = jnp.full((2, p.numerics.wage_bins), 1 / p.numerics.wage_bins)
    start = jax.lax.stop_gradient(log_size(cell, even, industry.reference))
    return fixed_point(step, start, tolerance=tolerance, max_iterations=limit, memory=_MEMORY, solver=solver)
