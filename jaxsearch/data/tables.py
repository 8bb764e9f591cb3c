"""Reading a user's table and checking it against a schema."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsearch.data.cells import Cells, Readings, dates, numbers, period_numbers, settle
from jaxsearch.data.formats import cells_of, open_document
from jaxsearch.data.identifiers import identifiers
from jaxsearch.data.labels import as_amounts, as_codes, as_labels, as_names
from jaxsearch.data.layout import fold, match_columns
from jaxsearch.data.matrix import long_form, refuse_undeclared
from jaxsearch.data.schema import Column, Schema, Source, Table, setting
from jaxsearch.errors import InputError, suggest

__all__ = ["Column", "Schema", "Source", "Table", "read_table"]

logger = logging.getLogger(__name__)


def read_table(source: Source | Path | str | pd.DataFrame, schema: Schema, name: str) -> Table:
    """Read a file of any format that docs/files.md lists, or a DataFrame, and validate it.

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
    try:
        return _read(source, schema, name)
    except MemoryError:
        raise InputError(f"The {name} table does not fit in memory. Keep only the rows and columns you need.") from None


def _locate(source: Source, schema: Schema, name: str) -> tuple[Table, str | None, dict[str, int], dict[str, int]]:
    """Return the unchecked cells, the delimiter of text, and the positions of the schema's and of further columns."""
    joined = {ours: parts for ours, parts in source.columns.items() if not isinstance(parts, str)}
    source = replace(source, columns={**source.columns, **{ours: f"joined {ours}" for ours in joined}})
    wanted = {fold(source.columns.get(column.name, column.name)) for column in schema.columns} - {""}
    wanted |= {fold(part) for parts in joined.values() for part in parts}
    document = open_document(source, wanted, name)
    if source.rows is not None:
        raw, delimiter = long_form(document, schema, source, name)
        raw = _with_constants(raw, schema, source, name)
        return raw, delimiter, *match_columns(raw, schema, replace(source, columns={}), name)
    if source.values is not None:
        raise InputError(f"The {name} table has values, which describes a matrix. Add rows, or remove it.")
    if not joined and document.matches({fold(source.columns.get(side, side)) for side in schema.pair or ()}) < 2:
        refuse_undeclared(document, schema, name)
    raw, delimiter = cells_of(document, wanted, name)
    for ours, parts in joined.items():
        if not parts or ours not in (column.name for column in schema.columns if column.kind == "id"):
            raise InputError(f"{raw.origin}: columns.{ours} is a list, which can only give the parts of an identifier.")
        raw = Table(raw.frame.assign(**{source.columns[ours]: _joined(raw, parts, source, name)}), raw.origin)
    raw = _with_constants(raw, schema, source, name)
    return raw, delimiter, *match_columns(raw, schema, source, name)


def _joined(raw: Table, parts: Sequence[str], source: Source, name: str) -> NDArray[np.object_]:
    """Return one identifier for each combination of some columns, such as "44-007". It is missing if any part is."""
    headers, texts = list(map(fold, raw.frame.columns)), []
    for part in parts:
        if headers.count(fold(part)) != 1:
            raise InputError(f"{raw.origin} needs one column {part!r}. {suggest(part, map(str, raw.frame.columns))}")
        cells = Cells.of(raw.frame.iloc[:, headers.index(fold(part))])
        cells = as_names(cells, part, raw.origin) if source.value_labels else as_codes(cells)
        texts.append(identifiers(cells, Column(part, "id", blank=True), False, raw, source, name)[cells.rows])
    return np.array([None if None in row else "-".join(row) for row in zip(*texts, strict=True)], dtype=object)


def _with_constants(raw: Table, schema: Schema, source: Source, name: str) -> Table:
    ours = [column.name for column in schema.columns]
    for column in source.constants:
        if column not in ours:
            raise InputError(
                f"{raw.origin}: the {name} table has no {column!r} to hold constant. {suggest(column, ours)}"
            )
        if fold(column) in map(fold, raw.frame.columns) or column in source.columns:
            raise InputError(f"{raw.origin} has a column {column}, which constants gives as well. Keep one of them.")
    return Table(raw.frame.assign(**source.constants), raw.origin) if source.constants else raw


def _read(source: Source, schema: Schema, name: str) -> Table:
    raw, delimiter, found, further = _locate(source, schema, name)
    if raw.frame.empty:
        raise InputError(f"{raw.origin} has a header but no rows. Add the data.")

    def cells_at(position: int) -> Cells:
        column = Cells.of(raw.frame.iloc[:, position])
        return column if source.value_labels else as_codes(column)

    columns = [column for column in schema.columns if column.name in found]
    cells = {label: cells_at(position) for label, position in found.items()}
    for label, position in further.items():
        if _is_covariate(as_labels(covariate := cells_at(position)), label, raw.origin):
            columns.append(Column(label))
            cells[label] = _truth_values(covariate)
    for column in columns:
        if column.kind == "number":
            amounts = as_amounts(cells[column.name], column.name, raw, name)
            cells[column.name] = period_numbers(amounts, column.name, raw.origin)
        else:
            cells[column.name] = as_names(cells[column.name], column.name, raw.origin)

    def of_kind(kind: str) -> dict[str, Cells]:
        return {column.name: cells[column.name] for column in columns if column.kind == kind}

    values: Readings = {
        x.name: identifiers(cells[x.name], x, x.name in schema.key, raw, source, name)
        for x in columns
        if x.kind == "id"
    }
    values |= _read_numbers(raw, of_kind("number"), source.decimal, delimiter, name)
    values |= _read_dates(raw, of_kind("date"), source.date_format, name)
    for column in columns:
        _check_cells(raw, column, cells[column.name], values[column.name], name)
    data = {column.name: values[column.name][cells[column.name].rows] for column in columns}
    table = Table(pd.DataFrame(data, index=raw.frame.index), raw.origin)
    _check_key(table, [label for label in schema.key if label in found])
    return table


def _truth_values(cells: Cells) -> Cells:
    if cells.values.dtype != object:
        return cells
    truth = {"true": 1.0, "false": 0.0}
    return Cells(np.array([truth.get(str(cell).lower(), cell) for cell in cells.values], dtype=object), cells.rows)


def _is_covariate(cells: Cells, label: str, origin: str) -> bool:
    """Keep a further column if at least half of its filled cells are numbers, so that a typo cannot hide it."""
    cells = _truth_values(cells)
    unread = np.isnan(numbers(cells, "."))
    if unread.any():
        unread &= np.isnan(numbers(cells, ","))
    numeric, textual = (~unread)[cells.rows].sum(), (unread & ~cells.missing(unread))[cells.rows].sum()
    if numeric >= max(textual, 1):
        return True
    # An empty column, or numbers with units such as "12%", were probably meant as a covariate.
    doubtful = numeric or not textual or str(cells.values[0])[:1].isdigit()
    logger.log(logging.WARNING if doubtful else logging.DEBUG, "%s: %s is not numeric and is not used.", origin, label)
    return False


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
    missing = unread if column.kind == "id" else cells.missing(unread)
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
        named = f" If it is a name, set {setting(name, 'missing = []')}." if text and column.kind == "id" else ""
        raw.fail(row, f"{column.name} is {state}. Fill it in, or delete the line if it is not data.{named}")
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
