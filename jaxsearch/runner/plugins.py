"""Finding the model that a config names: a bundled one, a class in a file, or one that a package registers."""

import hashlib
import importlib.util
import inspect
import marshal
import sys
from importlib.metadata import entry_points
from pathlib import Path
from types import ModuleType
from typing import Any

from jaxsearch.errors import InputError, suggest
from jaxsearch.files import file_hash
from jaxsearch.models.core.custom import FixedPointModel
from jaxsearch.models.core.family import model_names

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
    # An edited file is another module; an unchanged one keeps its classes, and so its compiled programs.
    name = f"jaxsearch_user_{file_hash(path)[:16]}"
    if name not in sys.modules:
        module = ModuleType(name)
        module.__file__ = str(path.resolve())
        sys.modules[name] = module
        try:
            exec(compile(importlib.util.decode_source(path.read_bytes()), module.__file__, "exec"), vars(module))
        except Exception as error:
            del sys.modules[name]
            raise InputError(f"{path} failed to load: {error!r}. Run it with Python to see where.") from error
    return sys.modules[name]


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
