"""An estimate by maximum likelihood, with its three kinds of standard error and its likelihood-ratio intervals."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, get_args

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from numpy.typing import NDArray
from scipy.special import ndtri

from jaxsearch import progress
from jaxsearch.errors import listing
from jaxsearch.inference.bootstrap import Resampling
from jaxsearch.inference.likelihood.objective import LikelihoodObjective, Scored
from jaxsearch.inference.likelihood.profile import End, find_end
from jaxsearch.inference.sampling import Design
from jaxsearch.inference.search.estimate import SAME_OPTIMUM, Estimate
from jaxsearch.numerics.batches import map_threads
from jaxsearch.programs import jit

Errors = Literal["robust", "hessian", "outer-product"]


@dataclass(frozen=True, kw_only=True)
class LikelihoodEstimate(Estimate):
    """The result of `estimate_likelihood`."""

    objective: LikelihoodObjective
    point: Scored
    design: Design
    profile: bool = False
    """Whether intervals invert the likelihood ratio."""
    inherited: NDArray | float = 0.0
    """What the noise of inputs that were estimated from other data adds to the coordinates' robust covariance."""
    _ends: dict[float, dict[int, tuple[End, End]]] = field(default_factory=dict, init=False, repr=False)

    value_name = "log_likelihood"
    evidence = "The likelihood barely moves"
    optimum = ("maximum", "maxima", "highest")

    @property
    def log_likelihood(self) -> float:
        """The maximum, with the weights scaled to a mean of 1."""
        return self.point.value

    @cached_property
    def _hessian(self) -> Float[NDArray, "direction parameter"]:
        return self._hessian_products(central=True)

    @cached_property
    def _inverse_curvature(self) -> NDArray:
        """The inverse of minus the Hessian along the identified directions. NaN if this is no maximum."""
        curvature = self.space.part(self._hessian) @ self.directions.basis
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
        step = 0.01 * point.step / max(point.distance, np.max(np.abs(point.step) / point.reach), 1e-300)
        return ~np.isfinite(self.objective.each(self.space.whole(point.towards(step))))

    def redraw(self, generator: np.random.Generator, scheme: Resampling) -> NDArray:
        return self.design.redraw(generator, scheme)

    def _response(self, pulls: Float[NDArray, "row direction"]) -> Float[NDArray, "row free"]:
        """Return how the coordinates move when the scores along the identified directions rise by each row."""
        return self._in_coordinates(pulls @ self._inverse_curvature @ self.directions.basis.T)

    @cached_property
    def _influence(self) -> Float[NDArray, "cluster free+first"]:
        """Each cluster's part in the coordinates and in the first step: the derivative in the log of its weight."""
        first = np.asarray(_first_step_slopes(self.objective)).T
        through_first = first @ self._hessian[:, np.asarray(self.objective.first_places)].T
        moves = self._response(self.point.scores @ self.directions.basis - through_first)
        return self.design.totals(np.hstack([moves, first]))

    def murphy_topel(self, perturbed: Iterable[tuple[Callable[[Array], Array], float]]) -> "LikelihoodEstimate":
        """Add the noise of inputs that were estimated from an independent sample, by Murphy and Topel's correction.

        Each pair holds the contributions after a short step of those inputs along a principal direction of their
        covariance, and that direction's variance over the squared length of the step.
        """

        def gradient(contributions: Callable[[Array], Array]) -> NDArray:
            objective = replace(self.objective, contributions=contributions, scores=None, by_scores=False)
            return self.space.part(objective.loss_and_gradient(self.values)[1])

        centre = gradient(self.objective.contributions)
        pulls = np.reshape([weight**0.5 * (gradient(each) - centre) for each, weight in perturbed], (-1, centre.size))
        moves = self._response(pulls @ self.directions.basis)
        return replace(self, inherited=moves.T @ moves)

    def covariance(self, errors: Errors | None = None) -> NDArray:
        """Return the covariance of the unbounded coordinates, followed by the first step's results.

        Only `robust` allows for weights, clusters, a pseudo-likelihood and the noise of earlier steps.
        """
        count, basis, size = self.design.count, self._in_coordinates(self.directions.basis.T).T, self.point.x.size
        covariance = self._influence.T @ self._influence * count / (count - 1)
        covariance[:size, :size] += self.inherited
        if (kind := errors or self.errors) != "robust":
            covariance[:size], covariance[:, :size] = 0.0, 0.0
            left = basis @ self._inverse_curvature if kind == "hessian" else basis / self.point.unit**2
            covariance[:size, :size] = left @ basis.T
        return covariance

    def ends(self, level: float = 0.95) -> dict[int, tuple[End, End]]:
        """Return both ends of each likelihood-ratio interval, by coordinate. There are none without `profile`.

        Where the robust variance exceeds the Hessian's, the critical value grows by their ratio.
        """
        if level not in self._ends and self.profile and self.converged:
            others = [attempt.point for attempt in self.attempts if attempt.point and attempt.converged]
            peaks = [self.point, *(point for point in others if point.value < self.point.value - SAME_OPTIMUM)]
            chosen, plain = (np.diag(self.covariance(kind))[: self.point.x.size] for kind in (None, "hessian"))
            ratio = chosen / np.where(self.reliable & (self.errors == "robust"), plain, np.nan)
            critical = ndtri((1 + level) / 2) ** 2 * np.fmax(ratio, 1)
            places = np.flatnonzero(self.point.at_bound | ~self.directions.unidentified).tolist()

            def both(place: int) -> tuple[End, End]:
                lower, upper = (find_end(self.objective, peaks, place, side, critical[place]) for side in (-1, 1))
                return lower, upper

            found = progress.over("profiles", map_threads(both, places), len(places))
            self._ends[level] = dict(zip(places, found, strict=True))
        return self._ends.get(level, {})

    def _wald(self, level: float, errors: Any = None) -> pd.DataFrame:
        table, first = super()._wald(level, errors), np.asarray(self.objective.first_places)
        error = np.sqrt(np.diag(self.covariance(errors))[self.point.x.size :])
        reach = ndtri((1 + level) / 2) * error
        columns = np.column_stack([error, self.values[first] - reach, self.values[first] + reach])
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
        tables, free = super().tables(level), np.asarray(self.space.free)
        errors = {kind.replace("-", "_"): self._wald(level, kind)["std_error"] for kind in get_args(Errors)}
        tables["standard_errors"] = pd.DataFrame({"parameter": self.space.names} | errors).iloc[free]
        if ends := self.ends(level):
            wald = self._wald(level)[["lower", "upper"]].add_prefix("wald_")
            both = tables["estimates"][["parameter", "lower", "upper"]].join(wald).iloc[free[list(ends)]]
            statuses = np.array([[end.status for end in pair] for pair in ends.values()]).T
            tables["profile"] = both.assign(lower_end=statuses[0].tolist(), upper_end=statuses[1].tolist())
        return {name: table.reset_index(drop=True) for name, table in tables.items()}

    def summary(self) -> dict[str, Any]:
        return super().summary() | self.design.summary()

    def failure(self) -> str | None:
        if self.converged:
            return None
        if self.blocking.any():
            return (
                f"The likelihood still rises at the edge of what the model admits: a little further, it is undefined "
                f"for {self.blocking.sum():,} observations. Fix or bound the parameters that lead there."
            )
        if self.stationary:
            return (
                "The gradient is zero, but the likelihood does not curve down in every direction, so this is no "
                "maximum. Raise estimate.starts, or fix weakly identified parameters."
            )
        return (
            f"{super().failure()} Raise estimate.max_rounds or estimate.starts, try the other estimate.optimizer, or "
            "fix weakly identified parameters."
        )

    def _unidentified_warnings(self, names: NDArray) -> Iterator[str]:
        for group in self.directions.flat_groups():
            if len(group := group[self.status[group] == "unidentified"]) == 1:
                yield f"The likelihood is flat in {names[group[0]]}, so it is not identified. Fix it."
            elif len(group):
                yield f"The likelihood is flat along a mix of {listing(names[group], 12)}. Fix some of them."

    def _own_warnings(self, level: float) -> Iterator[str]:
        names, design = np.array(self.space.free_names), self.design
        for status, advice in (
            ("open", "The data reject no value on one side of {}, so that interval runs to the parameter's limit."),
            (
                "cut short",
                "An end of the interval was not reached for {}, so it is too narrow. See the `profile` table.",
            ),
        ):
            if places := [place for place, ends in self.ends(level).items() if status in [end.status for end in ends]]:
                yield advice.format(listing(names[places], 12))
        stepwise = self.objective.first_places.size or np.any(self.inherited)
        if self.errors != "robust" and (design.clustered or np.ptp(design.weights[design.weights > 0]) or stepwise):
            yield f'The {self.errors} standard errors ignore weights, clusters and first steps. Use "robust".'
        elif self.errors != "robust" and self.converged and not 0.2 < self.point.unit**2 < 5:
            yield (
                f"The scores vary {self.point.unit**2:.2g} times as much as a true likelihood's would, so the "
                f'{self.errors} standard errors depend on the units of the data. Use "robust".'
            )
        yield from design.warnings(self.directions.rank)


@jit
def _first_step_slopes(objective: LikelihoodObjective) -> Float[Array, "first observation"] | NDArray:
    if objective.first_step is None:
        return np.zeros((0, objective.weights.size))
    return jax.jacrev(objective.first_step)(objective.weights)
