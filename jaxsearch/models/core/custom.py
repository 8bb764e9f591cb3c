"""Users' own models: a base class that needs only a map and its outcomes, and the family that runs one."""

import abc
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree
from numpy.typing import NDArray
from pydantic import Field, create_model

from jaxsearch.data.tables import Column, Schema, Table
from jaxsearch.errors import InputError
from jaxsearch.inference.parameters import family as block_of
from jaxsearch.models.core.exhibits import Lines, Panel, Scatter, Section, Series
from jaxsearch.models.core.family import Family
from jaxsearch.models.core.fields import FieldSettings, cell_name, field_estimator
from jaxsearch.models.core.model import Axes, Model, Outcomes, Solution
from jaxsearch.models.core.study import Frames, Inputs, Study
from jaxsearch.numerics.fixed_point import fixed_point
from jaxsearch.results import text_columns
from jaxsearch.settings import Settings

PROGRAM = "what the model's code reads"
"""The name of the digest of a user's model as traced, with every number that it takes from anywhere."""
_FOR_ESTIMATION = ("targets", "correlations", "weights")
_MOST_CHARTS, _MOST_ROWS = 6, 40


class Numerics(Settings):
    """How the map is iterated."""

    tolerance: float = Field(default=1e-10, gt=0)
    """The largest accepted entry of |step(x) - x|."""
    max_iterations: int = Field(default=1000, ge=1)
    """The most evaluations of the map."""
    memory: int = Field(default=4, ge=0)
    """The depth of Anderson acceleration. 0 is plain iteration."""


class State(Solution):
    """A fixed point of a model's map."""

    value: Any


def _frozen(labels: Mapping[str, Sequence[str]]) -> tuple[tuple[str, tuple[str, ...]], ...]:
    return tuple((axis, tuple(map(str, names))) for axis, names in dict(labels).items())


class FixedPointModel(Model):
    """A model whose equilibrium solves x = step(x). Declare each parameter with `parameter`, and write three methods.

    `axes` gives the labels along each axis, as in `McCall(axes={"city": ["Lyon", "Nice"]}, offer_rate=0.5)`. Parameters
    are broadcast to their axes.
    """

    axes: Any = eqx.field(default=(), static=True, kw_only=True)
    numerics: Numerics = eqx.field(default=Numerics(), static=True, converter=Numerics.of, kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "axes", _frozen(self.axes))
        for name, domain in self.domains().items():
            for axis in (axis for axis in domain.axes if axis not in self.labels):
                raise InputError(f'{name} varies by {axis}, which has no labels. Give axes={{"{axis}": [...]}}.')
            value, shape = jnp.asarray(getattr(self, name), dtype=float), [len(self.labels[x]) for x in domain.axes]
            try:
                object.__setattr__(self, name, jnp.broadcast_to(value, shape))
            except (ValueError, TypeError):
                raise InputError(f"{name} has shape {value.shape}; it must be {tuple(shape)}.") from None

    @abc.abstractmethod
    def initial(self) -> PyTree:
        """Return the first guess of the unknowns: an array or a tree of arrays, with entries of about 1."""

    @abc.abstractmethod
    def step(self, x: PyTree) -> PyTree:
        """Return the next guess, in the shape of `initial`."""

    @abc.abstractmethod
    def moments(self, x: PyTree) -> dict[str, Outcomes]:
        """Return the tables that the equilibrium `x` implies. Any cell can be a target of estimation."""

    @property
    def labels(self) -> Axes:
        return dict(self.axes)

    def solve(self) -> State:
        """Return the fixed point as `value`. This works under `jit`, `vmap`, `grad` and `jacfwd`."""
        found = fixed_point(self.step, self.initial(), **self.numerics.model_dump())
        return State(found.converged, found.residual, found.iterations, found.value)

    def outcomes(self, solution: State) -> dict[str, Outcomes]:
        return self.moments(solution.value)

    def explain_failure(self, solution: State) -> str:
        if np.isnan(solution.residual):
            return "`step` returned NaN. Start nearer in `initial`, or set numerics.memory = 0 to stop extrapolating."
        return f"{super().explain_failure(solution)} Raise numerics.max_iterations, or damp `step`."

    def size_advice(self) -> str:
        return "Use fewer labels, or smaller arrays in `step`."


def _table_name(axes: tuple[str, ...]) -> str:
    return "by_" + "_".join(axes)


def custom_family(kind: type[FixedPointModel]) -> Family:
    """Return what the runner needs of a user's model. A parameter is read from `[params]` or from `by_<its axes>`."""
    domains = kind.domains()
    scalars: dict[str, Any] = dict.fromkeys(domains, (float | None, None))
    by_axes = dict.fromkeys(_table_name(domain.axes) for domain in domains.values() if domain.axes)

    def load(inputs: Inputs) -> Study:
        inputs.only_for_estimation(*_FOR_ESTIMATION)
        model = _read_model(kind, inputs)
        _check_outcomes(model)
        estimator = field_estimator(inputs, model) if inputs.config.estimate else None
        return Study(estimator.starting_model() if estimator else model, estimator)

    sections: dict[str, Any] = {"params": create_model("Params", __base__=Settings, **scalars), "numerics": Numerics}
    tables = (*by_axes, *_FOR_ESTIMATION)
    return dataclasses.replace(PLAIN, tables=tables, sections=sections | {"estimate": FieldSettings}, load=load)


def _read_model(kind: type[FixedPointModel], inputs: Inputs) -> FixedPointModel:
    domains, tables, labels = kind.domains(), dict[tuple[str, ...], Table](), dict[str, list[str]]()
    for axes in sorted({domain.axes for domain in domains.values()} - {()}, key=lambda axes: (len(axes), axes)):
        numbers = [Column(name, bounds=d.bounds, required=False) for name, d in domains.items() if d.axes == axes]
        schema = Schema((*(Column(axis, "id") for axis in axes), *numbers), axes)
        read = inputs.read_optional if set(axes) <= set(labels) else inputs.read
        if table := read(_table_name(axes), schema):
            tables[axes] = table
            labels = {axis: sorted(set(table.frame[axis])) for axis in axes} | labels
    required = {field.name for field in dataclasses.fields(kind) if field.default is dataclasses.MISSING}
    values: dict[str, Any] = {}
    for name, domain in domains.items():
        scalar, table = getattr(inputs.config.params, name), tables.get(domain.axes)
        if table and name in table.frame:
            if scalar is not None:
                raise InputError(f"{name} is both in [params] and in {table.origin}. Keep one.")
            values[name] = _array(table, name, domain.axes, labels)
        elif scalar is not None:
            values[name] = scalar
        elif name in required:
            column = f", or as a column of the table {_table_name(domain.axes)}" * bool(domain.axes)
            raise InputError(f"{name} has no value. Give it in [params]{column}.")
    return kind(**values, axes=labels, numerics=inputs.config.numerics)


def _array(table: Table, name: str, axes: tuple[str, ...], labels: Mapping[str, list[str]]) -> NDArray:
    array = np.full([len(labels[axis]) for axis in axes], np.nan)
    array[tuple(table.codes(axis, labels[axis], "the other tables") for axis in axes)] = table.frame[name]
    for cell in np.argwhere(np.isnan(array)):
        missing = cell_name(name, [labels[axis][i] for axis, i in zip(axes, cell, strict=True)])
        raise InputError(f"{table.origin} has no row for {missing}. List every combination.")
    return array


def _check_outcomes(model: FixedPointModel) -> None:
    name, shapes = type(model).__name__, model.outcome_shapes()
    if not isinstance(shapes, dict) or not shapes or not all(isinstance(x, Outcomes) for x in shapes.values()):
        raise InputError(f'{name}.moments must return tables by name, like {{"cities": Outcomes(...)}}.')
    for table, outcomes in shapes.items():
        if not table.isidentifier() or table in ("estimates", "moments", "starts", "draws", "jacobian", "policy"):
            raise InputError(f"{name}.moments names a table {table!r}. Choose another name, of letters, digits and _.")
        for axis in (axis for axis in outcomes.axes if axis not in model.labels):
            raise InputError(f"The table {table} of {name} is by {axis}, but no parameter is, so it has no labels.")
        shape = tuple(len(model.labels[axis]) for axis in outcomes.axes)
        for column in (column for column in outcomes.names if outcomes[column].shape != shape):
            raise InputError(f"{table}.{column} of {name} has shape {outcomes[column].shape}; it must be {shape}.")


def _fit(tables: Frames, record: Mapping[str, Any]) -> list[Section]:
    if "moments" not in tables:
        return []
    moments = tables["moments"]
    charts = [
        Scatter(
            str(block),
            rows["data"],
            rows["model"],
            "Data",
            "Model",
            rows["moment"].str.replace(r"^.*?\[|]$", "", regex=True).tolist(),
            diagonal=True,
        )
        for block, rows in moments.groupby(moments["moment"].map(block_of), sort=False)
        if len(rows) > 1
    ]
    text = "A point on the diagonal is matched exactly."
    return [Section("Fit", parts=[Panel("Data against model", text, charts[:_MOST_CHARTS])] if charts else [])]


def _changes(_: Frames, changes: Frames) -> list[Panel]:
    charts = [
        Lines(column, {"": Series(table[keys[0]].to_numpy(), table[column])}, "", "Change", True, True)
        for table in changes.values()
        if len(keys := text_columns(table)) == 1 and len(table) <= _MOST_ROWS
        for column in table.columns.drop(keys)
    ]
    return [Panel("", "", charts[:_MOST_CHARTS])] if charts else []


def _no_model(_: Inputs) -> Study:
    raise InputError("A report is all that can be made without the model's code.")


PLAIN = Family("Your own model", tables=(), sections={}, load=_no_model, report=_fit, scenario_panels=_changes)
"""The report of any user's model. It needs the stored tables alone, so opening results never runs their code."""
