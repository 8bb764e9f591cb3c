"""The first stage's estimates as tables, with the paper's table 4."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse, special

from jaxsearch.inference.linear.sparse_design import Design
from jaxsearch.models.wages.equations import AREA, INDUSTRY
from jaxsearch.models.wages.estimation.first_stage import Estimated

_CRITICAL = special.ndtri(0.975)


def _deviations(effects: NDArray, covariance: NDArray, rows: NDArray, group: NDArray) -> tuple[NDArray, NDArray]:
    """Return effects less their group's row-weighted mean, and the standard errors of that."""
    own = np.arange(len(group))
    average = sparse.csr_array((rows / np.bincount(group, rows)[group], (group, own)))
    with_mean = average @ covariance
    variance = np.diag(covariance) - 2 * with_mean[group, own] + np.diag(average @ with_mean.T)[group]
    return effects - (average @ effects)[group], np.sqrt(np.maximum(variance, 0))


def area_effects(stage: Estimated) -> pd.DataFrame:
    """Return beta, and its deviation from the year's mean over workers."""
    fit, rows = stage.fit, stage.place_weights
    deviation, error = _deviations(fit.estimate(AREA), fit.covariance(AREA), rows, stage.layout.place_year)
    return stage.layout.keys.assign(
        workers=np.bincount(stage.layout.place, stage.workers).astype(int),
        effect=fit.estimate(AREA),
        std_error=fit.std_error(AREA),
        deviation=deviation,
        deviation_std_error=error,
    )


def coefficient_keys(design: Design) -> pd.DataFrame:
    """Name the free columns other than the area-year effects. The index is their position."""
    rows = [(name, label or "all") for name, term in design.terms.items() for label in term.labels]
    keys = pd.DataFrame(rows, columns=["term", "industry"])
    return keys[design.free & (keys["term"] != AREA)]


def coefficients(stage: Estimated) -> pd.DataFrame:
    """Return mu, gamma and phi."""
    fit, keys = stage.fit, coefficient_keys(stage.fit.design)
    errors = np.sqrt(fit.residual_variance * np.diag(fit.inverse)[keys.index])
    return keys.assign(estimate=fit.coefficients[keys.index], std_error=errors).reset_index(drop=True)


def coefficient_summary(stage: Estimated) -> pd.DataFrame:
    """Count the coefficients that are significant at 5%. Effects are measured from their mean over workers."""
    fit, layout, rows = stage.fit, stage.layout, []
    for name in fit.design.terms:
        values, errors = fit.estimate(name), fit.std_error(name)
        if name == AREA:
            values, errors = _deviations(values, fit.covariance(name), stage.place_weights, layout.place_year)
        elif name == INDUSTRY:
            sizes = np.bincount(layout.industry, stage.weights)
            values, errors = _deviations(values, fit.covariance(name), sizes, np.zeros(len(sizes), dtype=int))
        spread = np.ptp(np.quantile(values, [0.1, 0.9])) if len(values) > 1 else np.nan
        above, below = (np.mean(sign * values > _CRITICAL * errors) for sign in (1, -1))
        rows.append((name, len(values), values.mean(), above, below, spread))
    return pd.DataFrame(rows, columns=["term", "count", "mean", "share_positive", "share_negative", "p90_less_p10"])


def fit_row(name: str, stage: Estimated) -> dict[str, object]:
    """Return a row of the `fit` table."""
    sizes = {"stage": name, "observations": len(stage.outcome), "area_years": len(stage.layout.grid)}
    return sizes | {"residual_variance": stage.fit.residual_variance, "r_squared": stage.fit.r_squared}
