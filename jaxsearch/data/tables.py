"""Reading a user's table and checking it against a schema."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsearch.data.cells import Cells, Readings, dates, identifiers, numbers, settle
from jaxsearch.data.formats import load
from jaxsearch.data.layout import fold, match_columns
from jaxsearch.data.schema import Column, Schema, Source, Table, setting
from jaxsearch.errors import InputError

__all__ = ["Column", "Schema", "Source", "Table", "read_table"]

logger = logging.getLogger(__name__)


def read_table(source: Source | Path | str | pd.DataFrame, schema: Schema, name: str) -> Table:
    """Read delimited text, Excel, Parquet, Stata or a DataFrame, and validate it.

    Args:
        source: The file or DataFrame, alone or with settings.
        schema: The columns to read.
        name: The table's name in a config's `[data]` section, for messages.

    Raises:
        InputError: The table is unreadable, ambiguous or breaks the schema.
    """
    if not isinstance(source, Source):
        source = Source(source if isinstance(source, pd.DataFrame) else Path(source))
    if source.decimal not in (None, ".", ","):
        raise InputError(f'The {name} table has decimal = "{source.decimal}". It must be "." or ",".')
    if source.date_format is not None and "%" not in source.date_format:
        raise InputError(f'The {name} table has date_format = "{source.date_format}". Write it like "%d/%m/%Y".')
    wanted = {fold(source.columns.get(column.name, column.name)) for column in schema.columns} - {""}
    raw, delimiter = load(source, wanted, name)
    found, further = match_columns(raw, schema, source, name)
    if raw.frame.empty:
        raise InputError(f"{raw.origin} has a header but no rows. Add the data.")

    columns = [column for column in schema.columns if column.name in found]
    cells = {label: Cells.of(raw.frame.iloc[:, position]) for label, position in found.items()}
    for label, position in further.items():
        if covariate := _covariate(Cells.of(raw.frame.iloc[:, position]), label, raw.origin):
            columns.append(Column(label))
            cells[label] = covariate

    def of_kind(kind: str) -> dict[str, Cells]:
        return {column.name: cells[column.name] for column in columns if column.kind == kind}

    values: Readings = {label: identifiers(column) for label, column in of_kind("id").items()}
    values |= _read_numbers(raw, of_kind("number"), source.decimal, delimiter, name)
    values |= _read_dates(raw, of_kind("date"), source.date_format, name)
    for column in columns:
        _check_cells(raw, column, cells[column.name], values[column.name], name)
    data = {column.name: values[column.name][cells[column.name].rows] for column in columns}
    table = Table(pd.DataFrame(data, index=raw.frame.index), raw.origin)
    _check_key(table, [label for label in schema.key if label in found])
    return table


def _covariate(cells: Cells, label: str, origin: str) -> Cells | None:
    """Return a further column if at least half of its filled cells are numbers, so that a typo cannot hide it."""
    if cells.values.dtype == object:
        truth = {"true": 1.0, "false": 0.0}
        cells = Cells(np.array([truth.get(str(cell).lower(), cell) for cell in cells.values], dtype=object), cells.rows)
    unread = np.isnan(numbers(cells, "."))
    if unread.any():
        unread &= np.isnan(numbers(cells, ","))
    numeric, textual = (~unread)[cells.rows].sum(), (unread & ~cells.missing(unread))[cells.rows].sum()
    if numeric >= max(textual, 1):
        return cells
    # An empty column, or numbers with units such as "12%", were probably meant as a covariate.
    doubtful = numeric or not textual or str(cells.values[0])[:1].isdigit()
    logger.log(logging.WARNING if doubtful else logging.DEBUG, "%s: %s is not numeric and is not used.", origin, label)
    return None


def _read_numbers(
    raw: Table, cells: Mapping[str, Cells], decimal: str | None, delimiter: str | None, name: str
) -> Readings:
    first = {label: numbers(column, decimal or ".") for label, column in cells.items()}
    if decimal:
        return first
    # Where commas separate the cells or the format has its own numbers, 1.234 can be taken at its word.
    if delimiter in (",", None):
        columns = [column.values for column in cells.values() if column.values.dtype == object]
        texts = [cell for values in columns for cell in values if isinstance(cell, str)]
        if any("." in text and "," not in text and text.strip(".") for text in texts) or "," not in "".join(texts):
            return first
    second = {label: numbers(column, ",") for label, column in cells.items()}
    # A single value is not evidence enough: one typo would then scale a whole column by a thousand.
    return settle(raw, cells, first, second, setting(name, 'decimal = "."') + ' or decimal = ","', margin=2)


def _read_dates(raw: Table, cells: Mapping[str, Cells], date_format: str | None, name: str) -> Readings:
    first = {label: dates(column, date_format or "day") for label, column in cells.items()}
    if date_format:
        return first
    second = {label: dates(column, "month") for label, column in cells.items()}
    return settle(raw, cells, first, second, setting(name, 'date_format = "%d/%m/%Y"') + " or whichever format it has")


def _check_cells(raw: Table, column: Column, cells: Cells, values: NDArray[Any], name: str) -> None:
    unread = pd.isna(values)
    missing = cells.missing(unread)
    if (bad := unread & ~missing).any():
        row, text = cells.first(bad)
        fix = "Correct it."
        if column.kind == "date":
            fix = "Write it like 2024-01-31, or set " + setting(name, 'date_format = "%d/%m/%y"') + " to its format."
        elif not set(text).isdisjoint(".,") and set(text) <= set("0123456789+-., "):
            fix = "Use one decimal mark throughout; " + setting(name, 'decimal = ","') + " says which."
        raw.fail(row, f"{column.name} {text!r} is not a {column.kind}. {fix}")
    if missing.any() and not column.blank:
        row, text = cells.first(missing)
        state = f"missing ({text!r})" if text else "blank"
        raw.fail(row, f"{column.name} is {state}. Fill it in, or delete the line if it is not data.")
    if column.kind == "number" and (outside := ~unread & ~column.bounds.contains(values)).any():
        row, text = cells.first(outside)
        raw.fail(row, f"{column.name} is {text}, but it must be {column.bounds}.")


def _check_key(table: Table, key: list[str]) -> None:
    if not key or not (repeated := table.frame.duplicated(key).to_numpy()).any():
        return
    row = int(np.argmax(repeated))
    earlier = table.frame.iloc[: row + 1].duplicated(key, keep="last").idxmax()
    values = ", ".join(f"{label} {str(table.frame[label].iloc[row])!r}" for label in key)
    table.fail(row, f"{values} is already on line {earlier}. Keep one row for each.")
