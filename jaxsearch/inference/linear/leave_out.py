"""Variance components and projections of a two-way fit, allowing for the effects' estimation error.

The corrections are those of Andrews, Gill, Schank and Upward (2008) and of Kline, Saggio and Solvsten (2020). All rows
of a match have the same regressors, so errors matter only through each match's weighted mean. A match's `variance` is
that of this mean, times the match's weight. The controls are partialled out beforehand, as in the latter's package.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from jaxsearch.inference.linear.leverages import Leverages, RandomLeverages
from jaxsearch.inference.linear.matches import bridges
from jaxsearch.inference.linear.regression import orthonormalise
from jaxsearch.inference.linear.two_way import TwoWay, TwoWayFit

_NOTHING_LEFT = 1e-8
"""A row or a match is fitted exactly if one less its leverage is below this."""


def plug_in(fit: TwoWayFit) -> NDArray:
    """Return the variances of the estimated worker and place effects over rows, and their covariance."""
    panel = fit.panel
    workers = fit.worker_effects - panel.worker_weight @ fit.worker_effects / panel.total
    both = panel.worker_weight @ (workers * (panel.shares @ fit.place_effects))
    return np.array([panel.worker_weight @ workers**2, panel.place_weight @ fit.place_effects**2, both]) / panel.total


def with_correlation(moments: NDArray) -> NDArray:
    """Append the correlation to rows of two variances and a covariance. It is NaN unless both are positive."""
    product = np.where(moments[..., :2].min(axis=-1) > 0, moments[..., 0] * moments[..., 1], np.nan)
    return np.concatenate([moments, (moments[..., 2] / np.sqrt(product))[..., None]], axis=-1)


def projection_weights(panel: TwoWay, regressors: Mapping[str, NDArray]) -> NDArray:
    """Return the slopes' weight on each row, in a weighted regression on a constant and the regressors.

    Raises:
        InputError: A regressor is constant, or explained by others.
    """
    raw, root = np.column_stack(list(regressors.values())), np.sqrt(panel.weights)[:, None]
    net = root * (raw - panel.weights @ raw / panel.total)
    basis, triangle = orthonormalise(list(regressors), raw, net, "the intercept")
    return linalg.solve_triangular(triangle, (root * basis).T)


@dataclass(frozen=True, eq=False)
class Contrast:
    """A weighted sum of the effects, with weights that sum to zero."""

    estimate: float
    squared_loadings: NDArray
    """What a unit of each match's variance adds to the variance of the estimate."""
    from_controls: float
    """What the error in the controls' coefficients adds to it, by their classical covariance."""

    @classmethod
    def of(cls, fit: TwoWayFit, weights: NDArray, workers: bool) -> "Contrast":
        """Take a weight for each row, on its worker's effect or else on its place's."""
        panel = fit.panel
        on_workers = np.bincount(panel.worker, weights) * workers
        on_places = np.bincount(panel.place, weights) * (not workers)
        # A worker's effect is the mean of the outcome less that of the place effects.
        right = on_places - panel.shares.T @ on_workers
        effects = panel.solve(right[:, None])[:, 0]
        by_worker = on_workers / panel.worker_weight - panel.shares @ effects
        loadings = by_worker[panel.match_worker] + effects[panel.match_place]
        from_controls = 0.0
        if fit.controls:
            slopes = fit.controls.design.column_sums(panel.weights * loadings[panel.match])
            from_controls = fit.residual_variance * slopes @ fit.controls.inverse @ slopes
        estimate = on_workers @ fit.worker_effects + on_places @ fit.place_effects
        return cls(estimate, panel.match_weight * loadings**2, from_controls)


@dataclass(frozen=True, eq=False)
class Corrected:
    """The corrected moments and the contrasts' standard errors, each with its error from random projection."""

    moments: NDArray
    """The homoskedastic and the leave-out rows of the two variances, the covariance and the correlation."""
    std_errors: NDArray
    """NaN where the estimated variance is negative."""
    moments_error: NDArray
    std_errors_error: NDArray
    largest_leverage: float
    """Among the matches of movers."""
    unchecked: int
    """How many of those matches, or of their rows, cannot be left out, since they are fitted exactly."""


class _Corrections:
    """What does not depend on the leverages."""

    def __init__(self, fit: TwoWayFit, leverages: Leverages, by_match: bool) -> None:
        self.fit, panel, self.by_match = fit, fit.panel, by_match
        moves, weights = panel.moves, panel.weights
        gaps = fit.outcome - weights @ fit.outcome / panel.total
        share = weights / panel.match_weight[panel.match]
        products = weights * share * gaps * fit.residuals
        # A match that is fitted exactly, as every stayer's is, can only have its rows left out one at a time.
        alone = 1 - share < _NOTHING_LEFT
        within = np.divide(products, 1 - share, out=share * fit.residual_variance, where=~alone)
        self.variances = np.bincount(panel.match, within)
        self.others = 1 - panel.match_share[moves]
        self.exact = bridges(panel.match_worker[moves], panel.match_place[moves])
        self.exact |= ~(self.others > _NOTHING_LEFT * (1 + leverages.odds))
        self.free = moves[~self.exact]
        self.own = panel.match_share - panel.match_weight / panel.total
        # What is left out, as its position among the free matches, its share of that match, and its y e.
        if by_match:
            sums = [np.bincount(panel.match, weights * values)[self.free] for values in (gaps, fit.residuals)]
            self.unit, self.share = np.arange(len(self.free)), np.ones(1)
            self.products = sums[0] * sums[1] / panel.match_weight[self.free]
            self.unchecked = int(self.exact.sum())
        else:
            position = np.full(len(self.own), -1)
            position[self.free] = np.arange(len(self.free))
            rows = np.flatnonzero(position[panel.match] >= 0)
            self.unit, self.share, self.products = position[panel.match[rows]], share[rows], products[rows]
            self.unchecked = int(np.bincount(panel.match, alone)[moves[self.exact]].sum())

    def unexplained(self, leverages: Leverages) -> NDArray:
        """Return 1 - P for each match of a mover."""
        return np.where(self.exact, 0.0, self.others / (1 + leverages.odds))

    def __call__(self, leverages: Leverages, contrasts: list[Contrast]) -> NDArray:
        """Return the two rows of three biases, then the variance of each contrast."""
        panel, left, variances = self.fit.panel, self.unexplained(leverages), self.variances.copy()
        remainder = 1 - self.share + self.share * left[~self.exact][self.unit]
        variances[self.free] = np.bincount(self.unit, self.products / remainder, len(self.free))
        movers, common = variances[panel.moves], self.fit.residual_variance

        def biases(own: float, spread: float, link: float, fitted: float) -> NDArray:
            # Workers' mean place effects have the sum of squares of the place effects, less the part within workers.
            means = spread - fitted
            return np.array([own - 2 * link + means, spread, link - means]) / panel.total

        workers, places = panel.shares.shape
        homoskedastic = common * biases(workers - 1, leverages.spread.sum(), 0.0, places - 1)
        leave_out = biases(
            variances @ self.own, movers @ leverages.spread, movers @ leverages.link, movers @ (self.others - left)
        )
        errors = [variances @ contrast.squared_loadings + contrast.from_controls for contrast in contrasts]
        return np.concatenate([homoskedastic, leave_out, errors])


def correct(
    fit: TwoWayFit, leverages: Leverages | RandomLeverages, contrasts: list[Contrast], by_match: bool = True
) -> Corrected:
    """Subtract the expected bias from the plug-in moments, leaving out one match at a time, or else one row."""
    pooled = leverages if isinstance(leverages, Leverages) else leverages.estimate()
    corrections, raw = _Corrections(fit, pooled, by_match), plug_in(fit)

    def results(found: NDArray) -> tuple[NDArray, NDArray]:
        return with_correlation(raw - found[:6].reshape(2, 3)), np.sqrt(np.where(found[6:] >= 0, found[6:], np.nan))

    found = corrections(pooled, contrasts)
    errors = [np.zeros_like(values) for values in results(found)]
    if isinstance(leverages, RandomLeverages):
        partial = np.array([corrections(fewer, contrasts) for fewer in leverages.jackknife()])
        spare = len(partial) - 1
        errors = [np.sqrt(spare) * np.std(values, axis=0) for values in zip(*map(results, partial), strict=True)]
        if not by_match:
            # A row's variance is not linear in the odds, which leaves a bias in proportion to 1 / draws.
            found += spare * (found - partial.mean(axis=0))
    largest = 1 - float(corrections.unexplained(pooled).min())
    return Corrected(*results(found), errors[0], errors[1], largest, corrections.unchecked)
