"""Weight matrices, and the J test, which needs the efficient one."""

from dataclasses import dataclass

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import NDArray

from jaxsearch.errors import InputError
from jaxsearch.inference import chi_square
from jaxsearch.inference.search.identification import SINGULAR

# Moments whose correlation matrix has an eigenvalue below this repeat one another.
_REDUNDANT = 1e-9


class Weights(eqx.Module):
    """A square root R of the weight matrix W = R'R, dense only among the moments that W links."""

    scale: Float[Array, " moment"]
    linked: Int[Array, " linked"]
    mixing: Float[Array, "linked linked"]

    @classmethod
    def from_matrix(cls, matrix: NDArray, *, invert: bool = False, emphasis: NDArray | float = 1.0) -> "Weights":
        """Take W to be `matrix`, or its generalised inverse, with rows and columns scaled by sqrt(emphasis)."""
        size = np.sqrt(np.diag(matrix))
        inverse_size = np.divide(1.0, size, out=np.zeros_like(size), where=size > 0)
        correlation = matrix * inverse_size[:, None] * inverse_size[None, :]
        linked = np.flatnonzero((np.abs(correlation) > 1e-10).sum(axis=1) > 1)
        eigenvalues, vectors = np.linalg.eigh(correlation[np.ix_(linked, linked)])
        if (eigenvalues < -1e-6).any():
            raise InputError("The weight or covariance matrix of the moments is not positive semi-definite.")
        kept = eigenvalues > _REDUNDANT
        root = (vectors[:, kept] * eigenvalues[kept] ** (-0.5 if invert else 0.5)) @ vectors[:, kept].T
        scale = (inverse_size if invert else size) * np.sqrt(emphasis)
        return cls(jnp.asarray(scale), jnp.asarray(linked), jnp.asarray(root))

    def __call__(self, gaps: Float[Array, " moment"]) -> Float[Array, " moment"]:
        """Return R gaps."""
        scaled = self.scale * gaps
        return scaled.at[self.linked].set(self.mixing @ scaled[self.linked]) if self.linked.size else scaled

    def times(self, array: NDArray, *, transposed: bool = False) -> NDArray:
        """Return R array, or R' array, for a vector or a matrix on the host."""
        scale, linked = np.asarray(self.scale).reshape(-1, *[1] * (array.ndim - 1)), np.asarray(self.linked)
        product = np.array(array) if transposed else scale * np.asarray(array)
        product[linked] = np.asarray(self.mixing) @ product[linked]
        return scale * product if transposed else product


@dataclass(frozen=True)
class JTest:
    """The test of the overidentifying restrictions."""

    statistic: float
    degrees_of_freedom: int
    p_value: float


def j_test(gaps: NDArray, jacobian: NDArray, covariance: NDArray) -> tuple[JTest, int]:
    """Test the part of the gaps that no change of parameters could remove. Also return the rank of the covariance.

    This is Hansen's statistic under efficient weights, and has the same chi-square limit under any others (Newey,
    1985). Moments that repeat others add no degree of freedom.
    """
    efficient = Weights.from_matrix(covariance, invert=True)
    gaps, jacobian = efficient.times(gaps), efficient.times(jacobian)
    size = np.linalg.norm(jacobian, axis=0)
    scaled = jacobian / np.where(size > 0, size, np.inf)
    fitted, _, rank, _ = np.linalg.lstsq(scaled, gaps, SINGULAR)
    independent = round(float(np.trace(efficient.times(efficient.times(covariance).T))))
    statistic, freedom = float(np.sum((gaps - scaled @ fitted) ** 2)), independent - int(rank)
    return JTest(statistic, freedom, chi_square.p_value(statistic, freedom)), independent
