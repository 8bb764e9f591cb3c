"""Partialling out fixed effects and group trends exactly, with their exact rank."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

_RANK_TOLERANCE = 1e-10
"""A direction is redundant if the others leave less than this share of its sum of squares.

That lies well above rounding error, and below the 2e-8 left by a chain of 10,000 groups with single links.
"""


@dataclass(frozen=True, eq=False)
class Block:
    """One column for each group, which holds `values` in the group's rows and zero elsewhere."""

    codes: NDArray[np.intp]
    """Each row's group, numbered from 0 in order of appearance, so that equal groupings have equal codes."""
    values: NDArray[np.float64]

    @property
    def width(self) -> int:
        """The number of groups."""
        return int(self.codes.max()) + 1

    def matrix(self) -> sparse.csr_array:
        """Return the columns, as rows by groups."""
        return sparse.csr_array((self.values, (np.arange(len(self.codes)), self.codes)))

    def nested_in(self, clusters: NDArray[np.intp]) -> bool:
        """Test whether each group lies in one cluster."""
        cluster_of = np.empty(self.width, dtype=np.intp)
        cluster_of[self.codes] = clusters
        return bool((cluster_of[self.codes] == clusters).all())


class Projection:
    """The least-squares projection on a constant and some blocks.

    The grouping with the most columns is removed group by group. The other M columns go through an eigendecomposition
    of their cross-products, so the cost grows as M^3 and no dense array of rows by groups is formed. That suits M up
    to a few thousand, and not two effects with very many groups each, such as workers and firms.

    Attributes:
        rank: The rank of the constant and all the blocks' columns.
    """

    def __init__(self, blocks: Sequence[Block], rows: int) -> None:
        blocks = [Block(np.zeros(rows, dtype=np.intp), np.ones(rows)), *blocks]
        families = [[other for other in blocks if np.array_equal(other.codes, block.codes)] for block in blocks]
        largest = max(families, key=lambda family: len(family) * family[0].width)
        self._basis, self._weights = _orthogonalise(largest)
        others = [block.matrix() for block in blocks if block not in largest]
        self._others = sparse.hstack([sparse.csr_array((rows, 0)), *others], format="csr")

        # Scaling comes after the products because sums of zeros and ones have no rounding error.
        products = (self._others.T @ self._others).toarray()
        overlap = self._basis.T @ self._others
        scale = np.sqrt(_reciprocal(np.diag(products)))
        products -= (overlap.T @ sparse.diags_array(self._weights) @ overlap).toarray()
        eigenvalues, vectors = np.linalg.eigh(scale[:, None] * products * scale)
        kept = eigenvalues > _RANK_TOLERANCE
        self._root = scale[:, None] * vectors[:, kept] / np.sqrt(eigenvalues[kept])
        self.rank = int(np.count_nonzero(self._weights) + kept.sum())

    def residuals(self, columns: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return the part of each column that the blocks do not explain."""
        columns = self._within(columns)
        # Cross-products square the condition number; further rounds win those digits back.
        for _ in range(3):
            coefficients = self._root @ (self._root.T @ (self._others.T @ columns))
            columns = self._within(columns - self._others @ coefficients)
        return columns

    def _within(self, columns: NDArray[np.float64]) -> NDArray[np.float64]:
        return columns - self._basis @ (self._weights[:, None] * (self._basis.T @ columns))


def _orthogonalise(family: Sequence[Block]) -> tuple[sparse.csr_array, NDArray[np.float64]]:
    """Apply Gram-Schmidt within groups to blocks that share them.

    Returns the orthogonal columns and the reciprocal of each one's sum of squares, which is 0 for a redundant column.
    """
    codes = family[0].codes
    done: list[tuple[NDArray[np.float64], NDArray[np.float64]]] = []
    for block in family:
        values = block.values
        for earlier, weights in done * 2:
            values = values - earlier * (weights * np.bincount(codes, earlier * values))[codes]
        squares = np.bincount(codes, values**2)
        done.append((values, _reciprocal(squares) * (squares > _RANK_TOLERANCE * np.bincount(codes, block.values**2))))
    basis = sparse.hstack([Block(codes, values).matrix() for values, _ in done], format="csr")
    return basis, np.concatenate([weights for _, weights in done])


def _reciprocal(squares: NDArray[np.number]) -> NDArray[np.float64]:
    return np.divide(1.0, squares, out=np.zeros(len(squares)), where=squares > 0)
