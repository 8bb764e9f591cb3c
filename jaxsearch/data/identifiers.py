"""Reading cells as identifiers, so that one place never becomes two, two never one, and a missing value none."""

import logging
import re
import unicodedata
from decimal import Decimal

import numpy as np
from numpy.typing import NDArray

from jaxsearch.data.cells import MISSING, Cells, as_text
from jaxsearch.data.schema import Column, Source, Table, number_in, setting
from jaxsearch.errors import listing

logger = logging.getLogger(__name__)

_GUARDED = re.compile(r"'+[=+\-@]")
_PLAIN_NUMBERS = re.compile(r"(?:(?:0|[1-9][0-9]*+)\n)++")
_EXPONENT = re.compile(r"\d(?:[.,](\d+))?[eE]\+(\d\d)")
# As spreadsheets export a failed formula or lookup, in several languages, and as SPSS writes a missing value to one.
_ERROR_CELL = re.compile(r"#(N/?[ADV]|[A-Z][A-Z/0]+[!?])")
# As R, pandas and databases write them. Nan is a province of Thailand, and None a town in Italy.
_WRITTEN_BY_SOFTWARE = ("NA", "NaN", "nan", "NULL", "null")
_PLAIN_WORDS = ("none", "Nan", "nat", "Nat")

Texts = list[str | None]


def identifiers(
    cells: Cells, column: Column, is_key: bool, raw: Table, source: Source, name: str
) -> NDArray[np.object_]:
    """Return the values as text, with None for the missing ones. A code stored as 75.0 is "75"."""
    if source.missing is None and (plain := _plain_numbers(cells.values.tolist())) is not None:
        return np.array(plain, dtype=object)
    # macOS stores an accent apart from its letter, which would make two names of one.
    composed = (unicodedata.normalize("NFC", as_text(cell)) for cell in cells.values.tolist())
    # An apostrophe before a formula sign only keeps a spreadsheet from running the text.
    texts = [(text[1:] if _GUARDED.match(text) else text) or None for text in composed]
    missing = (
        _markers(texts, cells, column, is_key, raw.origin, name) if source.missing is None else set(source.missing)
    )
    texts = [None if text in missing else text for text in texts]
    if source.codes != "text":
        _refuse_rounded(texts, cells, column.name, raw, name)
        texts = _one_spelling(texts, cells, column.name, raw, name, merge=source.codes == "numbers")
    return np.array(texts, dtype=object)


def _plain_numbers(values: list[object]) -> list[str] | None:
    """Return a column of whole numbers without leading zeros as text. They need none of the slow checks."""
    if (kinds := set(map(type, values))) not in ({int}, {str}):
        return None
    texts = list(map(str, values))
    return texts if kinds == {int} or _PLAIN_NUMBERS.fullmatch("\n".join([*texts, ""])) else None


def _flags(texts: Texts, chosen: set[str]) -> NDArray[np.bool_]:
    return np.array([text in chosen for text in texts], dtype=bool)


def _markers(texts: Texts, cells: Cells, column: Column, is_key: bool, origin: str, name: str) -> set[str]:
    """Return the markers that mean a missing value in this column, and say how every marker was read."""
    found = {x for x in texts if x and (x.casefold() in MISSING or (x[0] == "#" and _ERROR_CELL.fullmatch(x)))}
    if not (found := found.difference(_PLAIN_WORDS)):
        return set()
    others = [text for text in texts if text and text not in found]
    among_codes = bool(others) and all(text[0].isdigit() for text in others)
    two_letters = any(re.fullmatch("[A-Z]{2}", text) for text in others)

    def is_missing(text: str) -> bool:
        if not text.isalpha():
            return True
        if not column.blank:
            # A key lists the places, or is checked against such a list, so NA cannot pool unrelated rows there.
            return among_codes and not is_key
        return among_codes or (text in _WRITTEN_BY_SOFTWARE and not (text == "NA" and two_letters))

    missing = set(filter(is_missing, found))
    for markers, reading, alternative in (
        (missing if column.blank else set(), "a missing value", "a name, set " + setting(name, "missing = []")),
        (found - missing, "a name like any other", "missing, set " + setting(name, f"missing = {sorted(found)}")),
    ):
        if markers:
            rows = int(_flags(texts, markers)[cells.rows].sum())
            logger.warning(
                f"{origin}: {column.name} is {listing(map(repr, sorted(markers)))} in {rows:,} of {len(cells.rows):,} "
                f"rows, which is read as {reading}. If it is {alternative}."
            )
    return missing


def _refuse_rounded(texts: Texts, cells: Cells, column: str, raw: Table, name: str) -> None:
    def rounded(cell: object, text: str | None) -> bool:
        if isinstance(cell, float):
            return abs(cell) > cells.exact_up_to
        if not text or ("+" not in text and not text.endswith(".0")):
            return False
        if (match := _EXPONENT.fullmatch(text)) and len(match[1] or "") < int(match[2]) > 10:
            return True
        return (number_in(text) or 0) > cells.exact_up_to

    if (lost := np.fromiter(map(rounded, cells.values.tolist(), texts), dtype=bool)).any():
        row, text = cells.first(lost)
        raw.fail(
            row,
            f"{column} {text} is stored as a floating-point number too short for its digits, so different codes may "
            "have become one. Export the column again as text or as integers. If the codes are intact, set "
            + setting(name, 'codes = "text"')
            + ".",
        )


def _one_spelling(texts: Texts, cells: Cells, column: str, raw: Table, name: str, merge: bool) -> Texts:
    """Refuse 01001 beside 1001 or 1001.0, or else give them all the spelling with the most leading zeros."""
    # Plain digits without a leading zero cannot clash with one another, and most long columns hold nothing else.
    unusual = {text for text in texts if text and (text[0] == "0" or not text.isdigit()) and text[0].isdigit()}
    spellings: dict[Decimal, set[str]] = {}
    for text in unusual:
        if (number := number_in(text)) is not None:
            spellings.setdefault(number, set()).add(text)
    present = set(filter(None, texts)) if spellings else set()
    for number, group in spellings.items():
        group |= present & {f"{number:f}"}
    if merge:
        digits = {n: max((f"{n:f}", *filter(str.isdigit, group)), key=len) for n, group in spellings.items()}
        chosen = {text: digits[number] for number, group in spellings.items() for text in group}
        return [chosen.get(text, text) if text else None for text in texts]
    if clashes := [group for group in spellings.values() if len(group) > 1]:
        flagged = {text: _flags(texts, {text}) for text in min(clashes, key=min)}
        # The rarer spelling is the likelier slip, so its line is the one that is named first.
        usual, *_, odd = sorted(flagged, key=lambda x: (-flagged[x][cells.rows].sum(), cells.first(flagged[x])))
        line = raw.frame.index[cells.first(flagged[usual])[0]]
        raw.fail(
            cells.first(flagged[odd])[0],
            f"{column} {odd!r} and {usual!r} on line {line} are one number written in two "
            f"ways (codes like this: {len(clashes):,}). Spreadsheets drop leading zeros, and pandas adds .0.\n"
            "If they are the same, set " + setting(name, 'codes = "numbers"') + '; if they differ, codes = "text".',
        )
    return texts
