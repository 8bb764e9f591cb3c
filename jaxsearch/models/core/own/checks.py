"""Tracing a user's model before a run: its mistakes, what its code reads, and whether its labels have an order."""

import hashlib
import re
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxsearch.errors import InputError
from jaxsearch.models.core.model import Outcomes
from jaxsearch.models.core.own.model import (
    FixedPointModel,
    checked_initial,
    checked_moments,
    checked_step,
    plain_errors,
)
from jaxsearch.programs import jit

_TAKEN = ("estimates", "moments", "starts", "draws", "jacobian", "policy")
_PROBING_STEPS = 3


def _one_pass(model: FixedPointModel) -> tuple[PyTree, Any]:
    with plain_errors(model.initial, (Exception,)):
        start = checked_initial(model)
    with plain_errors(model.step, (Exception,)):
        x = checked_step(model, start)
    with plain_errors(model.moments, (Exception,)):
        return x, checked_moments(model, x)


def outcome_axes(model: FixedPointModel) -> list[str]:
    """Return the axes of a model's tables."""
    tables = eqx.filter_eval_shape(lambda model: _one_pass(model)[1], model)
    return [axis for table in tables.values() for axis in table.axes]


def _contributions(model: Any, x: PyTree) -> Any:
    name = type(model).__name__
    if not hasattr(model, "log_likelihood"):
        raise InputError(f"This estimate.method needs a likelihood. Define {name}.log_likelihood(self, x).")
    with plain_errors(model.log_likelihood, (Exception,)):
        found = model.log_likelihood(x)
    if np.ndim(found) != 1 or np.size(found) < 2:
        raise InputError(f"{name}.log_likelihood has shape {np.shape(found)}. Return one entry for each observation.")
    return found


def _constants(value: Any) -> Iterator[Any]:
    """Yield the constants of a traced program, which its text leaves out or shortens."""
    if isinstance(value, list | tuple):
        for item in value:
            yield from _constants(item)
    elif hasattr(value, "eqns"):
        yield from getattr(value, "consts", ())
        program = getattr(value, "jaxpr", value)
        atoms = [*program.outvars, *(atom for equation in program.eqns for atom in equation.invars)]
        yield from (atom.val for atom in atoms if hasattr(atom, "val"))
        yield from _constants([list(equation.params.values()) for equation in program.eqns])


def program_digest(model: FixedPointModel, config: Any) -> str:
    """Check a model's methods, and return JAX's version with a digest of what they compute.

    The source does not show a file that it reads, a module that it imports or a notebook's globals. The traced program
    holds every number that comes from those.
    """
    arrays, rest = eqx.partition(model, eqx.is_array)
    shapes: list[Any] = []

    def traced(arrays: Any) -> Any:
        x, tables = _one_pass(whole := eqx.combine(arrays, rest))
        _check_outcomes(model, tables, config)
        shapes.extend((name, table.axes, table.names) for name, table in tables.items())
        by_likelihood = config.estimate and config.estimate.method in ("ml", "mcmc")
        return x, tables, _contributions(whole, x) if by_likelihood else None

    program = jax.make_jaxpr(traced)(arrays)
    text = re.sub(r" at 0x[0-9a-f]+| at \S+:\d+|jaxsearch_user_\w+", "", str(program))
    digest = hashlib.sha256(repr([text, shapes, model.labels, model.domains()]).encode())
    for constant in (*jax.tree.leaves(arrays), *_constants(program)):
        is_key = isinstance(constant, jax.Array) and jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
    return f"{jax.__version__} {digest.hexdigest()}"


def _check_outcomes(model: FixedPointModel, tables: Any, config: Any) -> None:
    name = type(model).__name__
    # These names are taken within the folders of scenarios and of the bootstrap.
    taken = [*_TAKEN, *["replications"] * bool(config.bootstrap), *["gain"] * bool(config.optimize)]
    taken += [f"{table}_change".casefold() for table in tables if config.counterfactual or config.optimize]
    for table, outcomes in tables.items():
        if not str(table).isidentifier() or table.casefold() in taken:
            raise InputError(f"{name}.moments names a table {table!r}. Choose another name, of letters, digits and _.")
        taken.append(table.casefold())
        for axis in (axis for axis in outcomes.axes if axis not in model.labels):
            raise InputError(f"The table {table} of {name} is by {axis}, which has no labels. Give them in [axes].")
        shape = tuple(len(model.labels[axis]) for axis in outcomes.axes)
        for column in (column for column in outcomes.names if np.shape(outcomes[column]) != shape):
            raise InputError(f"{table}.{column} of {name} has shape {np.shape(outcomes[column])}; it must be {shape}.")


def _probe(model: FixedPointModel) -> dict[str, Outcomes]:
    def few_steps(model: FixedPointModel) -> dict[str, Outcomes]:
        x = jax.lax.fori_loop(0, _PROBING_STEPS, lambda _, x: checked_step(model, x), checked_initial(model))
        return checked_moments(model, x)

    return jit(few_steps)(model)


def order_matters(model: FixedPointModel, reordered: FixedPointModel) -> bool:
    """Whether a few steps give some label other outcomes when the labels are in another order."""
    first, second = _probe(model), _probe(reordered)
    for name, table in first.items():
        places = np.ix_(*([reordered.labels[axis].index(x) for x in model.labels[axis]] for axis in table.axes))
        for a, b in zip(table.values, second[name].values, strict=True):
            size = np.max(np.abs(a), initial=0.0, where=np.isfinite(a))
            if not np.allclose(a, np.asarray(b)[places], rtol=1e-8, atol=1e-11 * (1 + size), equal_nan=True):
                return True
    return False
