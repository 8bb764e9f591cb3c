"""From a panel of job spells to each worker's time in each state and moves between states.

The rules are those of Schmutz and Sidibé (2017), section 1.2 and appendix C. Totals stay by worker so that a bootstrap
can reweight workers without reading the panel again.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from datetime import date
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import csr_array

from jaxsearch.bounds import POSITIVE
from jaxsearch.data.tables import Column, Schema, Table
from jaxsearch.errors import InputError

SPELLS = Schema(
    (
        Column("worker", "id"),
        Column("employer", "id"),
        Column("city", "id"),
        Column("start", "date"),
        Column("end", "date", blank=True),
        Column("wage", bounds=POSITIVE),
    )
)
"""One row a spell. Both days are worked, a blank end means still running, and the wage is a yearly rate."""

DAYS_PER_YEAR = 365.25

_PLACEHOLDER_DATE = np.datetime64("2200-01-01")
"""Databases mark a running spell with an end such as 9999-12-31, which must not set the window."""


@dataclass(frozen=True, eq=False)
class WorkerTotals:
    """Sparse totals with one row a worker, so that `weights @ matrix` gives the totals of a resample.

    With J cities and Q quantiles, a pair's column is `origin * J + destination` and a wage bin's is
    `city * (Q + 1) + bin`. Each worker's `employed`, `unemployed` and `waiting` add up to the window.
    """

    employed: csr_array
    """Years in a job, by city."""
    unemployed: csr_array
    """Years between spells, and from the last spell to the window's end, by the city left."""
    waiting: csr_array
    """Years from the window's start to the first spell, by that spell's city.

    They count in the stock of unemployed. Neither they nor the hire that ends them belong in an exit rate: the origin
    is unknown, and only those who were hired are seen.
    """
    separations: csr_array
    """Jobs that ended in unemployment, by city. A job that reaches the window's end is censored."""
    ue_moves: csr_array
    """Hires out of `unemployed`, by pair."""
    ee_moves: csr_array
    """Job-to-job moves, by pair."""
    ee_wage_sum: csr_array
    """The sum of the first wages after those moves, by pair."""
    wage_time: csr_array
    """Years in a job, by wage bin. Bin b holds the wages in (edge[b - 1], edge[b]]; the outer bins are open."""
    wage_edges: NDArray[np.float64]
    """[J, Q]: the least wage at or below which 1/(Q + 1), ..., Q/(Q + 1) of a city's employed time is paid.

    Ties may repeat an edge. A city with no spell has NaN.
    """
    workers: tuple[str, ...]
    """The id of each row, sorted as text."""
    notes: tuple[str, ...]
    """Sentences that count what was merged, trimmed or dropped."""


@dataclass(frozen=True, eq=False)
class _Spells:
    """Spells as parallel arrays, with ids as codes and dates as day numbers."""

    worker: NDArray[np.intp]
    employer: NDArray[np.intp]
    city: NDArray[np.intp]
    start: NDArray[np.int64]
    stop: NDArray[np.int64]
    """The day after the last."""
    wage: NDArray[np.float64]

    def take(self, rows: NDArray[Any]) -> "_Spells":
        return _Spells(*(getattr(self, field.name)[rows] for field in fields(self)))


def count_spells(
    spells: Table,
    cities: Sequence[str],
    *,
    job_to_job_days: int = 15,
    recall_days: int = 91,
    quantiles: int = 17,
    window: tuple[date, date] | None = None,
) -> WorkerTotals:
    """Total each worker's time and transitions.

    A job is an unbroken run of spells with one employer in one city, so yearly records are one job whose wage changes.
    The rules apply in this order, and `notes` counts the cases of each:

    1. Exact duplicates count once.
    2. A worker holds one job a day: the one that began first, and on a tie the longer, then the better paid, then
       that of the first employer id and city. A job inside another is thus ignored, and one that outlasts another
       starts when that ends. Where spells of one job overlap, the higher wage holds.
    3. A short gap belongs to the job before it, at its last wage. Any other gap is unemployment in the city left.
    4. A change of employer or of city without unemployment is a job-to-job move. That includes a transfer by one
       employer, since the model has no other way for an employed worker to change city.
    5. Histories are cut to the window, and workers with no job in it are dropped. A transition counts if the days
       on both sides of it are in the window.

    A job that ends just before the panel does counts as a separation, since the next job cannot be seen. To avoid
    that, end the window `recall_days` before the panel.

    Args:
        spells: A table read with `SPELLS`. Times of day are ignored.
        cities: The city ids, in the order of the columns.
        job_to_job_days: A gap between different employers is short if it has fewer days than this. At 1, only
            back-to-back spells are job to job.
        recall_days: The same for a gap that ends with the same employer.
        quantiles: The number of wage edges in each city.
        window: The first and last days observed. By default, the earliest start and the latest date in the table.

    Raises:
        InputError: A setting is out of range, a city is unknown, a spell ends before it starts, or no job falls in
            the window.
    """
    for name, value in {"job_to_job_days": job_to_job_days, "recall_days": recall_days, "quantiles": quantiles}.items():
        if not isinstance(value, int | np.integer) or value < 1:
            raise InputError(f"{name} is {value!r}, but it must be a whole number, at least 1.")
    records, ids, (opens, closes) = _encode(spells, cities, window)
    counts: dict[str, int] = {}
    records = _drop_duplicates(records, counts)
    history = _close_gaps(_one_job_a_day(records, counts), job_to_job_days, recall_days, counts)

    start, stop = np.maximum(history.start, opens), np.minimum(history.stop, closes)
    history = replace(history, start=start, stop=stop).take(start < stop)
    if not len(history.worker):
        first, last = np.array([opens, closes - 1], dtype="datetime64[D]")
        raise InputError(f"{spells.origin} has no spell from {first} to {last}. Change the window.")
    workers = tuple(ids[history.worker[_changes(history.worker)]])

    outside = (records.stop <= opens) | (records.start >= closes)
    counts["Spells dropped as outside the window"] = outside.sum()
    counts["Spells trimmed to the window"] = (~outside & ((records.start < opens) | (records.stop > closes))).sum()
    counts["Workers dropped for having no job in the window"] = len(ids) - len(workers)
    notes = tuple(f"{case}: {count:,}." for case, count in counts.items() if count)
    return _totals(history, (opens, closes), len(cities), quantiles, workers, notes)


def _encode(
    table: Table, cities: Sequence[str], window: tuple[date, date] | None
) -> tuple[_Spells, NDArray[np.object_], tuple[int, int]]:
    """Return the spells, the sorted worker ids, and the window's first day and the day after its last."""
    frame = table.frame
    city = table.codes("city", cities, "the cities table")
    start, end = (frame[column].to_numpy().astype("datetime64[D]") for column in ("start", "end"))
    if (backwards := end < start).any():
        row = int(np.argmax(backwards))
        table.fail(row, f"end {end[row]} is before start {start[row]}. Correct the dates.")
    latest = np.fmax(start, end)
    if window is None and (far := latest >= _PLACEHOLDER_DATE).any():
        row = int(np.argmax(far))
        table.fail(row, f"{latest[row]} is far in the future. Leave the end of a running spell blank, or set a window.")
    first, last = np.array(window or (start.min(), latest.max()), dtype="datetime64[D]")
    if last < first:
        raise InputError(f"The window ends on {last}, before it starts on {first}. Give its first day, then its last.")

    stop = np.where(np.isnat(end), max(last, latest.max()), end).astype(np.int64) + 1
    worker, ids = pd.factorize(frame["worker"], sort=True)
    employer, _ = pd.factorize(frame["employer"], sort=True)
    spells = _Spells(worker, employer, city, start.astype(np.int64), stop, frame["wage"].to_numpy(dtype=float))
    return spells, np.asarray(ids, dtype=object), (int(first.astype(np.int64)), int(last.astype(np.int64)) + 1)


def _changes(*columns: NDArray[Any]) -> NDArray[np.bool_]:
    """Flag the first row, and each row that differs from the one before in any column."""
    return np.concatenate([[True], np.any([column[1:] != column[:-1] for column in columns], axis=0)])


def _drop_duplicates(spells: _Spells, counts: dict[str, int]) -> _Spells:
    """Return the distinct spells, sorted by worker, employer, city and start."""
    columns = spells.worker, spells.employer, spells.city, spells.start, spells.stop, spells.wage
    order = np.lexsort(columns[::-1])
    distinct = _changes(*(column[order] for column in columns))
    counts["Spells dropped as exact duplicates"] = (~distinct).sum()
    return spells.take(order[distinct])


def _one_job_a_day(spells: _Spells, counts: dict[str, int]) -> _Spells:
    """Cut sorted spells into pieces that do not overlap, in order of worker and time."""
    span = spells.stop.max() - spells.start.min() + 1
    # Laying groups end to end on one time axis lets a single pass serve them all.
    shift = span * np.cumsum(_changes(spells.worker, spells.employer, spells.city))
    reach = np.maximum.accumulate(spells.stop + shift)
    begins_job = np.concatenate([[True], (spells.start + shift)[1:] > reach[:-1]])
    heads, job = np.flatnonzero(begins_job), np.cumsum(begins_job) - 1
    job_stop, job_wage = (np.maximum.reduceat(column, heads) for column in (spells.stop, spells.wage))
    seniority = np.argsort(np.lexsort((-job_wage, -job_stop, spells.start[heads], spells.worker[heads])))
    spells = spells.take(np.lexsort((-spells.wage, seniority[job])))

    shift = span * spells.worker
    days, position = np.unique(np.concatenate([spells.start + shift, spells.stop + shift]), return_inverse=True)
    holder = _first_cover(*position.reshape(2, -1))
    piece = np.flatnonzero(holder < len(shift))
    row = holder[piece]
    start, stop = days[piece] - shift[row], days[piece + 1] - shift[row]

    kept = np.bincount(row, stop - start, len(shift))
    counts["Spells merged into an earlier spell of the same job"] = (~begins_job).sum()
    counts["Spells dropped because others cover all their days"] = (kept == 0).sum()
    counts["Spells shortened because they overlap another"] = ((kept > 0) & (kept < spells.stop - spells.start)).sum()
    return _Spells(spells.worker[row], spells.employer[row], spells.city[row], start, stop, spells.wage[row])


def _first_cover(start: NDArray[np.intp], stop: NDArray[np.intp]) -> NDArray[np.intp]:
    """For each position, return the first range [start, stop) that holds it, or the number of ranges if none does.

    Two blocks whose length is a power of two cover any range. Halving all blocks together keeps the work at n log n,
    however deeply the ranges overlap.
    """
    first = np.full(stop.max(), len(start))
    level = np.log2(stop - start).astype(np.intp)
    for power in range(level.max(), -1, -1):
        length, ranges = 2**power, np.flatnonzero(level == power)
        first[length:] = np.minimum(first[length:], first[:-length])
        np.minimum.at(first, start[ranges], ranges)
        np.minimum.at(first, stop[ranges] - length, ranges)
    return first


def _close_gaps(history: _Spells, job_to_job_days: int, recall_days: int, counts: dict[str, int]) -> _Spells:
    """Extend each piece over the gap that follows it, where that is too short to be unemployment."""
    gap = history.start[1:] - history.stop[:-1]
    same_employer = np.diff(history.employer) == 0
    short = (np.diff(history.worker) == 0) & (gap < np.where(same_employer, recall_days, job_to_job_days))
    closed, stayed = short & (gap > 0), short & same_employer
    counts[f"Gaps under {job_to_job_days} days between employers, counted as employment"] = (closed & ~stayed).sum()
    counts[f"Gaps under {recall_days} days with one employer, counted as employment"] = (closed & stayed).sum()
    counts["Changes of city with one employer, treated as job to job"] = (stayed & (np.diff(history.city) != 0)).sum()
    return replace(history, stop=history.stop + np.append(gap * short, 0))


def _wage_bins(history: _Spells, cities: int, quantiles: int) -> tuple[NDArray[np.float64], NDArray[np.intp]]:
    """Return each city's wage edges, and the bin of each piece."""
    edges = np.full((cities, quantiles), np.nan)
    bins = np.empty_like(history.city)
    order = np.lexsort((history.wage, history.city))
    for rows in np.split(order, np.flatnonzero(np.diff(history.city[order])) + 1):
        city, wage = history.city[rows[0]], history.wage[rows]
        days = np.cumsum(history.stop[rows] - history.start[rows])
        # Whole numbers, so that a level which falls exactly between two wages does not depend on rounding.
        edges[city] = wage[np.searchsorted(days * (quantiles + 1), days[-1] * np.arange(1, quantiles + 1))]
        bins[rows] = np.searchsorted(edges[city], wage)
    return edges, bins


def _totals(
    history: _Spells,
    window: tuple[int, int],
    cities: int,
    quantiles: int,
    workers: tuple[str, ...],
    notes: tuple[str, ...],
) -> WorkerTotals:
    """Add up a history in which every gap is unemployment."""
    first = _changes(history.worker)
    last = np.roll(first, -1)
    row, city = np.cumsum(first) - 1, history.city
    worked = history.stop - history.start
    idle = np.where(last, window[1], np.roll(history.start, -1)) - history.stop
    pair = city * cities + np.roll(city, -1)
    poached = ~last & (idle == 0) & np.roll(_changes(history.employer, city), -1)
    edges, bins = _wage_bins(history, cities, quantiles)

    def total(amount: ArrayLike, column: NDArray[np.intp], width: int, unit: float = 1.0) -> csr_array:
        values = np.asarray(amount, dtype=float)
        used = np.flatnonzero(values)
        return csr_array((values[used], (row[used], column[used])), shape=(len(workers), width)) / unit

    return WorkerTotals(
        employed=total(worked, city, cities, DAYS_PER_YEAR),
        unemployed=total(idle, city, cities, DAYS_PER_YEAR),
        waiting=total(first * (history.start - window[0]), city, cities, DAYS_PER_YEAR),
        separations=total(idle > 0, city, cities),
        ue_moves=total(~last & (idle > 0), pair, cities**2),
        ee_moves=total(poached, pair, cities**2),
        ee_wage_sum=total(poached * np.roll(history.wage, -1), pair, cities**2),
        wage_time=total(worked, city * (quantiles + 1) + bins, cities * (quantiles + 1), DAYS_PER_YEAR),
        wage_edges=edges,
        workers=workers,
        notes=notes,
    )
