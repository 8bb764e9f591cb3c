"""The equilibrium of the mobility model, put together from the workers' problem and the steady state."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxsearch.models.core.model import Solution
from jaxsearch.models.mobility.parameters import ByCity, ByPair, Parameters
from jaxsearch.models.mobility.solve.closure import solve_values
from jaxsearch.models.mobility.solve.grid import Offers, OnGrid
from jaxsearch.models.mobility.solve.steady_state import Ladder, Stocks
from jaxsearch.numerics.interpolation import Cubics, chebyshev_nodes, tail_matrix
from jaxsearch.numerics.pointwise import pointwise
from jaxsearch.numerics.smoothing import largest
from jaxsearch.numerics.solvers.fixed_point import fixed_point
from jaxsearch.programs import jit

GRID_DEFECT_LIMIT = 0.02
# When a smaller share of offers than this is accepted, their mean wage is numerical noise.
_RARE = 1e-6


class MobilitySolution(Solution):
    """A steady state. Pair arrays are by origin and destination, and their diagonals are moves within a city."""

    population_share: ByCity
    unemployment_rate: ByCity
    net_migration_rate: ByCity
    """Arrivals less departures a year, over the city's size. It is 0 unless sizes are the observed ones."""
    reservation_wage: ByCity
    benefit: ByCity
    amenity: ByCity
    unemployment_value: ByCity
    mean_wage: ByCity
    wage_parts: Float[Array, "4 city"]
    """Equation 14: the mean wage by source of hire (local UE, local EE, migrant UE, migrant EE)."""
    mean_job_value: ByCity
    ue_rate: ByPair
    ee_rate: ByPair
    ue_mean_wage: ByPair
    """The mean accepted wage; NaN where no offer would be accepted."""
    ee_mean_wage: ByPair
    ee_wage_moment: ByPair
    """The same for an estimation, which needs it defined and continuous where next to no offer is accepted."""
    job_values: Float[Array, " node"]
    wage_curve: OnGrid
    """The wage of a job worth each of `job_values`, from the city's lowest accepted wage upward."""
    job_shares: OnGrid
    """The share of each city's jobs that are worth less than each of `job_values`."""
    job_masses: OnGrid
    """The same distribution, as quadrature masses on the nodes."""
    value_residual: Float[Array, ""]
    flow_residual: Float[Array, ""]
    grid_defect: Float[Array, ""]
    """A quick alarm for grids that are far too coarse: lost workers, or error across moving costs, as a share."""

    @jit
    def wage_quantiles(self, levels: Float[ArrayLike, "*city level"]) -> Float[Array, "city level"]:
        """Return quantiles of the wages of the employed, at levels that are common or by city."""
        targets = jnp.broadcast_to(levels, (len(self.wage_curve), np.shape(levels)[-1]))
        return Cubics.through(self.wage_curve).at(Cubics.through(self.job_shares).invert(targets))

    def wage_distribution(self, wages: Float[Array, "city point"]) -> Float[Array, "city point"]:
        """Return G_j(w), the share of each city's employed who earn at most each of its row of wages."""
        return Cubics.through(self.job_shares).at(Cubics.through(self.wage_curve).invert(wages))


@jit
def steady_state(model: Parameters) -> MobilitySolution:
    """Solve the workers' problem, then the steady state that their choices lead to."""
    numerics = model.numerics
    values = solve_values(model, Offers(model))
    ladder = Ladder(values.bellman, values.wage)
    found = fixed_point(
        ladder.update, ladder.initial_state(), tolerance=numerics.tolerance, max_iterations=numerics.max_iterations
    )
    jobs, stocks = found.value[0], ladder.stocks(*found.value)
    parts = jax.vmap(ladder.jobs_from, (0, None))(jnp.stack(ladder.contacts(jobs, stocks)), stocks.growth)
    employed = parts.sum(axis=(0, 2))
    wage_parts = jnp.sum(parts * values.wage[None], axis=2) / employed[None, :]
    job_values = values.bellman.grid.nodes + (values.unemployment_value - values.bellman.grid.unemployed)[0]
    tail = tail_matrix(jobs.shape[1])
    residual = jnp.maximum(values.residual, found.residual)
    defect = jax.lax.stop_gradient(_grid_defect(ladder, jobs, stocks, employed))
    return MobilitySolution(
        converged=(residual <= numerics.tolerance) & (defect <= GRID_DEFECT_LIMIT),
        residual=residual,
        iterations=values.iterations + found.iterations,
        population_share=stocks.population,
        unemployment_rate=stocks.unemployment_rate,
        net_migration_rate=jnp.zeros(len(jobs)) if stocks.growth is None else stocks.growth,
        reservation_wage=values.bellman.reservation_wage,
        benefit=values.benefit,
        amenity=values.amenity,
        unemployment_value=values.unemployment_value,
        mean_wage=wage_parts.sum(axis=0),
        wage_parts=wage_parts,
        mean_job_value=jobs @ job_values,
        ue_rate=ladder.ue_rate,
        ee_rate=stocks.ee_rate,
        ue_mean_wage=_ratio(
            ladder.bellman.offers.wages.upper_sum(ladder.lowest_wage, ladder.ue_acceptance), ladder.ue_acceptance
        ).T,
        ee_mean_wage=(accepted := _ee_mean_wage(ladder, jobs, stocks)),
        ee_wage_moment=_continued(accepted, ladder, stocks),
        job_values=job_values,
        wage_curve=values.wage,
        job_shares=1 - (jobs / tail[None, :, 0]) @ tail,
        job_masses=jobs,
        value_residual=values.residual,
        flow_residual=found.residual,
        grid_defect=defect,
    )


def _ee_mean_wage(ladder: Ladder, jobs: OnGrid, stocks: Stocks) -> ByPair:
    model, offers = ladder.bellman.model, ladder.bellman.offers
    upper_sum = offers.wages.upper_sum
    at_minimum = upper_sum(model.minimum_wage[:, None], offers.legal_share[:, None])
    distant = ladder.capped(jax.vmap(upper_sum)(ladder.shifted_wage, ladder.uncapped_acceptance), at_minimum)
    local = model.offer_rate_employed * jnp.sum(jobs * upper_sum(ladder.wage, ladder.local_acceptance), axis=1)
    wage_flow = jnp.where(jnp.eye(len(jobs), dtype=bool), local[:, None], offers.average_over_jobs(jobs, distant))
    return _ratio(wage_flow, stocks.ee_rate, floor=_RARE * offers.to_employed)


def _continued(mean_wage: ByPair, ladder: Ladder, stocks: Stocks) -> ByPair:
    """As moves become too rare to average, pass smoothly to the wage that the unemployed ask, a lower bound."""
    asked = jnp.minimum(ladder.lowest_wage.T, ladder.bellman.model.offer_support()[1])
    return _blend(mean_wage, asked, stocks.ee_rate, ladder.bellman.offers.to_employed)


@pointwise
def _blend(mean_wage: ByPair, asked: ByPair, moves: ByPair, arrivals: ByPair) -> ByPair:
    share = jnp.clip((moves / jnp.where(arrivals > 0, arrivals, 1.0) / _RARE - 1) / 9, 0.0, 1.0)
    return asked + share**2 * (3 - 2 * share) * (jnp.where(jnp.isnan(mean_wage), asked, mean_wage) - asked)


def _ratio(total: Array, count: Array, floor: Array | float = _RARE) -> Array:
    """Divide, with NaN where `count` is too small to be more than numerical noise, and no NaN in any gradient."""
    known = count > floor
    return jnp.where(known, total * (1 / jnp.where(known, count, 1.0)), jnp.nan)


def _grid_defect(ladder: Ladder, jobs: OnGrid, stocks: Stocks, employed: ByCity) -> Array:
    expected = stocks.population * (1 - stocks.unemployment_rate)
    lost = jnp.abs(employed - expected) / jnp.maximum(expected, 1e-6)
    # The last Chebyshev coefficient of the acceptance rates across the shifts bounds the error between them.
    count = len(ladder.uncapped_acceptance)
    last = 2 / count * np.cos((count - 1) * np.arccos(chebyshev_nodes(count)))
    unresolved = jnp.abs(jnp.sum(last[:, None, None] * ladder.uncapped_acceptance, axis=0)) * jnp.abs(jobs)
    return jnp.maximum(largest(lost), largest(unresolved.sum(axis=1)))
