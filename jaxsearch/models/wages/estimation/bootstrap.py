"""The bootstrap: workers are reweighted in the first stage, and areas in the second."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsearch.inference.bootstrap import BootstrapSettings, Replication, resampling_weights
from jaxsearch.inference.linear.worker_effects import Reweighting, WorkerFit
from jaxsearch.models.core.estimator import Fit, Replicated, Resampler
from jaxsearch.models.core.stage import Arrays, Frames
from jaxsearch.models.wages.equations import AREA
from jaxsearch.models.wages.estimation.second_stage import SecondStages
from jaxsearch.models.wages.estimation.tables import coefficient_keys
from jaxsearch.models.wages.inputs import Data


class WageFit(Fit):
    """The second-stage slopes, the first-stage coefficients, and each area-year's deviation from its year."""

    def __init__(self, data: Data, fit: WorkerFit) -> None:
        self._data, self._fit, self._second = data, fit, SecondStages(data, data.layout, fit)
        self._rows, self._coefficient_keys = data.layout.place_weights, coefficient_keys(fit.design)

    @cached_property
    def replicated(self) -> Mapping[str, Replicated]:
        slopes = [(r.name, term) for r in self._data.estimate.second_stage for term in r.regressors]
        layouts = {
            "second_stage": (pd.DataFrame(slopes, columns=["regression", "term"]), "{1}[{0}]"),
            "coefficients": (self._coefficient_keys.reset_index(drop=True), "{0}[{1}]"),
            "area_effects": (self._data.layout.keys.reset_index(drop=True), "deviation[{0}, {1}]"),
        }
        numbers = self._numbers(self._fit.coefficients, np.ones(len(self._data.layout.areas)))
        return {
            name: Replicated(keys.assign(estimate=numbers[name]), [heading.format(*row) for row in keys.values])
            for name, (keys, heading) in layouts.items()
            if len(keys)
        }

    def _numbers(self, coefficients: NDArray, area_weights: NDArray) -> Arrays:
        effects = coefficients[self._fit.design.columns[AREA]]
        return {
            "second_stage": self._second.refit(effects, area_weights),
            "coefficients": coefficients[self._coefficient_keys.index],
            "area_effects": effects - self._data.layout.year_means(effects, self._rows),
        }

    @cached_property
    def _reweighting(self) -> Reweighting:
        return Reweighting(self._fit)

    def resampler(self, settings: BootstrapSettings) -> Resampler:
        """Return the bootstrap. A draw is the workers' weights, then the areas'."""
        workers, areas = len(self._fit.counts), len(self._data.layout.areas)

        def draw(generator: np.random.Generator) -> NDArray:
            return np.concatenate([resampling_weights(generator, units, "exponential") for units in (workers, areas)])

        def estimate(weights: NDArray) -> Replication:
            steps = settings.steps or settings.max_gradients
            found = self._reweighting(weights[:, :workers], settings.tolerance, steps)
            each = [self._numbers(*pair) for pair in zip(found.estimates, weights[:, workers:], strict=True)]
            tables = {name: np.array([numbers[name] for numbers in each]) for name in self.replicated}
            return found._replace(estimates=tables, converged=np.asarray(found.converged) | bool(settings.steps))

        description = "exponential weights on workers" + " and on areas" * bool(self._data.estimate.second_stage)
        return Resampler(description, draw, estimate, on_device=False, bytes_each=24 * workers + 2**19)

    def bootstrap_tables(self, draws: Arrays, level: float) -> Frames:
        """Summarise each table's draws, and list them all together as `estimates`."""
        tables = dict(super().bootstrap_tables(draws, level))
        together = pd.concat([table.loc[:, "estimate":] for table in tables.values()], ignore_index=True)
        together.insert(0, "parameter", [name for table in self.replicated.values() for name in table.headings])
        tables["area_effects"] = tables["area_effects"].rename(columns={"estimate": "deviation"})
        return {"estimates": together} | tables
