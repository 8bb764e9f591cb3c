"""What a table must hold, where it comes from, and the validated result."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from pathlib import Path
from typing import Any, Literal, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsearch.bounds import REAL, Bounds
from jaxsearch.errors import InputError, suggest

_PAIRS = (("origin", "destination"), ("residence", "workplace"))
_WHOLE_NUMBER = re.compile(r"\d+(\.0*)?|\d(\.\d+)?[eE]\+\d\d", re.ASCII)


@dataclass(frozen=True)
class Column:
    """One column of a table."""

    name: str
    kind: Literal["id", "number", "date"] = "number"
    """An id is text as typed, less its padding; a number is float64; a date is datetime64[s]."""
    bounds: Bounds = REAL
    required: bool = True
    """The column must be present."""
    blank: bool = False
    """Cells may be empty (NaN or NaT in the result). Markers such as NA count as empty; ids have their own rule."""


@dataclass(frozen=True)
class Schema:
    """The columns of a table."""

    columns: tuple[Column, ...]
    key: tuple[str, ...] = ()
    """Columns whose values no two rows may share."""
    extra: bool = False
    """Keep further numeric columns, under lower-case names with underscores."""

    @property
    def pair(self) -> tuple[str, str] | None:
        """The two keys that can run down and across a matrix."""
        ids = [column.name for column in self.columns if column.kind == "id" and column.name in self.key]
        sides = [pair for pair in _PAIRS if set(pair) <= set(ids)]
        return sides[0] if sides else (ids[0], ids[1]) if len(ids) == 2 else None


@dataclass(frozen=True)
class Source:
    """A file or a DataFrame, with the settings that settle what it leaves ambiguous."""

    content: Path | pd.DataFrame
    columns: Mapping[str, Any] = field(default_factory=dict)
    """Our name -> the user's name, or a list of the parts of an identifier. An empty name declares a column absent."""
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    date_format: str | None = None
    member: str | None = None
    missing: Sequence[str] | None = None
    codes: str | None = None
    value_labels: bool = True
    rows: str | None = None
    values: str | None = None
    constants: Mapping[str, str | float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Table:
    """Rows that remember where they came from, so that later checks can point at them."""

    frame: pd.DataFrame
    """Indexed by line number in the file, or by row counted from 1 where there are no lines."""
    origin: str

    def fail(self, row: int, message: str) -> NoReturn:
        """Raise an InputError about the row at position `row`."""
        raise InputError(f"{self.origin}, line {self.frame.index[row]}: {message}")

    def codes(self, column: str, labels: Sequence[str], listed_in: str) -> NDArray[np.intp]:
        """Return the position in `labels` of each cell. `listed_in` tells the user where the labels come from."""
        cells = self.frame[column]
        positions = pd.Index(list(labels), dtype=object).get_indexer(cells)
        if (positions < 0).any():
            row = int(np.argmax(positions < 0))
            if pd.isna(value := cells.iloc[row]):
                self.fail(row, f"{column} is blank. Give one of those in {listed_in}.")
            self.fail(row, f"{column} {value!r} is not in {listed_in}. {_nearest_label(value, labels)}")
        return positions.astype(np.intp)

    def to_array(
        self,
        column: str,
        labels: Mapping[str, Sequence[str]],
        listed_in: str | Mapping[str, str],
        absent: float = np.nan,
    ) -> NDArray:
        """Return a column along the axes of `labels`, with `absent` in the cells that have no row."""
        where = dict.fromkeys(labels, listed_in) if isinstance(listed_in, str) else listed_in
        array = np.full([len(names) for names in labels.values()], absent)
        array[tuple(self.codes(axis, names, where[axis]) for axis, names in labels.items())] = self.frame[column]
        return array

    def require_rows(self, missing: NDArray, labels: Mapping[str, Sequence[str]], fix: str) -> None:
        """Raise an InputError if any cell along the axes of `labels` is marked as `missing` its row."""
        if len(cells := np.argwhere(missing)):
            place = ", ".join(f"{axis} {names[i]!r}" for (axis, names), i in zip(labels.items(), cells[0], strict=True))
            others = f", nor for {len(cells) - 1:,} others" if len(cells) > 1 else ""
            raise InputError(f"{self.origin} has no row for {place}{others}. {fix}")

    def to_symmetric(self, column: str, names: Sequence[str], listed_in: str) -> NDArray:
        """Return a column by `moment` and `other`, either of whose orders gives both. An absent pair is NaN."""
        matrix = self.to_array(column, {"moment": names, "other": names}, listed_in)
        mirrored = matrix.T[tuple(self.codes(side, names, listed_in) for side in ("moment", "other"))]
        if (uneven := ~np.isnan(mirrored) & ~np.isclose(mirrored, self.frame[column])).any():
            self.fail(int(uneven.argmax()), f"this {column} differs from that of the same two in the other order.")
        return np.where(np.isnan(matrix), matrix.T, matrix)

    def check_spelling(self, column: str, labels: Sequence[str], listed_in: str) -> None:
        """Allow further codes, but not one of `labels` that is written in another way: its rows would drop out."""
        cells, known = self.frame[column], set(labels)
        strangers = set(cells.dropna().unique()) - known
        numbers = {number_in(label) for label in known - set(cells.unique())} - {None} if strangers else set()
        if misspelt := [code for code in strangers if number_in(code) in numbers]:
            Table(self.frame[cells.isin(misspelt).to_numpy()], self.origin).codes(column, labels, listed_in)


def setting(name: str, text: str) -> str:
    """Spell out a setting of the table `name` as it is written in a config."""
    return f'[data] {name} = {{ file = "...", {text} }}'


def number_in(code: str) -> Decimal | None:
    """Return the whole number that a code such as 01001, 1001.0 or 1e+05 spells, if it is one."""
    if not _WHOLE_NUMBER.fullmatch(code):
        return None
    number = Decimal(code)
    return number.to_integral_value() if number == number.to_integral_value() else None


def _nearest_label(value: str, labels: Sequence[str]) -> str:
    number = number_in(value)
    for label in labels:
        if label.lstrip("0") == value.lstrip("0"):
            return f"Did you mean {label!r}? Spreadsheets drop leading zeros unless the column is formatted as text."
        if number is not None and number == number_in(label):
            return f'Did you mean {label!r}? One was saved as a number. Set codes = "numbers" for that table.'
    return suggest(value, labels)
