"""The border model's entry point for the runner."""

from jaxsearch.data.lodes import command
from jaxsearch.models.border.inputs import SCHEMAS, read_data
from jaxsearch.models.core.family import Family
from jaxsearch.models.core.study import Inputs, Study


def _load(inputs: Inputs) -> Study:
    return Study(None, tables={"counties": read_data(inputs).counties})


FAMILY = Family(
    title="Minimum wages and commuting across state borders",
    tables=tuple(SCHEMAS),
    sections={},
    load=_load,
    report=lambda tables, record: (),
    sources={"lodes": command},
)
