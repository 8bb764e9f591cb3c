"""Value labels, as Stata and SPSS attach them to codes. What a column is used for decides which of the two is read."""

import logging
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsearch.data.cells import Cells, as_text, numbers
from jaxsearch.data.schema import Table, setting
from jaxsearch.errors import listing

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Labelled:
    """A cell whose code has a label."""

    code: Any
    label: str

    def __str__(self) -> str:
        return self.label


def labelled(column: pd.Series, labels: Mapping[Any, str]) -> Any:
    """Return a column in which each code that has a label carries it."""
    rows, codes = pd.factorize(column)
    cells = [Labelled(x, labels[x].strip()) if labels.get(x, "").strip() else x for x in codes.tolist()]
    if not any(isinstance(cell, Labelled) for cell in cells):
        return column
    return pd.Categorical.from_codes(rows, pd.Index(cells, dtype=object))


def _flags(cells: Cells) -> Any:
    if cells.values.dtype != object:
        return np.zeros(len(cells.values), dtype=bool)
    return np.array([isinstance(cell, Labelled) for cell in cells.values], dtype=bool)


def _replaced(cells: Cells, flagged: Any, values: list[Any]) -> Cells:
    replaced = cells.values.copy()
    replaced[flagged] = values
    return Cells(replaced, cells.rows)


def as_codes(cells: Cells) -> Cells:
    """Set the labels aside."""
    flagged = _flags(cells)
    return _replaced(cells, flagged, [cell.code for cell in cells.values[flagged]]) if flagged.any() else cells


def as_labels(cells: Cells) -> Cells:
    """Read each code as its label, if it has one."""
    flagged = _flags(cells)
    return _replaced(cells, flagged, [cell.label for cell in cells.values[flagged]]) if flagged.any() else cells


def as_names(cells: Cells, column: str, origin: str) -> Cells:
    """Read identifiers as their labels. Codes that share a label stay apart, as "Springfield (17)"."""
    if not (flagged := _flags(cells)).any():
        return cells
    uses = Counter(map(as_text, cells.values))
    shared = {cell.label for cell in cells.values[flagged] if uses[cell.label] > 1}
    if shared:
        logger.warning(
            "%s: several codes of %s share a value label (%s). They stay apart, each with its code in brackets.",
            *(origin, column, listing(map(repr, sorted(shared)))),
        )
    names = [f"{x.label} ({as_text(x.code)})" if x.label in shared else x.label for x in cells.values[flagged]]
    return _replaced(cells, flagged, names)


def as_amounts(cells: Cells, column: str, raw: Table, name: str) -> Cells:
    """Read numbers as their codes, unless the labels are themselves the numbers, as after Stata's `encode`."""
    if not (flagged := _flags(cells)).any():
        return cells
    labels, codes = as_labels(cells), as_codes(cells)
    read = numbers(labels, ".")
    missing = labels.missing(np.isnan(read))
    if not (worded := flagged & np.isnan(read) & ~missing).any():
        return labels
    if (flagged & ~np.isnan(read) & (read != numbers(codes, "."))).any():
        row, text = labels.first(worded)
        fix = setting(name, "value_labels = false")
        raw.fail(row, f"{column} {text!r} is not a number, as other labels are. Recode it, or read the codes: {fix}.")
    counts = np.bincount(cells.rows, minlength=len(cells.values))
    found = (
        f"{as_text(x.code)} ({x.label!r}, {n:,} rows)"
        for x, n in zip(cells.values[worded], counts[worded], strict=True)
    )
    logger.warning(
        "%s: %s has labelled values, which are read as the numbers that they are: %s. Recode any that means missing.",
        *(raw.origin, column, listing(found)),
    )
    return _replaced(codes, missing, [""] * int(missing.sum()))
