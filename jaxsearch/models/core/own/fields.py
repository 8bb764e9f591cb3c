"""The fields of a user's model other than its parameters: settings, tables of micro data, and random keys."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxsearch.data.tables import Column, Schema, Table, read_table
from jaxsearch.errors import InputError
from jaxsearch.models.core.model import Axes

Columns = Mapping[str, type | str]


def _hashable(value: Any) -> Any:
    return tuple(map(_hashable, value)) if isinstance(value, list | tuple) else value


def setting(default: Any = dataclasses.MISSING) -> Any:
    """Declare a size, a switch or a list, which is known when the model is compiled and so may decide an `if`.

    `[params]` can set it, to a value of the field's annotated type. A list becomes a tuple. It is passed by keyword.
    """
    return eqx.field(
        default=_hashable(default), static=True, converter=_hashable, kw_only=True, metadata={"setting": 1}
    )


def table(**columns: type | str) -> Any:
    """Declare a table of `[data]`, named like the field. The model gets a dict of arrays, or None if there is no table.

    Args:
        columns: The kind of each column. `float` and `int` are numbers. The name of an axis gives each row's position
            along that axis. `str` gives a code from 0 for each distinct identifier.
    """
    if not columns or not all(isinstance(kind, str) or kind in (float, int, str) for kind in columns.values()):
        raise InputError(
            'Give each column of a table as float, int, str or an axis, as in table(wage=float, home="city").'
        )
    return eqx.field(default=None, kw_only=True, metadata={"table": columns})


def _key(seed: Any) -> Array:
    # A key in its raw form is an ordinary array, which can be hashed and stored.
    return jax.random.PRNGKey(seed) if np.ndim(seed) == 0 else seed


def random_key() -> Any:
    """Declare a key for `jax.random`, from a seed that `[params]` can set.

    Every evaluation then uses the same draws, and an estimation by moments measures the noise that they add.
    """
    return eqx.field(default=0, converter=_key, kw_only=True, metadata={"random_key": 1})


def declared(kind: type, role: str) -> dict[str, Any]:
    """Return the fields of a class that `setting`, `table` or `random_key` declared, each with what it was given."""
    return {field.name: field.metadata[role] for field in dataclasses.fields(kind) if role in field.metadata}


def table_schema(columns: Columns) -> Schema:
    """Return what the file of a declared table must hold."""
    return Schema(tuple(Column(name, "number" if kind in (float, int) else "id") for name, kind in columns.items()))


def table_arrays(given: Any, name: str, columns: Columns, labels: Axes) -> dict[str, Array]:
    """Return a table as arrays. One that already is, as when a model is rebuilt under `jit`, stays as it is."""
    if isinstance(given, dict) and all(isinstance(column, jax.Array) for column in given.values()):
        return given
    rows = given if isinstance(given, Table) else read_table(pd.DataFrame(given), table_schema(columns), name)
    arrays = {}
    for column, kind in columns.items():
        values = rows.frame[column].to_numpy()
        if kind is int and (broken := (values % 1 != 0) | (np.abs(values) > 2**53)).any():
            rows.fail(int(broken.argmax()), f"{column} is {values[broken][0]:g}, but it must be a whole number.")
        if isinstance(kind, str) and kind not in labels:
            raise InputError(f"{name}.{column} is on the axis {kind}, which has no labels. Give them in [axes].")
        if isinstance(kind, str):
            values = rows.codes(column, labels[kind], f"the labels of {kind}")
        elif kind is str:
            values = pd.factorize(values, sort=True)[0]
        arrays[column] = jnp.asarray(values, dtype=float if kind is float else int)
    return arrays
