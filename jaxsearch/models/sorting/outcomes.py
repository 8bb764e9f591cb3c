"""The tables of a steady state."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxsearch.models.core.model import Outcomes
from jaxsearch.models.sorting.equations import TINY, Payoffs, Period, direct_search, payoffs, run_period
from jaxsearch.models.sorting.parameters import Parameters
from jaxsearch.models.sorting.poaching import Cells, job_values, moves_between
from jaxsearch.models.sorting.solve.steady_state import SteadyState, steady_rules

_RATES = ("job_finding_rate", "job_loss_rate", "job_to_job_rate", "out_migration_rate")
_ACCOUNTS = ("home_production", "net_amenities", "vacancy_costs", "moving_costs", "direction_costs")
AGGREGATES = ("output", "unemployment_rate", "vacancies", *_RATES, *_ACCOUNTS, "welfare")
LOCATIONS = (
    *("population", "unemployment_rate", "mean_skill", "idea_exchange", "output", "vacancies", "tightness"),
    *("contact_rate", *_RATES, "sorting_correlation"),
)
FLOWS = ("unemployed_searchers", "job_to_job")


def ratio(part: Array, whole: Array, least: float = TINY) -> Array:
    """Divide, with NaN where the whole is nothing. That NaN reaches no derivative of another entry."""
    return jnp.where(whole > least, part / jnp.where(whole > least, whole, 1.0), jnp.nan)


def root(variance: Array) -> Array:
    """Return a square root whose derivative at 0 is 0."""
    return jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1.0)), 0.0)


def location_stocks(model: Parameters, period: Period, output: Cells) -> dict[str, Array]:
    """Return the columns that steady states and paths share."""
    mass = model.skill_mass[:, None]
    residents = mass * period.shares.sum(axis=2)
    population = residents.sum(axis=0)
    return {
        "population": population,
        "unemployment_rate": ratio((mass * period.unemployed).sum(axis=0), population),
        "mean_skill": ratio((model.skills[:, None] * residents).sum(axis=0), population),
        "output": model.periods_per_year * (mass[:, :, None] * period.employed * output).sum(axis=(0, 2)),
        "vacancies": period.market.tightness * period.market.searchers,
    }


def _correlation(model: Parameters, employed: Cells) -> Array:
    weights = employed / jnp.maximum(employed.sum(axis=(0, 2), keepdims=True), TINY)
    x, y = (
        v - (weights * v).sum(axis=(0, 2), keepdims=True) for v in (model.skills[:, None, None], model.technologies)
    )
    xy, xx, yy = ((weights * product).sum(axis=(0, 2)) for product in (x * y, x * x, y * y))
    return ratio(xy, root(xx * yy), 1e-9)


def steady_outcomes(model: Parameters, solution: SteadyState) -> dict[str, Outcomes]:
    """Return `aggregates`, `locations`, `workers`, `firms`, `matches` and `flows`."""
    flows, value, mass = payoffs(model, solution.conditions), solution.relative_value, model.skill_mass[:, None]
    rules = steady_rules(model, flows, value)
    period = run_period(model, rules, solution.shares[:, :, 0], solution.shares[:, :, 1:])
    market, stocks = period.market, location_stocks(model, period, flows.output)
    unemployed, employed = mass * solution.shares[:, :, 0], mass[:, :, None] * solution.shares[:, :, 1:]
    looking = model.employed_search / len(model.locations) * mass[:, :, None] * period.kept
    moves = moves_between(model, job_values(solution.surplus, value), flows.unit, looking, market.offers)
    searches = (unemployed[:, :, None] * rules.direction).sum(axis=0)
    jobs = employed.sum(axis=(0, 2))
    # Less than this is the solver's error, and has no rates.
    jobs = jnp.where(jobs > model.numerics.tolerance * stocks["population"], jobs, 0.0)
    rates = {
        "job_finding_rate": (
            (mass * period.seekers * period.hiring.sum(axis=2)).sum(axis=0),
            (mass * period.seekers).sum(axis=0),
        ),
        "job_loss_rate": ((mass * period.fired).sum(axis=0), jobs),
        "job_to_job_rate": (moves.sum(axis=1), jobs),
        "out_migration_rate": (((searches + moves) * (1 - jnp.eye(len(moves)))).sum(axis=1), stocks["population"]),
    }
    locations = stocks | {name: ratio(*pair) for name, pair in rates.items()}
    locations |= {"tightness": market.tightness, "contact_rate": market.contact_rate}
    locations["idea_exchange"] = solution.conditions[:, 1]
    locations["sorting_correlation"] = jnp.where(jobs > 0, _correlation(model, employed), jnp.nan)
    aggregates = {
        "output": stocks["output"].sum(),
        "unemployment_rate": unemployed.sum(),
        "vacancies": stocks["vacancies"].sum(),
    }
    aggregates |= {name: ratio(part.sum(), whole.sum()) for name, (part, whole) in rates.items()}
    accounts = _accounts(model, solution, flows, period, searches, moves)
    aggregates |= accounts | {"welfare": aggregates["output"] + _net(accounts)}
    workers = {
        "population": unemployed + employed.sum(axis=2),
        "unemployed": unemployed,
        "unemployment_value": solution.unemployment_value,
    }
    firms = {"contact_value": market.contact_value, "vacancies": stocks["vacancies"][:, None] * market.vacancy_share}
    matches = {"surplus": solution.surplus.swapaxes(0, 1), "employed": employed.swapaxes(0, 1)}
    return {
        "aggregates": Outcomes((), {name: aggregates[name] for name in AGGREGATES}),
        "locations": Outcomes(("location",), {name: locations[name] for name in LOCATIONS}),
        "workers": Outcomes(("location", "worker_type"), {name: column.T for name, column in workers.items()}),
        "firms": Outcomes(("location", "firm_type"), firms),
        "matches": Outcomes(("location", "worker_type", "firm_type"), matches),
        "flows": Outcomes(("origin", "destination"), dict(zip(FLOWS, (searches, moves), strict=True))),
    }


def _accounts(
    model: Parameters, solution: SteadyState, flows: Payoffs, period: Period, searches: Array, moves: Array
) -> dict[str, Array]:
    """Return the yearly benefits and costs other than output."""
    mass, market, value = model.skill_mass[:, None], period.market, solution.relative_value
    unemployed, (option, direction) = mass * solution.shares[:, :, 0], direct_search(model, value)
    # The option value is the expected gain from moving less the cost of directing search.
    gain = (direction * (value[:, None, :] - value[:, :, None] - model.moving_costs)).sum(axis=2)
    earned = jnp.sum(market.searchers[:, None] * market.offers * market.contact_value)
    accounts = {
        "home_production": jnp.sum(unemployed * flows.home),
        "net_amenities": jnp.sum(mass * solution.shares.sum(axis=2) * flows.amenity),
        "vacancy_costs": earned / (1 + model.vacancy_cost_curvature),
        "moving_costs": jnp.sum((searches + moves) * model.moving_costs),
        "direction_costs": jnp.sum(unemployed * (gain - option)),
    }
    return {name: model.periods_per_year * flow for name, flow in accounts.items()}


def _net(accounts: dict[str, Array]) -> Array:
    return jnp.stack([-flow if name.endswith("_costs") else flow for name, flow in accounts.items()]).sum()
