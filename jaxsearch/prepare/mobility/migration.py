"""Build the mobility model's tables from movers, labour forces and wage quantiles of any country and year."""

import argparse
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsearch.bounds import NON_NEGATIVE, Bounds
from jaxsearch.data.schema import number_in
from jaxsearch.data.tables import Column, Table
from jaxsearch.errors import InputError, listing, suggest
from jaxsearch.models.mobility.memory import check_cities_fit
from jaxsearch.prepare.arguments import Files, assignment, number, positive, share
from jaxsearch.prepare.mobility.migration_files import TABLES, Reader, flags_for_settings, long_quantiles, quantile_of
from jaxsearch.prepare.mobility.tables import estimation_inputs, hires_by_pair
from jaxsearch.prepare.prepared import Notes, Prepared
from jaxsearch.prepare.publishers.states import state_name

_ENDS = ["origin", "destination"]
_LEAST_PLACES = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command-line arguments."""
    add = parser.add_argument_group("files").add_argument
    add(
        "--movers", type=Path, required=True, metavar="FILE", help="origin, destination, movers; a matrix; or the ACS's"
    )
    add("--places", action=Files, nargs="+", required=True, metavar="FILE", help="labour forces and coordinates")
    add("--wages", type=Path, metavar="FILE", help="place, quantile, wage; or place, p10, p50, ...; or OEWS by state")
    add("--distances", type=Path, metavar="FILE", help="origin, destination, distance_km, in place of coordinates")
    add("--rows", choices=_ENDS, help="what each row of a matrix is")
    pairs: dict[str, Any] = {"type": assignment, "nargs": "+", "action": "extend", "default": []}
    add("--columns", **pairs, metavar="OURS=YOURS", help="your headers, such as origin=DEP_ANTE")
    add("--read", **pairs, metavar="FILE.KEY=VALUE", help=f"such as wages.sheet=2021, for {listing(TABLES)}")
    add("--year", type=int, help="the year to take from files that have several")
    add("--only", nargs="+", metavar="PLACE", help="keep these places")
    add("--largest", type=int, metavar="COUNT", help="keep the places with the largest labour forces")

    add = parser.add_argument_group("assumptions; the report states each").add_argument
    some = number(Bounds(1e-6, 1.0))
    add("--hired-share", type=some, default=0.5, metavar="SHARE", help="of movers, who move with a hire (default: 0.5)")
    add("--job-to-job-share", type=share, default=0.4, metavar="SHARE", help="of all hires (default: 0.4)")
    add(
        "--separation-rate", type=positive, default=0.1, metavar="RATE", help="into unemployment, yearly (default: 0.1)"
    )
    add("--period", type=positive, default=1.0, metavar="YEARS", help="over which movers are counted (default: 1)")
    add("--wage-quantiles", type=assignment, nargs="+", metavar="pNN=WAGE", help="for all places, in place of --wages")
    add("--wage-scale", type=positive, default=1.0, metavar="FACTOR", help="makes the wages yearly (default: 1)")
    add("--minimum-wage", type=positive, metavar="AMOUNT", help="yearly (default: 2/3 of the lowest wage quantile)")
    add("--moving-cost", type=positive, metavar="AMOUNT", help="of one move (default: the mean yearly minimum wage)")


def from_arguments(args: argparse.Namespace) -> Prepared:
    """Run the step on parsed arguments."""
    if (args.wages is None) == (args.wage_quantiles is None):
        raise InputError(
            "Give exactly one of --wages FILE and --wage-quantiles, such as p10=16000 p50=24000 p90=48000."
        )
    notes, reader = Notes(), Reader(args.columns, args.read, args.rows, args.year)
    notes.add(
        "This is an illustration on proxies: counts of movers do not say who moved with a job, or from one. The hires "
        "that the model fits rest on the assumptions below, and its standard errors treat them as a census."
    )
    with flags_for_settings():
        movers, year, states = reader.movers(args.movers)
        reader = replace(reader, year=year)
        places = _joined([reader.places(path, states) for path in args.places], states, notes)
        wages = reader.wages(args.wages) if args.wages else _typed_wages(args.wage_quantiles)
        distance = Column("distance_km", bounds=NON_NEGATIVE)
        distances = reader.pairs(args.distances, "distances", distance) if args.distances else None
    reader.refuse_unused()
    flows = _relabelled(movers, _ENDS, places, states)
    listed = places.index
    quantiles = _quantiles(wages, places, states, args.wage_scale, notes)
    places = _chosen(_usable(places, flows, quantiles, distances is None, notes), args, states, notes)
    quantiles = quantiles[quantiles["city"].isin(places.index)].sort_values(["city", "quantile"])
    check_cities_fit("--places", len(places), len(quantiles) / len(places), "Merge them, or add --largest COUNT.")

    names = list(places.index)
    moves = _moves(flows, names, notes) * args.hired_share / args.period
    notes.add(
        f"Assumed: {args.hired_share:.4g} of movers move with a hire (--hired-share), and the movers are those of "
        f"{args.period:g} year(s) (--period).",
        f"Assumed: in every pair of places, {args.job_to_job_share:.4g} of hires are job to job and the others leave "
        "unemployment (--job-to-job-share). Any difference in frictions between the two comes from this.",
    )
    places = _with_minimum_wage(_with_turnover(places, args, notes), quantiles, args.minimum_wage, notes)
    fix = "Raise --separation-rate or --period, or lower --hired-share."
    tables = {
        "cities": places.rename_axis("city").reset_index(),
        "flows": hires_by_pair(names, moves, places["hires"].to_numpy(), args.job_to_job_share, fix),
        "wages": quantiles,
    }
    if distances is not None:
        pairs = _relabelled(distances, _ENDS, places, states)
        tables["pairs"] = pairs[pairs[_ENDS].isin(names).all(axis=1)]
    title = f"Migration between {len(names)} {'US states' if states else 'places'}{f', {year}' if year else ''}"
    cost = args.moving_cost or float(f"{places['minimum_wage'].mean():.3g}")
    prepared = estimation_inputs(title, notes.sentences, tables, cost, "$" if states else "")
    return Prepared(prepared.tables | _left_out(flows, listed, names), prepared.config, notes.warnings)


def _left_out(flows: pd.DataFrame, listed: pd.Index, names: list[str]) -> dict[str, pd.DataFrame]:
    """Return a table of every place that is not modelled, since the notes name only the first."""
    moves = flows[flows["origin"] != flows["destination"]]
    others = pd.Index(sorted({*listed, *flows["origin"], *flows["destination"]} - set(names)), name="place")
    counts = {
        f"movers_{way}": moves.groupby(end)["movers"].sum() for way, end in zip(("out", "in"), _ENDS, strict=True)
    }
    return {"left_out": pd.DataFrame(counts).reindex(others).reset_index()} if len(others) else {}


def _relabelled(table: Table, columns: Sequence[str], places: pd.DataFrame, states: bool) -> pd.DataFrame:
    """Write a table's places as `places` does, where one has lost its leading zeros or goes by its name."""
    aliases = pd.concat([places.index.to_series().map(number_in), places.get("name", pd.Series())]).dropna()
    known = {alias: place for place, alias in aliases.drop_duplicates(keep=False).items()}

    def label(text: str) -> str:
        if states:
            return state_name(text) or ("Puerto Rico" if text in ("72", "PR") else text)
        return text if text in places.index else known.get(text) or known.get(number_in(text), text)

    frame = table.frame.assign(
        **{x: table.frame[x].map({y: label(y) for y in table.frame[x].unique()}) for x in columns}
    )
    if (repeated := frame.duplicated([*columns, *(["quantile"] if "quantile" in frame else [])])).any():
        table.fail(int(repeated.argmax()), "an earlier line has the same place under another code or name. Keep one.")
    return frame


def _joined(tables: Sequence[Table], states: bool, notes: Notes) -> pd.DataFrame:
    """Put the files' columns side by side, and complete `employed` and `unemployed`."""
    places = pd.DataFrame(index=pd.Index([], dtype=object))
    for table in tables:
        frame = _relabelled(table, ["place"], places, states).set_index("place")
        if twice := places.columns.intersection(frame.columns).difference(["name"]).tolist():
            raise InputError(f"Two --places files give {listing(twice)}. Give each column once.")
        places = places.join(frame.drop(columns=list(places.filter(["name"])), errors="ignore"), how="outer")
    if "unemployed" not in places and "unemployment_rate" in places:
        rate = places["unemployment_rate"]
        if rate.max() > 1:
            notes.add("unemployment_rate is read as a percentage.")
            rate = rate / 100
        if "labor_force" in places or "employed" in places:
            places["unemployed"] = rate * (
                places["labor_force"] if "labor_force" in places else places["employed"] / (1 - rate)
            )
    if "labor_force" in places:
        for given, other in (("unemployed", "employed"), ("employed", "unemployed")):
            if given in places and other not in places:
                places[other] = places["labor_force"] - places[given]
    if not {"employed", "unemployed"} <= set(places):
        raise InputError(
            "--places needs two of labor_force, employed, and unemployed or unemployment_rate, but has "
            f"{listing(places.columns, 12) or 'none'}. Name yours like --columns labor_force=ACT unemployed=CHOM."
        )
    return places.drop(columns="name", errors="ignore") if states else places


def _typed_wages(typed: Sequence[tuple[str, str]]) -> Table:
    wages = pd.to_numeric(pd.Series(dict(typed)), errors="coerce")
    for name in (name for name in wages.index if not (quantile_of(name) and 0 < wages[name] < np.inf)):
        raise InputError(f"--wage-quantiles has {name}={dict(typed)[name]}. Write each like p50=24000.")
    return Table(long_quantiles(wages.to_frame().T), "--wage-quantiles")


def _quantiles(wages: Table, places: pd.DataFrame, states: bool, scale: float, notes: Notes) -> pd.DataFrame:
    if "place" in wages.frame:
        frame = _relabelled(wages, ["place"], places, states)
        notes.add(f"Wage quantiles are those of {wages.origin}, times {scale:g} (--wage-scale).")
    else:
        frame = places.index.to_frame(name="place").merge(wages.frame, how="cross")
        levels = listing((f"p{100 * row.quantile:g} {row.wage * scale:,.10g}" for row in wages.frame.itertuples()), 20)
        notes.warn(f"Assumed: every place has the same wages, from {wages.origin} ({levels}), so none explains a move.")
    return frame.dropna().assign(wage=lambda rows: rows["wage"] * scale).rename(columns={"place": "city"})


def _usable(
    places: pd.DataFrame, flows: pd.DataFrame, quantiles: pd.DataFrame, located: bool, notes: Notes
) -> pd.DataFrame:
    """Keep the places that every file covers, and name the others."""
    if located and not {"latitude", "longitude"} <= set(places):
        raise InputError("Distances need latitude and longitude in a --places file, or else --distances FILE.")
    counts = quantiles["city"].value_counts()
    gaps = {
        "no row in --movers": ~places.index.isin(flows[_ENDS].stack()),
        "no count of employed or of unemployed above 0": ~(places[["employed", "unemployed"]] > 0).all(axis=1),
        "under two wage quantiles": ~places.index.isin(counts.index[counts > 1]),
    }
    for column in places.filter([*(["latitude", "longitude"] if located else []), "separations", "hires"]):
        gaps[f"no {column}"] = places[column].isna()
    kept, reasons = np.ones(len(places), dtype=bool), []
    for reason, lacking in gaps.items():
        if len(names := places.index[kept & np.asarray(lacking)]):
            reasons.append(f"Places with {reason} are left out ({len(names):,}): {listing(names, 40)}.")
        kept &= ~np.asarray(lacking)
    if kept.sum() < _LEAST_PLACES:
        seen = listing(flows["origin"].unique(), 3)
        raise InputError(f"Under {_LEAST_PLACES} places are in every file; --movers has {seen}. {' '.join(reasons)}")
    for reason in reasons:
        notes.warn(reason)
    return places[kept] if located else places[kept].drop(columns=["latitude", "longitude"], errors="ignore")


def _chosen(places: pd.DataFrame, args: argparse.Namespace, states: bool, notes: Notes) -> pd.DataFrame:
    kept = places
    if args.only:
        typed = Table(pd.DataFrame({"place": list(dict.fromkeys(args.only))}), "--only")
        names = _relabelled(typed, ["place"], places, states)["place"]
        for name in (name for name in names if name not in places.index):
            raise InputError(f"--only names {name!r}, which is not a usable place. {suggest(name, places.index)}")
        kept = kept.loc[names]
    if args.largest is not None:
        kept = kept.loc[(kept["employed"] + kept["unemployed"]).sort_index().nlargest(args.largest).index]
    if len(kept) < _LEAST_PLACES:
        raise InputError(f"--only and --largest leave {len(kept)} places. The estimation needs {_LEAST_PLACES}.")
    if len(others := places.index.difference(kept.index)):
        notes.add(f"--only or --largest leaves out {len(others):,} places: {listing(others, 40)}.")
    return kept.sort_index()


def _moves(flows: pd.DataFrame, names: list[str], notes: Notes) -> NDArray:
    """Return the movers between the places, NaN where unknown, and account for all the others."""
    stays, inside = flows["origin"] == flows["destination"], flows[_ENDS].isin(names)
    between, outside = flows[~stays & inside.all(axis=1)], flows[~stays & ~inside.all(axis=1)]
    if not between["movers"].sum() > 0:
        raise InputError("--movers has no mover between the chosen places. Check its columns, or choose other places.")
    notes.add(f"{between['movers'].sum():,.0f} people move between the {len(names)} places.")
    if stayers := flows.loc[stays, "movers"].sum():
        notes.add(f"The {stayers:,.0f} people whose origin is their destination are not used.")
    if len(outside):
        others = sorted(set(outside[_ENDS].stack()) - set(names))
        notes.warn(
            f"{outside['movers'].sum():,.0f} movers are left out, since they come from or go to one of "
            f"{len(others):,} places that are not modelled: {listing(others, 40)}."
        )
    moves, index = np.zeros((len(names), len(names))), pd.Index(names)
    moves[index.get_indexer(between["origin"]), index.get_indexer(between["destination"])] = between["movers"]
    for end, side in zip(_ENDS, (moves, moves.T), strict=True):
        if (absent := ~index.isin(flows[end])).any():
            notes.warn(
                f"--movers has no row with {end} {listing(index[absent], 40)}. Those flows are unknown, not zero."
            )
            side[absent] = np.nan
    np.fill_diagonal(moves, 0.0)
    unknown = int(np.isnan(moves).sum())
    if unlisted := int((moves == 0).sum()) - len(names) - int((between["movers"] == 0).sum()):
        notes.add(f"{unlisted:,} pairs have no row in --movers, and count as having no movers.")
    if unknown:
        notes.add(f"The movers of {unknown:,} pairs are withheld or blank. They are unknown, and are not fitted.")
    return moves


def _with_turnover(places: pd.DataFrame, args: argparse.Namespace, notes: Notes) -> pd.DataFrame:
    if "separations" in places:
        notes.add("Yearly separations into unemployment are those of --places.")
    else:
        places = places.assign(separations=args.separation_rate * places["employed"])
        notes.add(f"Assumed: each year {args.separation_rate:.4g} of jobs end in unemployment (--separation-rate).")
    if "hires" in places:
        notes.add("Yearly hires are those of --places. Those that no mover accounts for are of the place's residents.")
        return places
    notes.add(
        "Assumed: each place hires as many unemployed as lose a job there. Hires that no mover accounts for are of the "
        "place's own residents."
    )
    return places.assign(hires=places["separations"] / (1 - args.job_to_job_share))


def _with_minimum_wage(
    places: pd.DataFrame, quantiles: pd.DataFrame, given: float | None, notes: Notes
) -> pd.DataFrame:
    if given is None and "minimum_wage" in places:
        if (blank := places["minimum_wage"].isna()).any():
            raise InputError(f"--places has no minimum_wage for {listing(places.index[blank])}. Fill it in.")
        if (small := places["minimum_wage"] < quantiles["wage"].min() / 8).any():
            raise InputError(
                f"The minimum_wage of {listing(places.index[small])} in --places is too small to be yearly, as the "
                "wages are. Make it yearly, or give --minimum-wage AMOUNT."
            )
        notes.add("Yearly minimum wages are those of --places.")
        return places
    if given and given < quantiles["wage"].min() / 100:
        raise InputError(f"--minimum-wage {given:g} is too small to be yearly. Multiply an hourly rate by the hours.")
    lowest = given or float(f"{2 / 3 * quantiles['wage'].min():.3g}")
    basis = "--minimum-wage" if given else "two thirds of the lowest wage quantile; --minimum-wage sets it"
    notes.add(f"Assumed: no job pays under {lowest:,.10g} a year ({basis}).")
    return places.assign(minimum_wage=lowest)
