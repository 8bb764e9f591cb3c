"""What every estimate says of itself: the status of each parameter, its table, and its warnings."""

import abc
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import NDArray
from scipy.special import ndtri

from jaxsearch import progress
from jaxsearch.errors import listing
from jaxsearch.inference.bootstrap import Resampling
from jaxsearch.inference.parameters import ParameterSpace
from jaxsearch.inference.search.chart import Chart
from jaxsearch.inference.search.hessian import STEP
from jaxsearch.inference.search.identification import Directions, weakly_identified
from jaxsearch.inference.search.objective import Objective, Point
from jaxsearch.inference.search.replicator import replication_chart
from jaxsearch.inference.search.rounds import Minimum
from jaxsearch.numerics.batches import map_threads

SAME_OPTIMUM = 0.005
"""Two losses that differ by less than this, in units of standard errors, belong to one optimum."""


@dataclass(frozen=True, kw_only=True)
class Estimate(abc.ABC):
    """The end of a search, by moments or by maximum likelihood."""

    objective: Objective
    point: Point
    stationary: bool
    """Whether the first-order conditions hold to the tolerance."""
    errors: str
    """The kind of standard error that the settings ask for."""
    attempts: tuple[Minimum, ...]
    work: dict[str, int]

    value_name: ClassVar[str]
    """The column and the fact that hold the objective."""
    evidence: ClassVar[str]
    """What moves with the parameters, as the subject of a sentence."""
    optimum: ClassVar[tuple[str, str, str]]
    """The words for one optimum, for several, and for the best of them."""

    @abc.abstractmethod
    def covariance(self, errors: Any = None) -> NDArray:
        """Return the covariance of the unbounded coordinates, followed by those of any first step's results."""

    @abc.abstractmethod
    def redraw(self, generator: np.random.Generator, scheme: Resampling) -> NDArray:
        """Return one bootstrap sample, as `objective.resampled` takes it."""

    @abc.abstractmethod
    def _unidentified_warnings(self, names: NDArray) -> Iterator[str]: ...

    def after(self, continued: Self) -> Self:
        """Return an estimate that was continued from this one, with this one's starts and the work of both."""
        work = {key: count + continued.work[key] for key, count in self.work.items()}
        return replace(continued, attempts=self.attempts, work=work)

    @property
    def space(self) -> ParameterSpace:
        """The parameters' names and transforms."""
        return self.objective.space

    @cached_property
    def values(self) -> NDArray:
        """All parameters: free, fixed and from any first step."""
        return self.space.whole(self.point.x)

    @property
    def converged(self) -> bool:
        """Whether this is an optimum."""
        return self.stationary

    @cached_property
    def directions(self) -> Directions:
        """The rank check, in the parameters' own units. A parameter at a bound counts as fixed."""
        return Directions.of(self.point.root * (self.point.moving & ~self.point.at_bound))

    @cached_property
    def _stretch(self) -> NDArray:
        return self.space.stretch(self.point.x)

    def _in_coordinates(self, moves: Float[NDArray, "... free"]) -> NDArray:
        return moves / self._stretch

    @cached_property
    def _spread(self) -> NDArray:
        """The standard errors that the information gives. They stay large where a parameter runs to infinity."""
        return self.point.noise * np.linalg.norm(self.directions.basis, axis=1)

    @cached_property
    def _weak(self) -> NDArray:
        error = np.where(self.directions.unidentified, 0.0, self._spread)
        with np.errstate(all="ignore"):
            return weakly_identified(self.objective, self.point, error) & self.stationary

    @cached_property
    def _run_off(self) -> NDArray:
        """Marks the parameters that move nothing here but did at their start, as under perfect prediction."""
        point, start = self.point, self.space.part(self.space.start)
        found = ~point.moving & (point.x != start)
        with np.errstate(all="ignore"):
            for place in np.flatnonzero(found):
                back = np.where(np.arange(start.size) == place, start, point.x)
                found[place] = abs(self.objective.loss(back) - point.loss) > SAME_OPTIMUM * point.unit**2
        return found

    @cached_property
    def status(self) -> NDArray:
        """For each free parameter: estimated, unidentified, at bound, or weakly identified."""
        marks = [self.point.at_bound, self.directions.unidentified & ~self._run_off, self._weak | self._run_off]
        return np.select(marks, ["at bound", "unidentified", "weakly identified"], "estimated")

    @property
    def reliable(self) -> NDArray:
        """Marks the free parameters whose standard error means something."""
        return ~self.point.at_bound & ~self.directions.unidentified & self.converged

    def _hessian_products(self, central: bool) -> Float[NDArray, "direction parameter"]:
        """Return the Hessian of the loss times each identified direction, by differences of exact gradients."""
        point, space = self.point, self.space
        reach = np.where(self._weak & (point.magnitude > 0), point.magnitude, point.reach)
        with np.errstate(divide="ignore"):
            room = np.min(reach[:, None] / np.abs(self.directions.basis), axis=0)
        steps = STEP * np.minimum(point.unit, 0.1 * room)

        @np.errstate(all="ignore")
        def gradient(move: NDArray) -> NDArray:
            return self.objective.loss_and_gradient(space.whole(point.x + move))[1]

        centre = None if central else gradient(np.zeros(point.x.size))

        def product(index: int) -> NDArray:
            move = steps[index] * self.directions.basis[:, index]
            change = (gradient(move) - gradient(-move)) / 2 if centre is None else gradient(move) - centre
            return change / steps[index]

        rows = progress.over("Hessian", map_threads(product, range(steps.size)), steps.size)
        return np.reshape(list(rows), (-1, self.values.size))

    def flat_steps(self) -> Float[NDArray, "step free"]:
        """Return up to two large moves of the free parameters, each a random mix of all that move no data."""
        point, flat = self.point, self.directions.unidentified & ~self.point.at_bound
        count = min(2, round(float(np.trace(self.directions.flat * flat))))
        sizes = np.where(point.moving, point.size, 1.0)
        large = np.where(
            self.space.bounded, self._stretch, np.abs(point.x) + np.where(point.moving, point.own_error, 0)
        )
        large = np.where(large > 0, large, np.asarray(self.space.scale))
        steps = flat * (np.random.default_rng(0).normal(size=(count, flat.size)) @ self.directions.flat) / sizes
        for group in self.directions.flat_groups():
            steps[:, group] /= np.max(np.abs(steps[:, group]) / large[group], axis=1, keepdims=True) + 1e-300
        return steps

    @cached_property
    def chart(self) -> Chart:
        """The coordinates in which bootstrap replications search."""
        return replication_chart(self.objective, self.point, self._weak)

    def _wald(self, level: float, errors: str | None = None) -> pd.DataFrame:
        """Return the `estimates` table, with intervals that are symmetric in the unbounded coordinates."""
        space, raw, free = self.space, self.point.raw, np.asarray(self.space.free)
        variance = np.diag(self.covariance(errors))[: raw.size]
        error = np.sqrt(np.where(self.reliable, np.maximum(variance, 0.0), np.nan))
        table = pd.DataFrame({"parameter": space.names, "estimate": self.values})
        table.loc[free, "std_error"] = error * self._stretch
        for column, tail in (("lower", (1 - level) / 2), ("upper", (1 + level) / 2)):
            table.loc[free, column] = space.part(space.constrain(raw + ndtri(tail) * error))
        table["start"], table["status"] = np.asarray(space.start), "fixed"
        table.loc[free, "status"] = self.status if self.converged else "not converged"
        return table

    def parameters(self, level: float = 0.95, errors: Any = None) -> pd.DataFrame:
        """Return the estimates, with intervals that respect the bounds."""
        return self._wald(level, errors)

    def tables(self, level: float = 0.95) -> dict[str, pd.DataFrame]:
        """Return every table of the estimate, by name."""
        rows = [
            (index, a.point.value if a.point else np.nan, a.point.distance if a.point else np.nan, a.converged)
            for index, a in enumerate(self.attempts, start=1)
        ]
        starts = pd.DataFrame(rows, columns=["start", self.value_name, "distance", "converged"])
        return {"estimates": self.parameters(level), "starts": starts}

    def summary(self) -> dict[str, Any]:
        """Return what a referee asks for first."""
        return {
            "residual": self.point.distance,
            self.value_name: self.point.value,
            "free_parameters": self.point.x.size,
            "at_bound": int(self.point.at_bound.sum()),
            "errors": self.errors,
            "rank": self.directions.rank,
            "condition_number": self.directions.condition_number,
        } | self.work

    def failure(self) -> str | None:
        """Say why the estimate has not converged, or return None if it has."""
        if self.converged:
            return None
        return (
            f"The optimiser stopped {self.point.distance:.3g} standard errors from the {self.optimum[0]}, above "
            f"estimate.tolerance, after {self.work['jacobians']} rounds."
        )

    def _own_warnings(self, level: float) -> Iterator[str]:
        yield from ()

    def warnings(self, level: float = 0.95) -> list[str]:
        """Return what a reader of the estimates, and of their intervals at this level, has to know."""
        names, (one, several, best) = np.array(self.space.free_names), self.optimum
        found = [] if self.converged else [f"These are the optimiser's last values, not estimates. {self.failure()}"]
        found += self._unidentified_warnings(names)
        for status, advice in (
            ("at bound", "At a bound, and so without a standard error: {}."),
            ("weakly identified", f"{self.evidence} with {{}}, so their standard errors are a poor guide."),
        ):
            if (marked := self.status == status).any():
                found.append(advice.format(listing(names[marked], 12)))
        if self.point.kink is not None:
            found.append(f"The {one} lies on a kink. Standard errors use the slopes on one side of it.")
        found += self._own_warnings(level)
        points, margin = [(a.point.loss, a.converged) for a in self.attempts if a.point], SAME_OPTIMUM
        reached = [loss for loss, converged in points if converged]
        if reached and np.ptp(reached) > margin * self.point.unit**2:
            found.append(f"The starts reached different {several}; the {best} is reported. See the `starts` table.")
        if reached and min(loss for loss, _ in points) < min(reached) - margin * self.point.unit**2:
            found.append(f"A start that did not converge did better than this {one}. See the `starts` table.")
        return found
