"""The derivatives of a few outcomes in every entry of a parameter."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsearch.models.core.measures import Measure
from jaxsearch.models.core.model import Model, Outcomes


@eqx.filter_jit
def jacobian_table(model: Model, name: str, mask: Array, measures: Sequence[Measure]) -> Outcomes:
    """Return d measure / d log(entry) for the entries that `mask` marks, and NaN for the others.

    Reverse mode takes one linear solve for each measure, however many entries there are.
    """
    value = getattr(model, name)

    def measured(log_factor: Array) -> tuple[Array, Array]:
        changed = model.replace(**{name: value * jnp.exp(log_factor)})
        solution = changed.solve()
        tables = changed.outcomes(solution)
        return jnp.stack([measure(tables) for measure in measures]), solution.converged

    levels, pull_back, converged = jax.vjp(measured, jnp.zeros_like(value), has_aux=True)
    (rows,) = jax.lax.map(pull_back, jnp.eye(len(measures)))
    columns = {
        measure.title: jnp.where(mask & converged & jnp.isfinite(level), row, jnp.nan)
        for measure, level, row in zip(measures, levels, rows, strict=True)
    }
    return Outcomes(model.domains()[name].axes, columns)
