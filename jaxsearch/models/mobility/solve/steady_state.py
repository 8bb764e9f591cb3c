"""The steady state: equation 31 for the employed, 8 for unemployment and 10 for population.

The density of jobs jumps at every threshold of the unemployed. So the employed are kept as quadrature masses on the
nodes, which integrate smooth functions accurately however the density jumps. A threshold between nodes is spread
over its neighbours by spline weights, and the operator that moves the masses is the transpose of the Bellman one.

With observed sizes equation 10 is dropped, and migration makes city j grow at a rate g_j. Workers then enter or leave
the model at that rate, as a random sample of the city, so that its size stays. This adds g_j to the rate at which each
job and each spell of unemployment ends.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsearch.models.mobility import equations
from jaxsearch.models.mobility.parameters import ByCity, ByPair
from jaxsearch.models.mobility.solve.bellman import TIE, Bellman
from jaxsearch.models.mobility.solve.grid import OnGrid, Shifted
from jaxsearch.numerics.interpolation import Cubics, PointMasses, spline_weights, tail_matrix
from jaxsearch.numerics.pointwise import stored
from jaxsearch.numerics.smoothing import cell_step, tied_maximum

# The best jobs end only by layoff, so no composition lasts in a city that shrinks faster. This keeps iterates short of
# that rate. A solution at which it binds loses workers, and the grid's defect then marks it as unconverged.
_FASTEST_DECLINE = -0.99


class Stocks(NamedTuple):
    """Who is where, and the job-to-job rates that put them there."""

    population: ByCity
    unemployment_rate: ByCity
    ee_rate: ByPair
    growth: ByCity | None
    """The net migration rate g_j, or None where sizes are stationary."""


State = tuple[OnGrid, ByCity | None]
"""Each city's distribution of jobs, and with observed sizes g_j over the separation rate."""


class Ladder(eqx.Module):
    """Workers' choices, given the wage at each job value."""

    bellman: Bellman
    wage: OnGrid
    cutoff: Float[Array, "city 1"]
    """The position of a minimum-wage job."""
    lowest_wage: Float[Array, "destination origin"]
    """The lowest wage that the unemployed accept."""
    lowest_position: Float[Array, "destination origin"]
    distant_arrivals: Float[Array, "destination origin"]
    """The rate at which a city's offers reach the unemployed of each other city."""
    spread: PointMasses
    ue_acceptance: Float[Array, "destination origin"]
    ue_rate: ByPair
    local_acceptance: OnGrid
    """The share of a city's own offers that are worth more than each node, S_j(v)."""
    shifted_wage: Shifted
    uncapped_acceptance: Shifted
    above_cutoff: Shifted
    """A smoothed indicator that v + c_m exceeds the destination's cutoff."""
    distant_acceptance: Shifted
    """The share of a city's offers that are worth a move at each of the shifts, S_k(v + c_m)."""
    density: OnGrid
    """The density of offers over job values, f_j(v), for each cell of the grid."""
    exit_rate: OnGrid
    """The rate at which a job ends, by layoff or by quit."""

    def __init__(self, bellman: Bellman, wage: OnGrid) -> None:
        model, offers, grid = bellman.model, bellman.offers, bellman.grid
        self.bellman, self.wage, self.cutoff = bellman, wage, bellman.cutoff_position(wage)
        curves, minimum = Cubics.through(wage), model.minimum_wage[:, None]

        position = grid.position(bellman.thresholds(offers.cost_unemployed))
        home = jnp.eye(len(wage), dtype=bool)
        indifferent = jnp.where(home, bellman.reservation_wage[:, None], curves.at(position))
        self.lowest_wage = tied_maximum(indifferent, minimum, TIE * model.wage_range)
        self.lowest_position = tied_maximum(position, self.cutoff, TIE * wage.shape[1])
        self.distant_arrivals = stored(jnp.where(home, 0.0, offers.to_unemployed.T))
        self.spread = PointMasses(self.lowest_position, wage.shape[1])
        self.ue_acceptance = offers.wages.survival(self.lowest_wage)
        self.ue_rate = stored(offers.to_unemployed * self.ue_acceptance.T)

        self.local_acceptance = offers.wages.survival(wage)
        self.shifted_wage = grid.shift(wage)
        self.uncapped_acceptance = jax.vmap(offers.wages.survival)(self.shifted_wage)
        self.above_cutoff = cell_step(grid.shifted_positions[:, None, :] - self.cutoff[None])
        self.distant_acceptance = self.capped(self.uncapped_acceptance, offers.legal_share[:, None])
        self.density = -Cubics.through(self.local_acceptance).slopes
        quits = offers.sum_over_destinations(self.distant_acceptance)
        self.exit_rate = equations.job_exit_rate(model, self.local_acceptance, quits)

    def capped(self, shifted: Shifted, at_minimum_wage: Float[Array, "city 1"]) -> Shifted:
        """Replace a function of the acceptance wage by its value at the minimum wage, where that is higher."""
        return self.above_cutoff * shifted + (1 - self.above_cutoff) * at_minimum_wage[None]

    def stocks(self, jobs: OnGrid, relative_growth: ByCity | None) -> Stocks:
        """Solve equations 8 and 10, given a `State`. With observed sizes, find the net flows in place of 10."""
        model = self.bellman.model
        local = model.offer_rate_employed * jnp.sum(jobs * self.local_acceptance, axis=1)
        distant = self.bellman.offers.average_over_jobs(jobs, self.distant_acceptance)
        ee_rate = stored(jnp.where(jnp.eye(len(jobs), dtype=bool), local[:, None], jnp.maximum(distant, 0.0)))
        growth = 0.0 if relative_growth is None else self._bounded(relative_growth * model.separation_rate)
        unemployment = equations.unemployment_rate(model, self.ue_rate, growth)
        migration = equations.migration_rate(unemployment, self.ue_rate, ee_rate)
        if relative_growth is None:
            return Stocks(equations.population_shares(model, migration), unemployment, ee_rate, None)
        sizes = model.population / model.population.sum()
        return Stocks(sizes, unemployment, ee_rate, equations.net_migration_rate(sizes, migration))

    def _bounded(self, growth: ByCity) -> ByCity:
        return jnp.maximum(growth, _FASTEST_DECLINE * self.bellman.model.separation_rate)

    def contacts(self, jobs: OnGrid, stocks: Stocks) -> tuple[OnGrid, OnGrid, OnGrid, OnGrid]:
        """Return the flow of offers that each city makes, by the least value that their recipients accept.

        The four parts are the local unemployed, the local employed, and the same two from other cities.
        """
        model, offers, size = self.bellman.model, self.bellman.offers, jobs.shape[1]
        unemployed = stocks.population * stocks.unemployment_rate
        employed = (stocks.population - unemployed)[:, None] * jobs
        local_ue = (model.offer_rate_unemployed * unemployed)[:, None] * self.local_threshold()
        reached = self.distant_arrivals * unemployed[None, :]
        poached = offers.sum_over_origins(employed)
        at_cutoff = jnp.sum((1 - self.above_cutoff) * poached, axis=(0, 2))[:, None] * spline_weights(
            self.cutoff[:, 0], size
        )
        return (
            local_ue,
            model.offer_rate_employed[:, None] * employed,
            self.spread(reached),
            self.bellman.grid.unshift(self.above_cutoff * poached) + at_cutoff,
        )

    def local_threshold(self) -> OnGrid:
        """Return a unit mass at the least value that a city's own unemployed accept there."""
        return spline_weights(jnp.diag(self.lowest_position), self.wage.shape[1])

    def jobs_from(self, contacts: OnGrid, growth: ByCity | None = None) -> OnGrid:
        """Apply equation 31: offers above each recipient's threshold are accepted, and last until the job ends."""
        exit_rate = self.exit_rate if growth is None else self.exit_rate + self._bounded(growth)[:, None]
        return equations.job_density(self.density, contacts @ tail_matrix(contacts.shape[1]).T, exit_rate)

    def initial_state(self) -> State:
        """Return the model's guess, or else the state that each city would have on its own."""
        model = self.bellman.model
        jobs = model.guessed("job_masses", _shares(self.jobs_from(self.local_threshold()) / self.exit_rate))
        growth = model.guessed("net_migration_rate", jnp.zeros(len(jobs)))
        return jobs, growth / model.separation_rate if model.population_observed else None

    def update(self, state: State) -> State:
        """Return the state after one pass of equation 31."""
        stocks = self.stocks(*state)
        local_ue, local_ee, migrant_ue, migrant_ee = self.contacts(state[0], stocks)
        jobs = _shares(self.jobs_from(local_ue + local_ee + migrant_ue + migrant_ee, stocks.growth))
        return jobs, None if stocks.growth is None else stocks.growth / self.bellman.model.separation_rate


def _shares(mass: OnGrid) -> OnGrid:
    return mass / mass.sum(axis=1, keepdims=True)
