"""The steady state of the workers of one skill in one market."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsearch.models.zones.equations import ByJob, ByState, Cell, worker_rates
from jaxsearch.models.zones.parameters import Parameters
from jaxsearch.numerics.linear.dominant import solve_dominant
from jaxsearch.numerics.norms import max_norm
from jaxsearch.numerics.smoothing import largest


class Workers(NamedTuple):
    """A steady state and its rates."""

    offer_rate: Float[Array, "... status workplace residence"]
    offers: ByJob
    """The distribution of wage offers at each workplace (f)."""
    choice: Float[Array, "... status origin destination"]
    """The chance of each residence, given an opportunity to move (P)."""
    people: ByState
    """The number of people in each state (m)."""
    total_rate: ByState
    """The rate at which a state ends, for any reason (D)."""
    exit_rate: ByState
    """The rate of leaving the market."""
    move_rate: ByState
    """The rate of moving to the market's other location."""
    entry: ByState
    per_offer: ByJob
    """Employment for each unit of a job's share of offers (L)."""
    residual: Array
    """The largest imbalance of a state, over the largest flow."""

    @property
    def employed(self) -> Float[Array, "... residence workplace bin"]:
        """The people who have a job."""
        return self.people[..., 1:].reshape(*self.people.shape[:-1], 2, -1)


def each_cell(function: Callable[..., Any], *arguments: Any) -> Any:
    """Apply a function of one cell to arguments that are by market and skill."""
    lead = jax.tree.leaves(arguments)[0].shape[:2]
    flat = jax.tree.map(lambda x: x.reshape(lead[0] * lead[1], *x.shape[2:]), arguments)
    return jax.tree.map(lambda x: x.reshape(*lead, *x.shape[1:]), jax.vmap(function)(*flat))


def steady_state(p: Parameters, cell: Cell, offers: ByJob) -> Workers:
    """Find the people in each state at whom its net outflow equals its entry from outside."""
    rates = worker_rates(p, cell, offers)
    # A residence that nobody leaves starts afresh at each layoff. One unit of layoffs gives its shape.
    closed = (p.move_opportunity_rate == 0) & (cell.offer_rate[:, 2, :2].sum(0) == 0)
    layoff = jnp.where(closed, 0.0, cell.job_destruction)
    matrix = _balance_matrix(rates.total, layoff, rates.move, rates.reach[:, :2] * rates.offers, rates.accept)
    source = (rates.entry + closed[:, None] * (np.arange(1 + offers.size) == 0)).ravel()
    flat = solve_dominant(lambda x: rates.net_outflow(x.reshape(2, -1), layoff).ravel(), matrix, source)
    people = flat.reshape(2, -1)
    people *= jnp.where(closed, cell.population / people.sum(1), 1.0)[:, None]
    gap = (rates.net_outflow(people, cell.job_destruction) - rates.entry) / largest(rates.total * people)
    flows = (rates.total, rates.exits, rates.move, rates.entry, rates.employment_per_offer(people))
    return Workers(cell.offer_rate, offers, rates.choice, people, *flows, max_norm(jax.lax.stop_gradient(gap)))


def _balance_matrix(total: Array, layoff: Array, move: Array, arrivals: Array, accept: Array) -> Array:
    """Return diag(D) - Q', whose rows are destinations."""
    own = np.eye(total.shape[1])
    hired = jnp.concatenate([arrivals[0][..., None], arrivals[1][..., None] * accept.mT], axis=2)
    within = total[:, None, :] * own - jnp.concatenate([layoff[:, None, None] * (1 - own[0]), hired], axis=1)
    return jnp.block([[within[0], -move[1] * own], [-move[0] * own, within[1]]])
