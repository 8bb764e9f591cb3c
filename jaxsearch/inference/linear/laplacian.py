"""Solving L x = b, where L is the Laplacian of a large connected graph, for many b at once."""

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, cg

from jaxsearch.errors import ConvergenceError

_FEW_NEIGHBOURS = 5
"""Eliminating a node links all its neighbours, which pays only if they are few."""
_DENSE_NODES = 500
_ROUNDS = [("float32", 3e-6, 1000)] * 3 + [("float64", 0.0, 20_000)] * 2
"""The precision of each round of refinement, the most that it can gain, and its limit on iterations."""


def _without_loops(links: sparse.sparray) -> sparse.csr_array:
    return sparse.csr_array(links - sparse.diags_array(links.diagonal()))


def grounded_inverse(links: sparse.csr_array) -> NDArray:
    """Return the inverse of a Laplacian with its best-linked node held at zero, as a dense matrix."""
    degree, matrix = links.sum(axis=1), links.toarray()
    matrix *= -1
    np.fill_diagonal(matrix, degree)
    ground = degree.argmax()
    matrix[ground], matrix[:, ground], matrix[ground, ground] = 0, 0, 1
    inverse, failed = linalg.lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
    if failed:
        raise ConvergenceError("Some places are linked too weakly, against the others, to be compared.")
    inverse = linalg.lapack.dpotri(inverse, lower=True, overwrite_c=True)[0]
    inverse += np.tril(inverse, -1).T
    inverse[ground, ground] = 0
    return inverse.T


class Laplacian:
    """L = diag(A 1) - A, for symmetric weights A on the links between nodes.

    Nodes with few neighbours, which are most firms, are eliminated exactly. What is left is inverted if it is small,
    and otherwise goes to conjugate gradients with a diagonal preconditioner.
    """

    def __init__(self, links: sparse.sparray) -> None:
        self.links = links = _without_loops(links)
        self.degree = links.sum(axis=1)
        self._eliminated = []
        while links.shape[0] > _DENSE_NODES and (chosen := self._unlinked(links)).mean() > 0.03:
            gone, kept = np.flatnonzero(chosen), np.flatnonzero(~chosen)
            outward = links[gone][:, kept]
            reciprocal = 1 / outward.sum(axis=1)
            shares = sparse.diags_array(reciprocal) @ outward
            self._eliminated.append((gone, kept, reciprocal[:, None], shares, shares.T.tocsr()))
            links = _without_loops(links[kept][:, kept] + outward.T @ shares)
        self._inverse = grounded_inverse(links) if links.shape[0] <= _DENSE_NODES else None
        if self._inverse is None:
            self._root = np.sqrt(links.sum(axis=1))[:, None]
            scale = sparse.diags_array(1 / self._root[:, 0])
            scaled = sparse.csr_array(sparse.eye_array(len(self._root)) - scale @ links @ scale)
            self._scaled = {precision: scaled.astype(precision) for precision in ("float32", "float64")}

    @staticmethod
    def _unlinked(links: sparse.csr_array) -> NDArray:
        """Mark nodes with few neighbours, no two of which are linked."""
        neighbours = np.diff(links.indptr)
        # Ties are broken in a scrambled order, or a chain would lose only its ends. No solution depends on it.
        rank = neighbours + np.arange(len(neighbours)) * 0.6180339887498949 % 1
        return (neighbours <= _FEW_NEIGHBOURS) & (rank < np.minimum.reduceat(rank[links.indices], links.indptr[:-1]))

    def __matmul__(self, columns: NDArray) -> NDArray:
        return self.degree[:, None] * columns - self.links @ columns

    def solve(self, right: NDArray, tolerance: float) -> NDArray:
        """Return a solution, up to a constant, for each column of `right`, which has to sum to zero.

        Raises:
            ConvergenceError: A column's residual stays above `tolerance`, relative to the column.
        """
        own = []
        for gone, kept, reciprocal, _, gather in self._eliminated:
            part = right.take(gone, axis=0)
            own.append(part * reciprocal)
            right = right.take(kept, axis=0) + gather @ part
        solution = self._iterate(right, tolerance) if self._inverse is None else self._inverse @ right
        for gone, kept, _, shares, _ in reversed(self._eliminated):
            whole = np.empty((len(gone) + len(kept), solution.shape[1]))
            whole[kept], whole[gone] = solution, own.pop() + shares @ solution
            solution = whole
        return solution

    def _iterate(self, right: NDArray, tolerance: float) -> NDArray:
        """Refine a solution in single precision, which halves the memory traffic, and judge it in double."""
        right = right / self._root - self._root * (right.sum(axis=0) / np.sum(self._root**2))
        sizes = np.maximum(np.linalg.norm(right, axis=0), 1e-150)
        right /= sizes
        solution, gap = np.zeros_like(right), right
        residual = np.linalg.norm(gap, axis=0).max()
        for precision, gain, iterations in _ROUNDS:
            if residual <= tolerance:
                break
            # The columns are stacked into one system, so that each pass over the matrix serves them all.
            matrix = self._scaled[precision]
            stacked = LinearOperator(
                (gap.size, gap.size), lambda x, m=matrix: (m @ x.reshape(right.shape)).ravel(), dtype=precision
            )
            wanted = max(gain, 0.5 * tolerance / residual)
            step = cg(stacked, (gap / residual).astype(precision).ravel(), rtol=wanted, maxiter=iterations)[0]
            trial = solution + residual * step.reshape(right.shape)
            left = right - self._scaled["float64"] @ trial
            if (size := np.linalg.norm(left, axis=0).max()) < residual:
                solution, gap, residual = trial, left, size
        if not residual <= tolerance:
            raise ConvergenceError(f"Conjugate gradients left a residual of {residual:.1e}, above {tolerance:.0e}.")
        return solution * sizes / self._root
