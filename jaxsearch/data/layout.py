"""Finding the table among a file's rows: its header, its columns, and the notes below it."""

import logging
import re
import unicodedata
from collections.abc import Collection, Sequence
from difflib import get_close_matches

import numpy as np
import pandas as pd

from jaxsearch.data.schema import Schema, Source, Table, setting
from jaxsearch.errors import InputError, listing, suggest

logger = logging.getLogger(__name__)

MARGIN = 100
"""Titles and footers are looked for within this many rows of each end."""

_NOTE = re.compile(
    r"[#*©†]|\(\d+ rows?\b|(data )?(sources?|notes?|champ|lecture|quelle|fuente)\s*:"
    r"|(generated|exported|downloaded|printed|last updated|end of)\b",
    re.IGNORECASE,
)
_SENTENCE = re.compile(r"\w: +\S+ +\S|(\S+ +){4}\S+\.$")
TOTAL = re.compile(r"((grand )?totals?|sum):?", re.IGNORECASE)


def normalise(header: object) -> str:
    """Turn " Distance (km)" into "distance_km"."""
    return re.sub(r"[\W_]+", "_", unicodedata.normalize("NFKC", str(header)).casefold()).strip("_")


def fold(header: object) -> str:
    """Reduce a header to what is compared: its letters and digits."""
    return normalise(header).replace("_", "")


def header_score(cells: Sequence[object], wanted: Collection[str]) -> tuple[int, int]:
    """Rank a row as the header: by the wanted names it has, then by its filled cells if it has none of them."""
    names = [fold(cell) for cell in cells]
    matches = len(set(names) & set(wanted))
    return matches, 0 if matches else sum(map(bool, names))


def body(rows: pd.DataFrame, origin: str) -> pd.DataFrame:
    """Drop the blank rows and the footer from the rows under a header. Empty cells are empty strings."""
    blank = np.arange(len(rows))
    for position in range(rows.shape[1]):
        cells = rows.iloc[:, position].to_numpy()[blank]
        blank = blank[np.array([isinstance(cell, str) and not cell.strip() for cell in cells], dtype=bool)]
    after_gap = set(rows.index[blank[blank < len(rows) - 1] + 1])
    if len(blank):
        rows = rows.drop(index=rows.index[blank])
    end = _footer_start(rows, after_gap)
    if end < len(rows):
        first = _filled(rows.iloc[end])[0]
        logger.warning("%s: read as a footer from line %d on (%r).", origin, rows.index[end], first[:60])
    return rows.iloc[:end]


def _filled(row: pd.Series) -> list[str]:
    return [text for cell in row if (text := str(cell).strip())]


def _numeric_cells(row: pd.Series) -> list[bool]:
    return [bool(re.match(r"\s*[-+.]?\d", str(cell))) for cell in row]


def _footer_start(rows: pd.DataFrame, after_gap: Collection[int]) -> int:
    """Return the position of the first footer row.

    A lone cell may be a data row whose values were left out, so it is a footer only under a blank row or a clear note.
    """
    start = len(rows)
    for position in range(len(rows) - 1, max(len(rows) - MARGIN, 0), -1):
        row = rows.iloc[position]
        first, *others = _filled(row)
        like_data = bool(others) and _numeric_cells(row)[1:] == _numeric_cells(rows.iloc[0])[1:]
        # "#6" may be a code, whereas "# 6 rows" is a comment.
        like_data |= bool(re.match(r"[#*]\w", first)) and any(_numeric_cells(row))
        if TOTAL.fullmatch(first):
            if (rows.iloc[:position].to_numpy() == first).any():
                break
            start = position
        elif _NOTE.match(first) and not like_data:
            start = position
        elif any(_numeric_cells(row)[1:]) or like_data:
            break
        elif _SENTENCE.search(first) or (rows.index[position] in after_gap and " " in first and not others):
            start = position
    return start


def match_columns(raw: Table, schema: Schema, source: Source, name: str) -> tuple[dict[str, int], dict[str, int]]:
    """Return the position of each schema column that is present, and of each further column to consider."""
    headers = [str(header).strip() for header in raw.frame.columns]
    ours = [column.name for column in schema.columns]
    for renamed in source.columns:
        if renamed not in ours:
            raise InputError(f"{raw.origin}: the {name} table has no {renamed!r} to rename. {suggest(renamed, ours)}")

    def locate(header: str) -> list[int]:
        positions = [i for i, other in enumerate(headers) if fold(header) and fold(other) == fold(header)]
        if len(positions) > 1:
            raise InputError(f"{raw.origin}: {len(positions)} columns are named {header!r}. Keep one of them.")
        return positions

    found = {our: position for our in ours for position in locate(source.columns.get(our, our))}
    # "Unnamed: 0" is a row index that pandas saved and read back.
    spare = {
        i: header
        for i, header in enumerate(headers)
        if i not in found.values() and not re.fullmatch(r"(unnamed\d+)?", fold(header))
    }
    for column in schema.columns:
        theirs = source.columns.get(column.name, column.name)
        if column.name in found or not (theirs or column.required):
            continue
        needed = column.required or column.name in source.columns
        near = get_close_matches(fold(theirs), [fold(header) for header in spare.values()], 1, 0.7 if needed else 0.8)
        guess = next((header for header in spare.values() if fold(header) in near), "...")
        rename = setting(name, f'columns = {{ {column.name} = "{guess}" }}')
        if needed:
            seen = f"Is it {guess!r}?" if near else f"Its columns are {listing(filter(None, headers), 12)}."
            raise InputError(f"{raw.origin}: there is no column {theirs!r}. {seen}\nAdd or rename it, or set {rename}.")
        if near:
            raise InputError(
                f"{raw.origin}: column {guess!r} is not known. Did you mean {column.name!r}?\n"
                f'Rename it or set {rename}; if it is something else, set {column.name} = "" there.'
            )
    taken = {fold(our) for our in ours}
    further = [header for header in spare.values() if schema.extra and fold(header) not in taken]
    return found, {normalise(header): locate(header)[0] for header in further}
