"""Where counties and tracts are, from LODES crosswalks and Gazetteer files."""

import io
import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from jaxsearch.data.geography import EARTH_RADIUS_KM
from jaxsearch.data.text import decode
from jaxsearch.errors import InputError, listing, suggest
from jaxsearch.prepare.lodes.od import DIGITS, area_of, as_text
from jaxsearch.prepare.publishers.streams import members, opened

logger = logging.getLogger(__name__)

_CROSSWALK = {
    "cty": "county",
    "blklatdd": "latitude",
    "blklondd": "longitude",
    "ctyname": "county_name",
    "stplcname": "city_name",
}
_GAZETTEER = {"geoid": "location", "intptlat": "latitude", "intptlong": "longitude", "aland": "land"}
_LEAST_LAND_KM2 = 0.01


@dataclass(frozen=True)
class Geography:
    """The rows of the crosswalks and of the Gazetteer files. Either may be absent."""

    blocks: pd.DataFrame | None
    """block (an integer, in order), county (an integer), latitude, longitude, county_name, city_name."""
    areas: pd.DataFrame | None
    """Indexed by code: latitude, longitude, land (km2) and name."""

    def places(self, level: str) -> pd.DataFrame:
        """Return, by code: latitude, longitude, land (km2), land_imputed, county, county_name and city_name.

        A crosswalk's coordinates come first, because blocks are dense where people are. A Gazetteer's land does.
        """
        columns = ["latitude", "longitude", "land", "county", "county_name", "city_name"]
        found = pd.DataFrame(columns=columns) if self.blocks is None else _from_blocks(self.blocks, level)
        found["land_imputed"] = True
        if self.areas is not None:
            areas = self.areas[self.areas.index.str.len() == DIGITS[level]]
            found = found.reindex(found.index.union(areas.index))
            found = found.fillna(areas.rename(columns={"name": "county_name"}))
            found.loc[areas.index, "land"], found["land_imputed"] = areas["land"], ~found.index.isin(areas.index)
        found = found.astype(dict.fromkeys(columns[:3], float)).fillna({"county_name": "", "city_name": ""})
        found["county"] = found["county"].astype(object).fillna(found.index.to_series().astype(str).str[:5])
        return found.assign(land=found["land"].clip(lower=_LEAST_LAND_KM2))


def read_geography(paths: Sequence[Path]) -> Geography:
    """Read crosswalks and Gazetteer files, told apart by their headers."""
    blocks, areas = [], []
    for path, member in ((file, member) for file in map(Path, paths) for member in members(file)):
        if re.search(r"_(od|[rw]ac)_", member or ""):
            continue
        frame, origin = _read(path, member), member or path.name
        if "block" in frame and {"blklatdd", "blklondd"} <= set(frame):
            frame = frame.reindex(columns=["block", *_CROSSWALK], fill_value="").rename(columns=_CROSSWALK)
            frame["county"] = frame["county"].mask(frame["county"] == "", frame["block"].str.zfill(15).str[:5])
            blocks.append(_numeric(frame, ["block", "county", "latitude", "longitude"], origin))
        elif _GAZETTEER.keys() <= set(frame):
            frame = frame.reindex(columns=[*_GAZETTEER, "name"], fill_value="").rename(columns=_GAZETTEER)
            frame = _numeric(frame, ["latitude", "longitude", "land"], origin)
            codes = [code.zfill(5 if len(code) <= 5 else 11) for code in frame.pop("location").str.strip()]
            areas.append(frame.assign(land=frame["land"] / 1e6).set_axis(codes))
        else:
            raise InputError(
                f"{origin} is neither a LODES crosswalk (tabblk2010 or tabblk2020, blklatdd, blklondd) nor a "
                "Gazetteer file (GEOID, ALAND, INTPTLAT, INTPTLONG). Give one of those as published."
            )
    found = Geography(
        pd.concat(blocks).sort_values("block", ignore_index=True) if blocks else None,
        pd.concat(areas) if areas else None,
    )
    if (found.blocks is not None and not found.blocks["block"].is_unique) or (
        found.areas is not None and not found.areas.index.is_unique
    ):
        raise InputError("Two --geography files of one kind describe the same place. Give one vintage, once.")
    return found


def _read(path: Path, member: str | None) -> pd.DataFrame:
    def name(header: str) -> str:
        return re.sub(r"^tabblk\d+$", "block", header.strip().lower())

    with opened(path, member) as stream:
        text, guesses = decode(stream.read(), member or path.name, "save it as UTF-8.")
        delimiter, wanted = (
            max(",\t|", key=text[:10_000].partition("\n")[0].count),
            {"block", "name", *_CROSSWALK, *_GAZETTEER},
        )
        content = io.BytesIO(text.encode())
        frame = pd.read_csv(content, sep=delimiter, usecols=lambda h: name(h) in wanted, dtype=str, na_filter=False)
    for guess in guesses:
        logger.warning(guess)
    return frame.rename(columns=name)


def _numeric(frame: pd.DataFrame, columns: list[str], origin: str) -> pd.DataFrame:
    limits = {"block": 1e15, "county": 1e5, "latitude": 90, "longitude": 180, "land": np.inf}
    for column in columns:
        values = pd.to_numeric(frame[column].str.strip(), errors="coerce")
        if (bad := ~(values.abs() <= limits[column])).any():
            row = bad.idxmax()
            raise InputError(f"{origin}, line {row + 2}: {frame[column][row]!r} is not a valid {column}. Correct it.")
        frame[column] = values
    return frame


def _from_blocks(blocks: pd.DataFrame, level: str) -> pd.DataFrame:
    codes = blocks["county"] if level == "county" else area_of(blocks["block"], level)
    groups = blocks.groupby(as_text(codes, level).rename("location"))
    places = groups[["latitude", "longitude"]].mean()
    spread = groups[["latitude", "longitude"]].var(ddof=0) * np.radians(EARTH_RADIUS_KM) ** 2
    # A disc of area A has a mean squared distance from its centre of A / (2 pi).
    places["land"] = (
        2 * np.pi * (spread["latitude"] + spread["longitude"] * np.cos(np.radians(places["latitude"])) ** 2)
    )
    shares = groups["city_name"].value_counts(normalize=True)
    cities = shares[shares > 0.5].reset_index(level="city_name")["city_name"]
    counties = groups[["county", "county_name"]].value_counts().reset_index(["county", "county_name"])
    main = counties.sort_values("count", kind="stable").groupby("location").last()
    return places.assign(county=as_text(main["county"], "county"), county_name=main["county_name"], city_name=cities)


def bare_name(name: str) -> str:
    """Turn "Providence city, RI" into "providence city"."""
    return re.sub(r"\s*(, [A-Z]{2}|\(.*\))$", "", name).casefold()


def locality_rows(places: pd.DataFrame, name: str) -> pd.Series:
    """Mark the places in a county or city that goes by this name, with or without a final "city" or "town"."""
    cities = places["city_name"].map(bare_name)
    short = cities.str.replace(r" (city|town|village|borough)$", "", regex=True)
    return (
        (places["county_name"].map(bare_name) == bare_name(name))
        | (cities == bare_name(name))
        | (short == bare_name(name))
    )


def find_places(places: pd.DataFrame, names: Sequence[str], option: str) -> list[str]:
    """Return the places that some states, counties, tracts or cities cover, each given by code or by name."""
    chosen: set[str] = set()
    for name in names:
        if name.isdigit() and len(name) not in DIGITS.values():
            raise InputError(
                f"{option} {name} is not a state, county or tract: codes have 2, 5 or 11 digits, zeros too."
            )
        by_code = places.index.str.startswith(name) | (places["county"] == name)
        found = places.index[by_code if name.isdigit() else locality_rows(places, name)]
        if found.empty:
            known = places.index if name.isdigit() else sorted({*places["county_name"], *places["city_name"]} - {""})
            raise InputError(
                f"{option} {name!r} matches no location. {suggest(name, known)} "
                "A city that is smaller than its county needs --level tract and a crosswalk."
            )
        if len(states := sorted(set(found.str[:2]))) > 1:
            raise InputError(f"{option} {name!r} matches places in the states {listing(states)}. Give codes.")
        chosen |= set(found)
    return sorted(chosen)
