"""The only module that imports jaxopt, so that it can go if a JAX release breaks it."""

import warnings
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from jaxsearch.inference.search.objective import Objective, Point
from jaxsearch.programs import jit

with warnings.catch_warnings():
    # It announces on import that it is no longer maintained.
    warnings.simplefilter("ignore", DeprecationWarning)
    import jaxopt

_BOX_RADIUS = 3.0


class _Box(NamedTuple):
    start: Array
    step: Array
    lower: Array
    upper: Array
    unit: Array
    tolerance: Array


def lbfgsb(objective: Objective, point: Point, x: NDArray, held: NDArray, tolerance: float) -> tuple[NDArray, int]:
    """Run L-BFGS-B on the parameters themselves, in a box around `x`, and count its evaluations.

    Only a diagonal scaling keeps a box a box, so this is slow where parameters are strongly correlated.
    """
    space, kept = objective.space, point.moving & ~held
    step = np.where(
        kept, np.minimum(point.own_error, 10 * np.maximum(point.reach, space.stretch(x) * space.bounded)), 0
    )
    lower, upper = (
        np.where(
            space.bounded, space.at(space.coordinates(x) + sign * _BOX_RADIUS) - x, sign * _BOX_RADIUS * point.reach
        )
        for sign in (-1, 1)
    )
    ends = (np.clip(end / np.where(kept, step, 1.0), -1e6, 1e6) for end in (lower, upper))
    box = _Box(*(jnp.asarray(np.asarray(part)) for part in (x, step, *ends, point.unit, tolerance)))
    found, evaluations = _run(objective, box)
    return np.clip(x + step * np.asarray(found), *space.limits()), int(evaluations)


@jit
def _run(objective: Objective, box: _Box) -> tuple[Array, Array]:
    def loss(z: Array) -> Array:
        return objective(objective.space.with_free(box.start + box.step * z)) / box.unit**2

    options = {"maxiter": 500, "history_size": 20, "implicit_diff": False, "tol": box.tolerance}
    solver = jaxopt.LBFGSB(lambda z: objective.differentiate(loss, z), value_and_grad=True, **options)
    found = solver.run(jnp.zeros_like(box.start), (box.lower, box.upper))
    return found.params, found.state.num_fun_eval
