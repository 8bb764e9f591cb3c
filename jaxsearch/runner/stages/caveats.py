"""Marking the intervals that cannot be read at face value."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsearch.errors import listing
from jaxsearch.inference.bootstrap import misses_estimate
from jaxsearch.models.core.estimator import DIFFERENCE_STEP
from jaxsearch.models.core.grids import Tables, largest
from jaxsearch.models.core.stage import Stage
from jaxsearch.numerics.batches import map_threads
from jaxsearch.runner.stages.fitted import Fitted, baseline_of

# An outcome is unidentified if a large move along a flat direction changes it by this share of its size.
_MOVES = 1e-3
# A difference below this share of an outcome's size is the solver's noise.
_NOISE = 1e-8
_INTERVAL = ["std_error", "lower", "upper"]


def mark_intervals(stage: Stage, folder: str, fitted: Fitted, centre: Tables) -> None:
    """Blank the intervals of unidentified outcomes, and warn of those and of any that miss their own estimate.

    The stage holds a table `<folder>/<name>` for each of `centre`, the outcomes at the estimate.
    """
    blanked = []
    for name, moves in _moved_by_flat_directions(fitted, centre).items():
        table = stage.tables[f"{folder}/{name}"]
        table.loc[moves, _INTERVAL] = np.nan
        blanked += [f"{outcome} in {name}" for outcome in table.loc[moves, "outcome"].unique()]
    if blanked:
        stage.warnings.append(
            f"These outcomes move with parameters that the data do not identify, so their values are arbitrary and "
            f"they have no interval: {listing(blanked)}."
        )
    sizes = {f"{folder}/{name}": _sizes(name, centre) for name in centre}
    if missed := _missing_their_estimate(stage.tables, sizes):
        stage.warnings.append(
            f"Some intervals do not hold their own estimate: {listing(missed)}. The replications lie to one side of "
            "it, as they do if the estimator is biased or the outcome is at a limit. Do not report those intervals."
        )


def _sizes(name: str, centre: Tables) -> NDArray:
    """Return, for each cell, the largest magnitude of its outcome here or in the baseline."""
    table, baseline = centre[name], baseline_of(name, centre)
    sizes = [
        max(largest(np.asarray(t[outcome])) for t in (table, baseline) if outcome in t.names) for outcome in table.names
    ]
    return np.repeat(sizes, np.size(table.values[0]))


def _moved_by_flat_directions(fitted: Fitted, centre: Tables) -> dict[str, NDArray]:
    moved: dict[str, NDArray] = {}
    ends = [end for pair in fitted.model_fit.flat_directions() for end in pair] if centre else []
    found = list(map_threads(fitted.outcomes, ends))
    for down, up in zip(found[::2], found[1::2], strict=True):
        for name, table in centre.items():
            level, change = table.flat(), np.abs(up[name].flat() - down[name].flat()) / 2
            moves = change > DIFFERENCE_STEP * _MOVES * np.abs(level) + _NOISE * _sizes(name, centre)
            moved[name] = moved.get(name, False) | moves
    return moved


def _missing_their_estimate(tables: Mapping[str, pd.DataFrame], sizes: Mapping[str, NDArray]) -> list[str]:
    found = []
    for name, table in tables.items():
        if {"estimate", *_INTERVAL} <= set(table) and (count := int(misses_estimate(table, sizes.get(name)).sum())):
            found.append(f"{count} of {len(table):,} in {name}")
    return found
