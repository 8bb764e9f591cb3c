"""The steady state: slow adjustment selects it, and Anderson acceleration finishes it."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsearch.models.core.model import Solution
from jaxsearch.models.sorting.equations import (
    Conditions,
    Payoffs,
    Rules,
    Shares,
    decide,
    direct_search,
    local_conditions,
    payoffs,
    value_level,
)
from jaxsearch.models.sorting.parameters import Parameters
from jaxsearch.models.sorting.poaching import Cells
from jaxsearch.models.sorting.solve.distribution import DECAY, long_step
from jaxsearch.models.sorting.solve.values import improve_value, steady_surplus
from jaxsearch.numerics.solvers.fixed_point import FixedPoint, fixed_point, iterate
from jaxsearch.numerics.solvers.relaxation import STALLED, Relaxed, relax

_MEMORY = 20
# The joint map closes this share of the gap in local conditions, which it stores divided by the same.
_DAMPING = 0.1
# Slow adjustment hands over at this gap, and at one 30 times smaller each time that acceleration then fails. It often
# passes within 1e-3 of an unstable state, on which acceleration would settle.
_HANDOVER = 1e-6
_ACCELERATED_SWEEPS = 150
_SWEEPS_A_STEP = 60
# The first sweeps cover one period, and then ever more. They follow the law of motion while it picks among states.
_LENGTHENING = 0.75


class SteadyState(Solution):
    """The deterministic steady state."""

    shares: Shares
    conditions: Conditions
    relative_value: Float[Array, "worker location"]
    unemployment_value: Float[Array, "worker location"]
    surplus: Cells


class _Unknowns(NamedTuple):
    """Each scaled so that one tolerance suits all."""

    shares: Array
    conditions: Array
    relative_value: Array


def steady_rules(model: Parameters, flows: Payoffs, relative_value: Array) -> Rules:
    """Return the decisions of people who expect these payoffs for ever."""
    option, direction = direct_search(model, relative_value)
    return decide(model, steady_surplus(model, flows, option), relative_value, direction, flows.unit)


def sweep(model: Parameters, shares: Shares, conditions: Conditions, value: Array) -> tuple[Shares, Conditions, Array]:
    """Update values, then the distribution, then the conditions that it implies."""
    flows = payoffs(model, conditions)
    value = improve_value(model, flows, value)
    shares = long_step(model, steady_rules(model, flows, value), shares)
    return shares, local_conditions(model, shares), value


def solve_steady_state(model: Parameters) -> SteadyState:
    """Return the limit of slow adjustment from the model's start, with implicit derivatives."""
    count, numerics = len(model.locations), model.numerics
    everyone_idle = (
        jnp.zeros_like(model.start).at[:, :, 0].set(model.initial_population / model.initial_population.sum())
    )
    start = jax.lax.stop_gradient(jnp.where(model.start.any(), model.start, everyone_idle))
    conditions = jax.lax.stop_gradient(local_conditions(model, start))
    unit = payoffs(model, conditions).unit

    def joint(point: _Unknowns) -> _Unknowns:
        held = _DAMPING * point.conditions
        shares, implied, value = sweep(model, point.shares / count, held, unit * point.relative_value)
        return _Unknowns(count * shares, point.conditions + implied - held, value / unit)

    conditions_slowly, distribution_slowly = (
        partial(_move_conditions, model, unit),
        partial(_move_distribution, model, unit),
    )

    def solver(first: _Unknowns) -> FixedPoint:
        def unfinished(state: tuple[_Unknowns, FixedPoint, Array, Array]) -> Array:
            _, found, _, hopeful = state
            return ~found.converged & hopeful & (found.iterations < numerics.max_iterations)

        def attempt(state: tuple[_Unknowns, FixedPoint, Array, Array]) -> tuple[_Unknowns, FixedPoint, Array, Array]:
            point, before, handover, _ = state
            adjusted = jax.lax.cond(
                before.iterations == 0, conditions_slowly, distribution_slowly, point, handover, before.iterations
            )
            point, gap, used, hopeful = adjusted
            sweeps = min(_ACCELERATED_SWEEPS, numerics.max_iterations)
            found = iterate(joint, point, tolerance=numerics.tolerance, max_iterations=sweeps, memory=_MEMORY)
            value = jax.tree.map(lambda a, b: jnp.where(found.converged, a, b), found.value, point)
            value = value._replace(shares=jnp.maximum(value.shares, 0.0))
            residual = jnp.where(found.converged | (gap <= numerics.tolerance), found.residual, gap)
            return point, FixedPoint(value, residual, used + found.iterations, found.converged), handover / 30, hopeful

        nothing = FixedPoint(first, jnp.array(jnp.inf), jnp.zeros(()), jnp.array(False))
        return jax.lax.while_loop(unfinished, attempt, (first, nothing, jnp.array(_HANDOVER, float), jnp.array(True)))[
            1
        ]

    first = _Unknowns(count * start, conditions / _DAMPING, jnp.zeros(start.shape[:2]))
    limits = {"tolerance": numerics.tolerance, "max_iterations": numerics.max_iterations, "memory": _MEMORY}
    found = fixed_point(joint, first, solver=solver, **limits)  # type: ignore[arg-type]
    shares, conditions = found.value.shares / count, _DAMPING * found.value.conditions
    value = unit * found.value.relative_value
    surplus = steady_surplus(model, payoffs(model, conditions), direct_search(model, value)[0])
    return SteadyState(
        found.converged, found.residual, found.iterations, shares, conditions, value, value_level(model, value), surplus
    )


class _Inner(NamedTuple):
    shares: Array
    value: Array
    gap: Array
    sweeps: Array


class _Adjusted(NamedTuple):
    point: _Unknowns
    gap: Array
    sweeps: Array
    """Those of earlier attempts included."""
    hopeful: Bool[Array, ""]
    """Whether going on could help."""


def _move_conditions(model: Parameters, unit: Array, point: _Unknowns, handover: Array, sweeps: Array) -> _Adjusted:
    """Move local conditions in small steps, letting the distribution settle after each, for up to half the sweeps."""
    count, budget = len(model.locations), (model.numerics.max_iterations + 1) // 2

    def implied(conditions: Conditions, last: _Inner) -> tuple[Conditions, _Inner]:
        flows = payoffs(model, conditions)
        value = iterate(
            lambda value: improve_value(model, flows, value),
            last.value,
            tolerance=jnp.maximum(1e-2 * handover, 1e-11) * unit,
            max_iterations=50,
            memory=0,
        ).value
        rules, enough = steady_rules(model, flows, value), 0.05 * jnp.clip(last.gap, handover, 0.1)

        def move(shares: Shares, decay: Array) -> tuple[Shares, Array]:
            return count * long_step(model, rules, shares / count, decay), jnp.maximum(_LENGTHENING * decay, DECAY)

        settled = relax(
            move,
            last.shares,
            jnp.where(last.sweeps == 0, 1.0, DECAY),
            lambda state: (
                ((state.residual > enough) | (state.carry > DECAY)) & (state.passes < min(_SWEEPS_A_STEP, budget))
            ),
            rate=0.4,
            max_move=2.0 * count,
        )
        image = local_conditions(model, (settled.point + settled.gap) / count)
        gap = jnp.maximum(jnp.max(jnp.abs(image - conditions)), settled.residual)
        return image, _Inner(settled.point, value, gap, last.sweeps + settled.passes)

    def unfinished(state: Relaxed) -> Array:
        return (state.carry.gap > handover) & (state.carry.sweeps < budget)

    unknown = jnp.array(jnp.inf, float)
    inner = _Inner(point.shares, unit * point.relative_value, unknown, sweeps)
    found = relax(implied, _DAMPING * point.conditions, inner, unfinished, rate=_DAMPING, max_move=0.25)
    point = _Unknowns(found.carry.shares, found.point / _DAMPING, found.carry.value / unit)
    return _Adjusted(point, found.carry.gap, found.carry.sweeps, jnp.isfinite(found.carry.gap))


def _move_distribution(model: Parameters, unit: Array, point: _Unknowns, handover: Array, sweeps: Array) -> _Adjusted:
    """Move the distribution in small steps, with local conditions following at once.

    Where free entry has two stable distributions at the same conditions, congestion throws the other adjustment from
    one to the other for ever. This one comes to rest between them.
    """
    count, numerics = len(model.locations), model.numerics

    def step(shares: Shares, value: Array) -> tuple[Shares, Array]:
        image, _, value = sweep(model, shares / count, local_conditions(model, shares / count), value)
        return count * image, value

    def unfinished(state: Relaxed) -> Array:
        return (state.residual > handover) & (sweeps + state.passes < numerics.max_iterations)

    found = relax(step, point.shares, unit * point.relative_value, unfinished, rate=0.02, max_move=0.25)
    point = _Unknowns(found.point, local_conditions(model, found.point / count) / _DAMPING, found.carry / unit)
    return _Adjusted(
        point, found.residual, sweeps + found.passes, (found.rate > STALLED) & (handover > numerics.tolerance)
    )
