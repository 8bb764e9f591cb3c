"""Letting the delta method take a counterfactual's slopes on the baseline's grids, where that is accurate enough.

A standard error needs fewer digits than the outcome itself, and a solve on the next grid costs several times as much.
"""

from collections.abc import Callable, Collection, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from jaxsearch.models.core.grids import Tables, largest
from jaxsearch.runner.stages.fitted import Fitted

DeltaPoints = Sequence[tuple[NDArray, float]]

# With fewer directions than this, the check costs much of what it could save.
_MANY, _PROBES = 200, 4
# The slopes of an outcome agree within this share of their root mean square over its cells.
_AGREE = 0.02
# A difference below this share of an outcome's size is the solver's noise.
_NOISE = 1e-9


def coarser_counterfactuals(fitted: Fitted, directions: DeltaPoints) -> list[str]:
    """Return the counterfactuals with finer grids than the baseline's, whose slopes do not need them."""
    model, found = fitted.job.study.model, []
    if model is None or len(directions) < _MANY or np.isnan(directions[0][1]):
        return []
    points = [fitted.model_fit.values, *probes(fitted.model_fit.values, directions)]
    for name in fitted.refined_counterfactuals():
        fine = fitted.with_scenarios([name])
        if slopes_agree(fine.on_baseline_grids([name]).outcomes, fine.outcomes, points, model.rough_outcomes()):
            found.append(name)
    return found


def probes(values: NDArray, directions: DeltaPoints) -> Iterator[NDArray]:
    """Yield points close to `values`, in random directions that have the estimate's covariance."""
    points, weights = map(np.array, zip(*directions, strict=True))
    for signs in np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, len(directions))):
        yield values + (signs * np.sqrt(weights / weights.sum())) @ (points - values)


def slopes_agree(
    coarse: Callable[[NDArray], Tables],
    fine: Callable[[NDArray], Tables],
    points: Sequence[NDArray],
    rough: Collection[str],
) -> bool:
    """Compare the changes from the first point to the others. `rough` outcomes have poor slopes on any grid."""
    found, expected = (list(map(outcomes, points)) for outcomes in (coarse, fine))
    for name, table in expected[0].items():
        for outcome in set(table.names).difference(rough):
            a, b = (np.array([tables[name][outcome] for tables in side]) for side in (found, expected))
            size = largest(np.asarray(expected[0].get(name.removesuffix("_change"), table)[outcome]))
            a, b = a[1:] - a[0], b[1:] - b[0]
            known = np.isfinite(b)
            allowed = _AGREE * np.linalg.norm(b[known]) + _NOISE * size * np.sqrt(known.sum())
            if not np.linalg.norm((a - b)[known]) <= allowed:
                return False
    return True
