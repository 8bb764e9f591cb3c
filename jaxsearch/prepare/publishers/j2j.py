"""Census Job-to-Job Flows: J2J (counts by place) and J2JOD (flows by origin and destination)."""

from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from jaxsearch.bounds import NON_NEGATIVE
from jaxsearch.data.schema import Table
from jaxsearch.data.text import marked_encoding
from jaxsearch.errors import InputError, listing
from jaxsearch.prepare.publishers.streams import members, opened

Level = Literal["nation", "state", "metro"]

CODE_WIDTH = {"nation": 2, "state": 2, "metro": 5}
CHUNK_ROWS = 200_000

# Totals over workers and firms: by place, then by origin and destination.
_AGG_LEVELS = {"nation": ("1", "1"), "state": ("1025", "197633"), "metro": ("3073", "592897")}
_GEO_LEVELS = {"nation": "N", "state": "S", "metro": "B"}
_TOTALS = {"sex": "0", "agegrp": "A00", "race": "A0", "ethnicity": "A0", "education": "E0"} | {
    f"{name}{side}": code
    for name, code in (("ind_level", "A"), ("firmage", "0"), ("firmsize", "0"))
    for side in ("", "_orig")
}
_USABLE, _DISTORTED, _UNKNOWN = ["1", "6", "10"], ["7", "9", "12"], ["5", "11", "-1", "-2", ""]


def read_j2j(
    files: Path | Sequence[Path],
    measures: Sequence[str],
    *,
    level: Level,
    years: Collection[int],
    by_origin: bool = False,
    optional: Sequence[str] = (),
    seasonadj: Literal["U", "S"] = "U",
) -> pd.DataFrame:
    """Read the quarterly totals over all workers and firms, without holding a whole file in memory.

    Args:
        files: CSV files, plain, gzipped or zipped, as published or from the LED Extraction Tool.
        measures: Columns to read, by their Census names.
        level: The geography.
        years: Years to keep.
        by_origin: The files are J2JOD.
        optional: Further measures, unknown where a file lacks them.
        seasonadj: "U" for unadjusted, "S" for seasonally adjusted.

    Returns:
        The measures, NaN where withheld or unavailable, and `distorted`, true where a released one is flagged so.
        The index is `place` (or `origin`, `destination`), `year` and `quarter`.
    """
    places = {"geography_orig": "origin", "geography": "destination"} if by_origin else {"geography": "place"}
    paths = [files] if isinstance(files, Path) else list(files)
    parts = []
    for path in paths:
        rows = _select(path, list(places), measures, optional, level, years, seasonadj)
        part = _measures(rows, [*measures, *optional])
        for theirs, ours in places.items():
            part[ours] = rows.frame[theirs].str.zfill(CODE_WIDTH[level])
        parts.append(part.assign(year=rows.frame["year"].astype(int), quarter=rows.frame["quarter"].astype(int)))
    key = [*places.values(), "year", "quarter"]
    # Downloads that overlap repeat whole rows, which is harmless.
    quarters = pd.concat(parts).drop_duplicates()
    if (repeated := quarters.duplicated(key)).any():
        cell = ", ".join(f"{name} {value}" for name, value in quarters.loc[repeated.to_numpy(), key].iloc[0].items())
        raise InputError(
            f"{listing(path.name for path in paths)}: {cell} appears twice with different figures. "
            "Use one release and one ownership code."
        )
    return quarters.set_index(key).sort_index()


def sum_quarters(quarters: pd.DataFrame, years: Collection[int]) -> pd.DataFrame:
    """Sum by place or pair. A sum is NaN unless every quarter of `years` is there and known."""
    places = [name for name in quarters.index.names if name not in ("year", "quarter")]
    return quarters.groupby(places).sum(min_count=4 * len(set(years)))


def _chunks(path: Path, names: Collection[str]) -> Iterator[pd.DataFrame]:
    """Yield those of the named columns that the file has, as text, indexed by line."""
    spelling = {name.lower(): name for name in names}
    for member in members(path):
        # The LED Extraction Tool packs its tables of labels with the data.
        if member and Path(member).name.startswith(("label_", "variables_", "lehd_identifiers")):
            continue
        with (
            opened(path, member, "a J2J file") as stream,
            pd.read_csv(
                stream,
                encoding=marked_encoding(stream.peek(200)[:200]),
                # Only the label columns, which are not read, can hold accents.
                encoding_errors="replace",
                usecols=lambda header: header.strip().lower() in spelling,
                dtype=str,
                na_filter=False,
                index_col=False,
                skip_blank_lines=False,
                skipinitialspace=True,
                chunksize=CHUNK_ROWS,
            ) as chunks,
        ):
            for chunk in chunks:
                chunk.index += 2
                yield chunk.rename(columns=lambda header: spelling[header.strip().lower()])


def _select(
    path: Path,
    places: list[str],
    measures: Sequence[str],
    optional: Sequence[str],
    level: Level,
    years: Collection[int],
    seasonadj: str,
) -> Table:
    """Keep a file's rows of one aggregation level, one seasonal adjustment and the given years."""
    by_origin = len(places) == 2
    totals = _TOTALS | {name.replace("geography", "geo_level"): _GEO_LEVELS[level] for name in places}
    values = [f"{flag}{measure}" for measure in (*measures, *optional) for flag in ("", "s")]
    names = [*places, "year", "quarter", "agg_level", "seasonadj", "periodicity", *totals, *values]
    kept = []
    wanted = {"year": [str(year) for year in sorted(years)], "seasonadj": [seasonadj], "periodicity": ["Q"]}
    seen: dict[str, set[str]] = {}
    for chunk in _chunks(path, names):
        if level == "nation":
            chunk = chunk.assign(**{name: "00" for name in places if name not in chunk})
        if absent := [name for name in (*places, "year", "quarter", *measures) if name not in chunk]:
            product = "J2JOD file (flows by origin)" if by_origin else "J2J file (counts, not rates)"
            raise InputError(f"{path.name} has no column {listing(absent)}. Give a comma-separated {product}.")
        selection = {"agg_level": _AGG_LEVELS[level][by_origin]} if "agg_level" in chunk else totals
        wanted |= {name: [code] for name, code in selection.items()}
        for name in reversed(wanted):
            if name in chunk:
                seen.setdefault(name, set()).update(chunk[name].unique())
                chunk = chunk[chunk[name].isin(wanted[name])]
        kept.append(chunk)
    for name, codes in seen.items():
        if lacking := [code for code in wanted[name] if code not in codes]:
            raise InputError(
                f"{path.name} has no {level} totals with {name} {listing(lacking)}; it has "
                f"{listing(sorted(codes - {''}), 12) or 'no rows'}. Download them, or ask for another level or year."
            )
    rows = Table(pd.concat(kept), path.name)
    if (bad := ~rows.frame["quarter"].isin(["1", "2", "3", "4"])).any():
        rows.fail(int(np.argmax(bad)), f"quarter is {rows.frame['quarter'][bad].iloc[0]!r}, but it must be 1 to 4.")
    return rows


def _measures(rows: Table, measures: Sequence[str]) -> pd.DataFrame:
    frame = rows.frame
    result = pd.DataFrame(np.nan, index=frame.index, columns=list(measures)).assign(distorted=False)
    for measure in (measure for measure in measures if measure in frame):
        text = frame[measure]
        flags = frame.get(f"s{measure}", pd.Series("1", index=frame.index)).str.strip()
        if (bad := ~flags.isin(_USABLE + _DISTORTED + _UNKNOWN)).any():
            rows.fail(int(np.argmax(bad)), f"s{measure} is {flags[bad].iloc[0]!r}, which is not a Census status flag.")
        released = ~flags.isin(_UNKNOWN) & (text != "")
        result[measure] = pd.to_numeric(text.where(released), errors="coerce").astype(float)
        if (bad := released & ~NON_NEGATIVE.contains(result[measure])).any():
            rows.fail(int(np.argmax(bad)), f"{measure} is {text[bad].iloc[0]!r}, but it must be a number, at least 0.")
        result["distorted"] |= released & flags.isin(_DISTORTED)
    return result
