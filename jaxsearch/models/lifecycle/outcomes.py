"""The columns of the result tables."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsearch.models.lifecycle import accounts, equations
from jaxsearch.models.lifecycle.equations import Terms, by_kind, by_place
from jaxsearch.models.lifecycle.parameters import Parameters, Unknowns, years_of_schooling
from jaxsearch.models.lifecycle.solve import LifecycleSolution, Period

Columns = dict[str, Array]

AGGREGATES = (
    *("interest_rate", "wage", "capital", "labour", "output", "consumption", "housing_value", "transaction_costs"),
    *("school_spending", "federal_transfer", "estates", "foreign_assets", "ownership_rate", "unemployment_rate"),
    *("mean_education", "wealth_gini", "newborn_value", "grid_overflow", "goods_market_gap"),
)
SUMMARY = (
    *("welfare", "budget", "bequest_tax_revenue", "school_spending", "output", "interest_rate", "ownership_rate"),
    *("unemployment_rate", "mean_education", "wealth_gini", "estates_to_output", "mean_price", "price_spread"),
    *("social_capital_spread", "segregation"),
)
BY_NEIGHBOURHOOD = (
    *("price", "rent", "population", "social_capital", "school_spending", "mean_education", "low_education_share"),
    *("unemployment_rate", "ownership_rate", "permit_price", "relative_price"),
)
BY_AGE = ("population", "consumption", "wealth", "housing", "ownership_rate", "moving_rate", "social_capital")


def aggregates(model: Parameters, unknowns: Unknowns, terms: Terms, period: Period) -> Columns:
    """Return the national accounts of a period.

    Foreign assets are what was saved beyond the capital in use. Walras' law is imposed nowhere, so `goods_market_gap`
    checks every budget at once.
    """
    census, legacy, rate = period.census, period.legacy, jnp.exp(unknowns.log_rate)
    capital = equations.capital_per_worker(model, rate) * census.labour
    output = model.total_factor_productivity * capital**model.capital_share * census.labour ** (1 - model.capital_share)
    uses = accounts.uses(model, unknowns, terms, census, period.flows, legacy)
    foreign = accounts.assets(model, legacy, terms.opening) - capital
    workers = census.people[np.flatnonzero(model.calendar.working)].sum(axis=(0, 1, 2, 4))
    found = uses | {
        "interest_rate": (1 + rate) ** (1 / model.calendar.years) - 1,
        "wage": equations.wage(model, rate),
        "capital": capital,
        "labour": census.labour,
        "output": output,
        "housing_value": terms.opening.price @ model.supply,
        "federal_transfer": period.budget.federal_surplus,
        "estates": legacy.estates.sum(),
        "foreign_assets": foreign,
        "ownership_rate": census.population @ census.ownership_rate,
        "unemployment_rate": workers[1] / workers.sum(),
        "mean_education": years_of_schooling(census.population @ census.education),
        "wealth_gini": accounts.gini(census.savers, terms.closing.worth),
        "newborn_value": period.welfare,
        "goods_market_gap": output + rate * foreign - model.capital_decay * capital - sum(uses.values()),
    }
    return {name: found[name] for name in AGGREGATES}


def summary(model: Parameters, unknowns: Unknowns, terms: Terms, period: Period) -> Columns:
    """Return what a policy is judged by. Means and spreads over neighbourhoods use their weights."""
    census, totals, price = period.census, aggregates(model, unknowns, terms, period), terms.opening.price

    def spread(values: Array) -> Array:
        variance = model.weight @ (values - model.weight @ values) ** 2
        return jnp.where(variance > 1e-24, jnp.sqrt(jnp.where(variance > 1e-24, variance, 1.0)), 0.0)

    low = census.population * census.low_education_share
    others = census.population - low
    found = totals | {
        "welfare": period.welfare,
        "budget": period.budget.federal_surplus,
        "bequest_tax_revenue": model.bequest_tax * totals["estates"],
        "estates_to_output": totals["estates"] / totals["output"],
        "mean_price": model.weight @ price,
        "price_spread": spread(price) / (model.weight @ price),
        "social_capital_spread": spread(unknowns.social_capital),
        "segregation": jnp.abs(accounts.ratio(low, low.sum()) - accounts.ratio(others, others.sum())).sum() / 2,
    }
    return {name: found[name] for name in SUMMARY}


def neighbourhoods(model: Parameters, unknowns: Unknowns, terms: Terms, period: Period) -> Columns:
    """Return prices and residents by neighbourhood."""
    census, price = period.census, terms.opening.price
    return {
        "price": price,
        "rent": jnp.exp(unknowns.log_rent),
        "population": census.population,
        "social_capital": unknowns.social_capital,
        "school_spending": unknowns.school_spending,
        "mean_education": years_of_schooling(census.education),
        "low_education_share": census.low_education_share,
        "unemployment_rate": census.unemployment_rate,
        "ownership_rate": census.ownership_rate,
        # The solver leaves a price that should be 0 within its tolerance of that, on either side.
        "permit_price": jnp.where(unknowns.permit_price > 10 * model.numerics.tolerance, unknowns.permit_price, 0.0),
        "relative_price": price / (model.weight @ price),
    }


def ages(model: Parameters, terms: Terms, solution: LifecycleSolution) -> Columns:
    """Return means by age."""
    chosen, flows = solution.distribution.sum(axis=(2, 3), keepdims=True), solution.period.flows
    return {
        "population": model.population,
        "consumption": flows.cash - accounts.mean_by_age(chosen, jnp.asarray(model.grid.nodes)),
        "wealth": accounts.mean_by_age(chosen, terms.closing.worth),
        "housing": accounts.mean_by_age(chosen, by_kind(model.size)),
        "ownership_rate": accounts.mean_by_age(chosen, by_kind(model.owned)),
        "moving_rate": flows.moved,
        "social_capital": accounts.mean_by_age(chosen, by_place(solution.unknowns.social_capital)),
    }
