"""How the error of each match of a mover enters a two-way fit: exactly, or by random projection.

Let x be a match's row of place indicators less its worker's mean g, times the root of its weight W. With K the inverse
of the Laplacian that gives effects of mean zero, and D the places' weights, the corrections need three numbers a match:

    x' K x,    x' K D K x,    sqrt(W) g' K x

A stayer's x is zero, and so are all three.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from jaxsearch.inference.linear.laplacian import grounded_inverse
from jaxsearch.inference.linear.sparse_design import scale_rows
from jaxsearch.inference.linear.two_way import BATCH, TwoWay
from jaxsearch.inference.linear.worker_effects import blocks

_TOLERANCE = 1e-5
"""The relative residual of a draw's solution, which is far below the draws' own noise."""
_PIECE = 2**12
"""The draws are applied to this many matches at a time, which keeps the work in cache."""


class Leverages(NamedTuple):
    """One number for each match of a mover."""

    odds: NDArray
    """x' K x / (1 - P), where the match's leverage P is its share of its worker's weight plus x' K x."""
    spread: NDArray
    """x' K D K x: what a unit of its error variance adds to the place effects' sum of squares."""
    link: NDArray
    """sqrt(W) g' K x: what it adds to the sum of products of workers' mean errors and mean place effects."""


def _odds(fitted: NDArray, left: NDArray) -> NDArray:
    return np.divide(fitted, left, out=np.full(len(left), np.inf), where=left > 0)


def place_inverse(panel: TwoWay) -> NDArray:
    """Return K, as a dense matrix."""
    inverse = grounded_inverse(panel.laplacian.links)
    for side in (inverse, inverse.T):
        side -= panel.place_weight @ side / panel.total
    return inverse


def exact_leverages(panel: TwoWay, inverse: NDArray) -> Leverages:
    """Read the entries of K and of K D K at each mover's own places."""
    place, share, weight = (x[panel.moves] for x in (panel.match_place, panel.match_share, panel.match_weight))
    counts = panel.matches[panel.matches > 1]
    first, size = np.repeat(np.cumsum(counts) - counts, counts), np.repeat(counts, counts)

    def forms(matrix: NDArray) -> tuple[NDArray, NDArray]:
        with_mean, active = np.zeros(len(place)), np.arange(len(place))
        for step in range(counts.max()):
            active = active[size[active] > step]
            other = first[active] + step
            with_mean[active] += share[other] * matrix[place[active], place[other]]
        of_mean = np.bincount(first, share * with_mean)[first]
        return weight * (matrix[place, place] - 2 * with_mean + of_mean), weight * (with_mean - of_mean)

    fitted, link = forms(inverse)
    root = inverse * np.sqrt(panel.place_weight)
    return Leverages(_odds(fitted, 1 - share - fitted), forms(root @ root.T)[0], link)


class _Piece(NamedTuple):
    """Some whole movers. Their matches are replaced by contrasts, which are free of the worker effects."""

    matches: slice
    design: sparse.csr_array
    """Contrasts by places."""
    to_matches: sparse.csr_array
    """Matches by contrasts."""
    means: sparse.csr_array
    """Matches by places: sqrt(W) g."""


def _by_first_place(panel: TwoWay) -> tuple[NDArray, NDArray]:
    """Order the movers so that neighbours read the same places. Return their numbers of matches, and those matches."""
    counts = panel.matches[panel.matches > 1]
    starts = np.cumsum(counts) - counts
    order = np.argsort(panel.match_place[panel.moves[starts]], kind="stable")
    counts = counts[order]
    return counts, np.repeat(starts[order] - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())


def _pieces(panel: TwoWay, counts: NDArray, moves: NDArray) -> Iterator[_Piece]:
    weights, places = panel.match_weight[moves], panel.match_place[moves]
    means = scale_rows(panel.shares[panel.match_worker[moves]], np.sqrt(weights)).astype(np.float32)
    for block in blocks(counts, weights, _PIECE):
        contrasts, shape = scale_rows(block.signs, block.scale), (len(block.scale), len(panel.place_weight))
        design = sparse.csr_array((contrasts.data, places[block.rows][contrasts.indices], contrasts.indptr), shape)
        to_matches = scale_rows(contrasts.T.tocsr(), weights[block.rows] ** -0.5).astype(np.float32)
        yield _Piece(block.rows, design, to_matches, means[block.rows])


def _draw(panel: TwoWay, counts: NDArray, moves: NDArray, rounds: int, seed: int) -> list[NDArray]:
    """Return four sums over rounds, as matches by groups: those of the two sides of the odds, `spread` and `link`."""
    pieces, places = list(_pieces(panel, counts, moves)), len(panel.place_weight)
    gather = sparse.vstack([piece.design for piece in pieces], format="csr").T
    generator = np.random.default_rng(seed)
    # Single precision is ample for terms that are each as noisy as they are large.
    sums = [np.zeros((len(moves), BATCH), dtype=np.float32) for _ in range(4)]
    noise, root = np.empty((gather.shape[1], BATCH)), np.sqrt(panel.place_weight)[:, None]
    for _ in range(rounds):
        of_noise = panel.laplacian.solve(gather @ generator.standard_normal(out=noise), _TOLERANCE)
        probes = (2 * generator.integers(2, size=(places, BATCH), dtype=np.int8) - 1) / root
        probes -= panel.place_weight @ probes / panel.total
        of_probes = panel.laplacian.solve(panel.place_weight[:, None] * probes, _TOLERANCE)
        start, probes = 0, probes.astype(np.float32)
        for matches, design, to_matches, means in pieces:
            explained, own = design @ of_noise, noise[start : (start := start + design.shape[0])]
            parts = (explained, own - explained, design @ of_probes)
            fitted, left, spread = (to_matches @ part.astype(np.float32) for part in parts)
            terms = (fitted * fitted, left * left, spread * spread, spread * (means @ probes))
            for total, term in zip(sums, terms, strict=True):
                total[matches] += term
    return sums


class RandomLeverages:
    """Unbiased estimates from two solves a draw, kept in `BATCH` independent groups for the jackknife.

    A fit of normal noise splits it into fitted values and residuals that are independent, with variances x' K x and
    1 - P. Over p draws the ratio of their sums of squares is the odds times an F variable, whose mean is p / (p - 2).
    So 1 / (1 - P), which is linear in the odds, is estimated without bias. The other two numbers are means of products,
    over solves for random signs on the places (Hutchinson, 1990).
    """

    def __init__(self, panel: TwoWay, draws: int, seed: int) -> None:
        (counts, order), self._rounds = _by_first_place(panel), -(-draws // BATCH)
        sums = _draw(panel, counts, panel.moves[order], self._rounds, seed)
        self._sums, back = np.empty((4, BATCH, len(order)), dtype=np.float32), np.argsort(order)
        for by_group in self._sums:
            total = sums.pop(0)
            for start in range(0, len(order), _PIECE):
                by_group[:, start : start + _PIECE] = total.take(back[start : start + _PIECE], axis=0).T
        self._totals = self._sums.sum(axis=1, dtype=float)

    def _from_sums(self, sums: NDArray, groups: int) -> Leverages:
        draws, (fitted, left, spread, link) = self._rounds * groups, sums
        return Leverages(_odds(fitted * (1 - 2 / draws), left), spread / draws, link / draws)

    def estimate(self) -> Leverages:
        """Return the estimate from all draws."""
        return self._from_sums(self._totals, BATCH)

    def jackknife(self) -> Iterator[Leverages]:
        """Yield the estimate without each group of draws."""
        return (self._from_sums(self._totals - self._sums[:, group], BATCH - 1) for group in range(BATCH))
