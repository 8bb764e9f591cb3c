"""Sums over every pair of a worker's job and another that may poach him, without forming the pairs."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsearch.models.sorting.parameters import Parameters
from jaxsearch.numerics.ladder import Ladder

Cells = Float[Array, "worker location firm"]

# Jobs whose values differ by less than this share of a period's largest output are tied, and nobody moves between them.
# Rounding would otherwise decide the flows between identical locations.
_TIE = 1e-9


class Ranking(eqx.Module):
    """Jobs in order of value. For each job, it sums over the others that it beats after paying for the move.

    With a cost for each pair, every location's ladder is searched for every job. With one cost, the sum over other
    locations is a search of one national ladder, less the job's own location searched at that same cost.
    """

    local: Ladder
    national: Ladder | None

    def __init__(self, value: Cells, costs: Float[Array, "#rung #job"], width: Array | None, tie: Array) -> None:
        types, count, firms = value.shape
        self.national = None
        if count == 1:
            thresholds = value
        elif costs.size > 1:
            thresholds = value[:, None, :, :] - (costs * (1 - jnp.eye(count)))[:, :, None]
        else:
            thresholds, everywhere = jnp.stack([value, value - costs[0, 0]], axis=2), value.reshape(types, -1)
            self.national = Ladder(everywhere, everywhere - costs[0, 0], width, tie)
        self.local = Ladder(value.reshape(-1, firms), thresholds.reshape(types * count, -1), width, tie)

    def sums(self, weights: Cells) -> tuple[Cells, Cells, Cells]:
        """Return the weighted sum of H within the job's location, that of H elsewhere, and that of G everywhere."""
        types, count, firms = weights.shape
        steps, ramps = (
            found.reshape(types, count, -1, firms) for found in self.local.steps_and_ramps(weights.reshape(-1, firms))
        )
        if count == 1:
            near, far, gain = steps[:, :, 0], jnp.zeros_like(weights), ramps[:, :, 0]
        elif self.national is None:
            own = jnp.eye(count)[:, :, None]
            near, far, gain = (steps * own).sum(axis=1), (steps * (1 - own)).sum(axis=1), ramps.sum(axis=1)
        else:
            all_steps, all_ramps = self.national.steps_and_ramps(weights.reshape(types, -1))
            near, far = steps[:, :, 0], all_steps.reshape(weights.shape) - steps[:, :, 1]
            gain = ramps[:, :, 0] + (all_ramps.reshape(weights.shape) - ramps[:, :, 1])
        if (width := self.local.width) is None:
            return near, far, gain
        # A job does not poach from itself.
        return near - weights / 2, far, gain - weights * (width / 6)


def _centred(surplus: Cells, value: Float[Array, "worker location"]) -> Cells:
    return surplus + (value - jax.lax.stop_gradient(value.mean(axis=1, keepdims=True)))[:, :, None]


def rank_jobs(model: Parameters, surplus: Cells, value: Array, unit: Array) -> tuple[Ranking, Ranking]:
    """Return the ranking that sums over the jobs that each job poaches from, and that over those it loses to."""
    joint, costs = _centred(surplus, value), model.moving_cost * model.cost_factor
    both = jax.vmap(lambda joint, costs: Ranking(joint, costs, model.smoothing, _TIE * unit))(
        jnp.stack([joint, -joint]), jnp.stack([costs, costs.T])
    )
    return jax.tree.map(lambda x: x[0], both), jax.tree.map(lambda x: x[1], both)


def moves_between(
    model: Parameters,
    surplus: Cells,
    value: Array,
    unit: Array,
    searchers: Cells,
    offers: Float[Array, "location firm"],
) -> Float[Array, "origin destination"]:
    """Return the job-to-job moves of `searchers`, the mass of the employed that looks in any one location."""
    joint = _centred(surplus, value)

    def from_origin(origin: tuple[Array, Array, Array]) -> Array:
        rungs, weights, costs = origin
        ladder = Ladder(rungs, (joint - costs[:, None]).reshape(len(joint), -1), model.smoothing, _TIE * unit)
        return (ladder.steps(weights).reshape(joint.shape) * offers).sum(axis=(0, 2))

    moves = jax.lax.map(from_origin, (joint.swapaxes(0, 1), searchers.swapaxes(0, 1), model.moving_costs))
    return moves if model.smoothing is None else moves - jnp.diag((searchers * offers).sum(axis=(0, 2)) / 2)
