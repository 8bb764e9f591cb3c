"""The wild cluster bootstrap-t of a regression, with the null imposed and intervals by inverting the test.

To test that a coefficient is its estimate less d, take the residuals of the fit that imposes it, u = e + d x, where x
is the term net of all the others. Multiply each cluster's by a random weight, fit again, and studentise. Least squares
is linear, so that draw's statistic is

    t*(d) = (shift + shift_slope d) / sqrt(variance + variance_slope d + variance_curvature d^2)

These five numbers therefore serve every null at once.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxsearch.inference.linear.regression import Regression, cluster_sums

PIECES = ("shift", "shift_slope", "variance", "variance_slope", "variance_curvature")

# Two-point weights give only 2^G samples, too few with under a dozen clusters.
_SIX_POINTS = np.outer([-1, 1], np.sqrt([0.5, 1.0, 1.5])).ravel()
_REACH = np.concatenate([np.linspace(0, 8, 81), np.geomspace(8.5, 1000, 40)])
"""The nulls that are tried first, in standard errors from the estimate."""
_TIE = 1e-9


def wild_weights(generator: np.random.Generator, clusters: int) -> NDArray[np.float64]:
    """Draw Webb's six-point weights, of mean 0 and variance 1."""
    return _SIX_POINTS[generator.integers(6, size=clusters)]


class WildTest(NamedTuple):
    """The bootstrap's verdict on one term. It is NaN if the term's own variance is not positive before repair."""

    p_value: float
    """Two-sided, for a coefficient of zero."""
    lower: float
    upper: float
    """The outermost nulls that are not rejected. An end is infinite if the test rejects nothing on that side."""
    draws: int
    """Those with a positive variance at zero. The others have no statistic and are left out."""


class WildBootstrap:
    """Draws for some terms of a regression, with one weight for each cluster of the dimension that has the fewest.

    Statistics use the multi-way variance before repair, in the sample and in every draw alike.

    Attributes:
        dimension: Which of the regression's cluster dimensions gets the weights.
        clusters: How many it has.
        observed: The `PIECES` of each term in the sample itself.
    """

    def __init__(self, regression: Regression, terms: Sequence[str]) -> None:
        self.terms, self._workings = tuple(terms), regression.workings
        rows = [regression.terms.index(term) for term in terms]
        self._estimate, self._loadings = regression.estimate[rows], self._workings.loadings[rows]
        sizes = [int(codes.max()) + 1 for codes in self._workings.dimensions]
        self.dimension, self.clusters = int(np.argmin(sizes)), min(sizes)
        self._sums = list(cluster_sums(self._workings.dimensions))
        self.observed = self.pieces(np.ones((1, self.clusters)))[0]

    def pieces(self, weights: NDArray[np.float64]) -> NDArray[np.float64]:
        """Turn weights, as draws by clusters, into an array of draws by terms by `PIECES`."""
        by_row = weights.T[self._workings.dimensions[self.dimension]]
        noise = by_row * self._workings.residuals[:, None]
        noise_left = self._workings.unexplained(noise)
        found = np.zeros((len(self.terms), len(PIECES), len(weights)))
        for term, loading in zip(found, self._loadings, strict=True):
            tilt = by_row * (loading / (loading @ loading))[:, None]
            term[0], term[1] = loading @ noise, loading @ tilt
            scores = loading[:, None] * np.hstack([noise_left, self._workings.unexplained(tilt)])
            for sign, summing in self._sums:
                level, slope = np.split(summing @ scores, 2, axis=1)
                term[2:] += sign * np.array([(level**2).sum(0), 2 * (level * slope).sum(0), (slope**2).sum(0)])
        return found.transpose(2, 0, 1)

    def tests(self, pieces: NDArray[np.float64], level: float) -> list[WildTest]:
        """Return each term's p-value, and its interval at a confidence `level` such as 0.95."""
        return [
            _test(float(estimate), float(observed[2]), pieces[:, term], level)
            for term, (estimate, observed) in enumerate(zip(self._estimate, self.observed, strict=True))
        ]


def _test(estimate: float, variance: float, pieces: NDArray[np.float64], level: float) -> WildTest:
    if not variance > 0:
        return WildTest(np.nan, np.nan, np.nan, 0)
    shift, shift_slope, *spread = pieces.T

    def p_value(gap: float) -> tuple[float, int]:
        variances = spread[0] + gap * (spread[1] + gap * spread[2])
        usable = variances > 0
        extreme = (shift + gap * shift_slope) ** 2 * variance >= (1 - _TIE) * gap**2 * variances
        return float((1 + np.sum(extreme & usable)) / (1 + usable.sum())), int(usable.sum())

    def accepted(gap: float) -> bool:
        return p_value(gap)[0] > 1 - level + _TIE

    def end(direction: int) -> float:
        gaps = direction * np.sqrt(variance) * _REACH
        last = next(i for i in reversed(range(len(gaps))) if i == 0 or accepted(gaps[i]))
        if last == len(gaps) - 1:
            return direction * np.inf
        inside, outside = gaps[last : last + 2]
        for _ in range(30):
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if accepted(middle) else (inside, middle)
        return float(inside)

    at_zero, draws = p_value(estimate)
    return WildTest(at_zero, estimate - end(1), estimate - end(-1), draws)
