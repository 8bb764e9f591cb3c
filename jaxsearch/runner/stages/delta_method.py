"""Tables of standard errors and intervals on outcomes, and the delta method."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtri

from jaxsearch import progress
from jaxsearch.models.core.model import Axes, Outcomes, key_columns
from jaxsearch.models.core.stage import Stage
from jaxsearch.numerics.batches import map_threads
from jaxsearch.runner.stages.caveats import mark_intervals
from jaxsearch.runner.stages.fitted import Fitted
from jaxsearch.runner.stages.reverse_slopes import variances_by_reverse_mode
from jaxsearch.runner.stages.slope_grids import DeltaPoints, coarser_counterfactuals


def interval_table(outcomes: Outcomes, labels: Axes, summary: Mapping[str, NDArray]) -> pd.DataFrame:
    """Return one row for each cell of each outcome."""
    keys = {axis: np.tile(column, len(outcomes.names)) for axis, column in key_columns(outcomes.axes, labels).items()}
    names = np.repeat(np.array(outcomes.names, dtype=object), np.size(outcomes.values[0]))
    return pd.DataFrame(keys | {"outcome": names, "estimate": outcomes.flat()} | dict(summary))


def _variances_by_differences(fitted: Fitted, directions: DeltaPoints) -> dict[str, NDArray]:
    """Take finite differences of the programs that the earlier stages compiled, one principal direction at a time.

    That serves derivatives as well as levels, and keeps no Jacobian.
    """
    origins = {name: table.flat() for name, table in fitted.outcomes_at_estimate().items()}
    squares = {name: 0 * level for name, level in origins.items()}

    def squared_changes(direction: tuple[NDArray, float]) -> dict[str, NDArray]:
        values, weight = direction
        return {name: weight * (table.flat() - origins[name]) ** 2 for name, table in fitted.outcomes(values).items()}

    for found in progress.over("directions", map_threads(squared_changes, directions), len(directions)):
        squares = {name: total + found[name] for name, total in squares.items()}
    return squares


def delta_stage(fitted: Fitted) -> Stage:
    """Carry the estimate's covariance to every outcome. An interval also holds it at each of the fit's extremes."""
    centre, directions = fitted.outcomes_at_estimate(), list(fitted.model_fit.delta_points() or ())
    levels, coarser = {name: table.flat() for name, table in centre.items()}, list[str]()
    if (squares := variances_by_reverse_mode(fitted, directions, levels)) is None:
        coarser = coarser_counterfactuals(fitted, directions)
        squares = _variances_by_differences(fitted.on_baseline_grids(coarser) if coarser else fitted, directions)
    extremes, lowest, highest = fitted.model_fit.extremes(), levels, levels
    for tables in progress.over("extremes", map_threads(fitted.outcomes, extremes), len(extremes)) if extremes else ():
        lowest = {name: np.fmin(x, tables[name].flat()) for name, x in lowest.items()}
        highest = {name: np.fmax(x, tables[name].flat()) for name, x in highest.items()}
    level, labels = fitted.job.config.values.intervals.level, fitted.labels
    stage = Stage(facts={"level": level}, warnings=fitted.warnings())
    if coarser:
        stage.facts["slopes_on_baseline_grids"] = coarser
    for name, table in centre.items():
        error = np.sqrt(squares[name] + 0 * levels[name])
        reach = ndtri((1 + level) / 2) * error
        lower, upper = np.minimum(levels[name] - reach, lowest[name]), np.maximum(levels[name] + reach, highest[name])
        summary = {"std_error": error, "lower": lower, "upper": upper}
        stage.tables[f"delta/{name}"] = interval_table(table, labels, summary)
        if lost := int(np.sum(np.isnan(error) & np.isfinite(levels[name]))):
            stage.warnings.append(f"{lost} cells of {name} have no interval: they are undefined next to the estimate.")
    mark_intervals(stage, "delta", fitted, centre)
    return stage
