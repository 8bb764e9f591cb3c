"""Least squares on a few thousand columns, of which each row uses a handful."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse

from jaxsearch.errors import InputError, listing

BLOCK_ROWS = 2**16
"""Sparse products run on this many rows at a time, which keeps them in cache and bounds their memory."""

_RANK_TOLERANCE = 1e-10
"""A column is redundant if the others leave less than this share of its sum of squares."""

_LEAST_PART = 1e-9
"""A column takes part in a dependency if this share of its square lies in the null space."""


class RankError(InputError):
    """Some columns of a design cannot be told apart. The message names them."""


@dataclass(frozen=True, eq=False)
class Term:
    """Columns of which each row uses one: effects (`codes`), a regressor (`values`), or slopes by group (both)."""

    name: str
    values: NDArray | None = None
    codes: NDArray | None = None
    labels: Sequence[str] = ("",)
    """The name of each group."""
    reference: int | None = None
    """The group whose coefficient is held at zero."""

    def effect(self, coefficients: NDArray) -> NDArray:
        """Return each row's value times its coefficient."""
        by_row = coefficients[0] if self.codes is None else coefficients[self.codes]
        return by_row if self.values is None else by_row * self.values


class Design:
    """Terms side by side. Reference columns keep their place, with a coefficient and a variance of zero."""

    def __init__(self, terms: Sequence[Term]) -> None:
        self.terms = {term.name: term for term in terms}
        ends = list(accumulate((len(term.labels) for term in terms), initial=0))
        self.columns = {term.name: slice(*span) for term, span in zip(terms, pairwise(ends), strict=True)}
        self.width = ends[-1]
        self.free = np.ones(self.width, dtype=bool)
        for term in terms:
            if term.reference is not None:
                self.free[self.columns[term.name].start + term.reference] = False

    def matrix(self, rows: slice, grouped_only: bool = False) -> sparse.csr_array:
        """Return a run of rows. With `grouped_only`, the columns that every row uses are left empty."""
        terms = {name: term for name, term in self.terms.items() if term.codes is not None or not grouped_only}
        shape = (rows.stop - rows.start, len(terms))
        indices, data = np.empty(shape, dtype=np.int32), np.empty(shape)
        for i, (name, term) in enumerate(terms.items()):
            indices[:, i] = self.columns[name].start + (0 if term.codes is None else term.codes[rows])
            data[:, i] = 1.0 if term.values is None else term.values[rows]
        starts = shape[1] * np.arange(shape[0] + 1, dtype=np.int32)
        return sparse.csr_array((data.ravel(), indices.ravel(), starts), shape=(shape[0], self.width))

    def effect(self, name: str, coefficients: NDArray) -> NDArray:
        """Return one term's part of the fitted values, given all the coefficients."""
        return self.terms[name].effect(coefficients[self.columns[name]])

    def fitted(self, coefficients: NDArray) -> NDArray:
        """Return Z b."""
        first, *others = self.terms
        total = self.effect(first, coefficients)
        for name in others:
            total += self.effect(name, coefficients)
        return total

    def column_sums(self, weights: NDArray | None = None, power: int = 1) -> NDArray:
        """Return the sum over rows of each column raised to `power`, times the weights."""
        sums = []
        for term in self.terms.values():
            values = weights
            if term.values is not None:
                values = term.values**power if weights is None else term.values**power * weights
            if term.codes is None:
                assert values is not None, "A term has codes or values."
                sums.append(values.sum(keepdims=True))
            else:
                sums.append(np.bincount(term.codes, values, len(term.labels)))
        return np.concatenate(sums, dtype=float)

    def describe(self, flagged: NDArray) -> str:
        """Name some columns, term by term, starting with the terms that have fewest."""
        parts = []
        for name, term in self.terms.items():
            if labels := [term.labels[i] for i in np.flatnonzero(flagged[self.columns[name]]).tolist()]:
                parts.append((len(labels), name if term.codes is None else f"{name} ({listing(labels)})"))
        return "; ".join(text for _, text in sorted(parts))

    def invert(self, products: NDArray, absorbed: str = "") -> NDArray:
        """Invert the free columns' cross-products, by one Cholesky factorisation at unit diagonal.

        Args:
            products: The cross-products of all columns.
            absorbed: What has been partialled out of them, for the error.

        Raises:
            RankError: The free columns are not independent.
        """
        squares, given = np.diag(products), absorbed and f", given {absorbed}"
        # What partialling out leaves of an explained column is rounding error, which scaling would blow up.
        if (empty := self.free & (squares <= 1e-20 * self.column_sums(power=2))).any():
            raise RankError(f"These columns do not vary{given}: {self.describe(empty)}.")
        scale = np.divide(1, np.sqrt(squares), out=np.zeros(self.width), where=self.free)

        def scaled() -> NDArray:
            matrix = products * scale
            matrix *= scale[:, None]
            np.fill_diagonal(matrix, 1.0)
            return matrix.T

        inverse, failed = linalg.lapack.dpotrf(scaled(), lower=True, overwrite_a=True)
        if not failed:
            inverse, failed = linalg.lapack.dpotri(inverse, lower=True, overwrite_c=True)
        # Rounding can let a singular matrix through the factorisation, but not with a moderate inverse.
        if failed or not np.diag(inverse).max() < 1 / _RANK_TOLERANCE:
            _, null = linalg.eigh(scaled(), subset_by_value=(-np.inf, 2 * _RANK_TOLERANCE), overwrite_a=True)
            at_fault = self.describe((null**2).sum(axis=1) > _LEAST_PART)
            raise RankError(f"These columns are collinear{given}, with {null.shape[1]} too many: {at_fault}.")
        inverse *= scale
        inverse *= scale[:, None]
        whole = inverse + inverse.T
        np.fill_diagonal(whole, np.diag(inverse))
        return np.ascontiguousarray(whole)


def add_product(total: NDArray, left: sparse.csr_array, right: sparse.csr_array) -> None:
    """Add left' right to a dense, C-ordered matrix."""
    product = left.T.tocsr() @ right
    starts = np.repeat(np.arange(len(total)) * total.shape[1], np.diff(product.indptr))
    np.add.at(total.reshape(-1), starts + product.indices, product.data)


def weighted(values: NDArray, weights: NDArray | None) -> NDArray:
    """Return values times their weights, if there are any."""
    return values if weights is None else values * weights


def scale_rows(matrix: sparse.csr_array, factors: NDArray) -> sparse.csr_array:
    """Return diag(factors) times a matrix."""
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


@dataclass(frozen=True, eq=False)
class LinearFit:
    """A least-squares fit, with what its classical covariance needs."""

    design: Design
    coefficients: NDArray
    inverse: NDArray
    """S^-1, the inverse of the cross-products."""
    residuals: NDArray
    residual_variance: float
    r_squared: float

    def estimate(self, name: str) -> NDArray:
        """Return the coefficients of a term."""
        return self.coefficients[self.design.columns[name]]

    def std_error(self, name: str) -> NDArray:
        """Return the standard errors of a term."""
        return np.sqrt(self.residual_variance * np.diag(self.inverse)[self.design.columns[name]])

    def covariance(self, name: str) -> NDArray:
        """Return the covariance of a term's coefficients."""
        columns = self.design.columns[name]
        return self.residual_variance * self.inverse[columns, columns]


def degrees_of_freedom(rows: int, parameters: int) -> int:
    """Return rows less parameters, which has to be positive."""
    if rows <= parameters:
        raise RankError(f"There are {rows:,} rows for {parameters:,} parameters.")
    return rows - parameters


def least_squares(design: Design, outcome: NDArray, weights: NDArray | None = None) -> LinearFit:
    """Fit by weighted least squares. The design has to span a constant."""
    rows = len(outcome)
    weights = np.ones(rows) if weights is None else weights
    spare = degrees_of_freedom(rows, int(design.free.sum()))
    products = np.zeros((design.width, design.width))
    for start in range(0, rows, BLOCK_ROWS):
        block = slice(start, min(start + BLOCK_ROWS, rows))
        matrix = design.matrix(block)
        add_product(products, matrix, scale_rows(matrix, weights[block]))
    inverse = design.invert(products)
    coefficients = inverse @ design.column_sums(weights * outcome)
    residuals = outcome - design.fitted(coefficients)
    unexplained = float(weights @ residuals**2)
    total = float(weights @ (outcome - np.average(outcome, weights=weights)) ** 2)
    return LinearFit(design, coefficients, inverse, residuals, unexplained / spare, 1 - unexplained / total)
