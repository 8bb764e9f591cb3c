"""The stochastic simulation, with local conditions held at their steady state, and its moments."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsearch.models.sorting.dynamics.shocks import shock_chain
from jaxsearch.models.sorting.equations import (
    TINY,
    Entry,
    Payoffs,
    Rules,
    direct_search,
    local_conditions,
    payoffs,
    relocate,
    run_period,
)
from jaxsearch.models.sorting.outcomes import ratio, root
from jaxsearch.models.sorting.parameters import Parameters
from jaxsearch.models.sorting.poaching import Poaching, job_values
from jaxsearch.models.sorting.solve.steady_state import SteadyState, steady_rules
from jaxsearch.numerics.ladder import ramp
from jaxsearch.numerics.smoothing import largest
from jaxsearch.numerics.solvers.fixed_point import FixedPoint, fixed_point
from jaxsearch.numerics.trend import hp_cycle

SERIES = (
    "output",
    "unemployment",
    "vacancies",
    "vacancy_ratio",
    "job_finding_rate",
    "job_loss_rate",
    "job_to_job_rate",
    "productivity_dispersion",
)
STATISTICS = ("mean", "sd", "autocorrelation", "corr_output", "corr_unemployment")
# A log series that varies by less than this is constant, and has no correlations.
_FLAT = 1e-9
BLOCK = 52
"""Periods whose surpluses are looked up, and whose series are formed, at once."""


class Sampling(eqx.Module):
    """How a history becomes quarterly series and moments."""

    burn_in: int = eqx.field(static=True, default=0)
    hp_smoothing: float = eqx.field(static=True, default=1e5)
    durations: tuple[int, ...] = eqx.field(static=True, default=(), converter=tuple)

    @property
    def names(self) -> tuple[str, ...]:
        """The series, in order."""
        return (*SERIES, *(f"unemployment_{periods}" for periods in self.durations))


class Cycle(NamedTuple):
    """Simulated histories. Leading axes are those of the states. Series and moments are NaN without convergence."""

    series: Float[Array, "*history quarter series"]
    moments: Float[Array, "*history series statistic"]
    drift: Float[Array, "*history 2"]
    """The largest relative gap of any location's population, and of its idea exchange, from the value held."""
    residual: Float[Array, ""]
    converged: Bool[Array, ""]


def quarter_length(model: Parameters) -> int:
    """Return the periods in a quarter."""
    return model.periods_per_year // 4


def state_surplus(model: Parameters, flows: Payoffs, option: Array) -> FixedPoint:
    """Solve for S by state, worker type, location and firm type."""
    productivity, transition = shock_chain(model)
    carry = model.discount * (1 - model.separation_rate) * transition
    output = flows.output.ravel()
    outside = jnp.broadcast_to((flows.home + model.discount * option)[:, :, None], flows.output.shape).ravel()
    net, unit = productivity[:, None] * output - outside, flows.unit
    found = fixed_point(
        lambda surplus: (net + carry @ ramp(unit * surplus, model.smoothing)) / unit,
        _best_cutoff(*jax.lax.stop_gradient((carry, productivity, output / unit, outside / unit))),
        tolerance=0.1 * model.numerics.tolerance,
        max_iterations=model.numerics.max_iterations,
    )
    surplus = unit * found.value.reshape(-1, *flows.output.shape)
    return FixedPoint(surplus, found.residual, found.iterations, found.converged)


def _best_cutoff(carry: Array, productivity: Array, output: Array, outside: Array) -> Float[Array, "state match"]:
    """Return the most that each match is worth if it ends below some state. Without smoothing that is its surplus."""
    size = len(carry)

    def better(best: Array, cutoff: Array) -> tuple[Array, None]:
        matrix = jnp.eye(size) - carry * (jnp.arange(size) >= cutoff)
        worth = jnp.linalg.solve(matrix, jnp.stack([productivity, jnp.ones(size)], axis=1))
        return jnp.maximum(best, worth[:, :1] * output - worth[:, 1:] * outside), None

    return jax.lax.scan(better, productivity[:, None] * output - outside, jnp.arange(size))[0]


def simulate(
    model: Parameters, solution: SteadyState, states: Int[Array, "*history period"], sampling: Sampling
) -> Cycle:
    """Run the economy from its steady state along paths of states, which count from 0."""
    flows, value = payoffs(model, solution.conditions), solution.relative_value
    option, direction = direct_search(model, value)
    surplus = state_surplus(model, flows, option)
    poaching = jax.vmap(lambda surplus: Poaching(model, job_values(surplus, value), flows.unit))(surplus.value)
    rules = Rules(model.skill_mass[:, None], Entry.of(model), direction, value, surplus.value, poaching)
    spells = _steady_spells(model, solution, flows, max(sampling.durations, default=1))
    converged = solution.converged & surplus.converged

    def history(path: Array) -> tuple[Array, Array, Array]:
        periods, drift = _run(model, solution, flows, rules, spells, path, sampling.durations)
        length = quarter_length(model)
        quarters = (len(path) - sampling.burn_in) // length
        series = periods[sampling.burn_in :][: quarters * length].reshape(quarters, length, -1).mean(axis=1)
        return series, cycle_moments(series, sampling.hp_smoothing), largest(drift[sampling.burn_in :], axis=0)

    found = jax.lax.map(history, jnp.reshape(states, (-1, states.shape[-1])))
    found = [jnp.where(converged, x, jnp.nan).reshape(states.shape[:-1] + x.shape[1:]) for x in found]
    return Cycle(found[0], found[1], found[2], surplus.residual, converged)


def _steady_spells(model: Parameters, solution: SteadyState, flows: Payoffs, longest: int) -> Array:
    """Return the shares that have been unemployed for at least 1, 2, ..., `longest` periods."""
    unemployed = solution.shares[:, :, 0]
    if longest == 1:
        return unemployed[None]
    rules = steady_rules(model, flows, solution.relative_value)
    waiting = 1 - run_period(model, rules, unemployed, solution.shares[:, :, 1:]).hiring.sum(axis=2)
    return jax.lax.scan(lambda u, _: (relocate(rules.direction, u) * waiting, u), unemployed, length=longest)[1]


def _run(
    model: Parameters,
    solution: SteadyState,
    flows: Payoffs,
    rules: Rules,
    spells: Array,
    path: Array,
    durations: tuple[int, ...],
) -> tuple[Array, Array]:
    """Return every period's series and drift. The surplus and poaching of `rules` have a first axis of states."""
    mass, productivity = rules.mass, shock_chain(model)[0]
    weights = mass[:, :, None] * flows.output

    @partial(jax.checkpoint, prevent_cse=False)
    def period(stocks: tuple[Array, Array], today: tuple[Array, Array]) -> tuple[tuple[Array, Array], tuple]:
        state, surplus = today
        poaching = jax.tree.map(
            lambda table: jax.lax.dynamic_index_in_dim(table, state, 0, False, allow_negative_indices=False),
            rules.poaching,
        )
        now = run_period(model, rules._replace(surplus=surplus, poaching=poaching), *stocks)
        quits = (now.kept * (now.quit_near + now.quit_far)).sum(axis=2)
        by_type = jnp.stack([now.unemployed, now.seekers, now.fired, quits, now.hiring.sum(axis=2)])
        by_firm = (mass[:, :, None] * now.employed).sum(axis=0), (weights * now.employed).sum(axis=0)
        residents = now.unemployed + now.employed.sum(axis=2) if len(model.locations) > 1 else None
        return (now.unemployed, now.employed), (
            by_type,
            *by_firm,
            now.market.tightness * now.market.searchers,
            residents,
        )

    @partial(jax.checkpoint, prevent_cse=False)
    def lengthen(spells: Array, unemployed: Array, finding: Array) -> tuple[Array, list[Array]]:
        def advance(spells: Array, today: tuple[Array, Array]) -> tuple[Array, Array]:
            spells = jnp.concatenate([today[0][None], relocate(rules.direction, spells[:-1]) * (1 - today[1])])
            return spells, spells[np.array(durations) - 1]

        spells, lasting = jax.lax.scan(advance, spells, (unemployed, finding))
        return spells, list((mass * lasting).sum(axis=(2, 3)).T)

    def block(carry: tuple[Any, Array], states: Array) -> tuple[tuple[Any, Array], tuple[Array, Array]]:
        # Taking a block's surpluses at once keeps the gradient from adding a whole table of them each period.
        surplus = rules.surplus.at[states].get(mode="promise_in_bounds")
        stocks, (by_type, jobs, output, vacancies, residents) = jax.lax.scan(period, carry[0], (states, surplus))
        spells, long_term = lengthen(carry[1], by_type[:, 0], by_type[:, 4]) if durations else (carry[1], [])
        unemployment, seekers, fired, quits = (mass * by_type[:, :4]).sum(axis=(2, 3)).T
        drift = jnp.zeros((BLOCK, 2))
        if residents is not None:
            implied = jax.vmap(partial(local_conditions, model))(residents[..., None])
            drift = jax.lax.stop_gradient(jnp.abs(implied / solution.conditions - 1).max(axis=1))
        total_jobs, total_output = jobs.sum(axis=(1, 2)), output.sum(axis=(1, 2))
        mean = total_output / jnp.maximum(total_jobs, TINY)
        spread = (jobs * (output / jnp.maximum(jobs, TINY) - mean[:, None, None]) ** 2).sum(axis=(1, 2))
        hired, vacancies = seekers - unemployment, vacancies.sum(axis=1)
        inherited = total_jobs - hired + fired
        series = [
            model.periods_per_year * productivity[states] * total_output,
            unemployment,
            vacancies,
            ratio(vacancies, unemployment),
            ratio(hired, seekers),
            ratio(fired, inherited),
            ratio(quits, inherited),
            ratio(root(spread * total_jobs), total_output),
            *long_term,
        ]
        return (stocks, spells), (jnp.stack(series, axis=1), drift)

    blocks = jnp.pad(path, (0, -len(path) % BLOCK), mode="edge").reshape(-1, BLOCK)
    series, drift = jax.lax.scan(block, ((solution.shares[:, :, 0], solution.shares[:, :, 1:]), spells), blocks)[1]
    return series.reshape(blocks.size, -1)[: len(path)], drift.reshape(blocks.size, -1)[: len(path)]


def cycle_moments(series: Float[Array, "quarter series"], hp_smoothing: float) -> Float[Array, "series statistic"]:
    """Return the `STATISTICS` of each series. The first two series are output and unemployment."""
    positive = (series > 0).all(axis=0)
    cycle = hp_cycle(jnp.log(jnp.where(positive, series, 1.0)), hp_smoothing)

    def correlation(a: Array, b: Array) -> Array:
        a, b = a - a.mean(axis=0), b - b.mean(axis=0)
        first, second = root((a * a).mean(axis=0)), root((b * b).mean(axis=0))
        return ratio((a * b).mean(axis=0), jnp.where(jnp.minimum(first, second) > _FLAT, first * second, 0.0))

    sd = jnp.where(positive, root(cycle.var(axis=0)), jnp.nan)
    lagged, with_output = correlation(cycle[1:], cycle[:-1]), correlation(cycle, cycle[:, :1])
    return jnp.stack([series.mean(axis=0), sd, lagged, with_output, correlation(cycle, cycle[:, 1:2])], axis=1)
