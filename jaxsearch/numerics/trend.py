"""The Hodrick-Prescott filter."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.linalg import cholesky_banded


def hp_cycle(series: Float[Array, "time column"], smoothing: float) -> Float[Array, "time column"]:
    """Return each column less its trend, in time proportional to its length, which must be at least 3.

    With D the second difference, the cycle is D' (I / smoothing + D D')^-1 D series. That leaves exactly 0 of a
    constant, however large the smoothing.
    """
    bands = np.repeat([[6 + 1 / smoothing], [-4.0], [1.0]], len(series) - 2, axis=1)
    own, first, second = cholesky_banded(bands, lower=True)

    def substitute(last: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[tuple[Array, Array], Array]:
        target, diagonal, near, far = row
        value = (target - near * last[0] - far * last[1]) / diagonal
        return (value, last[0]), value

    zeros, curvature = (jnp.zeros(series.shape[1:]),) * 2, jnp.diff(series, n=2, axis=0)
    half = jax.lax.scan(substitute, zeros, (curvature, own, np.roll(first, 1), np.roll(second, 2)))[1]
    solved = jax.lax.scan(substitute, zeros, (half, own, first, second), reverse=True)[1]
    return jnp.diff(jnp.pad(solved, ((2, 2), (0, 0))), n=2, axis=0)
