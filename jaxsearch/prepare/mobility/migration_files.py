"""Reading the movers, the places and the wages of `prepare migration`, under the user's own headers."""

import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from jaxsearch.bounds import NON_NEGATIVE, POSITIVE, Bounds
from jaxsearch.data import formats, identifiers
from jaxsearch.data.formats import cells_of, open_document
from jaxsearch.data.layout import fold
from jaxsearch.data.tables import Column, Schema, Source, Table, read_table
from jaxsearch.errors import InputError, listing, suggest
from jaxsearch.prepare.publishers.acs import read_state_flows
from jaxsearch.prepare.publishers.laus import is_laus
from jaxsearch.prepare.publishers.state_statistics import labour_forces, occupational_wages
from jaxsearch.prepare.publishers.states import state_name

_ENDS = (Column("origin", "id"), Column("destination", "id"))
_PLACE, _YEAR = Column("place", "id"), Column("year")
_FACTS = {
    **dict.fromkeys(("labor_force", "employed", "unemployed", "separations", "hires"), NON_NEGATIVE),
    "unemployment_rate": Bounds(0, 100),
    "minimum_wage": POSITIVE,
    "latitude": Bounds(-90, 90),
    "longitude": Bounds(-180, 360),
}
_NAMES = ["origin", "destination", "movers", "distance_km", "year", "place", "name", "quantile", "wage", *_FACTS]
_SYNONYMS = {"place": ("city", "state", "statefp"), "name": ("stname",), "labor_force": ("labour_force",)}
_SETTINGS = ("sheet", "member", "encoding", "decimal", "codes", "missing", "value_labels")
_MOST_STATES = 45
TABLES = ("movers", "places", "wages", "distances")


def quantile_of(header: str) -> float | None:
    """Return the level that a header such as p25 or median stands for."""
    match = re.fullmatch(r"p(\d\d?)", "p50" if fold(header) == "median" else fold(header))
    return int(match[1]) / 100 if match and int(match[1]) else None


def _as_flags(text: str) -> str:
    table = r'\[data\] (\w+) = \{ file = "...", '
    text = re.sub(table + r'columns = \{ (\w+) = "(.*?)" \} \}', r"--columns \2=\3", text)
    text = re.sub(rf'(?:{table})?rows = "(\w+)"(?: \}})?', r"--rows \2", text)
    return re.sub(
        table + r'(\w+) = (".*?"|\[.*?\]|false) \}',
        lambda found: f"--read {found[1]}.{found[2]}=" + re.sub(r"""["'\[\] ]""", "", found[3]),
        text,
    )


def _reword(record: logging.LogRecord) -> bool:
    record.msg, record.args = _as_flags(record.getMessage()), ()
    return True


@contextmanager
def flags_for_settings() -> Iterator[None]:
    """Word the advice of the table reader, which is for configs, as this command's flags."""
    advisers = (formats.logger, identifiers.logger)
    for logger in advisers:
        logger.addFilter(_reword)
    try:
        yield
    except InputError as error:
        raise InputError(_as_flags(str(error))) from None
    finally:
        for logger in advisers:
            logger.removeFilter(_reword)


@dataclass(frozen=True)
class Reader:
    """The options that say how to read the files."""

    columns: Sequence[tuple[str, str]]
    """Our name and the user's. One of ours may come several times, for files that differ."""
    settings: Sequence[tuple[str, str]]
    """Such as ("wages.sheet", "2021")."""
    rows: str | None
    year: int | None
    seen: set[str] = field(default_factory=set)
    """The folded headers of the files read so far."""

    def __post_init__(self) -> None:
        for ours in (ours for ours, _ in self.columns if ours not in _NAMES and not quantile_of(ours)):
            raise InputError(f"--columns {ours}: there is no such column. {suggest(ours, [*_NAMES, 'p50'])}")
        known = [f"{table}.{key}" for table in TABLES for key in _SETTINGS]
        for key in (key for key, _ in self.settings if key not in known):
            raise InputError(f"--read {key}: there is no such setting. {suggest(key, known)}")

    def refuse_unused(self) -> None:
        """Stop at a header that no file has, since a default would silently take its place."""
        for ours, theirs in (pair for pair in self.columns if fold(pair[1]) not in self.seen):
            raise InputError(
                f"--columns {ours}={theirs}: no file has that header. {suggest(theirs, sorted(self.seen))}"
            )

    def _source(self, path: Path, name: str) -> Source:
        given: dict[str, Any] = {key.partition(".")[2]: x for key, x in self.settings if key.startswith(f"{name}.")}
        if "missing" in given:
            given["missing"] = given["missing"].split(",")
        if (labels := given.pop("value_labels", "true").casefold()) not in ("true", "false"):
            raise InputError(f"--read {name}.value_labels is {labels!r}. It must be true or false.")
        return Source(path, value_labels=labels == "true", **given)

    def _present(self, source: Source, name: str) -> dict[str, str]:
        """Return the file's header for each of our columns that it has."""
        options = [*self.columns, *((x, x) for x in _NAMES), *((x, y) for x, ys in _SYNONYMS.items() for y in ys)]
        wanted = {fold(theirs) for _, theirs in options}
        headers = list(map(str, cells_of(open_document(source, wanted, name), wanted, name)[0].frame.columns))
        self.seen.update(map(fold, headers))
        found: dict[str, str] = {}
        for ours, theirs in [*options, *((x, x) for x in headers if quantile_of(x))]:
            if fold(theirs) in map(fold, headers) and theirs not in found.values():
                found.setdefault(ours, theirs)
        if "place" not in found and "name" in found:
            found["place"] = found.pop("name")
        return found

    def _read(self, source: Source, columns: Sequence[Column], key: Sequence[str], name: str) -> Table:
        """Read the rows of the chosen year. The source's `columns` are those that the file has."""
        dated = [_YEAR] if "year" in source.columns else []
        schema = Schema((*columns, *dated), (*(column.name for column in dated), *key))
        given = dict(self.columns) | dict(source.columns)
        names = {x.name: given[x.name] for x in schema.columns if x.name in given}
        table = read_table(replace(source, columns=names), schema, name)
        if not dated:
            return table
        years = sorted(set(table.frame["year"]))
        if (self.year is None and len(years) > 1) or (self.year is not None and self.year not in years):
            raise InputError(f"{table.origin} has the years {listing((f'{x:g}' for x in years), 20)}. Give --year one.")
        return Table(table.frame[table.frame["year"] == (self.year or years[0])].drop(columns="year"), table.origin)

    def pairs(self, path: Path, name: str, value: Column) -> Table:
        """Read a table with one row a pair, or a matrix."""
        source, columns = self._source(path, name), [*_ENDS, value]
        key = [end.name for end in _ENDS]
        given = {ours: theirs for ours, theirs in self.columns if ours in key}
        wanted = {fold(given.get(end, end)) for end in key}
        if open_document(source, wanted, name).matches(wanted) == len(key):
            return self._read(replace(source, columns=self._present(source, name)), columns, key, name)
        if not self.rows:
            return self._read(source, columns, key, name)
        return read_table(replace(source, rows=self.rows), Schema(tuple(columns), tuple(key)), name)

    def movers(self, path: Path) -> tuple[Table, int | None, bool]:
        """Return the movers, their year if it is known, and whether they are between US states."""
        document = open_document(self._source(path, "movers"), {"origin", "destination"}, "movers")
        if (published := read_state_flows(document)) is None:
            table = self.pairs(path, "movers", Column("movers", bounds=NON_NEGATIVE, blank=True))
            # Two digits could as well be French departments, so only names and postal codes mark the states.
            named = {state_name(place) for place in table.frame["origin"].unique() if not place.isdigit()}
            return table, self.year, len(named) >= _MOST_STATES
        if self.rows == "origin":
            raise InputError(f"The rows of {path.name} are current residences, and so destinations. Remove --rows.")
        if self.year and published.year and self.year != published.year:
            raise InputError(f"{path.name} is the table of {published.year}, but --year is {self.year}.")
        return published.movers, self.year or published.year, True

    def places(self, path: Path, states: bool) -> Table:
        """Read `place`, and whichever facts about it the file has."""
        if states and is_laus(path):
            if self.year is None:
                raise InputError(f"{path.name} holds LAUS counts. Give --year to choose theirs.")
            return Table(labour_forces([path], self.year).rename_axis("place").reset_index(), path.name)
        source = self._source(path, "places")
        found = self._present(source, "places")
        columns = [_PLACE, *(Column(x, bounds=bounds, blank=True) for x, bounds in _FACTS.items() if x in found)]
        columns += [Column("name", "id", blank=True)] if "name" in found else []
        return self._read(replace(source, columns=found), columns, ["place"], "places")

    def wages(self, path: Path) -> Table:
        """Return `quantile` and `wage`, with `place` unless one distribution is given for all."""
        source = self._source(path, "wages")
        if (oews := occupational_wages(source)) is not None:
            return Table(long_quantiles(oews.drop(columns="mean").rename_axis("place").reset_index()), path.name)
        found = self._present(source, "wages")
        source, key = replace(source, columns=found), ["place"] if "place" in found else []
        wide = [Column(ours, bounds=POSITIVE, blank=True) for ours in found if quantile_of(ours)]
        if wide and "quantile" not in found:
            table = self._read(source, [_PLACE, *wide], ["place"], "wages")
            return Table(long_quantiles(table.frame), table.origin)
        if "quantile" not in found:
            raise InputError(
                f"{path.name} has no wage quantiles. It needs the columns quantile and wage, or columns such as p10, "
                "p50 and p90. Name yours like --columns p10=D1 p50=MED."
            )
        long = [Column("quantile", bounds=Bounds(0, 1, strict=True)), Column("wage", bounds=POSITIVE, blank=True)]
        return self._read(source, [_PLACE] * len(key) + long, [*key, "quantile"], "wages")


def long_quantiles(wide: pd.DataFrame | Mapping[str, Sequence[float]]) -> pd.DataFrame:
    """Turn columns such as p10 and p50 into `quantile` and `wage`."""
    frame = pd.DataFrame(wide)
    long = frame.melt(["place"] if "place" in frame else [], var_name="quantile", value_name="wage")
    return long.assign(quantile=long["quantile"].map(quantile_of))
