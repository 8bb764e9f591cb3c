"""The life-cycle model's entry point for the runner."""

import math
from collections.abc import Iterator
from typing import Any

from jaxsearch.models.core.family import Family
from jaxsearch.models.core.study import EquilibriumStudy, Inputs, Need, Study
from jaxsearch.models.lifecycle import report
from jaxsearch.models.lifecycle.dynamics.stages import path_stages
from jaxsearch.models.lifecycle.estimation import load_calibration
from jaxsearch.models.lifecycle.grouping import group_neighbourhoods
from jaxsearch.models.lifecycle.households import MOST_STORED_STATES
from jaxsearch.models.lifecycle.inputs import AGES, NEIGHBOURHOODS, Rows
from jaxsearch.models.lifecycle.model import Lifecycle
from jaxsearch.models.lifecycle.parameters import Numerics, Params
from jaxsearch.models.lifecycle.settings import Estimate, Simulate
from jaxsearch.models.lifecycle.simulate.tables import panel_tables, ranking_age

_FOR_ESTIMATION = ("targets", "correlations", "weights")


def _needs(model: Lifecycle, config: Any) -> Iterator[Need]:
    ages, advice = len(model.calendar.ages), model.size_advice()
    states = ages * math.prod(model.shape)
    if config.estimate:
        yield Need("A gradient of the calibration", 8 * states * (20 if states > MOST_STORED_STATES else 60), advice)
    if config.simulate:
        each = 4 * model.shape[-1] + ages * (40 if config.simulate.panel else 16)
        fewer = f"Lower simulate.households. {advice}"
        yield Need("The simulation", 8 * (10 * states + each * config.simulate.households), fewer)
    if periods := config.simulate and config.simulate.transition_periods:
        yield Need("A transition", 8 * states * (5 * periods + 15), f"Lower simulate.transition_periods. {advice}")


def _load(inputs: Inputs) -> Study:
    config, table = inputs.config, inputs.read("neighbourhoods", NEIGHBOURHOODS)
    places: Rows = table
    tables, notes = {}, []
    if (count := config.numerics.neighbourhood_types) and count < len(table.frame):
        scale = (
            config.params.dwelling_taste_scale / config.params.amenity_scale
            if config.params.amenity_scale
            else math.inf
        )
        places, tables["neighbourhood_types"] = group_neighbourhoods(table.frame, count, scale)
        notes.append(
            f"{len(table.frame):,} neighbourhoods are grouped into {len(places)} types, listed in "
            "tables/neighbourhood_types.csv. Results and `where` refer to the types, and spreads leave out the "
            "variation within each."
        )
    if not config.numerics.grid_tolerance:
        notes.append(
            f"The wealth grid of {config.numerics.wealth_points} points is used as given, and its error is not "
            "measured. Before you quote a figure, set numerics.grid_tolerance, or run again with twice the points."
        )
    model = Lifecycle(inputs.read("ages", AGES), places, numerics=config.numerics, **config.params.model_dump())
    if config.simulate:
        ranking_age(model.calendar, config.simulate)
    estimator = load_calibration(inputs, model) if config.estimate else None
    inputs.only_for_estimation(*_FOR_ESTIMATION)
    start = estimator.starting_model() if estimator else model
    stages, needs = path_stages(config), list(_needs(model, config))
    return EquilibriumStudy(start, estimator=estimator, tables=tables, warnings=notes, stages=stages, needs=needs)


FAMILY = Family(
    title="Neighbourhoods and inequality over the life cycle",
    tables=("ages", "neighbourhoods", *_FOR_ESTIMATION),
    sections={
        "params": Params,
        "numerics": Numerics,
        "estimate": Estimate,
        "simulate": Simulate,
    },
    load=_load,
    report=report.sections,
    scenario_panels=report.scenario_panels,
    headline={
        "neighbourhoods": (
            "price",
            "population",
            "social_capital",
            "low_education_share",
            "ownership_rate",
            "permit_price",
        ),
        "ages": ("consumption", "wealth", "housing", "ownership_rate", "moving_rate"),
    },
    simulate=panel_tables,
)
