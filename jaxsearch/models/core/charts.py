"""What a model asks the report to draw. These hold data only; the report does the drawing."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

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


Chart = Scatter | Map | Stack


@dataclass(frozen=True)
class Panel:
    """Charts that belong together, with a sentence on how to read them."""

    title: str
    text: str
    charts: Sequence[Chart]
    shows_fit: bool = False
    """Whether it compares data and model."""
