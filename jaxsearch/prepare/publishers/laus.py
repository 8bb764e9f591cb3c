"""The Bureau of Labor Statistics' annual labour force by county (LAUS)."""

import re
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from jaxsearch.bounds import NON_NEGATIVE
from jaxsearch.data.formats import load
from jaxsearch.data.layout import fold
from jaxsearch.data.tables import Column, Schema, Source, Table, read_table
from jaxsearch.errors import InputError

_COUNTS = ("labor_force", "employed", "unemployed")
_TIDY = Schema(
    (Column("county", "id"), Column("year"), *(Column(name, bounds=NON_NEGATIVE, blank=True) for name in _COUNTS)),
    key=("county", "year"),
)
_HEADERS = {"code", "year", "employed", "unemployed"}
_SERIES = re.compile(r"CN(\d{5})\d*")


def read_laus(paths: Sequence[Path]) -> pd.DataFrame:
    """Return county, year, labor_force, employed and unemployed. Counts that are not available are NaN.

    Each file is a `laucntyYY.xlsx` workbook as published, or a table with those five columns.
    """
    frame = pd.concat([_read(Path(path)) for path in paths], ignore_index=True)
    frame = frame.assign(county=frame["county"].str.zfill(5), year=frame["year"].astype(int))
    for row in frame[frame.duplicated(["county", "year"])].head(1).itertuples():
        raise InputError(f"The LAUS files hold county {row.county} twice in {row.year}. Give one file for each year.")
    return frame.sort_values(["county", "year"], ignore_index=True)


def is_laus(path: Path) -> bool:
    """Whether a file is one that `read_laus` takes."""
    frame = load(Source(path), _HEADERS, "laus")[0].frame
    tidy = {"county", "year", "employed", "unemployed"} <= set(map(fold, frame.columns))
    return tidy or any(_SERIES.fullmatch(str(cell).strip()) for cell in frame.iloc[:, 0])


def _read(path: Path) -> pd.DataFrame:
    # The workbook's header is spread over three rows, so its columns are known by their order.
    raw, _ = load(Source(path), _HEADERS, "laus")
    cells = raw.frame[[bool(_SERIES.fullmatch(str(cell).strip())) for cell in raw.frame.iloc[:, 0]]]
    if cells.empty:
        return read_table(path, _TIDY, "laus").frame
    cells = cells.loc[:, (cells != "").any().to_numpy()]
    if cells.shape[1] != 9:
        raise InputError(f"{raw.origin} has {cells.shape[1]} columns, not the 9 of LAUS. Use the file as published.")
    frame = cells.iloc[:, 4:8].set_axis(["year", *_COUNTS], axis=1).astype(str)
    numbers = frame.apply(lambda column: pd.to_numeric(column.str.replace(",", ""), errors="coerce"))
    if (bad := ~(numbers >= 0) & ~frame.isin(["N.A.", "-", "\u2013", ""])).any(axis=None):
        Table(frame, raw.origin).fail(int(bad.any(axis=1).argmax()), "a year or a count is not a number. Correct it.")
    return numbers.assign(county=[str(code).strip()[2:7] for code in cells.iloc[:, 0]])[["county", "year", *_COUNTS]]
