"""Origin-destination files, summed from blocks to counties or tracts a chunk at a time."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsearch import progress
from jaxsearch.data.text import marked_encoding
from jaxsearch.errors import InputError, listing
from jaxsearch.prepare.publishers.streams import members, opened

SKILLS = {"SE01": "low", "SE02": "mid", "SE03": "high"}
DIGITS = {"state": 2, "county": 5, "tract": 11}
"""How much of a block's 15-digit code names each area."""
CHUNK_ROWS = 500_000

_NAME = re.compile(r"([a-z]{2})_od_(main|aux)_(JT\d\d)_(\d{4})", re.IGNORECASE)
_BLOCKS = ["w_geocode", "h_geocode"]
_AS_PUBLISHED = "Use the file as published: a spreadsheet rounds block codes."

Classifier = Callable[[NDArray[np.int64], NDArray[np.int64]], NDArray]
"""Takes workplace and residence blocks, and returns a small integer for each row."""
AreaOf = Callable[[NDArray[np.int64]], NDArray[np.int64]]
"""Takes blocks, and returns the county or the tract of each."""


@dataclass(frozen=True)
class Flows:
    """Jobs between areas."""

    frame: pd.DataFrame
    """residence, workplace, year, kind (from the classifier, else 0), and a column of jobs for each skill."""
    parts: frozenset[tuple[str, str, int]]
    """The files that were read, as the state's code, "main" or "aux", and the year."""
    job_type: str

    @property
    def years(self) -> list[int]:
        """The years of the files, in order."""
        return sorted({year for _, _, year in self.parts})

    def absent(self, states: Sequence[str], parts: Sequence[str]) -> list[str]:
        """Describe the files of these states that were not given."""
        wanted = [(state, part, year) for state in states for part in parts for year in self.years]
        return [
            f"{part} of state {state} in {year}"
            for state, part, year in wanted
            if (state, part, year) not in self.parts
        ]


def area_of(blocks: Any, level: str) -> Any:
    """Cut block codes, held as integers, down to an area's."""
    return blocks // 10 ** (15 - DIGITS[level])


def as_text(codes: pd.Series, level: str) -> pd.Series:
    """Write an area's integer codes with their leading zeros."""
    return codes.map({code: f"{code:0{DIGITS[level]}}" for code in codes.unique()}).astype(str)


def by_skill(frame: pd.DataFrame, keys: list[str], name: str) -> pd.DataFrame:
    """Sum over everything but `keys`, and stack the skills' columns into one called `name`."""
    sums = frame.groupby(keys)[list(SKILLS.values())].sum()
    return sums.rename_axis(columns="skill").stack().reset_index(name=name)


def left_out_table(rows: pd.DataFrame) -> pd.DataFrame:
    """Return the jobs of each pair and `reason`, over all years and skills."""
    jobs = rows.groupby(["reason", "residence", "workplace"])[list(SKILLS.values())].sum()
    return jobs.sum(axis=1).reset_index(name="jobs")


def read_od(
    paths: Sequence[Path],
    level: str,
    classify: Classifier | None = None,
    chunk_rows: int = CHUNK_ROWS,
    area: AreaOf | None = None,
) -> Flows:
    """Sum origin-destination files to counties or tracts. Memory grows with the pairs of areas, not with the rows.

    Args:
        paths: Files, or zip archives of files, under the Census Bureau's names, which alone give the year.
        level: "county" or "tract".
        classify: Splits each pair of areas by a property of the blocks.
        chunk_rows: How many rows to hold at once.
        area: Takes the place of the start of a block's code.
    """
    files = [(path, member, _parse_name(path, member)) for path in map(Path, paths) for member in _od_members(path)]
    if len(job_types := sorted({name[3].upper() for _, _, name in files})) > 1:
        raise InputError(f"The files mix the job types {listing(job_types)}, which overlap. Give one type.")
    sums, parts = [], set()
    for path, member, name in files:
        progress.say(f"reading {name[0]}")
        total = _sum_file(path, member, area or partial(area_of, level=level), classify, chunk_rows)
        state = f"{total['workplace'].iloc[0] // 10 ** (DIGITS[level] - 2):02}"
        if (part := (state, name[2].lower(), int(name[4]))) in parts:
            raise InputError(f"{name[0]} is given twice, which would double its jobs. Give it once.")
        parts.add(part)
        sums.append(total.assign(year=part[2]))
    frame = pd.concat(sums).groupby(["residence", "workplace", "year", "kind"], as_index=False).sum()
    labels = {side: as_text(frame[side], level) for side in ("residence", "workplace")}
    return Flows(frame.assign(**labels), frozenset(parts), job_types[0])


def _od_members(path: Path) -> list[str | None]:
    """Pass over the crosswalk and the area files that an archive of a state may also hold."""
    found = members(path)
    return [name for name in found if not re.search(r"_(xwalk|[rw]ac_)", name or "")] or found


def _parse_name(path: Path, member: str | None) -> re.Match[str]:
    if name := _NAME.search(Path(member or "").name) or _NAME.search(path.name):
        return name
    raise InputError(
        f"{member or path.name} is not named like ri_od_main_JT00_2019.csv.gz. Only the name gives the year and the "
        "job type, so restore it."
    )


def _sum_file(path: Path, member: str | None, area: AreaOf, classify: Classifier | None, rows: int) -> pd.DataFrame:
    wanted, origin = [*_BLOCKS, *SKILLS], member or path.name
    keys, total = ["residence", "workplace", "kind"], list[pd.DataFrame]()
    with (
        opened(path, member) as stream,
        pd.read_csv(
            stream,
            encoding=marked_encoding(stream.peek(200)[:200]),
            usecols=lambda name: name in wanted,
            chunksize=rows,
            low_memory=False,
        ) as chunks,
    ):
        for chunk in chunks:
            if lacking := [name for name in wanted if name not in chunk]:
                raise InputError(f"{origin} has no column {listing(lacking)}. Give a LODES origin-destination file.")
            if chunk.empty:
                continue
            _check(chunk, origin)
            work, home = (chunk[name].to_numpy() for name in _BLOCKS)
            jobs = chunk[list(SKILLS)].rename(columns=SKILLS)
            jobs = jobs.assign(
                residence=area(home),
                workplace=area(work),
                kind=classify(work, home) if classify else 0,
            )
            total.append(jobs.groupby(keys, as_index=False, sort=False).sum())
            if sum(map(len, total[1:])) > max(len(total[0]), rows):
                total = [pd.concat(total).groupby(keys, as_index=False, sort=False).sum()]
    if not total:
        raise InputError(f"{origin} has a header but no rows. Leave it out, or download it again.")
    return pd.concat(total).groupby(keys, as_index=False).sum()


def _check(chunk: pd.DataFrame, origin: str) -> None:
    for name, cells in chunk.items():
        lower, upper, kind = (10**13, 10**15, "a block code") if name in _BLOCKS else (0, 10**9, "a count")
        values = pd.to_numeric(cells, errors="coerce")
        bad = ~((values >= lower) & (values < upper) & (values % 1 == 0))
        if bad.any():
            line = bad.idxmax()
            raise InputError(f"{origin}, line {line + 2}: {name} '{cells[line]}' is not {kind}. {_AS_PUBLISHED}")
        if name in _BLOCKS and cells.dtype.kind != "i":
            raise InputError(f"{origin}: {name} is written with decimals or exponents. {_AS_PUBLISHED}")
