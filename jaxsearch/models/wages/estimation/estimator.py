"""Both stages and everything that follows from them."""

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pydantic import ValidationError

from jaxsearch import progress
from jaxsearch.data.tables import Source
from jaxsearch.errors import ConvergenceError, InputError
from jaxsearch.inference.linear.limited_mobility import sorting_moments
from jaxsearch.inference.linear.worker_effects import WorkerFit
from jaxsearch.models.core.estimator import Estimator
from jaxsearch.models.core.stage import Arrays, Stage
from jaxsearch.models.core.study import RegressionStudy, Study
from jaxsearch.models.wages.equations import AREA, worker_design
from jaxsearch.models.wages.estimation import constant, decomposition, tables
from jaxsearch.models.wages.estimation.bootstrap import WageFit
from jaxsearch.models.wages.estimation.first_stage import (
    Estimated,
    aggregate_stage,
    first_stage,
    nested_r_squared,
    single_stage,
)
from jaxsearch.models.wages.estimation.sample import account, compact
from jaxsearch.models.wages.estimation.second_stage import Baseline, SecondStages, equation
from jaxsearch.models.wages.estimation.variables import BUILT
from jaxsearch.models.wages.inputs import Data, read_constant, read_data
from jaxsearch.models.wages.settings import Estimate, Params


class WageEstimator(Estimator):
    """The estimation that a config asks for."""

    def __init__(self, data: Data) -> None:
        self.data = data

    def estimate(self) -> tuple[Stage, Arrays]:
        """Estimate, and return the tables with the first stage's solution."""
        data = self.data
        progress.say(f"  first stage: {len(data.sample):,} rows, {len(data.layout.grid):,} area-years")
        fit = first_stage(data)
        facts = {"residual": fit.remaining_step(), "workers": len(fit.counts), "columns": int(fit.design.free.sum())}
        stage = Stage(facts=facts | {"references": asdict(data.references)})
        if stage.facts["residual"] <= constant.TOLERANCE:
            self._describe(stage, fit)
        else:
            stage.failure = "Rounding error leaves the normal equations unsolved. Drop a nearly collinear variable."
        return stage, {"coefficients": fit.coefficients, "inverse": fit.inverse}

    def check_rank(self) -> None:
        """Refuse a design in which some effect or slope is not identified, which shows only in factoring it."""
        data, fit = self.data, first_stage(self.data)
        nested_r_squared(data, fit)
        if data.estimate.single_stage:
            single_stage(data, fit)
        if data.estimate.aggregate:
            aggregate = aggregate_stage(data)
            SecondStages(data, aggregate.layout, aggregate.fit)

    def _describe(self, stage: Stage, fit: WorkerFit) -> None:
        data, found = self.data, stage.tables
        individual = Estimated(data.layout, fit, data.sample["log_wage"], fit.weights)
        baseline = self._both_stages(stage, individual, "")
        fits = [tables.fit_row("individual", individual)]
        if data.estimate.aggregate:
            progress.say("  aggregate data")
            aggregate = aggregate_stage(data)
            self._both_stages(stage, aggregate, "aggregate_")
            fits.append(tables.fit_row("aggregate", aggregate))
            del aggregate
        if data.estimate.single_stage:
            found["single_stage"] = single_stage(data, fit)
        workers = data.sample.labels["worker"][compact(data.sample["worker"])[0]]
        found["fit"] = pd.DataFrame(fits)
        found["nested_r_squared"] = nested_r_squared(data, fit)
        found["worker_effects"] = pd.DataFrame({"worker": workers, "effect": fit.worker_effects})
        found["area_correlations"] = decomposition.area_correlations(data, fit, baseline)
        found["area_wages"] = wages = decomposition.area_wages(data, fit, baseline)
        found["disparities"] = decomposition.disparities(wages)
        found["wage_regressions"] = decomposition.wage_regressions(wages, _area_variables(data))

        progress.say("  limited-mobility corrections")
        sorting = sorting_moments(fit, individual.outcome, AREA, data.layout.place_year)
        found["sorting"] = sorting.moments
        over_rows = sorting.moments[sorting.moments["level"] == "worker"]
        found["variance_components"] = constant.components_table(over_rows.loc[:, "worker_variance":].to_numpy())
        if sorting.exact_rows:
            stage.warnings.append(
                f"{sorting.exact_rows:,} rows are fitted exactly, so the leave-out correction gives them the common "
                "residual variance."
            )
        if not (sorting.moments["correlation"].abs() <= 1).all():
            stage.warnings.append(
                "A corrected variance in the sorting table is not positive, or a correlation is beyond 1: the effects "
                "vary too little, against their sampling error, to measure sorting."
            )

    def _both_stages(self, stage: Stage, first: Estimated, prefix: str) -> Baseline:
        second = SecondStages(self.data, first.layout, first.fit)
        baseline = second.baseline()
        found = {
            "area_effects": tables.area_effects(first),
            "coefficients": tables.coefficients(first),
            "coefficient_summary": tables.coefficient_summary(first),
            "variance_decomposition": decomposition.variance_decomposition(self.data, first, baseline),
        }
        stage.tables |= {prefix + name: table for name, table in (found | second.tables()).items()}
        stage.warnings += second.warnings("Aggregate second stage" if prefix else "Second stage")
        return baseline

    def restore(self, arrays: Arrays) -> WageFit:
        """Rebuild the estimate without factoring anything again."""
        design, counts = worker_design(self.data)
        sample, solution = self.data.sample, (arrays["coefficients"], arrays["inverse"])
        fit = WorkerFit.at(design, sample["log_wage"], counts, *solution, sample.weights)
        return WageFit(self.data, fit)


def _area_variables(data: Data) -> pd.DataFrame:
    return data.layout.keys.assign(**{name: values[data.layout.grid] for name, values in data.areas.items()})


def _built_cells(data: Data) -> dict[str, pd.DataFrame]:
    if not (names := [name for name in data.cells if data.sources[name] == BUILT]):
        return {}
    panel = data.whole or data.sample
    grid = compact(panel.cells())[0]
    codes = zip(("area", "year", "industry"), np.unravel_index(grid, panel.shape), strict=True)
    keys = {key: panel.labels[key][code] for key, code in codes}
    return {"cell_variables": pd.DataFrame(keys | {name: data.cells[name][grid] for name in names})}


def load_study(sources: Mapping[str, Source], params: Params, estimate: Estimate) -> Study:
    """Read and check the tables, select the sample, and check the rank of each second stage."""
    if params.effects == "constant":
        return constant.constant_study(read_constant(sources, params, estimate))
    data = read_data(sources, params, estimate)
    for regression in estimate.second_stage:
        equation(data, data.layout, regression)
    found, warnings = account(data.sample, params)
    found |= {"area_variables": _area_variables(data)} | _built_cells(data)
    estimator = WageEstimator(data)
    return RegressionStudy(
        estimator=estimator, tables=found, warnings=[*warnings, *data.warnings], checks=[estimator.check_rank]
    )


def estimate_wages(
    panel: pd.DataFrame | Path | str,
    cells: pd.DataFrame | Path | str | None = None,
    areas: pd.DataFrame | Path | str | None = None,
    *,
    params: Mapping[str, Any] | None = None,
    estimate: Mapping[str, Any] | None = None,
) -> Stage:
    """Estimate the wage model without a config or a results folder, and return its `tables` and `warnings`.

    Args:
        panel: The workers' rows, or their file.
        cells: Variables by area, industry and year.
        areas: Variables by area and year.
        params: What a config has under `[params]`.
        estimate: What a config has under `[estimate]`.

    Raises:
        InputError: A table or a setting cannot be used, or the design is rank-deficient.
        ConvergenceError: The design is too ill-conditioned to solve.
    """
    try:
        settings = Params.model_validate(params or {}), Estimate.model_validate(estimate or {})
    except ValidationError as error:
        problem = error.errors()[0]
        place = ".".join(map(str, [error.title.lower(), *problem["loc"]]))
        raise InputError(f"{place}: {problem['msg'].removeprefix('Value error, ')}.") from None
    given = {"panel": panel, "cells": cells, "areas": areas}
    sources = {name: Source(Path(x) if isinstance(x, str) else x) for name, x in given.items() if x is not None}
    study = load_study(sources, *settings)
    assert study.estimator is not None
    stage, _ = study.estimator.estimate()
    if stage.failure:
        raise ConvergenceError(stage.failure)
    return Stage(dict(study.tables) | stage.tables, stage.facts, [*study.warnings, *stage.warnings])
