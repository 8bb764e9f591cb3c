"""The border model's tables: county flows near state lines, with the states' minimum wages."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxsearch.errors import InputError, listing
from jaxsearch.models.border.equations import build_sample, retained_pairs
from jaxsearch.models.border.inputs import BorderData
from jaxsearch.models.border.settings import Params, Specification
from jaxsearch.prepare.lodes.band import PAIR_INSIDE, RESIDENCE_INSIDE, WORKPLACE_INSIDE
from jaxsearch.prepare.lodes.counties import FORMER_COUNTIES, PLANNING_REGIONS, vintage_advice
from jaxsearch.prepare.lodes.od import SKILLS, Flows, by_skill, left_out_table
from jaxsearch.prepare.prepared import Notes, Prepared, config_text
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
    notes: Notes,
    *,
    band_km: float | None = None,
    adjacency: pd.DataFrame | None = None,
    laus: pd.DataFrame | None = None,
    exclude: Sequence[str] = (),
) -> Prepared:
    """Return the tables and a config. With `band_km`, the flows have to be classified by that band."""
    frame = flows.frame
    for code in (code for code in exclude if not (code.isdigit() and len(code) in (2, 5))):
        raise InputError(f"--exclude {code} is not the code of a state (2 digits) or a county (5 digits).")

    def flagged(flag: int) -> pd.Series:
        return (frame["kind"] & flag > 0) | (band_km is None)

    if band_km is not None:
        notes.add(
            f"Flows are between blocks within {band_km:g} km of a state border, measured to the nearest block across "
            "it. Only borders between states with a crosswalk count."
        )
    else:
        notes.add("Flows are between whole counties, not cut to a band along the border.")
    home, work = frame["residence"], frame["workplace"]
    crossing, left_out = _crossings(frame, flagged(PAIR_INSIDE), adjacency, exclude, notes)
    counties = pd.DataFrame({"county": sorted({*home[crossing], *work[crossing]})})
    counties["state"] = counties["county"].str[:2]
    counties["division"] = counties["state"].map(DIVISION_OF_STATE)
    states = list(counties["state"].unique())
    own = flagged(PAIR_INSIDE) & (home == work) & home.isin(counties["county"])
    pairs = pd.concat([frame[crossing | own], _zeros(flows, frame[crossing])])
    wages = rates.states[rates.states["state"].isin(states)]
    known = set(zip(wages["state"], wages["year"], strict=True))
    if lacking := [f"{state} in {year}" for state in states for year in flows.years if (state, year) not in known]:
        raise InputError(f"The --minimum-wages files have no value for {listing(lacking)}. Add a file that covers it.")
    notes.add("Minimum wages are the states', averaged over the year. Local ones are ignored; see --exclude.")
    commuters = by_skill(pairs, ["residence", "workplace", "year"], "commuters")
    tables = {"flows": commuters, "counties": counties, "minimum_wages": wages}

    if absent := flows.absent(states, ["main", "aux"]):
        notes.add(
            f"Files that were not given: {listing(absent)}. Their flows are absent, not zero, and the counties of "
            "those states have no totals in those years."
        )
    if len(totals := _totals(flows, flagged(WORKPLACE_INSIDE), flagged(RESIDENCE_INSIDE), counties["county"])):
        tables["totals"] = totals
        notes.add("Totals of residents leave out those who work in a state whose aux file is not given for every year.")
    if laus is not None and len(controls := _controls(laus, counties["county"], flows.years, notes)):
        tables["controls"] = controls
    title = f"Commuting across the borders of {len(states)} states, {listing(map(str, flows.years), 30)}"
    segments = len(set(map(frozenset, zip(home[crossing].str[:2], work[crossing].str[:2], strict=True))))
    sections = _sections(BorderData(**tables), segments > 1, bool(own.any()), notes)
    config = config_text("border", title, notes.sentences, tables, sections)
    return Prepared(tables | left_out, config, notes.warnings)


def _crossings(
    frame: pd.DataFrame, in_band: pd.Series, adjacency: pd.DataFrame | None, exclude: Sequence[str], notes: Notes
) -> tuple[pd.Series, dict[str, pd.DataFrame]]:
    """Mark the commutes between states that are kept, and account for the others."""
    home, work = frame["residence"], frame["workplace"]
    kept, reason = home.str[:2] != work.str[:2], pd.Series("", frame.index)

    def leave_out(why: str, unwanted: pd.Series) -> None:
        reason[kept & unwanted] = why
        kept[unwanted] = False

    leave_out(
        "outside the 50 states and DC", ~home.str[:2].isin(DIVISION_OF_STATE) | ~work.str[:2].isin(DIVISION_OF_STATE)
    )
    if exclude:
        leave_out("in --exclude", home.str.startswith(tuple(exclude)) | work.str.startswith(tuple(exclude)))
        notes.add(f"Excluded: {listing(exclude, 30)}.")
    leave_out("outside the band", ~in_band)
    if adjacency is not None:
        listed = set(adjacency["county"])
        if unlisted := sorted({*home[kept], *work[kept]} - listed):
            _refuse_other_geography(frame[kept], unlisted, adjacency)
            notes.warn(
                f"The --adjacency file lacks {len(unlisted):,} of the counties, so their flows are left out: "
                f"{listing(unlisted, 20)}. It may be of another year than the block codes."
            )
        leave_out("of a county that --adjacency lacks", home.isin(unlisted) | work.isin(unlisted))
        touch = pd.MultiIndex.from_arrays([home, work]).isin(pd.MultiIndex.from_frame(adjacency))
        leave_out("between counties that do not touch", pd.Series(~touch, frame.index))
        notes.add("Only counties that touch form a pair.")
    left_out = left_out_table(frame.assign(reason=reason)[reason != ""])
    counts = listing(f"{jobs:,} {why}" for why, jobs in left_out.groupby("reason")["jobs"].sum().items())
    if not kept.any():
        seen = f" but for those left out ({counts}). Check those options" if counts else ""
        raise InputError(f"No commute crosses a state border{seen}. Such flows are in the aux files: add them to --od.")
    if counts:
        notes.add(f"Jobs held across a state line that are left out: {counts}. left_out.csv names every pair.")
    return kept, {"left_out": left_out} if counts else {}


def _refuse_other_geography(flows: pd.DataFrame, unlisted: list[str], adjacency: pd.DataFrame) -> None:
    """Stop where a whole border would vanish, because flows and adjacency divide Connecticut in different ways."""
    connecticut = [*FORMER_COUNTIES, *PLANNING_REGIONS]
    neighbours = adjacency.loc[adjacency["county"].isin(connecticut), "neighbour"]
    lost = [code for code in unlisted if code in connecticut]
    at_border = any(
        (flows[one].isin(lost) & flows[other].isin(neighbours)).any()
        for one, other in (("residence", "workplace"), ("workplace", "residence"))
    )
    if at_border and (advice := vintage_advice(lost, set(adjacency["county"]))):
        raise InputError(f"The --adjacency file lacks {listing(lost, 9)}.{advice} --exclude 09 leaves the state out.")


def _zeros(flows: Flows, crossing: pd.DataFrame) -> pd.DataFrame:
    """Give each pair a row in every year whose file was read, which tells a zero from a file that is absent."""
    given = pd.DataFrame(
        [(state, year) for state, part, year in flows.parts if part == "aux"], columns=["state", "year"]
    )
    pairs = crossing[["residence", "workplace"]].drop_duplicates()
    rows = pairs.assign(state=pairs["workplace"].str[:2]).merge(given.astype({"year": int}))
    return rows.assign(**dict.fromkeys(SKILLS.values(), 0))


def _totals(flows: Flows, works: pd.Series, lives: pd.Series, counties: pd.Series) -> pd.DataFrame:
    frame, (home, work) = flows.frame, (flows.frame[side].str[:2] for side in ("residence", "workplace"))
    # A file that is there in some years only would look like a change in the number of residents.
    always = [state for state in work.unique() if not flows.absent([state], ["aux"])]
    lives = lives & ((home == work) | work.isin(always))
    employment, residents = (
        by_skill(frame[rows].rename(columns={side: "county"}), ["county", "year"], name)
        for rows, side, name in ((works, "workplace", "employment"), (lives, "residence", "residents"))
    )
    totals = employment.merge(residents, how="outer").fillna(0)
    complete = [
        {(county[:2], "main", year), (county[:2], "aux", year)} <= flows.parts
        for county, year in zip(totals["county"], totals["year"], strict=True)
    ]
    return totals[totals["county"].isin(counties) & np.array(complete, dtype=bool)]


def _controls(laus: pd.DataFrame, counties: pd.Series, years: Sequence[int], notes: Notes) -> pd.DataFrame:
    rows = laus[laus["county"].isin(counties) & (laus["labor_force"] > 0) & laus["unemployed"].notna()]
    known = set(zip(rows["county"], rows["year"], strict=True))
    if lacking := [(county, year) for county in counties for year in years if (county, year) not in known]:
        advice = vintage_advice([county for county, _ in lacking], set(laus["county"]))
        notes.warn(
            f"--laus lacks {len(lacking):,} county-years, which a regression with controls drops: "
            f"{listing((f'{county} in {year}' for county, year in lacking), 12)}.{advice}"
        )
    return rows[["county", "year"]].assign(
        log_labor_force=np.log(rows["labor_force"]), unemployment_rate=rows["unemployed"] / rows["labor_force"]
    )


def _sections(data: BorderData, several_borders: bool, own_flows: bool, notes: Notes) -> dict[str, Any]:
    """Return the settings of the regressions that the tables identify, which is found by fitting them."""
    least = Params().min_mean_commuters
    if retained_pairs(data, 0)["mean_commuters"].max() < least:
        notes.warn(f"No pair has the paper's {least:g} low commuters a year, so params.min_mean_commuters is 0.")
        least = 0
    pairs, cluster = retained_pairs(data, least), {} if several_borders else {"cluster": ["residence", "workplace"]}
    if not several_borders:
        notes.add("One border cannot be clustered on, so errors are clustered by county and miss statewide shocks.")

    def identified(settings: dict[str, Any]) -> bool:
        try:
            build_sample(data, pairs, Specification.of(settings)).fit()
        except InputError as error:
            notes.warn(f"A regression is left out of the config. {error}")
            return False
        return True

    designs: list[dict[str, Any]] = []
    if data.flows["year"].nunique() > 1:
        # Along one border the two minimum wages sum to a year effect, so the panel design cannot tell them apart.
        designs += [{"name": "panel", "design": "panel"}] if several_borders else []
        within = {"name": "within_residence", "design": "within_residence"}
        designs += (
            [within, within | {"name": "within_residence_pairs", "absorb": ["pair_effects"]}] if own_flows else []
        )
    sections: dict[str, Any] = {"params": {"min_mean_commuters": least}}
    if regressions := list(filter(identified, (design | cluster for design in designs))):
        bootstrap = {"bootstrap": {"replications": 999}} if several_borders else {}
        return sections | {"estimate": {"regression": regressions}} | bootstrap
    reason = "Fixed effects need several years in which minimum wages change, and several borders or the main files."
    if identified(pooled := {"name": "pooled", "design": "panel", "fixed_effects": False} | cluster):
        notes.warn(f"{reason} The regression has none, so it describes the data and is not a causal estimate.")
        return sections | {"estimate": {"regression": [pooled]}}
    notes.warn(f"These files identify no regression, so the report only lists the pairs. {reason}")
    return sections | {"estimate": {"regression": []}}
