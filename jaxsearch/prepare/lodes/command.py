"""Build the commuting, border or regions model's tables from Census LODES files."""

import argparse
from pathlib import Path

import pandas as pd

from jaxsearch.errors import InputError
from jaxsearch.prepare.arguments import Files, positive, share
from jaxsearch.prepare.lodes.band import Band
from jaxsearch.prepare.lodes.border import border_inputs
from jaxsearch.prepare.lodes.commuting import WAGE_RATIOS, Imputation, commuting_inputs
from jaxsearch.prepare.lodes.counties import CountyOf, settle_counties
from jaxsearch.prepare.lodes.od import Flows, read_od
from jaxsearch.prepare.lodes.places import Geography, read_geography
from jaxsearch.prepare.lodes.regions import last_year, regions_inputs
from jaxsearch.prepare.lodes.zone import close_zone
from jaxsearch.prepare.prepared import Notes, Prepared
from jaxsearch.prepare.publishers.adjacency import read_adjacency
from jaxsearch.prepare.publishers.laus import read_laus
from jaxsearch.prepare.publishers.minimum_wages import read_minimum_wages

_OWN_OPTIONS = {
    "commuting": (
        *("level", "within", "empty", "raise_in", "rise", "minimum_wage", "wages"),
        *("replacement_rate", "unemployment_rate", "unemployment_ratios", "minimum_wages", "laus"),
    ),
    "border": ("band_km", "adjacency", "exclude", "minimum_wages", "laus"),
    "regions": ("within", "empty", "county_wages"),
}
_FIRST_FEDERAL_YEAR = 2010
_PRIVATE_TYPES = {"JT00": "JT02", "JT01": "JT03"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command-line arguments."""
    add = parser.add_argument
    add("--model", choices=list(_OWN_OPTIONS), default="commuting", help="whose tables to write (default: commuting)")
    add(
        "--od", action=Files, nargs="+", required=True, metavar="FILE", help="main and aux files, under their own names"
    )
    add("--geography", action=Files, nargs="+", metavar="FILE", help="LODES crosswalks, Gazetteer files or both")
    add("--minimum-wages", action=Files, nargs="+", metavar="FILE", help="lists of changes, or one annual table")
    add("--laus", action=Files, nargs="+", metavar="FILE", help="LAUS county workbooks")
    add(
        "--counties",
        choices=["blocks", "crosswalk"],
        help="those of block codes, or today's, like Connecticut's planning regions (default: what fits the rest)",
    )

    add = parser.add_argument_group("commuting").add_argument
    add("--level", choices=["county", "tract"], help="the locations (default: county)")
    add("--within", nargs="+", metavar="PLACE", help="the zone (default: every state with a main file)")
    add(
        "--empty",
        choices=["refuse", "merge", "drop"],
        help="what to do with a location that lacks jobs or residents of some skill (default: refuse)",
    )
    add("--raise-in", nargs="+", metavar="PLACE", help="where the minimum wage rises: codes, counties or cities")
    add("--rise", type=positive, metavar="PERCENT", help="by how much (default: 10)")

    add = parser.add_argument_group("commuting: what LODES lacks; the report lists each choice").add_argument
    add("--minimum-wage", type=positive, metavar="DOLLARS", help="one hourly rate, in place of --minimum-wages")
    add(
        "--wages",
        type=positive,
        nargs=2,
        metavar=("MID", "HIGH"),
        help="hourly (default: {:g} and {:g} times the lowest minimum wage)".format(*WAGE_RATIOS),
    )
    add("--replacement-rate", type=share, metavar="SHARE", help="benefit over wage (default: 0.45)")
    add("--unemployment-rate", type=share, metavar="SHARE", help="one rate, such as 0.04, in place of --laus")
    add(
        "--unemployment-ratios",
        type=positive,
        nargs=3,
        metavar=("LOW", "MID", "HIGH"),
        help="relative unemployed per employed resident (default: 2 1 0.5)",
    )

    add = parser.add_argument_group("border").add_argument
    add("--band-km", type=positive, metavar="KM", help="keep blocks this close to a state border; needs crosswalks")
    add("--adjacency", type=Path, metavar="FILE", help="keep pairs of counties that touch")
    add("--exclude", nargs="+", metavar="CODE", help="states or counties to leave out")

    add = parser.add_argument_group("regions, which also takes --within and --empty").add_argument
    add("--county-wages", type=Path, metavar="FILE", help="a table of county and wage (default: imputed from LODES)")


def from_arguments(args: argparse.Namespace) -> Prepared:
    """Run the step on parsed arguments."""
    for option in (name for name, value in vars(args).items() if value is not None):
        models = [model for model, options in _OWN_OPTIONS.items() if option in options]
        if models and args.model not in models:
            raise InputError(f"--{option.replace('_', '-')} applies to --model {' and '.join(models)} only. Remove it.")
    return {"commuting": _commuting, "border": _border, "regions": _regions}[args.model](args)


def _source_notes(flows: Flows, on_counties: list[str]) -> Notes:
    notes = Notes()
    notes.add(
        f"Flows are LODES jobs of type {flows.job_type}. Skills are bands of monthly earnings: low up to $1,250, "
        "mid up to $3,333, high above. The low band also holds part-time jobs that pay well over the minimum wage."
    )
    if flows.job_type in _PRIVATE_TYPES and flows.years[0] < _FIRST_FEDERAL_YEAR <= flows.years[-1]:
        notes.warn(
            f"Federal jobs enter LODES in {_FIRST_FEDERAL_YEAR}, so flows to places with federal employers jump in "
            f"that year. For a consistent series use private jobs, {_PRIVATE_TYPES[flows.job_type]} in place of "
            f"{flows.job_type}, or only the years on one side of the break."
        )
    for sentence in on_counties:
        notes.warn(sentence)
    return notes


def _county_of(geography: Geography) -> CountyOf | None:
    return None if geography.blocks is None else CountyOf(geography.blocks)


def _commuting(args: argparse.Namespace) -> Prepared:
    if not args.geography:
        raise InputError("Distances need --geography: the state's LODES crosswalk, or a Gazetteer file.")
    if (args.minimum_wages is None) == (args.minimum_wage is None):
        raise InputError("LODES has no wages. Give exactly one of --minimum-wages FILE and --minimum-wage DOLLARS.")
    if (args.laus is None) == (args.unemployment_rate is None):
        raise InputError("LODES has no unemployment. Give exactly one of --laus FILE and --unemployment-rate SHARE.")
    if args.rise and not args.raise_in:
        raise InputError("--rise needs --raise-in, to say where.")
    imputation = Imputation(
        args.minimum_wage or read_minimum_wages(args.minimum_wages),
        args.unemployment_rate or read_laus(args.laus),
        args.wages,
        args.replacement_rate or Imputation.replacement_rate,
        args.unemployment_ratios or Imputation.unemployment_ratios,
    )
    level = args.level or "county"
    listed = set(laus["county"]) if isinstance(laus := imputation.unemployment, pd.DataFrame) else ()
    named = [*(args.within or ()), *(args.raise_in or ())]
    geography, on_counties = settle_counties(read_geography(args.geography), args.counties, listed, named)
    flows = read_od(args.od, level, area=_county_of(geography) if level == "county" else None)
    zone = close_zone(flows, geography.places(level), args.within or (), args.empty or "refuse")
    return commuting_inputs(zone, imputation, args.raise_in or (), args.rise or 10.0, _source_notes(flows, on_counties))


def _regions(args: argparse.Namespace) -> Prepared:
    if not args.geography:
        raise InputError("Distances need --geography: the states' LODES crosswalks, or a Gazetteer file.")
    geography, on_counties = settle_counties(read_geography(args.geography), args.counties, (), args.within or ())
    notes = Notes(list(on_counties), list(on_counties))
    flows = last_year(read_od(args.od, "county", area=_county_of(geography)), notes)
    notes.add(f"Flows are LODES jobs of type {flows.job_type}, so a person with two jobs may count twice.")
    zone = close_zone(flows, geography.places("county"), args.within or (), args.empty or "refuse")
    return regions_inputs(zone, args.county_wages, notes)


def _border(args: argparse.Namespace) -> Prepared:
    if not args.minimum_wages:
        raise InputError("--model border needs --minimum-wages.")
    if not (args.band_km or args.adjacency):
        raise InputError("--model border needs --band-km (the paper has 11), --adjacency or both, to choose the pairs.")
    adjacency = read_adjacency(args.adjacency, own_rows=True) if args.adjacency else None
    listed = () if adjacency is None else set(adjacency["county"])
    geography = read_geography(args.geography or ())
    geography, on_counties = settle_counties(geography, args.counties, listed, args.exclude or ())
    if args.band_km and geography.blocks is None:
        raise InputError("--band-km needs the states' LODES crosswalks in --geography, which locate the blocks.")
    rates = read_minimum_wages(args.minimum_wages)
    laus = read_laus(args.laus) if args.laus else None
    band = Band(geography.blocks, args.band_km) if args.band_km else None
    flows = read_od(args.od, "county", band, area=_county_of(geography))
    return border_inputs(
        flows,
        rates,
        _source_notes(flows, on_counties),
        band_km=args.band_km,
        adjacency=adjacency,
        laus=laus,
        exclude=args.exclude or (),
    )
