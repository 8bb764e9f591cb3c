"""Perfect-foresight paths, after a permanent surprise or along a known path of productivity."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsearch.models.sorting.equations import Shares, decide, direct_search, local_conditions, payoffs, run_period
from jaxsearch.models.sorting.outcomes import location_stocks
from jaxsearch.models.sorting.parameters import Parameters
from jaxsearch.models.sorting.solve.steady_state import SteadyState
from jaxsearch.numerics.ladder import ramp
from jaxsearch.numerics.solvers.fixed_point import fixed_point

_DAMPING = 0.3
_MEMORY = 20
MOST_SWEEPS = 300
COLUMNS = ("population", "unemployment_rate", "mean_skill", "output", "vacancies")


class Path(NamedTuple):
    """A path of the economy."""

    columns: dict[str, Float[Array, "period location"]]
    """The `COLUMNS`, at the end of each period."""
    residual: Float[Array, ""]
    iterations: Float[Array, ""]
    converged: Bool[Array, ""]


def transition(model: Parameters, final: SteadyState, inherited: Shares, productivity: Float[Array, " period"]) -> Path:
    """Return the path from a distribution, when values after the last period are those of the steady state `final`."""
    beta, unit = model.discount, payoffs(model, final.conditions).unit

    def backward(later: tuple[Array, Array], now: tuple[Array, Array]) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        (value, surplus), (conditions, z) = later, now
        flows, option = payoffs(model, conditions), beta * direct_search(model, value)[0]
        value = flows.home + flows.amenity + beta * value + option
        value -= value.mean(axis=1, keepdims=True)
        continuation = beta * (1 - model.separation_rate) * ramp(surplus, model.smoothing)
        surplus = z * flows.output - (flows.home + option)[:, :, None] + continuation
        return (value, surplus), (value, surplus, z * flows.output)

    @jax.checkpoint
    def forward(shares: Shares, now: tuple[Array, ...]) -> tuple[Shares, tuple[Array, dict[str, Array]]]:
        value, surplus, output = now
        rules = decide(model, surplus, value, direct_search(model, value)[1], unit)
        period = run_period(model, rules, shares[:, :, 0], shares[:, :, 1:])
        return period.shares, (local_conditions(model, shares), location_stocks(model, period, output))

    def follow(conditions: Array) -> tuple[Array, dict[str, Array]]:
        values = jax.lax.scan(backward, (final.relative_value, final.surplus), (conditions, productivity), reverse=True)
        return jax.lax.scan(forward, inherited, values[1])[1]

    # The unknown is the conditions over the damping, so that the residual is the undamped gap.
    first = jnp.broadcast_to(local_conditions(model, inherited), (len(productivity), *final.conditions.shape))
    found = fixed_point(
        lambda scaled: scaled + follow(_DAMPING * scaled)[0] - _DAMPING * scaled,
        jax.lax.stop_gradient(first) / _DAMPING,
        tolerance=model.numerics.tolerance,
        max_iterations=min(model.numerics.max_iterations, MOST_SWEEPS),
        memory=_MEMORY,
    )
    return Path(follow(_DAMPING * found.value)[1], found.residual, found.iterations, found.converged & final.converged)


def impulse_path(model: Parameters, impulse: Array | float, periods: int) -> Float[Array, " period"]:
    """Return productivity after a surprise to its log, which decays at the shock's persistence."""
    decay = jnp.cumprod(jnp.full(periods - 1, model.shock_persistence))
    return jnp.exp(impulse * jnp.concatenate([jnp.ones(1), decay]))
