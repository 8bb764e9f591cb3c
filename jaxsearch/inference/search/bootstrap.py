"""The bootstrap of an estimate that was made from Python."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsearch import progress
from jaxsearch.errors import ConvergenceError, InputError, listing
from jaxsearch.inference.bootstrap import (
    ADVICE,
    BootstrapSettings,
    Replication,
    misses_estimate,
    replication_failure,
    replication_generator,
    replication_warnings,
    summarise_draws,
)
from jaxsearch.inference.search.estimate import Estimate
from jaxsearch.inference.search.replicator import Replicator
from jaxsearch.numerics.batches import map_threads
from jaxsearch.programs import jit


@dataclass(frozen=True)
class Bootstrap:
    """The result of `bootstrap`."""

    estimate: Estimate
    settings: BootstrapSettings
    draws: pd.DataFrame
    """All parameters, in one row for each converged replication."""
    replications: pd.DataFrame
    """Whether each replication converged, its final residual, and the gradients that it took."""

    def parameters(self, level: float = 0.95) -> pd.DataFrame:
        """Return standard errors and percentile intervals. Fixed and unidentified parameters have none."""
        table = self.estimate._wald(level)
        drawn = ~table["status"].isin(["fixed", "unidentified"]).to_numpy()
        summary = summarise_draws(np.where(drawn, self.draws.to_numpy(), np.nan), level)
        return table[["parameter", "estimate"]].assign(**summary, status=table["status"])

    def warnings(self, level: float = 0.95) -> list[str]:
        """Return what a reader of those intervals has to know."""
        found = replication_warnings(self.replications["converged"].to_numpy(), self.settings, level, ADVICE)
        if (missed := misses_estimate(table := self.parameters(level))).any():
            found.append(
                f"The interval does not hold the estimate of {listing(table['parameter'][missed])}. The replications "
                "lie to one side of it, as they do if the estimator is biased. Do not report that interval."
            )
        return found


def bootstrap(
    estimate: Estimate,
    settings: BootstrapSettings | Mapping[str, Any] | None = None,
    *,
    redraw: Callable[[np.random.Generator], ArrayLike] | None = None,
) -> Bootstrap:
    """Estimate again on redrawn samples, each from the estimate and with its weight matrix.

    A likelihood and `MomentConditions` resample their observations or clusters. A `MomentProblem` draws its moments
    from the normal law with their covariance.

    Args:
        estimate: What `estimate_moments` or `estimate_likelihood` returned.
        settings: The number of replications, the seed and the resampling weights.
        redraw: Your own way to draw one sample. It returns the data's moments for a `MomentProblem`, and otherwise a
            factor on each observation's weight.

    Raises:
        ConvergenceError: The estimate, or over half of the replications, did not converge.
    """
    chosen = BootstrapSettings.of(settings)
    if not estimate.converged:
        raise ConvergenceError(f"Only a converged estimate has a bootstrap. {estimate.failure()}")
    objective, shape = estimate.objective, estimate.redraw(np.random.default_rng(0), chosen.weights).shape
    replicator = Replicator(objective, estimate.chart, objective.opening(estimate.point), chosen)

    def replicate(index: int) -> Replication:
        generator = chosen.numbers(replication_generator(chosen.seed, index), bool(estimate.point.at_bound.any()))
        draw = np.asarray(redraw(generator), float) if redraw else estimate.redraw(generator, chosen.weights)
        if draw.shape != shape:
            raise InputError(f"redraw returned an array of shape {draw.shape}; it must have shape {shape}.")
        return jax.device_get(_replicate(replicator, draw))

    count = chosen.replications
    found = progress.over("replications", map_threads(replicate, range(count)), count)
    values, converged, residual, gradients = map(np.array, zip(*found, strict=True))
    if failure := replication_failure(converged, ADVICE):
        raise ConvergenceError(failure)
    log = pd.DataFrame({"converged": converged, "residual": residual, "gradients": gradients}).rename_axis(
        "replication"
    )
    draws = pd.DataFrame(values, columns=list(estimate.space.names), index=log.index)[converged]
    return Bootstrap(estimate, chosen, draws, log)


@jit
def _replicate(replicator: Replicator, draw: Any) -> Replication:
    return replicator(draw)
