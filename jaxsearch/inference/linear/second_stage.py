"""Regressions whose outcome is a set of estimated effects by unit and period: OLS, within, 2SLS and FGLS."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from jaxsearch.errors import InputError, listing
from jaxsearch.inference.linear.effects import Block, Projection
from jaxsearch.inference.linear.regression import cluster_covariance, orthonormalise

_UNRELATED = 1e-8
"""Two directions of unit length are orthogonal if their product is below this."""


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
        self.names, self.unit, self._periods = list(regressors), unit, int(period.max()) + 1
        self._effects = "the area and year effects" if within else "the year effects"
        rows, ones = len(unit), np.ones(len(unit))
        units = [Block(unit.astype(np.intp), ones)] * within
        self._absorbed = Projection([*units, Block(period.astype(np.intp), ones)], rows)
        # Weights on units, and GLS, leave the unit effects absorbed but not the period effects, which need columns.
        self._within = Projection(units, rows) if within else None
        periods = self._absorbed.rank - (self._within.rank if self._within else 0)
        self._controls = np.linalg.svd(self._net(np.eye(self._periods)[period]), full_matrices=False)[0][:, :periods]
        parameters = self._absorbed.rank + len(regressors)
        self._spare = len(unit) - parameters
        if self._spare <= max(0, len(instruments or ()) - len(endogenous)):
            raise InputError(f"It has {len(unit)} rows for {parameters} parameters. Use fewer variables.")
        basis, triangle = self._orthonormalise(regressors)
        self._basis = self._instruments = np.hstack([self._controls, basis])
        self._to_slopes = np.hstack([np.zeros((len(regressors), self._controls.shape[1])), np.linalg.inv(triangle)])
        self._endogenous = {name: regressors[name] for name in endogenous}
        if instruments:
            exogenous = {name: values for name, values in regressors.items() if name not in endogenous}
            self._instruments = np.hstack([self._controls, self._orthonormalise(exogenous | dict(instruments))[0]])
            self._excluded = len(instruments)
            if np.sum(linalg.svdvals(self._instruments.T @ self._basis) > _UNRELATED) < self._basis.shape[1]:
                raise InputError(f"{listing(instruments)} cannot identify {listing(endogenous)}. Add an instrument.")

    def _net(self, columns: NDArray) -> NDArray:
        if self._within is None:
            return columns
        return self._within.residuals(columns.reshape(len(columns), -1)).reshape(columns.shape)

    def _orthonormalise(self, columns: Mapping[str, NDArray]) -> tuple[NDArray, NDArray]:
        raw = np.column_stack(list(columns.values()))
        return orthonormalise(list(columns), raw, self._absorbed.residuals(raw - raw.mean(axis=0)), self._effects)

    def _solve(self, instruments: NDArray, outcome: NDArray, weights: NDArray) -> tuple[NDArray, NDArray]:
        """Return the coefficients on the basis, and each row's influence on them."""
        weighted = instruments * weights[:, None]
        if instruments.shape[1] > self._basis.shape[1]:
            weighted = weighted @ np.linalg.solve(weighted.T @ instruments, weighted.T @ self._basis)
        influence = np.linalg.solve(weighted.T @ self._basis, weighted.T)
        return influence @ outcome, influence

    def _cluster_sandwich(self, influence: NDArray, residuals: NDArray, columns: int) -> NDArray:
        return cluster_covariance((influence * residuals).T, [self.unit], columns + self._periods)[0]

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
