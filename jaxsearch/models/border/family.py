"""The border model's entry point for the runner."""

from jaxsearch.errors import InputError
from jaxsearch.models.border import report
from jaxsearch.models.border.equations import build_sample, retained_pairs
from jaxsearch.models.border.estimation import BorderEstimator
from jaxsearch.models.border.inputs import SCHEMAS, read_data
from jaxsearch.models.border.settings import Estimate, Params
from jaxsearch.models.core.family import Family
from jaxsearch.models.core.study import Inputs, RegressionStudy, Study

_UNUSED_IN_BOOTSTRAP = ("weights", "steps", "tolerance", "max_gradients")


def _load(inputs: Inputs) -> Study:
    config = inputs.config
    if not config.estimate:
        raise InputError('There is nothing to run. Add [[estimate.regression]] with a name and design = "panel".')
    for key in (key for key in _UNUSED_IN_BOOTSTRAP if config.bootstrap and key in config.bootstrap.model_fields_set):
        raise InputError(f"bootstrap.{key} does not apply to the wild cluster bootstrap. Remove it.")
    data = read_data(inputs)
    pairs = retained_pairs(data, config.params.min_mean_commuters)
    if not config.estimate.regression:
        notice = "estimate.regression is empty, so the report only lists the pairs."
        return RegressionStudy(tables={"pairs": pairs.drop(columns="segment")}, warnings=[*data.warnings(), notice])
    samples = [build_sample(data, pairs, specification) for specification in config.estimate.regression]
    return RegressionStudy(
        estimator=BorderEstimator(samples), warnings=data.warnings(), checks=[x.fit for x in samples]
    )


FAMILY = Family(
    title="Minimum wages and commuting across state borders",
    tables=tuple(SCHEMAS),
    sections={"params": Params, "estimate": Estimate},
    load=_load,
    report=report.sections,
    compared=lambda tables: {name: tables[name] for name in ("coefficients", "fit")},
)
