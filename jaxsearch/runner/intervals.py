"""Tables of standard errors and intervals on outcomes, and the delta method."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.stats import norm

from jaxsearch import progress
from jaxsearch.models.core.model import Axes, Outcomes, key_columns
from jaxsearch.runner.fitted import Fitted
from jaxsearch.runner.stages import Stage

# No coordinate moves further than this in a finite difference: far above the solver's noise, and far below curvature.
_STEP = 1e-4


def flat(outcomes: Outcomes) -> NDArray:
    """Return a table's numbers, one outcome after another."""
    return np.concatenate([np.ravel(np.asarray(value)) for value in outcomes.values])


def interval_table(outcomes: Outcomes, labels: Axes, summary: Mapping[str, NDArray]) -> pd.DataFrame:
    """Return one row for each cell of each outcome."""
    keys = {axis: np.tile(column, len(outcomes.names)) for axis, column in key_columns(outcomes.axes, labels).items()}
    names = np.repeat(np.array(outcomes.names, dtype=object), np.size(outcomes.values[0]))
    return pd.DataFrame(keys | {"outcome": names, "estimate": flat(outcomes)} | dict(summary))


def unreliable_warning(fitted: Fitted) -> list[str]:
    """Say that intervals leave out the uncertainty about parameters that have no standard error."""
    if not (count := int(np.sum(~fitted.arrays["reliable"]))):
        return []
    return [
        f"{count} parameters are unidentified or at a bound. Intervals on outcomes that depend on them are too narrow."
    ]


def delta_stage(fitted: Fitted) -> Stage:
    """Carry the estimate's covariance to every outcome, one principal direction at a time.

    The slopes are finite differences of the programs that the earlier stages compiled. That serves derivatives as
    well as levels, and keeps no Jacobian.
    """
    raw, reliable = fitted.arrays["raw"], fitted.arrays["reliable"]
    variances, directions = np.linalg.eigh(fitted.arrays["covariance"] * np.outer(reliable, reliable))
    centre = fitted.outcomes(fitted.values)
    levels = {name: flat(table) for name, table in centre.items()}
    squares = {name: 0 * level for name, level in levels.items()}
    kept = np.flatnonzero(variances > 0)
    with progress.bar("directions", len(kept)) as bar:
        for index in kept:
            step = _STEP / np.abs(directions[:, index]).max()
            for name, table in fitted.outcomes(fitted.space.constrain(raw + step * directions[:, index])).items():
                squares[name] += variances[index] * ((flat(table) - levels[name]) / step) ** 2
            bar.update()
    level, labels = fitted.job.config.values.intervals.level, fitted.parametrisation.template.labels
    stage = Stage(facts={"level": level}, warnings=unreliable_warning(fitted))
    for name, table in centre.items():
        error = np.sqrt(squares[name])
        reach = norm.ppf((1 + level) / 2) * error
        summary = {"std_error": error, "lower": levels[name] - reach, "upper": levels[name] + reach}
        stage.tables[f"delta/{name}"] = interval_table(table, labels, summary)
        if lost := int(np.sum(np.isnan(error) & np.isfinite(levels[name]))):
            stage.warnings.append(f"{lost} cells of {name} have no interval: they are undefined next to the estimate.")
    return stage
