"""Delimited text: from bytes to rows of text cells, numbered by line."""

import csv
import io
import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from jaxsearch.data.layout import MARGIN, body, header_score
from jaxsearch.data.schema import Table
from jaxsearch.errors import InputError

_SAMPLE = 1 << 18
_TOO_MANY = "there are more cells than column names. Put quotes round any cell that contains {!r}."
_OPEN_QUOTE = "a quotation mark opens a cell that runs into the rows below. Close it or remove it."


def best_header(text: str, wanted: Collection[str]) -> tuple[tuple[int, int], int, str]:
    """Return the score, the position among the lines and the delimiter of the header that best matches `wanted`."""
    head = _head(text)
    # Each line is tried as a fresh start, so that a stray quotation mark in a title cannot hide the header.
    places = ((line, mark) for line in range(len(head)) for mark in ",;\t|")
    scored = ((header_score(_cells(head[line : line + 5], mark), wanted), line, mark) for line, mark in places)
    return max(scored, key=lambda candidate: candidate[0])


def _head(text: str) -> list[str]:
    return text[:_SAMPLE].split("\n")[:MARGIN]


def split(text: str, wanted: Collection[str], origin: str) -> tuple[Table, str]:
    """Return the rows under the header that best matches `wanted`, and the delimiter."""
    if not text:
        raise InputError(f"{origin} is empty. It needs a header and at least one row.")
    head, (_, start, delimiter) = _head(text), best_header(text, wanted)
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
