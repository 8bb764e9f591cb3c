"""Writing a results folder. Its record never lists a table that is outdated or not yet whole."""

import io
import secrets
import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsearch.files import write_whole
from jaxsearch.results import RECORD, REPORT, StoredRun, read_record, record_text, table_path, table_text, text_columns
from jaxsearch.runner.store.folder import OwnFiles, refuse_links

ESTIMATE_FILE = "estimate.npz"
PARAMETER_DRAWS = "bootstrap"
_STATE_DIGITS = 16


def state_folder(folder: Path, fingerprint: str) -> Path:
    """Return where a run keeps its estimate and its draws."""
    return folder / "state" / fingerprint[:_STATE_DIGITS]


def make_fingerprint(digest: str, continuing: str | None = None) -> str:
    """Return the name of the state folder, followed by the end of the config's digest.

    Each new estimation gets a random name, so that a straggling job of an earlier one cannot write into its folder.
    """
    return (continuing or secrets.token_hex(_STATE_DIGITS))[:_STATE_DIGITS] + digest[_STATE_DIGITS:]


def array_bytes(arrays: Mapping[str, ArrayLike]) -> bytes:
    """Return arrays as the content of an .npz file, without pickles."""
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **{name: np.asarray(array) for name, array in arrays.items()})
    return buffer.getvalue()


def write_arrays(path: Path, arrays: Mapping[str, ArrayLike]) -> None:
    """Write arrays as an .npz file."""
    write_whole(path, array_bytes(arrays))


class Store:
    """A results folder whose lock the caller holds."""

    def __init__(self, folder: Path, record: dict[str, Any]) -> None:
        refuse_links(folder, "state")
        self.folder, self.record = folder, record
        self.files = OwnFiles(folder, record["files"], self.save)

    @property
    def state(self) -> Path:
        """The folder of the estimate and the draws."""
        return state_folder(self.folder, self.record["fingerprint"])

    @property
    def stages(self) -> dict[str, Any]:
        """The record of each stage."""
        return self.record["stages"]

    @property
    def results(self) -> StoredRun:
        """The folder as it stands."""
        return StoredRun(self.folder, read_record(self.folder))

    def clear(self) -> None:
        """Remove every result."""
        self.withdraw_report()
        self.drop(list(self.stages))
        shutil.rmtree(self.state, ignore_errors=True)

    def withdraw_report(self) -> None:
        """Remove the report and the LaTeX tables, before a change outdates them."""
        self.record["status"] = "running"
        self.files.remove([name for name in self.files.names if not name.startswith("tables/")])

    def write_report(self, files: Mapping[str, str]) -> None:
        """Replace the report and the LaTeX tables."""
        self.files.remove([name for name in self.files.names if not (name.startswith("tables/") or name in files)])
        self.files.write(files)

    def drop(self, stages: Iterable[str] = ()) -> None:
        """Forget some stages, and remove every table that no stage lists."""
        for name in stages:
            self.stages.pop(name, None)
        # The record stops vouching for the files before they go, so an interruption here leaves no false result.
        self.save()
        listed = {table_path(name) for entry in self.stages.values() for name in entry["tables"]}
        self.files.remove([name for name in self.files.names if name.startswith("tables/") and name not in listed])

    def finished(self, stage: str) -> dict[str, Any] | None:
        """Return the record of a stage that converged and still has all its tables."""
        entry = self.stages.get(stage)
        whole = entry and all((self.folder / table_path(name)).is_file() for name in entry["tables"])
        return entry if entry and whole and entry["converged"] else None

    def commit(
        self, stage: str, entry: dict[str, Any], tables: Mapping[str, pd.DataFrame], extend: bool = False
    ) -> None:
        """Store a stage's tables, then its record. With `extend`, its earlier tables stay."""
        self.files.claim(map(table_path, tables))
        listed = self.stages[stage]["tables"] if extend else {}
        if not extend and self.stages.pop(stage, None):
            self.save()
        self.files.write({table_path(name): table_text(table) for name, table in tables.items()})
        self.stages[stage] = entry | {"tables": listed | {name: text_columns(table) for name, table in tables.items()}}
        self.drop()

    def arrange(self, order: Iterable[str]) -> None:
        """List the stages in the order of a fresh run, whichever were computed last."""
        for name in order:
            if name in self.stages:
                self.stages[name] = self.stages.pop(name)

    def claim_report(self) -> None:
        """Find out before any work whether the report can be written."""
        self.files.claim([REPORT])

    def save(self) -> None:
        """Write the record."""
        self.record["warnings"] = [f"{name}: {text}" for name, x in self.stages.items() for text in x["warnings"]]
        write_whole(self.folder / RECORD, record_text(self.record))
