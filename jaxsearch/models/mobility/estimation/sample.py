"""What the data say about each city and pair, whichever form they came in."""

import abc
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from jaxsearch.inference.bootstrap import Resampling


class Statistics(NamedTuple):
    """The statistics from which every moment is formed. Model and data each fill them in."""

    population_share: Any
    unemployment_rate: Any
    separation_rate: Any
    ue_rate: Any
    ee_rate: Any
    ee_mean_wage: Any
    wage_share: Any
    """By city and wage point: the share of the employed who earn at most that."""

    def flat(self) -> NDArray:
        """Return all of them as one vector, with 0 for the unknown, which no moment reads."""
        return np.nan_to_num(np.concatenate([np.ravel(part) for part in self]))

    def positions(self) -> "Statistics":
        """Return the place of each entry in `flat`."""
        ends = np.cumsum([np.size(part) for part in self])
        pairs = zip(self, ends, strict=True)
        return Statistics(*(np.arange(end - np.size(part), end).reshape(np.shape(part)) for part, end in pairs))


@dataclass(frozen=True)
class Sample(abc.ABC):
    """Observed statistics, the exposures behind them, and their sampling distribution."""

    cities: tuple[str, ...]
    statistics: Statistics
    """An entry is NaN where the data do not give it."""
    employed: NDArray
    unemployed: NDArray
    """Person-years at risk of a hire."""
    workers: NDArray
    wage_points: NDArray
    """By city, increasing, and padded with NaN on the right."""
    notes: tuple[str, ...]
    resampling: str

    @abc.abstractmethod
    def covariance(self, forms: sparse.csr_array) -> NDArray:
        """Return the sampling covariance of linear forms in the flat statistics."""

    @abc.abstractmethod
    def redraw(self, generator: np.random.Generator, scheme: Resampling) -> NDArray:
        """Return the flat statistics of one bootstrap sample."""


def pack_left(keep: NDArray, *arrays: NDArray) -> list[NDArray]:
    """Move each row's kept entries to the left, in order, and pad with NaN."""
    order = np.argsort(~keep, axis=1, kind="stable")[:, : max(1, keep.sum(axis=1).max())]
    return [np.take_along_axis(np.where(keep, array, np.nan), order, axis=1) for array in arrays]


def fittable_wages(wages: NDArray, shares: NDArray, lowest: NDArray, ceiling: float) -> tuple[NDArray, list[str]]:
    """Mark the wage points that the model can match: inside its support, and the last of any tie."""
    with np.errstate(invalid="ignore"):
        following = np.pad(wages[:, 1:], ((0, 0), (0, 1)), constant_values=np.nan)
        keep = (wages > lowest[:, None]) & (wages < ceiling) & (wages != following) & (shares > 0) & (shares < 1)
    if dropped := int(np.isfinite(wages).sum() - keep.sum()):
        reason = "they repeat the next one, or lie outside the wages that the model's workers can earn"
        return keep, [f"{dropped} wage quantiles are not fitted: {reason}."]
    return keep, []
