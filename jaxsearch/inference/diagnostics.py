"""Sandwich covariances, the rank check, the J test and sensitivity, from a linearised objective."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.stats import chi2

from jaxsearch.inference.moments import Weights

# Exact Jacobians are good to about 1e-8, so a smaller singular value than this cannot be told from zero.
_SINGULAR = 1e-7
_LOADING = 1e-4


@dataclass(frozen=True)
class Sandwich:
    """How the estimated coordinates depend on the moments."""

    influence: NDArray
    """(G'WG)^-1 G'W: the change in each coordinate for a unit change in each moment of the data."""
    covariance: NDArray
    unidentified: NDArray
    """Marks the coordinates that some direction moves without moving any moment."""
    rank: int
    condition_number: float
    """Of the weighted Jacobian with unit columns, over the identified directions."""


def sandwich(weighted_jacobian: NDArray, weights: Weights, moment_covariance: NDArray) -> Sandwich:
    """Return the sandwich covariance. It is valid for the identified coordinates, whatever the others do."""
    size = np.linalg.norm(weighted_jacobian, axis=0)
    size = np.where(size > 1e-10 * size.max(), size, np.inf)
    left, singular, right = np.linalg.svd(weighted_jacobian / size, full_matrices=False)
    kept = singular > _SINGULAR * singular[0]
    left, singular, right = left[:, kept], singular[kept], right[kept]
    influence = (right.T / singular / size[:, None]) @ weights.times(left, transposed=True).T
    return Sandwich(
        influence=influence,
        covariance=influence @ moment_covariance @ influence.T,
        unidentified=1 - np.sum(right**2, axis=0) > _LOADING**2,
        rank=int(kept.sum()),
        condition_number=float(singular[0] / singular[-1]) if kept.any() else np.nan,
    )


@dataclass(frozen=True)
class JTest:
    """The test of the overidentifying restrictions."""

    statistic: float
    degrees_of_freedom: int
    p_value: float


def j_test(gaps: NDArray, jacobian: NDArray, covariance: NDArray) -> JTest:
    """Test the part of the gaps that no change of parameters could remove.

    This is Hansen's statistic under efficient weights, and has the same chi-square limit under any others (Newey,
    1985). Moments that repeat others add no degree of freedom.
    """
    efficient = Weights.from_matrix(covariance, invert=True)
    gaps, jacobian = efficient.times(gaps), efficient.times(jacobian)
    size = np.linalg.norm(jacobian, axis=0)
    fitted, _, rank, _ = np.linalg.lstsq(jacobian / np.where(size > 1e-10 * size.max(), size, np.inf), gaps, _SINGULAR)
    left = gaps - jacobian @ (fitted / np.where(size > 0, size, 1.0))
    independent = round(float(np.trace(efficient.times(efficient.times(covariance).T))))
    statistic, freedom = float(left @ left), independent - int(rank)
    return JTest(statistic, freedom, float(chi2.sf(statistic, freedom)) if freedom > 0 else np.nan)
