"""Local conditions, what they pay, and the values of unemployment and of a match."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxsearch.models.sorting.parameters import Parameters
from jaxsearch.numerics.ladder import ramp, step

TINY = 1e-100
"""Keeps the ratios of an empty market, and their derivatives, finite."""

Shares = Float[Array, "worker location status"]
"""Where each worker type is: unemployed in status 0, and otherwise with that firm type. Each type sums to 1."""
Conditions = Float[Array, "location 2"]
"""Population, times the number of locations, and idea exchange."""


class Payoffs(NamedTuple):
    """The flows of one period, at z = 1."""

    output: Float[Array, "worker location firm"]
    home: Float[Array, "worker location"]
    amenity: Float[Array, " location"]
    """Net of congestion."""

    @property
    def unit(self) -> Float[Array, ""]:
        """The size against which errors in values are measured."""
        return jax.lax.stop_gradient(jnp.max(jnp.abs(self.output))) + TINY


def local_conditions(model: Parameters, shares: Shares) -> Conditions:
    """Return the conditions that a distribution creates."""
    residents = model.skill_mass[:, None] * shares.sum(axis=2)
    population = jnp.maximum(residents.sum(axis=0), TINY)
    mean_skill = (model.skills[:, None] * residents).sum(axis=0) / population
    exchange = -jnp.expm1(-model.encounter_rate * population) * mean_skill
    return jnp.stack([population * len(population), exchange], axis=1)


def payoffs(model: Parameters, conditions: Conditions) -> Payoffs:
    """Return output, home production and amenities."""
    population, exchange = jnp.maximum(conditions[:, 0] / len(conditions), TINY), jnp.maximum(conditions[:, 1], -TINY)
    x, y = model.skills[:, None], model.technologies
    skill = (x * (1 + model.spillover_strength * exchange * x))[:, :, None]
    if model.production == "quadratic":
        p = model.production_coefficients
        product = p[0] + (p[1] + p[3] * skill) * skill + (p[2] + p[4] * y) * y + p[5] * skill * y
    else:
        product = skill**model.worker_share * y ** (1 - model.worker_share)
    output = model.output_scale / model.periods_per_year * model.productivity[:, None] * product
    amenity = model.amenity - model.congestion_scale * population**model.congestion_elasticity
    return Payoffs(output, model.home_share * output.max(axis=2), amenity / model.periods_per_year)


def direct_search(model: Parameters, value: Float[Array, "worker location"]) -> tuple[Array, Array]:
    """Return the option value R of choosing where to search, and the choices phi by origin and destination."""
    count = len(model.locations)
    if count == 1:
        return jnp.zeros_like(value), jnp.ones((*value.shape, 1))
    gain = (value[:, None, :] - value[:, :, None] - model.moving_costs) / model.direction_cost
    best = jax.lax.stop_gradient(gain.max(axis=2))
    odds = jnp.exp(gain - best[:, :, None])
    total = odds.sum(axis=2)
    return model.direction_cost * (best + jnp.log(total / count)), odds / total[:, :, None]


def apply_inverse(matrices: Float[ArrayLike, "worker n n"], targets: Float[Array, "worker n"]) -> Array:
    """Solve one system for each worker type, with no derivative in the matrices.

    That suits a step towards a root, whose place does not depend on them. They are inverted in turn, because batched
    LAPACK can deadlock when several CPU devices call it.
    """
    matrices = jax.lax.stop_gradient(jnp.asarray(matrices))
    inverses = 1 / matrices if matrices.shape[1] == 1 else jax.lax.map(jnp.linalg.inv, matrices)
    return (inverses * targets[:, None, :]).sum(axis=2)


def improve_value(model: Parameters, flows: Payoffs, relative: Float[Array, "worker location"]) -> Array:
    """Take one Newton step, which is a step of policy iteration, on the steady-state value of unemployment.

    Only differences of U between locations matter for choices, and its level is about a thousand flows. So the
    unknown is U less a constant for each type; `value_level` adds it back.
    """
    option, direction = direct_search(model, relative)
    beta, count = model.discount, len(model.locations)
    gap = flows.home + flows.amenity + beta * option - (1 - beta) * relative - relative.mean(axis=1, keepdims=True)
    return relative + apply_inverse(np.eye(count) - beta * direction + 1 / count, gap)


def value_level(model: Parameters, relative: Float[Array, "worker location"]) -> Array:
    """Return U itself."""
    return relative + relative.mean(axis=1, keepdims=True) / (1 - model.discount)


def steady_surplus(model: Parameters, flows: Payoffs, option: Float[Array, "worker location"]) -> Array:
    """Return the S that solves S = f - b - beta R + beta (1 - delta) G(S)."""
    net = flows.output - (flows.home + model.discount * option)[:, :, None]
    survival = model.discount * (1 - model.separation_rate)
    if model.smoothing is None:
        return jnp.where(net > 0, net / (1 - survival), net)
    return _smooth_surplus(net, survival, model.smoothing)


@jax.custom_jvp
def _smooth_surplus(net: Array, survival: Array, width: Array) -> Array:
    # The equation is convex, so Newton's method rises to the root from the unsmoothed one.
    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        surplus, _, passes = state
        rise = (net + survival * ramp(surplus, width) - surplus) / (1 - survival * step(surplus, width))
        return surplus + rise, jnp.max(jnp.abs(rise) / (width + jnp.abs(surplus))), passes + 1

    first = jnp.where(net > 0, net / (1 - survival), net), jnp.array(jnp.inf), jnp.array(0)
    return jax.lax.while_loop(lambda state: (state[1] > 1e-9) & (state[2] < 60), improve, first)[0]


@_smooth_surplus.defjvp
def _smooth_surplus_tangent(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    surplus, (_, survival, width) = _smooth_surplus(*primals), primals
    push = jax.jvp(lambda net, survival, width: net + survival * ramp(surplus, width), primals, tangents)[1]
    return surplus, push / (1 - survival * step(surplus, width))
