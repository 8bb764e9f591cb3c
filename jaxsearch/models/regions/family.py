"""The regions model's entry point for the runner, and the two stages that only it has."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
import pandas as pd

from jaxsearch.models.core.family import Family
from jaxsearch.models.core.model import Outcomes, solve
from jaxsearch.models.core.stage import Frames, Stage
from jaxsearch.models.core.study import EquilibriumStudy, Inputs, OwnStage, Resolved
from jaxsearch.models.regions import report
from jaxsearch.models.regions.estimation import GravityEstimator
from jaxsearch.models.regions.inputs import Country, read_country
from jaxsearch.models.regions.inversion import fitted_flows
from jaxsearch.models.regions.model import Regions
from jaxsearch.models.regions.outcomes import COMMUTE, commuting_summary
from jaxsearch.models.regions.parameters import Numerics
from jaxsearch.models.regions.settings import Estimate, Params

_SEARCH_KEYS = {"weights", "steps", "tolerance", "max_gradients"}


def _with_errors(tables_of: Callable[[Regions], dict[str, Outcomes]], run: Resolved) -> dict[str, pd.DataFrame]:
    """Return some tables of the baseline. After an estimation, each column gets its delta-method standard error."""
    centre = jax.device_get(tables_of(run.model))
    frames = {name: table.frame(run.model.labels) for name, table in centre.items()}
    for values, weight in run.fit.delta_points() if run.fit else ():  # There is one parameter, so at most one point.
        for name, table in jax.device_get(tables_of(run.fit.model(values))).items():
            for column in table.names:
                change = np.ravel(table[column] - centre[name][column])
                frames[name][f"{column}_std_error"] = np.sqrt(weight) * np.abs(change)
    return frames


def _recovered(model: Regions) -> dict[str, Outcomes]:
    by_place = Outcomes("location", {"productivity": model.productivity, "housing_supply": model.housing_supply})
    by_pair = Outcomes(COMMUTE, {"amenity": model.amenity, "commuting_cost": model.commuting_cost})
    return {"fundamentals": by_place} | ({"amenities": by_pair} if model.pair_tables else {})


def _inversion_stage(country: Country, run: Resolved) -> Stage:
    flows = {"observed": country.data.workers, "fitted": fitted_flows(run.model, country.data)}
    rows = [
        {"flows": name, "empty_pair_share": np.mean(workers == 0)}
        | commuting_summary(workers, np.asarray(country.data.distance_km))  # type: ignore[arg-type]
        for name, workers in jax.device_get(flows).items()
    ]
    table = pd.DataFrame(rows).sort_values("flows", ascending=False, ignore_index=True)
    lacking = "The fitted flows did not converge, so commuting_fit lacks them. Raise numerics.max_iterations."
    warnings = [lacking] if table.isna().any(axis=None) else []
    return Stage(_with_errors(_recovered, run) | {"commuting_fit": table.dropna()}, warnings=warnings)


def _elasticities_stage(run: Resolved) -> Stage:
    tables = _with_errors(lambda model: {"elasticities": model.elasticities(solve(model))}, run)
    if not np.isfinite(tables["elasticities"].drop(columns="location")).all(axis=None):
        return Stage(failure="The baseline's equations are singular. Lower params.agglomeration_elasticity.")
    return Stage(tables)


def _load(inputs: Inputs) -> EquilibriumStudy:
    config, country = inputs.config, read_country(inputs)
    stages = {"inversion": OwnStage(partial(_inversion_stage, country))}
    if config.params.elasticities:
        stages["elasticities"] = OwnStage(_elasticities_stage)
    unused = sorted(_SEARCH_KEYS & config.bootstrap.model_fields_set) if config.bootstrap else []
    warnings = [f"bootstrap.{key} is not used: each replication is a draw from a normal law." for key in unused]
    if config.estimate and config.estimate.target in config.params.model_fields_set:
        warnings.append(f"params.{config.estimate.target} is not used: the estimate replaces it.")
    estimator = GravityEstimator(country, config.estimate) if config.estimate else None
    tables = {"names": country.names}
    return EquilibriumStudy(country.model(), estimator=estimator, tables=tables, warnings=warnings, stages=stages)


def _compared(tables: Frames) -> Frames:
    """Return the estimate with the standard error behind its intervals."""
    return {x: tables[x].assign(std_error=tables[x]["jackknife_std_error"]) for x in ("estimates",) if x in tables}


FAMILY = Family(
    title="Regions linked by commuting, migration and trade",
    tables=("locations", "flows", "distances"),
    sections={"params": Params, "numerics": Numerics, "estimate": Estimate},
    load=_load,
    report=report.sections,
    scenario_panels=report.scenario_panels,
    compared=_compared,
    headline={"locations": ("wage", "employment", "residents", "housing_price", "price_index")},
    later=("params.elasticities",),
)
