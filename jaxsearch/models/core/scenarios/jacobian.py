"""The derivatives of a few outcomes in every entry of a parameter."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array
from numpy.typing import NDArray

from jaxsearch.models.core.model import Model, Outcomes
from jaxsearch.models.core.scenarios.measures import Measure
from jaxsearch.programs import jit


def measure_with_jacobian(
    change: Callable[[Array], Model], measures: Sequence[Measure], point: Array | NDArray
) -> tuple[Array, Array]:
    """Return some measures of the model `change(point)`, NaN if its solve fails, and their Jacobian in the point.

    Reverse mode takes one linear solve for each measure, however many entries the point has.
    """

    def measured(point: Array) -> tuple[Array, Array]:
        changed = change(point)
        solution = changed.solve()
        tables = changed.outcomes(solution)
        return jnp.stack([measure(tables) for measure in measures]), solution.converged

    levels, pull_back, converged = jax.vjp(measured, point, has_aux=True)
    (rows,) = jax.lax.map(pull_back, jnp.eye(len(measures)))
    return jnp.where(converged, levels, jnp.nan), rows


@jit
def jacobian_table(model: Model, name: str, mask: Array, measures: Sequence[Measure]) -> Outcomes:
    """Return d measure / d log(entry) for the entries that `mask` marks, and NaN for the others."""
    value = getattr(model, name)
    levels, rows = measure_with_jacobian(
        lambda log_factor: model.replace(**{name: value * jnp.exp(log_factor)}), measures, jnp.zeros_like(value)
    )
    columns = {
        measure.title: jnp.where(mask & jnp.isfinite(level), row, jnp.nan)
        for measure, level, row in zip(measures, levels, rows, strict=True)
    }
    return Outcomes(model.domains()[name].axes, columns)
