"""The baseline tables of all zones together."""

from collections.abc import Sequence

import equinox as eqx
import jax
import numpy as np
import pandas as pd

from jaxsearch.errors import listing
from jaxsearch.models.commuting.model import Commuting
from jaxsearch.models.commuting.padding import stack_zones
from jaxsearch.models.commuting.region import Region
from jaxsearch.models.commuting.solve import Equilibrium
from jaxsearch.models.core.model import Outcomes
from jaxsearch.models.core.stage import Stage
from jaxsearch.programs import jit


@jit
@eqx.filter_vmap
def _solve_stack(model: Commuting) -> tuple[Equilibrium, dict[str, Outcomes]]:
    solution = model.solve()
    return solution, model.outcomes(solution)


def recovered_tables(region: Region, models: Sequence[Commuting]) -> dict[str, pd.DataFrame]:
    """Return `fundamentals` and `calibration`, or for several zones `zone_fundamentals` and `zone_calibration`."""
    prefix = "zone_" * (len(models) > 1)
    return {
        prefix + name: region.gather([model.recovered()[name].frame(model.labels) for model in models])
        for name in models[0].recovered()
    }


def zones_stage(region: Region, models: Sequence[Commuting]) -> Stage:
    """Solve every zone in one batch, and return each baseline table as `zone_<table>`."""
    solutions, outcomes = jax.device_get(_solve_stack(stack_zones(models)))
    stage = Stage(facts={"residual": float(np.max(solutions.residual))})
    if failed := [name for name, done in zip(region.names, solutions.converged, strict=True) if not done]:
        stage.failure = f"There is no solution for the zones {listing(failed)}. Raise numerics.max_iterations."
        return stage

    def frame(table: Outcomes, zone: int) -> pd.DataFrame:
        labels = models[zone].labels
        own = (zone, *(slice(len(labels[axis])) for axis in table.axes))
        return jax.tree.map(lambda column: column[own], table).frame(labels)

    for name, table in outcomes.items():
        stage.tables[f"zone_{name}"] = region.gather([frame(table, zone) for zone in range(len(models))])
    stage.tables |= recovered_tables(region, models)
    for index, model in enumerate(models):
        stage.warnings += model.warnings(jax.tree.map(lambda values, index=index: values[index], solutions))
    return stage
