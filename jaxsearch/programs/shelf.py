"""The folder in which programs, and what tracing found out about them, are kept between runs.

Entries are pickles, as JAX's own serialised programs are. Like machine code, they are read only from the user's
private cache, and never from a results folder.
"""

import hashlib
import io
import os
import pickle
import uuid
import zlib
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jaxsearch.programs.keys import ABSENT

_CHECKSUM_BYTES = 32


class _Pickler(pickle.Pickler):
    def persistent_id(self, value: Any) -> str | None:
        return "absent" if value is ABSENT else None


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, _: Any) -> Any:
        return ABSENT


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


@dataclass
class Shelf:
    """Values by key. An entry that is missing, damaged or cannot be written only costs the time to make it again."""

    folder: Path
    most_bytes: int
    _written: float = float("inf")

    def get(self, key: str) -> Any:
        """Return a value, or None."""
        path = self.folder / key
        try:
            stored = path.read_bytes()
        except OSError:
            return None
        if stored[:_CHECKSUM_BYTES] != _checksum(key, content := stored[_CHECKSUM_BYTES:]):
            return None
        with suppress(OSError):
            os.utime(path)
        try:
            return _Unpickler(io.BytesIO(zlib.decompress(content))).load()
        except (AttributeError, ImportError, pickle.UnpicklingError):
            return None

    def put(self, key: str, value: Any) -> None:
        """Store a value, if it comes back from a pickle as an equal one."""
        try:
            _Pickler(buffer := io.BytesIO()).dump(value)
            if _Unpickler(io.BytesIO(buffer.getvalue())).load() != value:
                return
        except (AttributeError, TypeError, ValueError, pickle.PickleError):
            return
        content, partial = zlib.compress(buffer.getvalue(), 1), self.folder / f"partial-{uuid.uuid4().hex}"
        with suppress(OSError):
            self.folder.mkdir(mode=0o700, exist_ok=True)
            self._make_room(len(content))
            partial.write_bytes(_checksum(key, content) + content)
            partial.replace(self.folder / key)
        with suppress(OSError):
            partial.unlink(missing_ok=True)

    def _make_room(self, size: int) -> None:
        """Remove the entries that were used longest ago. The folder is listed only once in many writes."""
        self._written += size
        if self._written < self.most_bytes / 10:
            return
        self._written, room, entries = size, 0.9 * self.most_bytes - size, []
        for path in self.folder.iterdir():
            with suppress(FileNotFoundError):
                entries.append((path.stat(), path))
        for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            if (room := room - status.st_size) < 0:
                path.unlink(missing_ok=True)


_current: Shelf | None = None


def keep_in(shelf: Shelf | None) -> None:
    """Choose where this process keeps its programs."""
    global _current
    _current = shelf


def current() -> Shelf | None:
    """Return where this process keeps its programs, if anywhere."""
    return _current
