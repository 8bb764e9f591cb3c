"""A finished estimation, as later stages and worker processes rebuild it from the results folder."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsearch.inference.estimate import Estimate
from jaxsearch.inference.minimise import Linearised
from jaxsearch.inference.moments import Objective, Predictions, Weights
from jaxsearch.models.core.model import Model
from jaxsearch.models.core.refinement import Tables, finer_by
from jaxsearch.models.core.scenarios import counterfactual_tables, derivative_tables, marked_outcomes, solve
from jaxsearch.runner.job import Job
from jaxsearch.runner.store import write_arrays

ESTIMATE_FILE = "estimate.npz"


def save_estimate(state: Path, estimate: Estimate) -> None:
    """Store what the bootstrap and the delta method need."""
    point, weights = estimate.point, estimate.objective.weights
    arrays = {"raw": point.raw, "predicted": point.predicted, "jacobian": point.jacobian}
    arrays |= {"covariance": estimate.sandwich.covariance, "reliable": estimate.reliable}
    write_arrays(
        state / ESTIMATE_FILE, arrays | {"scale": weights.scale, "linked": weights.linked, "mixing": weights.mixing}
    )


class Fitted:
    """The estimate, and every outcome of the run as a function of the parameters."""

    def __init__(self, job: Job, state: Path, stages: Mapping[str, Any]) -> None:
        self.job, self.stages = job, stages
        with np.load(state / ESTIMATE_FILE) as stored:
            self.arrays = dict(stored)
        steps = stages["estimate"]["grid_steps"]
        self.parametrisation = job.parametrisation(steps)
        self.space = job.problem(steps).space(job.config.values.estimate)
        self.values = self.space.constrain(self.arrays["raw"])

    def linearised(self) -> tuple[Objective, Linearised]:
        """Return the objective, and its expansion at the estimate."""
        weights = Weights(*(jnp.asarray(self.arrays[name]) for name in ("scale", "linked", "mixing")))
        data = jnp.asarray(self.job.estimation.moments.values)
        objective = Objective(Predictions(self.parametrisation, self.space), weights, data)
        return objective, Linearised.at(objective, *(self.arrays[name] for name in ("raw", "predicted", "jacobian")))

    def model(self) -> Model:
        """Return the model at the estimate."""
        return self.parametrisation.build(self.values)

    def outcomes(self, parameters: Float[Array, " parameter"]) -> Tables:
        """Return the tables that get intervals, NaN where a solve fails. A scenario's are named `<name>.<table>`."""
        wanted = self.job.config.values.intervals.tables
        if wanted == []:
            return {}
        model = finer_by(self.parametrisation.build(parameters), self.stages["baseline"]["grid_steps"])
        solutions = {0: solve(model)}
        found = {("", name): table for name, table in marked_outcomes(model, solutions[0]).items()}
        for scenario in self.job.scenarios:
            steps = self.stages[scenario.stage]["grid_steps"]
            if steps not in solutions:
                solutions[steps] = solve(finer_by(model, steps))
            compute = counterfactual_tables if scenario.kind == "counterfactual" else derivative_tables
            tables = compute(finer_by(model, steps), solutions[steps], scenario.edits)
            found |= {(f"{scenario.name}.", name): table for name, table in tables.items()}
        return {
            prefix + name: table
            for (prefix, name), table in found.items()
            if wanted is None or name.removesuffix("_change") in wanted
        }
