"""Saving a search after every round, so that a killed estimation goes on from there.

A checkpoint is only a starting value. The search that reads one judges convergence anew, so a stale or damaged file
can cost time but cannot change a verdict.
"""

import hashlib
import itertools
import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from jaxsearch.files import write_whole

_place: ContextVar[tuple[Path, Iterator[int]] | None] = ContextVar("checkpoints", default=None)


@contextmanager
def checkpoints(folder: str | Path | None) -> Iterator[None]:
    """Keep the progress of every search within this block in `folder`. None leaves things as they are."""
    token = _place.set(_place.get() if folder is None else (Path(folder), itertools.count(1)))
    try:
        yield
    finally:
        _place.reset(token)


@dataclass(frozen=True)
class Checkpoint:
    """The file of one search. Without a path, nothing is kept."""

    path: Path | None = None

    @classmethod
    def of_next_search(cls, names: Sequence[str], start: NDArray) -> "Checkpoint":
        """Return the file that a search has by its turn within the block, its parameters and its start."""
        if (place := _place.get()) is None:
            return cls()
        digest = hashlib.sha256(json.dumps([list(names), [f"{x:.9g}" for x in start]]).encode()).hexdigest()
        return cls(place[0] / f"search-{next(place[1])}-{digest[:12]}.json")

    def load(self, size: int) -> tuple[NDArray, int] | None:
        """Return the last free parameters and the number of their round, if they were saved whole."""
        try:
            saved = json.loads(self.path.read_text()) if self.path else {}
            x, rounds = np.array(saved["values"], dtype=float), int(saved["round"])
        except (OSError, ValueError, KeyError, TypeError):
            return None
        return (x, rounds) if x.shape == (size,) and np.isfinite(x).all() else None

    def save(self, x: NDArray, rounds: int) -> None:
        """Keep the free parameters from which a round starts."""
        if self.path:
            write_whole(self.path, json.dumps({"round": rounds, "values": x.tolist()}))
