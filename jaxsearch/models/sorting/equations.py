"""The sorting model's equations (Lise and Robin, 2017; Valdés Bobes), in the order in which a period unfolds.

Local conditions set the payoffs, and those set the values of unemployment and of a match. Firms then enter freely, and
workers separate, search, and are hired or poached. The sums over every pair of jobs are in `poaching`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsearch.models.sorting.parameters import Parameters
from jaxsearch.models.sorting.poaching import Cells, Poaching, job_values
from jaxsearch.numerics.ladder import ramp, step
from jaxsearch.numerics.smoothing import largest, least_of_three

TINY = 1e-100
"""Keeps the ratios of an empty market, and their derivatives, finite."""


Shares = Float[Array, "worker location status"]
"""Where each worker type is: unemployed in status 0, and otherwise with that firm type. Each type sums to 1."""


Conditions = Float[Array, "location 2"]
"""Population, times the number of locations, and idea exchange."""


class Payoffs(NamedTuple):
    """The flows of one period, at z = 1."""

    output: Float[Array, "worker location firm"]
    home: Float[Array, "worker location"]
    amenity: Float[Array, " location"]
    """Net of congestion."""

    @property
    def unit(self) -> Float[Array, ""]:
        """The size against which errors in values are measured."""
        return jnp.max(jnp.abs(jax.lax.stop_gradient(self.output))) + TINY


def local_conditions(model: Parameters, shares: Shares) -> Conditions:
    """Return the conditions that a distribution creates."""
    residents = model.skill_mass[:, None] * shares.sum(axis=2)
    population = jnp.maximum(residents.sum(axis=0), TINY)
    mean_skill = (model.skills[:, None] * residents).sum(axis=0) / population
    exchange = -jnp.expm1(-model.encounter_rate * population) * mean_skill
    return jnp.stack([population * len(population), exchange], axis=1)


def payoffs(model: Parameters, conditions: Conditions) -> Payoffs:
    """Return output, home production and amenities."""
    population, exchange = jnp.maximum(conditions[:, 0] / len(conditions), TINY), jnp.maximum(conditions[:, 1], -TINY)
    x, y = model.skills[:, None], model.technologies
    skill = (x * (1 + model.spillover_strength * exchange * x))[:, :, None]
    if model.production == "quadratic":
        p = model.production_coefficients
        product = p[0] + (p[1] + p[3] * skill) * skill + (p[2] + p[4] * y) * y + p[5] * skill * y
    else:
        product = skill**model.worker_share * y ** (1 - model.worker_share)
    output = model.output_scale / model.periods_per_year * model.productivity[:, None] * product
    amenity = model.amenity - model.congestion_scale * population**model.congestion_elasticity
    return Payoffs(output, model.home_share * largest(output, axis=2), amenity / model.periods_per_year)


def direct_search(model: Parameters, value: Float[Array, "worker location"]) -> tuple[Array, Array]:
    """Return the option value R of choosing where to search, and the choices phi by origin and destination."""
    count = len(model.locations)
    if count == 1:
        return jnp.zeros_like(value), jnp.ones((*value.shape, 1))
    gain = (value[:, None, :] - value[:, :, None] - model.moving_costs) / model.direction_cost
    best = jax.lax.stop_gradient(gain).max(axis=2)
    odds = jnp.exp(gain - best[:, :, None])
    total = odds.sum(axis=2)
    return model.direction_cost * (best + jnp.log(total / count)), odds / total[:, :, None]


def value_gap(model: Parameters, flows: Payoffs, option: Array, relative: Float[Array, "worker location"]) -> Array:
    """Return the error in the steady state's Bellman equation of unemployment, U = b + amenity + beta (U + R).

    Only differences of U between locations matter for choices, and its level is about a thousand flows. So the
    unknown is U less a constant for each type; `value_level` adds it back.
    """
    beta = model.discount
    return flows.home + flows.amenity + beta * option - (1 - beta) * relative - relative.mean(axis=1, keepdims=True)


def surplus_terms(model: Parameters, flows: Payoffs, option: Float[Array, "worker location"]) -> tuple[Array, Array]:
    """Return the flow and the discount in a match's steady surplus, S = f - b - beta R + beta (1 - delta) G(S)."""
    net = flows.output - (flows.home + model.discount * option)[:, :, None]
    return net, model.discount * (1 - model.separation_rate)


def value_level(model: Parameters, relative: Float[Array, "worker location"]) -> Array:
    """Return U itself."""
    return relative + relative.mean(axis=1, keepdims=True) / (1 - model.discount)


class Market(NamedTuple):
    """The outcome of free entry."""

    searchers: Float[Array, " location"]
    contact_value: Float[Array, "location firm"]
    vacancy_share: Float[Array, "location firm"]
    tightness: Float[Array, " location"]
    contact_rate: Float[Array, " location"]

    @property
    def offers(self) -> Float[Array, "location firm"]:
        """The probability that a searcher meets each firm type."""
        return self.contact_rate[:, None] * self.vacancy_share


class Entry(NamedTuple):
    """The constants of free entry, which a loop over periods would otherwise compute each time.

    Vacancies are a high power of the value of a contact, so all is in logs. The ceiling is the log of the tightness
    that would prevail if every vacancy met a worker. Log tightness is the least of three linear functions of it.
    """

    power: Array
    log_cost: Float[Array, " location"]
    log_efficiency: Array
    vacancy_elasticity: Array
    interior_intercept: Array
    interior_slope: Array
    slope_if_all_meet: Array

    @classmethod
    def of(cls, model: Parameters) -> "Entry":
        """Return the constants of a model."""
        c1, omega, efficiency = (
            model.vacancy_cost_curvature,
            model.matching_elasticity,
            jnp.log(model.matching_efficiency),
        )
        cost = jnp.log(model.vacancy_cost_scale * model.vacancy_cost_factor) / c1 + jnp.log(model.numerics.firm_types)
        return cls(1 / c1, cost, efficiency, 1 - omega, efficiency / (c1 + omega), c1 / (c1 + omega), c1 / (1 + c1))

    def clear(self, searchers: Float[Array, " location"], gains: Float[Array, "location firm"]) -> Market:
        """Return the market, given what each firm type would gain from meeting every searcher."""
        searchers, posts = jnp.where(searchers > TINY, searchers, TINY), gains > TINY
        logs = self.power * jnp.log(jnp.where(posts, gains, TINY))
        best = jax.lax.stop_gradient(logs).max(axis=1)
        weight = jnp.where(posts, jnp.exp(logs - best[:, None]), 0.0)
        active = weight.sum(axis=1) > 0
        total = jnp.where(active, weight.sum(axis=1), 1.0)
        ceiling = best + jnp.log(total) - (1 + self.power) * jnp.log(searchers) - self.log_cost
        tightness = least_of_three(
            self.interior_intercept + self.interior_slope * ceiling, self.slope_if_all_meet * ceiling, ceiling
        )
        contacts = least_of_three(self.log_efficiency + self.vacancy_elasticity * tightness, tightness, 0.0)
        tightness, contacts = (jnp.where(active, jnp.exp(x), 0.0) for x in (tightness, contacts))
        return Market(searchers, gains / searchers[:, None], weight / total[:, None], tightness, contacts)


class Rules(NamedTuple):
    """All that a period takes as given: constants, this period's values, and the decisions that follow."""

    mass: Float[Array, "worker 1"]
    """Of each type."""
    entry: Entry
    direction: Float[Array, "worker origin destination"]
    value: Float[Array, "worker location"]
    """U, up to a constant for each type."""
    surplus: Cells
    poaching: Poaching


class Period(NamedTuple):
    """What happens in a period. Stocks and flows are shares of each worker type."""

    market: Market
    unemployed: Float[Array, "worker location"]
    employed: Cells
    keep: Cells
    """The probability that a match survives the separation stage."""
    kept: Cells
    fired: Float[Array, "worker location"]
    seekers: Float[Array, "worker location"]
    hiring: Cells
    """The probability that a seeker takes each job."""
    quit_near: Cells
    quit_far: Cells
    """The probabilities that a worker who kept his job leaves it, for one in its location or elsewhere."""
    poached_near: Cells
    poached_far: Cells

    @property
    def shares(self) -> Shares:
        """The distribution at the end of the period."""
        return jnp.concatenate([self.unemployed[:, :, None], self.employed], axis=2)


def decide(model: Parameters, surplus: Cells, value: Array, direction: Array, unit: Array) -> Rules:
    """Return the decisions at these values. U is needed only up to a constant for each type."""
    return Rules(
        model.skill_mass[:, None],
        Entry.of(model),
        direction,
        value,
        surplus,
        Poaching(model, job_values(surplus, value), unit),
    )


def relocate(direction: Float[Array, "worker origin destination"], unemployed: Array) -> Array:
    """Move the unemployed to where they search. Leading axes of `unemployed` are kept."""
    return unemployed if direction.shape[1] == 1 else (unemployed[..., None] * direction).sum(axis=-2)


def run_period(model: Parameters, rules: Rules, unemployed: Array, employed: Cells) -> Period:
    """Apply the law of motion to an inherited distribution."""
    mass, effort = rules.mass, model.employed_search / len(model.locations)
    accept, joint = step(rules.surplus, model.smoothing), job_values(rules.surplus, rules.value)
    keep = (1 - model.separation_rate) * (rules.surplus >= 0 if model.smoothing is None else accept)
    kept = keep * employed
    fired = (employed - kept).sum(axis=2)
    seekers = relocate(rules.direction, unemployed) + fired
    searchers = (mass * seekers).sum(axis=0) + effort * jnp.sum(mass[:, :, None] * kept)
    near, far, gain = rules.poaching.arrivals(model, joint, effort * kept)
    value = (mass[:, :, None] * (seekers[:, :, None] * ramp(rules.surplus, model.smoothing) + gain)).sum(axis=0)
    market = rules.entry.clear(searchers, value)
    offers = market.offers
    hiring = offers * accept
    quit_near, quit_far = rules.poaching.quits(model, joint, effort * offers)
    employed = kept * (1 - quit_near - quit_far) + seekers[:, :, None] * hiring + offers * (near + far)
    unemployed = seekers * (1 - hiring.sum(axis=2))
    flows = (keep, kept, fired, seekers, hiring, quit_near, quit_far, offers * near, offers * far)
    return Period(market, unemployed, employed, *flows)
