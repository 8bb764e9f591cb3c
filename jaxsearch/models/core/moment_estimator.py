"""Estimating any equilibrium model by moments, on grids that are fine enough at the estimate."""

import abc
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from jaxsearch import progress
from jaxsearch.data.tables import Column, Schema, Table
from jaxsearch.errors import InputError
from jaxsearch.inference.bootstrap import BootstrapSettings, Replicator, Resampling
from jaxsearch.inference.minimise import Linearised
from jaxsearch.inference.moments import Moments, Objective, Predictions, Weights
from jaxsearch.inference.parameters import Parameter
from jaxsearch.inference.smm import MomentProblem, estimate_moments
from jaxsearch.models.core.model import Model, solve
from jaxsearch.models.core.refinement import finer_by, refine_levels
from jaxsearch.models.core.study import Arrays, Estimator, Fit, Frames, Inputs, Resampler, Stage, principal_steps
from jaxsearch.numerics.batches import gradient_bytes

_WEIGHTS = Schema(
    (Column("moment", "id"), Column("other", "id", required=False, blank=True), Column("weight")), ("moment", "other")
)


class Parametrisation(eqx.Module):
    """The way from a vector of estimated parameters to a model, and on to its moments."""

    template: Model
    """Holds the grids, and everything that is not estimated."""

    @abc.abstractmethod
    def build(self, parameters: Float[Array, " parameter"]) -> Model:
        """Return the model at these parameters."""

    @abc.abstractmethod
    def moments(self, model: Any, solution: Any) -> Float[Array, " moment"]:
        """Return the model's counterparts of the data's moments."""

    def __call__(self, parameters: Float[Array, " parameter"]) -> Float[Array, " moment"]:
        model = self.build(parameters)
        solution = model.solve()
        return jnp.where(solution.converged, self.moments(model, solution), jnp.nan)


@dataclass(frozen=True)
class Targets:
    """The data's side of an estimation by moments."""

    moments: Moments
    redraw: Callable[[np.random.Generator, Resampling], NDArray]
    """Returns the moments of one bootstrap sample."""
    resampling: str
    review: Callable[[NDArray, Any], tuple[Frames, list[str]]]
    """Takes the estimate and its solution. Returns tables of fit in the data's own units, and warnings."""
    advice: str = ""
    """What the model suggests when the optimiser does not converge. It comes before the general advice."""


class MomentEstimator(Estimator):
    """Reads `[estimate]`, which must extend `MomentSettings`, and the optional `weights` table."""

    def __init__(
        self, inputs: Inputs, parametrisation: Parametrisation, parameters: Sequence[Parameter], targets: Targets
    ) -> None:
        self.settings, self.level, self.targets = inputs.config.estimate, inputs.config.intervals.level, targets
        self._parametrisation, table = parametrisation, inputs.read_optional("weights", _WEIGHTS)
        weights = _weight_matrix(table, targets.moments.names) if table else None
        self._problem = MomentProblem(parametrisation, parameters, targets.moments, weights)
        self.space = self._problem.space(self.settings)
        self._problem.first_weights(self.settings, targets.moments.covariance_at(np.asarray(self.space.start)))

    def parametrisation(self, grid_steps: int) -> Parametrisation:
        """Return the parametrisation with its grids refined `grid_steps` times."""
        return replace(self._parametrisation, template=finer_by(self._parametrisation.template, grid_steps))

    def problem(self, grid_steps: int) -> MomentProblem:
        """Return the problem on those grids."""
        return replace(self._problem, predict=self.parametrisation(grid_steps))

    def starting_model(self) -> Model:
        """Return the model at the starting values."""
        return self._parametrisation.build(self.space.start)

    def estimate(self) -> tuple[Stage, Arrays]:
        # The start only has to lead near the estimate, where the grids are checked in earnest.
        steps = refine_levels(self.starting_model(), slack=10).steps
        estimate = estimate_moments(self.problem(steps), self.settings)
        while True:
            model = self.parametrisation(steps).build(jnp.asarray(estimate.values))
            # An optimiser also stalls where the grids become too coarse to solve on.
            if not (further := refine_levels(model).steps):
                break
            progress.say("  the estimate needs a finer grid")
            steps += further
            estimate = estimate.after(estimate_moments(self.problem(steps), self.settings, start=estimate.values))
        fit, warnings = self.targets.review(estimate.values, solve(model))
        facts = estimate.summary() | {"grids": model.grid_sizes()}
        stage = Stage(estimate.tables(self.level), facts, estimate.warnings() + warnings)
        if estimate.converged:
            stage.tables |= fit
        else:
            stage.failure = (
                f"The optimiser stopped {estimate.point.distance:.3g} standard errors from the minimum, above "
                f"estimate.tolerance ({self.settings.tolerance:g}), after {estimate.work['jacobians']} Jacobians. "
                f"{self.targets.advice and self.targets.advice + ' '}"
                "Raise estimate.max_rounds or estimate.starts, fix weakly identified parameters, or lower the weight "
                "of a block that cannot be fitted (see tables/moment_blocks.csv)."
            )
        point, weights = estimate.point, estimate.objective.weights
        arrays = {"raw": point.raw, "predicted": point.predicted, "jacobian": point.jacobian, "grid_steps": steps}
        arrays |= {"scale": weights.scale, "linked": weights.linked, "mixing": weights.mixing}
        arrays |= {"covariance": estimate.sandwich.covariance, "reliable": estimate.reliable}
        return stage, {name: np.asarray(array) for name, array in arrays.items()}

    def restore(self, arrays: Arrays) -> "MomentFit":
        return MomentFit(self, arrays)


class MomentFit(Fit):
    """A stored estimate by moments."""

    def __init__(self, estimator: MomentEstimator, arrays: Arrays) -> None:
        self.targets, self.space, self.arrays = estimator.targets, estimator.space, arrays
        self.parametrisation = estimator.parametrisation(int(arrays["grid_steps"]))
        self.names, self.values = self.space.names, np.asarray(self.space.constrain(arrays["raw"]))
        self.reliable = np.isin(np.arange(len(self.names)), np.asarray(self.space.free)[arrays["reliable"]])
        self.unreliable = int(np.sum(~arrays["reliable"]))

    def model(self, values: NDArray) -> Model:
        return self.parametrisation.build(jnp.asarray(values))

    def resampler(self, settings: BootstrapSettings) -> Resampler:
        weights = Weights(*(jnp.asarray(self.arrays[name]) for name in ("scale", "linked", "mixing")))
        data = jnp.asarray(self.targets.moments.values)
        objective = Objective(Predictions(self.parametrisation, self.space), weights, data)
        point = Linearised.at(objective, *(self.arrays[name] for name in ("raw", "predicted", "jacobian")))
        return Resampler(
            self.targets.resampling,
            lambda generator: self.targets.redraw(generator, settings.weights),
            Replicator(objective, point, settings),
            on_device=True,
            bytes_each=gradient_bytes(self.parametrisation, jnp.asarray(self.values)),
        )

    def nudges(self) -> Iterator[tuple[NDArray, float]]:
        reliable = self.arrays["reliable"]
        for step, weight in principal_steps(self.arrays["covariance"] * np.outer(reliable, reliable)):
            yield np.asarray(self.space.constrain(self.arrays["raw"] + step)), weight


def _weight_matrix(table: Table, names: tuple[str, ...]) -> NDArray:
    frame = table.frame
    frame["other"] = frame["other"].fillna(frame["moment"]) if "other" in frame else frame["moment"]
    rows, columns = (table.codes(side, names, "the moments of this estimation") for side in ("moment", "other"))
    weight, matrix = frame["weight"].to_numpy(), np.zeros((len(names), len(names)))
    matrix[rows, columns] = weight
    matrix[columns, rows] = weight
    if (uneven := ~np.isclose(matrix[rows, columns], weight)).any():
        table.fail(int(uneven.argmax()), "this weight differs from that of the same two moments in the other order.")
    if (negative := (rows == columns) & (weight < 0)).any():
        table.fail(int(negative.argmax()), "the weight of a moment with itself must be at least 0.")
    if (absent := ~np.isin(np.arange(len(names)), rows[rows == columns])).any() or not matrix.any():
        raise InputError(f"{table.origin} has no weight for {names[absent.argmax()]}. List every moment; 0 drops one.")
    return matrix
