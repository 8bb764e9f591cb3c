"""A table of pairs given as a wide matrix, turned into one row a pair."""

import csv
import io
import logging
import re
from collections import Counter
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from jaxsearch.data.cells import MISSING, as_text
from jaxsearch.data.formats import Document, choose_sheet
from jaxsearch.data.layout import MARGIN, TOTAL, body, fold
from jaxsearch.data.schema import Schema, Source, Table, number_in, setting
from jaxsearch.errors import InputError, listing, suggest

logger = logging.getLogger(__name__)

_STACKED_BY = "variable"


def refuse_undeclared(document: Document, schema: Schema, name: str) -> None:
    """Ask which side is which, if a table that lacks the schema's columns has the same names down and across."""
    if not schema.pair:
        return
    try:
        wide, _ = _wide(document, name, quiet=True)
    except InputError:
        return
    across = {_identity(header) for header in wide.frame.columns[1:]}
    down = (set(map(_identity, wide.frame.iloc[:, i])) for i in range(min(4, wide.frame.shape[1])))
    if any(len(across & names) >= max(2, len(across) / 2) for names in down):
        first, second = (f'rows = "{side}"' for side in schema.pair)
        raise InputError(
            f"{wide.origin} is a matrix, and nothing in it says which side is which.\n"
            f"Set {setting(name, first)} if each row is one {schema.pair[0]}, or else {second}."
        )


def _identity(cell: object) -> object:
    text = re.sub(r"^X(?=\d)", "", as_text(cell).strip())
    return number_in(text) or text


def long_form(document: Document, schema: Schema, source: Source, name: str) -> tuple[Table, str | None]:
    """Return one row for each cell, under the schema's names and at the line of the cell, and the delimiter."""
    if not schema.pair:
        raise InputError(f"The {name} table is not one of pairs, so it cannot be a matrix. Remove rows.")
    if source.rows not in schema.pair:
        raise InputError(f"The {name} table has rows = {source.rows!r}. It must be {' or '.join(schema.pair)}.")
    wide, delimiter = _wide(document, name)
    headers = [as_text(header).strip() for header in wide.frame.columns]
    others = [*(key for key in schema.key if key not in schema.pair), _STACKED_BY]
    ours = {fold(source.columns.get(key, key)): key for key in others}
    keys = {ours[fold(header)]: i for i, header in enumerate(headers) if fold(header) in ours}
    named = fold(source.columns.get(source.rows, ""))
    free = [i for i in range(len(headers)) if i not in keys.values()]
    label = next((i for i in free if named and fold(headers[i]) == named), free[0])
    keys[source.rows] = label
    across = [i for i in free if i > label and not TOTAL.fullmatch(headers[i]) and not _is_text(wide.frame.iloc[:, i])]
    if unused := [headers[i] for i in free if i != label and i not in across]:
        logger.warning("%s: these columns are not part of the matrix: %s.", wide.origin, listing(map(repr, unused)))
    if wide.frame.empty or not across:
        raise InputError(f"{wide.origin} has no matrix. It needs names across the top, and down the first column.")
    names = _without_prefix([headers[i] for i in across], wide.frame.iloc[:, label])
    long = pd.DataFrame({key: wide.frame.iloc[:, i].repeat(len(across)) for key, i in keys.items()})
    long[next(side for side in schema.pair if side != source.rows)] = np.tile(np.array(names, object), len(wide.frame))
    cells = wide.frame.iloc[:, across].to_numpy(dtype=object).ravel()
    if _STACKED_BY in keys:
        table = _unstacked(Table(long, wide.origin), cells, schema)
    else:
        table = Table(long.assign(**{_value_column(schema, source, name): cells}), wide.origin)
    return _without_blanks(table, schema), delimiter


def _is_text(column: pd.Series) -> bool:
    """Whether a column holds words alone, as does one of names beside the codes."""
    filled = [text for cell in column.dropna() if (text := as_text(cell).strip()).casefold() not in MISSING]
    return len(filled) == len(column) and all(text[0].isalpha() and len(text) > 1 for text in filled)


def _without_prefix(names: list[str], rows: pd.Series) -> list[str]:
    """Undo the X that R puts before a header that starts with a digit."""
    down = {as_text(cell).strip() for cell in rows}
    return [x[1:] if re.match(r"X\d", x) and x not in down and x[1:] in down else x for x in names]


def _value_column(schema: Schema, source: Source, name: str) -> str:
    amounts = [column for column in schema.columns if column.kind == "number" and column.name not in schema.key]
    known = [column.name for column in amounts]
    if source.values is not None:
        if source.values not in known and not schema.extra:
            raise InputError(f"The {name} table has no column {source.values!r}. {suggest(source.values, known)}")
        return source.values
    needed = [x.name for x in amounts if x.required and x.name not in source.constants]
    if len(needed) > 1:
        raise InputError(
            f"The {name} table needs {listing(needed)}, and a matrix holds one of them. Stack a matrix for each, with "
            f"a column {_STACKED_BY} that names it."
        )
    if not needed:
        fix = setting(name, f'rows = "{source.rows}", values = "{known[0] if known else "..."}"')
        raise InputError(f"Nothing says what the cells of the {name} matrix are. Set {fix}.")
    return needed[0]


def _unstacked(long: Table, cells: Any, schema: Schema) -> Table:
    """Give each of several stacked matrices a column of its own."""
    keys = long.frame.map(lambda cell: as_text(cell).strip())
    if not schema.extra:
        Table(keys, long.origin).codes(_STACKED_BY, [x.name for x in schema.columns], "the columns of this table")
    if (repeated := keys.duplicated()).any():
        long.fail(int(np.argmax(repeated)), "this row, or one of the headers, is there twice. Keep one.")
    variables = keys.pop(_STACKED_BY).to_numpy()
    frame, pairs = keys.drop_duplicates(), keys.groupby(list(keys), sort=False).ngroup().to_numpy()
    for variable in dict.fromkeys(variables):
        values = np.full(len(frame), "", dtype=object)
        values[pairs[variables == variable]] = cells[variables == variable]
        frame = frame.assign(**{variable: values})
    return Table(frame, long.origin)


def _without_blanks(table: Table, schema: Schema) -> Table:
    """Leave out the pairs without a value, unless the table has a meaning for a blank."""
    values = table.frame.drop(columns=list(schema.key), errors="ignore")
    if any(column.blank for column in schema.columns if column.name in values):
        return table
    blank = values.map(lambda cell: pd.isna(cell) or as_text(cell).strip().casefold() in MISSING).all(axis=1)
    first, second = (table.frame[side].map(as_text).str.strip() for side in schema.pair or ())
    if count := int((blank & (first != second)).sum()):
        logger.warning(f"{table.origin}: {count:,} cells are blank, and count as pairs that the table does not list.")
    return Table(table.frame[~blank.to_numpy()], table.origin)


def _wide(document: Document, name: str, quiet: bool = False) -> tuple[Table, str | None]:
    """Return the rows under the names across the top. With `quiet`, the first rows only, and no word of a footer."""
    if (frame := document.frame) is not None:
        # R and pandas keep the names down the side apart from the columns.
        counted = frame.index.names == [None] and list(frame.index) in (
            list(range(len(frame))),
            list(range(1, len(frame) + 1)),
        )
        if not counted or set(map(as_text, frame.index)) == set(map(as_text, frame.columns)):
            frame = frame.reset_index(allow_duplicates=True)
        return Table(frame.set_axis(pd.RangeIndex(1, len(frame) + 1)), document.origin), None
    delimiter = None
    if document.text is None:
        sheet = choose_sheet(document, list(document.sheets), name)
    else:
        sheet, delimiter = _grid(document.text, document.origin, MARGIN if quiet else None)
    filled = sheet.frame.head(MARGIN).map(lambda cell: bool(str(cell).strip())).to_numpy()
    if not filled.any():
        raise InputError(f"{sheet.origin} is empty. It needs a header and at least one row.")
    # A title stops short of the last column, and the corner above the names may be empty or, from R, absent.
    reach = filled.shape[1] - np.argmax(filled[:, ::-1], axis=1)
    width = reach[filled.any(axis=1)].max()
    header = int(np.argmax((reach >= width - 1) & (filled.sum(axis=1) >= max(2, (width - 1) // 2))))
    names = [*[""] * (width - reach[header]), *sheet.frame.iloc[header, : reach[header]]]
    rows = sheet.frame.iloc[header + 1 :, :width]
    used = [i for i in range(width) if str(names[i]).strip() or filled[header + 1 :, i].any()]
    rows = rows.iloc[:, used] if quiet else body(rows.iloc[:, used], sheet.origin)
    return Table(rows.set_axis([names[i] for i in used], axis=1), sheet.origin), delimiter


def _grid(text: str, origin: str, most: int | None) -> tuple[Table, str]:
    def records(delimiter: str) -> Any:
        return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)

    def regularity(delimiter: str) -> tuple[int, int]:
        widths = Counter(len(record) for record in islice(records(delimiter), MARGIN) if len(record) > 1)
        return max(((count, width) for width, count in widths.items()), default=(0, 0))

    try:
        delimiter = max(";\t|,", key=regularity)
        reader = records(delimiter)
        lines = [(reader.line_num, record) for record in islice(reader, most)]
    except csv.Error as error:
        raise InputError(f"{origin} cannot be split into cells ({error}). Save it as CSV.") from None
    width = max((len(record) for _, record in lines), default=0)
    cells = [record + [""] * (width - len(record)) for _, record in lines]
    return Table(pd.DataFrame(cells, index=[line for line, _ in lines], dtype=object), origin), delimiter
