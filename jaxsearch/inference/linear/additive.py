"""Additive models of penalised natural cubic splines, smoothed by generalised cross-validation (GCV)."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import block_diag, null_space

from jaxsearch.errors import InputError

_PENALTIES = np.logspace(-6, 6, 25)[::-1]
_SWEEPS = 10
# Each degree of freedom counts this much. At 1, GCV often undersmooths a small sample.
_PRICE = 1.4


@dataclass(frozen=True)
class Spline:
    """A basis that has mean zero over the data, and is linear beyond them."""

    knots: NDArray
    centring: NDArray
    """Maps the coefficients to the values at the knots."""

    @classmethod
    def over(cls, x: NDArray, size: int) -> "Spline":
        """Put up to `size` knots at the quantiles of the distinct values."""
        distinct = np.unique(x)
        distinct = distinct[np.append(True, np.diff(distinct) > 1e-9 * np.ptp(distinct))]
        knots = np.quantile(distinct, np.linspace(0, 1, min(size, len(distinct))))
        return cls(knots, null_space(cls(knots, np.eye(len(knots)))(x).mean(0, keepdims=True)))

    @cached_property
    def _curves(self) -> "scipy.interpolate.CubicSpline":
        return scipy.interpolate.CubicSpline(self.knots, self.centring, bc_type="natural")

    def __call__(self, x: ArrayLike) -> NDArray:
        inside = np.clip(x, self.knots[0], self.knots[-1])
        return self._curves(inside) + (np.asarray(x) - inside)[..., None] * self._curves(inside, 1)

    def roughness(self) -> NDArray:
        """Return the quadratic form of the integral of the squared second derivative, over a range scaled to 1."""
        bends, widths = self._curves(self.knots, 2), np.diff(self.knots)
        left, right = bends[:-1], bends[1:]
        crossed = (left.T * widths) @ right
        form = ((left.T * widths) @ left + (right.T * widths) @ right) / 3 + (crossed + crossed.T) / 6
        return form * np.ptp(self.knots) ** 3


@dataclass(frozen=True)
class AdditiveFit:
    """y = constant + the sum of one curve for each term."""

    constant: float
    splines: Mapping[str, Spline]
    coefficients: Mapping[str, NDArray]
    freedom: Mapping[str, float]
    """The effective degrees of freedom of each term: 1 is a straight line."""

    def effect(self, term: str, x: ArrayLike) -> NDArray:
        """Return one curve. It is 0 for a term that was left out or did not vary."""
        return self.splines[term](x) @ self.coefficients[term] if term in self.splines else np.zeros(np.shape(x))

    def predict(self, terms: Mapping[str, NDArray]) -> NDArray:
        """Return the constant plus these terms' curves."""
        return self.constant + np.sum([self.effect(term, x) for term, x in terms.items()], axis=0)

    def shares(self, terms: Mapping[str, NDArray], y: NDArray) -> dict[str, float]:
        """Return cov(curve, y) / var(y) for each term, and the rest as `residual`."""
        gap = y - y.mean()
        found = {term: float(np.mean(self.effect(term, x) * gap) / gap.var()) for term, x in terms.items()}
        return found | {"residual": 1 - sum(found.values())}

    def concurvity(self, terms: Mapping[str, NDArray]) -> dict[str, float]:
        """Return the share of each curve's variance that the other terms' bases could also explain."""
        bases, found = {term: spline(np.ravel(terms[term])) for term, spline in self.splines.items()}, {}
        for term, basis in bases.items():
            curve = basis @ self.coefficients[term]
            others = np.column_stack([np.ones(len(curve)), *(b for name, b in bases.items() if name != term)])
            found[term] = float(np.var(others @ np.linalg.lstsq(others, curve)[0]) / (np.var(curve) + 1e-300))
        return found


def fit_additive(terms: Mapping[str, NDArray], y: NDArray, basis_functions: int = 4) -> AdditiveFit:
    """Fit a curve of at most `basis_functions`, its constant included, to each term that varies.

    Raises:
        InputError: The terms are collinear, or the points too few.
    """
    data = {term: np.ravel(x) for term, x in terms.items() if np.ptp(x) > 1e-9 * np.max(np.abs(x))}
    y, lines = np.ravel(y), list[NDArray]()
    if not data or not np.ptp(y) or len(y) <= _PRICE * (len(data) + 1):
        raise InputError(f"{len(y)} points and {len(data)} terms that vary are too little for an additive model.")
    for term, x in data.items():
        lines.append((x - x.mean()) / x.std())
        if np.linalg.matrix_rank(np.array(lines), rtol=1e-7) < len(lines):
            raise InputError(f"The term {term} is a linear function of those before it. Leave one of them out.")
    splines = {term: Spline.over(x, basis_functions) for term, x in data.items()}
    design, gap = np.hstack([splines[term](x) for term, x in data.items()]), y - y.mean()
    gram, forms = design.T @ design, [spline.roughness() for spline in splines.values()]
    roughness, sizes = block_diag(*forms), [len(form) for form in forms]

    def solve(penalties: NDArray) -> tuple[float, NDArray, NDArray]:
        system = gram + np.repeat(penalties, sizes) * roughness
        solved = np.linalg.solve(system, np.column_stack([design.T @ gap, gram]))
        coefficients, freedom = solved[:, 0], np.diag(solved[:, 1:])
        spare = len(y) - _PRICE * (1 + freedom.sum())
        return np.sum((gap - design @ coefficients) ** 2) / spare**2 if spare > 0 else np.inf, coefficients, freedom

    penalties = np.full(len(data), _PENALTIES[0])
    for _ in range(_SWEEPS):
        before = penalties
        for one in np.eye(len(data), dtype=bool):
            penalties = min((np.where(one, penalty, penalties) for penalty in _PENALTIES), key=lambda p: solve(p)[0])
        if np.array_equal(before, penalties):
            break
    ends = np.cumsum(sizes)[:-1]
    coefficients, freedom = (dict(zip(data, np.split(x, ends), strict=True)) for x in solve(penalties)[1:])
    return AdditiveFit(float(y.mean()), splines, coefficients, {term: float(x.sum()) for term, x in freedom.items()})
