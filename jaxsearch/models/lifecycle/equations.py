"""The life-cycle model's equations. Numbers in brackets are those of Sidibé (2011, essay 3).

Prices give what households take as given: incomes, balance sheets, jobs and their children's education. `decide` is
their Bellman equation at one age. Adding their choices up into markets and budgets is left to `accounts`.
Arrays over states have the axes of `Parameters.shape`, with length 1 along those that they do not depend on.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsearch.models.lifecycle.grid import Lottery
from jaxsearch.models.lifecycle.parameters import ByPlace, ByState, Parameters, Scalar, Unknowns
from jaxsearch.models.lifecycle.saving import UNAVAILABLE, Saving, choose_saving, crra
from jaxsearch.numerics.smoothing import largest


class BalanceSheet(NamedTuple):
    """What a dwelling and a saving node are worth at the start of a period."""

    price: ByPlace
    rate: Scalar
    """The interest that the saving has earned."""
    limit: ByState
    """The most that could be owed."""
    owned_value: ByState
    bond: ByState
    tax: ByState
    liquid: ByState
    worth: ByState


class Terms(NamedTuple):
    """One period as households see it."""

    opening: BalanceSheet
    closing: BalanceSheet
    """That of the next period."""
    income: Float[Array, "age 1 type status place 1"]
    flow: ByState
    """What a dwelling adds to cash, besides income."""
    sale: Lottery
    """Of a mover's worth."""
    employed_next: ByState
    """The probability of having a job in the next period."""
    child: ByState
    """The education index that a parent expects for a child."""
    inheritance: Float[Array, "type node next"]
    """How the saving node moves when the inheritance arrives."""
    inheritance_cut: Float[Array, "type node"]


def by_kind(values: Array | np.ndarray) -> ByState:
    """Lay out a vector along the axis of kinds."""
    return jnp.reshape(values, (-1, 1, 1, 1, 1))


def by_type(values: Array | np.ndarray) -> ByState:
    """Lay out a vector along the axis of types."""
    return jnp.reshape(values, (1, -1, 1, 1, 1))


def by_place(values: Array | np.ndarray) -> ByState:
    """Lay out a vector along the axis of neighbourhoods."""
    return jnp.reshape(values, (1, 1, 1, -1, 1))


def capital_per_worker(model: Parameters, rate: Array) -> Array:
    """Return K / L at an interest rate over one period."""
    alpha = model.capital_share
    return (alpha * model.total_factor_productivity / (rate + model.capital_decay)) ** (1 / (1 - alpha))


def wage(model: Parameters, rate: Array) -> Array:
    """Return W, the pay of one efficiency unit over a period."""
    alpha = model.capital_share
    return (1 - alpha) * model.total_factor_productivity * capital_per_worker(model, rate) ** alpha


def stationary_price(model: Parameters, rent: ByPlace, rate: Scalar) -> ByPlace:
    """Return the price at which landlords break even when it is expected to last (3.3)."""
    return rent / (model.landlord_cost + rate / (1 + rate))


def balance_sheet(model: Parameters, price: ByPlace, rate: Scalar) -> BalanceSheet:
    """Value each dwelling and saving node."""
    value = by_kind(model.owned * model.size) * by_place(price)
    limit = (1 - jnp.maximum(model.down_payment, model.transaction_cost)) * value
    bond = (1 + rate) * model.grid.nodes - limit
    tax = interest_tax(model, bond, rate)
    return BalanceSheet(
        price, rate, limit, value, bond, tax, bond - tax, bond - tax + (1 - model.transaction_cost) * value
    )


def interest_tax(model: Parameters, bond: ByState, rate: Scalar) -> ByState:
    """Return the tax on the interest of a bond that was bought at a discount."""
    return model.interest_tax * rate / (1 + rate) * jnp.where(bond > 0, bond, 0.0)


def efficiency(model: Parameters, social_capital: ByPlace) -> Float[Array, "age 1 type 1 place 1"]:
    """Return the efficiency units of a worker (3.19)."""
    age, ability, place, education = model.productivity_weights
    own = by_type(ability * model.ability + education * model.education)
    return age * model.age_productivity.reshape(-1, 1, 1, 1, 1, 1) + 2 * (own + place * by_place(social_capital))


def income(model: Parameters, social_capital: ByPlace, rate: Scalar) -> Float[Array, "age 1 type status place 1"]:
    """Return pay after tax, benefits and pensions."""
    age, ability, place, education = model.productivity_weights
    replacement = jnp.stack([1.0, model.benefit_replacement]).reshape(2, 1, 1)
    pension = model.pension_replacement * by_type(
        age + place + 2 * (ability * model.ability + education * model.education)
    )
    working = np.reshape(model.calendar.working, (-1, 1, 1, 1, 1, 1))
    units = jnp.where(working, replacement * efficiency(model, social_capital), pension)
    return (1 - model.income_tax) * wage(model, rate) * units


def _job_finding(model: Parameters, social_capital: Array | float) -> ByState:
    education = model.job_finding_education * by_type(model.education - 0.5)
    return model.job_finding_rate * jnp.exp(education + model.job_finding_social_capital * (social_capital - 0.5))


def employed_next(model: Parameters, social_capital: ByPlace) -> ByState:
    """Return the probability of a job one period on, from the two-state chain in continuous time."""
    finding, layoff = _job_finding(model, by_place(social_capital)), model.layoff_rate
    mix = -jnp.expm1(-model.calendar.years * (finding + layoff)) / (finding + layoff)
    return jnp.concatenate([1 - layoff * mix, finding * mix], axis=2)


def entry_status(model: Parameters) -> Float[Array, "1 type status 1 1"]:
    """Return the probability of each status at entry."""
    finding = _job_finding(model, 0.5)
    employed = finding / (finding + model.layoff_rate)
    return jnp.concatenate([employed, 1 - employed], axis=2)


def education_index(model: Parameters, unknowns: Unknowns) -> Float[Array, "ability place"]:
    """Return the mean education of a child, by its ability and neighbourhood of birth."""
    spending = jnp.maximum(unknowns.school_spending, 0)
    school = spending / (spending + model.school_half_saturation)
    place = (1 - model.school_weight) * unknowns.social_capital + model.school_weight * school
    weight = model.education_ability_weight
    return weight * model.ability_levels[:, None] + (1 - weight) * place[None, :]


def education_law(model: Parameters, index: Array) -> Float[Array, "... level"]:
    """Return the binomial probability of each level of education."""
    steps = model.education_levels - 1
    return jnp.stack([math.comb(steps, k) * index**k * (1 - index) ** (steps - k) for k in range(steps + 1)], axis=-1)


def child_ability(model: Parameters) -> Float[Array, "type ability"]:
    """Return the law of a child's ability, by the parent's type."""
    same = np.repeat(np.eye(len(model.ability_levels)), model.education_levels, axis=0)
    return model.ability_persistence * same + (1 - model.ability_persistence) * model.ability_shares[None, :]


def inheritance_lottery(model: Parameters, rate: Scalar) -> Lottery:
    """Return where the saving node goes, by inherited node and then saving node."""
    nodes = jnp.asarray(model.grid.nodes)
    return model.grid.lottery(nodes[None, :] + nodes[:, None] / (1 + rate))


def terms(model: Parameters, unknowns: Unknowns, opening: BalanceSheet, closing: BalanceSheet) -> Terms:
    """Collect what households take as given in one period."""
    upkeep = model.calendar.years * (model.housing_depreciation + model.owner_tax) * opening.owned_value
    rent = (1 + model.rent_tax) * by_kind((1 - model.owned) * model.size) * by_place(jnp.exp(unknowns.log_rent))
    permits = by_place(unknowns.permit_price) * by_type((model.education == 0) - model.diversity_quota)
    child = child_ability(model) @ education_index(model, unknowns)
    arrival, law = inheritance_lottery(model, opening.rate), unknowns.inheritance_law
    return Terms(
        opening,
        closing,
        income(model, unknowns.social_capital, jnp.exp(unknowns.log_rate)),
        closing.limit / (1 + closing.rate) - upkeep - rent + permits,
        model.grid.lottery(opening.worth),
        employed_next(model, unknowns.social_capital),
        child[None, :, None, :, None],
        jnp.einsum("tl,lkj->tkj", law, model.grid.dense(arrival)),
        (1 + opening.rate) * law @ arrival.cut,
    )


def stationary_terms(model: Parameters, unknowns: Unknowns) -> Terms:
    """Return the terms of a period whose prices are expected to last."""
    rate = jnp.exp(unknowns.log_rate)
    sheet = balance_sheet(model, stationary_price(model, jnp.exp(unknowns.log_rent), rate), rate)
    return terms(model, unknowns, sheet, sheet)


ByMover = Float[Array, "1 type status 1 node"]


class Policy(NamedTuple):
    """The choices of one age."""

    stay: ByState
    """The probability of keeping the dwelling."""
    dwelling: ByState
    """The probability that a mover at this node takes this dwelling."""
    saving: Saving
    mover_value: ByMover
    """The expected value of moving, before the taste shocks on dwellings are seen (M)."""


class Cash(NamedTuple):
    """The cash of a stayer at each saving node and of a mover at each wealth node, put on the cash nodes."""

    stayer: Lottery
    mover: Lottery


def cash_amounts(model: Parameters, terms: Terms, income: Array) -> tuple[Array, Array]:
    """Return the cash of a stayer at each saving node, and of a mover at each wealth node."""
    flow = income + terms.flow
    return terms.opening.liquid + flow, (flow - terms.opening.owned_value) + model.grid.nodes


def cash_at(model: Parameters, terms: Terms, ages: Array | slice = slice(None)) -> Cash:
    """Return cash at one age, or at several. Scans are faster when it is computed ahead of them."""
    return Cash(*(model.grid.lottery(amount, first=1) for amount in cash_amounts(model, terms, terms.income[ages])))


def best_cash(terms: Terms) -> Float[Array, "age 1 type status 1 1"]:
    """Return the most cash that a household without wealth can have, in its cheapest dwelling."""
    return largest(terms.income + terms.flow - terms.opening.owned_value, axis=(1, 4), keepdims=True)


def expect_status(terms: Terms, values: ByState) -> ByState:
    """Average a function of next period's status, given this period's."""
    return values[:, :, 1:] + terms.employed_next * (values[:, :, :1] - values[:, :, 1:])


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

    staying, moving = cash_amounts(model, terms, terms.income[age])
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
    mean = at_inheritance(model, age, terms.inheritance.mT, mean)
    return mean, Policy(jnp.where(stays, 1.0, ratio) / (1 + ratio), odds * (1 / total), saving, scale * mover_value)


def at_inheritance(model: Parameters, age: Array, matrix: Float[Array, "type node node"], states: ByState) -> ByState:
    """Multiply by each type's matrix, at the age of inheritance alone."""

    def multiply(x: ByState) -> ByState:
        rows = x.reshape(len(x) * len(matrix), -1, x.shape[-1])
        return (rows @ jnp.tile(matrix, (len(x), 1, 1))).reshape(x.shape)

    return jax.lax.cond(age == model.calendar.inheritance, multiply, lambda x: x, states)
