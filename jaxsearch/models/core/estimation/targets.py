"""Estimating a model's own parameters from targets on its own outcomes."""

import itertools
from collections.abc import Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int
from numpy.typing import NDArray
from pydantic import Field

from jaxsearch.bounds import POSITIVE
from jaxsearch.data.tables import Column, Schema, Table
from jaxsearch.errors import InputError, suggest
from jaxsearch.inference.bootstrap import normal_redraws
from jaxsearch.inference.moments import Moments, MomentSettings
from jaxsearch.inference.parameters import Parameter, family
from jaxsearch.models.core.estimation.moments import MomentEstimator, Parametrisation, Targets
from jaxsearch.models.core.model import Model
from jaxsearch.models.core.scenarios.measures import find_outcome
from jaxsearch.models.core.study import Inputs

AnyModel = TypeVar("AnyModel", bound=Model)

_CORRELATIONS = Schema((Column("moment", "id"), Column("other", "id"), Column("correlation")), ("moment", "other"))


class FieldSettings(MomentSettings):
    """Matching the `targets` table by moving some of the model's parameters from their given values."""

    free: list[str] = Field(min_length=1)
    """The parameters to estimate: whole, as `offer_rate`, or one entry, as `offer_rate[Lyon]`."""


def cell_name(name: str, labels: Sequence[str]) -> str:
    """Return `name[a, b]`, or `name` where there are no labels."""
    return f"{name}[{', '.join(labels)}]" if labels else name


def field_parameters(model: Model, free: Sequence[str]) -> tuple[tuple[str, ...], list[Parameter]]:
    """Return the fields that `free` touches, and all their entries, of which the unnamed ones are fixed."""
    domains = model.domains()
    for name in (name for name in free if family(name) not in domains):
        raise InputError(f"estimate.free names {name!r}, which is not a parameter. {suggest(name, domains)}")
    fields, parameters = tuple(name for name in domains if name in map(family, free)), []
    for name in fields:
        domain, values = domains[name], np.ravel(getattr(model, name))
        scale = float(np.abs(values).max()) or 1.0
        for cell, value in zip(itertools.product(*(model.labels[axis] for axis in domain.axes)), values, strict=True):
            entry, diagonal = cell_name(name, cell), domain.fixed_diagonal and cell[0] == cell[1]
            is_free = (name in free or entry in free) and not diagonal
            parameters.append(Parameter(entry, float(value), domain.bounds, scale, is_free))
    known = [parameter.name for parameter in parameters]
    for name in (name for name in free if name not in fields and name not in known):
        raise InputError(f"estimate.free names {name!r}, which is not an entry. {suggest(name, known)}")
    return fields, parameters


def with_fields(model: AnyModel, fields: Sequence[str], parameters: Float[Array, " parameter"]) -> AnyModel:
    """Return the model with these fields filled, in order, from a vector."""
    shapes = [jnp.shape(getattr(model, name)) for name in fields]
    parts = jnp.split(parameters, np.cumsum([int(np.prod(shape)) for shape in shapes])[:-1])
    return model.replace(**{name: x.reshape(shape) for name, x, shape in zip(fields, parts, shapes, strict=True)})


class FieldMoments(Parametrisation):
    """Some fields of a model as the parameters, and some cells of its outcomes as the moments."""

    fields: tuple[str, ...] = eqx.field(static=True)
    columns: tuple[tuple[str, str], ...] = eqx.field(static=True)
    cells: tuple[Int[Array, " cell"], ...]
    """For each of `columns`, the flat positions of its targets."""

    def build(self, parameters: Float[Array, " parameter"]) -> Model:
        return with_fields(self.template, self.fields, parameters)

    def moments(self, model: Model, solution: Any) -> Float[Array, " moment"]:
        tables = model.outcomes(solution)
        pairs = zip(self.columns, self.cells, strict=True)
        return jnp.concatenate([jnp.ravel(tables[table][column])[cells] for (table, column), cells in pairs])


def field_estimator(inputs: Inputs, model: Model, kind: type[MomentEstimator] = MomentEstimator) -> MomentEstimator:
    """Read `[estimate]`, which must extend `FieldSettings`, the table `targets` and the optional `correlations`.

    The bootstrap redraws the targets from the normal law that these tables describe.
    """
    fields, parameters = field_parameters(model, inputs.config.estimate.free)
    rows = _read_targets(inputs, model)
    groups = rows.groupby(["table", "column"], sort=False)["cell"]
    columns, cells = zip(*((key, jnp.asarray(cells.to_numpy())) for key, cells in groups), strict=True)
    names, values, errors = tuple(rows["name"]), rows["value"].to_numpy(), rows["std_error"].to_numpy()
    correlation = _correlation(inputs.read_optional("correlations", _CORRELATIONS), names)
    redraw = normal_redraws(values, covariance := correlation * np.outer(errors, errors))
    targets = Targets(
        Moments(names, values, covariance),
        lambda generator, _: redraw(generator),
        "normal redraws of the targets",
        lambda *_: ({}, []),
    )
    return kind(inputs, FieldMoments(model, fields, columns, cells), parameters, targets)


def _read_targets(inputs: Inputs, model: Model) -> pd.DataFrame:
    """Return each target's place among the outcomes, in an order that does not depend on the file's."""
    shapes, labels = model.outcome_shapes(), model.labels
    axes = tuple(dict.fromkeys(axis for outcomes in shapes.values() for axis in outcomes.axes))
    keys = (Column("outcome", "id"), *(Column(axis, "id", required=False, blank=True) for axis in axes))
    table = inputs.read("targets", Schema((*keys, Column("value"), Column("std_error", bounds=POSITIVE))))
    found: dict[tuple[str, str, int], tuple[str, float, float]] = {}
    for row, target in enumerate(table.frame.to_dict("records")):
        try:
            name, column = find_outcome(target["outcome"], shapes)
        except InputError as error:
            table.fail(row, str(error))
        own, cell = shapes[name].axes, 0
        if (given := {axis for axis in axes if pd.notna(target.get(axis))}) != set(own):
            wanted = f"is by {' and '.join(own)}" if own else "is one number"
            table.fail(row, f"{column} {wanted}, but this row fills {', '.join(sorted(given)) or 'no such column'}.")
        for axis in own:
            if target[axis] not in labels[axis]:
                table.fail(row, f"{axis} {target[axis]!r} is not in the model. {suggest(target[axis], labels[axis])}")
            cell = cell * len(labels[axis]) + labels[axis].index(target[axis])
        shared = sum(column in outcomes.names for outcomes in shapes.values()) > 1
        moment = cell_name(f"{name}.{column}" if shared else column, [target[axis] for axis in own])
        if (name, column, cell) in found:
            table.fail(row, f"{moment} already has a target. Keep one row for each.")
        found[name, column, cell] = (moment, target["value"], target["std_error"])
    columns = ["table", "column", "cell", "name", "value", "std_error"]
    return pd.DataFrame([(*key, *found[key]) for key in sorted(found)], columns=columns)


def _correlation(table: Table | None, names: tuple[str, ...]) -> NDArray:
    matrix = np.eye(len(names))
    if table is None:
        return matrix
    rows, columns = (table.codes(side, names, "the targets") for side in ("moment", "other"))
    given = table.frame["correlation"].to_numpy()
    matrix[rows, columns], matrix[columns, rows] = given, given
    if (uneven := ~np.isclose(matrix[rows, columns], given)).any():
        table.fail(int(uneven.argmax()), "this correlation differs from that of the same two in the other order.")
    if not np.allclose(np.diag(matrix), 1) or np.linalg.eigvalsh(matrix)[0] < -1e-8:
        raise InputError(f"{table.origin} is no correlation matrix: that has a unit diagonal and no negative variance.")
    return matrix
