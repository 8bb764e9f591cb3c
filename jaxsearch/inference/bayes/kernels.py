"""One step of random-walk Metropolis or of NUTS, for several independent problems of one chain."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float

from jaxsearch.errors import InputError
from jaxsearch.inference.bayes.posterior_mode import LogLikelihood, Positions, slopes

ByProblem = Float[Array, " problem"]


class Point(NamedTuple):
    """Where each problem is."""

    position: Positions
    value: ByProblem
    """The log likelihood, without the prior."""
    gradient: Positions
    """Its gradient. Metropolis does not keep it up."""


class Setting(NamedTuple):
    """What a step takes as given, by problem."""

    centre: Positions
    scale: Positions
    """Of the prior."""
    factor: Float[Array, "problem coordinate coordinate"]
    """A root of the posterior covariance, as far as it is known."""
    inverse: Float[Array, "problem coordinate coordinate"]
    step_size: ByProblem


class Report(NamedTuple):
    """How steps went."""

    acceptance: ByProblem
    evaluations: ByProblem
    divergent: ByProblem
    saturated: ByProblem
    """Whether the trajectory was cut at the greatest depth."""


def import_blackjax() -> ModuleType:
    """Import the library behind NUTS."""
    try:
        import blackjax
    except ImportError:
        raise InputError(
            'NUTS needs blackjax. Install it with pip install ".[mcmc]", or set sampler = "metropolis".'
        ) from None
    return blackjax


def _log_prior(position: Array, setting: Setting) -> Array:
    return -0.5 * jnp.sum(((position - setting.centre) / setting.scale) ** 2, axis=-1)


def metropolis(log_likelihood: LogLikelihood, key: Array, point: Point, setting: Setting) -> tuple[Point, Report]:
    """Propose a normal step in every problem, and accept or reject each on its own."""
    noise_key, choice_key = jax.random.split(key)
    noise = setting.step_size[:, None] * jax.random.normal(noise_key, point.position.shape)
    proposal = point.position + (setting.factor * noise[:, None, :]).sum(-1)
    value = log_likelihood(proposal)
    gain = value + _log_prior(proposal, setting) - point.value - _log_prior(point.position, setting)
    chance = jnp.where(jnp.isfinite(value), jnp.exp(jnp.minimum(gain, 0.0)), 0.0)
    taken = jax.random.uniform(choice_key, chance.shape) < chance
    position, value = jnp.where(taken[:, None], proposal, point.position), jnp.where(taken, value, point.value)
    none = jnp.zeros_like(chance)
    return Point(position, value, point.gradient), Report(chance, none + 1, none, none)


def nuts(
    log_likelihood: LogLikelihood, key: Array, point: Point, setting: Setting, *, max_depth: int
) -> tuple[Point, Report]:
    """Grow a trajectory in every problem, in lock step, in coordinates that whiten it."""
    blackjax, one_problem = import_blackjax(), _as_one_problem(log_likelihood)
    kernel = blackjax.nuts.build_kernel()

    def step(key: Array, point: Point, setting: Setting) -> tuple[Point, Report]:
        def prior_slope(position: Array) -> Array:
            return (setting.centre - position) / setting.scale**2

        def log_density(z: Array) -> Array:
            position = point.position + setting.factor @ z
            return one_problem(position) + _log_prior(position, setting)

        origin, level = jnp.zeros_like(point.position), point.value + _log_prior(point.position, setting)
        slope = (point.gradient + prior_slope(point.position)) @ setting.factor
        state = blackjax.mcmc.hmc.HMCState(origin, level, slope)
        state, info = kernel(key, state, log_density, setting.step_size, jnp.ones_like(origin), max_depth)
        position = point.position + setting.factor @ state.position
        gradient = state.logdensity_grad @ setting.inverse - prior_slope(position)
        cut = (info.num_trajectory_expansions >= max_depth) & ~info.is_turning & ~info.is_divergent
        report = (info.acceptance_rate, info.num_integration_steps, info.is_divergent, cut)
        moved = Point(position, state.logdensity - _log_prior(position, setting), gradient)
        return moved, Report(*(x.astype(float) for x in report))

    return jax.vmap(step)(jax.random.split(key, len(point.value)), point, setting)


class _Together(eqx.Module):
    """The likelihood of all problems as one, in their shared mean, with each at a fixed distance from it."""

    log_likelihood: LogLikelihood
    deviations: Positions

    def __call__(self, centre: Float[Array, "1 coordinate"]) -> Float[Array, " 1"]:
        return self.log_likelihood(self.deviations + centre).sum(keepdims=True)


def move_together(
    transition: Callable[..., tuple[Point, Report]],
    log_likelihood: LogLikelihood,
    key: Array,
    point: Point,
    centre: Float[Array, " coordinate"],
    setting: Setting,
) -> tuple[Point, Report]:
    """Step in the shared mean, and carry every problem along. `setting` is for the mean, as a single problem.

    Where the data say little, the problems and their mean otherwise hold each other in place.
    """
    together = _Together(log_likelihood, point.position - centre)
    start = Point(centre[None], point.value.sum(keepdims=True), point.gradient.sum(0, keepdims=True))
    moved, report = transition(together, key, start, setting)
    position = together.deviations + moved.position
    return Point(position, *slopes(log_likelihood, position)), report


def _as_one_problem(log_likelihood: LogLikelihood) -> Callable[[Array], Array]:
    """Return a function of one problem that, under `vmap` over all of them, makes one call of the whole.

    blackjax wants such a function, and problems of unequal sizes would otherwise all be padded to the largest.
    """
    arrays, static = eqx.partition(log_likelihood, eqx.is_array)

    @custom_vmap
    def oracle(arrays: Any, position: Array) -> tuple[Array, Array]:
        # Only the shapes of this are used.
        return jnp.nan * position.sum(), jnp.nan * position

    @oracle.def_vmap
    def together(size: int, batched: Any, arrays: Any, positions: Positions) -> Any:
        return slopes(eqx.combine(arrays, static), positions), (True, True)

    def one_problem(position: Array) -> Array:
        held = jax.lax.stop_gradient(position)
        value, gradient = oracle(arrays, held)
        return value + gradient @ (position - held)

    return one_problem
