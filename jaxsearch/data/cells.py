"""Reading cells as numbers and dates.

Each distinct cell is read once, which is what makes long files quick. Numbers and dates are read under each convention
in use, and the table as a whole then decides between the conventions.
"""

import logging
import math
import re
import string
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsearch.data.schema import Table

logger = logging.getLogger(__name__)

MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "(na)", "(d)", "nan", "nat", "null", "none", "\\n"}
MISSING |= {".", "..", "...", "-", "--", "\N{EN DASH}", "\N{EM DASH}"}
MISSING |= {f".{letter}" for letter in string.ascii_lowercase}  # As Stata and SAS export them.
_GROUPING = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\N{RIGHT SINGLE QUOTATION MARK}"
_NUMBER = {
    mark: re.compile(
        rf"(?P<sign>[-+\N{{MINUS SIGN}}]?)(?:[$€£]\s?)?(?=[{mark}]?\d)"
        rf"(?P<whole>\d*|[1-9]\d{{0,2}}(?P<group>[{other}{_GROUPING}])\d{{3}}(?:(?P=group)\d{{3}})*)"
        rf"(?:[{mark}](?P<fraction>\d*))?(?P<exponent>[eE][-+]?\d+)?(?:\s?[$€£])?"
    )
    for mark, other in (".,", ",.")
}
_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {word: i for i, name in enumerate(_MONTH_NAMES.split(), 1) for word in (name, name[:3], name[:4])}
_TIME = re.compile(r"[T, ]+(\d\d?):(\d\d)(?::(\d\d)(?:\.\d+)?)? ?([AP]M)? ?(?:Z|UTC|[-+]\d\d:?\d\d)?$", re.IGNORECASE)


@dataclass(frozen=True)
class Cells:
    """A column as its distinct values, and each row's position among them."""

    values: NDArray[Any]
    rows: NDArray[np.intp]
    exact_up_to: float = 2.0**53
    """The largest whole number that a float of the column's type is sure to hold as it was typed."""

    @classmethod
    def of(cls, column: pd.Series) -> "Cells":
        """Strip the text of a column, and turn its nulls into empty text unless it is numeric throughout."""
        if column.dtype.kind in "fb":
            digits = 24 if str(column.dtype).lower() == "float32" else 53
            return cls(column.to_numpy(dtype=float, na_value=np.nan), np.arange(len(column)), 2.0**digits)
        rows, distinct = pd.factorize(column)
        values = [cell.strip() if isinstance(cell, str) else cell for cell in distinct.tolist()]
        if (rows < 0).any():
            values.append("")
        return cls(np.fromiter(values, dtype=object, count=len(values)), rows % len(values))

    def first(self, flagged: NDArray[np.bool_]) -> tuple[int, str]:
        """Return the first row that holds a flagged value, and that value as text."""
        row = int(np.argmax(flagged[self.rows]))
        return row, as_text(self.values[self.rows[row]])

    def missing(self, unread: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Flag those of the `unread` values that are empty or mark a missing value."""
        flags = unread.copy()
        flags[unread] = [as_text(cell).casefold() in MISSING for cell in self.values[unread]]
        return flags


def as_text(cell: object) -> str:
    """Write a cell as its user would."""
    if isinstance(cell, float):
        return "" if math.isnan(cell) else str(int(cell)) if cell.is_integer() else str(cell)
    return cell.decode(errors="replace").strip() if isinstance(cell, bytes) else str(cell)


def numbers(cells: Cells, decimal: str) -> NDArray[np.float64]:
    """Return the values as numbers, with NaN for those that are not."""
    if cells.values.dtype != object:
        return cells.values
    with suppress(TypeError, ValueError):
        if decimal == "." and not re.search(r"[^-+.\deE]", "".join(cells.values)):
            return np.where(cells.values == "", "nan", cells.values).astype(float)
    return np.array([_number(cell, decimal) for cell in cells.values], dtype=float)


def _number(cell: object, decimal: str) -> float:
    if not isinstance(cell, str):
        return float(cell) if isinstance(cell, Real | Decimal) else math.nan
    if not (match := _NUMBER[decimal].fullmatch(cell)):
        return math.nan
    sign, whole, group, fraction, exponent = match.groups("")
    value = float(f"{whole.replace(group, '')}.{fraction}{exponent}")
    return value if sign in "+" else -value


def period_numbers(cells: Cells, column: str, origin: str) -> Cells:
    """Read periods as years if no two share one, and else as Stata stores them, counted from the start of 1960."""
    if not isinstance(first := cells.values[0], pd.Period):
        return cells
    periods = [cell for cell in cells.values if isinstance(cell, pd.Period)]
    if len({period.year for period in periods}) == len(periods):
        numbered = {period: period.year for period in periods}
    else:
        numbered = {period: (period - pd.Period("1960-01", first.freq)).n for period in periods}
        logger.warning(
            f"{origin}: {column} has several periods a year, which are numbered from 1960: {first} is "
            f"{numbered[first]}. Each counts as one period of the model."
        )
    return Cells(np.array([numbered.get(cell, math.nan) for cell in cells.values], dtype=float), cells.rows)


def dates(cells: Cells, order: str) -> NDArray[np.datetime64]:
    """Return the values as dates, with NaT for those that are not. `order` is "day", "month" or a strptime format."""
    return np.array([_date(cell, order) for cell in cells.values], dtype="datetime64[s]")


def _date(cell: object, order: str) -> datetime | None:
    if isinstance(cell, pd.Period):
        return datetime(cell.year, cell.asfreq("M", "start").month, 1) if 0 < cell.year < 10_000 else None
    if isinstance(cell, date):
        return datetime(*cell.timetuple()[:6])
    text = as_text(cell)
    try:
        if order not in ("day", "month"):
            return datetime.strptime(text, order).replace(tzinfo=None)
        hour = minute = second = 0
        if time := _TIME.search(text):
            text = text[: time.start()]
            hour, minute, second = (int(part or 0) for part in time.groups()[:3])
            hour = hour % 12 + 12 * (time[4].upper() == "PM") if time[4] else hour
        return datetime(*_year_month_day(text, order), hour, minute, second)
    except ValueError:
        return None


def _year_month_day(text: str, order: str) -> tuple[int, int, int]:
    """Split a date whose year has four digits, or raise ValueError."""
    if re.fullmatch(r"\d{8}", text):
        return int(text[:4]), int(text[4:6]), int(text[6:])
    text = re.sub(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b", "", text.lower())
    first, second, third = re.findall(r"\d+|[^\W\d]+", text)
    if len(first) == 4 and first.isdigit():
        year, month, day = first, second, third
    elif first in _MONTHS or (order == "month" and second not in _MONTHS):
        month, day, year = first, second, third
    else:
        day, month, year = first, second, third
    if len(year) != 4:
        raise ValueError(text)
    return int(year), _MONTHS.get(month) or int(month), int(day)


Readings = dict[str, NDArray[Any]]


def settle(
    raw: Table, cells: Mapping[str, Cells], one: Readings, other: Readings, fix: str, margin: int = 1
) -> Readings:
    """Choose, of two ways to read a table's columns, the one that reads more values.

    Where neither leads by `margin` distinct values and they disagree on one, stop and offer `fix`.
    """
    lead = sum(int(pd.isna(other[name]).sum()) - int(pd.isna(one[name]).sum()) for name in one)
    if abs(lead) >= margin:
        return one if lead > 0 else other
    for name in one:
        if (differ := (one[name] != other[name]) & pd.notna(one[name]) & pd.notna(other[name])).any():
            row, text = cells[name].first(differ)
            both = [as_text(reading[name][cells[name].rows[row]]).removesuffix("T00:00:00") for reading in (one, other)]
            raw.fail(row, f"{name} {text!r} could be {both[0]} or {both[1]}.\nSet {fix}.")
    return one if lead >= 0 else other
