"""The regressions (10) of area-year effects on what describes the areas."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsearch.errors import InputError
from jaxsearch.inference.linear.second_stage import Equation, Slopes
from jaxsearch.inference.linear.sparse_design import LinearFit
from jaxsearch.models.wages.equations import AREA
from jaxsearch.models.wages.estimation.sample import Layout
from jaxsearch.models.wages.inputs import Data
from jaxsearch.models.wages.settings import Regression

# The rule of thumb of Staiger and Stock (1997).
_WEAK = 10


def equation(data: Data, layout: Layout, regression: Regression) -> Equation:
    """Return the right-hand side of a regression, checked for rank."""
    try:
        return Equation(
            {name: data.areas[name][layout.grid] for name in regression.regressors},
            layout.place_area,
            layout.place_year,
            within=regression.method == "within",
            endogenous=regression.endogenous,
            instruments={name: data.areas[name][layout.grid] for name in regression.instruments},
        )
    except InputError as error:
        raise InputError(f"Second stage {regression.name!r}: {error}") from None


@dataclass(frozen=True, eq=False)
class Baseline:
    """The split of the area-year effects by the first regression, or by year alone if there is none."""

    time: NDArray
    """theta, for each area-year."""
    effects: dict[str, NDArray]
    """Each regressor times its coefficient."""
    residual: NDArray
    """eta."""


class SecondStages:
    """Every regression of a config, on one first stage."""

    def __init__(self, data: Data, layout: Layout, fit: LinearFit) -> None:
        self._data, self._layout, self._effects = data, layout, fit.estimate(AREA)
        self._fits: list[tuple[Regression, Equation, Slopes]] = []
        for regression in data.estimate.second_stage:
            right = equation(data, layout, regression)
            if regression.method == "fgls":
                slopes = right.fit_gls(self._effects, fit.covariance(AREA))
            else:
                slopes = right.fit(self._effects, regression.cluster)
            self._fits.append((regression, right, slopes))

    def baseline(self) -> Baseline:
        """Return theta, D c and eta."""
        layout, effects = self._layout, {}
        for regression, _, slopes in self._fits[:1]:
            pairs = zip(regression.regressors, slopes.estimate, strict=True)
            effects = {name: slope * self._data.areas[name][layout.grid] for name, slope in pairs}
        rest = self._effects - sum(effects.values())
        level = layout.year_means(rest)
        return Baseline(level - level[self._data.references.place(layout)], effects, rest - level)

    def refit(self, effects: NDArray, area_weights: NDArray) -> NDArray:
        """Return every slope, given other area-year effects and a weight on each area."""
        return np.concatenate([[], *(right.refit(slopes, effects, area_weights) for _, right, slopes in self._fits)])

    def tables(self) -> dict[str, pd.DataFrame]:
        """Return the slopes and the fit of each regression."""
        spread = np.sum((self._effects - self._layout.year_means(self._effects)) ** 2)
        terms, fits = [], []
        for regression, right, slopes in self._fits:
            strength = right.instrument_strength(regression.cluster)
            for name, estimate, error in zip(regression.regressors, slopes.estimate, slopes.std_error, strict=True):
                terms.append((regression.name, name, estimate, error, strength.get(name, np.nan)))
            explained = 1 - slopes.residuals @ slopes.residuals / spread if spread else np.nan
            fits.append((regression.name, regression.method, np.sqrt(slopes.shock_variance), explained))
        if not fits:
            return {}
        return {
            "second_stage": pd.DataFrame(
                terms, columns=["regression", "term", "estimate", "std_error", "first_stage_f"]
            ),
            "second_stage_fit": pd.DataFrame(
                fits, columns=["regression", "method", "shock_std", "within_year_r_squared"]
            ),
        }

    def warnings(self, stage: str) -> list[str]:
        """Report weak instruments, and shock variances that were cut at zero."""
        found = []
        for regression, right, slopes in self._fits:
            if regression.method == "fgls" and slopes.shock_variance == 0:
                found.append(
                    f"{stage} {regression.name!r}: sampling error explains all of the residual variance, so that of "
                    "the area shocks is set to 0."
                )
            found += [
                f"{stage} {regression.name!r}: the instruments for {name} are weak (F = {strength:.1f}), so its "
                "estimate and standard error are unreliable."
                for name, strength in right.instrument_strength(regression.cluster).items()
                if strength < _WEAK
            ]
        return found
