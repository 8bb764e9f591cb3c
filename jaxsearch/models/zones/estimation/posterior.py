"""The workers' posterior as a stage of a run."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsearch.inference.bayes.mcmc import NormalPrior, SamplerSettings, sample
from jaxsearch.models.core.estimation.posterior import summarise_posterior
from jaxsearch.models.core.stage import Arrays, Stage
from jaxsearch.models.zones.estimation.parametrisation import ByMarket


def posterior_stage(
    by_market: ByMarket, start: NDArray, prior: NormalPrior, settings: SamplerSettings, level: float
) -> tuple[Stage, Arrays]:
    """Sample from the coordinates `start`, and summarise the draws in the parameters' own units."""
    posterior = sample(by_market, by_market.positions(start), settings, prior)
    space, prior_width = by_market.space, float(prior.scale if prior.spread is None else prior.spread)
    stage, arrays = summarise_posterior(posterior, space, by_market.raw(posterior.draws), prior_width, level)
    summary = stage.tables["estimates"].iloc[np.asarray(space.free)]
    by_chain = {name: getattr(posterior.report, name).mean(0) for name in posterior.report._fields}
    sampler = pd.DataFrame({"market": by_market.likelihood.template.markets} | by_chain)
    by_row = summary.groupby(np.asarray(by_market.rows))
    sampler = sampler.assign(step_size=posterior.step_size.mean(0), max_r_hat=by_row["r_hat"].max())
    sampler = sampler.assign(min_ess_bulk=by_row["ess_bulk"].min(), median_ess_bulk=by_row["ess_bulk"].median())
    stage.tables["sampler"], stage.facts["observations"] = sampler, int(by_market.likelihood.market.size)
    if by_market.likelihood.template.offer_source == "from_earnings":
        stage.warnings.append("The posterior takes the kernel estimate of earnings as known, and so is too narrow.")
    return stage, arrays
