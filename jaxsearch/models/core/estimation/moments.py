"""Estimating any equilibrium model by moments."""

import abc
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from jaxsearch.data.tables import Column, Schema, Table
from jaxsearch.errors import InputError
from jaxsearch.inference.bootstrap import Resampling, normal_redraws
from jaxsearch.inference.moments import MomentEstimate, MomentProblem, Moments, estimate_moments
from jaxsearch.inference.moments.objective import Opening
from jaxsearch.inference.moments.weights import Weights
from jaxsearch.inference.parameters import Parameter
from jaxsearch.models.core.estimation.search import ParameterMap, Restored, SearchEstimator
from jaxsearch.models.core.model import Model
from jaxsearch.models.core.solve_cache import solved
from jaxsearch.models.core.stage import Arrays, Frames
from jaxsearch.models.core.study import Inputs

_WEIGHTS = Schema(
    (Column("moment", "id"), Column("other", "id", required=False, blank=True), Column("weight")), ("moment", "other")
)


class Parametrisation(ParameterMap):
    """The way from a vector of estimated parameters to a model, and on to its moments."""

    @property
    def continuous(self) -> bool:
        """Whether the moments are known not to jump, so that their slopes need no check against secants."""
        return False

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
    redraw: Callable[[np.random.Generator, Resampling], NDArray] | None = None
    """Returns the moments of one bootstrap sample. Without it, they are drawn from their normal law."""
    resampling: str = "normal redraws of the targets"
    review: Callable[[NDArray, Any], tuple[Frames, list[str]]] = lambda values, solution: ({}, [])
    """Takes the estimate and its solution. Returns tables of fit in the data's own units, and warnings."""
    advice: str = ""
    """What the model suggests when the optimiser does not converge."""
    runs_away: Callable[[Any, Any], bool] | None = None
    """Takes the model at which a search stalled, and its solution. True ends the search, with no finer grid tried."""


class MomentEstimator(SearchEstimator):
    """Reads `[estimate]`, which must extend `MomentSettings`, and the optional `weights` table."""

    def __init__(
        self, inputs: Inputs, parametrisation: Parametrisation, parameters: Sequence[Parameter], targets: Targets
    ) -> None:
        self.settings, self.level, self.targets = inputs.config.estimate, inputs.config.intervals.level, targets
        self._mapping, table = parametrisation, inputs.read_optional("weights", _WEIGHTS)
        weights = _weight_matrix(table, targets.moments.names) if table else None
        self._problem = MomentProblem(parametrisation, parameters, targets.moments, weights)
        self.space = self._problem.space(self.settings)
        self._problem.check_weights(self.settings)

    def problem(self, grid_steps: int) -> MomentProblem:
        """Return the problem with the grids refined `grid_steps` times."""
        return replace(self._problem, predict=self.parametrisation(grid_steps))

    def search(self, grid_steps: int, start: NDArray | None = None) -> MomentEstimate:
        return estimate_moments(self.problem(grid_steps), self.settings, start)

    def review(self, values: NDArray, model: Model) -> tuple[Frames, list[str]]:
        return self.targets.review(values, solved(model))

    def runs_away(self, model: Model) -> bool:
        return bool(self.targets.runs_away and self.targets.runs_away(model, solved(model)))

    def explain_failure(self, estimate: MomentEstimate) -> str:
        return f"{estimate.failure()} {self.targets.advice}".strip()

    def arrays(self, estimate: MomentEstimate) -> dict[str, Any]:
        point, weights = estimate.point, estimate.objective.weights
        arrays = {"predicted": point.predicted, "jacobian": point.jacobian * self.space.stretch(point.x)}
        arrays |= {"scale": weights.scale, "linked": weights.linked, "mixing": weights.mixing}
        return arrays | {"secants": estimate.objective.secants}

    def redraws(self, arrays: Arrays) -> Callable[[np.random.Generator, Resampling], NDArray]:
        """Return the function that draws the moments of one bootstrap sample."""
        if self.targets.redraw:
            return self.targets.redraw
        moments = self.targets.moments
        redraw = normal_redraws(moments.values, arrays.get("moment_covariance", np.asarray(moments.covariance)))
        return lambda generator, _: redraw(generator)

    def restored(self, arrays: Arrays) -> Restored:
        weights = Weights(*(jnp.asarray(arrays[name]) for name in ("scale", "linked", "mixing")))
        problem = replace(self._problem, predict=self.parametrisation(int(arrays["grid_steps"])))
        objective, redraw, data = problem.objective(self.settings, weights, None), self.redraws(arrays), problem.moments
        jacobian = arrays["jacobian"] / self.space.stretch(arrays.get("free_values", self.space.at(arrays["raw"])))
        # Replications take so many gradients that a reverse pass is worth compiling.
        objective = replace(objective, forward=False)
        if arrays.get("secants", False):
            objective = objective.with_fixed_slopes(jacobian)
        opening = Opening(jnp.asarray(arrays["predicted"]), jnp.asarray(weights.times(jacobian)))

        def with_simulation_noise(generator: np.random.Generator, scheme: Resampling) -> NDArray:
            drawn = redraw(generator, scheme)
            return drawn + (self.settings.inflation**0.5 - 1) * (drawn - data.values)

        return Restored(objective, opening, with_simulation_noise, self.targets.resampling, np.zeros(0, dtype=int))


def _weight_matrix(table: Table, names: tuple[str, ...]) -> NDArray:
    frame = table.frame
    frame["other"] = frame["other"].fillna(frame["moment"]) if "other" in frame else frame["moment"]
    matrix = table.to_symmetric("weight", names, "the moments of this estimation")
    if (negative := ((frame["moment"] == frame["other"]) & (frame["weight"] < 0)).to_numpy()).any():
        table.fail(int(negative.argmax()), "the weight of a moment with itself must be at least 0.")
    if (absent := np.isnan(np.diag(matrix))).any() or not np.nan_to_num(matrix).any():
        raise InputError(f"{table.origin} has no weight for {names[absent.argmax()]}. List every moment; 0 drops one.")
    return np.nan_to_num(matrix)
