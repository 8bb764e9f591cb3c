"""Explaining a solve that failed, and what a reader of one that succeeded has to know."""

import numpy as np

from jaxsearch.errors import listing
from jaxsearch.models.lifecycle.parameters import Parameters, years_of_schooling
from jaxsearch.models.lifecycle.solve import MASS_TOLERANCE, Period

OVERFLOW_LIMIT = 1e-4
"""The share of output that the top of the grid may cut off without a warning."""


def unaffordable(model: Parameters, period: Period) -> str | None:
    """Name the poorest household, if it can afford nothing. A path's dates are searched too."""
    cash, least = np.asarray(period.best_cash), model.grid.nodes[1]
    if not np.isfinite(cash).all() or cash.min() >= least:
        return None
    age, kind, status = np.unravel_index(cash.argmin(), cash.shape)[-3:]
    who = ("employed", "unemployed")[status] if model.calendar.working[age] else "retired"
    income = {"employed": "total_factor_productivity", "unemployed": "benefit_replacement"}.get(
        who, "pension_replacement"
    )
    finer = "Raise numerics.wealth_points or numerics.wealth_curvature, add" if cash.min() > 0 else "Add"
    return (
        f"Some households can afford nothing. Without wealth, one that is {who} at {model.calendar.ages[age]}, with "
        f"ability {float(model.ability[kind]):g} and {years_of_schooling(model.education[kind]):g} years of schooling, "
        f"has {cash.min():.3g} left in the cheapest dwelling, and the least consumption on the grid is {least:.3g}. "
        f"{finer} a smaller entry to dwelling_sizes, or raise {income}."
    )


def lost_mass(period: Period) -> str | None:
    """Say how much mass the saving step lost, if any."""
    if not (lost := float(np.max(np.asarray(period.lost_mass)))) > MASS_TOLERANCE:
        return None
    return (
        f"A share of {lost:.3g} of the households of one age was lost, because values differ by too many taste scales "
        'for the matrix product over savings. Set numerics.saving_sum = "logsumexp", or raise saving_taste_scale.'
    )


def quota_too_high(quota: float, share: float) -> str | None:
    """Compare a quota with the share of the least educated that the economy has without it."""
    if quota < share:
        return None
    return (
        f"The diversity quota has no equilibrium: it asks that {quota:.1%} of every neighbourhood have the lowest "
        f"education, but only {share:.1%} of all households do without it, so permit prices rise without end. "
        "Set diversity_quota below that share. Fewer education_levels make the lowest one larger."
    )


def quota_too_high_on_path(model: Parameters, periods: Period) -> str | None:
    """Name the first date of a path at which too few households have the lowest education to meet the quota."""
    shares = np.sum(np.asarray(periods.census.population) * np.asarray(periods.census.low_education_share), axis=1)
    if not (short := shares < float(model.diversity_quota)).any():
        return None
    return (
        f"The diversity quota has no equilibrium in year {model.calendar.years * short.argmax()}, when only "
        f"{shares[short.argmax()]:.1%} of households have the lowest education. Set diversity_quota below that share."
    )


def unconverged(residual: float, iterations: int, limit: int, tolerance: float) -> str:
    """Describe an iteration that stopped short for no more specific reason."""
    if np.isnan(residual):
        return (
            f"Prices became undefined in pass {iterations}. Check that dwelling_sizes lie on both sides of the housing "
            "stock per household, and that numerics.wealth_max is several times a period's income."
        )
    return (
        f"The residual is {residual:.3g} after {iterations} passes, above the tolerance of {tolerance:g}. Raise "
        f"numerics.max_iterations (now {limit}) or numerics.wealth_points. Larger taste scales also smooth demand."
    )


def unmatched_supply(model: Parameters) -> str | None:
    """Say if no choice of dwellings could add up to the housing stock."""
    supply, sizes = float(np.asarray(model.weight) @ np.asarray(model.housing_stock)), np.asarray(model.dwelling_sizes)
    if sizes.min() < supply < sizes.max():
        return None
    return (
        f"No rent can clear the housing market: the stock is {supply:.4g} per household, and dwelling_sizes run from "
        f"{sizes.min():g} to {sizes.max():g}. Give sizes on both sides of the stock, or rescale housing_stock."
    )


def overflow(model: Parameters, share_of_output: float) -> list[str]:
    """Warn if the top of the grid cuts off a visible amount."""
    if not share_of_output > OVERFLOW_LIMIT:
        return []
    return [
        f"The top of the wealth grid cuts off {share_of_output:.2%} of output each period (`grid_overflow`), so the "
        f"rich hold too little. Raise numerics.wealth_max (now {model.numerics.wealth_max:g}) and wealth_points."
    ]


def unfunded_schools(model: Parameters, spending: np.ndarray) -> list[str]:
    """Warn where school spending is negative."""
    if not (negative := spending < 0).any():
        return []
    return [
        f"School spending is negative in {listing(np.array(model.neighbourhoods)[negative])}: benefits and pensions "
        "exceed taxes, and no household pays the difference. Education treats it as 0. Raise income_tax, or lower "
        "pension_replacement."
    ]
