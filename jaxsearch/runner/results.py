"""The results object that users hold. Opening one imports no JAX, and runs no code of a model."""

from dataclasses import dataclass
from pathlib import Path

from jaxsearch.results import StoredRun, read_record


@dataclass(frozen=True, repr=False)
class Results(StoredRun):
    """A results folder."""


def load_results(folder: str | Path) -> Results:
    """Open the results of a run, finished or not."""
    return Results(Path(folder), read_record(Path(folder)))
