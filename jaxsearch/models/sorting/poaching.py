"""Sums over every pair of a worker's job and another that may poach him, without forming the pairs."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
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

    ladders: tuple[Ladder, ...]

    def __init__(self, value: Cells, costs: Float[Array, "#rung #job"], width: Array | None, tie: Array) -> None:
        self.ladders = tuple(Ladder(*search, width, tie) for search in _searches(value, costs))

    def sums(
        self, weights: Cells, value: Cells, costs: Array, width: Array | None, *, ramps: bool
    ) -> list[tuple[Cells, Cells]]:
        """Return the weighted sum of H over the job's own location and over the others, and if `ramps` those of G."""
        types, count, firms = value.shape
        local, *national = (
            ladder.sums(weights, *search, width, ramps=ramps)
            for ladder, search in zip(self.ladders, _searches(value, costs), strict=True)
        )
        found = []
        for kind, sums in enumerate(x.reshape(types, count, -1, firms) for x in local):
            if national:
                near, far = sums[:, :, 0], national[0][kind].reshape(value.shape) - sums[:, :, 1]
            elif count > 1:
                own = np.eye(count)[:, :, None]
                near, far = (sums * own).sum(axis=1), (sums * (1 - own)).sum(axis=1)
            else:
                near, far = sums[:, :, 0], jnp.zeros_like(value)
            # A job does not poach from itself.
            found.append((near if width is None else near - weights * (0.5, width / 6)[kind], far))
        return found


def _searches(value: Cells, costs: Array) -> list[tuple[Array, Array]]:
    """Return the rungs and the thresholds of the local ladders, and of the national one if there is one."""
    types, count, firms = value.shape
    local = value.reshape(-1, firms)
    if count == 1:
        return [(local, local)]
    if costs.size > 1:
        thresholds = value[:, None, :, :] - (costs * (1 - np.eye(count)))[:, :, None]
        return [(local, thresholds.reshape(len(local), -1))]
    national, cost = value.reshape(types, -1), costs[0, 0]
    return [(local, jnp.concatenate([local, local - cost], axis=1)), (national, national - cost)]


def job_values(surplus: Cells, value: Float[Array, "worker location"]) -> Cells:
    """Return S + U, less a constant for each type that keeps it small."""
    if value.shape[1] == 1:
        return surplus
    return surplus + (value - jax.lax.stop_gradient(value.mean(axis=1, keepdims=True)))[:, :, None]


class Poaching(eqx.Module):
    """Which job wins each worker from which."""

    beats: Ranking
    loses_to: Ranking

    def __init__(self, model: Parameters, joint: Cells, unit: Array) -> None:
        costs = model.moving_cost * model.cost_factor
        both = jax.vmap(lambda joint, costs: Ranking(joint, costs, model.smoothing, _TIE * unit))(
            jnp.stack([joint, -joint]), jnp.stack([costs, costs.T])
        )
        self.beats, self.loses_to = jax.tree.map(lambda x: x[0], both), jax.tree.map(lambda x: x[1], both)

    def arrivals(self, model: Parameters, joint: Cells, searchers: Cells) -> tuple[Cells, Cells, Cells]:
        """Return the searchers who would take each job, from its location and from elsewhere, and their gain."""
        costs = model.moving_cost * model.cost_factor
        (near, far), gains = self.beats.sums(searchers, joint, costs, model.smoothing, ramps=True)
        return near, far, gains[0] + gains[1]

    def quits(self, model: Parameters, joint: Cells, offers: Float[Array, "location firm"]) -> tuple[Cells, Cells]:
        """Return the probabilities of an offer that beats each job, from its location and from elsewhere."""
        costs, weights = model.moving_cost * model.cost_factor.T, jnp.broadcast_to(offers, joint.shape)
        return self.loses_to.sums(weights, -joint, costs, model.smoothing, ramps=False)[0]


def moves_between(
    model: Parameters, joint: Cells, unit: Array, searchers: Cells, offers: Float[Array, "location firm"]
) -> Float[Array, "origin destination"]:
    """Return the job-to-job moves of `searchers`, the mass of the employed that looks in any one location."""

    @jax.checkpoint
    def from_origin(origin: tuple[Array, Array, Array]) -> Array:
        rungs, weights, costs = origin
        search = rungs, (joint - costs[:, None]).reshape(len(joint), -1), model.smoothing
        (willing,) = Ladder(*search, _TIE * unit).sums(weights, *search, ramps=False)
        return (willing.reshape(joint.shape) * offers).sum(axis=(0, 2))

    moves = jax.lax.map(from_origin, (joint.swapaxes(0, 1), searchers.swapaxes(0, 1), model.moving_costs))
    return moves if model.smoothing is None else moves - jnp.diag((searchers * offers).sum(axis=(0, 2)) / 2)
