"""The Census Bureau's list of counties that touch."""

import csv
import re
from pathlib import Path

import pandas as pd

from jaxsearch.data.formats import open_document
from jaxsearch.data.tables import Source
from jaxsearch.errors import InputError

_AS_PUBLISHED = "Use the Census Bureau's county adjacency file as published."


def read_adjacency(path: Path, *, own_rows: bool = False) -> pd.DataFrame:
    """Return `county` and `neighbour`, in both orders. With `own_rows`, every county of the file is its own neighbour.

    The 2010 file has tabs and gives a county on its first row only. Later ones have bars and a header, and from 2025
    an island has a row without a neighbour.
    """
    # Only the codes are used, and they are the same in every code page.
    if (text := open_document(Source(path, encoding="latin-1"), {"countygeoid"}, "adjacency").text) is None:
        raise InputError(f"{path.name} is not a text file. {_AS_PUBLISHED}")
    pairs, county = set[tuple[str, str]](), ""
    lines = text.split("\n")
    rows = csv.reader(lines, delimiter=next((mark for mark in "\t|;" if mark in lines[0]), ","))
    for row in rows:
        cells = [cell.strip() for cell in row] + [""] * 4
        if not any(cells) or (not pairs and "GEOID" in cells[1].upper()):
            continue
        county = cells[1] or county
        neighbour = cells[3] or (county if cells[1] and not cells[2] else "")
        if not re.fullmatch(r"\d{4,5} \d{4,5}", f"{county} {neighbour}"):
            raise InputError(
                f"{path.name}, line {rows.line_num}: columns 2 and 4 are not five-digit county codes. {_AS_PUBLISHED}"
            )
        ends = county.zfill(5), neighbour.zfill(5)
        pairs |= {(one, other) for one in ends for other in ends}
    return pd.DataFrame(sorted(x for x in pairs if own_rows or x[0] != x[1]), columns=["county", "neighbour"])
