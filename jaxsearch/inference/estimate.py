"""An estimate by moments, with its standard errors, tests and tables."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.stats import norm

from jaxsearch.errors import listing
from jaxsearch.inference.diagnostics import JTest, Sandwich, j_test, sandwich
from jaxsearch.inference.minimise import Linearised, Minimum
from jaxsearch.inference.moments import Moments, Objective
from jaxsearch.inference.parameters import ParameterSpace

# A coordinate this uncertain is unknown to a factor of e^5 or more, and a linear approximation says nothing.
_WEAK = 5.0
_SENSITIVE_MOMENTS = 5


def classify(at_bound: NDArray, unidentified: NDArray, error: NDArray) -> NDArray:
    """Return the status of each free parameter, given the standard error of its coordinate."""
    return np.select(
        [at_bound, unidentified, error > _WEAK], ["at bound", "unidentified", "weakly identified"], "estimated"
    )


def estimates_table(
    space: ParameterSpace, raw: NDArray, error: NDArray, status: NDArray | None, level: float
) -> pd.DataFrame:
    """Return the `estimates` table from the coordinates and their errors. No status means no convergence."""
    free = np.asarray(space.free)
    table = pd.DataFrame({"parameter": space.names, "estimate": np.asarray(space.constrain(raw))})
    table.loc[free, "std_error"] = error * np.asarray(space.slopes(raw))
    for column, tail in (("lower", (1 - level) / 2), ("upper", (1 + level) / 2)):
        table.loc[free, column] = np.asarray(space.constrain(raw + norm.ppf(tail) * error))[free]
    table["start"], table["status"] = np.asarray(space.start), "fixed"
    table.loc[free, "status"] = "not converged" if status is None else status
    return table


@dataclass(frozen=True)
class Estimate:
    """The result of `estimate_moments`."""

    objective: Objective
    moments: Moments
    point: Linearised
    converged: bool
    attempts: tuple[Minimum, ...]
    work: dict[str, int]

    def after(self, continued: "Estimate") -> "Estimate":
        """Return an estimate that was continued from this one, with this one's starts and the work of both."""
        work = {key: count + continued.work[key] for key, count in self.work.items()}
        return replace(continued, attempts=self.attempts, work=work)

    @property
    def space(self) -> ParameterSpace:
        """The parameters' names and transforms."""
        return self.objective.predictions.space

    @cached_property
    def values(self) -> NDArray:
        """All parameters, the fixed ones too."""
        return np.asarray(self.space.constrain(self.point.raw))

    @cached_property
    def _moment_covariance(self) -> NDArray:
        return self.moments.covariance_at(self.values)

    @cached_property
    def _at_bound(self) -> NDArray:
        jacobian, bounded = self.point.weighted_jacobian, np.isfinite(self.space.lower) | np.isfinite(self.space.upper)
        # At a bound the transform is flat: the objective still falls that way, though the gradient has all but gone.
        pull = np.abs(jacobian.T @ self.point.residuals) / (np.sum(jacobian**2, axis=0) + 1e-300)
        return bounded & (pull > 1) & (np.abs(self.point.raw) > 3)

    @cached_property
    def sandwich(self) -> Sandwich:
        """The covariance and the rank check, in the unbounded coordinates. A parameter at a bound counts as fixed."""
        return sandwich(self.point.weighted_jacobian * ~self._at_bound, self.objective.weights, self._moment_covariance)

    @cached_property
    def j_test(self) -> JTest:
        """The J test on the moments that have weight."""
        used = np.asarray(self.objective.weights.scale) > 0
        gaps, jacobian = self.point.predicted - self.moments.values, self.point.jacobian * ~self._at_bound
        return j_test(gaps[used], jacobian[used], self._moment_covariance[np.ix_(used, used)])

    @cached_property
    def status(self) -> NDArray:
        """For each free parameter: estimated, unidentified, at bound, or weakly identified."""
        return classify(self._at_bound, self.sandwich.unidentified, np.sqrt(np.diag(self.sandwich.covariance)))

    @property
    def reliable(self) -> NDArray:
        """Marks the free parameters whose standard error means something."""
        return np.isin(self.status, ["estimated", "weakly identified"])

    def parameters(self, level: float = 0.95) -> pd.DataFrame:
        """Return the estimates. Intervals are symmetric in the unbounded coordinates, so they respect the bounds."""
        error = np.where(self.reliable, np.sqrt(np.diag(self.sandwich.covariance)), np.nan)
        return estimates_table(self.space, self.point.raw, error, self.status if self.converged else None, level)

    def fit(self) -> pd.DataFrame:
        """Return each moment in the data and in the model."""
        error, gaps = np.sqrt(np.diag(self._moment_covariance)), self.point.predicted - self.moments.values
        columns = {"data": self.moments.values, "model": self.point.predicted, "std_error": error, "z": gaps / error}
        weighted = {"objective": gaps * self.objective.weights.times(self.point.residuals, transposed=True)}
        return pd.DataFrame({"moment": self.moments.names, "block": self.moments.blocks} | columns | weighted)

    def fit_by_block(self) -> pd.DataFrame:
        """Return the size of each block's gaps, raw and in standard errors, and its part of the objective."""
        blocks = self.fit().assign(gap=lambda fit: fit["model"] - fit["data"]).groupby("block", sort=False)
        return blocks.agg(
            moments=("z", "size"),
            rms_gap=("gap", lambda gap: np.sqrt(np.mean(gap**2))),
            rms_z=("z", lambda z: np.sqrt(np.mean(z**2))),
            objective=("objective", "sum"),
        ).reset_index()

    def sensitivity(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the sensitivity of Andrews, Gentzkow and Shapiro (2017): by leading moment, and by block.

        `standardized` is the move of the estimate, in its standard errors, when a moment of the data rises by one of
        its own. A block's `share` is its part of the sum of their squares.
        """
        rows = np.flatnonzero(self.reliable)
        names, influence = np.array(self.space.free_names, dtype=object)[rows], self.sandwich.influence[rows]
        error = np.sqrt(np.diag(self.sandwich.covariance))[rows, None]
        standardized = influence * np.sqrt(np.diag(self._moment_covariance))[None, :] / error
        leading = np.argsort(-np.abs(standardized), axis=1)[:, :_SENSITIVE_MOMENTS]
        slopes = np.asarray(self.space.slopes(self.point.raw))[rows, None]
        by_moment = pd.DataFrame(
            {
                "parameter": np.repeat(names, leading.shape[1]),
                "moment": np.array(self.moments.names, dtype=object)[leading].ravel(),
                "sensitivity": np.take_along_axis(slopes * influence, leading, axis=1).ravel(),
                "standardized": np.take_along_axis(standardized, leading, axis=1).ravel(),
            }
        )
        squares = pd.DataFrame(standardized.T**2, columns=names).groupby(self.moments.blocks, sort=False).sum()
        shares = (squares / squares.sum()).T.stack().rename_axis(["parameter", "block"]).rename("share")
        return by_moment, shares.reset_index()

    def tables(self, level: float = 0.95) -> dict[str, pd.DataFrame]:
        """Return every table of the estimate, by name."""
        by_moment, by_block = self.sensitivity()
        starts = [
            (index, a.point.value if a.point else np.nan, a.point.distance if a.point else np.nan, a.converged)
            for index, a in enumerate(self.attempts, start=1)
        ]
        return {
            "estimates": self.parameters(level),
            "moments": self.fit(),
            "moment_blocks": self.fit_by_block(),
            "sensitivity": by_moment,
            "sensitivity_blocks": by_block,
            "starts": pd.DataFrame(starts, columns=["start", "objective", "distance", "converged"]),
        }

    def summary(self) -> dict[str, Any]:
        """Return what a referee asks for first."""
        return {
            "residual": self.point.distance,
            "objective": self.point.value,
            "free_parameters": self.point.raw.size,
            "at_bound": int(self._at_bound.sum()),
            "moments": len(self.moments.names),
            "rank": self.sandwich.rank,
            "condition_number": self.sandwich.condition_number,
            "j_statistic": self.j_test.statistic,
            "j_degrees_of_freedom": self.j_test.degrees_of_freedom,
            "j_p_value": self.j_test.p_value,
        } | self.work

    def warnings(self) -> list[str]:
        """Return what a reader of the estimates has to know."""
        names, found = np.array(self.space.free_names), []
        for status, advice in (
            ("unidentified", "The moments do not identify {}: fix some of them, or add moments."),
            ("at bound", "At a bound, and so without a standard error: {}."),
            ("weakly identified", "The moments barely move with {}, so their standard errors are a poor guide."),
        ):
            if (marked := self.status == status).any():
                found.append(advice.format(listing(names[marked], 12)))
        if self.point.kink is not None:
            found.append("The minimum lies on a kink of the moments. Standard errors use the slopes on one side of it.")
        if self.j_test.p_value < 0.01:
            found.append(
                f"The J test rejects the model ({self.j_test.statistic:,.0f} on {self.j_test.degrees_of_freedom} "
                "degrees of freedom). Standard errors and intervals measure sampling noise only, not this misfit."
            )
        reached = [attempt.point.value for attempt in self.attempts if attempt.point and attempt.converged]
        if len(reached) > 1 and np.ptp(reached) > 0.01 * self.point.misfit**2:
            found.append("The starts reached different minima; the lowest is reported. See the `starts` table.")
        return found
