"""Finding the model that a config names: a bundled one, a class in a file, or one that a package registers."""

import hashlib
import importlib.util
import inspect
import marshal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import entry_points
from pathlib import Path
from types import ModuleType
from typing import Any

from jaxsearch.errors import InputError, suggest
from jaxsearch.models.core.family import model_names
from jaxsearch.models.core.own.model import FixedPointModel

GROUP = "jaxsearch.models"


def find_class(name: str, folder: Path) -> type[FixedPointModel]:
    """Import `file.py:Class` from `folder`, or the entry point of that name."""
    file, _, attribute = name.rpartition(":")
    registered = entry_points(group=GROUP)
    if not file and name not in registered.names:
        known = suggest(name, [*model_names(), *registered.names])
        raise InputError(f'model is {name!r}, which is not installed. {known} Your own is named like "my.py:MyModel".')
    if not file:
        return checked_class(registered[name].load())
    module = _import_file(folder / file)
    if not hasattr(module, attribute):
        classes = [key for key, value in vars(module).items() if isinstance(value, type)]
        raise InputError(f"{file} defines no {attribute!r}. {suggest(attribute, classes)}")
    return checked_class(getattr(module, attribute))


def checked_class(kind: Any) -> type[FixedPointModel]:
    """Return `kind` if it is a complete model class."""
    if not (isinstance(kind, type) and issubclass(kind, FixedPointModel)):
        raise InputError(f"the model must be a subclass of jaxsearch.FixedPointModel, and {kind!r} is not.")
    if missing := sorted(kind.__abstractmethods__):
        raise InputError(f"{kind.__name__} has to define {' and '.join(missing)}.")
    return kind


def _import_file(path: Path) -> ModuleType:
    if path.suffix != ".py" or not path.is_file():
        raise InputError(f"the model's file {path} is not a Python file. Paths start at the config.")
    # It runs anew each time, since a file that it reads may have changed.
    place = hashlib.sha256(bytes(path.resolve())).hexdigest()
    name = f"jaxsearch_user_{place[:16]}"
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = str(path.resolve())
    try:
        with _importing_from(path.resolve().parent):
            exec(compile(importlib.util.decode_source(path.read_bytes()), module.__file__, "exec"), vars(module))
    except Exception as error:
        del sys.modules[name]
        raise InputError(f"{path} failed to load: {error!r}. Run it with Python to see where.") from error
    return module


@contextmanager
def _importing_from(folder: Path) -> Iterator[None]:
    """Let a model import the modules beside it, and forget them afterwards: another study may have their namesakes."""
    before, search_path, cached = set(sys.modules), list(sys.path), sys.dont_write_bytecode
    # Cached bytecode misses an edit that is made within a second and keeps the length.
    sys.dont_write_bytecode = True
    sys.path.append(str(folder))
    importlib.invalidate_caches()
    try:
        yield
    finally:
        sys.dont_write_bytecode = cached
        sys.path[:] = [entry for entry in sys.path if entry != str(folder) or entry in search_path]
        for name in set(sys.modules) - before:
            file, top = getattr(sys.modules[name], "__file__", None), name.partition(".")[0]
            if file and (Path(file) == folder / f"{top}.py" or Path(file).is_relative_to(folder / top)):
                del sys.modules[name]


def code_digest(kind: type[FixedPointModel]) -> str:
    """Return a digest of the files that define a model, so that results of edited code are never resumed.

    A class from a notebook has no file, and there its defaults and the code of its methods stand in.
    """
    digest = hashlib.sha256()
    for base in kind.__mro__[: kind.__mro__.index(FixedPointModel)]:
        file = getattr(sys.modules.get(base.__module__), "__file__", None)
        if file and Path(file).is_file():
            digest.update(Path(file).read_bytes())
            continue
        for name, member in vars(base).items():
            if not name.startswith("_"):
                code = getattr(inspect.unwrap(getattr(member, "fget", member)), "__code__", None)
                digest.update(marshal.dumps(code) if code else repr(member).encode())
    return digest.hexdigest()
