"""Closing the model: reservation wages and values of unemployment that agree with benefits and amenities."""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxsearch.models.mobility import equations
from jaxsearch.models.mobility.parameters import ByCity, ByPair, Parameters
from jaxsearch.models.mobility.solve.bellman import Bellman, Gains
from jaxsearch.models.mobility.solve.grid import Offers, OnGrid, ValueGrid
from jaxsearch.numerics.interpolation import Cubics
from jaxsearch.numerics.solvers.fixed_point import FixedPoint, fixed_point, iterate

Unknowns = Float[Array, "2 city"]
"""Reservation wages and values of unemployment, each in its own unit."""
State = tuple[OnGrid, Unknowns]
"""The wage curves, in units of the wage range, and the unknowns."""
Origins = Int[Array, " city"]

# A Newton step is shortened if it moves a reservation wage, or a gap in U, by more than this many units.
_LONGEST_STEP = 0.15
_MEMORY, _MOST_ACCELERATED = 12, 60
# Wage curves this close to settled give a good enough Jacobian.
_ROUGHLY = 1e-3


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
    gains, amenity = bellman.gains(wage), model.amenity
    implied_benefit, implied_amenity = _implied(bellman, gains, bellman.search_on_the_job(gains)[1], level)
    if model.amenities == "equalized":
        level, amenity = level - implied_amenity.mean() / model.discount_rate, implied_amenity - implied_amenity.mean()
    elif model.amenities == "congestion":
        amenity = implied_amenity
    benefit = jnp.where(model.benefit_given, model.benefit, implied_benefit)
    return Values(bellman, wage, benefit, amenity, level, found.residual, found.iterations)


def _units(model: Parameters) -> Float[Array, "2 1"]:
    discount = model.discount_rate + model.separation_rate.mean()
    return jax.lax.stop_gradient(jnp.stack([model.wage_range, model.wage_range / discount]))[:, None]


def _implied(bellman: Bellman, gains: Gains, on_the_job: ByCity, unemployment_value: ByCity) -> tuple[ByCity, ByCity]:
    """Return the benefits and amenities that equations 1 and 2 imply, given the option value of a job worth U."""
    model, off_the_job = bellman.model, bellman.search_off_the_job(gains)
    amenity = equations.implied_amenity(model, unemployment_value, bellman.reservation_wage, on_the_job)
    return equations.implied_benefit(model, unemployment_value, amenity, off_the_job), amenity


class _Joint(eqx.Module):
    """One pass over the wage curves and one quasi-Newton step on the unknowns, as a single map.

    Plain iteration on U would contract only at the rate of discounting.
    """

    model: Parameters
    offers: Offers

    def problem(self, unknowns: Unknowns) -> Bellman:
        return Bellman(self.model, self.offers, *(unknowns * _units(self.model)))

    def step(self, state: State, inverse: Array | None) -> tuple[State, Array]:
        """Return the next state, and the length of the unknowns' step before it was shortened."""
        model, units, bellman = self.model, _units(self.model), self.problem(state[1])
        wage, value = state[0] * model.wage_range, state[1][1] * units[1]
        gains = bellman.gains(wage)
        option, option_at_reservation = bellman.search_on_the_job(gains)
        gaps, binding = _gaps(bellman, value, *_implied(bellman, gains, option_at_reservation, value))
        if inverse is None:
            inverse = _inverse_jacobian(*jax.lax.stop_gradient((bellman, wage)), binding)
        step = -(inverse @ gaps).reshape(2, -1) / units
        in_wages, in_values = jax.lax.stop_gradient(step)
        length = jnp.maximum(jnp.max(jnp.abs(in_wages)), jnp.ptp(in_values))
        step *= _LONGEST_STEP / jnp.maximum(length, _LONGEST_STEP)
        wage = bellman.wage(option_at_reservation[:, None] - option)
        wage += _wage_response(*jax.lax.stop_gradient((bellman.grid, wage)), *(step * units))
        return (wage / model.wage_range, state[1] + step), length


class _Round(NamedTuple):
    state: State
    residual: Array
    inverse: Array | None
    near: Array
    """The residual below which a round tries to finish by Anderson acceleration."""
    rounds: Array
    passes: Array


def _find_jointly(joint: _Joint, start: State) -> _Round:
    """Solve in rounds, each of which settles the wage curves and then inverts the Jacobian of the unknowns.

    Near the solution one round is enough: it accelerates the joint map with that inverse. If this asks for a long
    step or does not converge, it is discarded, and the next rounds take one shortened step each.
    """
    model, numerics = joint.model, joint.model.numerics
    # Under congestion the Jacobian depends on which bounds bind, so each pass has its own.
    frozen = model.amenities != "congestion"

    def unfinished(last: _Round) -> Array:
        return (last.residual > numerics.tolerance) & (last.rounds < numerics.max_iterations)

    def advance(last: _Round) -> _Round:
        (wage, unknowns), accelerated = last.state, last.residual <= last.near
        bellman, accuracy = joint.problem(unknowns), jnp.clip(1e-3 * last.residual, 0.1 * numerics.tolerance, 1e-5)
        accuracy = jnp.where(accelerated, _ROUGHLY, accuracy)
        settled = iterate(bellman.update_scaled_wage, wage, tolerance=accuracy, max_iterations=numerics.max_iterations)
        inverse = _inverse_jacobian(bellman, settled.value * model.wage_range, None) if frozen else None

        def step(state: State) -> State:
            (wage, unknowns), length = joint.step(state, inverse)
            return wage, jnp.where(accelerated & (length > _LONGEST_STEP), jnp.nan, unknowns)

        # The second pass only measures the residual after the first.
        most = jnp.where(accelerated, min(_MOST_ACCELERATED, numerics.max_iterations), 2)
        found = iterate(
            step, (settled.value, unknowns), tolerance=numerics.tolerance, max_iterations=most, memory=_MEMORY
        )
        failed = accelerated & ~found.converged
        kept = (settled.value, unknowns), jnp.minimum(last.residual, 1.0)
        state, residual = jax.tree.map(partial(jnp.where, failed), kept, (found.value, found.residual))
        near = jnp.where(failed, jnp.minimum(last.residual, _LONGEST_STEP) / 10, last.near)
        passes = last.passes + settled.iterations + found.iterations
        return _Round(state, residual, inverse, near, last.rounds + 1, passes)

    far, zero = jnp.array(jnp.inf), jnp.zeros(())
    inverse = jnp.zeros((start[1].size, start[1].size)) if frozen else None
    return jax.lax.while_loop(unfinished, advance, _Round(start, far, inverse, far, zero, zero))


def _solve_jointly(model: Parameters, offers: Offers, initial_wage: OnGrid) -> FixedPoint:
    """Find the wage curves and the unknowns, with the derivatives that the joint map implies at its fixed point."""
    joint, numerics = _Joint(model, offers), model.numerics
    reservation_wage = model.guessed("reservation_wage", model.reservation_wage)
    unknowns = jnp.stack([reservation_wage, model.guessed("unemployment_value", jnp.zeros(len(model.cities)))])
    last = _find_jointly(*jax.lax.stop_gradient((joint, (initial_wage, unknowns / _units(model)))))
    return fixed_point(
        lambda state: joint.step(state, last.inverse)[0],
        last.state,
        tolerance=numerics.tolerance,
        max_iterations=numerics.max_iterations,
        memory=_MEMORY,
        solver=lambda state: FixedPoint(state, last.residual, last.passes, last.residual <= numerics.tolerance),
    )


def _gaps(
    bellman: Bellman, unemployment_value: ByCity, benefit: ByCity, amenity: ByCity
) -> tuple[Float[Array, " unknown"], Origins | None]:
    """Return how far each city is from its closure and its amenity rule, and under congestion the bounds that bind."""
    model, source = bellman.model, None
    closure = jnp.where(model.benefit_given, benefit - model.benefit, bellman.reservation_wage - model.reservation_wage)
    if model.amenities == "equalized":
        rule = unemployment_value
    elif model.amenities == "given":
        rule = amenity - model.amenity
    else:
        cut = model.amenity + model.amenity_cut - amenity
        cost, cities = bellman.offers.cost_unemployed, jnp.arange(len(model.cities))
        source = _binding_origins(jax.lax.stop_gradient(unemployment_value + cut / model.discount_rate), cost)
        rule = jnp.where(source != cities, unemployment_value - unemployment_value[source] - cost[source, cities], -cut)
    return jnp.concatenate([closure, rule]), source


def _inverse_jacobian(bellman: Bellman, wage: OnGrid, source: Origins | None) -> Float[Array, "unknown unknown"]:
    """Invert an approximate Jacobian of `_gaps` in the reservation wages and the values of unemployment."""
    model, count = bellman.model, len(wage)
    d_benefit, d_rule = _slopes(bellman, wage)
    d_reservation, d_value = jnp.eye(count, 2 * count), jnp.eye(count, 2 * count, count)
    if model.amenities == "equalized":
        d_rule = d_value
    elif source is not None:
        d_rule = jnp.where((source != jnp.arange(count))[:, None], d_value - d_value[source], d_rule)
    return jnp.linalg.inv(jnp.concatenate([jnp.where(model.benefit_given[:, None], d_benefit, d_reservation), d_rule]))


def _wage_response(grid: ValueGrid, wage: OnGrid, d_reservation_wage: ByCity, d_value: ByCity) -> OnGrid:
    """Return how a step of the unknowns moves the wage curves, under the approximation of `_slopes`."""
    slope = Cubics.through(wage).slopes / grid.spacing[None, :]
    at_reservation = jnp.sum(slope * grid.at_unemployed, axis=1)
    return slope * (d_reservation_wage / at_reservation - d_value + grid.origin_weights @ d_value)[:, None]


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


def _binding_origins(uncut_value: ByCity, cost: ByPair) -> Origins:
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
