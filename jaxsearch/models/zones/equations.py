"""The zones model's equations, for one skill in one market. Numbers in brackets are those of Sidibé (2011, essay 2).

Households choose a residence, workers flow between jobs and places, and firms choose wages, tax claims and a location.
At each residence, a worker's state 0 is unemployment and state 1 + j n + b a job at workplace j in wage bin b. A firm's
state 0 is the centre and state y its y-th year in the zone. Its last state is the zone without relief.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import log_sigmoid, logsumexp
from jaxtyping import Array, Float

from jaxsearch.models.zones.parameters import Parameters, shares
from jaxsearch.numerics.ladder import step

ByState = Float[Array, "... residence state"]


ByJob = Float[Array, "... workplace bin"]


ByFirmState = Float[Array, "... state"]


TAXES = ("payroll", "corporate", "business")


CLAIMS = (np.arange(8)[:, None] >> np.arange(3)) & 1
"""Whether each regime claims each of `TAXES`. Regime 0 claims nothing."""


# The bases of the caps: a third of gross profit, and 3% of capital.
_PROFIT_BASE, _BUSINESS_BASE = 1 / 3, 0.03


_BETWEEN = np.array([[0.0, 1, 0], [1, 0, 0], [0, 0, 0]])


_OUTSIDE = np.array([[0.0, 0, 1], [0, 0, 1], [1, 1, 0]])


def moving_costs(p: Parameters) -> Float[Array, "market origin destination"]:
    """Return the cost of each move, in logit units."""
    distance = p.distances[:, 1, None, None] * _BETWEEN + p.distances[:, 2, None, None] * _OUTSIDE
    return p.moving_cost * jnp.log1p(distance) * jnp.exp(p.floor_area ** (1 / 3))


def appeal(prospect_weight: Array, offer_rate: Array, cost: Array) -> Float[Array, "... status origin destination"]:
    """Return what each destination is worth (2.11), its neighbourhood effect aside."""
    prospects = jnp.cumsum(offer_rate.sum(-2), axis=-2)
    return prospect_weight * prospects[..., None, :] - cost


def with_effects(values: Array, effects: Float[Array, " location"]) -> Array:
    """Add xi to the value of each destination. Outside it is 0."""
    return values + jnp.append(effects, 0.0)


class Cell(NamedTuple):
    """What the workers of one skill in one market face, local wage offers aside."""

    offer_rate: Float[Array, "status workplace residence"]
    job_destruction: Array
    neighbourhood_effect: Float[Array, " location"]
    moving_cost: Float[Array, "origin destination"]
    commuting_cost: Float[Array, "residence workplace"]
    """The cost of each commute, in widths of a wage bin."""
    outsiders: Float[Array, " status"]
    outside_offers: Float[Array, " bin"]
    outside_earnings: Float[Array, " bin"]
    population: Float[Array, " location"]


def cells(p: Parameters, neighbourhood_effect: Array) -> Cell:
    """Return every cell, by market and skill."""
    statuses = jnp.stack([p.outside_unemployment, 1 - p.outside_unemployment], axis=-1)
    return Cell(
        p.offer_rate,
        p.job_destruction,
        p.by_skill(neighbourhood_effect),
        p.by_skill(moving_costs(p)),
        p.by_skill(p.commuting_costs() / p.bin_width),
        p.outside_population[..., None] * statuses,
        shares(p.outside_offer_share),
        shares(p.earnings_share),
        p.population,
    )


def beats(gain: Any) -> Array:
    """Return the chance that one wage beats another, if both are uniform in bins that are `gain` bins apart."""
    return step(gain, 1.0)


def by_state(bins: int, unemployed: Array, employed: Array) -> ByState:
    """Lay out the values of each residence's unemployed and employed along its states."""
    return jnp.concatenate([unemployed[:, None], jnp.broadcast_to(employed, (2, 2 * bins))], axis=1)


class Rates(NamedTuple):
    """The rates at which workers change their job and their residence."""

    offers: Float[Array, " job"]
    choice: Float[Array, "status origin destination"]
    reach: Float[Array, "status residence job"]
    """The rate of offers of each job, for each unit of its share of offers."""
    accept: Float[Array, "residence job offer"]
    move: ByState
    exits: ByState
    total: ByState
    recruits: Float[Array, "residence job"]
    """Hires from outside, for each unit of a job's share of offers."""
    entry: ByState

    def hires(self, people: ByState) -> Array:
        """Return the hires of residents into each job, for each unit of its share of offers."""
        return self.reach[0, :2] * people[:, :1] + self.reach[1, :2] * (people[:, 1:, None] * self.accept).sum(1)

    def net_outflow(self, people: ByState, layoff: Array) -> ByState:
        """Return those who leave each state, less those who reach it from another. In a steady state it is `entry`."""
        arriving = by_state(self.offers.size // 2, layoff * people[:, 1:].sum(1), self.offers * self.hires(people))
        return self.total * people - arriving - (self.move * people)[::-1]

    def employment_per_offer(self, people: ByState) -> ByJob:
        """Return the steady-state employment at each workplace and wage, for each unit of its share of offers (L)."""
        rate, leaving = self.total[:, 1:], self.move[:, 1:]
        hired = ((rate[::-1] + leaving) * (self.hires(people) + self.recruits)).sum(0)
        return (hired / (rate.prod(0) - leaving.prod(0))).reshape(2, -1)


def worker_rates(p: Parameters, cell: Cell, offers: ByJob) -> Rates:
    """Return the rates that follow from a distribution of wage offers."""
    n = offers.shape[-1]
    bins, has_job = np.arange(n), np.arange(1 + 2 * n) > 0

    values = with_effects(appeal(p.prospect_weight, cell.offer_rate, cell.moving_cost), cell.neighbourhood_effect)
    choice, settling = jax.nn.softmax(values), jax.nn.softmax(values[:, 2, :2])
    mobility = p.move_opportunity_rate * choice
    across = jnp.stack([mobility[:, 0, 1], mobility[:, 1, 0]], axis=1)
    move = by_state(n, across[0], across[1][:, None])

    net = (bins - cell.commuting_cost[..., None]).reshape(2, 2 * n)
    accept, over_outside = beats(net[:, None, :] - net[:, :, None]), beats(net[..., None] - bins)
    # By status and residence: the rate of offers of each job for each unit of f, then that of offers from C.
    reach, called = jnp.repeat(cell.offer_rate[:, :2].mT, n, axis=-1), cell.offer_rate[:, 2, :2]
    f, arrivals = offers.ravel(), reach[:, :2] * offers.ravel()
    poached = called[1][:, None] * ((1 - over_outside) @ cell.outside_offers)
    exits = by_state(n, mobility[0, :2, 2] + called[0], mobility[1, :2, 2, None] + poached)
    jobs = by_state(n, arrivals[0].sum(1), (accept * arrivals[1][:, None, :]).sum(-1))
    total = jobs + cell.job_destruction * has_job + move + exits

    recruits = (cell.outsiders[:, None] * settling)[..., None] * reach[:, 2:]
    recruits = recruits[0] + recruits[1] * (over_outside @ cell.outside_earnings)
    entry = by_state(n, cell.outsiders @ mobility[:, 2, :2], recruits * f)
    return Rates(f, choice, reach, accept, move, exits, total, recruits, entry)


def implied_productivity(p: Parameters, per_offer: ByJob) -> ByJob:
    """Return the q at which each wage meets the posting condition. It is NaN where firm size does not rise."""
    slope = jnp.asarray(jnp.gradient(jnp.log(per_offer), axis=-1)) / p.bin_width
    relief = p.relief_scale * np.array([[0.0], [1.0]]) * (p.wages <= p.wage_cap_ratio * p.minimum_wage)
    rising = slope > 1e-8
    return jnp.where(rising, (1 + p.payroll_tax * (1 - relief)) * (p.wages + 1 / jnp.where(rising, slope, 1)), jnp.nan)


class Firms(NamedTuple):
    """The behaviour of a type of firm."""

    log_posting: Float[Array, "... state regime bin"]
    value: ByFirmState
    go_odds: ByFirmState
    """The log odds of changing location at the end of the year."""
    log_law: ByFirmState
    """The stationary distribution."""
    relief: ByFirmState
    """The taxes that it expects to be forgiven in a year."""
    over_cap: ByFirmState
    """The chance that it takes relief while more than 10% above a cap."""
    residual: Array

    @property
    def zone_share(self) -> Array:
        """The long-run chance of being in the zone."""
        return jnp.exp(self.log_law[..., 1:]).sum(-1)


def post_wage(
    p: Parameters, rate: Array, output: Array, capital: Array, size: Array
) -> tuple[Array, Array, Array, Array]:
    """Return the log chance of each regime and wage in one state, the flow value, and the last two of `Firms`."""
    # Each claim has an axis of its own, so that nothing is computed for regimes that do not differ in it.
    claims = [np.arange(2).reshape(2, *[1] * (tax + 1)) for tax in range(3)]
    payroll, corporate, business = (1 - rate * claim for claim in claims)
    gross = p.periods_per_year * (output - (1 + p.payroll_tax * payroll) * p.wages) * size
    profit = (1 - p.corporate_tax * corporate) * gross - (1 + p.business_tax * business) * capital

    wage_use = p.wages / (p.wage_cap_ratio * p.minimum_wage)
    uses = (wage_use, _PROFIT_BASE * gross / p.profit_cap, _BUSINESS_BASE * capital / p.business_cap)
    small = (1 - size / p.size_cap) / p.cap_smoothing
    log_weight, over = log_sigmoid(small), jnp.zeros((), dtype=bool)
    for claim, use in zip(claims, uses, strict=True):
        room = (1 - use) / p.cap_smoothing
        log_weight += jnp.where(claim, log_sigmoid(room) - np.log(2), jnp.log1p(-jax.nn.sigmoid(room) / 2))
        over |= (claim == 1) & ((use > 1.1) | (size > 1.1 * p.size_cap)) & (rate > 0)
    log_weight, profit, over = (x.reshape(len(CLAIMS), -1) for x in (log_weight, profit, over))
    log_weight = jnp.concatenate([jnp.logaddexp(log_weight[:1], log_sigmoid(-small)), log_weight[1:]])

    terms = log_weight - np.log(len(size)) + profit / p.wage_taste_scale
    total = logsumexp(terms)
    chance = jnp.exp(terms - total)
    return terms - total, p.wage_taste_scale * total, jnp.sum(chance * (profit - profit[0])), jnp.sum(chance * over)


def location_values(value: Array, cost: Array, discount: Array) -> tuple[Array, Array]:
    """Return what staying and moving are worth at the end of a year. A value is its flow plus their log-sum."""
    stay = jnp.concatenate([value[:1], value[2:], value[-1:]])
    return discount * stay, discount * jnp.where(np.arange(len(value)) == 0, value[1], value[0]) - cost


def stationary_log_law(go_odds: Array) -> Array:
    """Return the log of the long-run chance of each state, given the log odds of moving from it."""
    onward = jnp.concatenate([jnp.zeros(1), log_sigmoid(go_odds[:1]), log_sigmoid(-go_odds[1:-1])])
    last = np.arange(len(go_odds)) == len(go_odds) - 1
    return jax.nn.log_softmax(jnp.cumsum(onward) - last * log_sigmoid(go_odds[-1]))


def log_postings(firms: Firms, mass: Float[Array, " firm_type"]) -> ByJob:
    """Return the log number of firms at each location and wage."""
    log_mass = jnp.where(mass > 0, jnp.log(jnp.where(mass > 0, mass, 1.0)), -jnp.inf)
    by_state = logsumexp((log_mass[:, None] + firms.log_law)[..., None, None] + firms.log_posting, axis=(0, 2))
    return jnp.stack([by_state[0], logsumexp(by_state[1:], axis=0)])


class Industry(NamedTuple):
    """The firms of one skill in one market."""

    productivity: Array
    mass: Array
    agglomeration: Array
    reference: Array
    """The numbers of firms at which the table's offer rates hold."""


def at_choices(p: Parameters, cell: Cell, industry: Industry, choices: Firms) -> tuple[Cell, ByJob, Array]:
    """Turn the firms' choices into the workers' cell, f and N."""
    postings = log_postings(choices, industry.mass)
    log_firms = jax.nn.logsumexp(postings, axis=1)
    boost = jnp.append(jnp.exp(p.firm_elasticity * (log_firms - jnp.log(industry.reference))), 1.0)
    return cell._replace(offer_rate=cell.offer_rate * boost[:, None]), jax.nn.softmax(postings), jnp.exp(log_firms)
