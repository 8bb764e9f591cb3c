"""Estimating any model by maximum likelihood."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxsearch.inference.likelihood import (
    FirstStep,
    LikelihoodEstimate,
    LikelihoodProblem,
    LikelihoodSettings,
    estimate_likelihood,
)
from jaxsearch.inference.parameters import Parameter
from jaxsearch.models.core.estimation.search import ParameterMap, Restored, SearchEstimator
from jaxsearch.models.core.model import Model
from jaxsearch.models.core.stage import Arrays, Frames
from jaxsearch.models.core.study import Inputs


class Likelihood(ParameterMap):
    """The way from a vector of estimated parameters to a model, and to each observation's log-likelihood.

    A subclass may also define `scores` and `probes`, as `LikelihoodProblem` describes them.
    """


@dataclass(frozen=True)
class Observations:
    """The data's side of an estimation by maximum likelihood."""

    resampling: str
    """What is resampled, in words that follow "500 replications by"."""
    weights: ArrayLike | None = None
    clusters: ArrayLike | None = None
    first_step: FirstStep | None = None
    review: Callable[[NDArray, Any], tuple[Frames, list[str]]] = lambda values, model: ({}, [])
    """Takes the last parameters and their model. Returns tables of fit, and warnings."""
    advice: str = ""
    """What the model suggests when the optimiser does not converge."""


class LikelihoodEstimator(SearchEstimator):
    """Reads `[estimate]`, which must extend `LikelihoodSettings`."""

    def __init__(
        self, inputs: Inputs, likelihood: Likelihood, parameters: Sequence[Parameter], observations: Observations
    ) -> None:
        self.settings: LikelihoodSettings = inputs.config.estimate
        self.level, self.observations, self._mapping = inputs.config.intervals.level, observations, likelihood
        design = (observations.weights, observations.clusters, observations.first_step)
        self._problem = LikelihoodProblem(likelihood, parameters, *design)
        self.space = self._problem.space(self.settings)

    def problem(self, grid_steps: int) -> LikelihoodProblem:
        """Return the problem with the grids refined `grid_steps` times."""
        likelihood = self.parametrisation(grid_steps)
        scores, probes = (getattr(likelihood, name, None) for name in ("scores", "probes"))
        return replace(self._problem, contributions=likelihood, scores=scores, probes=probes)

    def search(self, grid_steps: int, start: NDArray | None = None) -> LikelihoodEstimate:
        return estimate_likelihood(self.problem(grid_steps), self.settings, start)

    def review(self, values: NDArray, model: Model) -> tuple[Frames, list[str]]:
        return self.observations.review(values, model)

    def explain_failure(self, estimate: LikelihoodEstimate) -> str:
        return f"{estimate.failure()} {self.observations.advice}".strip()

    def arrays(self, estimate: LikelihoodEstimate) -> dict[str, Any]:
        return {"ends": [end.raw for pair in estimate.ends(self.level).values() for end in pair]}

    def restored(self, arrays: Arrays) -> Restored:
        problem = self.problem(int(arrays["grid_steps"]))
        objective = problem.objective(self.settings, design := problem.design())
        first_places = np.asarray(objective.first_places)
        return Restored(objective, None, design.redraw, self.observations.resampling, first_places)
