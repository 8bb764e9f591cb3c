"""Sandwich covariances, the rank check, the J test and sensitivity, from a linearised objective."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components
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


@dataclass(frozen=True)
class Directions:
    """The directions of the coordinates that move a Jacobian's rows, and those that do not."""

    basis: NDArray
    """One column for each identified direction. The Jacobian maps them to the orthonormal columns of `image`."""
    image: NDArray
    flat: NDArray
    """The projection on the directions that move nothing, with every column of the Jacobian scaled to length 1."""
    condition_number: float

    @classmethod
    def of(cls, jacobian: NDArray) -> "Directions":
        """Split the directions by the singular values of `jacobian`."""
        size = np.linalg.norm(jacobian, axis=0)
        size = np.where(size > 1e-10 * size.max(), size, np.inf)
        left, singular, right = np.linalg.svd(jacobian / size, full_matrices=False)
        kept = singular > _SINGULAR * singular[0]
        left, singular, right = left[:, kept], singular[kept], right[kept]
        condition_number = float(singular[0] / singular[-1]) if kept.any() else np.nan
        return cls(right.T / singular / size[:, None], left, np.eye(size.size) - right.T @ right, condition_number)

    @property
    def rank(self) -> int:
        """The number of identified directions."""
        return self.basis.shape[1]

    @property
    def unidentified(self) -> NDArray:
        """Marks the coordinates that have a part in a flat direction."""
        return np.diag(self.flat) > _LOADING**2

    def flat_groups(self) -> list[NDArray]:
        """Return the unidentified coordinates in groups, each of which can move without the others."""
        _, group = connected_components(np.abs(self.flat) > _LOADING**2, directed=False)
        return [np.flatnonzero(self.unidentified & (group == g)) for g in np.unique(group[self.unidentified])]


def sandwich(weighted_jacobian: NDArray, weights: Weights, moment_covariance: NDArray) -> Sandwich:
    """Return the sandwich covariance. It is valid for the identified coordinates, whatever the others do."""
    found = Directions.of(weighted_jacobian)
    influence = found.basis @ weights.times(found.image, transposed=True).T
    covariance = influence @ moment_covariance @ influence.T
    return Sandwich(influence, covariance, found.unidentified, found.rank, found.condition_number)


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
