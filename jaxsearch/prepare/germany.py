"""Build the regions model's tables for German counties from the files of Ahlfeldt and Seidel's MRRH2018 toolkit."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from jaxsearch.bounds import POSITIVE
from jaxsearch.data.tables import Column, Schema, Source, Table, read_table
from jaxsearch.errors import InputError, listing
from jaxsearch.models.regions.inputs import DISTANCES, FLOWS, LOCATIONS
from jaxsearch.prepare.prepared import Prepared
from jaxsearch.prepare.regions import COMMUTING_CUT, regions_config

_RENTS = Schema((Column("location", "id"), Column("housing_price", bounds=POSITIVE)), ("location",))
_LABOR = {"location": "region_id", "name": "region_name", "wage": "median_income_workplace"}
_NOTES = [
    "The data are those of Seidel and Wickerath (2020), from Ahlfeldt and Seidel's MRRH2018 toolkit. Wages are median "
    "incomes at the workplace, and housing prices are an index of rents.",
    "The published matrix has no flow below 10 workers and none over long distances. Such pairs count as empty.",
    "The constants are the toolkit's, and none is estimated here.",
]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command-line arguments."""
    parser.add_argument("folder", type=Path, help="the toolkit's data/input, with its files under their own names")


def from_arguments(args: argparse.Namespace) -> Prepared:
    """Run the step on parsed arguments."""
    tables = read_counties(args.folder)
    counties, notes, scenarios = list(tables["locations"]["location"]), list(_NOTES), [COMMUTING_CUT]
    if 0 < len(east(counties)) < len(counties):
        scenarios.append({"name": "trade_border", "changes": border(counties, "trade_cost", 1000)})
        notes.append("trade_border stops goods at the former inner-German border. All of Berlin counts as East.")
    title = f"Commuting and trade between {len(counties)} German counties"
    return Prepared(tables, regions_config(title, notes, tables, {"counterfactual": scenarios}))


def east(counties: Sequence[str]) -> list[str]:
    """Return the counties of Berlin and of the five eastern states, whose codes start at 11000."""
    return [code for code in counties if code >= "11000"]


def border(counties: Sequence[str], cost: str, factor: float) -> list[dict[str, Any]]:
    """Return the changes that multiply `trade_cost` or `commuting_cost` between East and West, both ways."""
    ends = ("origin", "destination") if cost == "trade_cost" else ("residence", "workplace")
    sides = [east(counties), sorted(set(counties) - set(east(counties)))]
    return [{"param": cost, "scale": factor, "where": dict(zip(ends, x, strict=True))} for x in (sides, sides[::-1])]


def _read(folder: Path, name: str, schema: Schema, **settings: Any) -> Table:
    """Read a file, compressed or not, and give its codes back any leading zero that a spreadsheet took."""
    found = sorted(path for path in folder.glob(f"{name}.*") if path.is_file())
    if len(found) != 1:
        problem = f"has {listing(path.name for path in found)}. Keep one" if found else f"lacks {name}.csv. Add it"
        raise InputError(f"{folder} {problem}; the toolkit has it in data/input.")
    table = read_table(Source(found[0], **settings), schema, name)
    return Table(table.frame.assign(**{key: table.frame[key].str.zfill(5) for key in schema.key}), table.origin)


def read_counties(folder: Path) -> dict[str, pd.DataFrame]:
    """Return `locations`, `flows` and `distances`."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Give the one that holds commuting_wide.csv.")
    labor = _read(folder, "labor_tidy", LOCATIONS, columns=_LABOR)
    rents = _read(folder, "house_prices", _RENTS, columns={"location": "county_id", "housing_price": "rentindex"})
    labor.codes("location", list(rents.frame["location"]), rents.origin)
    flows = _read(folder, "commuting_wide", FLOWS, rows="workplace").frame
    metres = _read(folder, "distance_matrix", DISTANCES, rows="residence").frame
    return {
        "locations": labor.frame.merge(rents.frame)[["location", "name", "wage", "housing_price"]],
        "flows": flows[flows["workers"] > 0],
        "distances": metres.assign(distance_km=metres["distance_km"] / 1000),
    }
