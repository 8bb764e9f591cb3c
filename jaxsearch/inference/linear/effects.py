"""Partialling out fixed effects and group trends exactly, with their exact rank."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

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
        return sparse.csr_array(
            (self.values, self.codes, np.arange(len(self.codes) + 1)), (len(self.codes), self.width)
        )

    def nested_in(self, clusters: NDArray[np.intp]) -> bool:
        """Test whether each group lies in one cluster."""
        cluster_of = np.empty(self.width, dtype=np.intp)
        cluster_of[self.codes] = clusters
        return bool((cluster_of[self.codes] == clusters).all())


class Projection:
    """The least-squares projection on a constant and some blocks.

    The grouping with the most columns is removed group by group. The other columns fall into sets that no longer
    overlap, and each set of M goes through an eigendecomposition of its cross-products. The cost grows as M^3 and no
    dense array of rows by groups is formed. That suits M up to a few thousand, and not two effects with very many
    groups each, such as workers and firms.

    Attributes:
        rank: The rank of the constant and all the blocks' columns.
    """

    def __init__(self, blocks: Sequence[Block], rows: int) -> None:
        blocks = _without_coarser([Block(np.zeros(rows, dtype=np.intp), np.ones(rows)), *blocks])
        families = [[other for other in blocks if np.array_equal(other.codes, block.codes)] for block in blocks]
        largest = max(families, key=lambda family: len(family) * family[0].width)
        self._basis, self._weights = _orthogonalise(largest)
        others = [block.matrix() for block in blocks if block not in largest]
        self._others = sparse.hstack([sparse.csr_array((rows, 0)), *others], format="csr")

        # Scaling comes after the products because sums of zeros and ones have no rounding error.
        products = self._others.T @ self._others
        overlap = self._basis.T @ self._others
        scale = np.sqrt(_reciprocal(products.diagonal()))
        products = products - overlap.T @ sparse.diags_array(self._weights) @ overlap
        self._roots, self.rank = [], int(np.count_nonzero(self._weights))
        for members, matrices in _diagonal_blocks(products.tocoo()):
            scales = scale[members][:, :, None]
            eigenvalues, vectors = np.linalg.eigh(scales * matrices * scales.mT)
            kept = eigenvalues > _RANK_TOLERANCE
            self._roots.append((members, scales * vectors / np.sqrt(np.where(kept, eigenvalues, np.inf))[:, None, :]))
            self.rank += int(kept.sum())

    def residuals(self, columns: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return the part of each column that the blocks do not explain."""
        columns = self._within(columns)
        # Cross-products square the condition number; further rounds win those digits back.
        for _ in range(3 if self._roots else 0):
            coefficients = self._others.T @ columns
            for members, root in self._roots:
                coefficients[members] = root @ (root.mT @ coefficients[members])
            columns = self._within(columns - self._others @ coefficients)
        return columns

    def _within(self, columns: NDArray[np.float64]) -> NDArray[np.float64]:
        return columns - self._basis @ (self._weights[:, None] * (self._basis.T @ columns))


def without_singletons(groupings: Sequence[NDArray[np.intp]], rows: int) -> NDArray[np.bool_]:
    """Mark the rows that remain once those alone in a group are dropped, again and again until none is.

    Such rows are fitted exactly, so they carry no information but would count as observations and clusters.
    """
    kept = np.ones(rows, dtype=bool)
    while True:
        before = kept.sum()
        for codes in groupings:
            kept &= np.bincount(codes, kept)[codes] > 1
        if kept.sum() == before:
            return kept


def _without_coarser(blocks: Sequence[Block]) -> list[Block]:
    """Drop each block whose columns are sums of another's, as workplace effects are of pair effects."""
    kept: list[Block] = []
    for block in sorted(blocks, key=lambda block: -block.width):
        if not any(np.array_equal(finer.values, block.values) and finer.nested_in(block.codes) for finer in kept):
            kept.append(block)
    return kept


def _diagonal_blocks(matrix: sparse.coo_array) -> Iterator[tuple[NDArray[np.intp], NDArray[np.float64]]]:
    """Split a symmetric matrix into its unconnected parts. Yields those of each size: their indices, and a stack."""
    _, part = connected_components(matrix, directed=False)
    sizes, order = np.bincount(part)[part], np.argsort(part, kind="stable")
    place = np.empty(len(part), dtype=np.intp)
    for size in np.unique(sizes):
        members = order[sizes[order] == size]
        place[members] = np.arange(len(members))
        inside = (sizes[matrix.row] == size) & (part[matrix.row] == part[matrix.col])
        stack = np.zeros((len(members), size))
        stack[place[matrix.row[inside]], place[matrix.col[inside]] % size] = matrix.data[inside]
        yield members.reshape(-1, size), stack.reshape(-1, size, size)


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
