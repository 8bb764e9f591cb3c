"""The wage model's entry point for the runner."""

from jaxsearch.errors import InputError
from jaxsearch.models.core.family import Family
from jaxsearch.models.core.study import Inputs, Study
from jaxsearch.models.wages import report
from jaxsearch.models.wages.estimation.constant import NO_BOOTSTRAP
from jaxsearch.models.wages.estimation.estimator import load_study
from jaxsearch.models.wages.settings import Bootstrap, Estimate, Params

_COMPARED = ("second_stage", "projections", "coefficients", "fit", "second_stage_fit", "variance_components")


def _load(inputs: Inputs) -> Study:
    if inputs.config.params.effects == "constant" and inputs.config.bootstrap:
        raise InputError(NO_BOOTSTRAP)
    return load_study(inputs.sources, inputs.config.params, inputs.config.estimate or Estimate())


FAMILY = Family(
    title="People against places in wages",
    tables=("panel", "cells", "areas"),
    sections={"params": Params, "estimate": Estimate, "bootstrap": Bootstrap},
    load=_load,
    report=report.sections,
    compared=lambda tables: {name: tables[name] for name in _COMPARED if name in tables},
)
