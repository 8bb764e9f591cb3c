"""Weighted sums of steps and ramps at many thresholds, by sorting and prefix sums.

The step H and the ramp G are those of a triangular shock on [-e, e], so G' = H. With no width they are 1{g > 0} and
max(g, 0).
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

_SHORT, _NARROW = 32, 256


def step(gain: Array, width: Array | float | None) -> Array:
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


def _take(rows: Array, places: Array) -> Array:
    return rows.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _running_totals(terms: Array) -> Array:
    """Return the sum of the terms before each, along the first axis.

    A CPU is several times slower at `cumsum` than at a loop or, for few terms, a product with a triangle of ones.
    """
    if len(terms) <= _SHORT and terms[0].size <= _NARROW:
        return jnp.matmul(np.tri(len(terms), k=-1), terms.reshape(len(terms), -1)).reshape(terms.shape)
    return jax.lax.scan(lambda total, term: (total + term, total), jnp.zeros_like(terms[0]), terms)[1]


class Ladder(eqx.Module):
    """The order of the rungs in each row, and where each threshold falls among the rungs of its row.

    Near a threshold H and G are polynomials, whose sums follow from prefix sums of powers of the rungs. Those powers
    are taken about the start of each cluster of close rungs, so that no digits are lost however small the width is.
    Nothing stored here has a derivative, and all positions are in flattened arrays.
    """

    order: Int[Array, "n+1 rows"]
    """The rungs from the lowest. The last entry is padding."""
    cuts: Int[Array, "cut rows m"]
    """The first rung not below each threshold; with a width, not below it less the width, it, and it plus the width."""
    rung_centres: Float[Array, "n+1 rows"] | None
    threshold_centres: Float[Array, "rows m"] | None

    def __init__(
        self,
        rungs: Float[Array, "rows n"],
        thresholds: Float[Array, "rows m"],
        width: Array | None,
        tie: Array | float = 0.0,
    ) -> None:
        """Sort, and search by bisection. Without a width, a rung within `tie` of a threshold is not below it."""
        rungs, thresholds, width, tie = jax.lax.stop_gradient((rungs, thresholds, width, tie))
        rows, size = rungs.shape
        row = jnp.arange(rows, dtype=jnp.int32)[:, None]
        ordered, order = jax.lax.sort_key_val(rungs, row * size + jnp.arange(size, dtype=jnp.int32), is_stable=False)
        ordered, self.order = (jnp.pad(x.T, ((0, 1), (0, 0)), mode="edge") for x in (ordered, order))
        levels = (
            (thresholds - tie)[None]
            if width is None
            else thresholds + width * np.array([-1.0, 0.0, 1.0])[:, None, None]
        )

        def halve(turn: Array, cuts: Array) -> Array:
            leap = (rows << (size.bit_length() - 1 - turn)).astype(jnp.int32)
            trial = jnp.minimum(cuts + leap, size * rows + row)
            return jnp.where(_take(ordered.ravel(), trial - rows) < levels, trial, cuts)

        self.cuts = jax.lax.fori_loop(0, size.bit_length(), halve, jnp.broadcast_to(row, levels.shape))
        self.rung_centres = self.threshold_centres = None
        if width is not None:

            def cluster(last: tuple[Array, Array], rung: Array) -> tuple[tuple[Array, Array], Array]:
                centre = jnp.where(rung - last[0] > 2.5 * width, rung, last[1])
                return (rung, centre), centre

            self.rung_centres = jax.lax.scan(cluster, (ordered[0], ordered[0]), ordered)[1]
            nearest = _take(self.rung_centres.ravel(), self.cuts[0])
            self.threshold_centres = jnp.where(self.cuts[0] < self.cuts[2], nearest, thresholds)

    def sums(
        self, weights: Float[Array, "rows n"], rungs: Array, thresholds: Array, width: Array | None, *, ramps: bool
    ) -> tuple[Float[Array, "rows m"], ...]:
        """Return the sum over rungs of weight times H(threshold - rung), and if `ramps` the same with G.

        The rungs, thresholds and width are those that built the ladder. They are passed again for their derivatives.
        """
        weights, rungs = _take(weights.ravel(), self.order), _take(rungs.ravel(), self.order)
        terms = [weights, weights * rungs] if ramps else [weights]
        plain = len(terms)
        if width is not None:
            assert self.rung_centres is not None
            r = (rungs - self.rung_centres) / width
            terms += [weights * r**power for power in range(1, 3 + ramps)]
        totals = _take(_running_totals(jnp.stack(terms, axis=2)).reshape(-1, len(terms)), self.cuts)
        middle = totals[len(totals) // 2]
        steps, gains = middle[..., 0], thresholds * middle[..., 0] - middle[..., plain - 1]
        if width is not None:
            powers = (0, *range(plain, len(terms)))
            below, above = (
                [window[..., power] for power in powers] for window in (middle - totals[0], totals[2] - middle)
            )
            assert self.threshold_centres is not None
            t = (thresholds - self.threshold_centres) / width
            a, b = 1 - t, 1 + t
            steps += (b * (b * above[0] - 2 * above[1]) + above[2] - a * (a * below[0] + 2 * below[1]) - below[2]) / 2
            if ramps:
                cubes = a * (a * (a * below[0] + 3 * below[1]) + 3 * below[2]) + below[3]
                cubes += b * (b * (b * above[0] - 3 * above[1]) + 3 * above[2]) - above[3]
                gains += width / 6 * cubes
        return (steps, gains) if ramps else (steps,)
