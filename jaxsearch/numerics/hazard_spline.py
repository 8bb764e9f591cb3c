"""Laws of a positive variable whose hazard is a spline in its log.

The hazard, -d log S / d log x, has one level for each segment between two knots. Around each inner knot it passes
from one level to the next along a cubic, within the length of the shorter of the two segments. So any positive levels
give a law with a smooth density, and a short, steep segment does not spill over a long one.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from jaxsearch.numerics.interpolation import Cubics

MOST_BELOW = 1.0
"""The mass below the first knot is less than this, where the mass above it is 1."""


def _rounded_ramp(t: Array) -> Array:
    """Return the integral of a cubic step that rises from 0 at t = -1 to 1 at t = 1."""
    inside = jnp.clip(t, -1.0, 1.0)
    return jnp.where(t > 1, t, (1 + inside) ** 3 * (3 - inside) / 16)


def _survival(y: Array, knots: Array, hazard: Array, lower: Array, upper: Array) -> Float[Array, "row point"]:
    """Return the mass above each y. Points, knots and ends are in logs, measured from the first knot."""
    lengths = jnp.diff(knots, axis=1)
    real = lengths[:, 1:] > 0
    reach = jnp.where(real, jnp.minimum(lengths[:, :-1], lengths[:, 1:]), 1.0)[:, :, None]
    ramps = reach * _rounded_ramp((y[:, None, :] - knots[:, 1:-1, None]) / reach)
    changes = jnp.einsum("rs,rsp->rp", real * jnp.diff(hazard, axis=1), ramps)
    depth, limit = jnp.clip(y / lower, 0.0, 1.0), np.log1p(MOST_BELOW)
    below = limit * jnp.tanh(hazard[:, :1] * lower * (depth - depth**3 + depth**4 / 2) / limit)
    past = jnp.clip((y - knots[:, -1:]) / (upper - knots[:, -1:]), 0.0, 1.0)
    return jnp.exp(-jnp.where(y < 0, below, hazard[:, :1] * y) - changes) * (1 - past**3) ** 3


def hazards_through(knots: NDArray, survival: NDArray) -> NDArray:
    """Return the levels at which one law has this survival at each knot after the first, if they are not near 0."""
    lengths, falls = np.diff(np.log(knots)), -np.diff(np.log(survival), prepend=0.0)
    # At an inner knot, the rounding has added 3/16 of its reach times the change in level to the cumulative hazard.
    changes = np.diff(np.eye(len(lengths)), axis=0)
    rounding = changes.T @ (3 / 16 * np.minimum(lengths[:-1], lengths[1:])[:, None] * changes)
    return np.maximum(np.linalg.solve(np.diag(lengths) - rounding, falls), 0.2 * falls / lengths)


class SplineTable(eqx.Module):
    """Such laws, one a row, tabulated in logs. Each has a mass of 1 above its first knot.

    Past the last knot the hazard stays level, as in a Pareto law, and the survival function is tapered to 0 at
    `upper`. Below the first knot the density continues smoothly and fades out by `lower`, so survival there exceeds 1.
    """

    log_lower: Float[Array, "row 1"]
    step: Float[Array, "row 1"]
    table: Cubics
    integral: Cubics
    """Of the survival function, from each point upward."""
    deviation: Float[Array, " row"]
    """A width that a narrow peak shrinks: the inverse of the mean density."""

    def __init__(
        self,
        knots: Float[Array, "row knot"],
        hazard: Float[Array, "row segment"],
        lower: Float[Array, " row"],
        upper: Float[Array, " row"],
        cells: int,
    ) -> None:
        """A row with fewer segments repeats its last knot, and the hazards of the empty segments are not read."""
        self.log_lower, self.step = jnp.log(lower)[:, None], jnp.log(upper / lower)[:, None] / cells
        origin = jnp.log(knots[:, :1])
        nodes = self.log_lower + self.step * np.arange(cells + 1.0)[None, :]
        ends = (self.log_lower - origin, nodes[:, -1:] - origin)
        values, slopes = jax.jvp(
            lambda y: _survival(y, jnp.log(knots) - origin, hazard, *ends),
            (nodes - origin,),
            (jnp.broadcast_to(self.step, nodes.shape),),
        )
        self.table = Cubics(values, slopes)
        stretch = self.step * jnp.exp(nodes)
        height, tilt = values * stretch, (slopes + self.step * values) * stretch
        areas = (height[:, :-1] + height[:, 1:]) / 2 - jnp.diff(tilt, axis=1) / 12
        self.integral = Cubics(jnp.pad(jax.lax.cumsum(areas, 1, reverse=True), ((0, 0), (0, 1))), -height)
        self.deviation = values[:, 0] ** 2 / jnp.sum(slopes**2 / stretch, axis=1)

    def _position(self, x: Array) -> Array:
        position = (jnp.log(jnp.maximum(x, 1e-200)) - self.log_lower) / self.step
        return jnp.clip(position, 0.0, self.table.values.shape[1] - 1.0)

    def survival(self, x: Float[Array, "row point"]) -> Float[Array, "row point"]:
        """Return the mass above x."""
        return jnp.maximum(self.table.at(self._position(x)), 0.0)

    def upper_sum(self, x: Float[Array, "row point"], survival: Float[Array, "row point"]) -> Array:
        """Return E[X; X > x], given the mass above x."""
        return jnp.maximum(x, jnp.exp(self.log_lower)) * survival + self.integral.at(self._position(x))
