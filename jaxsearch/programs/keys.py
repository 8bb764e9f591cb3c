"""Digests of everything that decides what tracing a function gives, so that a kept program is never a stale one.

Only values that can be described in full get a key. Anything else, such as a user's class or a closure, may read
data that no key would show, and is traced in every process.
"""

import dataclasses
import enum
import hashlib
import sys
from collections.abc import Mapping
from functools import cache, partial
from importlib.metadata import version
from types import FunctionType, ModuleType
from typing import Any, cast

import equinox as eqx
import jax
import jaxlib
import numpy as np
from jaxlib import xla_client

from jaxsearch import source
from jaxsearch.compiler import options_in_force

# The packages whose code can run while a function is traced.
_TRACED = tuple(f"jaxsearch.{name}" for name in ("bounds", "numerics", "inference", "models"))
_LIBRARIES = sys.stdlib_module_names | {
    *("jaxsearch", "jax", "jaxlib", "equinox", "jaxtyping", "optax", "jaxopt", "blackjax", "numpy", "scipy", "pandas"),
    *("pydantic", "pydantic_core", "annotated_types", "typing_extensions"),
}
_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, type(...))
_seen: dict[str, str] = {}


class _Empty(eqx.Module):
    pass


ABSENT = cast(Any, jax.tree.structure(_Empty())).node_data()[1][0]
"""What Equinox puts in a module's structure for a field without a value. It is known by its identity."""


class OpaqueError(Exception):
    """A value cannot be described in full."""


def digest(*parts: object) -> str:
    """Return the SHA-256 digest of plain values."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _name(value: type | FunctionType) -> str:
    """Return the name of a class or function that the source of this package, or a library's version, fixes."""
    name = f"{value.__module__}:{value.__qualname__}"
    if value in _PLAIN:
        return name
    if isinstance(value, type):
        found: Any = sys.modules.get(value.__module__)
        for part in value.__qualname__.split("."):
            found = getattr(found, part, None)
        fixed = found is value and value.__module__.partition(".")[0] in ("jaxsearch", "equinox", "optax", "builtins")
    else:
        fixed = "<" not in value.__code__.co_qualname and value.__code__.co_filename.startswith(source.FOLDER)
        fixed &= value.__code__.co_qualname == value.__qualname__
    if not fixed:
        raise OpaqueError(name)
    return name


def describe(value: Any) -> Any:
    """Return plain values that differ whenever tracing could tell two values apart.

    Raises:
        OpaqueError: There are none.
    """
    kind = type(value)
    if kind in _PLAIN or value is ABSENT or isinstance(value, np.dtype | jax.Device):
        return repr(value)
    if isinstance(value, np.ndarray | np.generic) and value.dtype != object:
        return str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).hexdigest()
    if isinstance(value, type | FunctionType):
        return _name(value)
    if isinstance(value, jax.tree_util.PyTreeDef):
        node = value.node_data()
        return "leaf" if node is None else (describe(node), [describe(child) for child in value.children()])
    if kind is partial:
        return "partial", describe((value.func, value.args, value.keywords))
    return _name(kind), _contents(value)


def _contents(value: Any) -> Any:
    if isinstance(value, enum.Enum):
        return value.name
    if isinstance(value, tuple | list):
        return [describe(item) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(repr(describe(item)) for item in value)
    if isinstance(value, Mapping):
        return [describe(item) for item in value.items()]
    if dataclasses.is_dataclass(value):
        return [describe(getattr(value, field.name, ABSENT)) for field in dataclasses.fields(value)]
    if hasattr(value, "model_fields_set"):
        return describe((dict(value), value.model_fields_set))
    if hasattr(value, "identity"):
        return describe(value.identity)
    raise OpaqueError(type(value).__qualname__)


@cache
def machine() -> str:
    """Return a digest of what turns a lowered program into machine code: the compiler, its flags and the devices."""
    devices = jax.local_devices()
    topology = xla_client.get_topology_for_devices(devices).fingerprint()
    return digest(jax.__version__, jaxlib.__version__, sys.version, options_in_force(), topology, len(devices))


@cache
def libraries() -> str:
    """Return a digest of this package's source, and of the versions of the libraries that tracing runs."""
    found = digest(source.digest(), [version(name) for name in ("equinox", "numpy", "scipy", "optax", "jaxopt")])
    if not source.unchanged():
        raise OpaqueError("the source files")
    return found


def _mark(value: Any) -> Any:
    """Summarise a global or a class attribute, well enough to show that something else has taken its place.

    Raises:
        OpaqueError: It is a user's own code.
    """
    if type(value) in _PLAIN:
        return value
    if isinstance(value, tuple):
        return [_mark(item) for item in value]
    if isinstance(value, np.ndarray | np.generic) and value.dtype != object:
        return describe(value)
    # Methods, properties and compiled functions each keep their function under another name.
    for holder in ("__wrapped__", "fget", "func"):
        if isinstance(inner := getattr(value, holder, None), FunctionType) and not isinstance(value, FunctionType):
            return _mark(inner)
    if isinstance(value, FunctionType):
        defaults = _mark(value.__defaults__), _mark_all(value.__kwdefaults__)
        return _trusted(value.__globals__.get("__name__", "jaxsearch")), value.__code__.co_qualname, defaults
    named = value if isinstance(value, type) or hasattr(value, "__code__") else type(value)
    return _trusted(named.__module__), named.__qualname__, getattr(value, "__name__", None)


def _trusted(module: str) -> str:
    if not (module.partition(".")[0] in _LIBRARIES or module.startswith("namedtuple_")):
        raise OpaqueError(module)
    return module


def _mark_all(names: Mapping[str, Any] | None) -> list[Any]:
    return [
        (name, _mark(value))
        for name, value in list((names or {}).items())
        if not isinstance(value, ModuleType) and (callable(value) or not name.startswith("__"))
    ]


_marks: dict[str, tuple[list[list[Any]], list[type], str]] = {}


def _namespace(name: str, module: ModuleType) -> str:
    """Return a digest of a module's globals and of its classes' attributes, which is computed again if one changes."""
    if name in _marks:
        held, classes, found = _marks[name]
        now = [list(vars(owner).values()) for owner in (module, *classes)]
        if all(list(map(id, a)) == list(map(id, b)) for a, b in zip(held, now, strict=True)):
            return found
    classes = [x for x in list(vars(module).values()) if isinstance(x, type) and x.__module__ == name]
    held = [list(vars(owner).values()) for owner in (module, *classes)]
    _marks[name] = held, classes, digest([_mark_all(vars(owner)) for owner in (module, *classes)])
    return _marks[name][2]


def loaded_code() -> dict[str, str]:
    """Return a digest of each module as it is in memory, where a script may have replaced a function or a constant.

    Raises:
        OpaqueError: The code has changed during this process. JAX may then hold traces of either version.
    """
    found = {}
    for name, module in list(sys.modules.items()):
        if name.startswith(_TRACED) and not getattr(module.__spec__, "_initializing", False):
            try:
                found[name] = _namespace(name, module)
                if _seen.setdefault(name, found[name]) != found[name]:
                    raise OpaqueError(name)
            except OpaqueError:
                _seen[name] = "changed"
                raise
    return found
