"""Drawing charts as images that the page embeds."""

import base64
import io
import warnings
from collections.abc import Sequence
from itertools import cycle
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter
from numpy.typing import ArrayLike, NDArray

from jaxsearch.models.core.exhibits import Chart, Heatmap, Lines, Map, Scatter, Stack

_COLOURS = ("#1f5c8b", "#6fb1d8", "#c8641e", "#f0b678")
_SERIES_COLOURS = ("#1f5c8b", "#c8641e", "#3a8f5d", "#8e4f9e", "#b3a21e", "#555555", "#6fb1d8", "#d0577b")
_STYLE: Any = {
    "font.size": 8,
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    # Nothing stands above the axes, and Matplotlib would measure every label to find that out.
    "axes.titley": 1.0,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#777777",
    "svg.hashsalt": "jaxsearch",
    # A name with a dollar sign is text.
    "text.parse_math": False,
}
_NUMBERS = FuncFormatter(lambda x, _: f"{x:,.0f}" if abs(x) >= 1000 else f"{round(x, 12) + 0:.4g}")
_LABELS = 3
_MOST_NAMES = 12
_MOST_VECTOR_POINTS = 400


def draw(chart: Chart) -> str:
    """Return a chart as the address of an embedded SVG image."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure = Figure(figsize=(3.7, 3.1), dpi=72, layout="constrained")
        axes = figure.subplots()
        axes.set_title(chart.title)
        match chart:
            case Scatter():
                _scatter(axes, chart)
            case Map():
                _map(figure, axes, chart)
            case Lines():
                _lines(figure, axes, chart)
            case Stack():
                _stack(figure, axes, chart)
            case Heatmap():
                _heatmap(figure, axes, chart)
        # Left to `savefig`, the layout costs a second drawing.
        FigureCanvasSVG(figure)
        figure.get_layout_engine().execute(figure)  # type: ignore[union-attr]
        figure.set_layout_engine(None)
        image = io.BytesIO()
        figure.savefig(image, format="svg", dpi=200, metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()


def _scatter(axes: Axes, chart: Scatter) -> None:
    x, y = np.asarray(chart.x, dtype=float), np.asarray(chart.y, dtype=float)
    known = np.isfinite(x) & np.isfinite(y)
    shown = known & ((x > 0) | (not chart.log_x)) & ((y > 0) | (not chart.log_y))
    x, y, many = x[shown], y[shown], shown.sum() > _MOST_VECTOR_POINTS
    hidden = f" ({known.sum() - shown.sum():,} zeros not shown)" if known.sum() > shown.sum() else ""
    axes.set(xlabel=chart.x_label + hidden, ylabel=chart.y_label)
    if not shown.any():
        return
    axes.scatter(x, y, s=5 if many else 14, color=_COLOURS[0], alpha=0.35 if many else 0.75, lw=0, rasterized=many)
    axes.set(xscale="log" if chart.log_x else "linear", yscale="log" if chart.log_y else "linear")
    for axis, log, values in ((axes.xaxis, chart.log_x, x), (axes.yaxis, chart.log_y, y)):
        wide = values.max() > 100 * values.min()
        axis.set_major_locator(LogLocator(subs=(1,) if wide else (1, 2, 5)) if log else MaxNLocator(5))
        axis.set_major_formatter(_NUMBERS)
        axis.set_minor_formatter(NullFormatter())
    if chart.diagonal:
        ends = [min(x.min(), y.min()), max(x.max(), y.max())]
        axes.plot(ends, ends, color="#999999", lw=0.8, zorder=0)
    if chart.trend and np.ptp(x) > 0:
        u, v = np.log(x) if chart.log_x else x, np.log(y) if chart.log_y else y
        line = np.polyval(np.polyfit(u - u.mean(), v, 1), np.sort(u) - u.mean())
        axes.plot(np.sort(x), np.exp(line) if chart.log_y else line, color=_COLOURS[2], lw=1)
    if chart.labels:
        gap = np.log(y / x) if chart.diagonal and chart.log_x else y - x if chart.diagonal else y - np.median(y)
        _label(axes, x, y, np.array(chart.labels, dtype=object)[shown], [int(x.argmax()), *np.argsort(-np.abs(gap))])


def _map(figure: Figure, axes: Axes, chart: Map) -> None:
    east, north, size, colour = (
        np.asarray(x, dtype=float) for x in (chart.longitude, chart.latitude, chart.size, chart.colour)
    )
    order = np.argsort(-size)
    scale = {"cmap": "RdBu", "norm": CenteredNorm()} if chart.signed else {"cmap": "viridis"}
    area = 10 + 330 * size[order] / max(size.max(), 0.15 * size.sum())
    discs = axes.scatter(east[order], north[order], area, colour[order], edgecolors="#555555", lw=0.3, **scale)
    axes.set_aspect(1 / np.cos(np.radians(np.clip(north.mean(), -80, 80))), adjustable="datalim")
    axes.margins(0.08)
    axes.set_axis_off()
    figure.colorbar(discs, shrink=0.7, format=_NUMBERS).outline.set_linewidth(0.3)
    if chart.labels:
        _label(axes, east, north, chart.labels, [order[0], colour.argmax(), colour.argmin(), *order[1:]])


def _lines(figure: Figure, axes: Axes, chart: Lines) -> None:
    names = list(dict.fromkeys(x for series in chart.series.values() for x in np.ravel(series.x) if isinstance(x, str)))
    for index, ((name, series), colour) in enumerate(zip(chart.series.items(), cycle(_SERIES_COLOURS))):
        x = np.array([names.index(x) for x in np.ravel(series.x)] if names else series.x, dtype=float)
        y = np.asarray(series.y, dtype=float)
        lower, upper = (y if end is None else np.asarray(end, dtype=float) for end in (series.lower, series.upper))
        if chart.points or names:
            spacing = 1.0 if names else np.ptp(x) / max(1, len(x) - 1)
            x = x + (index - (len(chart.series) - 1) / 2) * 0.5 / len(chart.series) * spacing
            (axes.hlines if names else axes.vlines)(x, lower, upper, colour, lw=1)
            axes.plot(*((y, x) if names else (x, y)), "o", color=colour, ms=3.5, label=name)
        else:
            axes.fill_between(x, lower, upper, color=colour, alpha=0.18, lw=0)
            axes.plot(x, y, color=colour, lw=1.3, label=name)
    if chart.zero_line:
        (axes.axvline if names else axes.axhline)(0, color="#999999", lw=0.8, zorder=0)
    if names:
        axes.set_yticks(range(len(names)), [name[:28] for name in names])
        axes.set(ylim=(len(names) - 0.5, -0.5), xlabel=chart.y_label, ylabel=chart.x_label, title="")
        axes.xaxis.set_major_locator(MaxNLocator(4))
        axes.xaxis.set_major_formatter(_NUMBERS)
        figure.suptitle(chart.title, x=0.02, ha="left", size=9)
    else:
        axes.set(xlabel=chart.x_label, ylabel=chart.y_label)
        axes.yaxis.set_major_formatter(_NUMBERS)
    if len(chart.series) > 1:
        figure.legend(loc="outside lower center", ncols=min(3, len(chart.series)), frameon=False, fontsize=7)


def _stack(figure: Figure, axes: Axes, chart: Stack) -> None:
    bottom: NDArray | float = 0.0
    for (name, part), colour in zip(chart.parts.items(), _COLOURS, strict=False):
        heights = np.asarray(part, dtype=float)
        axes.stairs(
            bottom + heights, np.arange(len(heights) + 1) + 0.5, baseline=bottom, fill=True, color=colour, label=name
        )
        bottom = bottom + heights
    axes.set(xlabel=chart.x_label, ylabel=chart.y_label)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.yaxis.set_major_formatter(_NUMBERS)
    axes.margins(x=0)
    figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize=7)


def _heatmap(figure: Figure, axes: Axes, chart: Heatmap) -> None:
    values = np.ma.masked_invalid(np.asarray(chart.values, dtype=float))
    x, y = _cell_edges(axes.xaxis, chart.x), _cell_edges(axes.yaxis, chart.y)
    scale: Any = {"cmap": "RdBu", "norm": CenteredNorm()} if chart.signed else {"cmap": "YlGnBu"}
    axes.set(xlabel=chart.x_label, ylabel=chart.y_label, xlim=x[[0, -1]], ylim=y[[0, -1]])
    if values.count():
        cells = axes.pcolormesh(x, y, values, rasterized=True, **scale)
        figure.colorbar(cells, shrink=0.8, format=_NUMBERS).outline.set_linewidth(0.3)
    if chart.outline is not None:
        inside = np.pad(np.asarray(chart.outline, dtype=bool), 1)
        row, column = np.nonzero(inside[1:-1, 1:] != inside[1:-1, :-1])
        axes.vlines(x[column], y[row], y[row + 1], _COLOURS[2], lw=1.2, clip_on=False)
        row, column = np.nonzero(inside[1:, 1:-1] != inside[:-1, 1:-1])
        axes.hlines(y[row], x[column], x[column + 1], _COLOURS[2], lw=1.2, clip_on=False)


def _cell_edges(axis: Axis, centres: ArrayLike) -> NDArray:
    """Return the edges of a heatmap's cells along one axis, and label it."""
    centres = np.ravel(centres)
    if isinstance(centres[0], str):
        shown = range(0, len(centres), -(-len(centres) // _MOST_NAMES))
        slant: Any = {"rotation": 45, "ha": "right"} if axis is axis.axes.xaxis else {}
        axis.set_ticks(shown, [centres[index][:16] for index in shown], **slant)
        return np.arange(len(centres) + 1) - 0.5
    axis.set_major_locator(MaxNLocator(5, integer=centres.dtype.kind == "i"))
    axis.set_major_formatter(_NUMBERS)
    half = np.diff(centres) / 2 if len(centres) > 1 else np.array([0.5])
    return np.concatenate([centres[:1] - half[0], centres[:-1] + half[: len(centres) - 1], centres[-1:] + half[-1]])


def _label(axes: Axes, x: NDArray, y: NDArray, labels: Sequence[str] | NDArray, candidates: Sequence[Any]) -> None:
    """Label the first candidates that are clear of one another."""
    axes.autoscale_view()
    places, taken = (axes.transData + axes.transAxes.inverted()).transform(np.column_stack([x, y])), list[int]()
    for index in candidates[: 3 * _LABELS]:
        if len(taken) <= _LABELS and all(
            (np.abs(places[index] - places[other]) > (0.3, 0.07)).any() for other in taken
        ):
            taken.append(index)
            left = places[index, 0] > 0.6
            offset, align = ((-4, 4), "right") if left else ((4, 4), "left")
            axes.annotate(
                labels[index][:24],
                (x[index], y[index]),
                offset,
                textcoords="offset points",
                ha=align,
                size=7,
                in_layout=False,
            )
