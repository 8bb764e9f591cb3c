"""Build the mobility model's estimation tables from Census J2J and J2JOD files."""

import argparse
import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from jaxsearch.bounds import POSITIVE, Bounds
from jaxsearch.data.tables import Column, Schema, Source, Table, read_table
from jaxsearch.errors import InputError, listing
from jaxsearch.prepare.arguments import Files, positive
from jaxsearch.prepare.mobility.tables import ASSUMED_MOVING_COST, estimation_inputs
from jaxsearch.prepare.prepared import Prepared
from jaxsearch.prepare.publishers.j2j import CODE_WIDTH, read_j2j, sum_quarters

PLACES = Schema(
    (
        Column("city", "id"),
        Column("name", "id", required=False),
        Column("unemployed", bounds=POSITIVE),
        Column("minimum_wage", bounds=POSITIVE),
        Column("latitude", bounds=Bounds(-90.0, 90.0)),
        Column("longitude", bounds=Bounds(-180.0, 180.0)),
    ),
    key=("city",),
)
WAGES = Schema(
    (Column("city", "id"), Column("quantile", bounds=Bounds(0.0, 1.0, strict=True)), Column("wage", bounds=POSITIVE)),
    key=("city", "quantile"),
)

_UNEMPLOYMENT_NOTES = {
    "brief": "Unemployment flows are J2J's brief nonemployment spells, the only ones with an origin: separations are "
    "AQSep, and moves out of unemployment are AQHire by origin. Longer spells are left out while the stock counts all "
    "the unemployed, so separation and job-finding rates are understated.",
    "all": "Unemployment flows are all J2J nonemployment spells: separations are ENSep, and each place's NEHire is "
    "spread over origins as its AQHire is, because hires out of persistent nonemployment have no origin. These flows "
    "include people outside the labour force, so separation and job-finding rates are overstated.",
}


def prepare_j2j(
    j2j: Path | Sequence[Path],
    j2jod: Path | Sequence[Path],
    *,
    level: Literal["state", "metro"],
    years: Collection[int],
    places: Source | Path | pd.DataFrame,
    wages: Source | Path | pd.DataFrame,
    nonemployment: Literal["brief", "all"] = "brief",
    seasonadj: Literal["U", "S"] = "U",
    moving_cost: float = ASSUMED_MOVING_COST,
) -> Prepared:
    """Pool whole years of J2J into `cities`, `flows` and `wages`.

    Args:
        j2j: Files of counts by place.
        j2jod: Files of flows by origin and destination.
        level: The geography.
        years: Calendar years to pool.
        places: The places to model: `city` (Census code), `unemployed` (mean stock over the years), `minimum_wage`
            (yearly), `latitude`, `longitude` and optionally `name`.
        wages: `city`, `quantile` and `wage` (yearly).
        nonemployment: Which spells stand for unemployment.
        seasonadj: "U" for unadjusted, "S" for seasonally adjusted.
        moving_cost: What a move is taken to cost if the files have no accepted wages.
    """
    if not (years := sorted(set(years))):
        raise InputError("No year is given. Name at least one, such as 2018.")
    listed, quantiles = _read_places(places, wages, CODE_WIDTH[level])
    codes = list(listed.frame["city"])
    measures = ["MainB", "MainE", *(["AQSep"] if nonemployment == "brief" else ["ENSep", "NEHire", "AQHire"])]
    by_place = read_j2j(j2j, measures, level=level, years=years, seasonadj=seasonadj)
    totals = _place_totals(by_place, listed, measures, years)
    by_pair = read_j2j(
        j2jod,
        ["EE", "AQHire"],
        optional=["EES", "EESEarn_Dest"],
        level=level,
        years=years,
        by_origin=True,
        seasonadj=seasonadj,
    )
    for side in ("origin", "destination"):
        listed.codes("city", list(by_pair.index.unique(side)), f"the {side}s of the J2JOD files")
    cities = listed.frame.reset_index(drop=True).assign(
        employed=(totals["MainB"] + totals["MainE"]).to_numpy() / 8,
        unemployed=lambda frame: frame["unemployed"] * len(years),
        separations=totals["AQSep" if nonemployment == "brief" else "ENSep"].to_numpy(),
    )
    flows = _flows(by_pair, codes, years)
    if nonemployment == "all":
        flows["ue_moves"] *= flows["destination"].map(totals["NEHire"] / totals["AQHire"].where(totals["AQHire"] > 0))
    notes = [
        "J2J counts main jobs by place of work, so a move is a change of workplace, not always of home. Employment is "
        "the mean of MainB and MainE; job-to-job moves are EE.",
        _UNEMPLOYMENT_NOTES[nonemployment],
        *_coverage_notes(by_place, by_pair, flows, codes),
    ]
    if flows["ee_mean_wage"].notna().any():
        notes.append(
            "The mean accepted wage is four times EESEarn_Dest, weighted by EES, in current dollars. It covers only "
            "moves between stable jobs and mixes hours with pay, so it may not be on the scale of the wage quantiles."
        )
    title = f"Job-to-Job Flows between {len(codes)} {level}s, {listing(map(str, years), 30)}"
    return estimation_inputs(title, notes, {"cities": cities, "flows": flows, "wages": quantiles.frame}, moving_cost)


def _read_places(
    places: Source | Path | pd.DataFrame, wages: Source | Path | pd.DataFrame, width: int
) -> tuple[Table, Table]:
    listed, quantiles = read_table(places, PLACES, "places"), read_table(wages, WAGES, "wages")
    for table, column in ((listed, "minimum_wage"), (quantiles, "wage")):
        table.frame["city"] = table.frame["city"].str.zfill(width)
        if (hourly := table.frame[column] < 1000).any():
            value = table.frame[column][hourly].iloc[0]
            table.fail(int(np.argmax(hourly)), f"{column} {value:g} is not yearly. Multiply an hourly wage by 2,080.")
    if (repeated := listed.frame["city"].duplicated()).any():
        listed.fail(int(np.argmax(repeated)), "this city is listed twice, with and without its leading zero. Keep one.")
    listed.codes("city", list(quantiles.frame["city"].unique()), quantiles.origin)
    return listed, Table(quantiles.frame[quantiles.frame["city"].isin(listed.frame["city"])], quantiles.origin)


def _place_totals(quarters: pd.DataFrame, listed: Table, measures: list[str], years: Collection[int]) -> pd.DataFrame:
    totals = sum_quarters(quarters[measures], years)
    totals = totals.iloc[listed.codes("city", list(totals.index), "the J2J files")]
    for row in np.flatnonzero(totals.isna().any(axis=1)):
        known = quarters.loc[totals.index[row], measures].dropna().index
        gaps = [f"{year}Q{quarter}" for year in years for quarter in range(1, 5) if (year, quarter) not in known]
        listed.fail(
            int(row),
            f"J2J withholds or lacks {listing(totals.columns[totals.iloc[row].isna()])} for {totals.index[row]} in "
            f"{listing(gaps)}. Remove the place, or choose other years.",
        )
    return totals


def _flows(quarters: pd.DataFrame, codes: list[str], years: Collection[int]) -> pd.DataFrame:
    """Give every pair a row, because the model reads a pair that is left out as zero."""
    # A quarter with no stable move has no mean earnings, and needs none.
    earnings = (quarters["EES"] * quarters["EESEarn_Dest"]).mask(quarters["EES"] == 0, 0.0)
    sums = sum_quarters(quarters[["AQHire", "EE", "EES"]].assign(earnings=earnings), years)
    sums = sums.reindex(pd.MultiIndex.from_product([codes, codes], names=["origin", "destination"]))
    mean_wage = 4 * sums["earnings"] / sums["EES"].where((sums["EES"] > 0) & (sums["EE"] != 0))
    return pd.DataFrame({"ue_moves": sums["AQHire"], "ee_moves": sums["EE"], "ee_mean_wage": mean_wage}).reset_index()


def _coverage_notes(by_place: pd.DataFrame, by_pair: pd.DataFrame, flows: pd.DataFrame, codes: list[str]) -> list[str]:
    notes = []
    if unknown := flows[["ue_moves", "ee_moves"]].isna().any(axis=1).sum():
        notes.append(
            f"{unknown:,} of {len(flows):,} pairs have a flow that is withheld or absent in some quarter. Such a flow "
            "is unknown, not zero. If the unknown flows are the small ones, the rest overstate mobility."
        )
    leaves, arrives = (by_pair.index.isin(codes, level=side) for side in ("origin", "destination"))
    moves = by_pair["EE"] + by_pair["AQHire"]
    if outside := moves[leaves != arrives].sum():
        notes.append(
            f"Moves to or from places that are not modelled are left out: {outside / moves[leaves | arrives].sum():.1%}"
            " of the released moves that involve a modelled place."
        )
    distorted = by_pair["distorted"][leaves & arrives].sum() + by_place.loc[codes, "distorted"].sum()
    if distorted:
        notes.append(f"Quarterly rows that the Census Bureau flags as distorted are used as released: {distorted:,}.")
    return notes


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command-line arguments."""
    add = parser.add_argument
    add("--j2j", action=Files, nargs="+", required=True, metavar="FILE", help="counts by place")
    add("--j2jod", action=Files, nargs="+", required=True, metavar="FILE", help="flows by origin and destination")
    add("--level", choices=["state", "metro"], required=True)
    add("--years", type=_years, required=True, help="a year or a range, such as 2018 or 2015-2019")
    add(
        "--places",
        type=Path,
        required=True,
        metavar="FILE",
        help="city (Census code), unemployed (mean stock), minimum_wage (yearly), latitude, longitude, optionally name",
    )
    add("--wages", type=Path, required=True, metavar="FILE", help="city, quantile (0 to 1), wage (yearly)")
    add(
        "--nonemployment",
        choices=["brief", "all"],
        default="brief",
        help="which spells stand for unemployment (default: brief, whose origins are observed)",
    )
    add("--seasonadj", choices=["U", "S"], default="U", help="unadjusted (default) or seasonally adjusted")
    add("--moving-cost", type=positive, default=ASSUMED_MOVING_COST, metavar="DOLLARS", help="if not identified")


def _years(text: str) -> range:
    match = re.fullmatch(r"(\d{4})(?:-(\d{4}))?", text)
    if not match or not (years := range(int(match[1]), int(match[2] or match[1]) + 1)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a year or a range such as 2015-2019")
    return years


def from_arguments(args: argparse.Namespace) -> Prepared:
    """Run the step on parsed arguments."""
    return prepare_j2j(
        args.j2j,
        args.j2jod,
        level=args.level,
        years=args.years,
        places=args.places,
        wages=args.wages,
        nonemployment=args.nonemployment,
        seasonadj=args.seasonadj,
        moving_cost=args.moving_cost,
    )
