"""The wage model's entry point for the runner."""

from jaxsearch.models.core.family import Family
from jaxsearch.models.core.study import Inputs, Study
from jaxsearch.models.wages import report
from jaxsearch.models.wages.estimation.estimator import load_study
from jaxsearch.models.wages.settings import Bootstrap, Estimate, Params


def _load(inputs: Inputs) -> Study:
    return load_study(inputs.sources, inputs.config.params, inputs.config.estimate or Estimate())


FAMILY = Family(
    title="People against places in wages",
    tables=("panel", "cells", "areas"),
    sections={"params": Params, "estimate": Estimate, "bootstrap": Bootstrap},
    load=_load,
    report=report.sections,
    compared=lambda tables: {
        name: tables[name] for name in ("second_stage", "coefficients", "fit", "second_stage_fit") if name in tables
    },
)
