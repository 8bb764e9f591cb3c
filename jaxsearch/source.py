"""The package's own source files, as they were when it was imported."""

import hashlib
import os
from pathlib import Path

FOLDER = f"{Path(__file__).parent}{os.sep}"


def _stamps() -> dict[str, tuple[int, int]]:
    stamps, folders = {}, [FOLDER]
    while folders:
        with os.scandir(folders.pop()) as entries:
            for entry in entries:
                if entry.name.endswith(".py"):
                    stamps[entry.path] = (entry.stat().st_mtime_ns, entry.stat().st_size)
                elif entry.is_dir() and entry.name not in ("__pycache__", "configs"):
                    folders.append(entry.path)
    return stamps


def _readable_stamps() -> dict[str, tuple[int, int]]:
    try:
        return _stamps()
    except OSError:
        return {}


_AT_IMPORT = _readable_stamps()


def unchanged() -> bool:
    """Whether the files are still those that this process imports its code from."""
    return bool(_AT_IMPORT) and _readable_stamps() == _AT_IMPORT


def digest() -> str:
    """Return a digest of the files' names and contents."""
    found = hashlib.sha256()
    for path in sorted(_AT_IMPORT):
        found.update(path.removeprefix(FOLDER).encode() + hashlib.sha256(Path(path).read_bytes()).digest())
    return found.hexdigest()
