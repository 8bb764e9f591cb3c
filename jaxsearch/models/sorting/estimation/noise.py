"""The noise in the gap between the data's moments and the model's: that of sampling, and that of simulation."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from jaxsearch.models.core.estimation.targets import Target


@dataclass(frozen=True)
class Noise:
    """The data are one history of the cycle, and the model's moments are the mean of a few others."""

    targets: Sequence[Target]
    histories: NDArray | None
    """The moments of the cycle in many independent histories, by row. None if no shock is drawn."""
    simulations: int

    def _parts(self) -> tuple[NDArray, NDArray, NDArray]:
        """Return the independent errors, the deviations of each history, and the factors that make them the data's."""
        given = np.array([target.std_error for target in self.targets])
        if self.histories is None:
            return given, np.zeros((1, len(given))), np.zeros(len(given))
        cyclical, count = np.array([target.table == "moments" for target in self.targets]), len(self.histories)
        deviations = np.zeros((count, len(given)))
        deviations[:, cyclical] = (self.histories - self.histories.mean(axis=0)) * np.sqrt(count / (count - 1))
        spread = np.sqrt(np.mean(deviations**2, axis=0))
        # A given error sets the size of a moment's noise, and the model still supplies its correlations.
        varies = spread > 1e-12 * np.abs([target.value for target in self.targets])
        factor = np.where(np.isnan(given), 1.0, given / np.where(varies, spread, 1.0))
        return np.where(varies, 0.0, np.nan_to_num(given)), deviations * varies, factor

    def covariance(self) -> NDArray:
        """Return the covariance of model less data. With no given errors, (1 + 1 / simulations) a history's."""
        independent, deviations, factor = self._parts()
        one = deviations.T @ deviations / len(deviations)
        return np.diag(independent**2) + one * (np.outer(factor, factor) + 1 / self.simulations)

    def draw(self, generator: np.random.Generator) -> NDArray:
        """Return one draw of that gap, by resampling whole histories for the data and for the simulation."""
        independent, deviations, factor = self._parts()
        drawn = deviations[generator.integers(len(deviations), size=1 + self.simulations)]
        return independent * generator.standard_normal(len(factor)) + factor * drawn[0] - drawn[1:].mean(axis=0)
