"""Reading the five tables into arrays, zone by zone."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsearch.bounds import NON_NEGATIVE, POSITIVE
from jaxsearch.data.tables import Column, Schema, Table
from jaxsearch.errors import InputError, listing
from jaxsearch.models.commuting.model import CALIBRATION, FUNDAMENTALS
from jaxsearch.models.commuting.settings import Params
from jaxsearch.models.core.study import Inputs
from jaxsearch.numerics.capacity import check_size

_ZONE, _YEAR = Column("zone", "id", required=False), Column("year", required=False)
_SKILL, _LOCATION = Column("skill", "id"), Column("location", "id")
_PAIR = (Column("residence", "id"), Column("workplace", "id"))
_LOCATIONS = Schema((_LOCATION, Column("land", bounds=POSITIVE), _ZONE), ("location",))
_DISTANCES = Schema((*_PAIR, Column("distance_km", bounds=NON_NEGATIVE)), ("residence", "workplace"))
_FLOWS = Schema(
    (*_PAIR, _SKILL, Column("employed", bounds=NON_NEGATIVE), _YEAR), ("year", "skill", "residence", "workplace")
)


@dataclass(frozen=True)
class Zone:
    """One commuting zone's data, with locations in the order of their ids."""

    name: str
    """Empty if the data name no zones."""
    locations: tuple[str, ...]
    land: NDArray
    commuting_cost: NDArray
    by_skill: dict[str, NDArray]
    """The numeric columns of `skills`."""
    markets: dict[str, NDArray]
    """The numeric columns of `markets`, by year, skill and location."""
    employed: NDArray | None
    """By year, skill, residence and workplace. None if the model is given by its fundamentals."""

    @property
    def place(self) -> str:
        """Words that tell this zone from others in a message."""
        return f" in zone {self.name!r}" if self.name else ""


@dataclass(frozen=True)
class Data:
    """Every zone, in the years that the run uses."""

    zones: list[Zone]
    skills: tuple[str, ...]
    """From the lowest mean wage."""
    years: tuple[str, ...]
    """One empty label if the tables have no years."""
    warnings: list[str]


def round_trip_hours(distance_km: NDArray, params: Params) -> NDArray:
    """Return the time of a daily commute, whose pace quickens with its length (35)."""
    return 2 * np.exp(params.log_minutes_per_km) * distance_km ** (1 + params.pace_distance_elasticity) / 60


def commuting_cost(distance_km: NDArray, params: Params) -> NDArray:
    """Return hours travelled per hour left for work. The paper's (36) prints 1 plus this."""
    hours = round_trip_hours(distance_km, params)
    return hours / (params.work_hours - hours)


def _positive(names: Sequence[str]) -> tuple[Column, ...]:
    return tuple(Column(name, bounds=POSITIVE) for name in names)


def _read_markets_and_skills(inputs: Inputs, observed: bool) -> tuple[Table, Table]:
    pay = (_LOCATION, _SKILL, Column("wage", bounds=POSITIVE), Column("benefit", bounds=NON_NEGATIVE), _YEAR)
    further = (Column("unemployed", bounds=NON_NEGATIVE),) if observed else _positive(FUNDAMENTALS)
    rates = _positive(("separation_rate", *(() if observed else CALIBRATION)))
    try:
        return (
            inputs.read("markets", Schema((*pay, *further), ("year", "skill", "location"))),
            inputs.read("skills", Schema((_SKILL, *rates, _ZONE), ("zone", "skill"))),
        )
    except InputError as error:
        if observed or "there is no column" not in str(error):
            raise
        raise InputError(f"{error}\n[data] has no flows table, so the model is solved from its fundamentals.") from None


def _years(markets: Table, flows: Table | None) -> list[float]:
    """Return the years in order, or one NaN if there are none."""
    tables = [markets] if flows is None else [markets, flows]
    found = [set(table.frame["year"].unique()) if "year" in table.frame else set() for table in tables]
    years = set.union(*found)
    for table, own in zip(tables, found, strict=True):
        if own != years and (own or len(years) > 1):
            absent = listing(f"{year:g}" for year in sorted(years - own))
            raise InputError(f"{table.origin} has no rows with year {absent}. flows and markets need the same years.")
    return sorted(years) or [np.nan]


def _year_codes(table: Table, years: Sequence[float]) -> NDArray:
    """Return each row's position among `years`, or -1 if it is earlier."""
    if "year" not in table.frame:
        return np.zeros(len(table.frame), dtype=int)
    return pd.Index(years).get_indexer(table.frame["year"])


class _Reader:
    """Places the rows of each table by zone, year, skill and location."""

    def __init__(self, inputs: Inputs, every_year: bool) -> None:
        self.params: Params = inputs.config.params
        self.places = inputs.read("locations", _LOCATIONS)
        self.flows = inputs.read_optional("flows", _FLOWS)
        self.markets, self.rates = _read_markets_and_skills(inputs, self.flows is not None)
        self.distances = inputs.read("distances", _DISTANCES)

        frame = self.places.frame.assign(zone=self.places.frame.get("zone", "")).sort_values(["zone", "location"])
        self.locations, self.land = list(frame["location"]), frame["land"].to_numpy()
        self.zone_of, names = pd.factorize(frame["zone"])
        self.names = list(names)
        years = _years(self.markets, self.flows)
        self.years = years if every_year else years[-1:]
        self.year_labels = tuple("" if np.isnan(year) else f"{year:g}" for year in self.years)

        skills = sorted(set(self.rates.frame["skill"]))
        self.markets.codes("skill", skills, self.rates.origin)
        wages = self.markets.frame.groupby("skill")["wage"].median()
        self.skills = sorted(skills, key=lambda skill: wages.get(skill, np.inf))
        self._check_size()
        self.market_columns = self._market_columns()
        self.distance_pairs = self._pairs(self.distances)
        if self.flows is not None:
            self.flow_cells = (_year_codes(self.flows, self.years), self._skill(self.flows), *self._pairs(self.flows))

    def _check_size(self) -> None:
        """Refuse too large a zone. Every zone is padded to the largest, and one at a time is solved."""
        sizes, skills = np.bincount(self.zone_of), len(self.skills)
        by_pair = len(sizes) * (16 + 24 * len(self.years) * skills) + 80 * skills
        where = f"{self.places.origin}, zone {self.names[sizes.argmax()]!r}," if len(sizes) > 1 else self.places.origin
        advice = "Merge locations, or split them into commuting zones and run a few at a time."
        check_size(where, int(sizes.max()), "locations", lambda count: by_pair * count**2, advice)

    def _skill(self, table: Table) -> NDArray:
        return table.codes("skill", self.skills, self.rates.origin)

    def _pairs(self, table: Table) -> tuple[NDArray, NDArray]:
        home, work = (table.codes(end, self.locations, self.places.origin) for end in ("residence", "workplace"))
        return home, work

    def describe(self, year: int, skill: int) -> str:
        """Name a skill and, if there are years, a year."""
        return f"skill {self.skills[skill]!r}" + (self.year_labels[year] and f" in {self.year_labels[year]}")

    def _market_columns(self) -> dict[str, NDArray]:
        table, year = self.markets, _year_codes(self.markets, self.years)
        cells = (year, self._skill(table), table.codes("location", self.locations, self.places.origin))
        rows = np.full((len(self.years), len(self.skills), len(self.locations)), -1)
        rows[tuple(code[year >= 0] for code in cells)] = np.flatnonzero(year >= 0)
        for t, s, i in np.argwhere(rows < 0)[:1]:
            raise InputError(
                f"{table.origin} has no row for location {self.locations[i]!r} and {self.describe(t, s)} "
                f"({np.sum(rows < 0):,} missing in all). Add one for every location and skill."
            )
        names = table.frame.columns.difference(["location", "skill", "year"])
        return {name: table.frame[name].to_numpy()[rows] for name in names}

    def _by_skill(self, zone: int) -> dict[str, NDArray]:
        frame = self.rates.frame
        if "zone" in frame and self.names != [""]:
            frame = frame[self.rates.codes("zone", self.names, self.places.origin) == zone]
        elif (repeated := frame["skill"].duplicated().to_numpy()).any():
            self.rates.fail(int(np.argmax(repeated)), f"{self.places.origin} has no zone column. Add it there.")
        for skill in (skill for skill in self.skills if skill not in set(frame["skill"])):
            raise InputError(
                f"{self.rates.origin} has no row for skill {skill!r} in zone {self.names[zone]!r}. Add it."
            )
        frame = frame.set_index("skill").loc[self.skills]
        return {name: frame[name].to_numpy() for name in frame.columns.difference(["zone"])}

    def _commuting_cost(self, zone: int, first: int, size: int) -> NDArray:
        (home, work), distance = self.distance_pairs, self.distances.frame["distance_km"].to_numpy()
        inside = (self.zone_of[home] == zone) & (self.zone_of[work] == zone)
        hours = np.where(inside, round_trip_hours(distance, self.params), 0.0)
        if hours.max() >= self.params.work_hours:
            row = int(np.argmax(hours))
            self.distances.fail(
                row,
                f"the round trip from {self.locations[home[row]]!r} to {self.locations[work[row]]!r} "
                f"({distance[row]:g} km each way) takes {hours[row]:.1f} hours, which leaves nothing of a working day "
                f"of {self.params.work_hours:g}. Check that distances are in km; otherwise drop one of the locations, "
                "put them in different zones, or raise params.work_hours.",
            )
        matrix = np.full((size, size), np.nan)
        matrix[home[inside] - first, work[inside] - first] = distance[inside]
        for n, i in np.argwhere(np.isnan(matrix))[:1] + first:
            raise InputError(
                f"{self.distances.origin} has no row from {self.locations[n]!r} to {self.locations[i]!r} "
                f"({np.isnan(matrix).sum():,} missing in all). Give every pair of a zone, in both directions, and each "
                "location with itself, for which 2/3 of sqrt(area / pi) is a fair distance."
            )
        return commuting_cost(matrix, self.params)

    def _employed(self, flows: Table, zone: int, first: int, size: int) -> NDArray:
        year, skill, home, work = self.flow_cells
        rows = (year >= 0) & (self.zone_of[home] == zone) & (self.zone_of[work] == zone)
        employed = np.zeros((len(self.years), len(self.skills), size, size))
        employed[year[rows], skill[rows], home[rows] - first, work[rows] - first] = flows.frame["employed"].to_numpy()[
            rows
        ]
        for axis, lacking in ((2, "jobs"), (3, "employed residents")):
            if (empty := employed.sum(axis=axis) == 0).any():
                self._refuse_empty(flows, empty, first, lacking)
        return employed

    def _refuse_empty(self, flows: Table, empty: NDArray, first: int, lacking: str) -> NoReturn:
        year, skill, place = np.argwhere(empty)[0]
        others = [self.locations[first + i] for i in np.flatnonzero(empty.any(axis=(0, 1))) if i != place]
        raise InputError(
            f"{flows.origin}: location {self.locations[first + place]!r} has no {lacking} of "
            f"{self.describe(year, skill)}. The model needs every skill to live and to work in every location. Merge "
            "it with a neighbour, drop it from every table, or pool skills."
            + (f" So it is with {listing(others)}." if others else "")
        )

    def zone(self, index: int) -> Zone:
        """Return the zone at a position in `names`."""
        members = np.flatnonzero(self.zone_of == index)
        first, size = int(members[0]), len(members)
        zone = Zone(
            self.names[index],
            tuple(self.locations[first : first + size]),
            self.land[members],
            self._commuting_cost(index, first, size),
            self._by_skill(index),
            {name: values[..., members] for name, values in self.market_columns.items()},
            None if self.flows is None else self._employed(self.flows, index, first, size),
        )
        if self.flows is not None:
            for year, skill in np.argwhere(zone.markets["unemployed"].sum(axis=2) == 0)[:1]:
                raise InputError(
                    f"{self.markets.origin}: nobody of {self.describe(year, skill)} is unemployed{zone.place}, so that "
                    "market would be infinitely tight. Give counts above 0, or pool skills."
                )
        return zone

    def warnings(self) -> list[str]:
        """Say how many workers cross from one zone to another."""
        if self.flows is None:
            return []
        (year, _, home, work), employed = self.flow_cells, self.flows.frame["employed"].to_numpy()
        if not (crossing := employed[(year >= 0) & (self.zone_of[home] != self.zone_of[work])].sum()):
            return []
        share = crossing / employed[year >= 0].sum()
        return [f"{share:.2%} of workers commute between zones. Each zone is closed, so they are left out."]


def read_data(inputs: Inputs, every_year: bool) -> Data:
    """Read and check the tables. Unless `every_year`, only the last year is kept."""
    reader = _Reader(inputs, every_year)
    zones = [reader.zone(index) for index in range(len(reader.names))]
    return Data(zones, tuple(reader.skills), reader.year_labels, reader.warnings())
