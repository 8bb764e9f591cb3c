"""People's histories, arranged so that their likelihood needs no padding.

A spell out of work or with a seen wage is in a known state, and its terms are looked up. Only a run of jobs without
wages has to be summed over bins.
"""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

FIRST, FIRST_WITH_START, FROM_UNEMPLOYMENT, FROM_JOB = range(4)
"""How a spell comes about. The second is a first spell whose elapsed time is seen whole."""


class Episodes(NamedTuple):
    """Some spells. Codes are positions in the model's labels, and what does not apply is 0."""

    person: Array
    market: Array
    residence: Array
    employed: Array
    workplace: Array
    wage: Array
    exposure: Array
    """The duration plus the elapsed time."""
    arrival: Array
    left: Array
    wage_before_seen: Array
    workplace_before: Array
    wage_before: Array
    wage_after_seen: Array
    workplace_after: Array
    wage_after: Array


class Groups(NamedTuple):
    """The distinct sets of traits that give people their chances of each skill."""

    market: Array
    skill: Array
    """-1 if it is latent."""
    education: Array
    female: Array


class Spells(eqx.Module):
    """The histories of the people of all markets, who are sorted by market and name."""

    known: Episodes
    switches: Episodes
    """The known spells that follow a job with a seen wage and are jobs."""
    leavers: Episodes
    """The known spells that end with a departure from the dwelling."""
    earners: Episodes
    """The first spells with a seen wage."""
    hidden: tuple[Episodes, ...]
    """The first, second, ... spell of each run without wages. Longer runs come first, so each layer is a prefix."""
    groups: Groups
    group: Array
    market: Array
    names: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, frame: pd.DataFrame, markets: Sequence[str], skills: Sequence[str]) -> "Spells":
        """Arrange a valid spells table that is sorted by market, person and order."""
        first, employed = (frame["order"] == 1).to_numpy(), frame["workplace"].notna().to_numpy()
        seen, wage = frame["wage"].notna().to_numpy(), frame["wage"].fillna(0.0).to_numpy()
        workplace, elapsed = (frame["workplace"] == "Z").to_numpy(dtype=int), frame["elapsed"].to_numpy()
        market = pd.Index(markets).get_indexer(frame["market"])
        whole = np.isfinite(elapsed) & (frame["elapsed_censored"] != 1).to_numpy()
        later = np.where(np.roll(employed, 1), FROM_JOB, FROM_UNEMPLOYMENT)
        columns = (
            np.cumsum(first) - 1,
            market,
            (frame["residence"] == "Z").to_numpy(dtype=int),
            employed,
            workplace,
            wage,
            frame["duration"].to_numpy() + np.nan_to_num(elapsed),
            np.where(first, np.where(whole, FIRST_WITH_START, FIRST), later),
            (frame["exit"] == "left").to_numpy(),
            *(after_seen := np.roll(seen, 1) & ~first, np.roll(workplace, 1), np.roll(wage, 1)),
            *(np.roll(seen & ~first, -1), np.roll(workplace, -1), np.roll(wage, -1)),
        )

        def episodes(rows: np.ndarray) -> Episodes:
            return Episodes(*(jnp.asarray(column[rows]) for column in columns))

        hidden = employed & ~seen
        starts = hidden & (first | ~np.roll(hidden, 1))
        lengths = np.bincount(np.cumsum(starts)[hidden] - 1)
        longest = np.argsort(-lengths, kind="stable")
        begins, lengths = np.flatnonzero(starts)[longest], lengths[longest]
        layers = tuple(episodes(begins[lengths > depth] + depth) for depth in range(lengths.max(initial=0)))

        people = frame[first]
        skill = pd.Index(skills, dtype=object).get_indexer(people["skill"].astype(object))
        traits = np.column_stack([market[first], skill, people[["education", "female"]].fillna(0.0)])
        distinct, group = np.unique(traits, axis=0, return_inverse=True)
        groups = Groups(*map(jnp.asarray, (*distinct.T[:2].astype(int), *distinct.T[2:])))
        subsets = (~hidden, seen & after_seen, ~hidden & (frame["exit"] == "left").to_numpy(), seen & first)
        known, switches, leavers, earners = map(episodes, subsets)
        by_person = jnp.asarray(group.ravel()), jnp.asarray(market[first])
        return cls(known, switches, leavers, earners, layers, groups, *by_person, tuple(people["person"]))
