"""Least squares with effects for very many workers and very many places (Abowd, Kramarz and Margolis, 1999).

Removing the worker effects from the normal equations leaves L psi = b, where L is the Laplacian of the graph of places
that movers link. The few other columns, the controls, are found first, by partialling both sets of effects out of them.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from jaxsearch.inference.linear.laplacian import Laplacian
from jaxsearch.inference.linear.matches import find_matches
from jaxsearch.inference.linear.sparse_design import Design, LinearFit, RankError, degrees_of_freedom, scale_rows

BATCH = 20
"""How many right-hand sides are solved together."""
_TOLERANCE, _CONTROLS_TOLERANCE = 1e-10, 1e-7
"""Relative residuals. The controls' cross-products are wrong by only the square of theirs."""
_ABSORBED = 1e-10
"""A control is absorbed if the effects leave less than this share of its sum of squares."""


class TwoWay:
    """The workers and places of some connected rows.

    Args:
        worker: Each row's worker, numbered from 0 without gaps, in order.
        place: Each row's place, numbered from 0 without gaps.
        weights: A positive number for each row.
    """

    def __init__(self, worker: NDArray, place: NDArray, weights: NDArray | None = None) -> None:
        self.worker, self.place = worker, place
        self.weights = np.ones(len(worker)) if weights is None else weights
        self.match_worker, self.match_place, self.match = find_matches(worker, place)
        self.match_weight = np.bincount(self.match, self.weights)
        self.worker_weight = np.bincount(self.match_worker, self.match_weight)
        self.place_weight = np.bincount(self.match_place, self.match_weight)
        self.total = float(self.place_weight.sum())
        self.match_share = self.match_weight / self.worker_weight[self.match_worker]
        """Each match's share of its worker's weight."""
        self.matches = np.bincount(self.match_worker)
        """How many each worker has."""
        self.moves = np.flatnonzero((self.matches > 1)[self.match_worker])
        """The matches of movers."""
        ends = np.concatenate([[0], np.cumsum(self.matches)], dtype=np.int32)
        self.shares = sparse.csr_array((self.match_share, self.match_place, ends))
        """Workers by places: it takes each worker's mean."""
        movers = self.shares[self.matches > 1]
        self.laplacian = Laplacian(movers.T.tocsr() @ scale_rows(movers, self.worker_weight[self.matches > 1]))

    def worker_means(self, values: NDArray) -> NDArray:
        """Return each worker's weighted mean of a column."""
        return np.bincount(self.worker, self.weights * values) / self.worker_weight

    def within(self, values: NDArray) -> NDArray:
        """Return a column less its worker means."""
        return values - self.worker_means(values)[self.worker]

    def solve(self, right: NDArray, tolerance: float = _TOLERANCE) -> NDArray:
        """Return the place effects, of mean zero over rows, that solve L psi = b for each column b."""
        parts = [self.laplacian.solve(right[:, i : i + BATCH], tolerance) for i in range(0, right.shape[1], BATCH)]
        effects = parts[0] if len(parts) == 1 else np.hstack(parts)
        effects -= self.place_weight @ effects / self.total
        return effects


@dataclass(frozen=True, eq=False)
class TwoWayFit:
    """A fit of y = delta_i + psi_j + X b + e. The worker effects carry the level."""

    panel: TwoWay
    controls: LinearFit | None
    outcome: NDArray
    """y - X b."""
    worker_effects: NDArray
    place_effects: NDArray
    control_effects: NDArray
    """Places by controls: the place effects of each control, were it the outcome."""
    residuals: NDArray
    residual_variance: float
    r_squared: float

    def remaining_step(self) -> float:
        """Return the root mean square by which solving each normal equation again, alone, would move the fit."""
        panel, weighted = self.panel, self.panel.weights * self.residuals
        squares = np.sum(np.bincount(panel.place, weighted) ** 2 / panel.laplacian.degree)
        if self.controls:
            score = self.controls.design.column_sums(weighted)
            squares += score**2 @ np.diag(self.controls.inverse)
        return float(np.sqrt(squares / panel.total))


def _within_products(panel: TwoWay, design: Design, outcome: NDArray) -> tuple[NDArray, NDArray]:
    """Return the products, within workers, of the controls and the outcome with themselves and with the places."""
    width, places = design.width, len(panel.place_weight)
    products, by_place = np.zeros((width + 1, width + 1)), np.zeros((places, width + 1))
    if any(term.codes is not None for term in design.terms.values()):
        matrix = design.matrix(slice(0, len(outcome)), grouped_only=True)
        weighted = scale_rows(matrix, panel.weights)
        # A worker's rows are adjacent, so joining them into one row of the matrix sums them.
        ends = np.concatenate([[0], np.cumsum(np.bincount(panel.worker))])
        sums = sparse.csr_array((weighted.data, weighted.indices, weighted.indptr[ends]), (len(ends) - 1, width))
        products[:-1, :-1] = (weighted.T @ matrix - sums.T @ scale_rows(sums, 1 / panel.worker_weight)).toarray()
        cells = np.repeat(panel.place.astype(np.intp) * width, np.diff(matrix.indptr)) + matrix.indices
        by_place[:, :-1] = np.bincount(cells, weighted.data, places * width).reshape(places, width)
        by_place[:, :-1] -= (panel.shares.T.tocsr() @ sums).toarray()
    plain = {design.columns[name].start: term.values for name, term in design.terms.items() if term.codes is None}
    for column, values in (plain | {width: outcome}).items():
        gaps = panel.weights * panel.within(np.asarray(values))
        products[column] = products[:, column] = np.append(design.column_sums(gaps), gaps @ outcome)
        by_place[:, column] = np.bincount(panel.place, gaps)
    return products, by_place


def _fit_controls(panel: TwoWay, design: Design, outcome: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Return the controls' coefficients, the inverse of their cross-products, and their place effects."""
    products, by_place = _within_products(panel, design, outcome - outcome.mean())
    effects = panel.solve(by_place, _CONTROLS_TOLERANCE)
    explained = by_place.T @ effects
    products -= explained + explained.T - effects.T @ (panel.laplacian @ effects)
    squares = design.column_sums(panel.weights, power=2)
    if (absorbed := design.free & (np.diag(products)[:-1] <= _ABSORBED * squares)).any():
        raise RankError(f"These columns do not vary, given the worker and area effects: {design.describe(absorbed)}.")
    inverse = design.invert(products[:-1, :-1], "the worker and area effects")
    return inverse @ products[:-1, -1], inverse, effects[:, :-1]


def fit_two_way(panel: TwoWay, outcome: NDArray, design: Design | None = None) -> TwoWayFit:
    """Fit by weighted least squares. Each set of effects among the controls of `design` needs a reference.

    Raises:
        RankError: Some controls are not identified, or no degree of freedom is left.
        ConvergenceError: The equations could not be solved.
    """
    places, weights = len(panel.place_weight), panel.weights
    parameters = len(panel.worker_weight) + places - 1 + (int(design.free.sum()) if design else 0)
    spare = degrees_of_freedom(len(outcome), parameters)
    total = float(weights @ (outcome - weights @ outcome / panel.total) ** 2)
    control_effects = np.zeros((places, 0))
    if design:
        coefficients, inverse, control_effects = _fit_controls(panel, design, outcome)
        outcome = outcome - design.fitted(coefficients)
    place_effects = panel.solve(np.bincount(panel.place, weights * panel.within(outcome))[:, None])[:, 0]
    residuals = outcome - place_effects[panel.place]
    worker_effects = panel.worker_means(residuals)
    residuals -= worker_effects[panel.worker]
    unexplained = float(weights @ residuals**2)
    summary = residuals, unexplained / spare, 1 - unexplained / total
    controls = LinearFit(design, coefficients, inverse, *summary) if design else None
    return TwoWayFit(panel, controls, outcome, worker_effects, place_effects, control_effects, *summary)
