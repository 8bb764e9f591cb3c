"""What a table must hold, where it comes from, and the validated result."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsearch.bounds import REAL, Bounds
from jaxsearch.errors import InputError, suggest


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
    """Cells may be empty (NaN or NaT in the result). Markers such as NA count as empty, except in ids."""


@dataclass(frozen=True)
class Schema:
    """The columns of a table."""

    columns: tuple[Column, ...]
    key: tuple[str, ...] = ()
    """Columns whose values no two rows may share."""
    extra: bool = False
    """Keep further numeric columns, under lower-case names with underscores."""


@dataclass(frozen=True)
class Source:
    """A file or a DataFrame, with the settings that settle what it leaves ambiguous."""

    content: Path | pd.DataFrame
    columns: Mapping[str, str] = field(default_factory=dict)
    """Our name -> the user's name. An empty name declares an optional column absent."""
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    date_format: str | None = None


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


def setting(name: str, text: str) -> str:
    """Spell out a setting of the table `name` as it is written in a config."""
    return f'[data] {name} = {{ file = "...", {text} }}'


def _nearest_label(value: str, labels: Sequence[str]) -> str:
    for label in labels:
        if label.lstrip("0") == value.lstrip("0"):
            return f"Did you mean {label!r}? Spreadsheets drop leading zeros unless the column is formatted as text."
    return suggest(value, labels)
