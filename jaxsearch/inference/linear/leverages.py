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
from jaxsearch.inference.linear.worker_effects import halvings

_TOLERANCE = 1e-5
"""The relative residual of a draw's solution, which is far below the draws' own noise."""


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


class RandomLeverages:
    """Unbiased estimates from two solves a draw, kept in `BATCH` independent groups for the jackknife.

    A fit of normal noise splits it into fitted values and residuals that are independent, with variances x' K x and
    1 - P. Over p draws the ratio of their sums of squares is the odds times an F variable, whose mean is p / (p - 2).
    So 1 / (1 - P), which is linear in the odds, is estimated without bias. The other two numbers are means of products,
    over solves for random signs on the places (Hutchinson, 1990).
    """

    def __init__(self, panel: TwoWay, draws: int, seed: int) -> None:
        counts, weight = panel.matches[panel.matches > 1], panel.match_weight[panel.moves]
        signs, scale, _ = halvings(counts, weight)
        contrasts, places = scale_rows(signs, scale), len(panel.place_weight)
        design = sparse.csr_array(
            (contrasts.data, panel.match_place[panel.moves][contrasts.indices], contrasts.indptr), (len(scale), places)
        )
        gather = design.T.tocsr()
        # Single precision is ample for terms that are each as noisy as they are large.
        to_matches = scale_rows(contrasts.T.tocsr(), weight**-0.5).astype(np.float32)
        means = scale_rows(panel.shares[panel.match_worker[panel.moves]], np.sqrt(weight)).astype(np.float32)
        self._rounds, generator = -(-draws // BATCH), np.random.default_rng(seed)
        self._sums = fitted, left, spread, link = np.zeros((4, len(weight), BATCH), dtype=np.float32)
        for _ in range(self._rounds):
            noise = generator.standard_normal((len(scale), BATCH))
            explained = design @ panel.laplacian.solve(gather @ noise, _TOLERANCE)
            noise -= explained
            for total, part in ((fitted, explained), (left, noise)):
                values = to_matches @ part.astype(np.float32)
                total += np.square(values, out=values)
            probes = (2 * generator.integers(2, size=(places, BATCH), dtype=np.int8) - 1).astype(float)
            probes /= np.sqrt(panel.place_weight)[:, None]
            probes -= panel.place_weight @ probes / panel.total
            effects = panel.laplacian.solve(panel.place_weight[:, None] * probes, _TOLERANCE)
            values = to_matches @ (design @ effects).astype(np.float32)
            link += values * (means @ probes.astype(np.float32))
            spread += np.square(values, out=values)
        self._totals = self._sums @ np.ones(BATCH, dtype=np.float32)

    def _from_sums(self, sums: NDArray, groups: int) -> Leverages:
        draws, (fitted, left, spread, link) = self._rounds * groups, sums.astype(float)
        return Leverages(_odds(fitted * (1 - 2 / draws), left), spread / draws, link / draws)

    def estimate(self) -> Leverages:
        """Return the estimate from all draws."""
        return self._from_sums(self._totals, BATCH)

    def jackknife(self) -> Iterator[Leverages]:
        """Yield the estimate without each group of draws."""
        return (self._from_sums(self._totals - self._sums[:, :, group], BATCH - 1) for group in range(BATCH))
