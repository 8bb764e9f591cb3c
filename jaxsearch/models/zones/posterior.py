"""The workers' posterior as a stage of a run, and as the estimate that later stages use."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsearch.errors import InputError, listing
from jaxsearch.inference.bootstrap import BootstrapSettings
from jaxsearch.inference.chains import summarise_chains
from jaxsearch.inference.mcmc import NormalPrior, SamplerSettings, sample
from jaxsearch.inference.parameters import ParameterSpace
from jaxsearch.models.core.study import Arrays, Fit, Resampler, Stage, principal_steps
from jaxsearch.models.zones.model import Zones
from jaxsearch.models.zones.parametrisation import ByMarket, WorkerLikelihood

# A parameter whose posterior keeps more than this share of the prior's standard deviation is marked.
_MOSTLY_PRIOR = 0.8
_WRITTEN_DRAWS = 250


@eqx.filter_jit
def _free_values(space: ParameterSpace, raw: NDArray) -> jax.Array:
    return jax.vmap(jax.vmap(lambda x: space.constrain(x)[space.free]))(raw)


def posterior_stage(
    by_market: ByMarket, start: NDArray, prior: NormalPrior, settings: SamplerSettings, level: float
) -> tuple[Stage, Arrays]:
    """Sample from the coordinates `start`, and summarise the draws in the parameters' own units."""
    space, names = by_market.space, by_market.space.free_names
    posterior = sample(by_market, by_market.positions(start), settings, prior)
    raw = by_market.raw(posterior.draws)
    draws = np.asarray(_free_values(space, raw))
    summary = pd.DataFrame(summarise_chains(draws, level), index=np.asarray(space.free))
    prior_width = float(prior.scale if prior.spread is None else prior.spread)
    kept = raw.std(axis=(0, 1)) / prior_width
    summary["share_of_prior_spread"], summary["status"] = (
        kept,
        np.where(kept > _MOSTLY_PRIOR, "mostly prior", "estimated"),
    )
    table = pd.DataFrame({"parameter": space.names}).join(summary).assign(start=np.asarray(space.start))
    table = table.fillna({"estimate": table["start"], "status": "fixed"})

    by_chain = {name: getattr(posterior.report, name).mean(0) for name in posterior.report._fields}
    sampler = pd.DataFrame({"market": by_market.likelihood.template.markets} | by_chain)
    by_row = summary.groupby(np.asarray(by_market.rows))
    sampler = sampler.assign(step_size=posterior.step_size.mean(0), max_r_hat=by_row["r_hat"].max())
    sampler = sampler.assign(min_ess_bulk=by_row["ess_bulk"].min(), median_ess_bulk=by_row["ess_bulk"].median())
    every = -(-draws.shape[1] // _WRITTEN_DRAWS)
    chain, draw = np.indices(draws[:, ::every].shape[:2]).reshape(2, -1)
    written = pd.DataFrame(draws[:, ::every].reshape(len(chain), -1), columns=names)
    written = pd.concat([pd.DataFrame({"chain": chain + 1, "draw": draw * every + 1}), written], axis=1)

    facts: dict[str, Any] = {"sampler": settings.sampler, "chains": settings.chains, "free_parameters": len(names)}
    facts |= posterior.settings.plan._asdict() | {"observations": int(by_market.likelihood.market.size)}
    facts |= {"max_r_hat": float(summary["r_hat"].max()), "min_ess_bulk": float(summary["ess_bulk"].min())}
    stage = Stage({"estimates": table, "sampler": sampler, "posterior_draws": written}, facts)
    stage.warnings, stage.failure = posterior.warnings(summary, names), posterior.failure(summary, names)
    if (vague := kept > _MOSTLY_PRIOR).any():
        stage.warnings.append(
            f"The data say little about {vague.sum()} parameters ({listing(np.array(names, dtype=object)[vague], 3)}): "
            "their estimates are mostly the prior. The status column marks them."
        )
    if by_market.likelihood.template.offer_source == "from_earnings":
        stage.warnings.append("The posterior takes the kernel estimate of earnings as known, and so is too narrow.")
    covariance = np.atleast_2d(np.cov(raw.reshape(-1, len(names)), rowvar=False))
    return stage, {"values": table["estimate"].to_numpy(), "covariance": covariance}


class PosteriorFit(Fit):
    """The posterior mean. Outcomes get their intervals from the posterior covariance, by the delta method."""

    def __init__(self, likelihood: WorkerLikelihood, space: ParameterSpace, arrays: Arrays) -> None:
        self.likelihood, self.space, self.covariance = likelihood, space, arrays["covariance"]
        self.names, self.values = space.names, arrays["values"]
        self.reliable = np.isin(np.arange(len(self.names)), np.asarray(space.free))

    def model(self, values: NDArray) -> Zones:
        return self.likelihood.build(jnp.asarray(values))

    def resampler(self, settings: BootstrapSettings) -> Resampler:
        raise InputError('A posterior has no bootstrap. Set estimate.method = "ml".')

    def nudges(self) -> Iterator[tuple[NDArray, float]]:
        raw = self.space.unconstrain(self.values)
        for step, weight in principal_steps(self.covariance):
            yield np.asarray(self.space.constrain(raw + step)), weight
