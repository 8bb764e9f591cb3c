"""Delimited text: from bytes to rows of text cells, numbered by line."""

import codecs
import csv
import io
import logging
import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from jaxsearch.data.layout import MARGIN, body, header_score
from jaxsearch.data.schema import Table, setting
from jaxsearch.errors import InputError

logger = logging.getLogger(__name__)

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_SAMPLE = 1 << 18
_TOO_MANY = "there are more cells than column names. Put quotes round any cell that contains {!r}."
_OPEN_QUOTE = "a quotation mark opens a cell that runs into the rows below. Close it or remove it."


def marked_encoding(data: bytes) -> str | None:
    """Return the encoding that the first bytes give away, if they do."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[:200:2].count(0), data[1:200:2].count(0)
    if max(even, odd) > len(data[:200]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def is_damaged_utf8(data: bytes) -> bool:
    """Whether bytes that fail as UTF-8 have valid accents beside the bad ones, which Windows-1252 would garble."""
    return not data.decode(errors="ignore").isascii()


def decode(data: bytes, encoding: str | None, origin: str, name: str) -> str:
    """Decode a file and end its lines with a line feed."""
    declared = marked_encoding(data) or encoding
    fix = "Save it as UTF-8 CSV, or set " + setting(name, 'encoding = "..."') + "."
    try:
        try:
            text = data.decode(declared or "utf-8")
        except UnicodeDecodeError:
            if declared or is_damaged_utf8(data):
                raise
            text = data.decode("cp1252")
            logger.warning("%s is not UTF-8 and was read as Windows-1252. If names look wrong, set encoding.", origin)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{origin}, line {line}: this is not {declared or 'UTF-8'} text. {fix}") from None
    except LookupError:
        raise InputError(f'{origin}: encoding {encoding!r} is not known. Use a name such as "cp1250".') from None
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{origin}, line {line}: a null byte shows that the file is damaged or is not text. {fix}")
    return re.sub(r"\r\r\n|\r\n?", "\n", text).lstrip("\ufeff").rstrip("\x1a \t\n")


def split(text: str, wanted: Collection[str], origin: str) -> tuple[Table, str]:
    """Return the rows under the header that best matches `wanted`, and the delimiter."""
    if not text:
        raise InputError(f"{origin} is empty. It needs a header and at least one row.")
    head = text[:_SAMPLE].split("\n")[:MARGIN]
    # Each line is tried as a fresh start, so that a stray quotation mark in a title cannot hide the header.
    start, delimiter = max(
        ((line, mark) for line in range(len(head)) for mark in ",;\t|"),
        key=lambda place: header_score(_cells(head[place[0] : place[0] + 5], place[1]), wanted),
    )
    named = len(_cells(head[start:], delimiter))
    margins = head[start:] + text[-_SAMPLE:].split("\n")[-MARGIN:]
    width = max(named, *(len(_cells([line], delimiter)) for line in margins))
    text = text[sum(len(line) + 1 for line in head[:start]) :]
    grid = _parse(text, delimiter, width, start + 1, origin)
    rows = Table(body(grid.iloc[1:], origin), origin)
    for position in range(named, width):
        if (overflow := rows.frame[position].str.strip() != "").any():
            rows.fail(int(np.argmax(overflow)), _TOO_MANY.format(delimiter))
    return Table(rows.frame.iloc[:, :named].set_axis(list(grid.iloc[0, :named]), axis=1), origin), delimiter


def _cells(lines: list[str], delimiter: str) -> list[str]:
    """Split the first record of `lines`."""
    try:
        return next(csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def _parse(text: str, delimiter: str, width: int, first_line: int, origin: str) -> pd.DataFrame:
    try:
        grid = pd.read_csv(
            io.BytesIO(text.encode()),
            sep=delimiter,
            names=range(width),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            # In pieces, the parser does not count the cells of each piece's first row.
            low_memory=False,
        )
    except pd.errors.ParserError as error:
        if place := re.search(r"fields in line (\d+)", str(error)):
            line, message = first_line + int(place[1]) - 1, _TOO_MANY.format(delimiter)
        elif place := re.search(r"string starting at row (\d+)", str(error)):
            line, message = first_line + int(place[1]), _OPEN_QUOTE
        else:
            raise InputError(f"{origin} cannot be split into cells ({str(error).strip()}). Save it as CSV.") from None
        raise InputError(f"{origin}, line {line}: {message}") from None
    grid.index = pd.RangeIndex(first_line, first_line + len(grid))
    return grid if len(grid) == text.count("\n") + 1 else _renumber(grid, delimiter, origin)


def _renumber(grid: pd.DataFrame, delimiter: str, origin: str) -> pd.DataFrame:
    """Number the rows of a file in which some quoted cells span lines."""
    breaks = sum(grid[column].str.count("\n").to_numpy() for column in grid)
    grid.index = grid.index + np.cumsum(breaks) - breaks
    named = sum(map(bool, grid.iloc[0]))
    for row in np.flatnonzero(breaks):
        if any("\n" in cell and cell.count(delimiter) >= max(named - 1, 1) for cell in grid.iloc[row]):
            Table(grid, origin).fail(int(row), _OPEN_QUOTE)
    return grid
