"""The bootstrap's draws on disk, one file for each chunk of replications."""

import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from jaxsearch.runner.store.writer import write_arrays

TABLE = "table "
"""Starts the name of an array of outcomes."""


class Chunks:
    """A folder of arrays with one row for each replication."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._seen = folder, dict[Path, NDArray]()

    def scan(self) -> dict[Path, NDArray]:
        """Return the replications in each file. A damaged file counts as not done."""
        for path in sorted(set(self.folder.glob("*.npz")) - self._seen.keys()):
            try:
                with np.load(path) as chunk:
                    self._seen[path] = chunk["replication"]
            except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
                continue
        return self._seen

    def done(self) -> set[int]:
        """Return the replications that are stored."""
        return {index for replications in self.scan().values() for index in replications.tolist()}

    def write(self, replications: Sequence[int], arrays: Mapping[str, NDArray]) -> None:
        """Store a chunk."""
        name = f"{replications[0]:06}-{replications[-1]:06}-{len(replications)}.npz"
        write_arrays(self.folder / name, {**arrays, "replication": np.array(replications)})

    def read(self, name: str, replications: Sequence[int]) -> NDArray:
        """Return the rows of one array for some stored replications, which are in increasing order."""
        found = None
        for path, held in self.scan().items():
            if (wanted := np.isin(held, replications)).any():
                with np.load(path) as chunk:
                    values = chunk[name]
                found = np.empty((len(replications), *values.shape[1:]), values.dtype) if found is None else found
                found[np.searchsorted(replications, held[wanted])] = values[wanted]
        assert found is not None, "Replications are read only once they are done."
        return found

    def take_parameters(self, other: "Chunks") -> None:
        """Copy the chunks of another folder that add a replication, without the outcomes that older ones hold."""
        done = self.done()
        for path, replications in other.scan().items():
            if not done.issuperset(replications.tolist()):
                with np.load(path) as chunk:
                    self.write(replications.tolist(), {x: chunk[x] for x in chunk if not x.startswith(TABLE)})
