"""The zones model's entry point for the runner."""

from jaxsearch.models.core.family import Family
from jaxsearch.models.core.study import Inputs, Study
from jaxsearch.models.zones.inputs import MODEL_TABLES, read_model
from jaxsearch.models.zones.parameters import Numerics, Params


def _load(inputs: Inputs) -> Study:
    model, sample = read_model(inputs)
    return Study(model, warnings=sample.notes if sample else [])


FAMILY = Family(
    title="Enterprise zones with search and spatial frictions",
    tables=MODEL_TABLES,
    sections={"params": Params, "numerics": Numerics},
    load=_load,
    report=lambda tables, record: [],
)
