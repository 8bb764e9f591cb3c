"""Closing the model: reservation wages and values of unemployment that agree with benefits and amenities."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxsearch.models.mobility import equations
from jaxsearch.models.mobility.parameters import ByCity, ByPair, Parameters
from jaxsearch.models.mobility.solve.bellman import Bellman
from jaxsearch.models.mobility.solve.grid import Offers, OnGrid
from jaxsearch.numerics.interpolation import Cubics
from jaxsearch.numerics.norms import max_norm
from jaxsearch.numerics.solvers.fixed_point import FixedPoint, fixed_point, iterate

Unknowns = Float[Array, "2 city"]
"""Reservation wages and values of unemployment, each in its own unit."""

# A Newton step is shortened if it moves a reservation wage, or a gap in U, by more than this many units.
_LONGEST_STEP = 0.15


class Values(NamedTuple):
    """The solution of the workers' problem."""

    bellman: Bellman
    wage: OnGrid
    benefit: ByCity
    amenity: ByCity
    unemployment_value: ByCity
    residual: Array
    iterations: Array


def solve_values(model: Parameters, offers: Offers) -> Values:
    """Solve equations 1 and 2 under the model's closure and amenity rule."""
    numerics, level = model.numerics, jnp.zeros(len(model.cities))
    bellman = Bellman(model, offers, model.reservation_wage, level)
    start = model.guessed("wage_curve", bellman.wage()) / model.wage_range
    if model.amenities == "equalized" and not model.any_benefit_given:
        found = fixed_point(
            bellman.update_scaled_wage, start, tolerance=numerics.tolerance, max_iterations=numerics.max_iterations
        )
        wage = found.value
    else:
        found = _solve_jointly(model, offers, start)
        wage, unknowns = found.value
        reservation_wage, level = unknowns * _units(model)
        bellman = Bellman(model, offers, reservation_wage, level)
    wage = wage * model.wage_range
    benefit, amenity = _implied(bellman, wage, level)
    if model.amenities == "equalized":
        level, amenity = level - amenity.mean() / model.discount_rate, amenity - amenity.mean()
    elif model.amenities == "given":
        amenity = model.amenity
    benefit = jnp.where(model.benefit_given, model.benefit, benefit)
    return Values(bellman, wage, benefit, amenity, level, found.residual, found.iterations)


def _units(model: Parameters) -> Float[Array, "2 1"]:
    discount = model.discount_rate + model.separation_rate.mean()
    return jax.lax.stop_gradient(jnp.stack([model.wage_range, model.wage_range / discount]))[:, None]


def _implied(bellman: Bellman, wage: OnGrid, unemployment_value: ByCity) -> tuple[ByCity, ByCity]:
    """Return the benefits and amenities at which equations 1 and 2 hold at the reservation wage."""
    model, gains = bellman.model, bellman.gains(wage)
    on_the_job, off_the_job = bellman.search_on_the_job(gains)[1], bellman.search_off_the_job(gains)
    amenity = equations.implied_amenity(model, unemployment_value, bellman.reservation_wage, on_the_job)
    return equations.implied_benefit(model, unemployment_value, amenity, off_the_job), amenity


def _solve_jointly(model: Parameters, offers: Offers, initial_wage: OnGrid) -> FixedPoint:
    """Take Newton steps on the unknowns, since plain iteration on U contracts only at the rate of discounting.

    The solver settles the wage curves before each step. Derivatives are taken at the solution, where one pass over
    the curves for each step is enough.
    """
    numerics, units = model.numerics, _units(model)

    def problem(unknowns: Unknowns) -> Bellman:
        return Bellman(model, offers, *(unknowns * units))

    def newton_step(bellman: Bellman, wage: OnGrid, unknowns: Unknowns) -> Unknowns:
        return _newton_step(bellman, wage * model.wage_range, unknowns[1] * units[1]) / units

    def joint_step(state: tuple[OnGrid, Unknowns]) -> tuple[OnGrid, Unknowns]:
        bellman = problem(state[1])
        wage = bellman.update_scaled_wage(state[0])
        return wage, state[1] + newton_step(bellman, wage, state[1])

    def solver(start: tuple[OnGrid, Unknowns]) -> FixedPoint:
        def unfinished(state: FixedPoint) -> Array:
            return (state.residual > numerics.tolerance) & (state.iterations < numerics.max_iterations)

        def advance(state: FixedPoint) -> FixedPoint:
            wage, _, unknowns = state.value
            bellman = problem(unknowns)
            inner = iterate(
                bellman.update_scaled_wage,
                wage,
                tolerance=jnp.clip(1e-3 * state.residual, 0.1 * numerics.tolerance, 1e-5),
                max_iterations=numerics.max_iterations,
            )
            step = newton_step(bellman, inner.value, unknowns)
            residual = max_norm(jnp.append(step, inner.residual))
            length = jnp.maximum(jnp.max(jnp.abs(step[0])), jnp.ptp(step[1]))
            following = unknowns + step * jnp.minimum(1.0, _LONGEST_STEP / length)
            value = (inner.value, unknowns, following)
            return FixedPoint(value, residual, state.iterations + 1, residual <= numerics.tolerance)

        initial = FixedPoint((*start, start[1]), jnp.array(jnp.inf), jnp.array(0.0), jnp.array(False))
        last = jax.lax.while_loop(unfinished, advance, initial)
        return FixedPoint(last.value[:2], last.residual, last.iterations, last.converged)

    reservation_wage = model.guessed("reservation_wage", model.reservation_wage)
    unknowns = jnp.stack([reservation_wage, model.guessed("unemployment_value", jnp.zeros(len(model.cities)))]) / units
    return fixed_point(
        joint_step,
        (initial_wage, unknowns),
        tolerance=numerics.tolerance,
        max_iterations=numerics.max_iterations,
        memory=12,
        solver=solver,
    )


def _newton_step(bellman: Bellman, wage: OnGrid, unemployment_value: ByCity) -> Unknowns:
    """Return a quasi-Newton step on the closure and the amenity rule of every city."""
    model = bellman.model
    benefit, amenity = _implied(bellman, wage, unemployment_value)
    d_benefit, d_amenity = jax.lax.stop_gradient(_slopes(bellman, wage))
    count = len(model.cities)
    d_reservation, d_value = jnp.eye(count, 2 * count), jnp.eye(count, 2 * count, count)

    given = model.benefit_given
    closure = jnp.where(given, benefit - model.benefit, bellman.reservation_wage - model.reservation_wage)
    d_closure = jnp.where(given[:, None], d_benefit, d_reservation)

    if model.amenities == "equalized":
        rule, d_rule = unemployment_value, d_value
    elif model.amenities == "given":
        rule, d_rule = amenity - model.amenity, d_amenity
    else:
        cut = model.amenity + model.amenity_cut - amenity
        cost = bellman.offers.cost_unemployed
        cities = jnp.arange(count)
        source = _binding_origins(jax.lax.stop_gradient(unemployment_value + cut * model.discount_rate**-1), cost)
        bound = source != cities
        rule = jnp.where(bound, unemployment_value - unemployment_value[source] - cost[source, cities], -cut)
        d_rule = jnp.where(bound[:, None], d_value - d_value[source], d_amenity)

    step = jnp.linalg.solve(jnp.concatenate([d_closure, d_rule]), jnp.concatenate([closure, rule]))
    return -step.reshape(2, count)


def _slopes(bellman: Bellman, wage: OnGrid) -> tuple[Float[Array, "city unknown"], Float[Array, "city unknown"]]:
    """Approximate the Jacobians of the implied benefits and amenities.

    It takes all jobs of city k to gain dU_k - dphi_k / w_k'(U_k) in value, which is exact for a single city.
    """
    model, offers, curves = bellman.model, bellman.offers, Cubics.through(wage)

    def acceptances(arrivals: ByPair, cost: ByPair) -> ByPair:
        lowest = curves.at(bellman.grid.position(bellman.thresholds(cost)))
        return arrivals * offers.wages.survival(jnp.maximum(lowest, model.minimum_wage[:, None])).T

    off_job = acceptances(offers.to_unemployed, offers.cost_unemployed)
    on_job = acceptances(offers.to_employed, offers.cost_employed)
    wage_slope = model.discount_rate + model.separation_rate + on_job.sum(axis=1)

    def d_search(rates: ByPair) -> Array:
        return jnp.concatenate([-rates / wage_slope[None, :], rates - jnp.diag(rates.sum(axis=1))], axis=1)

    count = len(model.cities)
    d_employed_flow = jnp.eye(count, 2 * count) + d_search(on_job)
    d_value = jnp.eye(count, 2 * count, count)
    return d_employed_flow - d_search(off_job), model.discount_rate * d_value - d_employed_flow


def _binding_origins(uncut_value: ByCity, cost: ByPair) -> Int[Array, " city"]:
    """Return, for each city k, the origin j whose bound U_k <= U_j + c_jk binds, or k itself if none does.

    The highest values that obey equation 7 solve a shortest-path problem. Relaxing it on strict gains only leaves no
    cycle, even at zero costs, so every congested city is tied to one that keeps its whole amenity.
    """
    cost = jax.lax.stop_gradient(cost)

    def relax(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        value, source, _ = state
        bounds = value[:, None] + cost
        tighter = bounds.min(axis=0) < value
        return jnp.minimum(bounds.min(axis=0), value), jnp.where(tighter, bounds.argmin(axis=0), source), tighter.any()

    start = (uncut_value, jnp.arange(len(cost)), jnp.array(True))
    return jax.lax.while_loop(lambda state: state[2], relax, start)[1]
