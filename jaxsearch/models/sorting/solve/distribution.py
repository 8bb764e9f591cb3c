"""A step towards the stationary distribution that covers many periods at once.

The law of motion needs thousands of periods to settle, and the exact chain of one worker type has J (1 + Ny) states.
Here poached workers are pooled: those who stay in a location, and all who cross between locations, are dealt out in
proportion to today's arrivals. That chain agrees with the true one at today's distribution, and reduces to J
equations. One implicit step of it has the same fixed points as the law of motion.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsearch.models.sorting.equations import TINY, Rules, Shares, relocate, run_period
from jaxsearch.models.sorting.parameters import Parameters
from jaxsearch.models.sorting.poaching import Cells
from jaxsearch.models.sorting.solve.values import apply_inverse

# One over the periods that a step covers. It is not 0, so that locations that nobody leaves keep their workers.
DECAY = 1e-5


def long_step(model: Parameters, rules: Rules, shares: Shares, decay: Array | float = DECAY) -> Shares:
    """Return about where the distribution would be after 1 / decay periods, if offers stayed as they are."""
    period = run_period(model, rules, shares[:, :, 0], shares[:, :, 1:])
    change = period.shares - shares
    now, direction = jax.lax.stop_gradient((period, rules.direction))
    keep, stay_near, go_far = now.keep, now.keep * now.quit_near, now.keep * now.quit_far
    tenure = 1 / (decay + 1 - keep + stay_near + go_far)

    def profile(arrivals: Cells, axes: tuple[int, ...]) -> Cells:
        arrivals = jnp.maximum(arrivals, 0.0) + 1e-14 * now.market.offers + TINY
        return arrivals / arrivals.sum(axis=axes, keepdims=True)

    climbers = tenure * profile(now.poached_near, (2,))
    climbers /= 1 - (stay_near * climbers).sum(axis=2, keepdims=True)

    def settle(entrants: Cells) -> Cells:
        """Return the employment that a flow into jobs sustains, until it separates or leaves its location."""
        return tenure * entrants + climbers * (stay_near * tenure * entrants).sum(axis=2, keepdims=True)

    direct, per_seeker, per_mover = map(settle, (change[:, :, 1:], now.hiring, profile(now.poached_far, (1, 2))))
    (direct_fired, seeker_fired, mover_fired), (direct_far, seeker_far, mover_far) = (
        [(rate * stock).sum(axis=2) for stock in (direct, per_seeker, per_mover)] for rate in (1 - keep, go_far)
    )
    again = 1 / (1 - mover_far.sum(axis=1, keepdims=True))
    movers, movers_per_seeker = again * direct_far.sum(axis=1, keepdims=True), again * seeker_far
    waiting, idle = (1 - now.hiring.sum(axis=2)) / (1 + decay), change[:, :, 0] / (1 + decay)
    matrix = np.eye(len(model.locations)) * (1 - seeker_fired)[:, :, None]
    matrix -= direction.swapaxes(1, 2) * waiting[:, None, :] + mover_fired[:, :, None] * movers_per_seeker[:, None, :]
    seekers: Array = apply_inverse(matrix, relocate(direction, idle) + direct_fired + mover_fired * movers)
    movers += (movers_per_seeker * seekers).sum(axis=1, keepdims=True)
    employed = direct + seekers[:, :, None] * per_seeker + movers[:, :, None] * per_mover
    shares += jnp.concatenate([(idle + waiting * seekers)[:, :, None], employed], axis=2)
    return shares / shares.sum(axis=(1, 2), keepdims=True)
