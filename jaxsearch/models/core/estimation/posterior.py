"""Any model's posterior as a stage of a run, and as the estimate that later stages use."""

from collections.abc import Iterator, Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from numpy.typing import ArrayLike, NDArray
from pydantic import PositiveFloat

from jaxsearch.errors import InputError, listing, suggest
from jaxsearch.inference.bayes.diagnostics import summarise_chains
from jaxsearch.inference.bayes.kernels import import_blackjax
from jaxsearch.inference.bayes.mcmc import NormalPrior, Posterior, SamplerSettings, sample
from jaxsearch.inference.parameters import Parameter, ParameterSpace, family
from jaxsearch.models.core.estimation.likelihood import Likelihood
from jaxsearch.models.core.estimator import Estimator, ModelFit, principal_steps
from jaxsearch.models.core.model import Model
from jaxsearch.models.core.stage import Arrays, Stage
from jaxsearch.models.core.study import Inputs
from jaxsearch.programs import jit

# A parameter whose posterior keeps more than this share of the prior's standard deviation is marked.
_MOSTLY_PRIOR = 0.8
_WRITTEN_DRAWS = 250


@jit
def _free_values(space: ParameterSpace, raw: NDArray) -> jax.Array:
    return jax.vmap(jax.vmap(lambda x: space.constrain(x)[space.free]))(raw)


def summarise_posterior(
    posterior: Posterior, space: ParameterSpace, raw: NDArray, prior_width: ArrayLike, level: float
) -> tuple[Stage, Arrays]:
    """Summarise the coordinates `raw`, by chain and draw, in the parameters' own units."""
    names, settings, draws = space.free_names, posterior.settings, np.asarray(_free_values(space, raw))
    summary = pd.DataFrame(summarise_chains(draws, level), index=np.asarray(space.free))
    kept = raw.std(axis=(0, 1)) / np.asarray(prior_width)
    summary["share_of_prior_spread"] = kept
    summary["status"] = np.where(kept > _MOSTLY_PRIOR, "mostly prior", "estimated")
    table = pd.DataFrame({"parameter": space.names}).join(summary).assign(start=np.asarray(space.start))
    table = table.fillna({"estimate": table["start"], "status": "fixed"})

    every = -(-draws.shape[1] // _WRITTEN_DRAWS)
    chain, draw = np.indices(draws[:, ::every].shape[:2]).reshape(2, -1)
    written = pd.DataFrame(draws[:, ::every].reshape(len(chain), -1), columns=names)
    written = pd.concat([pd.DataFrame({"chain": chain + 1, "draw": draw * every + 1}), written], axis=1)

    facts: dict[str, Any] = {"sampler": settings.sampler, "chains": settings.chains, "free_parameters": len(names)}
    facts |= posterior.settings.plan._asdict()
    facts |= {"max_r_hat": float(summary["r_hat"].max()), "min_ess_bulk": float(summary["ess_bulk"].min())}
    stage = Stage({"estimates": table, "posterior_draws": written}, facts)
    stage.warnings, stage.failure = posterior.warnings(summary, names), posterior.failure(summary, names)
    if (vague := kept > _MOSTLY_PRIOR).any():
        stage.warnings.append(
            f"The data say little about {vague.sum()} parameters ({listing(np.array(names, dtype=object)[vague], 3)}): "
            "their estimates are mostly the prior. The status column marks them."
        )
    covariance = np.atleast_2d(np.cov(raw.reshape(-1, len(names)), rowvar=False))
    return stage, {"values": table["estimate"].to_numpy(), "covariance": covariance}


class PosteriorFit(ModelFit):
    """The posterior mean. Outcomes get their intervals from the posterior covariance, by the delta method."""

    def __init__(self, likelihood: Likelihood, space: ParameterSpace, arrays: Arrays) -> None:
        self.likelihood, self.space, self.covariance = likelihood, space, arrays["covariance"]
        self.names, self.values = space.names, arrays["values"]
        self.reliable = np.isin(np.arange(len(self.names)), np.asarray(space.free))

    def model(self, values: NDArray) -> Model:
        return self.likelihood.build(jnp.asarray(values))

    def delta_points(self) -> Iterator[tuple[NDArray, float]]:
        raw = self.space.unconstrain(self.values)
        for step, weight in principal_steps(self.covariance):
            yield np.asarray(self.space.constrain(raw + step)), weight


class PosteriorSettings(SamplerSettings):
    """A posterior under independent normal priors that are centred on the starting values."""

    method: Literal["mcmc"] = "mcmc"
    """Markov chain Monte Carlo."""
    prior_scale: PositiveFloat = 2.0
    """The prior standard deviation: in logs with one bound, in logits with two, and else in multiples of the start."""
    prior_scales: dict[str, PositiveFloat] = {}
    """Other values of `prior_scale`, by parameter or by family."""


class _LogLikelihood(eqx.Module):
    likelihood: Likelihood
    space: ParameterSpace

    def __call__(self, positions: Float[Array, "1 free"]) -> Float[Array, " 1"]:
        return self.likelihood(self.space.constrain(positions[0])).sum()[None]


class PosteriorEstimator(Estimator):
    """Reads `[estimate]`, which must extend `PosteriorSettings`."""

    def __init__(self, inputs: Inputs, likelihood: Likelihood, parameters: Sequence[Parameter]) -> None:
        self.settings, self.level = inputs.config.estimate, inputs.config.intervals.level
        self.likelihood, self.space, scales = likelihood, ParameterSpace(parameters), self.settings.prior_scales
        if inputs.config.bootstrap:
            raise InputError('[bootstrap] repeats a maximum likelihood. Remove it, or set estimate.method = "ml".')
        if self.settings.sampler == "nuts":
            import_blackjax()
        names = self.space.free_names
        for name in (name for name in scales if name not in (*names, *map(family, names))):
            raise InputError(f"estimate.prior_scales names {name!r}, which is not free. {suggest(name, names)}")
        self.widths = np.array([scales.get(x, scales.get(family(x), self.settings.prior_scale)) for x in names])

    def starting_model(self) -> Model:
        """Return the model at the starting values."""
        return self.likelihood.build(self.space.start)

    def estimate(self) -> tuple[Stage, Arrays]:
        start, target = self.space.unconstrain(self.space.start), _LogLikelihood(self.likelihood, self.space)
        posterior = sample(target, start[None], self.settings, NormalPrior(start, self.widths))
        stage, arrays = summarise_posterior(posterior, self.space, posterior.draws[:, :, 0], self.widths, self.level)
        stage.facts["observations"] = eqx.filter_eval_shape(self.likelihood, self.space.start).size
        return stage, arrays

    def restore(self, arrays: Arrays) -> PosteriorFit:
        return PosteriorFit(self.likelihood, self.space, arrays)
