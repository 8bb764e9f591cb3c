"""A finished estimation, as later stages and worker processes rebuild it from the results folder."""

import copy
from collections.abc import Collection, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array
from numpy.typing import NDArray

from jaxsearch.errors import InputError
from jaxsearch.models.core.estimator import ModelFit
from jaxsearch.models.core.grids import Tables, finer_by
from jaxsearch.models.core.model import Axes, Model, solve
from jaxsearch.models.core.scenarios.changes import counterfactual_tables, derivative_tables, marked_outcomes
from jaxsearch.models.core.solve_cache import solved
from jaxsearch.runner.job import Job, Scenario
from jaxsearch.runner.stages.policy import measure_names
from jaxsearch.runner.stages.solving import changed_model, scenario_jacobian
from jaxsearch.runner.store.writer import ESTIMATE_FILE


def baseline_of(name: str, tables: Mapping[str, Any]) -> Any:
    """Return the baseline's counterpart of an outcome table such as `subsidy.cities_change`, or else that table."""
    return tables.get(name.rpartition(".")[2].removesuffix("_change"), tables[name])


class Fitted:
    """The estimate, and every outcome of the run as a function of the parameters."""

    def __init__(self, job: Job, state: Path, stages: Mapping[str, Any]) -> None:
        if not (
            job.study.estimator and stages.get("estimate", {}).get("converged") and (state / ESTIMATE_FILE).is_file()
        ):
            raise InputError(
                f"{state.parents[1]} holds no converged estimate of {job.config.path} and its present data."
            )
        self.job, self.state, self.stages = job, state, stages
        self._solutions: dict[str, Any] = {}
        with np.load(state / ESTIMATE_FILE) as stored:
            self.fit = job.study.estimator.restore(dict(stored))

    @property
    def model_fit(self) -> ModelFit:
        """The estimate of an equilibrium study."""
        assert isinstance(self.fit, ModelFit), "Only an equilibrium study has outcomes."
        return self.fit

    @property
    def labels(self) -> Axes:
        """The labels of the outcome tables."""
        model, search = self.job.study.model, self.job.config.values.optimize
        return {**(model.labels if model else {}), "measure": measure_names(search) if search else ()}

    @property
    def has_outcomes(self) -> bool:
        """Whether any outcome gets an interval. The gain of a policy search always does."""
        wanted = self.job.config.values.intervals.tables != [] or self.job.policy is not None
        return wanted and self.job.study.model is not None

    @cached_property
    def _scenarios(self) -> list[Scenario]:
        return self.job.scenarios(self.stages)

    @property
    def scenario_names(self) -> list[str]:
        """The scenarios whose outcomes this gives."""
        return [scenario.name for scenario in self._scenarios]

    @property
    def has_derivatives(self) -> bool:
        """Whether one of those scenarios is a derivative."""
        return any(scenario.kind != "counterfactual" for scenario in self._scenarios)

    def with_scenarios(self, names: Collection[str | None]) -> "Fitted":
        """Return this estimate with the outcomes of the baseline and of these scenarios alone."""
        fewer = copy.copy(self)
        fewer._scenarios = [scenario for scenario in self.job.scenarios(self.stages) if scenario.name in names]
        return fewer

    def refined_counterfactuals(self) -> list[str]:
        """Return the names of the counterfactuals that needed finer grids than the baseline."""
        return [s.name for s in self._scenarios if s.kind == "counterfactual" and self.stages[s.stage]["grid_steps"]]

    def on_baseline_grids(self, names: Collection[str]) -> "Fitted":
        """Return this estimate with these scenarios solved on the baseline's grids."""
        coarse, chosen = copy.copy(self), [s.stage for s in self._scenarios if s.name in names]
        coarse.stages = {**self.stages, **{stage: self.stages[stage] | {"grid_steps": 0} for stage in chosen}}
        coarse._solutions = {}
        return coarse

    def _solution_at_estimate(self, scenario: Scenario) -> Any:
        """Return a counterfactual's solution at the estimate, from which those at other values start."""
        if scenario.name not in self._solutions:
            model = self.model_fit.model(self.model_fit.values)
            steps = self.stages["baseline"]["grid_steps"] + self.stages[scenario.stage]["grid_steps"]
            self._solutions[scenario.name] = solved(changed_model(finer_by(model, steps), scenario.edits))
        return self._solutions.get(scenario.name)

    def solve_at_estimate(self) -> None:
        """Find the solutions from which scenarios start, which has to come before `outcomes` is traced."""
        for scenario in self._scenarios:
            if scenario.kind == "counterfactual":
                self._solution_at_estimate(scenario)

    def outcomes(self, values: NDArray) -> Tables:
        """Return the tables that get intervals, at some values of the parameters."""
        return self.outcomes_of(self.model_fit.model(values))

    def flat_outcomes(self, values: Any) -> dict[str, Array]:
        """Return each of those tables as one vector. For an estimate by a search, this can be traced."""
        return {name: ravel_pytree(table.values)[0] for name, table in self.outcomes(values).items()}

    def outcomes_at_estimate(self) -> Tables:
        """Return the tables that get intervals, if there are any."""
        return self.outcomes(self.model_fit.values) if self.has_outcomes else {}

    def outcomes_of(self, model: Model) -> Tables:
        """Return the tables that get intervals, NaN where a solve fails. A scenario's are named `<name>.<table>`."""
        wanted = self.job.config.values.intervals.tables
        model = finer_by(model, self.stages["baseline"]["grid_steps"])
        solutions = {0: solve(model)}
        baselines = {0: marked_outcomes(model, solutions[0])}
        found = {("", name): table for name, table in baselines[0].items()}
        for scenario in self._scenarios:
            on_grid = finer_by(model, steps := self.stages[scenario.stage]["grid_steps"])
            if steps not in solutions:
                solutions[steps] = solve(on_grid)
                baselines[steps] = marked_outcomes(on_grid, solutions[steps])
            if scenario.kind == "counterfactual":
                near = self._solution_at_estimate(scenario)
                tables = counterfactual_tables(on_grid, solutions[steps], scenario.edits, near, baselines[steps])
            else:
                tables = derivative_tables(on_grid, solutions[steps], scenario.edits)
            if scenario.jacobian and (wanted is None or "jacobian" in wanted):
                tables["jacobian"] = scenario_jacobian(scenario, scenario.edits.after(on_grid, solutions[steps]))
            if self.job.policy and scenario.name == self.job.config.values.optimize.name:
                tables["gain"] = self.job.policy.gains(tables, baselines[steps])
            found |= {(f"{scenario.name}.", name): table for name, table in tables.items()}
        return {
            prefix + name: table
            for (prefix, name), table in found.items()
            if wanted is None or name.removesuffix("_change") in (*wanted, "gain")
        }

    def warnings(self) -> list[str]:
        """Say that the delta method leaves out the uncertainty about parameters that have no standard error."""
        text = (
            "parameters are held fixed here, since they have no standard error. Intervals on outcomes that depend on "
            "them are too narrow. A bootstrap lets a parameter leave its bound."
        )
        held = self.fit.unreliable if isinstance(self.fit, ModelFit) else 0
        return [f"{held} {text}"] if held else []
