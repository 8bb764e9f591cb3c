"""The movement of households' mass through one age, and their choices and mass over a whole life."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsearch.models.lifecycle.equations import Cash, Policy, Terms, at_inheritance, by_type, decide, entry_status
from jaxsearch.models.lifecycle.parameters import ByState, Parameters, Scalar

ByAgeAndState = Float[Array, "age kind type status place node"]

# Above this many states over all ages, derivatives recompute each age in place of storing its intermediate arrays.
MOST_STORED_STATES = 3_000_000


class Flows(NamedTuple):
    """Totals over the households of one age, whose mass is one."""

    interest_tax: Scalar
    debt_forgiven: Scalar
    sold: Scalar
    """The value of the dwellings that movers sell."""
    moved: Scalar
    cash: Scalar
    overflow: Scalar


def draw_status(employed_next: ByState, mass: ByState) -> ByState:
    """Move mass from this period's status to the next."""
    from_job, from_none = mass[:, :, :1], mass[:, :, 1:]
    employed = from_job * employed_next[:, :, :1] + from_none * employed_next[:, :, 1:]
    return jnp.concatenate([employed, from_job + from_none - employed], axis=2)


def advance(
    model: Parameters, terms: Terms, age: Array, cash: Cash, policy: Policy, arriving: ByState, type_shares: Array
) -> tuple[ByState, Flows]:
    """Return the mass at each dwelling and saving chosen, given the mass that arrives with its status drawn.

    At the first age, entrants with these type shares take the place of those who arrive.
    """
    sheet, nodes, shape = terms.opening, model.grid.nodes, model.shape
    arriving = jnp.where(age == 0, 0.0, arriving)
    cut = (age == model.calendar.inheritance) * jnp.sum(arriving * terms.inheritance_cut[None, :, None, None])
    mass = at_inheritance(model, age, terms.inheritance, arriving)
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


def checkpointed(model: Parameters, step: Callable) -> Callable:
    """Checkpoint the step of a scan if the model is large."""
    large = len(model.calendar.ages) * math.prod(model.shape) > MOST_STORED_STATES
    return jax.checkpoint(step, prevent_cse=False) if large else step


def plan_life(model: Parameters, terms: Terms, cash: Cash) -> tuple[ByAgeAndState, Policy]:
    """Return the values and choices of every age when the terms never change."""

    def step(next_value: ByState, now: tuple[Array, Cash]) -> tuple[ByState, tuple[ByState, Policy]]:
        value, policy = decide(model, terms, *now, next_value)
        return value, (value, policy)

    ages = jnp.arange(len(model.calendar.ages))
    return jax.lax.scan(checkpointed(model, step), jnp.zeros(model.shape), (ages, cash), reverse=True)[1]


def live(
    model: Parameters, terms: Terms, cash: Cash, policies: Policy, type_shares: Array
) -> tuple[ByAgeAndState, Flows]:
    """Follow a cohort through every age when the terms never change."""

    def step(before: ByState, now: tuple[Array, Cash, Policy]) -> tuple[ByState, tuple[ByState, Flows]]:
        chosen, flows = advance(model, terms, *now, draw_status(terms.employed_next, before), type_shares)
        return chosen, (chosen, flows)

    ages = jnp.arange(len(model.calendar.ages))
    return jax.lax.scan(checkpointed(model, step), jnp.zeros(model.shape), (ages, cash, policies))[1]
