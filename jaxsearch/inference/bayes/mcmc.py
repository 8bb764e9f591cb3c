"""Markov chain Monte Carlo for any model: random-walk Metropolis and NUTS, with chains and problems batched."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from numpy.typing import ArrayLike, NDArray
from pydantic import Field

from jaxsearch import progress
from jaxsearch.errors import listing
from jaxsearch.inference.bayes.diagnostics import summarise_chains
from jaxsearch.inference.bayes.kernels import Point, Report, Setting, import_blackjax, metropolis, move_together, nuts
from jaxsearch.inference.bayes.posterior_mode import LogLikelihood, Mode, NormalPrior, evaluate, find_mode
from jaxsearch.inference.search.tracing import as_it_is_now
from jaxsearch.programs import jit
from jaxsearch.settings import Settings

__all__ = ["NormalPrior", "Posterior", "SamplerSettings", "sample"]

# Shares of the warm-up. The covariance is learnt in the second and third, and the step size throughout.
_WINDOWS = (0.15, 0.2, 0.4, 0.25)
_START_SPREAD = 1.5
_GOOD_R_HAT, _GOOD_SIZE = 1.01, 400


class Plan(NamedTuple):
    """The settings whose defaults depend on the sampler."""

    warmup: int
    draws: int
    thin: int
    target_acceptance: float


_DEFAULTS = {"nuts": Plan(300, 1000, 1, 0.8), "metropolis": Plan(5000, 15_000, 10, 0.234)}


class SamplerSettings(Settings):
    """How to sample a posterior."""

    sampler: Literal["nuts", "metropolis"] = "nuts"
    """The no-U-turn sampler, which needs the `mcmc` extra, or random-walk Metropolis."""
    chains: int = Field(default=4, ge=1)
    """How many chains run side by side."""
    warmup: int | None = Field(default=None, ge=20)
    """Steps that tune the sampler and are dropped. The default is 300 for NUTS and 5,000 for Metropolis."""
    draws: int | None = Field(default=None, ge=20)
    """Steps of each chain after the warm-up. The default is 1,000 for NUTS and 15,000 for Metropolis."""
    thin: int | None = Field(default=None, ge=1)
    """Keep one step in this many. The default is 1 for NUTS and 10 for Metropolis."""
    target_acceptance: float | None = Field(default=None, gt=0, lt=1)
    """The acceptance rate that the warm-up aims at. The default is 0.8 for NUTS and 0.234 for Metropolis."""
    max_tree_depth: int = Field(default=8, ge=1, le=15)
    """A NUTS trajectory has fewer than 2 to this power steps."""
    max_r_hat: float = Field(default=1.1, gt=1)
    """The chains have not converged if an R-hat is above this."""
    seed: int = Field(default=0, ge=0)
    """The seed of the chains."""

    @property
    def plan(self) -> Plan:
        """The lengths and the target, with their defaults. At least 20 draws of a chain are kept."""
        given = {name: value for name in Plan._fields if (value := getattr(self, name)) is not None}
        plan = _DEFAULTS[self.sampler]._replace(**given)
        return plan._replace(thin=min(plan.thin, plan.draws // 20))


@dataclass(frozen=True)
class Posterior:
    """The draws after the warm-up, and how the sampler fared."""

    draws: Float[NDArray, "chain draw problem coordinate"]
    report: Report
    """Means over the steps, by chain and problem."""
    step_size: Float[NDArray, "chain problem"]
    mode: Mode
    settings: SamplerSettings
    seconds: dict[str, float]
    """For the mode, the warm-up and the draws. The first two include compiling. `draws_cpu` is processor time."""

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return a row for each problem and coordinate."""
        problem, coordinate = np.indices(self.draws.shape[2:]).reshape(2, -1)
        columns = summarise_chains(self.draws.reshape(*self.draws.shape[:2], -1), level)
        return pd.DataFrame({"problem": problem, "coordinate": coordinate} | columns)

    def _named(self, summary: pd.DataFrame | None, names: Sequence[str] | None) -> tuple[pd.DataFrame, Sequence[str]]:
        numbered = [f"coordinate {k} of problem {i}" for i, k in np.ndindex(self.draws.shape[2:])]
        return self.summary() if summary is None else summary, numbered if names is None else names

    def failure(self, summary: pd.DataFrame | None = None, names: Sequence[str] | None = None) -> str | None:
        """Say why the draws cannot be used, or return None. A summary of your own needs a name for each row."""
        summary, names = self._named(summary, names)
        r_hat = np.nan_to_num(summary["r_hat"].to_numpy(), nan=np.inf)
        if not (apart := int(np.sum(r_hat > self.settings.max_r_hat))):
            return None
        return (
            f"The chains disagree: R-hat is above max_r_hat ({self.settings.max_r_hat:g}) for {apart} parameters, and "
            f"{r_hat.max():.3g} for {names[int(r_hat.argmax())]}. Raise draws and warmup, or tighten the prior."
        )

    def warnings(self, summary: pd.DataFrame | None = None, names: Sequence[str] | None = None) -> list[str]:
        """Return what a reader of the draws has to know. The arguments are those of `failure`."""
        summary, names = self._named(summary, names)
        found, sizes = [], summary[["ess_bulk", "ess_tail"]].min(axis=1).to_numpy()
        for marked, text in (
            (summary["r_hat"].to_numpy() > _GOOD_R_HAT, f"an R-hat above {_GOOD_R_HAT}"),
            (sizes < _GOOD_SIZE, f"an effective sample below {_GOOD_SIZE}, the least being {np.min(sizes):.0f}"),
        ):
            if marked.any():
                which = listing(np.array(names, dtype=object)[marked], 3)
                found.append(f"{marked.sum()} of {len(marked)} parameters have {text} ({which}). Raise draws.")
        if share := np.mean(self.report.divergent):
            found.append(f"{share:.2%} of trajectories diverged, which can bias the draws. Raise target_acceptance.")
        if (share := np.mean(self.report.saturated)) > 0.05:
            found.append(f"{share:.0%} of trajectories were cut at max_tree_depth, which slows mixing but is no bias.")
        return found


class _Chain(NamedTuple):
    key: Array
    point: Point
    log_step: Array
    """For each problem, and then for their shared mean if that takes steps of its own."""
    tuned: Array
    """The steps since the tuning of the step size last began."""


def sample(
    log_likelihood: LogLikelihood,
    start: ArrayLike,
    settings: SamplerSettings | None = None,
    prior: NormalPrior | None = None,
) -> Posterior:
    """Sample the posteriors of several problems at once.

    The chains start around the mode, whose curvature shapes the first proposals. Each problem has its own covariance,
    and in each chain its own step size. Both are tuned in the warm-up only.

    Args:
        log_likelihood: Takes unbounded coordinates by problem, and returns one value a problem. For problems of one
            shape this is `jax.vmap` of an ordinary log density. It must be traceable and differentiable.
        start: A row for each problem, at which the log likelihood is finite.
        settings: The sampler and its lengths.
        prior: The default is flat, for a `log_likelihood` that includes its own.
    """
    settings, prior = settings or SamplerSettings(), prior or NormalPrior()
    plan, by_nuts = settings.plan, settings.sampler == "nuts"
    if by_nuts:
        import_blackjax()
    log_likelihood = as_it_is_now(log_likelihood, np.shape(start), "the log likelihood")
    clock = [time.perf_counter()]
    mode = find_mode(log_likelihood, start, prior)
    clock.append(time.perf_counter())
    factor, size = mode.factor, mode.position.shape[1]
    # A random walk in the shared mean gains less than it costs.
    shared = _factor_of_mean(mode, prior)[None] if by_nuts and prior.spread is not None else factor[:0]
    first_step = 0.7 * size**-0.25 if by_nuts else 2.38 * size**-0.5
    chains = _disperse(log_likelihood, mode, settings, np.full(len(factor) + len(shared), first_step))

    def run(chains: _Chain, steps: int, tuning: bool) -> tuple[_Chain, NDArray, Report, NDArray]:
        factors = np.concatenate([factor, shared])
        numbers: Any = map(
            jnp.asarray, (factors, np.linalg.inv(factors), plan.thin, plan.target_acceptance, float(tuning))
        )
        advance: Any = partial(_advance, log_likelihood, prior, settings.max_tree_depth * by_nuts, *numbers)
        kept = []
        for _ in progress.over("warm-up" if tuning else "draws", range(count := max(steps // plan.thin, 2)), count):
            chains, report = advance(chains)
            kept.append(jax.device_get((chains.point.position, report, chains.log_step)))
        positions, reports, log_steps = zip(*kept, strict=True)
        means = Report(*np.mean(reports, axis=0) / plan.thin)
        return chains, np.stack(positions, axis=1), means, np.mean(log_steps[count // 3 :], axis=0)

    for window, share in enumerate(_WINDOWS):
        chains, positions, _, log_step = run(chains, round(share * plan.warmup), tuning=True)
        chains = chains._replace(log_step=jnp.asarray(log_step), tuned=jnp.asarray(np.zeros(settings.chains)))
        if window in (1, 2):
            # The usual efficiency of each sampler says how many independent draws the window is worth.
            worth = settings.chains * share * plan.warmup * (0.4 if by_nuts else 0.3 / size)
            factor = _updated(factor, positions, worth)
    clock.append(time.perf_counter())
    used = time.process_time()
    chains, positions, report, log_step = run(chains, plan.draws, tuning=False)
    seconds = dict(zip(("mode", "warmup", "draws"), np.diff([*clock, time.perf_counter()]).tolist(), strict=True))
    seconds["draws_cpu"] = time.process_time() - used
    return Posterior(positions, report, np.exp(log_step[:, : len(factor)]), mode, settings, seconds)


def _factor_of_mean(mode: Mode, prior: NormalPrior) -> NDArray:
    """Return a root of the shared mean's covariance when the problems move with it."""
    spread, scale = (np.broadcast_to(np.asarray(x), mode.position.shape[1]) for x in (prior.spread, prior.scale))
    precision = np.linalg.inv(mode.factor @ mode.factor.mT).sum(0) + np.diag(scale**-2 - len(mode.factor) * spread**-2)
    sizes, axes = np.linalg.eigh(spread[:, None] * precision * spread)
    return spread[:, None] * axes / np.sqrt(np.maximum(sizes, 1e-6))


def _disperse(log_likelihood: LogLikelihood, mode: Mode, settings: SamplerSettings, step_size: NDArray) -> _Chain:
    """Start each chain further from the mode than the posterior reaches, wherever the likelihood is finite."""
    points = []
    for chain in range(settings.chains):
        noise = np.random.default_rng([settings.seed, chain]).normal(0, _START_SPREAD, mode.position.shape)
        shift = np.einsum("pij,pj->pi", mode.factor, noise)
        for shrink in (*[0.5] * 20, 0.0, 0.0):
            position = mode.position + shift
            value, gradient = map(np.asarray, evaluate(log_likelihood, position))
            if not (bad := ~np.isfinite(value + gradient.sum(1))).any():
                break
            shift[bad] *= shrink
        points.append((position, value, gradient))
    point = Point(*(jnp.asarray(np.array(part)) for part in zip(*points, strict=True)))
    keys = jax.random.split(jax.random.key(settings.seed), settings.chains)
    log_step = np.tile(np.log(step_size), (settings.chains, 1))
    return _Chain(keys, point, jnp.asarray(log_step), jnp.asarray(np.zeros(settings.chains)))


def _updated(factor: NDArray, positions: NDArray, worth: float) -> NDArray:
    """Move the covariance toward that of the draws: its variances quickly, its correlations as the draws allow."""
    centred = positions - positions.mean(axis=(0, 1))
    seen = np.einsum("cdpi,cdpj->pij", centred, centred) / (centred.shape[0] * centred.shape[1] - 1)
    ratio = np.diagonal(seen, axis1=1, axis2=2) / np.sum(factor**2, axis=2)
    factor = factor * np.maximum(ratio, 1e-4)[..., None] ** (worth / (worth + 10) / 2)
    trust = worth / (worth + 2 * factor.shape[1])
    return np.linalg.cholesky(trust * seen + (1 - trust) * factor @ factor.mT)


@jit(title="the chains", calls=10_000)
def _advance(
    log_likelihood: LogLikelihood,
    prior: NormalPrior,
    max_depth: int,
    factor: Array,
    inverse: Array,
    steps: Array,
    target: Array,
    tuning: Array,
    chains: _Chain,
) -> tuple[_Chain, Report]:
    """Take `steps` steps in every chain, by NUTS if there is a depth, and sum their reports."""
    transition = partial(nuts, max_depth=max_depth) if max_depth else metropolis

    def step(chain: _Chain) -> tuple[_Chain, Report]:
        key, centre_key, step_key = jax.random.split(chain.key, 3)
        # A shared mean is conjugate, and is drawn exactly. Given it the problems are independent.
        centre, uncertainty, scale = prior.given(position := chain.point.position)
        centre += uncertainty * jax.random.normal(centre_key, position.shape[1:])
        count, tuned = len(position), (factor, inverse, jnp.exp(chain.log_step))
        own = (*(jnp.broadcast_to(x, position.shape) for x in (centre, scale)), *(x[:count] for x in tuned))
        point, report = transition(log_likelihood, step_key, chain.point, Setting(*own))
        acceptance = report.acceptance
        if len(factor) > count:
            key, shift_key = jax.random.split(key)
            around = (jnp.broadcast_to(x, position[:1].shape) for x in (prior.mean, prior.scale))
            setting = Setting(*around, *(x[count:] for x in tuned))
            point, joint = move_together(transition, log_likelihood, shift_key, point, centre, setting)
            acceptance = jnp.concatenate([acceptance, joint.acceptance])
            report = report._replace(
                evaluations=report.evaluations + joint.evaluations + 1,
                divergent=jnp.maximum(report.divergent, joint.divergent),
            )
        log_step = chain.log_step + tuning * 2 * (chain.tuned + 10) ** -0.7 * (acceptance - target)
        return _Chain(key, point, log_step, chain.tuned + 1), report

    def turn(_: Array, state: tuple[_Chain, Report]) -> tuple[_Chain, Report]:
        chains, report = jax.vmap(step)(state[0])
        return chains, jax.tree.map(jnp.add, state[1], report)

    return jax.lax.fori_loop(0, steps, turn, (chains, Report(*[jnp.zeros_like(chains.point.value)] * 4)))
