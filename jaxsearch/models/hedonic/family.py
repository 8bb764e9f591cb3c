"""The hedonic model's entry point for the runner."""

from typing import Any

from jaxsearch.errors import InputError, listing
from jaxsearch.inference.parameters import family
from jaxsearch.models.core.family import Family
from jaxsearch.models.core.study import EquilibriumStudy, Inputs, Need, Study
from jaxsearch.models.hedonic import report
from jaxsearch.models.hedonic.estimation.estimator import estimator, free_names, rough_values
from jaxsearch.models.hedonic.estimation.likelihood import parameter_values
from jaxsearch.models.hedonic.inputs import survey_schema
from jaxsearch.models.hedonic.model import PRICES_DO_NOTHING, Hedonic
from jaxsearch.models.hedonic.parameters import FREE_BY_DEFAULT, Params
from jaxsearch.models.hedonic.settings import Estimate, Numerics, Simulate
from jaxsearch.models.hedonic.simulate import check_synthetic, simulate

_PRICES = (
    "Mobility does not identify attribute prices, so they are {}. Over a whole stay, the willingness to pay for a "
    "marginal unit equals its price by the first-order condition: any error in a price carries over to it in full."
)


def _load(inputs: Inputs) -> Study:
    config = inputs.config
    values = config.params.model_dump()
    attributes, missing = values.pop("attributes"), [name for name in FREE_BY_DEFAULT if values[name] is None]
    table = inputs.read("households", survey_schema(attributes))
    blanks = {name: [0.0] * len(attributes) if Hedonic.domains()[name].axes else 0.0 for name in missing}
    model = Hedonic(table, attributes, **values | blanks, numerics=config.numerics)
    needs = _check_stages(config, model)
    regressed = "from least squares, which assumes that unobserved quality is unrelated to the attributes"
    warnings = [_PRICES.format(regressed if config.params.attribute_prices == "ols" else "taken as given")]
    settled = [*free_names(model, config.estimate), *config.estimate.fixed] if config.estimate else []
    held = [name for name in parameter_values(model) if name not in settled and family(name) not in settled]
    if lacking := [name for name in missing if name in map(family, held)]:
        raise InputError(f"[params] lacks {listing(lacking, 7)}. Give values, or have [estimate] estimate them.")
    if not config.estimate:
        return EquilibriumStudy(model, warnings=warnings, needs=needs)
    model = model.replace(**{name: x for name, x in rough_values(model).items() if name in missing})
    clusters = None
    if "cluster" in table.frame:
        clusters = table.frame.set_index("household").loc[list(model.household_names), "cluster"].to_numpy(str)
        if len(set(clusters)) < 2:
            raise InputError(f"{table.origin} has a single cluster, which leaves no standard error. Drop the column.")
    found, cautions = estimator(inputs, model, clusters)
    return EquilibriumStudy(found.starting_model(), estimator=found, warnings=warnings + cautions, needs=needs)


def _check_stages(config: Any, model: Hedonic) -> list[Need]:
    """Refuse scenarios and simulations that make no sense here, and return the memory of the tables by household."""
    changes = [change for scenario in config.counterfactual for change in scenario.changes]
    if any(change.param == "attribute_prices" for change in (*changes, *config.derivative)):
        raise InputError(PRICES_DO_NOTHING)
    count, width = len(model.household_names), len(model.attribute_names)
    each = 8 * (12 * model.numerics.horizon + 60 * width)
    needs = [Need("Following every household", count * each, model.size_advice())]
    if config.simulate:
        if config.simulate.entrants == "synthetic":
            check_synthetic(model.attribute_names, model.numerics)
        size = config.simulate.households * (1 + len(config.counterfactual)) * (300 + 60 * width)
        needs.append(Need("The simulation", size, "Lower simulate.households."))
    return needs


FAMILY = Family(
    title="A dynamic hedonic model of renting and moving",
    tables=("households",),
    sections={"params": Params, "numerics": Numerics, "estimate": Estimate, "simulate": Simulate},
    load=_load,
    report=report.sections,
    scenario_panels=report.scenario_panels,
    headline={
        "attributes": ("attribute_prices", "marginal_wtp", "unit_wtp"),
        "hazard": ("survival", "hazard"),
        "households": ("move_probability", "expected_stay"),
    },
    simulate=simulate,
)
