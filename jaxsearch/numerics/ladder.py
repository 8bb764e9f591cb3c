"""Weighted sums of steps and ramps at many thresholds, by sorting and prefix sums.

The step H and the ramp G are those of a triangular shock on [-e, e], so G' = H. With no width they are 1{g > 0} and
max(g, 0).
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

_BLOCK = 32


def step(gain: Array, width: Array | None) -> Array:
    """Return H(gain): the probability that the gain plus the shock is positive."""
    if width is None:
        return (gain > 0).astype(float)
    t = jnp.clip(gain / width, -1.0, 1.0)
    return jnp.where(t < 0, (1 + t) ** 2 / 2, 1 - (1 - t) ** 2 / 2)


def ramp(gain: Array, width: Array | None) -> Array:
    """Return G(gain): the expected positive part of the gain plus the shock."""
    positive = jnp.where(gain > 0, gain, 0.0)
    if width is None:
        return positive
    return positive + width / 6 * (1 - jnp.minimum((2 * positive - gain) / width, 1.0)) ** 3


def prefix_sums(terms: Float[Array, "*rows n"]) -> Float[Array, "*rows n+1"]:
    """Return the sums of the first 0, 1, ..., n terms.

    Within a block of 32 this is a product with a triangle of ones, which a CPU does much faster than `cumsum`.
    """
    size = terms.shape[-1]
    if size <= _BLOCK:
        return terms @ np.triu(np.ones((size, size + 1)), 1)
    padding = [(0, 0)] * (terms.ndim - 1) + [(0, _BLOCK - size % _BLOCK)]
    within = prefix_sums(jnp.pad(terms, padding).reshape(*terms.shape[:-1], -1, _BLOCK))
    sums = within[..., :-1] + prefix_sums(within[..., -1])[..., :-1, None]
    return sums.reshape(*terms.shape[:-1], -1)[..., : size + 1]


def _pick(values: Array, places: Array) -> Array:
    return jnp.take_along_axis(values, places, axis=-1, mode="promise_in_bounds", wrap_negative_indices=False)


def _count_below(ordered: Float[Array, "rows n"], thresholds: Float[Array, "rows m"]) -> Int[Array, "rows m"]:
    """Search each sorted row by bisection."""
    size = ordered.shape[-1]

    def halve(turn: Array, count: Array) -> Array:
        trial = jnp.minimum(count + (1 << (size.bit_length() - 1 - turn)).astype(jnp.int32), size)
        return jnp.where(_pick(ordered, trial - 1) < thresholds, trial, count)

    return jax.lax.fori_loop(0, size.bit_length(), halve, jnp.zeros(thresholds.shape, jnp.int32))


class Ladder(eqx.Module):
    """Rows of rungs in rising order, and where each threshold falls among the rungs of its row.

    Near a threshold H and G are polynomials, whose sums follow from prefix sums of powers of the rungs. Those powers
    are taken about the start of each cluster of close rungs, so that no digits are lost however small the width is.
    """

    order: Int[Array, "rows n"]
    rungs: Float[Array, "rows n"]
    thresholds: Float[Array, "rows m"]
    cuts: Int[Array, "cut rows m"]
    """How many rungs lie below each threshold; with a width, below it less the width, it, and it plus the width."""
    width: Float[Array, ""] | None
    local_rungs: Float[Array, "rows n"] | None
    local_thresholds: Float[Array, "rows m"] | None
    """Both in widths from the start of the cluster."""

    def __init__(self, rungs: Array, thresholds: Array, width: Array | None, tie: Array | float = 0.0) -> None:
        """Sort and search. Without a width, a rung within `tie` of a threshold does not count as below it."""
        self.order = jnp.argsort(jax.lax.stop_gradient(rungs), axis=-1, stable=False).astype(jnp.int32)
        self.rungs, self.thresholds, self.width = _pick(rungs, self.order), thresholds, width
        ordered, levels, reach = jax.lax.stop_gradient((self.rungs, thresholds, width))
        shifts = -jnp.reshape(tie, 1) if reach is None else reach * np.array([-1.0, 0.0, 1.0])
        self.cuts = jax.vmap(lambda shift: _count_below(ordered, levels + shift))(shifts)
        if reach is None or width is None:
            self.local_rungs = self.local_thresholds = None
            return
        opens = jnp.diff(ordered, axis=-1, prepend=-jnp.inf) > 2.5 * reach
        centres = jax.lax.cummax(jnp.where(opens, ordered, -jnp.inf), axis=1)
        nearest = _pick(centres, jnp.minimum(self.cuts[0], ordered.shape[-1] - 1))
        self.local_rungs = (self.rungs - centres) / width
        self.local_thresholds = jnp.where(self.cuts[0] < self.cuts[2], thresholds - nearest, 0.0) / width

    def steps(self, weights: Float[Array, "rows n"]) -> Float[Array, "rows m"]:
        """Return the sum over rungs of weight times H(threshold - rung)."""
        return self._sums(weights, ramps=False)[0]

    def steps_and_ramps(self, weights: Float[Array, "rows n"]) -> tuple[Array, Array]:
        """Return that sum, and the same with G."""
        return self._sums(weights, ramps=True)

    def _sums(self, weights: Array, ramps: bool) -> tuple[Array, Array]:
        weights, r, t = _pick(weights, self.order), self.local_rungs, self.local_thresholds
        terms = [weights, weights * self.rungs] if ramps else [weights]
        plain = len(terms)
        if r is not None:
            terms += [weights * r**power for power in range(1, 3 + ramps)]
        sums = prefix_sums(jnp.stack(terms))
        middle = self.cuts[len(self.cuts) // 2]
        steps = _pick(sums[0], middle)
        gains = self.thresholds * steps - _pick(sums[1], middle) if ramps else steps
        if t is None or self.width is None:
            return steps, gains
        ends = [[_pick(power, cut) for cut in self.cuts] for power in (sums[0], *sums[plain:])]
        below, above = ([end[side + 1] - end[side] for end in ends] for side in (0, 1))
        a, b = 1 - t, 1 + t
        steps += (b * (b * above[0] - 2 * above[1]) + above[2] - a * (a * below[0] + 2 * below[1]) - below[2]) / 2
        if ramps:
            cubes = a * (a * (a * below[0] + 3 * below[1]) + 3 * below[2]) + below[3]
            cubes += b * (b * (b * above[0] - 3 * above[1]) + 3 * above[2]) - above[3]
            gains += self.width / 6 * cubes
        return steps, gains
