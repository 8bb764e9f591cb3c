"""Writing within a folder that may have come from someone else: one writer at a time, and nothing outside it."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from jaxsearch.errors import InputError
from jaxsearch.files import PARTIAL_SUFFIX, write_whole

_LOCK = ".jaxsearch.lock"


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold a folder against other runs. The system drops the lock when its process dies, however it dies."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(unlinked(folder, _LOCK)).acquire(timeout=0)
    except Timeout:
        raise InputError(f"Another run is writing to {folder}. Wait for it, or choose another --out.") from None
    except OSError as error:
        raise InputError(f"Cannot write results to {folder}: {error.strerror}. Choose another --out.") from None
    with lock:
        yield


def unlinked(folder: Path, name: str | Path) -> Path:
    """Return a path within a folder, unless `..` or a link on the way could lead out of it."""
    if Path(name).anchor or ".." in Path(name).parts:
        raise InputError(f"{name} would lie outside {folder}, whose record is damaged. Choose another folder.")
    path = folder
    for part in Path(name).parts:
        above, path = path, path / part
        # Comparing resolved paths also finds the junctions of Windows, which are no symbolic links.
        if path.is_symlink() or path.resolve().parent != above.resolve():
            raise InputError(
                f"{path} is a link, and jaxsearch does not write through one. Remove it, or copy its target."
            )
    return path


def refuse_links(folder: Path, name: str) -> None:
    """Refuse any link at or below a subfolder, for one that libraries and worker processes write to."""
    for parent, folders, files in os.walk(unlinked(folder, name)):
        for child in (*folders, *files):
            unlinked(Path(parent), child)


class OwnFiles:
    """The files that jaxsearch wrote in a folder. No other is ever replaced or removed.

    `save` stores the list `names`, which this object changes in place.
    """

    def __init__(self, folder: Path, names: list[str], save: Callable[[], None]) -> None:
        self.folder, self.names, self._save = folder, names, save

    def _path(self, name: str) -> Path:
        # A file is replaced or removed, never opened, so it may itself be a link.
        return unlinked(self.folder, Path(name).parent) / Path(name).name

    def claim(self, names: Iterable[str]) -> None:
        """List files as ours before writing them, unless someone else's is in the way."""
        new = [name for name in names if name not in self.names]
        for path in map(self._path, new):
            if os.path.lexists(path):
                raise InputError(
                    f"{path} is in the way, and jaxsearch did not write it. Move it, or choose another --out."
                )
        self.names += new
        self._save()

    def write(self, files: Mapping[str, str | bytes]) -> None:
        """Write files by their paths within the folder."""
        self.claim(files)
        for name, content in files.items():
            write_whole(self._path(name), content)

    def remove(self, names: Iterable[str]) -> None:
        """Remove some of our files, what interrupted writes left beside them, and the folders that this empties."""
        gone = {name: self._path(name) for name in names}
        for parent in {self._path(name).parent for name in self.names}:
            for partial in parent.glob(f".*{PARTIAL_SUFFIX}"):
                partial.unlink()
        for name, path in gone.items():
            path.unlink(missing_ok=True)
            for parent in Path(name).parents[:-1]:
                with suppress(OSError):
                    (self.folder / parent).rmdir()
        self.names[:] = [name for name in self.names if name not in gone]
        self._save()
