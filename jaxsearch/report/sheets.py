"""Tables as a reader sees them: rounded, titled, and the same in HTML and LaTeX."""

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsearch.models.core.exhibits import Sheet

_MOST_ROWS = 1000
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": r"\textless{}"}
_LATEX |= {">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}", "*": "{*}", "\n": " ", "\r": " "}
_LATEX |= {character: "\\" + character for character in "&%$#_{}"}


def number(value: Any) -> str:
    """Round to four significant digits, but keep every digit before the point. NaN is blank."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if value is None or isinstance(value, str):
        return value or ""
    if not math.isfinite(value):
        return "" if math.isnan(value) else str(value)
    if abs(value) >= 1000 or value == int(value):
        return f"{value + 0:,.0f}" if abs(value) < 1e15 else f"{value:.3g}"
    return f"{value:#.4g}" if abs(value) >= 1e-4 else f"{value:.1e}"


def heading(column: str) -> str:
    """Turn a column name into words."""
    words = column.replace("std_error", "std. error").replace("_", " ")
    return words[:1].upper() + words[1:]


@dataclass(frozen=True)
class Printed:
    """A sheet as text."""

    sheet: Sheet

    @property
    def frame(self) -> pd.DataFrame:
        """The sheet's table."""
        return self.sheet.frame

    @property
    def headings(self) -> list[str]:
        """The column titles."""
        return [column if self._of_run(i) else heading(column) for i, column in enumerate(self.frame)]

    @property
    def numeric(self) -> list[bool]:
        """Which columns are aligned right."""
        return [pd.api.types.is_numeric_dtype(kind) or self._of_run(i) for i, kind in enumerate(self.frame.dtypes)]

    def _of_run(self, column: int) -> bool:
        return column >= self.frame.shape[1] - self.sheet.runs

    @property
    def rows(self) -> list[list[str]]:
        """The cells as text."""
        return [[number(cell) for cell in row] for row in self.frame.head(_MOST_ROWS).itertuples(index=False)]

    @property
    def footnote(self) -> str:
        """The note, and how much is cut."""
        cut = (
            f" The first {_MOST_ROWS:,} of {len(self.frame):,} rows are shown." if len(self.frame) > _MOST_ROWS else ""
        )
        return (self.sheet.note + cut).strip()

    def latex(self) -> str:
        """Return a `booktabs` table, or a `longtable` if it would not fit a page."""

        def line(cells: list[str], numeric: list[bool]) -> str:
            texts = [
                re.sub(r"^-(?=\d)", "$-$", _escape(cell)) if right else _escape(cell)
                for cell, right in zip(cells, numeric, strict=True)
            ]
            return " & ".join(texts) + r" \\"

        kind = "longtable" if len(self.frame) > 40 else "tabular"
        lines = [f"% {' '.join(f'{self.sheet.title}. {self.footnote}'.split())}"]
        lines += [rf"\begin{{{kind}}}{{{''.join('r' if right else 'l' for right in self.numeric)}}}", r"\toprule"]
        lines += [line(self.headings, [False] * len(self.headings)), r"\midrule"] + [r"\endhead"] * (
            kind == "longtable"
        )
        lines += [line(row, self.numeric) for row in self.rows]
        return "\n".join([*lines, r"\bottomrule", rf"\end{{{kind}}}", ""])


def _escape(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in text)
