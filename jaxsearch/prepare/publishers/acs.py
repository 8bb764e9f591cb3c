"""The Census Bureau's state-to-state migration workbooks, from the American Community Survey."""

import re
from itertools import pairwise
from typing import NamedTuple

import pandas as pd

from jaxsearch.bounds import NON_NEGATIVE
from jaxsearch.data.formats import Document, choose_sheet
from jaxsearch.data.tables import Column, Schema, Source, Table, read_table
from jaxsearch.errors import InputError
from jaxsearch.prepare.publishers.states import state_name

_HEADER_ROWS = 15
# N marks an estimate that is withheld, and X one that does not apply.
_NO_ESTIMATE = ("N", "X", "(X)", "N/A", "NA", "-", "")
_OUTSIDE = re.compile(r"Puerto Rico|U\.S\. Island Areas?|Foreign Country", re.IGNORECASE)


class StateFlows(NamedTuple):
    """People aged 1 and over, by where they live and where they lived a year earlier."""

    movers: Table
    """origin, destination and movers, which is NaN where withheld. Puerto Rico and abroad are among the places."""
    year: int | None


def _place(cell: object) -> str | None:
    outside = _OUTSIDE.match(str(cell).strip())
    return outside[0] if outside else state_name(cell) if isinstance(cell, str) and len(cell.strip()) > 2 else None


def _origins(grid: pd.DataFrame) -> dict[int, str]:
    """Return the origin of each column of estimates. Its name stands above "Estimate", which is beside the margin."""
    head = grid.head(_HEADER_ROWS).to_numpy()
    if not any(re.match("current residence", str(cell).strip(), re.IGNORECASE) for cell in head[:, 0]):
        return {}
    return {
        column: name
        for names, kinds in pairwise(head)
        for column, kind in enumerate(kinds)
        if str(kind).strip().casefold() == "estimate" and (name := _place(names[column]))
    }


def read_state_flows(document: Document) -> StateFlows | None:
    """Read a workbook as published, or return None if it is something else. Its rows are the current residences."""
    if not (titles := [title for title, grid in document.sheets.items() if len(_origins(grid)) > 1]):
        return None
    sheet = choose_sheet(document, titles, "movers")
    grid, origins = sheet.frame, _origins(sheet.frame)
    rows = grid[grid.iloc[:, 0].map(_place).notna()]
    cells = [
        (line, origin, _place(row.iloc[0]), "" if str(row.iloc[column]).strip() in _NO_ESTIMATE else row.iloc[column])
        for line, row in rows.iterrows()
        for column, origin in origins.items()
    ]
    long = pd.DataFrame(cells, columns=["line", "origin", "destination", "movers"]).query("origin != destination")
    ends = (Column("origin", "id"), Column("destination", "id"))
    schema = Schema((*ends, Column("movers", bounds=NON_NEGATIVE, blank=True)), ("origin", "destination"))
    try:
        frame = read_table(Source(long, decimal="."), schema, "movers").frame
    except InputError as error:
        cause = re.sub(
            r".*?line (\d+)", lambda found: f"line {long['line'].iloc[int(found[1]) - 1]}", str(error), count=1
        )
        raise InputError(f"{sheet.origin}, {cause}") from None
    title = " ".join(map(str, grid.iloc[:_HEADER_ROWS, 0]))
    year = re.search(r"\b(20\d\d) American Community|Flows\S* (20\d\d)\b", title)
    return StateFlows(Table(frame.set_axis(long["line"]), sheet.origin), int(year[1] or year[2]) if year else None)
