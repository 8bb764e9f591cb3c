"""Origin-destination files, summed from blocks to counties or tracts a chunk at a time."""

import gzip
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsearch import progress
from jaxsearch.data.containers import GZIP, reading
from jaxsearch.errors import InputError, listing

SKILLS = {"SE01": "low", "SE02": "mid", "SE03": "high"}
DIGITS = {"state": 2, "county": 5, "tract": 11}
"""How much of a block's 15-digit code names each area."""
CHUNK_ROWS = 500_000

_NAME = re.compile(r"([a-z]{2})_od_(main|aux)_(JT\d\d)_(\d{4})", re.IGNORECASE)
_BLOCKS = ["w_geocode", "h_geocode"]
_AS_PUBLISHED = "Use the file as published: a spreadsheet rounds block codes."

Classifier = Callable[[NDArray[np.int64], NDArray[np.int64]], NDArray]
"""Takes workplace and residence blocks, and returns a small integer for each row."""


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


def members(path: Path) -> list[str | None]:
    """Return the tables in a zip archive, or [None] for any other file."""
    with reading(path), path.open("rb") as file:
        if file.read(2) != b"PK":
            return [None]
    with _unzipping(path), zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if re.search(r"(^|/)[^./][^/]*\.(csv|txt)(\.gz)?$", name.lower())]
    if not names:
        raise InputError(f"{path.name} holds no .csv, .csv.gz or .txt file. Give the file as published.")
    return [*sorted(names)]


@contextmanager
def _unzipping(path: Path) -> Iterator[None]:
    try:
        yield
    except zipfile.BadZipFile:
        raise InputError(f"{path.name} is a damaged or incomplete zip file. Copy or download it again.") from None


@contextmanager
def opened(path: Path, member: str | None) -> Iterator[Any]:
    """Stream the bytes of a table that is plain, gzipped, zipped or both."""
    with reading(path), _unzipping(path), ExitStack() as stack:
        stream: Any = stack.enter_context(path.open("rb"))
        if member:
            stream = stack.enter_context(stack.enter_context(zipfile.ZipFile(stream)).open(member))
        try:
            yield stack.enter_context(gzip.open(stream)) if stream.peek(2).startswith(GZIP) else stream
        except (pd.errors.ParserError, pd.errors.EmptyDataError, UnicodeDecodeError) as error:
            raise InputError(
                f"{member or path.name} is not a table ({str(error).strip()}). Download it again."
            ) from None


def read_od(
    paths: Sequence[Path], level: str, classify: Classifier | None = None, chunk_rows: int = CHUNK_ROWS
) -> Flows:
    """Sum origin-destination files to counties or tracts. Memory grows with the pairs of areas, not with the rows.

    Args:
        paths: Files, or zip archives of files, under the Census Bureau's names, which alone give the year.
        level: "county" or "tract".
        classify: Splits each pair of areas by a property of the blocks.
        chunk_rows: How many rows to hold at once.
    """
    files = [(path, member, _parse_name(path, member)) for path in map(Path, paths) for member in members(path)]
    if len(job_types := sorted({name[3].upper() for _, _, name in files})) > 1:
        raise InputError(f"The files mix the job types {listing(job_types)}, which overlap. Give one type.")
    sums, parts = [], set()
    for path, member, name in files:
        progress.say(f"reading {name[0]}")
        total = _sum_file(path, member, level, classify, chunk_rows)
        state = f"{total['workplace'].iloc[0] // 10 ** (DIGITS[level] - 2):02}"
        if (part := (state, name[2].lower(), int(name[4]))) in parts:
            raise InputError(f"{name[0]} is given twice, which would double its jobs. Give it once.")
        parts.add(part)
        sums.append(total.assign(year=part[2]))
    frame = pd.concat(sums).groupby(["residence", "workplace", "year", "kind"], as_index=False).sum()
    labels = {side: as_text(frame[side], level) for side in ("residence", "workplace")}
    return Flows(frame.assign(**labels), frozenset(parts), job_types[0])


def _parse_name(path: Path, member: str | None) -> re.Match[str]:
    if name := _NAME.search(Path(member or "").name) or _NAME.search(path.name):
        return name
    raise InputError(
        f"{member or path.name} is not named like ri_od_main_JT00_2019.csv.gz. Only the name gives the year and the "
        "job type, so restore it."
    )


def _sum_file(path: Path, member: str | None, level: str, classify: Classifier | None, rows: int) -> pd.DataFrame:
    wanted, origin = [*_BLOCKS, *SKILLS], member or path.name
    keys, total = ["residence", "workplace", "kind"], list[pd.DataFrame]()
    with (
        opened(path, member) as stream,
        pd.read_csv(stream, usecols=lambda name: name in wanted, chunksize=rows, low_memory=False) as chunks,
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
                residence=area_of(home, level),
                workplace=area_of(work, level),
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
