"""Estimating a model's own parameters from a table of targets on its own outcomes."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from jaxsearch.bounds import POSITIVE
from jaxsearch.data.tables import Column, Schema, Table
from jaxsearch.errors import InputError, suggest
from jaxsearch.inference.moments import Moments
from jaxsearch.models.core.estimation.fields import cell_name, field_parameters, with_fields
from jaxsearch.models.core.estimation.moments import MomentEstimator, Parametrisation, Targets
from jaxsearch.models.core.model import Axes, Model, Outcomes
from jaxsearch.models.core.scenarios.measures import find_outcome
from jaxsearch.models.core.study import Inputs

_CORRELATIONS = Schema((Column("moment", "id"), Column("other", "id"), Column("correlation")), ("moment", "other"))


class Target(NamedTuple):
    """A number from the data, and its counterpart in the model: a weighted sum of some cells of one outcome."""

    order: tuple[Any, ...]
    """Targets are sorted by this, so that results do not depend on the order of the file."""
    name: str
    table: str
    column: str
    cells: Sequence[int]
    """Positions in the flattened outcome."""
    weights: Sequence[float] = (1.0,)
    value: float = np.nan
    std_error: float = np.nan


def read_targets(
    inputs: Inputs, keys: Sequence[Column], locate: Callable[[Mapping[str, Any]], Target], need_errors: bool = True
) -> list[Target]:
    """Read `targets`, whose columns are `outcome`, the optional `keys`, `value` and `std_error`.

    `locate` takes the cells of a row that are filled in. It returns the row's target, or raises an InputError.
    """
    errors = Column("std_error", bounds=POSITIVE, required=need_errors, blank=not need_errors)
    table = inputs.read("targets", Schema((Column("outcome", "id"), *keys, Column("value"), errors)))
    found: dict[str, Target] = {}
    for row, cells in enumerate(table.frame.to_dict("records")):
        given = {name: cell for name, cell in cells.items() if pd.notna(cell)}
        try:
            target = locate(given)
        except InputError as error:
            table.fail(row, str(error))
        if target.name in found:
            table.fail(row, f"{target.name} already has a target. Keep one row for each.")
        found[target.name] = target._replace(value=given["value"], std_error=given.get("std_error", np.nan))
    return sorted(found.values(), key=lambda target: target.order)


def label_position(axis: str, label: str, labels: Sequence[str]) -> int:
    """Return where a target's label lies along an axis."""
    if label not in labels:
        raise InputError(f"{axis} {label!r} is not in the model. {suggest(label, labels)}")
    return labels.index(label)


class Selection(eqx.Module):
    """Picks the counterparts of some targets from a model's tables."""

    columns: tuple[tuple[str, str], ...] = eqx.field(static=True)
    """The table and the outcome of each run of targets that share them."""
    cells: tuple[Int[Array, " cell"], ...]
    weights: Float[Array, " cell"]
    owners: Int[Array, " cell"]
    """The target to which each cell belongs."""
    count: int = eqx.field(static=True)

    def __init__(self, targets: Sequence[Target]) -> None:
        runs = [(key, list(run)) for key, run in itertools.groupby(targets, lambda x: (x.table, x.column))]
        self.columns, self.count = tuple(key for key, _ in runs), len(targets)
        self.cells = tuple(jax.device_put(np.concatenate([x.cells for x in run])) for _, run in runs)
        self.weights = jax.device_put(np.concatenate([x.weights for x in targets]))
        self.owners = jax.device_put(np.repeat(np.arange(self.count), [len(x.cells) for x in targets]))

    @property
    def tables(self) -> set[str]:
        """The names of the tables that have targets."""
        return {table for table, _ in self.columns}

    def __call__(self, tables: Mapping[str, Outcomes | Mapping[str, ArrayLike]]) -> Float[Array, " moment"]:
        pairs = zip(self.columns, self.cells, strict=True)
        picked = jnp.concatenate([jnp.ravel(jnp.asarray(tables[name][x]))[cells] for (name, x), cells in pairs])
        return picked if picked.size == self.count else jnp.zeros(self.count).at[self.owners].add(self.weights * picked)


class FieldMoments(Parametrisation):
    """Some fields of a model as the parameters, and the counterparts of some targets as the moments."""

    fields: tuple[str, ...] = eqx.field(static=True)
    select: Selection

    def build(self, parameters: Float[Array, " parameter"]) -> Model:
        return with_fields(self.template, self.fields, parameters)

    def tables(self, model: Any, solution: Any) -> Mapping[str, Any]:
        """Return the tables in which the targets lie."""
        return model.outcomes(solution)

    def moments(self, model: Model, solution: Any) -> Float[Array, " moment"]:
        return self.select(self.tables(model, solution))


def normal_targets(inputs: Inputs, targets: Sequence[Target]) -> Targets:
    """Return targets with the normal law that their errors and the optional table `correlations` describe."""
    names, errors = tuple(x.name for x in targets), np.array([x.std_error for x in targets])
    correlation = _correlation(inputs.read_optional("correlations", _CORRELATIONS), names)
    return Targets(Moments(names, np.array([x.value for x in targets]), correlation * np.outer(errors, errors)))


def field_estimator(inputs: Inputs, model: Model, kind: type[MomentEstimator] = MomentEstimator) -> MomentEstimator:
    """Read `[estimate]`, which must extend `FieldSettings`, and targets that are each one cell of an outcome."""
    fields, parameters = field_parameters(model, inputs.config.estimate.free)
    shapes = model.outcome_shapes()
    axes = dict.fromkeys(axis for outcomes in shapes.values() for axis in outcomes.axes)
    keys = [Column(axis, "id", required=False, blank=True) for axis in axes]
    targets = read_targets(inputs, keys, partial(_one_cell, shapes, model.labels))
    return kind(inputs, FieldMoments(model, fields, Selection(targets)), parameters, normal_targets(inputs, targets))


def _one_cell(shapes: dict[str, Outcomes], labels: Axes, row: Mapping[str, Any]) -> Target:
    table, column = find_outcome(row["outcome"], shapes)
    axes, cell = shapes[table].axes, 0
    if (given := row.keys() - {"outcome", "value", "std_error"}) != set(axes):
        wanted = f"is by {' and '.join(axes)}" if axes else "is one number"
        raise InputError(f"{column} {wanted}, but this row fills {', '.join(sorted(given)) or 'no such column'}.")
    for axis in axes:
        cell = cell * len(labels[axis]) + label_position(axis, row[axis], labels[axis])
    shared = sum(column in outcomes.names for outcomes in shapes.values()) > 1
    name = cell_name(f"{table}.{column}" if shared else column, [row[axis] for axis in axes])
    return Target((table, column, cell), name, table, column, [cell])


def _correlation(table: Table | None, names: tuple[str, ...]) -> np.ndarray:
    if table is None:
        return np.eye(len(names))
    given = table.to_symmetric("correlation", names, "the targets")
    matrix = np.where(np.isnan(given), np.eye(len(names)), given)
    if not np.allclose(np.diag(matrix), 1) or np.linalg.eigvalsh(matrix)[0] < -1e-8:
        raise InputError(f"{table.origin} is no correlation matrix: that has a unit diagonal and no negative variance.")
    return matrix
