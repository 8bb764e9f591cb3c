"""Keeping the folder of compiled programs usable. JAX itself never replaces an entry that is there."""

import re
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import filelock
import jax

# JAX writes a program, and then the time of its last use in a second file.
_ENTRY = re.compile(r"(.+-[0-9a-f]+)-(cache|atime)")
_LOCK_SECONDS = 10


def _lock(folder: Path) -> filelock.BaseFileLock:
    """Return the lock that JAX holds while it writes an entry."""
    return filelock.FileLock(folder / ".lockfile", timeout=_LOCK_SECONDS)


def _orphans(folder: Path) -> list[Path]:
    entries = {match.groups() for path in folder.iterdir() if (match := _ENTRY.fullmatch(path.name))}
    whole = {key for key, part in entries if part == "cache" and (key, "atime") in entries}
    return [folder / f"{key}-{part}" for key, part in entries if key not in whole]


def remove_orphans(folder: Path) -> None:
    """Remove what an interrupted write left behind. One such file makes every later write fail."""
    with suppress(OSError):
        if _orphans(folder):
            with _lock(folder):
                for path in _orphans(folder):
                    path.unlink()


@cache
def replace_damaged_entries() -> None:
    """Have an entry that fails to load removed, so that JAX compiles the program again and stores it.

    Only loading shows the damage, and JAX has no public hook there. If it renames this one, it is back to warning.
    """
    from jax._src import compilation_cache

    if (load := getattr(compilation_cache, "get_executable_and_time", None)) is None:
        return

    def load_or_remove(cache_key: str, *arguments: Any, **options: Any) -> Any:
        try:
            return load(cache_key, *arguments, **options)
        except (OSError, MemoryError):
            raise
        except Exception:  # Each compressor, and XLA, has its own error.
            folder = Path(jax.config.values["jax_compilation_cache_dir"])
            with _lock(folder):
                for part in ("cache", "atime"):
                    (folder / f"{cache_key}-{part}").unlink(missing_ok=True)
            return None, None

    compilation_cache.get_executable_and_time = load_or_remove
