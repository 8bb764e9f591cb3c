"""Tables of standard errors and intervals on outcomes, and the delta method."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.stats import norm

from jaxsearch import progress
from jaxsearch.models.core.model import Axes, Outcomes, key_columns
from jaxsearch.models.core.stage import Stage
from jaxsearch.numerics.batches import map_threads
from jaxsearch.runner.stages.caveats import mark_intervals
from jaxsearch.runner.stages.fitted import Fitted
from jaxsearch.runner.stages.slope_grids import coarser_counterfactuals


def interval_table(outcomes: Outcomes, labels: Axes, summary: Mapping[str, NDArray]) -> pd.DataFrame:
    """Return one row for each cell of each outcome."""
    keys = {axis: np.tile(column, len(outcomes.names)) for axis, column in key_columns(outcomes.axes, labels).items()}
    names = np.repeat(np.array(outcomes.names, dtype=object), np.size(outcomes.values[0]))
    return pd.DataFrame(keys | {"outcome": names, "estimate": outcomes.flat()} | dict(summary))


def delta_stage(fitted: Fitted) -> Stage:
    """Carry the estimate's covariance to every outcome, one principal direction at a time.

    The slopes are finite differences of the programs that the earlier stages compiled. That serves derivatives as
    well as levels, and keeps no Jacobian. An interval also holds the outcome at each of the estimate's extremes.
    """
    centre, directions = fitted.outcomes(fitted.model_fit.values), list(fitted.model_fit.delta_points() or ())
    levels = {name: table.flat() for name, table in centre.items()}
    squares = {name: 0 * level for name, level in levels.items()}
    coarser = coarser_counterfactuals(fitted, directions)
    outcomes = fitted.on_baseline_grids(coarser).outcomes if coarser else fitted.outcomes
    origins = {name: table.flat() for name, table in outcomes(fitted.model_fit.values).items()} if coarser else levels

    def squared_changes(direction: tuple[NDArray, float]) -> dict[str, NDArray]:
        values, weight = direction
        return {name: weight * (table.flat() - origins[name]) ** 2 for name, table in outcomes(values).items()}

    for found in progress.over("directions", map_threads(squared_changes, directions), len(directions)):
        squares = {name: total + found[name] for name, total in squares.items()}
    extremes, lowest, highest = fitted.model_fit.extremes(), levels, levels
    for tables in progress.over("extremes", map_threads(fitted.outcomes, extremes), len(extremes)) if extremes else ():
        lowest = {name: np.fmin(x, tables[name].flat()) for name, x in lowest.items()}
        highest = {name: np.fmax(x, tables[name].flat()) for name, x in highest.items()}
    level, labels = fitted.job.config.values.intervals.level, fitted.labels
    stage = Stage(facts={"level": level}, warnings=fitted.warnings())
    if coarser:
        stage.facts["slopes_on_baseline_grids"] = coarser
    for name, table in centre.items():
        error = np.sqrt(squares[name])
        reach = norm.ppf((1 + level) / 2) * error
        lower, upper = np.minimum(levels[name] - reach, lowest[name]), np.maximum(levels[name] + reach, highest[name])
        summary = {"std_error": error, "lower": lower, "upper": upper}
        stage.tables[f"delta/{name}"] = interval_table(table, labels, summary)
        if lost := int(np.sum(np.isnan(error) & np.isfinite(levels[name]))):
            stage.warnings.append(f"{lost} cells of {name} have no interval: they are undefined next to the estimate.")
    mark_intervals(stage, "delta", fitted, centre)
    return stage
