"""The variances and covariance of worker and place effects, corrected for their estimation error.

The corrections are those of Andrews, Gill, Schank and Upward (2008) and of Kline, Saggio and Solvsten (2020). Every
trace and leverage is exact: they need only matrices as wide as the design.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from jaxsearch.inference.linear.sparse_design import add_product, scale_rows
from jaxsearch.inference.linear.worker_effects import WorkerFit, blocks, worker_totals

_FULL_LEVERAGE = 1 - 1e-8
_GATHERED_ENTRIES = 2**17


@dataclass(frozen=True, eq=False)
class Sorting:
    """Moments within periods, by level and method."""

    moments: pd.DataFrame
    leverages: NDArray

    @property
    def exact_rows(self) -> int:
        """How many rows are fitted exactly, so that the leave-out correction gives them the common variance."""
        return int(np.sum(self.leverages >= _FULL_LEVERAGE))


@dataclass(frozen=True, eq=False)
class _Noise:
    """What a set of row variances s implies. K_i = sum_j s_j Z~_j / n_i over a worker's rows, without weights."""

    covariance: NDArray
    """Vb, that of the coefficients."""
    own: NDArray
    """d_i, the variance of a worker's mean error."""
    place_spread: NDArray
    """The mean of Zbar Vb over each place's rows."""
    place_link: NDArray | float = 0.0
    """The same mean of K S^-1."""
    row_link: float = 0.0
    """The sum over rows of K_i S^-1 Zbar_i'."""


def _quadratic_forms(rows: sparse.csr_array, matrix: NDArray) -> NDArray:
    """Return z M z' for each row z, from the entries of M at that row's own columns."""
    forms, sizes, flat = np.zeros(rows.shape[0]), np.diff(rows.indptr), matrix.reshape(-1)
    for size in np.unique(sizes[sizes > 0]).tolist():
        alike, step = np.flatnonzero(sizes == size), max(1, _GATHERED_ENTRIES // size**2)
        for start in range(0, len(alike), step):
            chosen = alike[start : start + step]
            entries = rows.indptr[chosen, None] + np.arange(size)
            columns, values = rows.indices[entries].astype(np.intp), rows.data[entries]
            local = flat.take((columns * len(matrix))[:, :, None] + columns[:, None, :])
            forms[chosen] = np.einsum("ri,ri->r", np.einsum("rij,rj->ri", local, values), values)
    return forms


class _Sums:
    """One pass over the workers, for everything that the traces need."""

    def __init__(self, fit: WorkerFit, outcome: NDArray, presence: sparse.csr_array) -> None:
        width, places = fit.design.width, presence.shape[1]
        self.leverages, own = np.empty(len(outcome)), np.empty(len(fit.counts))
        self.row_squares, row_link, meat = (np.zeros((width, width)) for _ in range(3))
        self.place_means, place_link = np.zeros((places, width)), np.zeros((places, width))
        centre = np.average(outcome, weights=fit.weights)
        for block in blocks(fit.counts, fit.weights):
            matrix = fit.design.matrix(block.rows)
            weights = np.ones(matrix.shape[0]) if fit.weights is None else fit.weights[block.rows]
            sizes = worker_totals(block.counts, weights)
            shares = weights / np.repeat(sizes, block.counts)
            ends = np.concatenate([[0], np.cumsum(block.counts)], dtype=np.int32)
            average = sparse.csr_array((shares, np.arange(len(shares), dtype=np.int32), ends))
            contrasts = block.contrast(matrix)
            # These are the deviations from worker means, each times its weight.
            deviations = block.signs.T.tocsr() @ scale_rows(contrasts, block.scale)
            self.leverages[block.rows] = leverage = shares + _quadratic_forms(deviations, fit.inverse) / weights
            variances = np.divide(
                (outcome[block.rows] - centre) * fit.residuals[block.rows],
                1 - leverage,
                out=fit.residual_variance / weights,
                where=leverage < _FULL_LEVERAGE,
            )
            weighted = scale_rows(deviations, variances)
            means, link, present = average @ matrix, average @ weighted, presence[block.workers]
            totals = scale_rows(means, sizes)
            own[block.workers] = average @ (weights * variances) / sizes
            add_product(meat, contrasts, block.contrast(weighted))
            add_product(self.row_squares, totals, means)
            add_product(row_link, totals, link)
            add_product(self.place_means, present, means)
            add_product(place_link, present, link)
        rows = presence.sum(axis=0)[:, None]
        self.place_means /= rows
        linked = float(np.vdot(row_link, fit.inverse))
        covariance = fit.inverse @ meat @ fit.inverse
        self.leave_out = _Noise(covariance, own, self.place_means @ covariance, place_link / rows @ fit.inverse, linked)


class _Level:
    """Moments about period means, over rows (`worker`) or over places, unweighted (`area`)."""

    def __init__(self, name: str, fit: WorkerFit, term: str, period: NDArray, presence: sparse.csr_array) -> None:
        self.by_row, self.fit, self.columns, self.period = name == "worker", fit, fit.design.columns[term], period
        rows, self.sizes = presence.sum(axis=0), worker_totals(fit.counts, fit.weights)
        self.weights = rows if self.by_row else np.ones(len(rows))
        self.totals = np.bincount(period, self.weights)
        self.average = sparse.csr_array((self.weights / self.totals[period], (period, np.arange(len(period)))))
        self.shares = scale_rows(presence.T.tocsr(), 1 / rows)

    def _centred(self, values: NDArray) -> NDArray:
        return values - (self.average @ values)[self.period]

    def plug_in(self) -> NDArray:
        """Return u'u, v'v and u'v."""
        effects = self.fit.worker_effects - self.fit.worker_effects.mean()
        workers, places = self.shares @ effects, self._centred(self.fit.coefficients[self.columns])
        squares = self.sizes @ effects**2 if self.by_row else workers @ workers
        squares -= self.totals @ (self.average @ workers) ** 2
        return np.array([squares, self.weights @ places**2, self.weights @ (workers * places)])

    def bias(self, sums: _Sums, noise: _Noise) -> NDArray:
        """Return what estimation error adds to each of those, in expectation."""
        # A worker's effect is off by its mean error less Zbar_i times the coefficients' error.
        means, covariance = sums.place_means, noise.covariance
        places = self.weights @ np.diag(self._centred(covariance[self.columns, self.columns]))
        cross = noise.place_link - noise.place_spread
        twice = cross + noise.place_link
        if self.by_row:
            workers = self.sizes @ noise.own - 2 * noise.row_link + np.vdot(sums.row_squares, covariance)
        else:
            workers = self.shares.power(2).sum(axis=0) @ noise.own - np.vdot(twice, means)
        period_own = (self.average @ self.shares).power(2) @ noise.own
        workers -= self.totals @ (period_own - np.sum((self.average @ twice) * (self.average @ means), axis=1))
        return np.array([workers, places, self.weights @ np.diag(self._centred(cross[:, self.columns]))])


def sorting_moments(fit: WorkerFit, outcome: NDArray, term: str, period: NDArray) -> Sorting:
    """Return the plug-in, homoskedastic and leave-out moments of worker effects and a term's effects.

    Args:
        fit: The fit of `outcome`.
        outcome: One number for each row.
        term: The effects of places, each of which belongs to one period.
        period: Each place's period, numbered from 0 without gaps.
    """
    ends = np.concatenate([[0], np.cumsum(fit.counts)], dtype=np.int32)
    weights = np.ones(len(outcome)) if fit.weights is None else fit.weights
    presence = sparse.csr_array(
        (weights, fit.design.terms[term].codes, ends), shape=(len(fit.counts), len(period)), copy=True
    )
    presence.sum_duplicates()
    sums = _Sums(fit, outcome, presence)
    covariance = fit.residual_variance * fit.inverse
    common = _Noise(
        covariance, fit.residual_variance / worker_totals(fit.counts, fit.weights), sums.place_means @ covariance
    )
    rows = []
    for name in ("worker", "area"):
        level = _Level(name, fit, term, period, presence)
        raw = level.plug_in()
        for method, noise in {"plug_in": None, "homoskedastic": common, "leave_out": sums.leave_out}.items():
            workers, places, both = (raw if noise is None else raw - level.bias(sums, noise)) / level.weights.sum()
            correlation = both / np.sqrt(workers * places) if min(workers, places) > 0 else np.nan
            rows.append((name, method, workers, places, both, correlation))
    columns = ["level", "method", "worker_variance", "area_variance", "covariance", "correlation"]
    return Sorting(pd.DataFrame(rows, columns=columns), sums.leverages)
