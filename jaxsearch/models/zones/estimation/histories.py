"""Reading the spells table, and finding and explaining histories that the model cannot produce."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsearch.bounds import NON_NEGATIVE, POSITIVE, UNIT, Bounds
from jaxsearch.data.tables import Column, Schema, Table
from jaxsearch.errors import listing
from jaxsearch.models.zones.estimation.spells import FROM_JOB, FROM_UNEMPLOYMENT, Spells
from jaxsearch.models.zones.parameters import LOCATIONS, STATUSES, Parameters
from jaxsearch.models.zones.solve.flows import Workers

EXITS = ("job", "layoff", "left", "censored")
_OPTIONAL: dict[str, Any] = {"required": False, "blank": True}
SCHEMA = Schema(
    (
        *(Column(name, "id") for name in ("market", "person", "residence", "exit")),
        Column("order", bounds=Bounds(1)),
        Column("workplace", "id", blank=True),
        Column("wage", bounds=POSITIVE, blank=True),
        Column("duration", bounds=NON_NEGATIVE),
        Column("skill", "id", **_OPTIONAL),
        Column("education", **_OPTIONAL),
        Column("female", bounds=UNIT, **_OPTIONAL),
        Column("elapsed", bounds=NON_NEGATIVE, **_OPTIONAL),
        Column("elapsed_censored", bounds=UNIT, **_OPTIONAL),
    ),
    ("market", "person", "order"),
)


class Histories(NamedTuple):
    """A spells table that is ready for the likelihood."""

    spells: Spells
    frame: pd.DataFrame
    """Sorted, and without the wages in `wage_cuts`."""
    wage_cuts: pd.DataFrame
    notes: list[str]


def read_histories(table: Table, p: Parameters) -> Histories:
    """Check the table against the model's labels, and treat as missing each wage that no worker would accept."""
    absent = dict.fromkeys(("education", "female", "elapsed_censored"), 0.0) | {"skill": None, "elapsed": np.nan}
    frame = table.frame.assign(**{name: value for name, value in absent.items() if name not in table.frame})
    rank = table.codes("market", p.markets, "the locations table")
    frame = frame.assign(rank=rank).sort_values(["rank", "person", "order"]).drop(columns="rank")
    _check(Table(frame, table.origin), p)
    notes, wage = [], frame["wage"].to_numpy()
    if off_grid := int(np.sum((wage < float(p.minimum_wage)) | (wage > float(p.maximum_wage)))):
        notes.append(
            f"{table.origin}: {off_grid} wages lie outside minimum_wage to maximum_wage. They count as in the first or "
            "the last bin."
        )
    dropped = _wage_cuts(Table(frame, table.origin), p)
    cuts = frame.loc[dropped, ["market", "person", "order", "workplace", "wage"]].astype({"order": int})
    if len(cuts):
        notes.append(
            f"{table.origin}: {len(cuts)} wages belong to job-to-job moves that cut the wage net of commuting by a bin "
            f"or more (lines {listing(map(str, cuts.index))}). Such a move has probability zero, so these wages are "
            "treated as missing; tables/wage_cuts.csv lists them. If they are many, offer rates on the job are biased."
        )
    frame = frame.assign(wage=frame["wage"].mask(dropped))
    return Histories(Spells.of(frame, p.markets, p.skills), frame, cuts, notes)


def _check(table: Table, p: Parameters) -> None:
    frame = table.frame

    def refuse(faulty: Any, message: str) -> None:
        if np.any(faulty):
            table.fail(int(np.argmax(faulty)), message)

    table.codes("residence", LOCATIONS, "A and Z")
    table.codes("exit", EXITS, "the kinds of exit")
    for name, labels, where in (("workplace", LOCATIONS, "A and Z"), ("skill", p.skills, "the skills table")):
        Table(frame[frame[name].notna()], table.origin).codes(name, labels, where)
    place = frame.groupby(["market", "person"], sort=False).cumcount().to_numpy() + 1
    refuse(frame["order"] != place, "order must count a person's spells from 1, without gaps.")
    first, employed, ending = place == 1, frame["workplace"].notna().to_numpy(), frame["exit"].to_numpy()
    last, goes_on = np.roll(first, -1), np.isin(ending, ("job", "layoff"))
    refuse(goes_on & last, "an exit by job or layoff needs a next spell. Add it, with a duration of 0 if need be.")
    refuse(~goes_on & ~last, "this exit ends the history, but the person has a later spell. Give that a new person.")
    refuse((ending == "layoff") & ~employed, "the exit is a layoff, but workplace is blank. Correct one of them.")
    refuse((ending == "job") & ~np.roll(employed, -1), "the exit is to a job, but the next spell has no workplace.")
    refuse((ending == "layoff") & np.roll(employed, -1), "the exit is a layoff, but the next spell has a workplace.")
    refuse(~employed & frame["wage"].notna(), "there is a wage but no workplace. Give the workplace or clear the wage.")
    refuse(~first & frame["elapsed"].notna(), "elapsed belongs to first spells only. Clear it.")
    refuse(~frame["elapsed_censored"].fillna(0).isin([0, 1]), "elapsed_censored must be 0 or 1.")
    for name in ("residence", "skill", "education", "female"):
        codes = pd.factorize(frame[name])[0]
        fix = "End the history with the exit `left`." if name == "residence" else "Repeat it on every row."
        refuse(~first & (codes != np.roll(codes, 1)), f"{name} differs from the person's spell before. {fix}")
    blank = frame[["education", "female"]].isna().any(axis=1)
    refuse(frame["skill"].isna() & blank, "a person of latent skill needs education and female. Fill them in.")


def _wage_cuts(table: Table, p: Parameters) -> NDArray[np.bool_]:
    """Mark the wages to drop, by following the lowest bin that each job of a chain can be in."""
    frame, bins = table.frame, p.numerics.wage_bins
    market = pd.Index(p.markets).get_indexer(frame["market"])
    home, work = ((frame[name] == "Z").to_numpy(dtype=int) for name in ("residence", "workplace"))
    cost = np.asarray(p.commuting_costs() / p.bin_width)[market, home, work]
    employed, order = frame["workplace"].notna().to_numpy(), frame["order"].to_numpy()
    switch = employed & np.roll(employed, 1) & (order > 1)
    seen, own = frame["wage"].notna().to_numpy(), np.asarray(p.bin_of(frame["wage"].fillna(0.0).to_numpy()))
    chain, given_up = np.cumsum(~switch), np.zeros(len(frame), dtype=bool)
    while True:
        lowest, dropped = np.where(seen & ~given_up, own, 0), given_up.copy()
        for rows in (np.flatnonzero(switch & (order == place)) for place in np.unique(order[switch])):
            least = np.maximum(np.floor(lowest[rows - 1] + cost[rows] - cost[rows - 1] - 1 + 1e-9) + 1, 0)
            dropped[rows] |= seen[rows] & (own[rows] < least)
            lowest[rows] = np.where(seen[rows] & ~dropped[rows], own[rows], least)
        if not (stuck := np.flatnonzero(lowest >= bins)).size:
            return dropped
        # No wage on the grid makes up for the longer commute, so the wage before has to go too.
        for row in stuck[np.unique(chain[stuck], return_index=True)[1]]:
            if not (earlier := np.flatnonzero((chain[:row] == chain[row]) & seen[:row] & ~dropped[:row])).size:
                table.fail(
                    int(row),
                    "this job-to-job move has probability zero: no wage on the grid makes up for its longer commute. "
                    "Lower commuting_toll or commuting_cost, or raise maximum_wage.",
                )
            given_up[earlier[-1]] = True


def explain_impossible(p: Parameters, workers: Workers, contributions: NDArray) -> str | None:
    """Say who has a history of probability zero, and why."""
    assert p.spells is not None
    if not (people := np.flatnonzero(np.isneginf(contributions))).size:
        return None
    reasons = []
    for person in people[:3]:
        market = p.markets[int(p.spells.market[person])]
        reason = next(_zero_terms(p, p.spells, workers, person), "no skill and no wages fit all of its spells together")
        reasons.append(f"person {p.spells.names[person]!r} in {market!r}: {reason}")
    return (
        f"{len(people)} histories have probability zero, so the log likelihood is minus infinity. First, "
        f"{'; '.join(reasons)}. Make that rate or share positive, or clear the wage."
    )


def _zero_terms(p: Parameters, spells: Spells, workers: Workers, person: int) -> Iterator[str]:
    market, skill = int(spells.market[person]), int(spells.groups.skill[spells.group[person]])
    skills = slice(None) if skill < 0 else slice(skill, skill + 1)
    own = jax.tree.map(lambda x: np.asarray(x)[market, skills], workers)
    cost = np.asarray(p.commuting_costs() / p.bin_width)[market]
    for episodes in (spells.known, *spells.hidden):
        for row in np.flatnonzero(np.asarray(episodes.person) == person):
            spell = type(episodes)(*(np.asarray(x)[row] for x in episodes))
            home, work, wage_bin = spell.residence, spell.workplace, int(p.bin_of(spell.wage))
            place, states = LOCATIONS[work], slice(1, None) if spell.employed else slice(1)
            if spell.left and not (own.exit_rate + own.move_rate)[:, home, states].any():
                yield f"it ends by leaving, but nobody leaves {LOCATIONS[home]}"
            if not spell.employed:
                continue
            if spell.wage and not own.offers[:, work, wage_bin].any():
                yield f"the wage {spell.wage:g} is in bin {wage_bin}, where the offer_share of {place} is 0"
            if spell.arrival in (FROM_UNEMPLOYMENT, FROM_JOB):
                status = int(spell.arrival == FROM_JOB)
                if not own.offer_rate[:, status, work, home].any():
                    yield f"the offer_rate from {place} to the {STATUSES[status]} of {LOCATIONS[home]} is 0"
            elif not own.employed[:, home, work].any():
                yield f"no resident of {LOCATIONS[home]} works in {place} in the steady state"
            gain = wage_bin - int(p.bin_of(spell.wage_before)) + cost[home, spell.workplace_before] - cost[home, work]
            if spell.wage and spell.wage_before_seen and gain <= -1:
                yield f"the move from a wage of {spell.wage_before:g} to {spell.wage:g} is a cut net of commuting"
