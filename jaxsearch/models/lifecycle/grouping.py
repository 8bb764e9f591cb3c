"""Grouping many neighbourhoods into a few weighted types."""

import heapq

import numpy as np
import pandas as pd
from numpy.typing import NDArray


def _best_split(points: NDArray, weights: NDArray, members: NDArray) -> tuple[float, list[NDArray]]:
    """Return the fall in the weighted sum of squares from the best cut along one coordinate, and its two sides."""
    best, sides = 0.0, []
    centred = points[members] - np.average(points[members], axis=0, weights=weights[members])
    for coordinate in points[members].T:
        order = np.argsort(coordinate, kind="stable")
        mass = weights[members][order]
        left, right = np.cumsum(mass)[:-1], np.cumsum(mass[::-1])[-2::-1]
        moment = np.cumsum(mass[:, None] * centred[order], axis=0)[:-1]
        gain = np.sum(moment**2, axis=1) * (1 / left + 1 / right) * (np.diff(coordinate[order]) > 0)
        if gain.max(initial=0.0) > best:
            best, sides = float(gain.max()), np.split(members[order], [gain.argmax() + 1])
    return best, sides


def _partition(points: NDArray, weights: NDArray, count: int) -> list[NDArray]:
    """Split whichever group gains most, until there are `count` or each is uniform. Nothing here is random."""

    def entry(members: NDArray) -> tuple[float, int, NDArray, list[NDArray]]:
        gain, sides = _best_split(points, weights, members)
        return -gain, int(members.min()), members, sides

    groups = [entry(np.arange(len(points)))]
    while len(groups) < count and groups[0][3]:
        for side in heapq.heappop(groups)[3]:
            heapq.heappush(groups, entry(side))
    return [members for _, _, members, _ in groups]


def group_neighbourhoods(
    neighbourhoods: pd.DataFrame, count: int, taste_scale: float = 0.05
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return a `neighbourhoods` table of at most `count` types, and the type of each neighbourhood.

    A type has its members' total weight and housing, and their mean amenity. Types are numbered by rising amenity.

    Args:
        neighbourhoods: The table to group.
        count: The most types.
        taste_scale: The difference in amenity that counts as much as one log point of housing stock. Both move excess
            demand equally when this is `dwelling_taste_scale`.
    """
    frame = neighbourhoods.sort_values("neighbourhood")
    weight, stock, amenity = (frame[name].to_numpy(dtype=float) for name in ("weight", "housing_stock", "amenity"))
    groups = _partition(np.column_stack([amenity / taste_scale, np.log(stock)]), weight, count)

    def means(members: NDArray) -> tuple[float, ...]:
        return tuple(np.average(values[members], weights=weight[members]) for values in (amenity, stock))

    rows, labels = [], np.empty(len(frame), dtype=object)
    for number, members in enumerate(sorted(groups, key=means), start=1):
        labels[members] = name = f"type {number:0{len(str(len(groups)))}}"
        rows.append((name, weight[members].sum(), *means(members)))
    types = pd.DataFrame(rows, columns=["neighbourhood", "weight", "amenity", "housing_stock"])
    return types, pd.DataFrame({"neighbourhood": frame["neighbourhood"].to_numpy(), "type": labels})
