"""The bootstrap: workers are reweighted in the first stage, and areas in the second."""

from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsearch.inference.bootstrap import BootstrapSettings, Replication, resampling_weights, summarise_draws
from jaxsearch.inference.linear.worker_effects import Reweighting, WorkerFit
from jaxsearch.models.core.study import Fit, Frames, Resampler
from jaxsearch.models.wages.first_stage import AREA
from jaxsearch.models.wages.inputs import Data
from jaxsearch.models.wages.second_stage import SecondStages
from jaxsearch.models.wages.tables import coefficient_keys


class WageFit(Fit):
    """The second-stage slopes, the first-stage coefficients, and each area-year's deviation from its year."""

    def __init__(self, data: Data, fit: WorkerFit) -> None:
        self._data, self._fit, self._second = data, fit, SecondStages(data, data.layout, fit)
        self._rows = np.bincount(data.layout.place)
        slopes = [(r.name, term) for r in data.estimate.second_stage for term in r.regressors]
        self._keys = {
            "second_stage": pd.DataFrame(slopes, columns=["regression", "term"]),
            "coefficients": coefficient_keys(fit.design),
            "area_effects": data.layout.keys,
        }
        self.names = [
            *(f"{term}[{regression}]" for regression, term in slopes),
            *(f"{term}[{industry}]" for term, industry in self._keys["coefficients"].itertuples(index=False)),
            *(f"deviation[{area}, {year}]" for area, year in data.layout.keys.itertuples(index=False)),
        ]
        self.values = self._vector(fit.coefficients, np.ones(len(data.layout.areas)))
        self.reliable = np.ones(len(self.names), dtype=bool)

    def _vector(self, coefficients: NDArray, area_weights: NDArray) -> NDArray:
        effects = coefficients[self._fit.design.columns[AREA]]
        deviations = effects - self._data.layout.year_means(effects, self._rows)
        slopes = self._second.refit(effects, area_weights)
        return np.concatenate([slopes, coefficients[self._keys["coefficients"].index], deviations])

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
            vectors = [
                self._vector(*pair) for pair in zip(np.asarray(found.parameters), weights[:, workers:], strict=True)
            ]
            done = np.asarray(found.converged) | bool(settings.steps)
            return found._replace(parameters=np.array(vectors), converged=done)

        description = "exponential weights on workers" + " and on areas" * bool(self._data.estimate.second_stage)
        return Resampler(description, draw, estimate, on_device=False, bytes_each=24 * workers + 2**19)

    def bootstrap_tables(self, draws: NDArray, level: float) -> Frames:
        """Summarise the draws, and again under the keys of the tables that they belong to."""
        summary = pd.DataFrame({"estimate": self.values} | summarise_draws(draws, level))
        tables, start = dict(super().bootstrap_tables(draws, level)), 0
        for name, keys in self._keys.items():
            if len(keys):
                parts = (keys, summary[start : start + len(keys)])
                tables[name] = pd.concat([part.reset_index(drop=True) for part in parts], axis=1)
            start += len(keys)
        tables["area_effects"] = tables["area_effects"].rename(columns={"estimate": "deviation"})
        return tables
