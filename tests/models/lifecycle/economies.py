"""Changing and solving a life-cycle model in tests."""

import jax
import numpy as np

from jaxsearch.models.core.model import evaluate_outcomes, solve
from jaxsearch.models.lifecycle.outcomes import AGGREGATES


def changed(model, **values):
    like = {name: np.asarray(getattr(model, name)) for name in values}
    return model.replace(**{k: jax.device_put(np.full_like(like[k], value)) for k, value in values.items()})


def solved(model):
    """Return every outcome by table and column, with the aggregates by name."""
    solution = solve(model)
    assert solution.converged, model.explain_failure(solution)
    found = jax.device_get(evaluate_outcomes(model, solution))
    tables = {name: dict(zip(table.names, table.values, strict=True)) for name, table in found.items()}
    return tables | {"aggregates": dict(zip(AGGREGATES, tables["aggregates"]["value"], strict=True))}


def assert_same(one, other, atol=1e-8):
    for name, values in one.items():
        np.testing.assert_allclose(values, other[name], rtol=0, atol=atol, err_msg=name)
