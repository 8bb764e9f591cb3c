"""The commuting model's entry point for the runner."""

from typing import Any

import jax

from jaxsearch.errors import InputError
from jaxsearch.models.commuting import report
from jaxsearch.models.commuting.estimation.estimator import ShapeEstimator
from jaxsearch.models.commuting.inputs import read_data
from jaxsearch.models.commuting.model import Commuting
from jaxsearch.models.commuting.outcomes import zones_stage
from jaxsearch.models.commuting.parameters import Numerics
from jaxsearch.models.commuting.region import Region
from jaxsearch.models.commuting.settings import Bootstrap, Estimate, Params, Sweep
from jaxsearch.models.commuting.sweep import SweepPlan
from jaxsearch.models.core.family import Family
from jaxsearch.models.core.stage import Frames
from jaxsearch.models.core.study import EquilibriumStudy, Inputs, OwnStage, RegressionStudy, Resolved, Study


def _check_sections(inputs: Inputs) -> None:
    config = inputs.config
    for name in (name for name in ("estimate", "bootstrap") if getattr(config, name) and "flows" not in inputs.sources):
        raise InputError(f'[{name}] needs observed flows. Add flows = "flows.csv" to [data], or remove the section.')
    if config.params.frechet_shape is None and not config.estimate:
        raise InputError("params.frechet_shape is missing. Give it (the paper finds 6 to 20), or add [estimate].")


def _check_scenarios(config: Any, model: Commuting | None) -> None:
    if model is None:
        if config.counterfactual or config.derivative or config.optimize:
            raise InputError(
                "locations has several zones, and a scenario or a policy search runs in one. Name it in "
                "params.zone, or use [sweep], which covers them all."
            )
        return
    wanted = config.intervals.tables
    if config.bootstrap and (wanted is None or {"flows", "decomposition"} & set(wanted)):
        cells = len(model.skills) * len(model.locations) ** 2
        needed = (
            8
            * cells
            * config.bootstrap.replications
            * (1 + 2 * len(config.counterfactual) + 7 * len(config.derivative))
        )
        if needed > config.bootstrap.memory_gb * 2**30:
            raise InputError(
                f"The bootstrap would store {needed / 2**30:.1f} GB of draws of the flows. Set [intervals] tables = "
                '["markets", "locations", "welfare"], or raise bootstrap.memory_gb.'
            )


def _load(inputs: Inputs) -> Study:
    config = inputs.config
    _check_sections(inputs)
    region = Region(read_data(inputs, every_year=config.estimate is not None), config.params, config.numerics)
    sweep = SweepPlan(region, config.sweep) if config.sweep else None
    estimator = ShapeEstimator(region, config.estimate, sweep) if config.estimate or config.bootstrap else None
    given = region.checked_models(region.given_shapes())
    model = None if region.focus is None else jax.device_put(given[region.focus])
    _check_scenarios(config, model)

    def models(run: Resolved) -> list[Commuting]:
        return region.checked_models(run.fit.values) if run.fit else given

    stages: dict[str, OwnStage] = {}
    if len(region.zones) > 1:
        stages["zones"] = OwnStage(lambda run: zones_stage(region, models(run)))
    if sweep:
        sweep.check(given)
        stages["sweep"] = OwnStage(lambda run: sweep.stage(models(run)), ("sweep",))
    if config.estimate and config.params.frechet_shape:
        region.warnings.append("params.frechet_shape is not used: the estimate replaces it.")
    for key in ("tolerance", "max_gradients"):
        if config.bootstrap and key in config.bootstrap.model_fields_set:
            region.warnings.append(f"bootstrap.{key} is not used: each replication estimates as the estimate does.")
    parts: dict[str, Any] = {"estimator": estimator, "warnings": region.warnings, "stages": stages}
    if model is None:
        return RegressionStudy(**parts, bootstrap_reads=("sweep",))
    # The shutdown limit does not depend on the Fréchet shape, so a rise can be refused before any estimation.
    return EquilibriumStudy(model, **parts, bootstrap_reads=("sweep",), estimate_keeps_limits=True)


def _compared(tables: Frames) -> Frames:
    """Return the shapes with the standard error behind their intervals, which for PPML is the jackknife's."""
    if (table := tables.get("estimates")) is None:
        return {}
    return {"estimates": table.assign(std_error=table["jackknife_std_error"].fillna(table["std_error"]))}


FAMILY = Family(
    title="Commuting, unemployment and local minimum wages",
    tables=("flows", "markets", "locations", "distances", "skills"),
    sections={"params": Params, "numerics": Numerics, "estimate": Estimate, "sweep": Sweep, "bootstrap": Bootstrap},
    load=_load,
    report=report.sections,
    compared=_compared,
    headline={"locations": ("housing_price", "mean_income", "output"), "welfare": report.MEASURES},
    later=("sweep",),
)
