"""Reading a panel of firms, and listing the paths through the firm's states that each history allows."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array
from numpy.typing import NDArray

from jaxsearch.bounds import NON_NEGATIVE, POSITIVE, UNIT
from jaxsearch.data.tables import Column, Schema, Table
from jaxsearch.models.zones.equations import CLAIMS, TAXES
from jaxsearch.models.zones.model import Zones
from jaxsearch.models.zones.parameters import LOCATIONS

_CLAIMS = [f"{tax}_claim" for tax in TAXES]
SCHEMA = Schema(
    (
        *(Column(name, "id") for name in ("market", "firm", "skill", "location")),
        Column("year"),
        Column("wage", bounds=POSITIVE, blank=True),
        Column("sector", "id", required=False),
        Column("years_in_zone", bounds=NON_NEGATIVE, required=False, blank=True),
        *(Column(name, bounds=UNIT, required=False, blank=True) for name in _CLAIMS),
    ),
    ("market", "firm", "year"),
)
UNSEEN_REGIME = len(CLAIMS)
STAY, GO, LAST_YEAR = range(3)


class Years(NamedTuple):
    """One row for each year of each path. A firm first seen in the zone has a path for each possible tenure."""

    path: Array
    firm: Array
    cell: Array
    """Numbers the market, the sector and the skill."""
    state: Array
    certain: Array
    """Whether all the firm's paths share this state."""
    regime: Array
    bin: Array
    """The number of bins, if the wage is missing."""
    action: Array


class FirmPanel(NamedTuple):
    """A panel as arrays."""

    years: Years
    starts: Array
    """The first row of each path."""
    firm_market: Array
    sectors: tuple[str, ...]
    counts: NDArray
    """Firms by market and sector."""


def read_panel(table: Table, model: Zones) -> FirmPanel:
    """Check the panel, and expand it into paths."""
    frame = table.frame.reindex(columns=[column.name for column in SCHEMA.columns])
    frame = frame.assign(
        sector=table.frame.get("sector", "all"), rank=table.codes("market", model.markets, "locations")
    )
    table = Table(frame := frame.sort_values(["rank", "firm", "year"]), table.origin)

    def refuse(faulty: Any, message: str) -> None:
        if np.any(faulty):
            table.fail(int(np.argmax(faulty)), message)

    first = ~frame.duplicated(["market", "firm"]).to_numpy()
    firm, zone = np.cumsum(first) - 1, table.codes("location", LOCATIONS, "A and Z")
    sector, sectors = pd.factorize(frame["sector"], sort=True)
    market, skill = frame["rank"].to_numpy(), table.codes("skill", model.skills, "the skills table")
    cell = (market * len(sectors) + sector) * len(model.skills) + skill
    refuse(~first & (frame["year"].diff() != 1), "the year before is missing. Give what follows a gap a new firm name.")
    refuse(~first & (cell != np.roll(cell, 1)), "the firm's skill or sector differs from the year before.")
    claims = frame[_CLAIMS].to_numpy(dtype=float)
    blank = np.isnan(claims).all(1)
    refuse(~blank & ~np.isin(claims, (0, 1)).all(1), f"give all of {', '.join(_CLAIMS)} as 0 or 1, or none of them.")
    regime = np.where(blank, UNSEEN_REGIME, np.nan_to_num(claims) @ [1, 2, 4]).astype(int)
    stated = frame["years_in_zone"].to_numpy(dtype=float)
    refuse(first & (zone == 1) & ((stated < 1) | (stated % 1 > 0)), "years_in_zone must be 1 in the first year there.")

    relieved = np.pad(np.asarray(model.relief_scale) * np.asarray(model.relief_schedule), 1) > 0
    run = np.cumsum(first | (zone != np.roll(zone, 1))) - 1
    begins, opening = np.flatnonzero(np.diff(run, prepend=-1)), np.flatnonzero(first)
    tenure, inherited = (np.arange(len(frame)) - begins[run] + 1) * zone, first[begins][run] & (zone == 1)
    unknown = (zone == 1)[opening] & np.isnan(stated[opening])
    paths = np.where(unknown, len(relieved) - 1, 1)
    owner = np.repeat(np.arange(len(opening)), paths)
    head_start = _count_within(paths) + (np.nan_to_num(stated[opening], nan=1).astype(int) - 1)[owner]
    lengths = np.bincount(firm)[owner]
    path = np.repeat(np.arange(len(owner)), lengths)
    row = opening[owner][path] + _count_within(lengths)
    state = np.minimum(tenure[row] + inherited[row] * head_start[path], len(relieved) - 1)

    barred = ~np.isin(regime[row], (0, UNSEEN_REGIME)) & ~relieved[state]
    possible = np.bincount(path, barred) == 0
    lost = np.bincount(owner, possible) == 0
    refuse(
        (np.bincount(row, barred, len(frame)) > 0) & lost[firm],
        "this claim has probability zero: the firm is in A, or in a year without relief. Clear the claims, or correct "
        "years_in_zone or params.relief_schedule.",
    )
    kept = possible[path]
    row, state, path = row[kept], state[kept], (np.cumsum(possible) - 1)[path[kept]]
    wage, action = frame["wage"].to_numpy(), np.where(np.roll(first, -1), LAST_YEAR, zone != np.roll(zone, -1))
    bins = np.where(np.isnan(wage), model.numerics.wage_bins, np.asarray(model.bin_of(np.nan_to_num(wage))))
    certain = ~(inherited & unknown[firm])
    years = Years(
        *map(jnp.asarray, (path, firm[row], cell[row], state, certain[row], regime[row], bins[row], action[row]))
    )
    counts = np.zeros((len(model.markets), len(sectors)))
    np.add.at(counts, (market[first], sector[first]), 1)
    return FirmPanel(years, jnp.asarray(np.flatnonzero(first[row])), jnp.asarray(market[first]), tuple(sectors), counts)


def _count_within(sizes: NDArray) -> NDArray:
    """Return 0, 1, ... up to each size in turn."""
    return np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)
