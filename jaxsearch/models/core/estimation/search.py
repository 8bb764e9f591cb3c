"""Estimating any model by a search, on grids that are fine enough at the estimate."""

import abc
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from numpy.typing import NDArray
from scipy.special import ndtri

from jaxsearch import progress
from jaxsearch.errors import ConvergenceError
from jaxsearch.inference.bootstrap import BootstrapSettings, Replication, Resampling
from jaxsearch.inference.parameters import ParameterSpace
from jaxsearch.inference.search.chart import STORED, Chart
from jaxsearch.inference.search.estimate import Estimate
from jaxsearch.inference.search.objective import Objective
from jaxsearch.inference.search.replicator import Replicator, replication_chart
from jaxsearch.models.core.estimator import (
    DIFFERENCE_STEP,
    Estimator,
    ModelFit,
    Resampler,
    principal_steps,
)
from jaxsearch.models.core.grids import finer_by, refine_levels
from jaxsearch.models.core.model import Model
from jaxsearch.models.core.stage import Arrays, Frames, Stage
from jaxsearch.numerics.batches import gradient_bytes


class ParameterMap(eqx.Module):
    """The way from a vector of estimated parameters to a model, and on to what is compared with the data."""

    template: Model
    """Holds the grids, and everything that is not estimated."""

    @abc.abstractmethod
    def build(self, parameters: Float[Array, " parameter"]) -> Model:
        """Return the model at these parameters."""

    @abc.abstractmethod
    def __call__(self, parameters: Float[Array, " parameter"]) -> Array:
        """Return the moments or each observation's log-likelihood, NaN where the model has no solution."""


class Restored(NamedTuple):
    """What a stored estimate's replications need."""

    objective: Objective
    opening: Any
    redraw: Callable[[np.random.Generator, Resampling], NDArray]
    resampling: str
    """What is resampled, in words that follow "500 replications by"."""
    first_places: NDArray
    """Where the results of a first step lie among the parameters."""


class SearchEstimator(Estimator):
    """What estimation by moments and by maximum likelihood share."""

    settings: Any
    level: float
    space: ParameterSpace
    _mapping: Any

    @abc.abstractmethod
    def search(self, grid_steps: int, start: NDArray | None = None) -> Estimate:
        """Estimate with the grids refined `grid_steps` times."""

    @abc.abstractmethod
    def review(self, values: NDArray, model: Model) -> tuple[Frames, list[str]]:
        """Return tables of fit in the data's own units, and warnings."""

    @abc.abstractmethod
    def arrays(self, estimate: Any) -> dict[str, Any]:
        """Return what `restored` needs beside the arrays that every estimate stores."""

    @abc.abstractmethod
    def restored(self, arrays: Arrays) -> Restored:
        """Rebuild the objective of a stored estimate."""

    def runs_away(self, model: Model) -> bool:
        """Whether a search that stalled at this model has gone where finer grids would not save it."""
        return False

    def explain_failure(self, estimate: Any) -> str:
        """Say why an estimate has not converged, and what to try."""
        return estimate.failure()

    def parametrisation(self, grid_steps: int) -> Any:
        """Return the mapping with its grids refined `grid_steps` times."""
        return replace(self._mapping, template=finer_by(self._mapping.template, grid_steps))

    def starting_model(self) -> Model:
        """Return the model at the starting values."""
        return self._mapping.build(self.space.start)

    def estimate(self, start: NDArray | None = None) -> tuple[Stage, Arrays]:
        """Estimate from the config's starting values, or go on from all the parameters of an earlier search."""
        # The start only has to lead near the estimate, where the grids are checked in earnest.
        steps = _further_steps(self.starting_model(), slack=10)
        estimate = self.search(steps, start)
        while True:
            model = self.parametrisation(steps).build(jnp.asarray(estimate.values))
            # An optimiser also stalls where the grids become too coarse to solve on.
            if (not estimate.converged and self.runs_away(model)) or not (further := _further_steps(model)):
                break
            progress.say("  the estimate needs a finer grid")
            steps += further
            estimate = estimate.after(self.search(steps, estimate.values))
        fit, warnings = self.review(estimate.values, model)
        facts = estimate.summary() | {"grids": model.grid_sizes()}
        stage = Stage(estimate.tables(self.level), facts, estimate.warnings(self.level) + warnings)
        arrays = {"raw": estimate.point.raw, "free_values": estimate.point.x, "grid_steps": steps}
        if not estimate.converged:
            # The first warning only repeats the failure.
            stage.failure, stage.warnings = self.explain_failure(estimate), stage.warnings[1:]
            return stage, {name: np.asarray(array) for name, array in arrays.items()}
        stage.tables |= fit
        arrays |= {"covariance": estimate.covariance(), "reliable": estimate.reliable, "flat": estimate.flat_steps()}
        arrays |= estimate.chart.arrays()
        arrays |= {"at_bound": estimate.point.at_bound} | self.arrays(estimate)
        return stage, {name: np.asarray(array) for name, array in arrays.items()}

    def restore(self, arrays: Arrays) -> "SearchFit":
        return SearchFit(self.parametrisation(int(arrays["grid_steps"])), self.restored(arrays), arrays)


def _further_steps(model: Model, slack: float = 1) -> int:
    return 0 if model.finer() is None else refine_levels(model, slack=slack).steps


class _NamedReplicator(eqx.Module):
    replicator: Replicator

    def __call__(self, draw: Array) -> Replication:
        return _named(self.replicator(draw))

    def on_host(self, draw: NDArray) -> Replication:
        return _named(self.replicator.on_host(draw))


def _named(found: Replication) -> Replication:
    return found._replace(estimates={"estimates": found.estimates})


class SearchFit(ModelFit):
    """A stored estimate. Release 0.1.0 stored fewer arrays, and what they lack is computed when it is needed."""

    def __init__(self, mapping: ParameterMap, restored: Restored, arrays: Arrays) -> None:
        self.mapping, self.restored, self.arrays, self.space = mapping, restored, arrays, restored.objective.space
        self.x = arrays["free_values"] if "free_values" in arrays else self.space.at(arrays["raw"])
        self.names, self.values = self.space.names, self.space.whole(self.x)
        at_bound = arrays.get("at_bound", np.zeros(self.x.size, dtype=bool))
        drawn = np.concatenate([np.asarray(self.space.free)[arrays["reliable"] | at_bound], restored.first_places])
        self.reliable = np.isin(np.arange(len(self.names)), drawn)
        self.unreliable = int(np.sum(arrays.get("at_bound", ~arrays["reliable"])))

    def model(self, values: NDArray) -> Model:
        return self.mapping.build(jnp.asarray(values))

    def _chart(self) -> Chart:
        if all(name in self.arrays for name in STORED):
            return Chart.of(self.space, self.x, *(self.arrays[name] for name in STORED))
        if (point := self.restored.objective.at(self.x)) is None:
            raise ConvergenceError("The model has no solution at the stored estimate. Estimate again, with --force.")
        return replication_chart(self.restored.objective, point, ~self.arrays["reliable"] & ~point.at_bound)

    def resampler(self, settings: BootstrapSettings) -> Resampler:
        objective, opening, redraw, resampling, _ = self.restored
        at_bound = bool(np.any(self.arrays.get("at_bound", False)))
        replicator = _NamedReplicator(Replicator(objective, self._chart(), opening, settings))
        return Resampler(
            resampling,
            lambda generator: redraw(settings.numbers(generator, at_bound), settings.weights),
            replicator,
            on_device=True,
            bytes_each=gradient_bytes(self.mapping, jnp.asarray(self.values)),
            from_host=replicator.on_host,
        )

    def delta_points(self) -> Iterator[tuple[NDArray, float]]:
        # Directions that move no data have no variance here, so an identified outcome gets its own.
        places = np.concatenate([np.asarray(self.space.free), self.restored.first_places])
        first, stretch = self.values[self.restored.first_places], self.space.stretch(self.x)
        slopes = np.concatenate([stretch, np.ones(first.size)])
        sizes = np.concatenate([np.where(self.space.bounded, stretch, np.nan), np.full(first.size, np.nan)])
        covariance = self.arrays["covariance"] * np.outer(slopes, slopes)
        errors = np.sqrt(np.abs(np.diag(covariance)))
        sizes = np.where(np.isnan(sizes), np.minimum(np.abs(self.values[places]) + errors, 1e3 * errors), sizes)
        for step, weight in principal_steps(covariance, sizes):
            values = self.values.copy()
            values[places] += step
            yield values, weight

    def at_level(self, estimates: pd.DataFrame, level: float) -> pd.DataFrame | None:
        if len(self.extremes()) or self.restored.first_places.size:
            return None
        table, free = estimates.copy(), np.asarray(self.space.free)
        for kind in (column.removesuffix("std_error") for column in estimates if column.endswith("std_error")):
            reach = ndtri((1 + level) / 2) * table.loc[free, f"{kind}std_error"].to_numpy() / self.space.stretch(self.x)
            for end, sign in (("lower", -1), ("upper", 1)):
                table.loc[free, kind + end] = self.space.part(self.space.constrain(self.arrays["raw"] + sign * reach))
        return table

    def flat_directions(self) -> list[tuple[NDArray, NDArray]]:
        whole, steps = self.space.whole, DIFFERENCE_STEP * self.arrays.get("flat", np.zeros(0))
        return [(whole(self.x - step), whole(self.x + step)) for step in steps]

    def extremes(self) -> list[NDArray]:
        return [self.space.whole(self.space.at(raw)) for raw in self.arrays.get("ends", ())]
