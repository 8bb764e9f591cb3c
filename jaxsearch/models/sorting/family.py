"""The sorting model's entry point for the runner."""

from functools import partial

from jaxsearch.models.core.family import Family
from jaxsearch.models.core.study import EVERY_COUNTERFACTUAL, EquilibriumStudy, Inputs, OwnStage, Study
from jaxsearch.models.sorting import report
from jaxsearch.models.sorting.dynamics.stages import cycle_stage, paths_stage, stability_stage
from jaxsearch.models.sorting.estimation.estimator import SortingEstimator
from jaxsearch.models.sorting.inputs import read_model, read_sampling, read_states
from jaxsearch.models.sorting.memory import needs
from jaxsearch.models.sorting.parameters import Numerics
from jaxsearch.models.sorting.settings import Estimate, Params, Simulate

_FOR_ESTIMATION = ("targets", "weights")
_PATHS = ("simulate.transition_periods", "simulate.impulse")
_CYCLE = ("data.shocks", *(key for name in Simulate.model_fields if (key := f"simulate.{name}") not in _PATHS))


def _load(inputs: Inputs) -> Study:
    config, model, states = inputs.config, read_model(inputs), read_states(inputs)
    sampling, settings = read_sampling(config, states), config.simulate
    inputs.only_for_estimation(*_FOR_ESTIMATION)
    estimator = SortingEstimator(inputs, model, sampling, states) if config.estimate else None
    stages: dict[str, OwnStage] = {}
    if len(model.locations) > 1:
        stages["stability"] = OwnStage(partial(stability_stage, config), EVERY_COUNTERFACTUAL)
    if sampling:
        stages["cycle"] = OwnStage(partial(cycle_stage, config, sampling, states), (*_CYCLE, *EVERY_COUNTERFACTUAL))
    warnings = []
    if settings and settings.transition_periods:
        stages["paths"] = OwnStage(partial(paths_stage, config), (*_PATHS, *EVERY_COUNTERFACTUAL))
        if settings.impulse is None and not (config.counterfactual or config.optimize):
            warnings.append("simulate.transition_periods is not used without simulate.impulse or a counterfactual.")
    periods = 0 if not sampling else settings.periods if states is None else len(states)
    start = estimator.starting_model() if estimator else model
    reads = _CYCLE if estimator and any(row.table == "moments" for row in estimator.rows) else ()
    memory = needs(config, len(model.locations), model.cost_factor.size > 1, sampling, periods)
    return EquilibriumStudy(
        start, estimator=estimator, warnings=warnings, stages=stages, needs=memory, estimate_reads=reads
    )


FAMILY = Family(
    title="Sorting of workers, firms and locations",
    tables=("locations", "moves", "shocks", *_FOR_ESTIMATION),
    sections={"params": Params, "numerics": Numerics, "estimate": Estimate, "simulate": Simulate},
    load=_load,
    later=("simulate", "data.shocks"),
    report=report.sections,
    scenario_panels=report.scenario_panels,
    headline={
        "locations": (
            "population",
            "unemployment_rate",
            "mean_skill",
            "output",
            "job_finding_rate",
            "sorting_correlation",
        )
    },
)
