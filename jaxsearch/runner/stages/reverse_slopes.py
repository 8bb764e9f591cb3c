"""The delta method by reverse mode, for a few outcomes of many parameters.

It takes one linear solve for each outcome, where finite differences take a whole solve for each parameter.
"""

from collections.abc import Callable, Mapping
from functools import partial

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array
from numpy.typing import NDArray

from jaxsearch.models.core.estimation.search import SearchFit
from jaxsearch.programs import jit
from jaxsearch.runner.stages.fitted import Fitted
from jaxsearch.runner.stages.slope_grids import DeltaPoints, probes

# With fewer directions in all, or for each outcome, compiling the reverse pass costs more than it saves.
_MANY, _FOR_EACH_OUTCOME = 200, 8
# A finite difference has to confirm each slope within this share of its usual size, or of the solver's noise.
_AGREE, _NOISE = 0.02, 1e-9


def variances_by_reverse_mode(
    fitted: Fitted, directions: DeltaPoints, levels: Mapping[str, NDArray]
) -> dict[str, NDArray] | None:
    """Return the variance of every cell of each table, or None if finite differences should find them."""
    centre, values = np.concatenate([levels[name] for name in sorted(levels)] or [np.zeros(0)]), fitted.model_fit.values
    worthwhile = centre.size and len(directions) >= max(_MANY, _FOR_EACH_OUTCOME * centre.size)
    if not (worthwhile and isinstance(fitted.fit, SearchFit)) or fitted.has_derivatives:
        return None
    fitted.solve_at_estimate()
    try:
        jacobian = np.asarray(_jacobian(partial(_cells, fitted), values))
    except ValueError:
        # A user's model with a bare `while_loop` has no reverse-mode derivative.
        return None
    points, weights = map(np.array, zip(*directions, strict=True))
    variances = np.where(np.isfinite(centre), (jacobian @ (points - values).T) ** 2 @ weights, np.nan)

    probe = next(probes(values, directions))
    found = fitted.outcomes(probe)
    missed = np.concatenate([found[name].flat() for name in sorted(levels)]) - centre - jacobian @ (probe - values)
    allowed = _AGREE * np.sqrt(variances / weights.sum()) + _NOISE * _sizes(levels)
    if not np.all(np.abs(missed) <= allowed, where=np.isfinite(centre)):
        return None
    ends = np.cumsum([levels[name].size for name in sorted(levels)])[:-1]
    return dict(zip(sorted(levels), np.split(variances, ends), strict=True))


def _sizes(levels: Mapping[str, NDArray]) -> NDArray:
    """Return the magnitude of each cell. That of a change is its level's."""
    return np.abs(np.concatenate([levels.get(name.removesuffix("_change"), levels[name]) for name in sorted(levels)]))


def _cells(fitted: Fitted, values: Array) -> Array:
    return ravel_pytree(fitted.flat_outcomes(values))[0]


@jit(title="the slopes of the outcomes")
def _jacobian(function: Callable[[Array], Array], values: NDArray) -> Array:
    cells, pull_back = jax.vjp(function, values)
    return jax.lax.map(pull_back, np.eye(cells.size))[0]
