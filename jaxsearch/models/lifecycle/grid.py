"""The wealth grid, and the lotteries that put any amount on it."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import NDArray

_UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Lottery(NamedTuple):
    """Amounts, each split between two adjacent nodes so that its mean is kept."""

    below: Int[Array, "..."]
    upper_share: Float[Array, "..."]
    cut: Float[Array, "..."]
    """What lay above the top of the grid."""

    def _cells(self, shape: tuple[int, ...]) -> Array:
        """Return the flat position of each lower node in an array whose last axis is the grid."""
        rows = jnp.arange(math.prod(shape[:-1]), dtype=jnp.int32).reshape(*shape[:-1], 1)
        return rows * shape[-1] + self.below

    def read(self, values: Array) -> Array:
        """Interpolate along the last axis of `values`. Its other axes broadcast against those of the amounts."""
        cells, flat = self._cells(values.shape), values.ravel()
        low, high = (flat.at[cells + k].get(**_UNCHECKED) for k in (0, 1))
        return low + self.upper_share * (high - low)

    def spread(self, mass: Array, shape: tuple[int, ...]) -> Array:
        """Put the mass at each amount on the nodes of an array of this shape. This is the transpose of `read`."""
        cells, upper = self._cells(shape), mass * self.upper_share
        low, high = (jnp.zeros(math.prod(shape)).at[cells].add(part, **_UNCHECKED) for part in (mass - upper, upper))
        return (low + jnp.pad(high[:-1], (1, 0))).reshape(shape)


@dataclass(frozen=True)
class WealthGrid:
    """Nodes g_k = top (k / (points - 1))^curvature."""

    points: int
    top: float
    curvature: float

    @property
    def nodes(self) -> NDArray:
        """The wealth at each node (g)."""
        return self.top * np.linspace(0, 1, self.points) ** self.curvature

    @property
    def widths(self) -> NDArray:
        """The width of each node's cell."""
        padded = np.pad(self.nodes, 1, mode="edge")
        return (padded[2:] - padded[:-2]) / 2

    def lottery(self, amounts: Array, first: int = 0) -> Lottery:
        """Split amounts among the nodes from `first` on, which are then counted from 0."""
        nodes, steps = self.nodes, self.points - 1
        kept = jnp.where(amounts > self.top, self.top, amounts)
        if first:
            kept = jnp.where(kept < nodes[first], nodes[first], kept)
        unit = jnp.maximum(jax.lax.stop_gradient(kept), 0) / self.top
        # A square root is several times faster than a power.
        root = jnp.sqrt(unit) if self.curvature == 2 else unit ** (1 / self.curvature)
        below = jnp.clip((steps * root).astype(jnp.int32), first, steps - 1)
        low, high = (self.top * ((below + k).astype(float) / steps) ** self._power for k in (0, 1))
        return Lottery(below - first, (kept - low) / (high - low), jnp.where(amounts > self.top, amounts - self.top, 0))

    @property
    def _power(self) -> float:
        return int(self.curvature) if self.curvature % 1 == 0 else self.curvature

    def dense(self, lottery: Lottery) -> Float[Array, "... node"]:
        """Return the probability of every node, along a new last axis."""
        step, share = jnp.arange(self.points) - lottery.below[..., None], lottery.upper_share[..., None]
        return jnp.where(step == 0, 1 - share, jnp.where(step == 1, share, 0.0))
