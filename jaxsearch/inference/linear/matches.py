"""The graph whose edges are the matches of workers with places, and the sets of places that it connects."""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components


def find_matches(worker: NDArray, place: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Return each match's worker and place, sorted by both, and each row's match. A return is the same match."""
    key = worker.astype(np.int64) * (int(place.max()) + 1) + place
    order = np.argsort(key, kind="stable")
    new = np.diff(key[order], prepend=-1) > 0
    match, first = np.empty(len(key), dtype=np.int32), order[new]
    match[order] = np.cumsum(new, dtype=np.int32) - 1
    return worker[first], place[first], match


def _components(one: NDArray, other: NDArray, count: int) -> NDArray:
    return connected_components(sparse.coo_array((np.ones(len(one)), (one, other)), (count, count)), directed=False)[1]


def _biconnected(worker: NDArray, place: NDArray) -> NDArray:
    """Label the matches of a connected graph, so that two share a label exactly if some cycle holds both.

    This is the algorithm of Tarjan and Vishkin (1985), which needs only a spanning tree, and so works on whole arrays.
    """
    worker = np.cumsum(np.diff(worker, prepend=worker[0]) > 0) + place.max() + 1
    total = int(worker[-1]) + 1
    graph = sparse.csr_array((np.ones(len(place)), (worker, place)), (total, total))
    order, parent = breadth_first_order(graph, int(np.bincount(place).argmax()), directed=False)
    # Numbered in that order, the nodes of a level are adjacent, and so are the children of a node.
    count, number = len(order), np.empty(total, dtype=np.intp)
    number[order] = np.arange(count)
    parent, ends = np.append(0, number[parent[order[1:]]]), [1]
    while ends[-1] < count:
        ends.append(int(np.searchsorted(parent, ends[-1])))
    levels = [slice(*span) for span in pairwise(ends)]

    # The descendants of a node take the positions from `start` to `start + size`.
    size, start = np.ones(count, dtype=np.intp), np.zeros(count, dtype=np.intp)
    for level in reversed(levels):
        np.add.at(size, parent[level], size[level].copy())
    before = np.cumsum(size) - size
    eldest = np.maximum.accumulate(np.where(np.diff(parent[1:], prepend=-1) > 0, before[1:], 0))
    start[1:] = 1 + before[1:] - eldest
    for level in levels:
        start[level] += start[parent[level]]

    one, other = number[worker], number[place]
    upper, lower = np.minimum(one, other), np.maximum(one, other)
    across = parent[lower] != upper
    one, other = one[across], other[across]
    low, high = start.copy(), start.copy()
    for reach, extreme in ((low, np.minimum), (high, np.maximum)):
        extreme.at(reach, one, start[other])
        extreme.at(reach, other, start[one])
        for level in reversed(levels):
            extreme.at(reach, parent[level], reach[level].copy())
    # A node stands for the edge to its parent, which is on a cycle with the parent's own if a descendant gets past it.
    escaping = np.flatnonzero((low < start[parent]) | (high >= (start + size)[parent]))
    return _components(np.append(one, escaping), np.append(other, parent[escaping]), count)[lower]


def bridges(worker: NDArray, place: NDArray) -> NDArray:
    """Mark the matches of a connected graph without which it falls apart. They are sorted by worker."""
    label = _biconnected(worker, place)
    return np.bincount(label)[label] == 1


def leave_out_set(worker: NDArray, place: NDArray) -> tuple[NDArray, NDArray]:
    """Prune connected rows until the places stay connected without any one worker (Kline, Saggio and Solvsten, 2020).

    Each round drops every worker who is the only link between some places, and keeps the component with most rows.

    Returns:
        Which rows belong to such workers, and which others are cut off with them.
    """
    workers, places = int(worker.max()) + 1, int(place.max()) + 1
    owner, site, match = find_matches(worker, place)
    rows, moved = np.bincount(match), (np.bincount(owner) > 1)[owner]
    stayers = np.bincount(site[~moved], rows[~moved], places)
    owner, site, rows = owner[moved], site[moved], rows[moved]
    sole_link, kept = np.zeros(workers, dtype=bool), np.ones(places, dtype=bool)
    while len(owner):
        label = _biconnected(owner, site)
        if not len(found := owner[1:][(np.diff(owner) == 0) & (np.diff(label) != 0)]):
            break
        sole_link[found] = True
        owner, site, rows = (values[~sole_link[owner]] for values in (owner, site, rows))
        linked = np.diff(owner) == 0
        component = _components(site[:-1][linked], site[1:][linked], places)
        kept &= component == np.bincount(component, stayers * kept + np.bincount(site, rows, places)).argmax()
        owner, site, rows = (values[kept[site]] for values in (owner, site, rows))
    return sole_link[worker], ~sole_link[worker] & ~kept[place]
