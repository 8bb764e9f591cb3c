"""Writing a results folder: one writer at a time, whole files, and a list of everything written."""

import io
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from filelock import FileLock, Timeout
from numpy.typing import ArrayLike

from jaxsearch.errors import InputError
from jaxsearch.files import PARTIAL_SUFFIX, write_whole
from jaxsearch.results import RECORD, Results, read_record, record_text, table_path, table_text, text_columns

_LOCK = ".jaxsearch.lock"


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold a folder against other runs. The system drops the lock when its process dies, however it dies."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(folder / _LOCK).acquire(timeout=0)
    except Timeout:
        raise InputError(f"Another run is writing to {folder}. Wait for it, or choose another --out.") from None
    except OSError as error:
        raise InputError(f"Cannot write results to {folder}: {error.strerror}. Choose another --out.") from None
    with lock:
        yield


def state_folder(folder: Path, fingerprint: str) -> Path:
    """Return where a run keeps what it needs to resume.

    The name holds the fingerprint, so that a straggling job of an earlier config cannot write into it.
    """
    return folder / "state" / fingerprint[:16]


def write_arrays(path: Path, arrays: Mapping[str, ArrayLike]) -> None:
    """Write arrays as an .npz file, without pickles."""
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **{name: np.asarray(array) for name, array in arrays.items()})
    write_whole(path, buffer.getvalue())


class Store:
    """A results folder whose lock the caller holds."""

    def __init__(self, folder: Path, record: dict[str, Any]) -> None:
        self.folder, self.record = folder, record
        self.state = state_folder(folder, record["fingerprint"])

    @classmethod
    def open(cls, folder: Path, header: dict[str, Any], force: bool) -> "Store":
        """Resume the folder's run if it is this one, and otherwise start anew where that destroys nothing."""
        fresh: dict[str, Any] = {"stages": {}, "files": []}
        if (folder / RECORD).exists():
            earlier = cls(folder, read_record(folder))
            if force:
                earlier._clear()
            elif reason := _difference(earlier.record, header):
                raise InputError(
                    f"{folder} holds results from {reason}. Choose another --out, or replace them with --force."
                )
            else:
                fresh = {key: earlier.record[key] for key in fresh}
        store = cls(folder, header | fresh)
        store.claim("report.html")
        for partial in {
            path for name in store.record["files"] for path in (folder / name).parent.glob(f".*{PARTIAL_SUFFIX}")
        }:
            partial.unlink()
        return store

    def _clear(self) -> None:
        # The record stops vouching for the files before they go, so an interruption here leaves no false result.
        self.record["stages"] = {}
        self.save("running")
        root = self.folder.resolve()
        for path in (root / name for name in self.record["files"]):
            if root in path.parent.resolve().parents or path.parent.resolve() == root:
                path.unlink(missing_ok=True)
                for parent in path.relative_to(root).parents[:-1]:
                    with suppress(OSError):
                        (root / parent).rmdir()
        shutil.rmtree(self.state, ignore_errors=True)

    @property
    def results(self) -> Results:
        """The folder as it stands."""
        return Results(self.folder, read_record(self.folder))

    def claim(self, *names: str) -> None:
        """List files as ours before writing them, unless someone else's is in the way."""
        new = [name for name in names if name not in self.record["files"]]
        for path in (self.folder / name for name in new if (self.folder / name).exists()):
            raise InputError(f"{path} is in the way, and jaxsearch did not write it. Move it, or choose another --out.")
        self.record["files"] += new
        self.save()

    def write(self, files: Mapping[str, str]) -> None:
        """Write text files by their paths within the folder."""
        self.claim(*files)
        for name, content in files.items():
            write_whole(self.folder / name, content)

    def finished(self, stage: str) -> dict[str, Any] | None:
        """Return the record of a stage that converged and still has all its tables."""
        entry = self.record["stages"].get(stage)
        whole = entry and all((self.folder / table_path(name)).is_file() for name in entry["tables"])
        return entry if whole and entry["converged"] else None

    def commit(self, stage: str, entry: dict[str, Any], tables: Mapping[str, pd.DataFrame]) -> None:
        """Store a stage's tables, then its record."""
        stale = self.record["stages"].pop(stage, {"tables": {}})["tables"].keys() - tables.keys()
        self.claim(*map(table_path, tables))
        for name, table in tables.items():
            write_whole(self.folder / table_path(name), table_text(table))
        for name in stale:
            (self.folder / table_path(name)).unlink(missing_ok=True)
        self.record["stages"][stage] = entry | {"tables": {name: text_columns(table) for name, table in tables.items()}}
        self.save()

    def save(self, status: str | None = None) -> None:
        """Write the record."""
        stages = self.record["stages"]
        self.record["status"] = status or self.record["status"]
        self.record["warnings"] = [f"{name}: {text}" for name, stage in stages.items() for text in stage["warnings"]]
        write_whole(self.folder / RECORD, record_text(self.record))


def _difference(earlier: Mapping[str, Any], header: Mapping[str, Any]) -> str | None:
    if changed := [name for name, digest in header["inputs"].items() if earlier["inputs"].get(name) != digest]:
        return f"other data ({', '.join(changed)})"
    if earlier["fingerprint"] != header["fingerprint"]:
        return "another config"
    if earlier["versions"]["jaxsearch"] != header["versions"]["jaxsearch"]:
        return f"jaxsearch {earlier['versions']['jaxsearch']}"
    return None
