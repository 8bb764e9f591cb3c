"""The commuting model's tables. LODES has no wages, benefits or unemployment, so they are imputed and flagged."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsearch.errors import InputError, listing
from jaxsearch.prepare.lodes.counties import vintage_advice
from jaxsearch.prepare.lodes.od import SKILLS, by_skill
from jaxsearch.prepare.lodes.places import find_places, locality_rows
from jaxsearch.prepare.lodes.zone import Zone
from jaxsearch.prepare.prepared import Notes, Prepared, config_text
from jaxsearch.prepare.publishers.minimum_wages import MinimumWages

WAGE_RATIOS = (1.6, 3.6)
"""The default mid and high wages, as multiples of the zone's lowest minimum wage."""
_SEPARATION_RATE = 0.1
_ASSUMED_SHAPE = 10.0
_TRACT_PARAMS = {"baseline_flows": "fitted", "returns_to_scale": 0.9, "unemployment_shrinkage": 0.1}
_TRACT_NOTE = (
    "Assumed for tracts, under [params]: returns to scale of 0.9, because under constant returns a 10% rise can close "
    "every job in a tract of mostly low-wage jobs; shrinkage of 0.1, because county unemployment says little about "
    "single tracts; and fitted flows, because many observed ones are zero."
)


@dataclass(frozen=True)
class Imputation:
    """What stands in for the data that LODES lacks."""

    minimum_wage: MinimumWages | float
    unemployment: pd.DataFrame | float
    """LAUS by county and year, or one rate."""
    wages: Sequence[float] | None = None
    """Hourly, of mid and high jobs."""
    replacement_rate: float = 0.45
    unemployment_ratios: Sequence[float] = (2.0, 1.0, 0.5)
    """Unemployed per employed resident of each skill, relative to one another."""


def commuting_inputs(
    zone: Zone, imputation: Imputation, raise_in: Sequence[str], rise: float, sources: Notes
) -> Prepared:
    """Return the tables and a config that estimates, raises the minimum wage by `rise` percent, and bootstraps."""
    flows = by_skill(zone.flows, ["residence", "workplace", "year"], "employed")
    markets = by_skill(zone.flows.rename(columns={"residence": "location"}), ["location", "year"], "residents")
    markets["wage"], wage_notes = _wages(markets, zone.places, imputation)
    markets["benefit"] = (imputation.replacement_rate * markets["wage"]).round(6)
    markets["unemployed"], unemployment_note = _unemployed(markets, zone.places, imputation)
    notes = [
        *sources.sentences,
        *zone.notes,
        *wage_notes,
        f"Imputed: benefits are {100 * imputation.replacement_rate:g}% of the skill's wage at the place of residence "
        "(--replacement-rate). They do not rise with the minimum wage in the counterfactual.",
        unemployment_note,
        f"Assumed: every separation rate is {_SEPARATION_RATE}. It scales tightness and moves no other outcome.",
    ]
    if imputed := int(zone.places["land_imputed"].sum()):
        notes.append(
            f"Imputed: the land of {imputed} locations is the area of a disc with the spread of their blocks. It sets "
            "the level of housing prices and the trip within a location. A Gazetteer file in --geography replaces it."
        )
    tracts = len(zone.places.index[0]) > 5
    notes += [_TRACT_NOTE] * tracts
    notes.append("Intervals reflect sampling error in the estimate. They treat everything imputed or assumed as known.")
    tables = {
        "flows": flows[flows["employed"] > 0],
        "markets": markets.drop(columns="residents"),
        "locations": zone.places["land"].round(4).rename_axis("location").reset_index(),
        "distances": zone.distances(),
        "skills": pd.DataFrame({"skill": list(SKILLS.values()), "separation_rate": _SEPARATION_RATE}),
    }
    years = sorted(markets["year"].unique())
    if len(years) == 1:
        tables |= {name: tables[name].drop(columns="year") for name in ("flows", "markets")}
    raised = find_places(zone.places, raise_in, "--raise-in")
    if raised:
        notes.append(
            f"The rise applies to the whole of {len(raised)} of the {len(zone.places)} locations: {listing(raised)}. "
            "A location counts as part of a city if most of its blocks lie there."
        )
    title = f"Commuting between {len(zone.places)} {'tracts' if tracts else 'counties'}, {years[-1]}"
    title += f": a {rise:g}% higher minimum wage in {listing(raise_in)}" if raised else ""
    sections, cautions = _sections(tracts, raised, rise), []
    if len(zone.places) < 3:
        sections["params"] = sections["params"] | {"frechet_shape": _ASSUMED_SHAPE}
        del sections["estimate"], sections["bootstrap"]
        cautions.append(
            f"Assumed: a Fréchet shape of {_ASSUMED_SHAPE:g} (params.frechet_shape), since two locations are too few "
            "to estimate it. The paper finds 6 to 20."
        )
    if not tracts and _alike_workplaces(flows):
        sections["params"] = sections["params"] | {"unemployment_shrinkage": _TRACT_PARAMS["unemployment_shrinkage"]}
        cautions.append(
            "Assumed: some shrinkage of unemployment (params.unemployment_shrinkage), since the flows cannot tell that "
            "of some workplaces apart."
        )
    config = config_text("commuting", title, [*notes, *cautions], tables, sections)
    if zone.left_out is not None:
        tables["left_out"] = zone.left_out
    return Prepared(tables, config, [*sources.warnings, *cautions])


def _alike_workplaces(flows: pd.DataFrame) -> bool:
    """Whether some workplaces draw on the same residences in the same proportions."""
    by_market = flows.set_index(["year", "skill", "residence", "workplace"])["employed"].unstack(fill_value=0)
    return any(np.linalg.matrix_rank(rows) < rows.shape[1] for _, rows in by_market.groupby(["year", "skill"]))


def _sections(tracts: bool, raised: list[str], rise: float) -> dict[str, Any]:
    sections: dict[str, Any] = {
        "params": _TRACT_PARAMS if tracts else {"baseline_flows": "observed"},
        "estimate": {"methods": ["ppml"]},
        "bootstrap": {"replications": 199},
    }
    if tracts:
        sections["intervals"] = {"tables": ["markets", "locations", "welfare"]}
    if raised:
        change = {"param": "wage", "scale": round(1 + rise / 100, 9), "where": {"location": raised, "skill": ["low"]}}
        sections["counterfactual"] = [{"name": f"plus{rise:g}".replace(".", "_"), "changes": [change]}]
    return sections


def _minimum_wages(markets: pd.DataFrame, places: pd.DataFrame, rates: MinimumWages) -> tuple[pd.Series, str]:
    states = markets["location"].str[:2]
    wage = _look_up(
        rates.states.set_index(["state", "year"])["minimum_wage"], states, markets["year"], "--minimum-wages"
    )
    applied, unmatched = list[str](), list[str]()
    for (state, name), rows in rates.localities.groupby(["state", "locality"]):
        local = markets["year"].map(rows.set_index("year")["minimum_wage"])
        if (higher := (states == state) & (local > wage.groupby([states, markets["year"]]).transform("min"))).any():
            inside = higher & markets["location"].map(locality_rows(places, name))
            (applied if inside.any() else unmatched).append(name)
            wage = wage.mask(inside & (local > wage), local)
    text = "the state's minimum wage, averaged over the year"
    text += f", or the local one in {listing(applied, 20)}" if applied else ""
    if unmatched:
        text += f". The local rates of {listing(unmatched, 20)} match no location by name and are not applied"
    return wage, text


def _wages(markets: pd.DataFrame, places: pd.DataFrame, imputation: Imputation) -> tuple[pd.Series, list[str]]:
    if isinstance(imputation.minimum_wage, MinimumWages):
        low, source = _minimum_wages(markets, places, imputation.minimum_wage)
    else:
        low, source = pd.Series(imputation.minimum_wage, markets.index), "the minimum wage given by --minimum-wage"
    latest = low[markets["year"] == markets["year"].max()]
    mid, high = imputation.wages or [round(ratio * latest.min(), 2) for ratio in WAGE_RATIOS]
    if not low.max() < mid < high:
        raise InputError(
            f"Wages must rise with skill, but the minimum wage reaches {low.max():g}, mid is {mid:g} and high is "
            f"{high:g}. Give --wages MID HIGH in dollars an hour."
        )
    basis = (
        "--wages"
        if imputation.wages
        else "{:g} and {:g} times the lowest minimum wage; set --wages".format(*WAGE_RATIOS)
    )
    span = " to ".join(f"${value:.2f}" for value in sorted({latest.min(), latest.max()}))
    notes = [
        f"Imputed: every low job pays {source}. In the last year that is {span} an hour.",
        f"Imputed: mid jobs pay ${mid:.2f} an hour and high jobs ${high:.2f}, in all locations and years ({basis}).",
    ]
    return markets["skill"].map({"mid": mid, "high": high}).fillna(low), notes


def _unemployed(markets: pd.DataFrame, places: pd.DataFrame, imputation: Imputation) -> tuple[pd.Series, str]:
    county, given = markets["location"].map(places["county"]), imputation.unemployment
    if isinstance(given, pd.DataFrame):
        laus = given.set_index(["county", "year"])
        odds = _look_up(laus["unemployed"] / laus["employed"], county, markets["year"], "--laus")
        source = "its LAUS unemployment rate"
    else:
        odds, source = given / (1 - given), f"an unemployment rate of {100 * given:g}%"
    ratios = dict(zip(SKILLS.values(), imputation.unemployment_ratios, strict=True))
    weight = markets["residents"] * markets["skill"].map(ratios)
    residents, weights = (x.groupby([county, markets["year"]]).transform("sum") for x in (markets["residents"], weight))
    note = (
        f"Imputed: each county has {source}. Unemployed per employed resident are the same throughout a county, and "
        f"stand as {' : '.join(f'{ratio:g}' for ratio in ratios.values())} for low, mid and high "
        "(--unemployment-ratios)."
    )
    return odds * residents * weight / weights, note


def _look_up(values: pd.Series, areas: pd.Series, years: pd.Series, option: str) -> pd.Series:
    found = values.reindex(pd.MultiIndex.from_arrays([areas, years]))
    if (lacking := ~(found > 0)).any():
        cells = listing(f"{area} in {year}" for area, year in found.index[lacking].unique())
        advice = vintage_advice(set(areas[lacking.to_numpy()]), values.index.unique(0)) or " Add a file that covers it."
        raise InputError(f"The {option} data have no value for {cells}.{advice}")
    return found.set_axis(areas.index)
