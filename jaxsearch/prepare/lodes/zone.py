"""Cutting flows down to a closed zone in which every location has jobs and residents of every skill."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxsearch.data.geography import great_circle_km
from jaxsearch.errors import InputError, listing
from jaxsearch.numerics.capacity import check_size
from jaxsearch.prepare.lodes.counties import vintage_advice
from jaxsearch.prepare.lodes.od import SKILLS, Flows, left_out_table
from jaxsearch.prepare.lodes.places import find_places

_SIDES = ["residence", "workplace"]
_JOBS = list(SKILLS.values())
# The table of distances, as a frame and as text.
_BYTES_A_PAIR = 400


@dataclass(frozen=True)
class Zone:
    """Flows between some places, with what was done to get them."""

    flows: pd.DataFrame
    places: pd.DataFrame
    notes: list[str]
    left_out: pd.DataFrame | None = None

    def distances(self) -> pd.DataFrame:
        """Return every pair's distance. Within a location it is a disc's mean distance from its centre."""
        km = great_circle_km(self.places["latitude"].to_numpy(), self.places["longitude"].to_numpy())
        np.fill_diagonal(km, 2 / 3 * np.sqrt(self.places["land"].to_numpy() / np.pi))
        pairs = pd.MultiIndex.from_product([self.places.index] * 2, names=_SIDES)
        return pd.DataFrame({"distance_km": km.ravel().round(4)}, index=pairs).reset_index()


def close_zone(flows: Flows, places: pd.DataFrame, within: Sequence[str], empty: str) -> Zone:
    """Keep the commutes with both ends in the zone, and deal with locations that the model cannot invert.

    Args:
        flows: As read.
        places: Their geography.
        within: The zone, by codes or names. The default is every state with a main file.
        empty: What to do with a location that lacks jobs or residents of some skill: "refuse", "merge" or "drop".
    """
    frame = flows.frame
    areas = list(within) or sorted({state for state, part, _ in flows.parts if part == "main"})
    if not areas:
        raise InputError("--od has no main file, and aux files hold only people who commute in from other states.")
    seen = pd.Index(sorted({*frame["residence"].unique(), *frame["workplace"].unique()}))
    codes = find_places(places.reindex(seen).fillna({"county_name": "", "city_name": ""}), areas, "--within")
    if unknown := [code for code in codes if code not in places.index]:
        raise InputError(
            f"The --geography files lack {listing(unknown)}. Give a crosswalk or Gazetteer file for each state, of the "
            f"same level and census as the flows (2010 for LODES 7, 2020 for LODES 8)."
            + vintage_advice(unknown, places.index)
        )
    states = sorted({code[:2] for code in codes})
    if absent := flows.absent(states, ["main", "aux"] if len(states) > 1 else ["main"]):
        raise InputError(f"--od lacks {listing(absent)}. Those flows are not zero: add the files, or narrow --within.")

    advice = "Narrow --within, or use --level county."
    check_size("The zone", len(codes), "locations", lambda count: _BYTES_A_PAIR * count**2, advice)

    lives, works = (frame[side].isin(codes) for side in _SIDES)
    inside, inward, outward = (frame[rows] for rows in (lives & works, works & ~lives, lives & ~works))
    notes = [
        f"The zone is closed. It keeps the {inside[_JOBS].sum().sum():,} jobs whose holders also live in it. As far as "
        f"the files given show them, it leaves out {_tally(inward, 'residence')} held from outside, and "
        f"{_tally(outward, 'workplace')} that its residents hold elsewhere. left_out.csv names every pair."
    ]
    if absent := flows.absent(states, ["aux"]):
        notes.append(f"Commuters from other states are unknown, not zero, without {listing(absent)}.")
    if idle := sorted(set(find_places(places, areas, "--within")) - set(codes)):
        notes.append(f"Locations without any commuter are left out ({len(idle)}): {listing(idle, 20)}.")
    zone = Zone(inside, places.loc[codes], notes)
    if gaps := _gaps(zone, flows.years):
        if empty == "refuse":
            raise InputError(
                f"The model needs jobs and residents of every skill everywhere, but {listing(gaps.values(), 3)}. Add "
                "--empty merge to join each such location to its nearest complete one, or --empty drop to remove it."
            )
        zone = _merge(zone, list(gaps)) if empty == "merge" else _drop(zone, flows.years)
    if len(zone.places) < 2:
        raise InputError("The zone has fewer than two usable locations. Widen --within, or use --level tract.")
    gone = frame[(lives | works) & ~frame.index.isin(zone.flows.index)]
    reason = np.where((lives & works)[gone.index], "of a dropped location", "with one end outside the zone")
    return replace(zone, left_out=left_out_table(gone.assign(reason=reason)))


def _tally(rows: pd.DataFrame, side: str) -> str:
    """Count jobs, and name the states with the most."""
    jobs = rows[_JOBS].sum(axis=1).groupby(rows[side].str[:2]).sum().sort_values(ascending=False, kind="stable")
    by_state = listing((f"{count:,} in state {state}" for state, count in jobs.items()), 3)
    return f"{jobs.sum():,} ({by_state})" if by_state else "none"


def _gaps(zone: Zone, years: Sequence[int]) -> dict[str, str]:
    """Say, for each location that has one, what it lacks."""
    cells, gaps = pd.MultiIndex.from_product([zone.places.index, years]), dict[str, str]()
    for side, noun in zip(_SIDES, ("residents", "jobs"), strict=True):
        totals = zone.flows.groupby([side, "year"])[_JOBS].sum().reindex(cells, fill_value=0).stack()
        gaps |= {code: f"{code} has no {skill} {noun} in {year}" for code, year, skill in totals.index[totals == 0]}
    return dict(sorted(gaps.items()))


def _merge(zone: Zone, incomplete: list[str]) -> Zone:
    places = zone.places
    complete = ~places.index.isin(incomplete)
    if not complete.any():
        raise InputError("No location has jobs and residents of every skill, so none can be merged. Use larger ones.")
    km = great_circle_km(places["latitude"].to_numpy(), places["longitude"].to_numpy())
    host = dict(zip(places.index, places.index, strict=True))
    for row in np.flatnonzero(~complete):
        nearby = complete & (places.index.str[:5] == places.index[row][:5])
        host[places.index[row]] = places.index[
            np.argmin(np.where(nearby if nearby.any() else complete, km[row], np.inf))
        ]
    flows = zone.flows.assign(**{side: zone.flows[side].map(host) for side in _SIDES})
    land = places["land"].groupby(places.index.map(host)).sum()
    merged = listing((f"{code} into {host[code]}" for code in incomplete), 20)
    note = (
        "Locations without jobs or residents of some skill are merged into the nearest complete one, in the same "
        f"county if there is one ({len(incomplete)}): {merged}."
    )
    return Zone(flows, places[complete].assign(land=land), [*zone.notes, note])


def _drop(zone: Zone, years: Sequence[int]) -> Zone:
    kept = zone
    # Dropping a location can take away another's last worker.
    while gaps := list(_gaps(kept, years)):
        kept = Zone(kept.flows[~kept.flows[_SIDES].isin(gaps).any(axis=1)], kept.places.drop(gaps), kept.notes)
    dropped = zone.places.index.difference(kept.places.index)
    jobs = zone.flows[_JOBS].sum().sum() - kept.flows[_JOBS].sum().sum()
    note = (
        f"Locations without jobs or residents of some skill are dropped ({len(dropped)}), with the {jobs:,} jobs of "
        f"people who live or work there: {listing(dropped, 20)}."
    )
    return Zone(kept.flows, kept.places, [*zone.notes, note])
