"""Whether two runs of a config give the same answers, as on two machines or with two releases."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsearch.results import text_columns

# These describe the search, the draws or what rounding leaves of an identity, and are no answers.
_BOOKKEEPING = ("starts", "draws", "replications", "steady_states", "stability", "sensitivity", "sensitivity_blocks")
_NOISE = ("residual", "iterations", "gap", "error", "distance", "seconds")
_NEGLIGIBLE = 1e-9


class Gaps(NamedTuple):
    """The largest differences between two runs."""

    estimates: float = 0.0
    """In standard errors."""
    errors: float = 0.0
    """Between standard errors, as a share."""
    levels: float = 0.0
    """In tables without standard errors, as a share of the column's largest value."""


LIMITS = Gaps(estimates=0.05, errors=0.03, levels=1e-3)


class Agreement(NamedTuple):
    """How far a run's tables are from the reference's."""

    gaps: Gaps
    compared: int
    """How many numbers."""
    faults: list[str]
    """The tables and columns that are missing, or beyond `LIMITS`."""


def answers(tables: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """Return the columns that a comparison reads. A table with standard errors counts only through them."""
    found = {}
    for name in (name for name in tables if name.rpartition("/")[2] not in _BOOKKEEPING):
        text = text_columns(table := tables[name])
        numbers = [x for x in table if x not in text and x.rpartition("_")[2] not in _NOISE]
        numbers = ["estimate", "std_error"] if {"estimate", "std_error"} <= set(table) else numbers
        if numbers and len(table):
            found[name] = table[numbers].astype(float)
    return found


def _largest(found: pd.Series, wanted: pd.Series, scale: pd.Series | float) -> float:
    a, b = found.to_numpy(), wanted.to_numpy()
    with np.errstate(all="ignore"):
        gap = np.abs(a - b) / np.asarray(scale)
    return float(
        np.where((a == b) | (np.isnan(a) & np.isnan(b)), 0.0, np.nan_to_num(gap, nan=np.inf, posinf=np.inf)).max()
    )


def _size(column: pd.Series) -> float:
    return float(np.max(np.abs(column.to_numpy()), initial=0.0, where=np.isfinite(column.to_numpy())))


def agreement(found: Mapping[str, pd.DataFrame], reference: Mapping[str, pd.DataFrame]) -> Agreement:
    """Compare the `answers` of two runs, row by row."""
    worst, compared, faults = Gaps()._asdict(), 0, []
    for name, wanted in reference.items():
        if name not in found or len(table := found[name]) != len(wanted) or set(wanted) - set(table):
            faults.append(f"{name} is missing, or has other rows or columns")
            continue
        if list(wanted) == ["estimate", "std_error"]:
            # An outcome that no parameter moves has an error of 0, or of rounding.
            error = np.fmax(wanted["std_error"], 1e-5 * wanted["estimate"].abs() + _NEGLIGIBLE / LIMITS.estimates)
            scales = {"estimate": ("estimates", error), "std_error": ("errors", error)}
        else:
            scales = {x: ("levels", _size(wanted[x]) + _NEGLIGIBLE / LIMITS.levels) for x in wanted}
        for column, (kind, scale) in scales.items():
            gap = _largest(table[column], wanted[column], scale)
            worst[kind], compared = max(worst[kind], gap), compared + len(wanted)
            if gap > getattr(LIMITS, kind):
                faults.append(f"{name}.{column} differs by {gap:.2g}")
    return Agreement(Gaps(**worst), compared, faults)
