"""Fitting the regressions of a config, and their wild cluster bootstrap."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsearch.errors import listing
from jaxsearch.inference.bootstrap import BootstrapSettings, Replication
from jaxsearch.inference.linear.regression import Regression
from jaxsearch.inference.linear.wild import PIECES, WildBootstrap, wild_weights
from jaxsearch.models.border.equations import Sample
from jaxsearch.models.core.estimator import Estimator, Fit, Replicated, Resampler
from jaxsearch.models.core.stage import Arrays, Frames, Stage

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
    """The minimum-wage terms of every regression. A replication returns, for each, the pieces of its bootstrap t."""

    def __init__(self, samples: Sequence[Sample]) -> None:
        self._samples = {sample.specification.name: sample for sample in samples}
        self._regressions = {name: sample.fit() for name, sample in self._samples.items()}
        self._wild = {name: WildBootstrap(self._regressions[name], x.wage_terms) for name, x in self._samples.items()}

    @property
    def replicated(self) -> Mapping[str, Replicated]:
        tables = {}
        for name, wild in self._wild.items():
            rows = pd.DataFrame(product(wild.terms, PIECES), columns=["term", "piece"])
            headings = [f"{name}.{term}.{piece}" for term, piece in rows.itertuples(index=False)]
            tables[name] = Replicated(rows.assign(estimate=wild.observed.ravel()), headings)
        return tables

    def resampler(self, settings: BootstrapSettings) -> Resampler:
        return Resampler(
            "wild cluster weights, with the null imposed",
            partial(wild_weights, clusters=max(wild.clusters for wild in self._wild.values())),
            self._replicate,
            on_device=False,
            bytes_each=128 * max(len(sample.rows) for sample in self._samples.values()),
        )

    def _replicate(self, weights: NDArray) -> Replication[Arrays]:
        count = len(weights)
        pieces = {name: x.pieces(weights[:, : x.clusters]).reshape(count, -1) for name, x in self._wild.items()}
        finite = np.all([np.isfinite(x).all(axis=1) for x in pieces.values()], axis=0)
        return Replication(pieces, finite, np.zeros(count), np.zeros(count, dtype=int))

    def bootstrap_tables(self, draws: Arrays, level: float) -> Frames:
        rows = []
        for name, wild in self._wild.items():
            regression, cluster = self._regressions[name], self._samples[name].specification.cluster[wild.dimension]
            tests = wild.tests(draws[name].reshape(-1, len(wild.terms), len(PIECES)), level)
            for term, test in zip(wild.terms, tests, strict=True):
                estimate = regression.estimate[regression.terms.index(term)]
                keys = {"regression": name, "term": term}
                rows.append(keys | {"estimate": estimate} | test._asdict() | {"weights_by": cluster})
        return {"coefficients": pd.DataFrame(rows)}
