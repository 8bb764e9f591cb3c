"""Careers, simulated offer by offer for all workers at once."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsearch.models.mobility.model import Mobility
from jaxsearch.models.mobility.outcomes import MobilitySolution
from jaxsearch.models.mobility.settings import Simulate
from jaxsearch.numerics.interpolation import Cubics
from jaxsearch.programs import jit

_WAGE_CELLS = 2048


class Workers(NamedTuple):
    """Each worker's state at their own clock, and their totals so far. Money is discounted to the start."""

    time: Array
    city: Array
    wage: Array
    """The wage of the current job, or NaN in unemployment."""
    value: Array
    earnings: Array
    payoff: Array
    """Wages, benefits and amenities, less the moving costs paid."""
    subsidy: Array
    years_unemployed: Array
    moves_unemployed: Array
    moves_employed: Array


class _Draws(eqx.Module):
    """Discrete distributions, one a row, searched together as one increasing array."""

    cumulative: Float[Array, "row outcome"]

    def __call__(self, row: Array, uniform: Array) -> tuple[Array, Array]:
        """Return the outcome that each uniform number falls in, and how far into it."""
        count, size = self.cumulative.shape
        flat = (self.cumulative + 2 * jnp.arange(count)[:, None]).ravel()
        target = uniform + 2 * row
        cell = jnp.clip(jnp.searchsorted(flat, target, side="right") - 1, row * size, row * size + size - 2)
        return cell - row * size, (target - flat[cell]) / jnp.maximum(flat[cell + 1] - flat[cell], 1e-300)


class Careers(eqx.Module):
    """The events that workers face in one equilibrium."""

    model: Mobility
    solution: MobilitySolution
    event_rate: Float[Array, " state"]
    """By state: the unemployed of each city, then the employed."""
    events: _Draws
    """An offer from each city, or last a layoff."""
    offers: _Draws
    lowest_offer: Float[Array, " city"]
    offer_range: Float[Array, " city"]
    job_values: Float[Array, "city wage"]

    def __init__(self, model: Mobility, solution: MobilitySolution) -> None:
        self.model, self.solution = model, solution
        layoffs = jnp.concatenate([jnp.zeros_like(model.separation_rate), model.separation_rate])
        share = jnp.linspace(0, 1, _WAGE_CELLS + 1)[None, :]
        below = model.offers_below(share)
        rates = jnp.column_stack([jnp.concatenate(model.arrival_rates()) * below[None, :, -1], layoffs])
        self.event_rate = rates.sum(axis=1)
        self.events = _Draws(jnp.pad(rates.cumsum(axis=1) / self.event_rate[:, None], ((0, 0), (1, 0))))
        self.offers = _Draws(below / below[:, -1:])
        self.lowest_offer, highest = (jnp.broadcast_to(end, len(below)) for end in model.offer_support())
        self.offer_range = highest - self.lowest_offer
        wages = self.lowest_offer[:, None] + self.offer_range[:, None] * share
        values = Cubics.through(jnp.broadcast_to(solution.job_values, solution.wage_curve.shape))
        self.job_values = values.at(Cubics.through(solution.wage_curve).invert(wages))

    def job_value(self, city: Array, wage: Array) -> Array:
        """Return V_j(w), or minus infinity for a wage below the minimum."""
        position = (wage - self.lowest_offer[city]) / self.offer_range[city] * _WAGE_CELLS
        cell = jnp.clip(position.astype(int), 0, _WAGE_CELLS - 1)
        left, right = self.job_values[city, cell], self.job_values[city, cell + 1]
        return jnp.where(wage >= self.model.minimum_wage[city], left + (position - cell) * (right - left), -jnp.inf)

    @jit
    def begin(self, key: PRNGKeyArray, baseline: MobilitySolution, workers: int, employed: bool) -> Workers:
        """Draw workers from the baseline. Whoever holds a job that is now illegal or not worth keeping loses it."""
        city_key, other_key = jax.random.split(key)
        city = jax.random.choice(city_key, len(self.model.cities), (workers,), p=baseline.population_share)
        status, rank = jax.random.uniform(other_key, (2, workers))
        quantiles = baseline.wage_quantiles((jnp.arange(_WAGE_CELLS) + 0.5) / _WAGE_CELLS)
        wage = quantiles[city, (rank * _WAGE_CELLS).astype(int)]
        value, idle_value = self.job_value(city, wage), self.solution.unemployment_value[city]
        works = employed & (status > baseline.unemployment_rate[city]) & (value >= idle_value)
        zero = jnp.zeros(workers)
        return Workers(zero, city, jnp.where(works, wage, jnp.nan), jnp.where(works, value, idle_value), *[zero] * 6)

    @jit
    def advance(self, key: PRNGKeyArray, workers: Workers, horizon: Array) -> Workers:
        """Take each worker through their next offer or layoff, or to the horizon if that comes first."""
        model, solution, count = self.model, self.solution, len(self.model.cities)
        wait, which, rank = jax.random.uniform(key, (3, len(workers.time)))
        city, employed = workers.city, ~jnp.isnan(workers.wage)
        state = city + count * employed
        time = jnp.minimum(workers.time - jnp.log1p(-wait) / self.event_rate[state], horizon)
        discount = jnp.exp(-model.discount_rate * time)
        annuity = (jnp.exp(-model.discount_rate * workers.time) - discount) / model.discount_rate

        event = self.events(state, which)[0]
        laid_off, destination = (event == count) & (time < horizon), jnp.minimum(event, count - 1)
        cell, fraction = self.offers(destination, rank)
        offer = self.lowest_offer[destination] + self.offer_range[destination] * (cell + fraction) / _WAGE_CELLS
        value, cost = self.job_value(destination, offer), jnp.concatenate(model.net_costs())[state, destination]
        hired = (event < count) & (time < horizon) & (value - cost > workers.value)
        moved = hired & (destination != city)
        flow = jnp.where(employed, workers.wage, solution.benefit[city]) + solution.amenity[city]
        return Workers(
            time=time,
            city=jnp.where(hired, destination, city),
            wage=jnp.where(hired, offer, jnp.where(laid_off, jnp.nan, workers.wage)),
            value=jnp.where(hired, value, jnp.where(laid_off, solution.unemployment_value[city], workers.value)),
            earnings=workers.earnings + annuity * jnp.where(employed, workers.wage, 0.0),
            payoff=workers.payoff + annuity * flow - moved * discount * cost,
            subsidy=workers.subsidy + moved * discount * (model.moving_cost[city, destination] - cost),
            years_unemployed=workers.years_unemployed + ~employed * (time - workers.time),
            moves_unemployed=workers.moves_unemployed + (moved & ~employed),
            moves_employed=workers.moves_employed + (moved & employed),
        )


class Lives(NamedTuple):
    """Workers at the start and at the horizon, and if asked for every change of state."""

    first: Workers
    last: Workers
    changes: np.ndarray
    """Rows of worker, time, city and wage, by worker and then time."""


def simulate_careers(
    model: Mobility, solution: MobilitySolution, baseline: MobilitySolution, settings: Simulate
) -> Lives:
    """Simulate careers from the baseline's cross-section. One seed gives every scenario the same random numbers."""
    careers, key = jit(Careers)(model, solution), jax.random.key(settings.seed)
    first = careers.begin(jax.random.fold_in(key, 0), baseline, settings.workers, settings.start == "steady_state")

    def rows(workers: Workers, chosen: np.ndarray) -> np.ndarray:
        columns = (np.asarray(column)[chosen] for column in (workers.time, workers.city, workers.wage))
        return np.column_stack([np.flatnonzero(chosen), *columns])

    workers, step, changes = first, 0, [rows(first, np.full(settings.workers, settings.spells))]
    while np.min(np.asarray(workers.time)) < settings.years:
        step += 1
        before, workers = workers, careers.advance(jax.random.fold_in(key, step), workers, jnp.asarray(settings.years))
        if settings.spells:
            changes.append(rows(workers, np.asarray(workers.value) != np.asarray(before.value)))
    history = np.concatenate(changes)
    first, workers = jax.tree.map(np.asarray, (first, workers))
    return Lives(first, workers, history[np.argsort(history[:, 0], kind="stable")])
