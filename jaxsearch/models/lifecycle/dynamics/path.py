"""The path with perfect foresight from one stationary equilibrium to another, after a surprise at date 0."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import pandas as pd
from jaxtyping import Array

from jaxsearch.models.core.model import Outcomes, Solution
from jaxsearch.models.lifecycle import accounts, equations, outcomes
from jaxsearch.models.lifecycle.accounts import Census
from jaxsearch.models.lifecycle.equations import BalanceSheet, Policy, Terms, cash_at, decide
from jaxsearch.models.lifecycle.households import ByAgeAndState, advance, draw_status, plan_life
from jaxsearch.models.lifecycle.parameters import Parameters, Scalar, Unknowns
from jaxsearch.models.lifecycle.solve import (
    LifecycleSolution,
    Period,
    add_up,
    find_fixed_point,
    is_sound,
    update,
)
from jaxsearch.programs import jit


class PricePath(Solution):
    """Every date of a path. Arrays have a leading axis of dates."""

    unknowns: Unknowns
    periods: Period
    totals: Outcomes
    neighbourhoods: Outcomes
    horizon_gap: Scalar
    """How far the last date's log rents, log interest rate and social capital are from their stationary values."""

    def tables(self, model: Parameters) -> dict[str, pd.DataFrame]:
        """Return the path as DataFrames, with dates in years since the change."""
        years = tuple(str(model.calendar.years * date) for date in range(len(self.unknowns.log_rate)))
        labels = {**model.labels, "year": years}
        found = {"transition": self.totals, "transition_neighbourhoods": self.neighbourhoods}
        return {name: table.frame(labels).astype({"year": int}) for name, table in found.items()}


class _Past(NamedTuple):
    """What date 0 inherits."""

    census: Census
    arriving: ByAgeAndState
    sheet: BalanceSheet
    capital: Scalar
    foreign_assets: Scalar


def _age_by_one(terms: Terms, chosen: ByAgeAndState) -> ByAgeAndState:
    """Draw next period's status, and move each cohort to its next age. Entrants then replace the first."""
    return jnp.roll(jax.vmap(draw_status, (None, 0))(terms.employed_next, chosen), 1, axis=0)


def _past(model: Parameters, solution: LifecycleSolution) -> _Past:
    terms, period = equations.stationary_terms(model, solution.unknowns), solution.period
    capital = equations.capital_per_worker(model, terms.opening.rate) * period.census.labour
    foreign = accounts.assets(model, period.legacy, terms.opening) - capital
    return _Past(period.census, _age_by_one(terms, solution.distribution), terms.opening, capital, foreign)


def _surprised(model: Parameters, old: BalanceSheet, new: BalanceSheet) -> BalanceSheet:
    """Value the bonds of the old equilibrium with the dwellings at their new prices, and forgive negative worth."""
    tax = equations.interest_tax(model, old.bond, new.rate)
    equity = (1 - model.transaction_cost) * new.owned_value
    worth = old.bond - tax + equity
    worth = jnp.where(worth > 0, worth, 0.0)
    return new._replace(rate=old.rate, bond=old.bond, tax=tax, liquid=worth - equity, worth=worth)


def _terms(model: Parameters, past: _Past, final: BalanceSheet, unknowns: Unknowns) -> Terms:
    """Return the terms of every date. Prices are the present value of rents, so they follow backwards."""

    def earlier(later: BalanceSheet, now: Unknowns) -> tuple[BalanceSheet, tuple[BalanceSheet, BalanceSheet]]:
        price = (jnp.exp(now.log_rent) + later.price / (1 + later.rate)) / (1 + model.landlord_cost)
        sheet = equations.balance_sheet(model, price, jnp.exp(now.log_rate))
        return sheet, (sheet, later)

    first, (opening, closing) = jax.lax.scan(earlier, final, unknowns, reverse=True)
    opening = jax.tree.map(lambda dates, x: dates.at[0].set(x), opening, _surprised(model, past.sheet, first))
    return jax.vmap(lambda *date: equations.terms(model, *date))(unknowns, opening, closing)


def _windfall(model: Parameters, past: _Past, date: Array, now: Unknowns, terms: Terms, period: Period) -> Scalar:
    """Return what the federal budget takes off the stationary state.

    That is the estates that are left but not received, and at date 0 the gain or loss of those who had promised
    savers the old return.
    """
    legacy, heirs = period.legacy, period.census.people[model.calendar.inheritance].sum(axis=(0, 2, 3))
    left = (1 - model.bequest_tax) * legacy.estates.sum() - legacy.overflow
    promised = accounts.assets(model, legacy, terms.opening) - past.foreign_assets
    surprise = (1 + jnp.exp(now.log_rate)) * past.capital - (1 + past.sheet.rate) * promised
    surprise -= model.population @ period.flows.debt_forgiven + legacy.debt_forgiven
    return left - heirs @ now.inheritance_law @ model.grid.nodes + jnp.where(date == 0, surprise, 0.0)


def _periods(model: Parameters, past: _Past, final_values: ByAgeAndState, unknowns: Unknowns, terms: Terms) -> Period:
    """Plan backwards over dates, then follow the population forwards."""
    ages, dates = jnp.arange(len(model.calendar.ages)), jnp.arange(len(unknowns.log_rate))

    def plan(next_values: ByAgeAndState, terms: Terms) -> tuple[ByAgeAndState, Policy]:
        return jax.lax.map(
            lambda x: decide(model, terms, *x), (ages, cash_at(model, terms), jnp.roll(next_values, -1, axis=0))
        )

    def follow(before: tuple[Census, ByAgeAndState], today: tuple) -> tuple[tuple[Census, ByAgeAndState], Period]:
        (last, arriving), (date, now, terms, policies) = before, today
        now = now._replace(type_shares=last.link.sum(axis=0))
        chosen, flows = jax.lax.map(
            lambda x: advance(model, terms, x[0], x[1], x[2], x[3], now.type_shares),
            (ages, cash_at(model, terms), policies, arriving),
        )
        census = accounts.take_census(model, now, chosen)
        period = add_up(model, now, terms, policies, census, flows, accounts.bequeath(model, last, terms.opening))
        surplus = period.budget.federal_surplus + _windfall(model, past, date, now, terms, period)
        return (census, _age_by_one(terms, chosen)), period._replace(
            budget=period.budget._replace(federal_surplus=surplus)
        )

    policies = jax.lax.scan(jax.checkpoint(plan, prevent_cse=False), final_values, terms, reverse=True)[1]
    today = (dates, unknowns, terms, policies)
    return jax.lax.scan(jax.checkpoint(follow, prevent_cse=False), (past.census, past.arriving), today)[1]


def _update(model: Parameters, past: _Past, unknowns: Unknowns, terms: Terms, periods: Period) -> Unknowns:
    image = jax.vmap(lambda *date: update(model, *date))(unknowns, terms.opening, periods)
    # At date 0 capital is given, in an open economy too, and its return is its marginal product.
    wanted = equations.capital_per_worker(model, jnp.exp(unknowns.log_rate[0])) * periods.census.labour[0]
    links = jnp.concatenate([past.census.link[None], periods.census.link[:-1]])
    return image._replace(
        log_rate=image.log_rate.at[0].set(unknowns.log_rate[0] + 0.5 * jnp.log(wanted / past.capital)),
        type_shares=links.sum(axis=1),
    )


def _totals(model: Parameters, past: _Past, unknowns: Unknowns, terms: Terms, periods: Period) -> Outcomes:
    summary = jax.vmap(lambda *date: outcomes.summary(model, *date))(unknowns, terms, periods)
    totals = jax.vmap(lambda *date: outcomes.aggregates(model, *date))(unknowns, terms, periods)
    saved = jax.vmap(lambda census, sheet: accounts.assets(model, accounts.bequeath(model, census, sheet), sheet))(
        periods.census, terms.closing
    )
    # The stationary gap charges depreciation and interest alone. On a path, the stock of assets also changes.
    foreign, rate = totals["foreign_assets"].at[0].set(past.foreign_assets), terms.opening.rate
    gap = totals["goods_market_gap"] - jnp.exp(unknowns.log_rate) * totals["foreign_assets"]
    gap += (1 + rate) * foreign + totals["capital"] - saved
    totals |= {"foreign_assets": foreign, "goods_market_gap": gap}
    return Outcomes(("year",), {name: (summary | totals)[name] for name in (*outcomes.SUMMARY, *outcomes.AGGREGATES)})


@jit(title="the path of prices")
def solve_path(
    before: Parameters,
    initial: LifecycleSolution,
    after: Parameters,
    final: LifecycleSolution,
    periods: int = 30,
    tolerance: float = 1e-8,
) -> PricePath:
    """Return the path on which `after` replaces `before` at date 0, for good and unannounced.

    Args:
        before: The old parameters.
        initial: Their stationary equilibrium.
        after: The new parameters, on the same ages, neighbourhoods and grid.
        final: Their stationary equilibrium, which households expect from date `periods` on.
        periods: The number of dates.
        tolerance: The largest accepted change of any unknown in one pass.
    """
    past, final_terms = _past(before, initial), equations.stationary_terms(after, final.unknowns)
    final_values = plan_life(after, final_terms, cash_at(after, final_terms))[0]

    def one_pass(unknowns: Unknowns) -> tuple[Unknowns, Terms, Period]:
        terms = _terms(after, past, final_terms.opening, unknowns)
        return unknowns, terms, _periods(after, past, final_values, unknowns, terms)

    start = jax.tree.map(lambda x: jnp.broadcast_to(x, (periods, *x.shape)), final.unknowns)
    step = jax.jit(lambda unknowns: _update(after, past, *one_pass(unknowns)))
    found = find_fixed_point(step, start, tolerance, after.numerics.max_iterations)
    unknowns, terms, dates = one_pass(found.value)
    by_place = jax.vmap(lambda *date: outcomes.neighbourhoods(after, *date))(unknowns, terms, dates)
    gaps = jax.tree.map(lambda x, end: jnp.max(jnp.abs(x[-1] - end)), unknowns, final.unknowns)
    return PricePath(
        found.converged & is_sound(after, dates) & initial.converged & final.converged,
        found.residual,
        found.iterations,
        unknowns,
        dates,
        _totals(after, past, unknowns, terms, dates),
        Outcomes(("year", "neighbourhood"), {name: by_place[name] for name in outcomes.BY_NEIGHBOURHOOD}),
        jnp.max(jnp.stack([gaps.log_rent, gaps.log_rate, gaps.social_capital])),
    )
