"""Estimating the sorting model by simulated moments."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int
from numpy.typing import NDArray

from jaxsearch import progress
from jaxsearch.errors import ConvergenceError, InputError
from jaxsearch.inference.bootstrap import Resampling
from jaxsearch.inference.moments import MomentProblem, Moments, estimate_moments
from jaxsearch.inference.parameters import Parameter, family
from jaxsearch.models.core.estimation.fields import field_parameters, with_fields
from jaxsearch.models.core.estimation.moments import MomentEstimator, Targets
from jaxsearch.models.core.estimation.targets import (
    FieldMoments,
    Selection,
)
from jaxsearch.models.core.model import evaluate_outcomes, solve
from jaxsearch.models.core.stage import Arrays, Stage
from jaxsearch.models.core.study import Inputs
from jaxsearch.models.sorting.dynamics.cycle import STATISTICS, Sampling, simulate
from jaxsearch.models.sorting.dynamics.shocks import draw_histories
from jaxsearch.models.sorting.dynamics.stages import run_cycle
from jaxsearch.models.sorting.estimation.noise import Noise
from jaxsearch.models.sorting.estimation.targets import sorting_targets
from jaxsearch.models.sorting.model import Sorting
from jaxsearch.models.sorting.parameters import TECHNOLOGY
from jaxsearch.models.sorting.solve.steady_state import SteadyState
from jaxsearch.programs import jit

_NOT_ESTIMABLE = {
    "shock_persistence": "it moves the discrete path of states, which has no derivative. Compare runs at a few values",
    "initial_population": "it only selects among steady states",
    "cost_factor": "only their common scale can be. Free moving_cost",
}
_HISTORIES_AT_ONCE = 20


class SortingMoments(FieldMoments):
    """The targets as a function of the free parameters, along fixed paths of the shock."""

    template: Sorting
    states: Int[Array, "history period"] | None
    sampling: Sampling | None

    @property
    def continuous(self) -> bool:
        return self.template.smoothing is not None

    @jit
    def build(self, parameters: Float[Array, " parameter"]) -> Sorting:
        return with_fields(self.template, self.fields, parameters)

    def tables(self, model: Sorting, solution: SteadyState) -> Mapping[str, Any]:
        tables: dict[str, Any] = model.outcomes(solution) if self.select.tables - {"moments"} else {}
        if "moments" in self.select.tables:
            assert self.states is not None and self.sampling is not None
            tables["moments"] = _by_statistic(simulate(model, solution, self.states, self.sampling).moments.mean(0))
        return tables


def _by_statistic(moments: Float[Any, "series statistic"]) -> dict[str, Any]:
    return dict(zip(STATISTICS, moments.T, strict=True))


def _free_parameters(model: Sorting, names: Sequence[str]) -> tuple[tuple[str, ...], list[Parameter]]:
    unused = next(name for kind, name in TECHNOLOGY.items() if kind != model.production)
    reasons = _NOT_ESTIMABLE | {unused: f'it has no part in production = "{model.production}"'}
    for name in (name for name in names if family(name) in reasons):
        raise InputError(f"estimate.free names {name}, which cannot be estimated: {reasons[family(name)]}.")
    fields, parameters = field_parameters(model, names)
    # Amenities often start at 0, which says nothing of their size.
    scale = 0.1 * float(model.output_scale)
    return fields, [p._replace(scale=scale) if family(p.name) == "amenity" else p for p in parameters]


class SortingEstimator(MomentEstimator):
    """Adds a falling sequence of smoothing, and standard errors that simulate the noise of the cycle."""

    def __init__(self, inputs: Inputs, model: Sorting, sampling: Sampling | None, states: NDArray | None) -> None:
        self.config, settings = inputs.config, inputs.config.estimate
        self.rows = sorting_targets(inputs, model.locations, sampling, drawn=states is None)
        widths = [*settings.smoothing_path, inputs.config.numerics.smoothing]
        if (np.diff(widths) >= 0).any():
            raise InputError("estimate.smoothing_path must fall, and stay above numerics.smoothing, where it ends.")
        self.drawn = states is None and any(row.table == "moments" for row in self.rows)
        fields, parameters = _free_parameters(model, settings.free)
        paths = None if states is None else jnp.asarray(states[None])
        names, values = tuple(row.name for row in self.rows), np.array([row.value for row in self.rows])
        histories = "resampling simulated histories, for the data and for the simulation"
        moments = Moments(names, values, self._covariance)
        targets = Targets(moments, resampling=histories if self.drawn else "redrawing the targets", review=self._review)
        super().__init__(
            inputs, SortingMoments(model, fields, Selection(self.rows), paths, sampling), parameters, targets
        )
        self._noises: dict[bytes, Noise] = {}

    @cached_property
    def predict(self) -> SortingMoments:
        """The parametrisation with its histories drawn, which checking a config does not need."""
        if not self.drawn:
            return self._mapping
        return replace(self._mapping, states=jnp.asarray(self._histories(range(self.settings.simulations))))

    def parametrisation(self, grid_steps: int, smoothing: float | None = None) -> SortingMoments:
        """Return the parametrisation, at the config's smoothing or at another. Its grids are never refined."""
        if smoothing is None:
            return self.predict
        return replace(self.predict, template=self.predict.template.with_smoothing(smoothing))

    def _covariance(self, values: NDArray, smoothing: float | None = None) -> NDArray:
        return self.noise(self.parametrisation(0, smoothing), values).covariance()

    def _histories(self, numbers: range) -> NDArray:
        return draw_histories(self._mapping.template, self.config.simulate.periods, self.config.simulate.seed, numbers)

    def problem(self, grid_steps: int, smoothing: float | None = None) -> MomentProblem:
        """Return the problem, at the config's smoothing or at another."""
        moments = replace(self.targets.moments, covariance=partial(self._covariance, smoothing=smoothing))
        return replace(self._problem, predict=self.parametrisation(0, smoothing), moments=moments)

    def noise(self, predict: SortingMoments, values: NDArray) -> Noise:
        """Simulate the noise at some parameters, in histories other than those that the model's moments average."""
        if not self.drawn:
            return Noise(self.rows, None, 1)
        key = np.append(values, predict.template.smoothing or 0.0).tobytes()
        if key not in self._noises:
            model, first = predict.build(jnp.asarray(values)), self.settings.simulations
            if not (solution := solve(model)).converged:
                raise ConvergenceError(
                    f"The model has no solution at its starting values. {model.explain_failure(solution)}"
                )
            starts = range(first, first + self.settings.noise_histories, _HISTORIES_AT_ONCE)
            batches = (self._histories(range(start, start + _HISTORIES_AT_ONCE)) for start in starts)
            found = np.concatenate([run_cycle(model, solution, paths, predict.sampling).moments for paths in batches])
            cyclical = [row for row in self.rows if row.table == "moments"]
            series, statistics = zip(*((row.cells[0], STATISTICS.index(row.column)) for row in cyclical), strict=True)
            histories = found[: self.settings.noise_histories, series, statistics]
            if not (defined := np.isfinite(histories).all(axis=0)).all():
                name = cyclical[defined.argmin()].name
                raise ConvergenceError(
                    f"{name} is undefined in some histories, where its series is constant or reaches 0. Remove that "
                    "target, or start from other values."
                )
            self._noises[key] = Noise(self.rows, histories, first)
        return self._noises[key]

    def estimate(self, start: NDArray | None = None) -> tuple[Stage, Arrays]:
        legs = []
        for width in self.settings.smoothing_path:
            progress.say(f"  smoothing {width:g}")
            found = estimate_moments(self.problem(0, width), self.settings, start)
            start, table = found.values, found.parameters()[["parameter", "estimate"]]
            legs.append(table.assign(smoothing=width, converged=found.converged))
        stage, arrays = super().estimate(start)
        estimates = stage.tables["estimates"]
        if legs:
            last = {"smoothing": self.config.numerics.smoothing, "converged": not stage.failure}
            legs.append(estimates[["parameter", "estimate"]].assign(**last))
            stage.tables["smoothing_path"] = pd.concat(legs)[["smoothing", "parameter", "estimate", "converged"]]
        if not self.config.numerics.smoothing:
            stage.warnings.append(
                "With numerics.smoothing = 0 the moments jump, and their derivatives miss the jumps. The optimiser can "
                "stall and the standard errors are a poor guide. Set it to 2 to 6% of the mean surplus."
            )
        histories = self.noise(self.parametrisation(0), estimates["estimate"].to_numpy()).histories
        return stage, dict(arrays) | ({} if histories is None else {"histories": histories})

    def _review(self, values: NDArray, _: SteadyState) -> tuple[dict[str, pd.DataFrame], list[str]]:
        """Evaluate the targets at the estimate without smoothing."""
        predict = self.parametrisation(0)
        if predict.template.smoothing is None or not self.settings.unsmoothed_fit:
            return {}, []
        model = predict.build(jnp.asarray(values)).with_smoothing(0.0)
        if not (solution := solve(model)).converged:
            return {}, [
                "At the estimate no steady state was found with numerics.smoothing = 0, so that fit is missing."
            ]
        tables: dict[str, Any] = evaluate_outcomes(model, solution) if predict.select.tables - {"moments"} else {}
        if "moments" in predict.select.tables:
            cycle = run_cycle(model, solution, predict.states, predict.sampling)
            tables["moments"] = _by_statistic(np.mean(np.asarray(cycle.moments), axis=0))
        moments = self.targets.moments
        fit = {"moment": moments.names, "data": moments.values, "model": np.asarray(predict.select(tables))}
        return {"unsmoothed_fit": pd.DataFrame(fit)}, []

    def redraws(self, arrays: Arrays) -> Callable[[np.random.Generator, Resampling], NDArray]:
        noise = Noise(self.rows, arrays.get("histories"), self.settings.simulations)
        return lambda generator, _: self.targets.moments.values + noise.draw(generator)
