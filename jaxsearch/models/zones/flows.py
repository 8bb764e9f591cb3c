"""The flows of workers of one skill in one market, and their steady state.

At each residence, state 0 is unemployment and state 1 + j n + b a job at workplace j in wage bin b.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsearch.models.zones.parameters import Parameters, shares
from jaxsearch.models.zones.residence import appeal, moving_costs, with_effects
from jaxsearch.numerics.linear.dominant import solve_dominant

ByState = Float[Array, "... residence state"]
ByJob = Float[Array, "... workplace bin"]


class Cell(NamedTuple):
    """What the workers of one skill in one market face, local wage offers aside."""

    offer_rate: Float[Array, "status workplace residence"]
    job_destruction: Array
    neighbourhood_effect: Float[Array, " location"]
    moving_cost: Float[Array, "origin destination"]
    commuting_cost: Float[Array, "residence workplace"]
    """In bins."""
    outsiders: Float[Array, " status"]
    outside_offers: Float[Array, " bin"]
    outside_earnings: Float[Array, " bin"]
    population: Float[Array, " location"]


class Workers(NamedTuple):
    """A steady state and its rates."""

    offer_rate: Float[Array, "... status workplace residence"]
    offers: ByJob
    """f."""
    choice: Float[Array, "... status origin destination"]
    """P: the chance of each residence, given an opportunity to move."""
    people: ByState
    """m."""
    total_rate: ByState
    """D."""
    exit_rate: ByState
    """The rate of leaving the market."""
    move_rate: ByState
    """The rate of moving to the market's other location."""
    entry: ByState
    per_offer: ByJob
    """L: employment for each unit of f."""
    residual: Array
    """The largest imbalance of a state, over the largest flow."""

    @property
    def employed(self) -> Float[Array, "... residence workplace bin"]:
        """The people who have a job."""
        return self.people[..., 1:].reshape(*self.people.shape[:-1], 2, -1)


def cells(p: Parameters, neighbourhood_effect: Array) -> Cell:
    """Return every cell, by market and skill."""

    def by_skill(values: Array) -> Array:
        return jnp.repeat(values[:, None], len(p.skills), axis=1)

    statuses = jnp.stack([p.outside_unemployment, 1 - p.outside_unemployment], axis=-1)
    return Cell(
        p.offer_rate,
        p.job_destruction,
        by_skill(neighbourhood_effect),
        by_skill(moving_costs(p)),
        by_skill(p.commuting_costs() / p.bin_width),
        p.outside_population[..., None] * statuses,
        shares(p.outside_offer_share),
        shares(p.earnings_share),
        p.population,
    )


def each_cell(function: Callable[..., Any], *arguments: Any) -> Any:
    """Apply a function of one cell to arguments that are by market and skill."""
    lead = jax.tree.leaves(arguments)[0].shape[:2]
    flat = jax.tree.map(lambda x: x.reshape(lead[0] * lead[1], *x.shape[2:]), arguments)
    return jax.tree.map(lambda x: x.reshape(*lead, *x.shape[1:]), jax.vmap(function)(*flat))


def beats(gain: Any) -> Array:
    """Return T: the chance that one wage beats another, if both are uniform in bins that are `gain` bins apart."""
    gain = jnp.clip(gain, -1.0, 1.0)
    return jnp.where(gain < 0, (1 + gain) ** 2 / 2, 1 - (1 - gain) ** 2 / 2)


def steady_state(p: Parameters, cell: Cell, offers: ByJob) -> Workers:
    """Solve (diag(D) - Q') m = entry."""
    n = offers.shape[-1]
    bins, has_job = np.arange(n), np.arange(1 + 2 * n) > 0

    def by_state(unemployed: Array, employed: Array) -> ByState:
        return jnp.concatenate([unemployed[:, None], jnp.broadcast_to(employed, (2, 2 * n))], axis=1)

    values = with_effects(appeal(p.prospect_weight, cell.offer_rate, cell.moving_cost), cell.neighbourhood_effect)
    choice, settling = jax.nn.softmax(values), jax.nn.softmax(values[:, 2, :2])
    mobility = p.move_opportunity_rate * choice
    across = jnp.stack([mobility[:, 0, 1], mobility[:, 1, 0]], axis=1)
    move = by_state(across[0], across[1][:, None])

    net = (bins - cell.commuting_cost[..., None]).reshape(2, 2 * n)
    accept, over_outside = beats(net[:, None, :] - net[:, :, None]), beats(net[..., None] - bins)
    # By status and residence: the rate of offers of each job for each unit of f, then that of offers from C.
    reach, called = jnp.repeat(cell.offer_rate[:, :2].mT, n, axis=-1), cell.offer_rate[:, 2, :2]
    f, arrivals = offers.ravel(), reach[:, :2] * offers.ravel()
    poached = called[1][:, None] * ((1 - over_outside) @ cell.outside_offers)
    exits = by_state(mobility[0, :2, 2] + called[0], mobility[1, :2, 2, None] + poached)
    jobs = by_state(arrivals[0].sum(1), (accept * arrivals[1][:, None, :]).sum(-1))
    total = jobs + cell.job_destruction * has_job + move + exits

    recruits = (cell.outsiders[:, None] * settling)[..., None] * reach[:, 2:]
    recruits = recruits[0] + recruits[1] * (over_outside @ cell.outside_earnings)
    entry = by_state(cell.outsiders @ mobility[:, 2, :2], recruits * f)

    # A residence that nobody leaves starts afresh at each layoff. One unit of layoffs gives its shape.
    closed = (p.move_opportunity_rate == 0) & (called.sum(0) == 0)
    layoff = jnp.where(closed, 0.0, cell.job_destruction)

    def hires(people: ByState) -> Array:
        return reach[0, :2] * people[:, :1] + reach[1, :2] * (people[:, 1:, None] * accept).sum(1)

    def net_outflow(people: ByState, layoff: Array) -> ByState:
        return total * people - by_state(layoff * people[:, 1:].sum(1), f * hires(people)) - (move * people)[::-1]

    matrix = _balance_matrix(total, layoff, move, arrivals, accept)
    source = (entry + closed[:, None] * ~has_job).ravel()
    people = solve_dominant(lambda x: net_outflow(x.reshape(2, -1), layoff).ravel(), matrix, source).reshape(2, -1)
    people *= jnp.where(closed, cell.population / people.sum(1), 1.0)[:, None]

    rate, leaving = total[:, 1:], move[:, 1:]
    per_offer = ((rate[::-1] + leaving) * (hires(people) + recruits)).sum(0) / (rate.prod(0) - leaving.prod(0))
    gap = jax.lax.stop_gradient((net_outflow(people, cell.job_destruction) - entry) / jnp.max(total * people))
    residual = jnp.max(jnp.abs(gap)) + 0 * gap.sum()
    return Workers(
        cell.offer_rate, offers, choice, people, total, exits, move, entry, per_offer.reshape(2, n), residual
    )


def _balance_matrix(total: Array, layoff: Array, move: Array, arrivals: Array, accept: Array) -> Array:
    """Return diag(D) - Q', whose rows are destinations."""
    own = np.eye(total.shape[1])
    hired = jnp.concatenate([arrivals[0][..., None], arrivals[1][..., None] * accept.mT], axis=2)
    within = total[:, None, :] * own - jnp.concatenate([layoff[:, None, None] * (1 - own[0]), hired], axis=1)
    return jnp.block([[within[0], -move[1] * own], [-move[0] * own, within[1]]])


def implied_productivity(p: Parameters, per_offer: ByJob) -> ByJob:
    """Return the q at which each wage meets the posting condition. It is NaN where firm size does not rise."""
    slope = jnp.asarray(jnp.gradient(jnp.log(per_offer), axis=-1)) / p.bin_width
    relief = p.relief_scale * np.array([[0.0], [1.0]]) * (p.wages <= p.wage_cap_ratio * p.minimum_wage)
    rising = slope > 1e-8
    return jnp.where(rising, (1 + p.payroll_tax * (1 - relief)) * (p.wages + 1 / jnp.where(rising, slope, 1)), jnp.nan)
