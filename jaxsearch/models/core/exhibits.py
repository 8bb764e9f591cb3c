"""What a model asks the report to show. These hold data only; the report does the drawing and the rounding."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Scatter:
    """Points, of which the most extreme are labelled."""

    title: str
    x: ArrayLike
    y: ArrayLike
    x_label: str
    y_label: str
    labels: Sequence[str] = ()
    diagonal: bool = False
    """Draw y = x, for a comparison of data and model."""
    trend: bool = False
    """Draw the least-squares line."""
    log_x: bool = False
    log_y: bool = False


@dataclass(frozen=True)
class Map:
    """Places as discs."""

    title: str
    longitude: ArrayLike
    latitude: ArrayLike
    size: ArrayLike
    colour: ArrayLike
    labels: Sequence[str] = ()
    signed: bool = False
    """Centre the colours on zero."""


@dataclass(frozen=True)
class Stack:
    """Bars that add up named parts."""

    title: str
    parts: Mapping[str, ArrayLike]
    x_label: str
    y_label: str


@dataclass(frozen=True)
class Series:
    """Values along an axis of numbers or of names, with an optional interval."""

    x: ArrayLike
    y: ArrayLike
    lower: ArrayLike | None = None
    upper: ArrayLike | None = None


@dataclass(frozen=True)
class Lines:
    """Named series: as curves with bands, or as points with error bars, side by side. Names are laid out as rows."""

    title: str
    series: Mapping[str, Series]
    x_label: str
    y_label: str
    points: bool = False
    zero_line: bool = False


@dataclass(frozen=True)
class Heatmap:
    """A grid of coloured cells. NaN leaves a cell blank."""

    title: str
    x: ArrayLike
    """The centre of each column: increasing numbers, or names."""
    y: ArrayLike
    """The same for each row, from the bottom."""
    values: ArrayLike
    """Indexed by row, then column."""
    x_label: str
    y_label: str
    signed: bool = False
    """Centre the colours on zero."""
    outline: ArrayLike | None = None
    """Marks the cells to draw a border around, in the shape of `values`."""


Chart = Scatter | Map | Stack | Lines | Heatmap


@dataclass(frozen=True)
class Panel:
    """Charts that belong together, with a sentence on how to read them."""

    title: str
    text: str
    charts: Sequence[Chart]


@dataclass(frozen=True)
class Sheet:
    """A table to show."""

    title: str
    frame: pd.DataFrame
    note: str = ""
    latex_name: str | None = None
    """The file that it also gets under `latex/`."""
    folded: bool = False
    runs: int = 0
    """How many of the last columns each belong to a run. They keep their headings, and are aligned right."""


@dataclass(frozen=True)
class Section:
    """A heading, some sentences, then tables and charts in order."""

    title: str
    text: str = ""
    parts: list[Sheet | Panel] = field(default_factory=list)


def estimate_level(record: Mapping[str, Any]) -> str:
    """Return the coverage of the intervals in the estimate's tables. In a stopped run the config's may be newer."""
    return f"{100 * record['stages']['estimate'].get('level', record['config']['intervals']['level']):g}%"
