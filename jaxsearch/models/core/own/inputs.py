"""Building a user's model from a config: the labels of its axes, and the values of its parameters."""

import dataclasses
import math
import re
from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import AfterValidator, ConfigDict, model_validator

from jaxsearch.data.tables import Column, Schema, Table
from jaxsearch.errors import InputError, listing
from jaxsearch.models.core.own.checks import order_matters, outcome_axes, program_digest
from jaxsearch.models.core.own.fields import declared, table_schema
from jaxsearch.models.core.own.model import OTHER, FixedPointModel, with_pairs
from jaxsearch.models.core.scenarios.changes import Labels
from jaxsearch.models.core.study import Inputs
from jaxsearch.numerics.capacity import check_size
from jaxsearch.settings import Settings

PROGRAM = "what the model's code reads"
"""The name, among a run's inputs, of the digest of its traced model."""

# A parameter is held as it was read, on the device, and in the checks on the model.
_COPIES = 4
_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?")

AxisLabels = dict[str, list[str]]


class Span(Settings):
    """The whole numbers from `first` to `last`."""

    first: int
    """The first label."""
    last: int
    """The last label."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if not 0 <= self.last - self.first < 10**6:
            raise ValueError("last must be at least first, and within a million of it")
        return self


def _distinct(labels: list[str]) -> list[str]:
    if len(set(labels)) < len(labels):
        raise ValueError("list each label once")
    return labels


class DeclaredAxes(Settings):
    """The labels of some axes, in order: as a list, or as `{ first = 0, last = 89 }`."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Annotated[Labels, AfterValidator(_distinct)] | Span]

    def labels(self) -> AxisLabels:
        """Return the labels of each declared axis."""
        return {
            axis: list(map(str, range(given.first, given.last + 1))) if isinstance(given, Span) else given
            for axis, given in self.__pydantic_extra__.items()
        }


def table_name(axes: tuple[str, ...]) -> str:
    """Return the table of `[data]` that holds the parameters with these axes."""
    return "by_" + "_".join(axes)


def read_model(kind: type[FixedPointModel], inputs: Inputs) -> tuple[FixedPointModel, list[str], dict[str, str]]:
    """Return the model, warnings, and digests of what it depends on besides the config and its tables.

    Labels that `[axes]` does not give come from the tables. Numbers are in increasing order. Text is sorted, so that
    the order of a table's rows changes nothing, unless the model itself depends on the order.
    """
    stated = inputs.config.axes.labels() if inputs.config.axes else {}
    tables, listed = _read_tables(kind, inputs, stated)
    ordered = {axis: sorted(names, key=_numeric_key) for axis, names in listed.items() if _all_numbers(names)}
    as_text = {axis: sorted(names) for axis, names in listed.items()}
    labels, warnings = as_text | ordered | stated, []

    micro = {
        name: inputs.read_optional(name, table_schema(columns)) for name, columns in declared(kind, "table").items()
    }
    axes = [axis for domain in kind.domains().values() for axis in domain.axes]

    _check_size(kind, labels)

    def build(labels: AxisLabels) -> FixedPointModel:
        labels = with_pairs(labels, axes)
        values = _values(kind, inputs, tables, labels, stated)
        return kind(**values, **micro, axes=labels, numerics=inputs.config.numerics)

    try:
        axes += outcome_axes(build(labels))
        model = build(labels)
        program = program_digest(model, inputs.config)
    except InputError as error:
        absent = [name for name, rows in micro.items() if rows is None]
        if absent and "NoneType" in str(error):
            raise InputError(f"[data] lacks the table {listing(absent)}, which the model reads. {error}") from error
        raise
    for axis in listed:
        # Axes with the same labels, such as origins and destinations, keep one order.
        twins = [other for other in listed if as_text[other] == as_text[axis] and other not in ordered | stated]
        if twins[:1] != [axis] or listed[axis] == as_text[axis]:
            continue
        as_listed = labels | dict.fromkeys(twins, listed[axis])
        if order_matters(model, reordered := build(as_listed)):
            model, labels, program = reordered, as_listed, program_digest(reordered, inputs.config)
            warnings.append(
                f"The model depends on the order of {axis}, which is taken from its table: {listing(listed[axis])}. "
                f"Give the order as [axes] {axis} = [...] to confirm it."
            )
    digests = {PROGRAM: program}
    # Release 0.1.0 sorted every axis as text, so its estimates do not fit another order.
    if moved := [axis for axis in listed if labels[axis] != as_text[axis]]:
        digests["the order of labels"] = ", ".join(moved)
    return model.replace(_program=program), warnings, digests


def _all_numbers(labels: list[str]) -> bool:
    return all(map(_NUMBER.fullmatch, labels))


def _numeric_key(label: str) -> tuple[float, str]:
    return float(label), label


def _read_tables(
    kind: type[FixedPointModel], inputs: Inputs, stated: AxisLabels
) -> tuple[dict[tuple[str, ...], Table], AxisLabels]:
    """Return the table of each set of axes, and each axis's labels as its first table lists them."""
    domains, tables, listed = kind.domains(), dict[tuple[str, ...], Table](), AxisLabels()
    for axes in sorted({domain.axes for domain in domains.values()} - {()}, key=lambda axes: (len(axes), axes)):
        numbers = [Column(name, bounds=d.bounds, required=False) for name, d in domains.items() if d.axes == axes]
        schema = Schema((*(Column(axis, "id") for axis in axes), *numbers), axes)
        own = [axis for axis in axes if axis.removeprefix(OTHER) not in set(axes) - {axis}]
        read = inputs.read_optional if set(own) <= {*listed, *stated} else inputs.read
        if table := read(table_name(axes), schema):
            tables[axes] = table
            listed |= {axis: list(dict.fromkeys(table.frame[axis])) for axis in own if axis not in listed}
    return tables, listed


def _check_size(kind: type[FixedPointModel], labels: AxisLabels) -> None:
    """Refuse labels so many that the parameters alone cannot fit. Axes of the greatest length shrink together."""
    if not labels:
        return
    axis = max(labels, key=lambda name: len(labels[name]))
    most = len(labels[axis])

    def size(count: int) -> float:
        lengths = {name: count if len(names) == most else len(names) for name, names in labels.items()}
        cells = (math.prod(lengths.get(name, 1) for name in domain.axes) for domain in kind.domains().values())
        return 8 * _COPIES * sum(cells)

    check_size(f"The axis {axis}", most, "labels", size, "Merge some of them.")


def _values(
    kind: type[FixedPointModel],
    inputs: Inputs,
    tables: Mapping[tuple[str, ...], Table],
    labels: AxisLabels,
    stated: AxisLabels,
) -> dict[str, Any]:
    required = {field.name for field in dataclasses.fields(kind) if field.default is dataclasses.MISSING}
    values: dict[str, Any] = {}
    for name in declared(kind, "setting") | declared(kind, "random_key"):
        if (given := getattr(inputs.config.params, name)) is not None:
            values[name] = given
        elif name in required:
            raise InputError(f"{name} has no value. Give it in [params].")
    for name, domain in kind.domains().items():
        given, table = getattr(inputs.config.params, name), tables.get(domain.axes)
        if table and name in table.frame:
            if given is not None:
                raise InputError(f"{name} is both in [params] and in {table.origin}. Keep one.")
            values[name] = _array(table, name, domain.axes, labels)
        elif isinstance(given, list) and (unstated := [x for x in domain.axes if x not in with_pairs(stated, [x])]):
            raise InputError(f"params.{name} is a list, so [axes] has to give the order of {unstated[0]}.")
        elif isinstance(given, list) and np.array(given, object).shape != (
            shape := tuple(len(labels[x]) for x in domain.axes)
        ):
            raise InputError(f"params.{name} must have an entry for each label of its axes, in the shape {shape}.")
        elif given is not None:
            values[name] = given
        elif name in required:
            column = f", or as a column of the table {table_name(domain.axes)}" * bool(domain.axes)
            raise InputError(f"{name} has no value. Give it in [params]{column}.")
    return values


def _array(table: Table, name: str, axes: tuple[str, ...], labels: AxisLabels) -> NDArray:
    along = {axis: labels[axis] for axis in axes}
    array = table.to_array(name, along, "[axes] or the other tables")
    table.require_rows(np.isnan(array), along, f"List {name} for every combination.")
    return array
