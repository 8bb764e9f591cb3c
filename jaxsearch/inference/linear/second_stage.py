"""Regressions whose outcome is a set of estimated effects by unit and period: OLS, within, 2SLS and FGLS."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse

from jaxsearch.errors import InputError, listing

_COLLINEAR = 1e-8
"""A column is explained if less than this share of its norm is left."""


@dataclass(frozen=True, eq=False)
class Slopes:
    """The estimates of an `Equation`."""

    estimate: NDArray
    std_error: NDArray
    residuals: NDArray
    shock_variance: float
    """u'u / (n - k), less the part due to sampling error under FGLS."""
    instruments: NDArray
    """The instruments under which `Equation.refit` gives these slopes."""


class Equation:
    """A regression with period effects, and with unit effects if `within`. It works in an orthonormal basis.

    Args:
        regressors: The columns to report, by name.
        unit: Each row's unit, numbered from 0 without gaps.
        period: Each row's period, likewise.
        within: Whether to add unit effects.
        endogenous: The regressors to instrument.
        instruments: The excluded instruments, by name.

    Raises:
        InputError: A regressor or an instrument adds nothing, or the instruments do not identify the slopes.
    """

    def __init__(
        self,
        regressors: Mapping[str, NDArray],
        unit: NDArray,
        period: NDArray,
        *,
        within: bool = False,
        endogenous: Sequence[str] = (),
        instruments: Mapping[str, NDArray] | None = None,
    ) -> None:
        self.names, self.unit, self._within = list(regressors), unit, within
        self._sum_units = sparse.csr_array((np.ones(len(unit)), (unit, np.arange(len(unit)))))
        self._units, self._periods = int(unit.max()) + 1, int(period.max()) + 1
        vectors, sizes, _ = np.linalg.svd(self._net(np.eye(self._periods)[period]), full_matrices=False)
        self._controls = vectors[:, sizes > _COLLINEAR]
        parameters = self._controls.shape[1] + len(regressors) + within * self._units
        self._spare = len(unit) - parameters
        if self._spare <= max(0, len(instruments or ()) - len(endogenous)):
            raise InputError(f"it has {len(unit)} rows for {parameters} parameters. Use fewer variables.")
        basis, triangle = self._orthonormalise(regressors)
        self._basis = self._instruments = np.hstack([self._controls, basis])
        self._to_slopes = np.hstack([np.zeros((len(regressors), self._controls.shape[1])), np.linalg.inv(triangle)])
        self._endogenous = {name: regressors[name] for name in endogenous}
        if instruments:
            exogenous = {name: values for name, values in regressors.items() if name not in endogenous}
            self._instruments = np.hstack([self._controls, self._orthonormalise(exogenous | dict(instruments))[0]])
            self._excluded = len(instruments)
            if np.sum(linalg.svdvals(self._instruments.T @ self._basis) > _COLLINEAR) < self._basis.shape[1]:
                raise InputError(f"{listing(instruments)} cannot identify {listing(endogenous)}. Add an instrument.")

    def _net(self, columns: NDArray) -> NDArray:
        if not self._within:
            return columns
        return columns - ((self._sum_units @ columns).T / np.bincount(self.unit)).T[self.unit]

    def _orthonormalise(self, columns: Mapping[str, NDArray]) -> tuple[NDArray, NDArray]:
        """Return the QR factors of columns net of the effects."""
        names, raw = list(columns), np.reshape(list(columns.values()), (len(columns), len(self.unit))).T
        net = self._net(raw)
        for _ in range(2):
            net = net - self._controls @ (self._controls.T @ net)
        basis, triangle = np.linalg.qr(net)
        effects = "the area and year effects" if self._within else "the year effects"
        sizes = np.linalg.norm(raw, axis=0)
        for i in np.flatnonzero(np.abs(np.diag(triangle)) <= _COLLINEAR * sizes):
            parts = np.abs(np.linalg.solve(triangle[:i, :i], triangle[:i, i])) * sizes[:i]
            others = [names[j] for j in range(i) if parts[j] > _COLLINEAR * sizes[i]]
            raise InputError(f"{names[i]} is explained by {listing([*others, effects], 12)}. Drop it.")
        return basis, triangle

    def _solve(self, instruments: NDArray, outcome: NDArray, weights: NDArray) -> tuple[NDArray, NDArray]:
        """Return the coefficients on the basis, and each row's influence on them."""
        weighted = instruments * weights[:, None]
        if instruments.shape[1] > self._basis.shape[1]:
            weighted = weighted @ np.linalg.solve(weighted.T @ instruments, weighted.T @ self._basis)
        influence = np.linalg.solve(weighted.T @ self._basis, weighted.T)
        return influence @ outcome, influence

    def _cluster_sandwich(self, influence: NDArray, residuals: NDArray, columns: int) -> NDArray:
        if self._units < 2:
            raise InputError("one area cannot be clustered. Remove cluster.")
        sums, rows = self._sum_units @ (influence * residuals).T, len(residuals)
        return sums.T @ sums * self._units / (self._units - 1) * (rows - 1) / (rows - columns - self._periods)

    def fit(self, outcome: NDArray, cluster: bool = False) -> Slopes:
        """Fit by OLS or 2SLS, with classical errors or the sandwich by unit."""
        outcome = self._net(outcome)
        coefficients, influence = self._solve(self._instruments, outcome, np.ones(len(outcome)))
        residuals, influence = outcome - self._basis @ coefficients, self._to_slopes @ influence
        variance = float(residuals @ residuals) / self._spare
        covariance = variance * influence @ influence.T
        if cluster:
            covariance = self._cluster_sandwich(influence, residuals, len(self.names))
        estimate = self._to_slopes @ coefficients
        return Slopes(estimate, np.sqrt(np.diag(covariance)), residuals, variance, self._instruments)

    def fit_gls(self, outcome: NDArray, sampling: NDArray) -> Slopes:
        """Fit by feasible GLS, where the errors are independent shocks plus noise of known covariance `sampling`."""
        plain, basis = self.fit(outcome), self._basis
        noise = np.trace(sampling) - np.vdot(basis, sampling @ basis)
        shock = max(0.0, plain.shock_variance - noise / self._spare)
        if not (level := np.trace(sampling) / len(sampling)) > 0:
            return plain
        # Without shocks the reference has no variance. A constant in every entry cures that, and moves no estimate.
        errors = sampling + level
        errors[np.diag_indices_from(errors)] += shock
        weighted = linalg.cho_solve(linalg.cho_factor(errors, overwrite_a=True), basis)
        coefficients, _ = self._solve(weighted, outcome, np.ones(len(outcome)))
        covariance = self._to_slopes @ np.linalg.solve(basis.T @ weighted, self._to_slopes.T)
        # Only the intercept's equation depends on the reference. Refits take the plain one, which has the same slopes.
        contrasts = weighted @ linalg.null_space(weighted.sum(axis=0, keepdims=True))
        instruments = np.linalg.qr(np.column_stack([np.ones(len(outcome)), contrasts]))[0]
        residuals = outcome - basis @ coefficients
        return Slopes(self._to_slopes @ coefficients, np.sqrt(np.diag(covariance)), residuals, shock, instruments)

    def refit(self, slopes: Slopes, outcome: NDArray, unit_weights: NDArray) -> NDArray:
        """Return the slopes on another outcome, with a weight on each unit. FGLS keeps its error covariance."""
        return self._to_slopes @ self._solve(slopes.instruments, self._net(outcome), unit_weights[self.unit])[0]

    def instrument_strength(self, cluster: bool = False) -> dict[str, float]:
        """Return the first-stage F of each endogenous regressor, given the others (Sanderson and Windmeijer, 2016)."""
        strength = {}
        for i, name in enumerate(self._endogenous):
            included, excluded = np.hsplit(self._instruments, [-self._excluded])
            columns = self._net(np.column_stack(list(self._endogenous.values())))
            columns = columns - included @ (included.T @ columns)
            own, others = columns[:, i], np.delete(columns, i, axis=1)
            own = own - others @ np.linalg.lstsq(excluded.T @ others, excluded.T @ own)[0]
            loadings = excluded.T @ own
            residuals = own - excluded @ loadings
            surplus = self._excluded - len(self._endogenous)
            covariance = np.eye(self._excluded) * (residuals @ residuals) / (self._spare - surplus)
            if cluster:
                covariance = self._cluster_sandwich(excluded.T, residuals, len(self.names) + surplus)
            wald = loadings @ np.linalg.lstsq(covariance, loadings)[0] if residuals.any() else np.inf
            strength[name] = float(wald / (surplus + 1))
        return strength
