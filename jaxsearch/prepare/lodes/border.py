"""The border model's tables: county flows near state lines, with the states' minimum wages."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxsearch.errors import InputError, listing
from jaxsearch.prepare.lodes.band import PAIR_INSIDE, RESIDENCE_INSIDE, WORKPLACE_INSIDE
from jaxsearch.prepare.lodes.od import Flows, by_skill
from jaxsearch.prepare.prepared import Prepared, config_text
from jaxsearch.prepare.publishers.minimum_wages import MinimumWages

_DIVISIONS = {
    "New England": "09 23 25 33 44 50",
    "Middle Atlantic": "34 36 42",
    "East North Central": "17 18 26 39 55",
    "West North Central": "19 20 27 29 31 38 46",
    "South Atlantic": "10 11 12 13 24 37 45 51 54",
    "East South Central": "01 21 28 47",
    "West South Central": "05 22 40 48",
    "Mountain": "04 08 16 30 32 35 49 56",
    "Pacific": "02 06 15 41 53",
}
DIVISION_OF_STATE = {state: name for name, states in _DIVISIONS.items() for state in states.split()}


def border_inputs(
    flows: Flows,
    rates: MinimumWages,
    source_note: str,
    *,
    band_km: float | None = None,
    adjacency: pd.DataFrame | None = None,
    laus: pd.DataFrame | None = None,
    exclude: Sequence[str] = (),
) -> Prepared:
    """Return the tables and a config. With `band_km`, the flows have to be classified by that band."""
    frame, notes = flows.frame, [source_note]
    for code in (code for code in exclude if not (code.isdigit() and len(code) in (2, 5))):
        raise InputError(f"--exclude {code} is not the code of a state (2 digits) or a county (5 digits).")

    def flagged(flag: int) -> pd.Series:
        return (frame["kind"] & flag > 0) | (band_km is None)

    home, work = frame["residence"], frame["workplace"]
    crossing = flagged(PAIR_INSIDE) & (home.str[:2] != work.str[:2])
    if band_km is not None:
        notes.append(
            f"Flows are between blocks within {band_km:g} km of a state border, measured to the nearest block across "
            "it. Only borders between states with a crosswalk count."
        )
    else:
        notes.append("Flows are between whole counties, not cut to a band along the border.")
    if adjacency is not None:
        crossing &= pd.MultiIndex.from_arrays([home, work]).isin(pd.MultiIndex.from_frame(adjacency))
        notes.append("Only counties that touch form a pair.")
    if exclude:
        crossing &= ~home.str.startswith(tuple(exclude)) & ~work.str.startswith(tuple(exclude))
        notes.append(f"Excluded: {listing(exclude, 30)}.")
    crossing &= home.str[:2].isin(DIVISION_OF_STATE) & work.str[:2].isin(DIVISION_OF_STATE)
    if not crossing.any():
        raise InputError("No commute crosses a state border. Such flows are in the aux files: add them to --od.")

    counties = pd.DataFrame({"county": sorted({*home[crossing], *work[crossing]})})
    counties["state"] = counties["county"].str[:2]
    counties["division"] = counties["state"].map(DIVISION_OF_STATE)
    states = list(counties["state"].unique())
    own = flagged(PAIR_INSIDE) & (home == work) & home.isin(counties["county"])
    pairs = by_skill(frame[crossing | own], ["residence", "workplace", "year"], "commuters")
    wages = rates.states[rates.states["state"].isin(states)]
    known = set(zip(wages["state"], wages["year"], strict=True))
    if lacking := [f"{state} in {year}" for state in states for year in flows.years if (state, year) not in known]:
        raise InputError(f"The --minimum-wages files have no value for {listing(lacking)}. Add a file that covers it.")
    notes.append("Minimum wages are the states', averaged over the year. Local ones are ignored; see --exclude.")
    tables = {"flows": pairs, "counties": counties, "minimum_wages": wages}

    if absent := flows.absent(states, ["main", "aux"]):
        notes.append(
            f"Files that were not given: {listing(absent)}. Their flows are absent, not zero, and the counties of "
            "those states have no totals in those years."
        )
    tables["totals"] = _totals(flows, flagged(WORKPLACE_INSIDE), flagged(RESIDENCE_INSIDE), counties["county"])
    if tables["totals"].empty:
        del tables["totals"]
    else:
        notes.append("Totals of residents leave out those who work in a state whose aux file was not given.")
    if laus is not None:
        rows = laus[laus["county"].isin(counties["county"]) & (laus["labor_force"] > 0)]
        tables["controls"] = rows[["county", "year"]].assign(
            log_labor_force=np.log(rows["labor_force"]), unemployment_rate=rows["unemployed"] / rows["labor_force"]
        )
    title = f"Commuting across the borders of {len(states)} states, {listing(map(str, flows.years), 30)}"
    segments = len(set(map(frozenset, zip(home[crossing].str[:2], work[crossing].str[:2], strict=True))))
    if segments == 1:
        notes.append("One border cannot be clustered on, so errors are clustered by county and miss statewide shocks.")
    # Along one border the two minimum wages sum to a year effect, so the panel design cannot tell them apart.
    panel, within = len(flows.years) > 1 and segments > 1, len(flows.years) > 1 and bool(own.any())
    if not (panel or within):
        notes.append(
            "Fixed effects need several years, and several borders or the main files. The regression has none, so it "
            "describes the data and is not a causal estimate."
        )
    sections = _sections(panel, within, segments > 1)
    return Prepared(tables, config_text("border", title, notes, tables, sections))


def _totals(flows: Flows, works: pd.Series, lives: pd.Series, counties: pd.Series) -> pd.DataFrame:
    employment, residents = (
        by_skill(flows.frame[rows].rename(columns={side: "county"}), ["county", "year"], name)
        for rows, side, name in ((works, "workplace", "employment"), (lives, "residence", "residents"))
    )
    totals = employment.merge(residents, how="outer").fillna(0)
    complete = [
        {(county[:2], "main", year), (county[:2], "aux", year)} <= flows.parts
        for county, year in zip(totals["county"], totals["year"], strict=True)
    ]
    return totals[totals["county"].isin(counties) & np.array(complete, dtype=bool)]


def _sections(panel: bool, within: bool, several_borders: bool) -> dict[str, Any]:
    regressions: list[dict[str, Any]] = [{"name": "panel", "design": "panel"}] if panel else []
    if within:
        regressions.append({"name": "within_residence", "design": "within_residence"})
        regressions.append({"name": "within_residence_pairs", "design": "within_residence", "absorb": ["pair_effects"]})
    regressions = regressions or [{"name": "pooled", "design": "panel", "fixed_effects": False}]
    cluster = {} if several_borders else {"cluster": ["residence", "workplace"]}
    sections = {"params": {"min_mean_commuters": 150}, "estimate": {"regression": [r | cluster for r in regressions]}}
    return sections | ({"bootstrap": {"replications": 999}} if several_borders and (panel or within) else {})
