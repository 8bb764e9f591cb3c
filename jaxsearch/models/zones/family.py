"""The zones model's entry point for the runner."""

from collections.abc import Iterator

from jaxsearch.errors import InputError
from jaxsearch.models.core.family import Family
from jaxsearch.models.core.study import EquilibriumStudy, Inputs, Need, Study
from jaxsearch.models.zones import report
from jaxsearch.models.zones.estimation.estimator import WorkerEstimator
from jaxsearch.models.zones.evaluation.pre_policy import EARLIER_TABLES
from jaxsearch.models.zones.evaluation.stages import EVALUATION_INPUTS, FIRM_INPUTS, Steps
from jaxsearch.models.zones.inputs import MODEL_TABLES, check_earners, read_model
from jaxsearch.models.zones.model import Zones
from jaxsearch.models.zones.parameters import Numerics
from jaxsearch.models.zones.settings import Agglomeration, Estimate, Evaluation, Params, Simulate
from jaxsearch.models.zones.simulate import simulated_tables

_FIRMS_ONLY = {
    *("corporate_tax", "business_tax", "relief_schedule", "size_cap", "profit_cap", "business_cap", "cap_smoothing"),
    *("capital_scale", "capital_exponent", "relocation_cost", "relocation_fixed_cost", "discount_factor"),
    *("periods_per_year", "firm_taste_scale", "wage_taste_scale", "firm_elasticity", "agglomeration", "productivity"),
    *("mass", "payroll_tax", "relief_scale", "wage_cap_ratio", "firms"),
}


def _load(inputs: Inputs) -> Study:
    model, sample = read_model(inputs)
    settings, estimator = inputs.config.estimate, None
    if settings and not sample:
        raise InputError('[estimate] needs the table spells. Add a line like spells = "spells.csv" to [data].')
    if sample and model.offer_source == "from_earnings" and not (settings and settings.offers == "fitted"):
        check_earners(model, sample, 'Merge markets or skills, or estimate with offers = "fitted".')
    if sample and settings:
        estimator = WorkerEstimator(inputs, model, sample)
    steps = Steps(inputs, model)
    return EquilibriumStudy(
        estimator.starting_model() if estimator else model,
        estimator=estimator,
        tables={"wage_cuts": sample.wage_cuts} if sample and len(sample.wage_cuts) else {},
        warnings=[*(sample.notes if sample else ()), *steps.notes, *_idle_changes(inputs, model)],
        stages=steps.stages,
        needs=[*(estimator.needs() if estimator else ()), *steps.needs, *_simulation_needs(inputs, model)],
        checks=[estimator.check_histories if estimator else lambda: steps.check_terms(model)],
    )


def _idle_changes(inputs: Inputs, model: Zones) -> Iterator[str]:
    """Say which scenarios name a parameter that no worker responds to under this closure."""
    named = [(c.name, change.param) for c in inputs.config.counterfactual for change in c.changes]
    posted = model.offer_source == "posted"
    for name, param in [*named, *((d.name, d.param) for d in inputs.config.derivative)]:
        if param in ("count", "bandwidth") or (posted and param == "offer_share"):
            yield f"{name}: {param} has no effect, since no scenario derives offers or effects from it."
        elif param in _FIRMS_ONLY and not posted:
            yield f'{name}: {param} moves no worker, since firms do not respond. They do under offer_source = "posted".'


def _simulation_needs(inputs: Inputs, model: Zones) -> Iterator[Need]:
    if settings := inputs.config.simulate:
        bins, firms = model.numerics.wage_bins, settings.firms * bool(model.firm_types)
        size = settings.workers * (80 * bins + 2000) + firms * (200 * bins + 500 * settings.years)
        yield Need("the simulation", size * len(model.markets), "Lower simulate.workers or simulate.firms.")


FAMILY = Family(
    title="Enterprise zones with search and spatial frictions",
    tables=(*MODEL_TABLES, "firm_panel", *EARLIER_TABLES),
    sections={
        "params": Params,
        "numerics": Numerics,
        "estimate": Estimate,
        "agglomeration": Agglomeration,
        "evaluation": Evaluation,
        "simulate": Simulate,
    },
    load=_load,
    report=report.sections,
    scenario_panels=report.scenario_panels,
    headline={"markets": ("centre_unemployment_rate", "zone_unemployment_rate", "zone_population", "zone_firms")},
    simulate=simulated_tables,
    later=("simulate", *FIRM_INPUTS, *EVALUATION_INPUTS),
)
