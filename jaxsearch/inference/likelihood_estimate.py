"""An estimate by maximum likelihood, with its three kinds of standard error, its rank check and its tables."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, get_args

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from numpy.typing import NDArray
from scipy.stats import norm

from jaxsearch import progress
from jaxsearch.errors import listing
from jaxsearch.inference.diagnostics import Directions
from jaxsearch.inference.estimate import classify, estimates_table
from jaxsearch.inference.parameters import ParameterSpace
from jaxsearch.inference.profile import End, find_end
from jaxsearch.inference.scores import LogLikelihood, Maximum, Scored
from jaxsearch.numerics.batches import map_threads

Errors = Literal["robust", "hessian", "outer-product"]

# The Hessian is a central difference of exact gradients, which asks no second derivative of a model's solver. A step
# is at most this many standard errors, and moves no coordinate by more than a tenth of that.
_STEP = 1e-3
_FEW_CLUSTERS = 30
_SAME_PEAK = 0.005


@dataclass(frozen=True)
class LikelihoodEstimate:
    """The result of `estimate_likelihood`."""

    objective: LogLikelihood
    clusters: NDArray
    """The cluster of each observation, numbered from 0."""
    errors: Errors
    point: Scored
    stationary: bool
    """Whether the gradient meets the tolerance."""
    attempts: tuple[Maximum, ...]
    work: dict[str, int]
    profile: bool = False
    """Whether intervals invert the likelihood ratio."""
    inherited: NDArray | float = 0.0
    """What the noise of inputs that were estimated from other data adds to the coordinates' robust covariance."""
    _ends: dict[float, dict[int, tuple[End, End]]] = field(default_factory=dict, init=False, repr=False)

    @property
    def space(self) -> ParameterSpace:
        """The parameters' names and transforms."""
        return self.objective.space

    @cached_property
    def values(self) -> NDArray:
        """All parameters: free, fixed and from the first step."""
        return np.asarray(self.space.constrain(self.point.raw))

    @property
    def log_likelihood(self) -> float:
        """The maximum, with the weights scaled to a mean of 1."""
        return self.point.value

    @cached_property
    def directions(self) -> Directions:
        """The rank check of the scores. A parameter at a bound counts as fixed."""
        return Directions.of(self.point.scores * np.sqrt(self.point.weights)[:, None] * ~self.point.at_bound)

    @cached_property
    def _basis(self) -> Float[NDArray, "parameter direction"]:
        """The identified directions in the parameters' own units. Along them the scores have unit variance."""
        basis = np.zeros((self.values.size, self.directions.rank))
        slopes = np.asarray(self.space.slopes(self.point.raw))
        basis[np.asarray(self.space.free)] = slopes[:, None] * self.directions.basis
        return basis

    @cached_property
    def _turns(self) -> Float[NDArray, "direction parameter"]:
        """The derivative of the gradient along each identified direction."""
        gradient, rows = self.objective.gradient, []
        steps = _STEP * np.minimum(1, 0.1 / np.abs(self.directions.basis).max(axis=0))
        for step, direction in zip(steps, self._basis.T, strict=True):
            rows.append(
                (gradient(self.values + step * direction) - gradient(self.values - step * direction)) / 2 / step
            )
        return np.reshape(rows, (-1, self.values.size))

    @cached_property
    def _inverse_curvature(self) -> NDArray:
        """The inverse of minus the Hessian along the identified directions. NaN if this is no maximum."""
        free = np.asarray(self.space.free)
        curvature = -self._turns[:, free] @ self._basis[free]
        curvature = (curvature + curvature.T) / 2
        if np.isfinite(curvature).all() and (np.linalg.eigvalsh(curvature) > 0).all():
            return np.linalg.inv(curvature)
        return np.full_like(curvature, np.nan)

    @property
    def converged(self) -> bool:
        """Whether the gradient meets the tolerance, and the likelihood curves down in every identified direction."""
        return self.stationary and bool(np.isfinite(self._inverse_curvature).all())

    @cached_property
    def blocking(self) -> NDArray:
        """Marks the observations that have no likelihood a hundredth of a standard error further uphill."""
        point = self.point
        step = point.preconditioner @ point.preconditioner.T @ point.gradient
        step *= 0.01 / max(point.distance, np.abs(step).max(), 1e-300)
        return ~np.isfinite(self.objective.each(np.asarray(self.space.constrain(point.raw + step))))

    @cached_property
    def _influence(self) -> Float[NDArray, "cluster free+first"]:
        """Each cluster's part in the coordinates and in the first step: the derivative in the log of its weight."""
        basis, weights = self.directions.basis, self.point.weights[:, None]
        first = np.asarray(_first_step_slopes(self.objective)).T
        scores = self.point.scores @ basis + first @ self._turns[:, np.asarray(self.objective.first_places)].T
        each = weights * np.hstack([scores @ self._inverse_curvature @ basis.T, first])
        return pd.DataFrame(each).groupby(self.clusters).sum(min_count=1).to_numpy()

    def inheriting(self, nudged: Iterable[tuple[Callable[[Array], Array], float]]) -> "LikelihoodEstimate":
        """Add the noise of inputs that were estimated from an independent sample, by Murphy and Topel's correction.

        Each pair holds the contributions after a short step of those inputs along a principal direction of their
        covariance, and that direction's variance over the squared length of the step.
        """

        def gradient(contributions: Callable[[Array], Array]) -> NDArray:
            return replace(self.objective, contributions=contributions, scores=None).gradient(self.values)

        centre = gradient(self.objective.contributions)
        pulls = np.reshape([weight**0.5 * (gradient(each) - centre) for each, weight in nudged], (-1, centre.size))
        moves = pulls @ self._basis @ self._inverse_curvature @ self.directions.basis.T
        return replace(self, inherited=moves.T @ moves)

    def covariance(self, errors: Errors | None = None) -> NDArray:
        """Return the covariance of the unbounded coordinates, followed by the first step's results.

        Only `robust` allows for weights, clusters and the noise of earlier steps in the other parameters.
        """
        count, basis, size = len(self._influence), self.directions.basis, self.point.raw.size
        covariance = self._influence.T @ self._influence * count / (count - 1)
        covariance[:size, :size] += self.inherited
        if (errors := errors or self.errors) != "robust":
            covariance[:size], covariance[:, :size] = 0.0, 0.0
            covariance[:size, :size] = (basis @ self._inverse_curvature if errors == "hessian" else basis) @ basis.T
        return covariance

    def _errors(self, errors: Errors | None = None) -> tuple[NDArray, NDArray]:
        error = np.sqrt(np.diag(self.covariance(errors)))
        return error[: self.point.raw.size], error[self.point.raw.size :]

    @cached_property
    def status(self) -> NDArray:
        """For each free parameter: estimated, unidentified, at bound, or weakly identified."""
        # A parameter that runs to infinity, as under perfect prediction, has a small robust error and large others.
        widest = np.fmax.reduce([self._errors(kind)[0] for kind in get_args(Errors)])
        return classify(self.point.at_bound, self.directions.unidentified, widest)

    @property
    def reliable(self) -> NDArray:
        """Marks the free parameters whose standard error means something."""
        return np.isin(self.status, ["estimated", "weakly identified"]) & self.converged

    def ends(self, level: float = 0.95) -> dict[int, tuple[End, End]]:
        """Return both ends of each likelihood-ratio interval, by coordinate. There are none without `profile`.

        Where the robust variance exceeds the Hessian's, the critical value grows by their ratio.
        """
        if level not in self._ends and self.profile and self.converged:
            others = [attempt.point for attempt in self.attempts if attempt.point and attempt.converged]
            peaks = [self.point, *(point for point in others if point.value < self.point.value - _SAME_PEAK)]
            ratio = self._errors()[0] / np.where(self.reliable, self._errors("hessian")[0], np.nan)
            critical = (norm.ppf((1 + level) / 2) * np.fmax(ratio if self.errors == "robust" else 0 * ratio, 1)) ** 2
            places = np.flatnonzero(self.status != "unidentified").tolist()

            def both(place: int) -> tuple[End, End]:
                lower, upper = (find_end(self.objective, peaks, place, side, critical[place]) for side in (-1, 1))
                return lower, upper

            found = progress.over("profiles", map_threads(both, places), len(places))
            self._ends[level] = dict(zip(places, found, strict=True))
        return self._ends.get(level, {})

    def _wald(self, level: float, errors: Errors | None = None) -> pd.DataFrame:
        (error, first_error), first = self._errors(errors), np.asarray(self.objective.first_places)
        error, status = np.where(self.reliable, error, np.nan), self.status if self.converged else None
        table = estimates_table(self.space, self.point.raw, error, status, level)
        reach = norm.ppf((1 + level) / 2) * first_error
        columns = np.column_stack([first_error, self.values[first] - reach, self.values[first] + reach])
        table.loc[first, ["std_error", "lower", "upper"]] = columns
        table.loc[first, "status"] = "first step"
        return table

    def parameters(self, level: float = 0.95, errors: Errors | None = None) -> pd.DataFrame:
        """Return the estimates, with intervals that respect the bounds.

        They invert the likelihood ratio under `profile`, unless `errors` is given. Otherwise they are Wald's, symmetric
        in the unbounded coordinates.
        """
        table, free = self._wald(level, errors), np.asarray(self.space.free)
        for place, ends in ({} if errors else self.ends(level)).items():
            for column, end in zip(("lower", "upper"), ends, strict=True):
                raw = np.where(np.arange(free.size) == place, end.coordinate, end.raw)
                table.loc[free[place], column] = np.asarray(self.space.constrain(raw))[free[place]]
        return table

    def tables(self, level: float = 0.95) -> dict[str, pd.DataFrame]:
        """Return every table of the estimate, by name."""
        free = np.asarray(self.space.free)
        errors = {kind.replace("-", "_"): self._wald(level, kind)["std_error"] for kind in get_args(Errors)}
        starts = [
            (index, a.point.value if a.point else np.nan, a.point.distance if a.point else np.nan, a.converged)
            for index, a in enumerate(self.attempts, start=1)
        ]
        tables = {
            "estimates": self.parameters(level),
            "standard_errors": pd.DataFrame({"parameter": self.space.names} | errors).iloc[free].reset_index(drop=True),
            "starts": pd.DataFrame(starts, columns=["start", "log_likelihood", "distance", "converged"]),
        }
        if ends := self.ends(level):
            both = tables["estimates"][["parameter", "lower", "upper"]].join(
                self._wald(level)[["lower", "upper"]].add_prefix("wald_")
            )
            both = both.iloc[free[list(ends)]].reset_index(drop=True)
            both[["lower_end", "upper_end"]] = [[end.status for end in pair] for pair in ends.values()]
            tables["profile"] = both
        return tables

    def summary(self) -> dict[str, Any]:
        """Return what a referee asks for first."""
        return {
            "residual": self.point.distance,
            "log_likelihood": self.log_likelihood,
            "free_parameters": self.point.raw.size,
            "at_bound": int(self.point.at_bound.sum()),
            "observations": self.clusters.size,
            "clusters": len(self._influence),
            "errors": self.errors,
            "rank": self.directions.rank,
            "condition_number": self.directions.condition_number,
        } | self.work

    def warnings(self, level: float = 0.95) -> list[str]:
        """Return what a reader of the estimates, and of their intervals at this level, has to know."""
        names, found, count = np.array(self.space.free_names), [], len(self._influence)
        for group in self.directions.flat_groups():
            if len(group := group[~self.point.at_bound[group]]) == 1:
                found.append(f"The likelihood is flat in {names[group[0]]}, so it is not identified. Fix it.")
            elif len(group):
                found.append(f"The likelihood is flat along a mix of {listing(names[group], 12)}. Fix some of them.")
        for status, advice in (
            ("at bound", "At a bound, and so without a standard error: {}."),
            ("weakly identified", "The likelihood barely moves with {}, so their standard errors are a poor guide."),
        ):
            if (marked := self.status == status).any():
                found.append(advice.format(listing(names[marked], 12)))
        for status, advice in (
            ("open", "The data reject no value on one side of {}, so that interval runs to the parameter's limit."),
            (
                "cut short",
                "An end of the interval was not reached for {}, so it is too narrow. See the `profile` table.",
            ),
        ):
            if places := [place for place, ends in self.ends(level).items() if status in [end.status for end in ends]]:
                found.append(advice.format(listing(names[places], 12)))
        clustered, stepwise = count < self.clusters.size, self.objective.first_places.size or np.any(self.inherited)
        if self.errors != "robust" and (clustered or np.ptp(self.point.weights) or stepwise):
            found.append(f'The {self.errors} standard errors ignore weights, clusters and first steps. Use "robust".')
        elif clustered and count < _FEW_CLUSTERS:
            found.append(f"With {count} clusters, the standard errors are likely to be too small.")
        reached = [attempt.point.value for attempt in self.attempts if attempt.point and attempt.converged]
        if len(reached) > 1 and np.ptp(reached) > _SAME_PEAK:
            found.append("The starts reached different maxima; the highest is reported. See the `starts` table.")
        if any(attempt.point and attempt.point.value > self.point.value + _SAME_PEAK for attempt in self.attempts):
            found.append("A start that did not converge got higher than this maximum. See the `starts` table.")
        return found


@eqx.filter_jit
def _first_step_slopes(objective: LogLikelihood) -> Float[Array, "first observation"] | NDArray:
    if objective.first_step is None:
        return np.zeros((0, objective.weights.size))
    return jax.jacrev(objective.first_step)(objective.weights)
