"""The regions model's tables. LODES has no wages, so they come from a file, or are imputed and flagged."""

from dataclasses import replace
from pathlib import Path

import pandas as pd

from jaxsearch.bounds import POSITIVE
from jaxsearch.data.tables import Column, Schema, read_table
from jaxsearch.errors import InputError, listing
from jaxsearch.prepare.lodes.counties import vintage_advice
from jaxsearch.prepare.lodes.od import SKILLS, Flows
from jaxsearch.prepare.lodes.zone import Zone
from jaxsearch.prepare.prepared import Notes, Prepared
from jaxsearch.prepare.regions import COMMUTING_CUT, regions_config

BAND_EARNINGS = (700, 2300, 6500)
"""The monthly dollars assumed for a job in each band of earnings."""
_PRICES = (Column("wage", bounds=POSITIVE), Column("housing_price", bounds=POSITIVE, required=False))
_WAGES = Schema((Column("county", "id"), *_PRICES), ("county",))


def last_year(flows: Flows, notes: Notes) -> Flows:
    """Keep the latest flows, since the model takes one cross-section."""
    if len(flows.years) > 1:
        notes.warn(f"The regions model takes one year, so only {flows.years[-1]} is used.")
    parts = frozenset(part for part in flows.parts if part[2] == flows.years[-1])
    return replace(flows, frame=flows.frame[flows.frame["year"] == flows.years[-1]], parts=parts)


def _given_wages(path: Path, counties: pd.Index) -> pd.DataFrame:
    table = read_table(path, _WAGES, "--county-wages")
    prices = table.frame.assign(county=table.frame["county"].str.zfill(5)).set_index("county")
    if (repeated := prices.index.duplicated()).any():
        table.fail(int(repeated.argmax()), "this county is there twice, with and without its leading zero. Keep one.")
    if lacking := list(counties.difference(prices.index)):
        advice = vintage_advice(lacking, prices.index) or " Add them, or narrow --within."
        raise InputError(f"{table.origin} has no row for the counties {listing(lacking)}.{advice}")
    return prices.loc[counties]


def regions_inputs(zone: Zone, county_wages: Path | None, notes: Notes) -> Prepared:
    """Return the tables, and a config that lowers commuting costs by 5%."""
    jobs = zone.flows.groupby(["residence", "workplace"])[list(SKILLS.values())].sum()
    notes.add(*zone.notes)
    if county_wages:
        prices = _given_wages(county_wages, zone.places.index)
        notes.add(f"Wages by workplace are those of {county_wages.name}.")
    else:
        bands = jobs.groupby("workplace").sum()
        prices = (bands @ BAND_EARNINGS / bands.sum(axis=1)).round(2).to_frame("wage")
        notes.warn(
            "Imputed: a county's wage is the mean over its jobs, at ${:,}, ${:,} and ${:,} a month in the three bands. "
            "That understates how far wages differ. --county-wages replaces it.".format(*BAND_EARNINGS)
        )
    if imputed := int(zone.places["land_imputed"].sum()):
        notes.add(
            f"Imputed: the area of {imputed} counties is that of a disc with the spread of their blocks. It sets the "
            "distance within a county. A Gazetteer file in --geography replaces it."
        )
    notes.add("Assumed: the constants are the defaults, which were chosen for Germany. Goods too stay in the zone.")
    places = zone.places[["county_name"]].rename(columns={"county_name": "name"}).join(prices)
    workers = jobs.sum(axis=1)
    tables = {
        "locations": places.rename_axis("location").reset_index(),
        "flows": workers[workers > 0].reset_index(name="workers"),
        "distances": zone.distances(),
    }
    title = f"Commuting and trade between {len(places):,} counties, {zone.flows['year'].max()}"
    config = regions_config(title, notes.sentences, tables, {"counterfactual": [COMMUTING_CUT]})
    return Prepared(tables | ({} if zone.left_out is None else {"left_out": zone.left_out}), config, notes.warnings)
