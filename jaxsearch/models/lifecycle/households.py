"""Households' choices at one age, the movement of their mass through it, and both over a life."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsearch.models.lifecycle.equations import ByState, Terms, by_place, by_type, entry_status
from jaxsearch.models.lifecycle.grid import Lottery
from jaxsearch.models.lifecycle.parameters import Parameters, Scalar
from jaxsearch.models.lifecycle.saving import UNAVAILABLE, Saving, choose_saving, crra

ByMover = Float[Array, "1 type status 1 node"]
ByAgeAndState = Float[Array, "age kind type status place node"]

# Above this many states over all ages, derivatives recompute each age in place of storing its intermediate arrays.
MOST_STORED_STATES = 3_000_000


class Policy(NamedTuple):
    """The choices of one age."""

    stay: ByState
    """The probability of keeping the dwelling."""
    dwelling: ByState
    """The probability that a mover at this node takes this dwelling."""
    saving: Saving
    mover_value: ByMover
    """M."""


class Flows(NamedTuple):
    """Totals over the households of one age, whose mass is one."""

    interest_tax: Scalar
    debt_forgiven: Scalar
    sold: Scalar
    """The value of the dwellings that movers sell."""
    moved: Scalar
    cash: Scalar
    overflow: Scalar


class Cash(NamedTuple):
    """The cash of a stayer at each saving node and of a mover at each wealth node, put on the cash nodes."""

    stayer: Lottery
    mover: Lottery


def _amounts(model: Parameters, terms: Terms, income: Array) -> tuple[Array, Array]:
    flow = income + terms.flow
    return terms.opening.liquid + flow, (flow - terms.opening.owned_value) + model.grid.nodes


def cash_at(model: Parameters, terms: Terms, ages: Array | slice = slice(None)) -> Cash:
    """Return cash at one age, or at several. Scans are faster when it is computed ahead of them."""
    return Cash(*(model.grid.lottery(amount, first=1) for amount in _amounts(model, terms, terms.income[ages])))


def best_cash(terms: Terms) -> Float[Array, "age 1 type status 1 1"]:
    """Return the most cash that a household without wealth can have, in its cheapest dwelling."""
    return jnp.max(terms.income + terms.flow - terms.opening.owned_value, axis=(1, 4), keepdims=True)


def expect_status(terms: Terms, values: ByState) -> ByState:
    """Average a function of next period's status, given this period's."""
    return values[:, :, 1:] + terms.employed_next * (values[:, :, :1] - values[:, :, 1:])


def draw_status(employed_next: ByState, mass: ByState) -> ByState:
    """Move mass from this period's status to the next."""
    from_job, from_none = mass[:, :, :1], mass[:, :, 1:]
    employed = from_job * employed_next[:, :, :1] + from_none * employed_next[:, :, 1:]
    return jnp.concatenate([employed, from_job + from_none - employed], axis=2)


def decide(model: Parameters, terms: Terms, age: Array, cash: Cash, next_value: ByState) -> tuple[ByState, Policy]:
    """Return V before any inheritance arrives, and the choices, given V at the next age."""
    survival, scale, least = model.survival[age], model.dwelling_taste_scale, model.grid.nodes[1]
    estate = model.bequest_shift + (1 - model.bequest_tax) * terms.closing.worth
    bequest = model.bequest_weight * crra(jnp.log(estate), model.risk_aversion)
    later = survival * expect_status(terms, next_value) + (1 - survival) * bequest
    value, saving = choose_saving(model, age, model.discount_factor**model.calendar.years * later)
    parent = jnp.asarray(model.calendar.parent)[age]
    local = model.amenity_scale * by_place(model.amenity) + parent * model.altruism * terms.child
    keep, take = (model.saving_taste_scale / scale * value.at(lottery) + local / scale for lottery in cash)

    staying, moving = _amounts(model, terms, terms.income[age])
    # Whoever can afford nothing gets the cheapest dwelling, so that values stay finite at prices that the solver only
    # passes through. A solution in which that happens is refused.
    affordable = moving >= jnp.minimum(least, best_cash(terms)[age] - 1e-12)
    option = jnp.where(affordable, take + jnp.log(by_place(model.weight) / len(model.owned)), UNAVAILABLE)
    top = jax.lax.stop_gradient(option).max(axis=(0, 3), keepdims=True)
    odds = jnp.exp(option - top)
    total = odds.sum(axis=(0, 3), keepdims=True)
    mover_value = top + jnp.log(total)

    stay = jnp.where(staying >= least, keep, UNAVAILABLE)
    move = terms.sale.read(mover_value) - model.moving_disutility / scale
    stays = stay > move
    ratio = jnp.exp(jnp.where(stays, move - stay, stay - move))
    mean = scale * (jnp.where(stays, stay, move) + jnp.log(1 + ratio))
    mean = _at_inheritance(model, age, terms.inheritance.mT, mean)
    return mean, Policy(jnp.where(stays, 1.0, ratio) / (1 + ratio), odds * (1 / total), saving, scale * mover_value)


def advance(
    model: Parameters, terms: Terms, age: Array, cash: Cash, policy: Policy, arriving: ByState, type_shares: Array
) -> tuple[ByState, Flows]:
    """Return the mass at each dwelling and saving chosen, given the mass that arrives with its status drawn.

    At the first age, entrants with these type shares take the place of those who arrive.
    """
    sheet, nodes, shape = terms.opening, model.grid.nodes, model.shape
    arriving = jnp.where(age == 0, 0.0, arriving)
    cut = (age == model.calendar.inheritance) * jnp.sum(arriving * terms.inheritance_cut[None, :, None, None])
    mass = _at_inheritance(model, age, terms.inheritance, arriving)
    stayers = mass * policy.stay
    leavers = mass - stayers
    entrants = (age == 0) * by_type(type_shares) * entry_status(model) * (nodes == 0)
    searching = terms.sale.spread(leavers, entrants.shape) + entrants
    movers = searching * policy.dwelling
    stayer, mover = cash
    on_cash = (*shape[:-1], shape[-1] - 1)
    funded = stayer.spread(stayers, on_cash) + mover.spread(movers, on_cash)
    flows = Flows(
        interest_tax=jnp.sum(mass * sheet.tax),
        debt_forgiven=jnp.sum(mass * (sheet.liquid - (sheet.bond - sheet.tax))),
        sold=jnp.sum(leavers * sheet.owned_value),
        moved=searching.sum(),
        cash=jnp.sum(funded * nodes[1:]),
        overflow=cut + jnp.sum(leavers * terms.sale.cut + stayers * stayer.cut + movers * mover.cut),
    )
    return policy.saving.spread(funded), flows


def expect(terms: Terms, cash: Cash, policy: Policy, values: ByState) -> ByState:
    """Return the mean of a function of this age's choices, given the state after any inheritance."""
    stayer, mover = cash
    given_cash = policy.saving.expect(values)
    moving = jnp.sum(policy.dwelling * mover.read(given_cash), axis=(0, 3), keepdims=True)
    return policy.stay * stayer.read(given_cash) + (1 - policy.stay) * terms.sale.read(moving)


def _at_inheritance(model: Parameters, age: Array, matrix: Float[Array, "type node node"], states: ByState) -> ByState:
    """Multiply by each type's matrix, at the age of inheritance alone."""

    def multiply(x: ByState) -> ByState:
        rows = x.reshape(len(x) * len(matrix), -1, x.shape[-1])
        return (rows @ jnp.tile(matrix, (len(x), 1, 1))).reshape(x.shape)

    return jax.lax.cond(age == model.calendar.inheritance, multiply, lambda x: x, states)


def thrifty(model: Parameters, step: Callable) -> Callable:
    """Checkpoint the step of a scan if the model is large."""
    large = len(model.calendar.ages) * math.prod(model.shape) > MOST_STORED_STATES
    return jax.checkpoint(step, prevent_cse=False) if large else step


def plan_life(model: Parameters, terms: Terms, cash: Cash) -> tuple[ByAgeAndState, Policy]:
    """Return the values and choices of every age when the terms never change."""

    def step(next_value: ByState, now: tuple[Array, Cash]) -> tuple[ByState, tuple[ByState, Policy]]:
        value, policy = decide(model, terms, *now, next_value)
        return value, (value, policy)

    ages = jnp.arange(len(model.calendar.ages))
    return jax.lax.scan(thrifty(model, step), jnp.zeros(model.shape), (ages, cash), reverse=True)[1]


def live(
    model: Parameters, terms: Terms, cash: Cash, policies: Policy, type_shares: Array
) -> tuple[ByAgeAndState, Flows]:
    """Follow a cohort through every age when the terms never change."""

    def step(before: ByState, now: tuple[Array, Cash, Policy]) -> tuple[ByState, tuple[ByState, Flows]]:
        chosen, flows = advance(model, terms, *now, draw_status(terms.employed_next, before), type_shares)
        return chosen, (chosen, flows)

    ages = jnp.arange(len(model.calendar.ages))
    return jax.lax.scan(thrifty(model, step), jnp.zeros(model.shape), (ages, cash, policies))[1]
