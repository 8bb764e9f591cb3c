"""Fitting the regressions of a config, and their wild cluster bootstrap."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsearch.errors import listing
from jaxsearch.inference.bootstrap import BootstrapSettings, Replication
from jaxsearch.inference.linear.regression import Regression
from jaxsearch.inference.linear.wild import PIECES, WildBootstrap, wild_weights
from jaxsearch.models.border.sample import Sample
from jaxsearch.models.core.study import Arrays, Estimator, Fit, Frames, Resampler, Stage

_FEW_CLUSTERS = 30
_LOSSES = {
    "zero_or_absent": "Rows with a zero or absent outcome",
    "incomplete": "Rows that lack a minimum wage or a control",
    "singletons": "Rows that are alone in an absorbed group",
}


def pretrend_terms(sample: Sample) -> list[str]:
    """Return the leads that the pre-trend test covers: all but the reference and the one that pools earlier years."""
    return [f"lead_{k}" for k in range(2, (sample.specification.event_window or 0) + 1)]


def fit_row(sample: Sample, regression: Regression) -> dict[str, object]:
    """Describe a regression's sample and fit."""
    leads = pretrend_terms(sample)
    pretrend_f, pretrend_p_value = regression.joint_test(leads) if leads else (np.nan, np.nan)
    return {
        "regression": sample.specification.name,
        "observations": regression.observations,
        "residence_counties": sample.rows["residence"].nunique(),
        "workplace_counties": sample.rows["workplace"].nunique(),
        "clusters": regression.clusters,
        "parameters": regression.parameters,
        "adjusted_r_squared": regression.adjusted_r_squared,
        "psd_adjusted": int(regression.psd_adjusted),
        "pretrend_f": pretrend_f,
        "pretrend_p_value": pretrend_p_value,
    }


@dataclass(frozen=True)
class BorderEstimator(Estimator):
    """Least squares on each sample."""

    samples: Sequence[Sample]

    def estimate(self) -> tuple[Stage, Arrays]:
        fitted = [(sample, sample.fit()) for sample in self.samples]
        frames = {sample.specification.name: regression.frame() for sample, regression in fitted}
        tables = {
            "coefficients": pd.concat(frames, names=["regression"]).reset_index(level=0).reset_index(drop=True),
            "fit": pd.DataFrame([fit_row(*pair) for pair in fitted]),
            "dropped": pd.DataFrame([{"regression": s.specification.name} | s.dropped for s in self.samples]),
        }
        return Stage(tables, warnings=self._warnings(tables)), {}

    def restore(self, arrays: Arrays) -> Fit:
        # The bootstrap needs the projections, which are quicker to compute again than to store.
        return BorderFit(self.samples)

    def _warnings(self, tables: Frames) -> list[str]:
        fit, dropped = (tables[name].set_index("regression") for name in ("fit", "dropped"))
        warnings = [
            f"{text} are dropped: {listing(f'{count:,} in {name}' for name, count in lost.items())}."
            for column, text in _LOSSES.items()
            if len(lost := dropped[column][dropped[column] > 0])
        ]
        untested = fit["pretrend_f"].isna() & np.array([bool(pretrend_terms(sample)) for sample in self.samples])
        errors = tables["coefficients"].groupby("regression")["std_error"].min().reindex(fit.index)
        cautions = {
            "A standard error is zero in {}, so its p-value means nothing. Cluster on fewer dimensions.": errors == 0,
            "The covariance had negative eigenvalues, which were set to zero, in {}.": fit["psd_adjusted"] == 1,
            "There is no pre-trend test in {}: the covariance of the leads is singular. Shorten the window.": untested,
            f"With under {_FEW_CLUSTERS} clusters, t tests tend to reject too often in {{}}. Prefer the p-values of a "
            "[bootstrap] section.": fit["clusters"] < _FEW_CLUSTERS,
        }
        return warnings + [text.format(listing(fit.index[rows])) for text, rows in cautions.items() if rows.any()]


class BorderFit(Fit):
    """The minimum-wage terms of every regression. A draw holds the five pieces of each one's bootstrap t."""

    def __init__(self, samples: Sequence[Sample]) -> None:
        self._samples, self._regressions = samples, [sample.fit() for sample in samples]
        self._wild = [WildBootstrap(r, s.wage_terms) for s, r in zip(samples, self._regressions, strict=True)]
        self.names = [f"{s.specification.name}.{t}.{piece}" for s in samples for t in s.wage_terms for piece in PIECES]
        self.values = np.concatenate([wild.observed.ravel() for wild in self._wild])
        self.reliable = np.ones(len(self.names), dtype=bool)

    def resampler(self, settings: BootstrapSettings) -> Resampler:
        return Resampler(
            "wild cluster weights, with the null imposed",
            partial(wild_weights, clusters=max(wild.clusters for wild in self._wild)),
            self._replicate,
            on_device=False,
            bytes_each=128 * max(len(sample.rows) for sample in self._samples),
        )

    def _replicate(self, weights: NDArray) -> Replication:
        count = len(weights)
        pieces = np.hstack([wild.pieces(weights[:, : wild.clusters]).reshape(count, -1) for wild in self._wild])
        return Replication(pieces, np.isfinite(pieces).all(axis=1), np.zeros(count), np.zeros(count, dtype=int))

    def bootstrap_tables(self, draws: NDArray, level: float) -> Frames:
        ends = np.cumsum([len(wild.terms) for wild in self._wild])[:-1]
        blocks = np.split(draws.reshape(len(draws), -1, len(PIECES)), ends, axis=1)
        rows = [
            {"regression": sample.specification.name, "term": term}
            | {"estimate": regression.estimate[regression.terms.index(term)]}
            | test._asdict()
            | {"weights_by": sample.specification.cluster[wild.dimension]}
            for sample, regression, wild, block in zip(
                self._samples, self._regressions, self._wild, blocks, strict=True
            )
            for term, test in zip(wild.terms, wild.tests(block, level), strict=True)
        ]
        return {"coefficients": pd.DataFrame(rows)}
