"""Least squares with an effect for each of very many workers, and its bootstrap over workers.

A worker's n rows are replaced by n - 1 orthonormal contrasts, which removes the worker's effect exactly. With H the
contrasts of the design Z, S = H'H = Z~'Z~. H is sparser than the deviations Z~, and S is no difference of large sums.
With weights W on the rows, the contrasts compare weighted means, and S = Z~'W Z~.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from jaxsearch.inference.bootstrap import Replication
from jaxsearch.inference.linear.sparse_design import (
    BLOCK_ROWS,
    Design,
    LinearFit,
    add_product,
    degrees_of_freedom,
    scale_rows,
    weighted,
)


@dataclass(frozen=True, eq=False)
class Block:
    """Some whole workers, and the contrasts among the rows of each."""

    rows: slice
    workers: slice
    counts: NDArray
    """Each worker's number of rows."""
    signs: sparse.csr_array
    """Contrasts by rows. Without weights they are whole numbers, so an indicator that never changes cancels exactly."""
    scale: NDArray
    """Brings each contrast to unit length."""
    owner: NDArray
    """Each contrast's worker, counted within the block."""

    def contrast(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """Return the contrasts of the block's rows of a matrix."""
        return scale_rows(self.signs @ matrix, self.scale)


def blocks(counts: NDArray, weights: NDArray | None = None, size: int | None = None) -> Iterator[Block]:
    """Split rows that are sorted by worker, given how many each worker has, into blocks of about `size` rows."""
    starts = np.concatenate([[0], np.cumsum(counts)])
    cuts = np.unique([*np.searchsorted(starts, np.arange(0, starts[-1], size or BLOCK_ROWS)), len(counts)]).tolist()
    for first, last in pairwise(cuts):
        rows = slice(int(starts[first]), int(starts[last]))
        contrasts = _halvings(counts[first:last], None if weights is None else weights[rows])
        yield Block(rows, slice(first, last), counts[first:last], *contrasts)


def _halvings(counts: NDArray, weights: NDArray | None = None) -> tuple[sparse.csr_array, NDArray, NDArray]:
    """Contrast the two halves of each worker's rows, then those of each half, which takes n log n entries.

    Returns:
        The `signs`, `scale` and `owner` of a `Block`.
    """
    runs, levels = np.stack([np.cumsum(counts) - counts, counts, np.arange(len(counts))]).astype(np.int32), []
    while runs.size:
        levels.append(runs := runs.compress(runs[1] > 1, axis=1))
        start, size, owner = runs
        runs = np.hstack([[start, size // 2, owner], [start + size // 2, size - size // 2, owner]])
    start, size, owner = np.hstack(levels)
    lengths = np.column_stack([size // 2, size - size // 2]).ravel()
    ends = np.concatenate([[0], np.cumsum(size)], dtype=np.int32)
    rows = np.arange(ends[-1], dtype=np.int32) + np.repeat(start - ends[:-1], size)
    halves = lengths.astype(float) if weights is None else np.add.reduceat(weights[rows], np.cumsum(lengths) - lengths)
    left, right = halves[::2], halves[1::2]
    signs = np.repeat(np.column_stack([right, -left]).ravel(), lengths)
    if weights is not None:
        signs *= weights[rows]
    matrix = sparse.csr_array((signs, rows, ends), shape=(len(size), int(counts.sum())))
    return matrix, 1 / np.sqrt(left * right * (left + right)), owner


def worker_totals(counts: NDArray, weights: NDArray | None = None) -> NDArray:
    """Return the weight of each worker's rows."""
    return counts if weights is None else np.add.reduceat(weights, np.cumsum(counts) - counts)


def worker_means(values: NDArray, counts: NDArray, weights: NDArray | None = None) -> NDArray:
    """Return each worker's mean."""
    return np.add.reduceat(weighted(values, weights), np.cumsum(counts) - counts) / worker_totals(counts, weights)


@dataclass(frozen=True, eq=False)
class WorkerFit(LinearFit):
    """A fit of y = Z b + delta_i + e. `inverse` is that of Z~'Z~."""

    counts: NDArray
    worker_effects: NDArray
    weights: NDArray | None = None

    @classmethod
    def at(
        cls,
        design: Design,
        outcome: NDArray,
        counts: NDArray,
        coefficients: NDArray,
        inverse: NDArray,
        weights: NDArray | None = None,
    ) -> "WorkerFit":
        """Complete a fit from its coefficients."""
        residuals = outcome - design.fitted(coefficients)
        effects = worker_means(residuals, counts, weights)
        residuals -= np.repeat(effects, counts)
        unexplained = float(weighted(residuals, weights) @ residuals)
        variance = unexplained / (len(outcome) - len(counts) - int(design.free.sum()))
        gaps = outcome - np.average(outcome, weights=weights)
        r_squared = 1 - unexplained / float(weighted(gaps, weights) @ gaps)
        return cls(design, coefficients, inverse, residuals, variance, r_squared, counts, effects, weights)

    def remaining_step(self) -> float:
        """Return the root mean square by which a further Newton step would move the fitted values."""
        score = self.design.column_sums(weighted(self.residuals, self.weights))
        return float(np.sqrt(abs(score @ self.inverse @ score) / len(self.residuals)))


def fit_workers(design: Design, outcome: NDArray, counts: NDArray, weights: NDArray | None = None) -> WorkerFit:
    """Fit by least squares with worker effects, which carry the level.

    Args:
        design: The other columns, with rows sorted by worker. Each set of effects needs a reference.
        outcome: One number for each row.
        counts: Each worker's number of rows, in the same order.
        weights: A positive number for each row, of mean 1.

    Raises:
        RankError: Some columns are not identified.
    """
    degrees_of_freedom(len(outcome), len(counts) + int(design.free.sum()))
    # Columns that every row uses would double the sparse work, so they travel with the outcome as a dense array.
    plain = {design.columns[name].start: term.values for name, term in design.terms.items() if term.codes is None}
    products, border = np.zeros((design.width, design.width)), np.zeros((design.width, len(plain) + 1))
    for block in blocks(counts, weights):
        matrix = block.contrast(design.matrix(block.rows, grouped_only=True))
        dense = block.signs @ np.column_stack([np.asarray(column)[block.rows] for column in (*plain.values(), outcome)])
        dense *= block.scale[:, None]
        add_product(products, matrix, matrix)
        border += matrix.T @ dense
        border[list(plain)] += np.einsum("ri,rj->ij", dense[:, :-1], dense)
    products[:, list(plain)], products[list(plain)] = border[:, :-1], border[:, :-1].T
    inverse = design.invert(products, "the worker effects")
    return WorkerFit.at(design, outcome, counts, inverse @ border[:, -1], inverse, weights)


class Reweighting:
    """Fits again with a positive weight m_i on each worker.

    The estimate moves by the x that solves S(m) x = sum_i m_i Z_i' e_i. Conjugate gradients find it, preconditioned by
    the full sample's S^-1, and one pass over the contrasts serves a whole batch of draws.
    """

    def __init__(self, fit: WorkerFit) -> None:
        self._fit, self._blocks = fit, []
        for block in blocks(fit.counts, fit.weights):
            matrix = block.contrast(fit.design.matrix(block.rows))
            residuals = block.scale * (block.signs @ fit.residuals[block.rows])
            owner = block.owner + block.workers.start
            # A batch widens every intermediate, so these pieces are smaller than the blocks of a fit.
            for start in range(0, len(owner), BLOCK_ROWS // 8):
                piece = slice(start, start + BLOCK_ROWS // 8)
                self._blocks.append((matrix[piece], residuals[piece, None], owner[piece]))

    def _score(self, weights: NDArray, moves: NDArray | None, with_residuals: bool) -> NDArray:
        """Return H' m (H x - e) for each draw, without the part of x or of e that is not asked for."""
        total = np.zeros((self._fit.design.width, weights.shape[1]))
        for matrix, residuals, owner in self._blocks:
            values = weights.take(owner, axis=0)
            if moves is None:
                values *= -residuals
            else:
                values *= matrix @ moves - residuals if with_residuals else matrix @ moves
            total += matrix.T @ values
        return total

    def __call__(self, weights: NDArray, tolerance: float, max_steps: int) -> Replication:
        """Return the coefficients for each row of `weights`, found to within `tolerance` standard errors."""
        fit, weights = self._fit, np.ascontiguousarray(weights.T)
        # Without noise there are no standard errors, and the unit falls back on the size of rounding errors.
        unit = max(fit.residual_variance, 1e-20)
        gap = -self._score(weights, None, True)
        moves, direction = np.zeros_like(gap), fit.inverse @ gap
        size, steps = np.sum(gap * direction, axis=0), np.zeros(gap.shape[1], dtype=int)
        # A draw stops on its own test, so that its result does not depend on the rest of its batch.
        while (active := (size > tolerance**2 * unit) & (steps < max_steps)).any():
            curved = self._score(weights, direction, False)
            length = np.divide(size, np.sum(direction * curved, axis=0), out=np.zeros_like(size), where=active)
            moves += length * direction
            gap -= length * curved
            preconditioned = fit.inverse @ gap
            size, earlier = np.sum(gap * preconditioned, axis=0), size
            direction = preconditioned + np.divide(size, earlier, out=np.zeros_like(size), where=active) * direction
            steps += active
        gap = self._score(weights, moves, True)
        distance = np.sqrt(np.abs(np.sum(gap * (fit.inverse @ gap), axis=0)) / unit)
        return Replication(fit.coefficients + moves.T, distance <= tolerance, distance, steps)
