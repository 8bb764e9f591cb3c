"""An estimate by moments, with its standard errors, tests and tables."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsearch.errors import InputError, listing, suggest
from jaxsearch.inference.bootstrap import Resampling, normal_redraws
from jaxsearch.inference.moments.misspecification import misspecified_covariance
from jaxsearch.inference.moments.objective import Linearised, MomentObjective
from jaxsearch.inference.moments.problem import Errors, MomentProblem, Moments, MomentSettings
from jaxsearch.inference.moments.weights import JTest, j_test
from jaxsearch.inference.sampling import Design
from jaxsearch.inference.search.estimate import Estimate

_SENSITIVE_MOMENTS = 5
_REJECTION = 0.01


class Sandwich(NamedTuple):
    """How the estimated coordinates depend on the moments. It is valid for any identified function of them."""

    influence: NDArray
    """(G'WG)^-1 G'W: the change in each coordinate for a unit change in each moment of the data."""
    covariance: NDArray
    unidentified: NDArray
    rank: int
    condition_number: float
    """Of the weighted Jacobian with unit columns, over the identified directions."""


@dataclass(frozen=True, kw_only=True)
class MomentEstimate(Estimate):
    """The result of `estimate_moments`."""

    objective: MomentObjective
    point: Linearised
    problem: MomentProblem
    settings: MomentSettings
    moment_covariance: NDArray
    """Of model less data at the estimate, with any simulation noise."""
    design: Design | None
    """The weights and clusters of the observations, if the moments are conditions on them."""
    first_step: "MomentEstimate | None"
    """The estimate from which two-step weights come."""
    weights_settled: bool
    jumping: NDArray
    """Marks the moments whose exact slopes disagree with their secants."""

    value_name = "objective"
    evidence = "The moments barely move"
    optimum = ("minimum", "minima", "lowest")

    @property
    def moments(self) -> Moments:
        """The data's moments."""
        return self.problem.moments

    @cached_property
    def sandwich(self) -> Sandwich:
        """The covariance and the rank check, in the unbounded coordinates. A parameter at a bound counts as fixed."""
        found = self.directions
        influence = self._in_coordinates(self.objective.weights.times(found.image, transposed=True) @ found.basis.T).T
        covariance = influence @ self.moment_covariance @ influence.T
        return Sandwich(influence, covariance, found.unidentified, found.rank, found.condition_number)

    @cached_property
    def _spread(self) -> NDArray:
        return np.sqrt(np.maximum(np.diag(self.sandwich.covariance), 0.0)) * self._stretch

    @cached_property
    def hessian(self) -> NDArray | None:
        """The Hessian of the loss along the identified directions, which the information takes for the identity.

        It is None where the moments have no second derivative: on a kink, or among jumps.
        """
        if self.point.kink is not None or self.objective.secants or not self.converged:
            return None
        found = self.space.part(self._hessian_products(central=self.point.x.size <= 50)) @ self.directions.basis
        return (found + found.T) / 2 if np.isfinite(found).all() else None

    @cached_property
    def _misspecified(self) -> NDArray:
        return misspecified_covariance(self) / np.outer(self._stretch, self._stretch)

    def covariance(self, errors: Errors | None = None) -> NDArray:
        """Return the covariance of the unbounded coordinates."""
        if (kind := errors or self.errors) not in ("sandwich", "misspecification"):
            raise InputError(f"errors is {kind!r}. {suggest(kind, ('sandwich', 'misspecification'))}")
        return self.sandwich.covariance if kind == "sandwich" else self._misspecified

    @cached_property
    def _test(self) -> tuple[JTest, int]:
        used, point = np.asarray(self.objective.weights.scale) > 0, self.point
        gaps, jacobian = point.predicted - self.moments.values, point.jacobian * (point.moving & ~point.at_bound)
        test, rank = j_test(gaps[used], jacobian[used], self.moment_covariance[np.ix_(used, used)])
        return test, int(used.sum()) - rank

    @property
    def j_test(self) -> JTest:
        """The J test on the moments that have weight."""
        return self._test[0]

    @property
    def rejected(self) -> bool:
        """Whether the J test rejects a converged estimate at the 1% level."""
        return self.converged and self.j_test.p_value < _REJECTION

    @cached_property
    def _normal_redraws(self) -> Any:
        return normal_redraws(self.moments.values, self.moment_covariance)

    def redraw(self, generator: np.random.Generator, scheme: Resampling) -> NDArray:
        if self.design is None:
            return self._normal_redraws(generator)
        return 1 + (self.design.redraw(generator, scheme) - 1) * self.settings.inflation**0.5

    def parameters(self, level: float = 0.95, errors: Errors | None = None) -> pd.DataFrame:
        """Return the estimates. Intervals are symmetric in the unbounded coordinates, so they respect the bounds.

        If the J test rejects and `errors` is not given, three more columns hold the errors and intervals that stay
        valid under misspecification.
        """
        table = self._wald(level, errors)
        if errors or self.errors == "misspecification" or not self.rejected:
            return table
        robust = self._wald(level, "misspecification")[["std_error", "lower", "upper"]]
        return table.join(robust.add_prefix("misspecification_"))

    def fit(self) -> pd.DataFrame:
        """Return each moment in the data and in the model."""
        error, gaps = np.sqrt(np.diag(self.moment_covariance)), self.point.predicted - self.moments.values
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
        rows = np.flatnonzero(np.isin(self.status, ["estimated", "weakly identified"]) & (self._spread > 0))
        names = np.array(self.space.free_names, dtype=object)[rows]
        influence = self._stretch[rows, None] * self.sandwich.influence[rows]
        standardized = influence * np.sqrt(np.diag(self.moment_covariance))[None, :] / self._spread[rows, None]
        leading = np.argsort(-np.abs(standardized), axis=1)[:, :_SENSITIVE_MOMENTS]
        by_moment = pd.DataFrame(
            {
                "parameter": np.repeat(names, leading.shape[1]),
                "moment": np.array(self.moments.names, dtype=object)[leading].ravel(),
                "sensitivity": np.take_along_axis(influence, leading, axis=1).ravel(),
                "standardized": np.take_along_axis(standardized, leading, axis=1).ravel(),
            }
        )
        squares = pd.DataFrame(standardized.T**2, columns=names).groupby(self.moments.blocks, sort=False).sum()
        shares = (squares / squares.sum()).T.stack().rename_axis(["parameter", "block"]).rename("share")
        return by_moment, shares.reset_index()

    def tables(self, level: float = 0.95) -> dict[str, pd.DataFrame]:
        by_moment, by_block = self.sensitivity()
        fit = {"moments": self.fit(), "moment_blocks": self.fit_by_block()}
        return super().tables(level) | fit | {"sensitivity": by_moment, "sensitivity_blocks": by_block}

    def summary(self) -> dict[str, Any]:
        test, slopes = self.j_test, "secant" if self.objective.secants else "exact"
        facts = {"j_statistic": test.statistic, "j_degrees_of_freedom": test.degrees_of_freedom}
        facts |= {"j_p_value": test.p_value, "moments": len(self.moments.names)}
        return super().summary() | facts | {"derivatives": slopes} | (self.design.summary() if self.design else {})

    def failure(self) -> str | None:
        if self.converged:
            return None
        return (
            f"{super().failure()} {'Simulate more draws, so that the jumps are smaller. ' * self.objective.secants}"
            "Raise estimate.max_rounds or estimate.starts, fix weakly identified parameters, or lower the weight of a "
            "block that cannot be fitted (see the table `moment_blocks`)."
        )

    def _unidentified_warnings(self, names: NDArray) -> Iterator[str]:
        if (marked := self.status == "unidentified").any():
            yield f"The moments do not identify {listing(names[marked], 12)}: fix some of them, or add moments."

    def _own_warnings(self, level: float) -> Iterator[str]:
        if (missing := self._test[1]) > self.moments.identities:
            harm = "Two-step weights from it are arbitrary, so the estimates, their standard errors and the test of fit"
            yield (
                f"The covariance of the moments is singular: {missing} combinations of them have no variance. Either "
                "some moments repeat others, which is harmless, or there are too few clusters or draws behind it. "
                f"{harm if self.first_step else 'The standard errors and the test of fit'} would then be unreliable."
            )
        if self.design:
            yield from self.design.warnings(self.directions.rank)
        if not self.weights_settled:
            yield (
                "The variances of the moments did not settle as the estimate moved, so the weights and the estimate "
                'depend on the start. Give your own matrix, with weights = "user" or "two-step".'
            )
        yield from self._jump_warnings()
        if self.rejected:
            yield from self._rejection_warnings()

    def _jump_warnings(self) -> Iterator[str]:
        if not self.jumping.any():
            return
        names = listing(np.array(self.moments.names, dtype=object)[self.jumping])
        cause = f"The exact slopes of {names} disagree with their secants, as when simulated draws cross a threshold."
        if not self.objective.secants:
            yield f'{cause} The standard errors are wrong. Smooth the threshold, or set derivatives = "secant".'
        else:
            advice = "" if self.settings.simulation_ratio else " Set simulation_ratio to add the noise of the draws."
            yield f"{cause} The estimate and its standard errors use secants.{advice}"

    def _rejection_warnings(self) -> Iterator[str]:
        test, column = self.j_test, "misspecification_std_error" if self.errors == "sandwich" else "std_error"
        verdict = (
            f"The J test rejects the model ({test.statistic:,.0f} on {test.degrees_of_freedom} degrees of freedom)."
        )
        if self.hessian is None:
            yield (
                f"{verdict} The sandwich errors assume that it is right, and errors that allow a wrong model need "
                "moments without kinks or jumps. Use the bootstrap."
            )
            return
        yield (
            f"{verdict} The column {column} stays valid for the values that fit this wrong model best (Hall and "
            "Inoue, 2003). No standard error measures the misfit itself."
        )
        if (lost := self.reliable & np.isnan(np.diag(self._misspecified))).any():
            names = listing(np.array(self.space.free_names)[lost])
            yield (
                f"The objective does not curve upward in every direction of {names}, so they have no such error, and "
                "a better fit may lie nearby. Lower estimate.tolerance, or raise estimate.starts."
            )
        if self.design is None and callable(self.moments.covariance):
            yield (
                "Those errors take the slopes of the moments and their weights as known. If these come from the "
                "sample, state the problem as MomentConditions, which allows for their noise."
            )
