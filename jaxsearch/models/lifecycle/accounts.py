"""Adding up households: who lives where, what one period leaves to the next, and the budgets."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsearch.models.lifecycle import equations
from jaxsearch.models.lifecycle.equations import BalanceSheet, Terms
from jaxsearch.models.lifecycle.households import ByAgeAndState, Flows
from jaxsearch.models.lifecycle.parameters import ByAge, ByPlace, ByState, Parameters, Scalar, Unknowns


class Census(NamedTuple):
    """The population at the dwellings and savings that it has chosen."""

    people: Float[Array, "age kind type status place"]
    savers: Float[Array, "kind 1 1 place node"]
    dying: Float[Array, "kind type 1 place node"]
    """Those who do not reach the next period."""
    saved: Scalar
    population: ByPlace
    housing: ByPlace
    owned_housing: ByPlace
    education: ByPlace
    low_education_share: ByPlace
    unemployment_rate: ByPlace
    ownership_rate: ByPlace
    labour: Scalar
    parents: Float[Array, "type place"]
    """Sums to one."""
    link: Float[Array, "parent child"]
    """The joint law of their types and their children's."""


class Legacy(NamedTuple):
    """What a period's choices come to at the start of the next."""

    bonds: Scalar
    owned_value: Scalar
    estates: ByPlace
    """Before the bequest tax."""
    interest_tax: Scalar
    debt_forgiven: Scalar
    sold: Scalar
    overflow: Scalar
    """This and the last three concern the dead alone."""
    estate_law: Float[Array, "parent node"]
    inheritance_law: Float[Array, "child node"]


class Budget(NamedTuple):
    """Public money in one period."""

    federal_surplus: Scalar
    local_taxes: ByPlace


def ratio(part: Array | np.ndarray, whole: Array) -> Array:
    """Divide, with 0 for a group that has nobody in it."""
    empty = jnp.abs(whole) < 1e-100
    return jnp.where(empty, 0.0, part / jnp.where(empty, 1.0, whole))


def take_census(model: Parameters, unknowns: Unknowns, chosen: ByAgeAndState) -> Census:
    """Add up the choices of all ages, each of which has mass one."""
    shares, working = model.population, np.array(model.calendar.working, dtype=float)
    people = shares[:, None, None, None, None] * chosen.sum(axis=-1)
    pooled = jnp.tensordot(jnp.stack([shares, shares * (1 - model.survival)]), chosen, 1)
    savers, dying = pooled[0].sum(axis=(1, 2), keepdims=True), pooled[1].sum(axis=2, keepdims=True)
    by_kind, by_type = people.sum(axis=(0, 2, 3)), people.sum(axis=(0, 1, 3))
    population = by_kind.sum(axis=0)
    workers = working[:, None, None, None] * people.sum(axis=1)
    parents = jnp.einsum("a,ahtsn->tn", np.array(model.calendar.parent, dtype=float), people)
    parents /= parents.sum()
    schooling = equations.education_law(model, equations.education_index(model, unknowns))
    link = jnp.einsum("tn,jne->tje", parents, schooling) * equations.child_ability(model)[:, :, None]
    return Census(
        people,
        savers,
        dying,
        saved=jnp.sum(savers * model.grid.nodes),
        population=population,
        housing=model.size @ by_kind,
        owned_housing=(model.size * model.owned) @ by_kind,
        education=ratio(model.education @ by_type, population),
        low_education_share=ratio((model.education == 0).astype(float) @ by_type, population),
        unemployment_rate=ratio(workers[:, :, 1].sum(axis=(0, 1)), workers.sum(axis=(0, 1, 2))),
        ownership_rate=ratio(model.owned @ by_kind, population),
        labour=jnp.sum(workers[:, :, 0] * equations.efficiency(model, unknowns.social_capital)[:, 0, :, 0, :, 0]),
        parents=parents,
        link=link.reshape(len(link), -1),
    )


def social_capital(model: Parameters, census: Census) -> ByPlace:
    """Return z (3.18)."""
    parts = jnp.stack([census.education, 1 - census.unemployment_rate, census.ownership_rate])
    return model.social_capital_weights @ parts


def bequeath(model: Parameters, census: Census, sheet: BalanceSheet) -> Legacy:
    """Value a period's savings and estates on the next period's balance sheet."""
    dead, heirs = census.dying.sum(axis=1, keepdims=True), model.alive[model.calendar.inheritance]
    # Heirs who die before they inherit lose nothing in total: the others get more.
    scaled = model.grid.lottery((1 - model.bequest_tax) * sheet.worth / heirs)
    estates = scaled.spread(census.dying, (1, model.shape[1], 1, 1, model.shape[-1]))[0, :, 0, 0]
    estate_law = ratio(estates, estates.sum(axis=1, keepdims=True))
    return Legacy(
        bonds=jnp.sum(census.savers * sheet.bond),
        owned_value=sheet.price @ census.owned_housing,
        estates=jnp.sum(dead * sheet.worth, axis=(0, 1, 2, 4)),
        interest_tax=jnp.sum(dead * sheet.tax),
        debt_forgiven=jnp.sum(dead * (sheet.liquid - (sheet.bond - sheet.tax))),
        sold=jnp.sum(dead * sheet.owned_value),
        overflow=heirs * jnp.sum(dead * scaled.cut),
        estate_law=estate_law,
        inheritance_law=ratio(census.link, census.link.sum(axis=0, keepdims=True)).T @ estate_law,
    )


def budget(model: Parameters, unknowns: Unknowns, terms: Terms, census: Census, flows: Flows, legacy: Legacy) -> Budget:
    """Return F and the local taxes, given the legacy of the period before."""
    years, price, rented = model.calendar.years, terms.opening.price, census.housing - census.owned_housing
    bequest_tax, local_share = model.bequest_tax * legacy.estates, model.bequest_tax_local_share
    # Pay before tax, less all that households receive, is the income tax less benefits and pensions.
    pay = equations.wage(model, jnp.exp(unknowns.log_rate)) * census.labour
    received = jnp.sum(census.people * terms.income[..., 0])
    interest_tax = model.population @ flows.interest_tax + legacy.interest_tax
    local = years * price * (model.owner_tax * census.owned_housing + model.landlord_tax * rented)
    local += model.rent_tax * jnp.exp(unknowns.log_rent) * rented + local_share * bequest_tax
    return Budget(pay - received + interest_tax + (1 - local_share) * bequest_tax.sum(), local)


def assets(model: Parameters, legacy: Legacy, sheet: BalanceSheet) -> Scalar:
    """Return the capital and foreign assets that the period before has paid for: bonds less loans to landlords."""
    return (legacy.bonds + legacy.owned_value - sheet.price @ model.supply) / (1 + sheet.rate)


def uses(
    model: Parameters, unknowns: Unknowns, terms: Terms, census: Census, flows: Flows, legacy: Legacy
) -> dict[str, Scalar]:
    """Return every use of goods in a period besides investment."""
    return {
        "consumption": model.population @ flows.cash - census.saved,
        "upkeep": model.calendar.years * model.housing_depreciation * terms.opening.price @ model.supply,
        "transaction_costs": model.transaction_cost * (model.population @ flows.sold + legacy.sold),
        "school_spending": unknowns.school_spending @ census.population,
        "grid_overflow": model.population @ flows.overflow + legacy.overflow,
    }


def mean_by_age(chosen: ByAgeAndState, values: ByState) -> ByAge:
    """Average a function of the state over each age."""
    return jnp.sum(chosen * values, axis=(1, 2, 3, 4, 5))


def gini(mass: Array, values: Array) -> Scalar:
    """Return E|x - x'| / (2 E x)."""
    order = jnp.argsort(values.ravel())
    mass, values = mass.ravel()[order] / mass.sum(), values.ravel()[order]
    return jnp.sum(mass * values * (2 * jnp.cumsum(mass) - mass - 1)) / (mass @ values)
