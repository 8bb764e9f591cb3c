"""The stationary equilibrium, as the fixed point of one pass over all ages."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsearch.models.core.model import Solution
from jaxsearch.models.lifecycle import accounts, equations
from jaxsearch.models.lifecycle.accounts import Budget, Census, Legacy
from jaxsearch.models.lifecycle.equations import BalanceSheet, Policy, Terms, best_cash, cash_at
from jaxsearch.models.lifecycle.households import ByAgeAndState, Flows, live, plan_life
from jaxsearch.models.lifecycle.parameters import Parameters, Scalar, Unknowns
from jaxsearch.numerics.smoothing import largest
from jaxsearch.numerics.solvers.fixed_point import FixedPoint, fixed_point

MASS_TOLERANCE = 1e-9
_MEMORY, _PLAIN_PASSES, _REACH = 20, 8, 0.2


class Period(NamedTuple):
    """What households do in one period, added up."""

    census: Census
    flows: Flows
    legacy: Legacy
    """Of the period before."""
    budget: Budget
    welfare: Scalar
    """The mean value of an entrant."""
    lost_mass: Scalar
    """The largest departure of an age's mass from one."""
    best_cash: Float[Array, "age type status"]
    """What a household without wealth has left in its cheapest dwelling."""


class LifecycleSolution(Solution):
    """A stationary equilibrium. It has not converged if mass is lost, or if some household can afford nothing."""

    unknowns: Unknowns
    period: Period
    distribution: ByAgeAndState
    """The mass at each dwelling and saving just chosen, which sums to one within an age."""


def add_up(
    model: Parameters,
    unknowns: Unknowns,
    terms: Terms,
    policies: Policy,
    census: Census,
    flows: Flows,
    legacy: Legacy,
) -> Period:
    """Complete the accounts of a period."""
    entrants = equations.by_type(unknowns.type_shares) * equations.entry_status(model)
    return Period(
        census,
        flows,
        legacy,
        accounts.budget(model, unknowns, terms, census, flows, legacy),
        welfare=jnp.sum(entrants * policies.mover_value[0, ..., :1]),
        lost_mass=largest(jnp.abs(census.people.sum(axis=(1, 2, 3, 4)) / model.population - 1)),
        best_cash=best_cash(terms)[:, 0, :, :, 0, 0],
    )


def is_sound(model: Parameters, period: Period) -> Array:
    """Whether no mass is lost and every household can afford something."""
    return jnp.all(period.lost_mass <= MASS_TOLERANCE) & jnp.all(period.best_cash >= model.grid.nodes[1])


def one_pass(model: Parameters, unknowns: Unknowns) -> tuple[Terms, ByAgeAndState, Period]:
    """Solve households' problem at these unknowns, and add up what they do."""
    terms = equations.stationary_terms(model, unknowns)
    cash = cash_at(model, terms)
    policies = plan_life(model, terms, cash)[1]
    chosen, flows = live(model, terms, cash, policies, unknowns.type_shares)
    census = accounts.take_census(model, unknowns, chosen)
    legacy = accounts.bequeath(model, census, terms.closing)
    return terms, chosen, add_up(model, unknowns, terms, policies, census, flows, legacy)


def world_log_rate(model: Parameters) -> Scalar:
    """Return the log of the world's rate over one period."""
    return jnp.log((1 + model.world_interest_rate) ** model.calendar.years - 1)


def update(model: Parameters, unknowns: Unknowns, sheet: BalanceSheet, period: Period) -> Unknowns:
    """Move each unknown towards the value that clears its market. Entrants' types are left to the caller."""
    census, legacy, taste = period.census, period.legacy, model.dwelling_taste_scale
    excess = jnp.log(census.housing / model.supply + 1e-100)
    # Total demand sets the level of rents. Relative demand is as elastic as tastes are uniform.
    level, relative = jnp.log(census.housing.sum() / model.supply.sum()), excess - model.weight @ excess
    schools = period.budget.federal_surplus + accounts.ratio(period.budget.local_taxes, census.population)
    capital = equations.capital_per_worker(model, sheet.rate) * census.labour
    glut = jnp.log((legacy.bonds + legacy.owned_value) / ((1 + sheet.rate) * capital + sheet.price @ model.supply))
    permit = unknowns.permit_price + 2 * taste * (model.diversity_quota - census.low_education_share)
    return unknowns._replace(
        log_rent=unknowns.log_rent + 0.5 * level + 0.4 * taste * relative,
        social_capital=(unknowns.social_capital + accounts.social_capital(model, census)) / 2,
        school_spending=(unknowns.school_spending + schools) / 2,
        permit_price=jnp.where(permit > 0, permit, 0.0),
        log_rate=jnp.where(model.is_open, world_log_rate(model), unknowns.log_rate - 0.3 * glut),
        inheritance_law=legacy.inheritance_law,
    )


def first_guess(model: Parameters) -> Unknowns:
    """Return the model's `start`, or else equal neighbourhoods in which housing takes its share of income."""
    ones, (_, types, _, _, nodes) = jnp.ones_like(model.weight), model.shape
    patient = jnp.log(jnp.maximum(1.02 / model.discount_factor, 1.02) ** model.calendar.years - 1)
    log_rate = jnp.where(model.is_open, world_log_rate(model), patient)
    income = model.population @ equations.income(model, 0.6 * ones, jnp.exp(log_rate)).mean(axis=(1, 2, 3, 4, 5))
    guess = Unknowns(
        log_rent=jnp.log(model.housing_share * income / model.supply.sum()) * ones,
        social_capital=0.6 * ones,
        school_spending=0.1 * income * ones,
        permit_price=0 * ones,
        log_rate=log_rate,
        type_shares=jnp.outer(model.ability_shares, equations.education_law(model, jnp.array(0.6))).ravel(),
        inheritance_law=jnp.zeros((types, nodes)).at[:, 0].set(1.0),
    )
    return jax.tree.map(lambda given, default: jnp.where(jnp.isnan(given), default, given), model.start, guess)


def find_fixed_point(
    step: Callable[[Unknowns], Unknowns], start: Unknowns, tolerance: float, passes: int
) -> FixedPoint:
    """Take a few plain passes, then accelerate them cautiously. Derivatives are implicit."""
    return fixed_point(
        step, start, tolerance=tolerance, max_iterations=passes, memory=_MEMORY, plain=_PLAIN_PASSES, reach=_REACH
    )


def stationary_equilibrium(model: Parameters) -> LifecycleSolution:
    """Solve for rents, social capital, schools, permits, the interest rate, types and inheritances."""

    # One trace of the pass serves the solver and its derivative.
    @jax.jit
    def step(unknowns: Unknowns) -> Unknowns:
        terms, _, period = one_pass(model, unknowns)
        return update(model, unknowns, terms.opening, period)._replace(type_shares=period.census.link.sum(axis=0))

    start = jax.lax.stop_gradient(first_guess(model))
    found = find_fixed_point(step, start, model.numerics.tolerance, model.numerics.max_iterations)
    _, chosen, period = one_pass(model, found.value)
    converged = found.converged & is_sound(model, period)
    return LifecycleSolution(converged, found.residual, found.iterations, found.value, period, chosen)
