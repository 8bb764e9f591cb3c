"""Estimating the sorting model by simulated moments."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, cast

import equinox as eqx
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
from jaxsearch.models.core.estimation.moments import MomentEstimator, Parametrisation, Targets
from jaxsearch.models.core.estimation.targets import field_parameters, with_fields
from jaxsearch.models.core.model import evaluate_outcomes, solve
from jaxsearch.models.core.stage import Arrays, Stage
from jaxsearch.models.core.study import Inputs
from jaxsearch.models.sorting.dynamics.cycle import STATISTICS, Sampling, simulate
from jaxsearch.models.sorting.dynamics.shocks import draw_histories
from jaxsearch.models.sorting.dynamics.stages import run_cycle
from jaxsearch.models.sorting.estimation.noise import Noise
from jaxsearch.models.sorting.estimation.targets import Target, positions, read_targets
from jaxsearch.models.sorting.model import Sorting
from jaxsearch.models.sorting.outcomes import AGGREGATES, FLOWS, LOCATIONS
from jaxsearch.models.sorting.parameters import TECHNOLOGY
from jaxsearch.models.sorting.solve.steady_state import SteadyState
from jaxsearch.programs import jit

_NOT_ESTIMABLE = {
    "shock_persistence": "it moves the discrete path of states, which has no derivative. Compare runs at a few values",
    "initial_population": "it only selects among steady states",
    "cost_factor": "only their common scale can be. Free moving_cost",
}
_HISTORIES_AT_ONCE = 20


class SortingMoments(Parametrisation):
    """The targets as a function of the free parameters, along fixed paths of the shock."""

    template: Sorting
    fields: tuple[str, ...] = eqx.field(static=True)
    picks: dict[str, Int[Array, " target"]]
    """For each table with targets, their places in it."""
    states: Int[Array, "history period"] | None
    sampling: Sampling | None

    @property
    def continuous(self) -> bool:
        return self.template.smoothing is not None

    @jit
    def build(self, parameters: Float[Array, " parameter"]) -> Sorting:
        return cast(Sorting, with_fields(self.template, self.fields, parameters))

    def moments(self, model: Sorting, solution: SteadyState) -> Float[Array, " moment"]:
        tables = {}
        if self.picks.keys() - {"moments"}:
            tables = {name: jnp.stack(table.values) for name, table in model.outcomes(solution).items()}
        if "moments" in self.picks:
            assert self.states is not None and self.sampling is not None
            tables["moments"] = simulate(model, solution, self.states, self.sampling).moments.mean(axis=0).T
        return self.pick(tables)

    def pick(self, tables: dict[str, Any]) -> Array:
        """Return the targets' entries of some tables, whose first axis is the column."""
        return jnp.concatenate([tables[name].ravel()[places] for name, places in sorted(self.picks.items())])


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
        self.rows: list[Target] = read_targets(inputs, model.locations, sampling, drawn=states is None)
        widths = [*settings.smoothing_path, inputs.config.numerics.smoothing]
        if (np.diff(widths) >= 0).any():
            raise InputError("estimate.smoothing_path must fall, and stay above numerics.smoothing, where it ends.")
        count = len(model.locations)
        shapes = {"aggregates": (len(AGGREGATES),), "locations": (len(LOCATIONS), count)}
        shapes |= {
            "flows": (len(FLOWS), count, count),
            "moments": (len(STATISTICS), len((sampling or Sampling()).names)),
        }
        picks = {name: positions(self.rows, name, shapes[name]) for name in {row.table for row in self.rows}}
        self.drawn = "moments" in picks and states is None
        fields, parameters = _free_parameters(model, settings.free)
        paths = None if states is None else jnp.asarray(states[None])
        self.predict = SortingMoments(model, fields, {k: jnp.asarray(v) for k, v in picks.items()}, paths, sampling)
        # The real covariance takes a simulation, and checking a config solves nothing.
        names, values = tuple(row.name for row in self.rows), np.array([row.value for row in self.rows])
        unweighted = Moments(names, values, np.eye(len(names)))
        how = (
            "resampling simulated histories, for the data and for the simulation"
            if self.drawn
            else "redrawing the targets"
        )
        targets = Targets(unweighted, lambda *_: values, how, self._review)
        super().__init__(inputs, self.predict, parameters, targets)
        self._noises: dict[bytes, Noise] = {}

    def parametrisation(self, grid_steps: int) -> SortingMoments:
        """Return the parametrisation, with its histories drawn."""
        if self.predict.states is None and self.drawn:
            paths = self._histories(range(self.settings.simulations))
            self.predict = replace(self.predict, states=jnp.asarray(paths))
        return self.predict

    def _histories(self, numbers: range) -> NDArray:
        return draw_histories(self.predict.template, self.config.simulate.periods, self.config.simulate.seed, numbers)

    def problem(self, grid_steps: int, smoothing: float | None = None) -> MomentProblem:
        """Return the problem, at the config's smoothing or at another."""
        predict = self.parametrisation(0)
        if smoothing is not None:
            predict = replace(predict, template=predict.template.with_smoothing(smoothing))
        moments = replace(self.targets.moments, covariance=lambda values: self.noise(predict, values).covariance())
        return replace(super().problem(0), predict=predict, moments=moments)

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
            found = found[: self.settings.noise_histories].swapaxes(1, 2)
            histories = found.reshape(len(found), -1)[:, np.asarray(predict.picks["moments"])]
            if not (defined := np.isfinite(histories).all(axis=0)).all():
                name = [row.name for row in self.rows if row.table == "moments"][defined.argmin()]
                raise ConvergenceError(
                    f"{name} is undefined in some histories, where its series is constant or reaches 0. Remove that "
                    "target, or start from other values."
                )
            self._noises[key] = Noise(self.rows, histories, first)
        return self._noises[key]

    def estimate(self) -> tuple[Stage, Arrays]:
        legs, given = [], self.settings
        for width in given.smoothing_path:
            progress.say(f"  smoothing {width:g}")
            found = estimate_moments(self.problem(0, width), self.settings)
            legs.append(
                found.parameters()[["parameter", "estimate"]].assign(smoothing=width, converged=found.converged)
            )
            start = dict(zip(self.space.free_names, found.values[np.asarray(self.space.free)].tolist(), strict=True))
            self.settings = given.model_copy(update={"start": start, "starts": 1})
        stage, arrays = super().estimate()
        self.settings, estimates = given, stage.tables["estimates"]
        estimates["start"] = np.asarray(self.space.start)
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
        tables = {}
        if predict.picks.keys() - {"moments"}:
            tables = {name: np.stack(table.values) for name, table in evaluate_outcomes(model, solution).items()}
        if "moments" in predict.picks:
            tables["moments"] = np.mean(
                np.asarray(run_cycle(model, solution, predict.states, predict.sampling).moments), axis=0
            ).T
        moments = self.targets.moments
        fit = {"moment": moments.names, "data": moments.values, "model": np.asarray(predict.pick(tables))}
        return {"unsmoothed_fit": pd.DataFrame(fit)}, []

    def redraws(self, arrays: Arrays) -> Callable[[np.random.Generator, Resampling], NDArray]:
        noise = Noise(self.rows, arrays.get("histories"), self.settings.simulations)
        return lambda generator, _: self.targets.moments.values + noise.draw(generator)
