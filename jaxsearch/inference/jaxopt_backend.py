"""The only module that imports jaxopt, so that it can go if a JAX release breaks it."""

import warnings
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from jaxsearch.inference.moments import Objective

with warnings.catch_warnings():
    # It announces on import that it is no longer maintained.
    warnings.simplefilter("ignore", DeprecationWarning)
    import jaxopt

_BOX_RADIUS = 3.0


class _Box(NamedTuple):
    start: Array
    unit: Array
    lower: Array
    upper: Array


def lbfgsb(objective: Objective, raw: NDArray, jacobian: NDArray, tolerance: float) -> tuple[NDArray, int]:
    """Run L-BFGS-B on the parameters themselves, in a box around `raw`, and count its evaluations.

    Only a diagonal scaling keeps a box a box, so this is slow where parameters are strongly correlated.
    """
    space = objective.predictions.space
    free = np.asarray(space.free)
    start, lower, upper = (np.asarray(space.constrain(raw + shift))[free] for shift in (0, -_BOX_RADIUS, _BOX_RADIUS))
    unit = np.asarray(space.slopes(raw)) / np.sqrt(np.sum(jacobian**2, axis=0) + 1)
    box = _Box(*map(jnp.asarray, (start, unit, (lower - start) / unit, (upper - start) / unit)))
    found, evaluations = _run(objective, box, jnp.asarray(tolerance))
    return space.unconstrain(space.with_free(box.start + box.unit * found)), int(evaluations)


@eqx.filter_jit
def _run(objective: Objective, box: _Box, tolerance: Array) -> tuple[Array, Array]:
    predictions = objective.predictions

    def loss(z: Array) -> Array:
        predicted = predictions.predict(predictions.space.with_free(box.start + box.unit * z))
        return jnp.sum(objective.weights(predicted - objective.data) ** 2) / 2

    solver = jaxopt.LBFGSB(
        jax.value_and_grad(loss), value_and_grad=True, maxiter=500, history_size=20, implicit_diff=False, tol=tolerance
    )
    found = solver.run(jnp.zeros_like(box.start), (box.lower, box.upper))
    return found.params, found.state.num_fun_eval
