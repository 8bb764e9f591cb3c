"""The mobility model's entry point for the runner."""

from jaxsearch.models.core.family import Family
from jaxsearch.models.core.study import Inputs, Study
from jaxsearch.models.mobility import report
from jaxsearch.models.mobility.estimation.estimator import load_estimation
from jaxsearch.models.mobility.inputs import load_parameters
from jaxsearch.models.mobility.parameters import Numerics
from jaxsearch.models.mobility.settings import Estimate, Params, Simulate
from jaxsearch.models.mobility.simulate.tables import career_tables

_FOR_ESTIMATION = ("flows", "wages", "industries", "spells", "clusters", "weights")


def _load(inputs: Inputs) -> Study:
    if inputs.config.estimate:
        return load_estimation(inputs)
    inputs.only_for_estimation(*_FOR_ESTIMATION)
    return load_parameters(inputs)


FAMILY = Family(
    title="Job search across a system of cities",
    tables=("cities", "pairs", *_FOR_ESTIMATION),
    sections={"params": Params, "numerics": Numerics, "estimate": Estimate, "simulate": Simulate},
    load=_load,
    report=report.sections,
    scenario_panels=report.scenario_panels,
    headline={
        "cities": (
            "population_share",
            "net_migration_rate",
            "unemployment_rate",
            "mean_wage",
            "reservation_wage",
            "benefit",
        )
    },
    simulate=career_tables,
)
