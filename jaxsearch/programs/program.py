"""The package's `jit`: Equinox's `filter_jit`, with less waiting before the first call.

A function under it may depend only on its arguments, on the package's source and on JAX's settings. It must not read
the environment, a file, the free memory or a global that changes, since a later run may not trace it again.
"""

import functools
import threading
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, ParamSpec, TypeVar, cast, overload

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxsearch import progress, source
from jaxsearch.programs import background, executables, keys, shelf
from jaxsearch.programs.effort import USUAL_CALLS, compiler_options

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_Function = TypeVar("_Function", bound=Callable[..., Any])
_ARRAYS = (jax.Array, np.ndarray, np.generic, jax.ShapeDtypeStruct)
_Key = tuple[str, dict[str, str]]
_tracing = threading.RLock()
_programs: "weakref.WeakSet[Program]" = weakref.WeakSet()

with jax.core.eval_context():
    _NOT_TRACING = get_opaque_trace_state()


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Frame:
    """A tree without its arrays, whose places hold None."""

    leaves: tuple[Any, ...]
    structure: jax.tree_util.PyTreeDef

    def fill(self, arrays: Sequence[Any]) -> Any:
        rest = iter(arrays)
        return self.structure.unflatten([next(rest) if leaf is None else leaf for leaf in self.leaves])


def _split(tree: Any) -> tuple[list[Any], _Frame]:
    leaves, structure = jax.tree.flatten(tree)
    frame = _Frame(tuple(None if isinstance(leaf, _ARRAYS) else leaf for leaf in leaves), structure)
    return [leaf for leaf, fixed in zip(leaves, frame.leaves, strict=True) if fixed is None], frame


def _placements(arrays: Sequence[Any]) -> tuple[Any, ...]:
    return tuple((i, x.sharding) for i, x in enumerate(arrays) if getattr(x, "committed", False))


def _settings() -> dict[str, Any]:
    return {name: value for name, value in jax.config.values.items() if "_cache_" not in name}


def _key(function: Callable, frame: _Frame, arrays: Sequence[Any]) -> _Key | None:
    """Return the key of a call and the state of the loaded code, or None if no key could be trusted."""
    if not executables.can_keep() or _placements(arrays):
        return None
    try:
        call, code = keys.describe((function, frame)), keys.loaded_code()
        return keys.digest(call, [*map(jax.typeof, arrays)], _settings(), keys.libraries(), keys.machine()), code
    except (keys.OpaqueError, OSError, ImportError):
        return None


def _recall(key: _Key | None) -> Any:
    if not key or not (store := shelf.current()) or (entry := store.get(key[0])) is None:
        return None
    code, value = entry
    return value if all(code.get(name, now) == now for name, now in key[1].items()) else None


def _remember(key: _Key | None, value: Any) -> None:
    # Tracing can import modules, and it takes long enough for a file to be saved meanwhile.
    try:
        if key and (store := shelf.current()) and source.unchanged():
            store.put(key[0], (keys.loaded_code(), value))
    except keys.OpaqueError:
        pass


class _Variant:
    """A program for one set of shapes, whose machine code is made or loaded by the first thread that asks for it."""

    def __init__(self, shapes: Any, make: Callable[[], jax.stages.Compiled | None]) -> None:
        self.shapes, self._lock = shapes, threading.Lock()
        self._make: Callable[[], jax.stages.Compiled | None] | None = make
        self._code: jax.stages.Compiled | None = None

    def code(self) -> jax.stages.Compiled | None:
        with self._lock:
            if self._make:
                self._code, self._make = self._make(), None
            return self._code


class Program(Generic[_Arguments, _Result]):
    """A function that is compiled for the shapes of its arrays and the values of everything else."""

    def __init__(self, function: Callable[_Arguments, _Result], title: str, calls: int) -> None:
        functools.update_wrapper(self, function, updated=())
        self.identity, self._title, self._plain = function, title, eqx.filter_jit(function)
        self._calls = calls
        self._variants: dict[Any, _Variant | None] = {}

        def flat(frame: _Frame, *arrays: Any) -> tuple[list[Any], _Frame]:
            arguments, options = frame.fill(arrays)
            return _split(function(*arguments, **options))

        flat.__name__ = flat.__qualname__ = f"jaxsearch_{getattr(function, '__name__', 'program')}"
        # With unused arguments left in, the lowered text alone says which argument goes where.
        self._jitted = jax.jit(flat, static_argnums=0, keep_unused=True)
        _programs.add(self)

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        return self if instance is None else eqx.Partial(self, instance)

    def __call__(self, *arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        arrays, frame = _split((arguments, options))
        inside = get_opaque_trace_state() != _NOT_TRACING or any(isinstance(x, jax.core.Tracer) for x in arrays)
        if inside or (settings := jax.config.values)["jax_disable_jit"] or settings["jax_debug_nans"]:
            results, found = self._jitted(frame, *arrays)
            return found.fill(results)
        with progress.doing(f"compiling {self._title}"):
            compiled = self._code(frame, arrays, settings)
        with progress.doing(f"computing {self._title}"):
            if compiled is None:
                return self._plain(*arguments, **options)
            results, found = compiled(*arrays)
            for result in results:
                result.block_until_ready()
        return found.fill(results)

    def prepare(self, *arguments: Any, **options: Any) -> _Result:
        """Have a helper compile or load the program. Return its result, with shapes in place of arrays.

        Any argument may itself be such a result.
        """
        arrays, frame = _split((arguments, options))
        with progress.doing(f"tracing {self._title}"):
            variant = self._variant(frame, arrays, jax.config.values)
        if variant is None:
            return eqx.filter_eval_shape(self._plain, *arguments, **options)
        background.start(variant.code)
        results, found = variant.shapes
        return found.fill(results)

    def lower(self, *arguments: Any, **options: Any) -> Any:
        """Lower the function, as `filter_jit` does."""
        return cast(Any, self._plain).lower(*arguments, **options)

    def _code(self, frame: _Frame, arrays: list[Any], settings: dict[str, Any]) -> jax.stages.Compiled | None:
        """Return the machine code, or None for a program with host callbacks, whose errors Equinox explains."""
        if (variant := self._variant(frame, arrays, settings)) and not variant.code():
            # The key led to machine code that has since been damaged or removed.
            variant = self._variant(frame, arrays, settings, lost=variant)
        return variant.code() if variant else None

    def _variant(
        self, frame: _Frame, arrays: list[Any], settings: dict[str, Any], lost: _Variant | None = None
    ) -> _Variant | None:
        call = (frame, *map(jax.typeof, arrays), _placements(arrays), *settings.values())
        if (variant := self._variants.get(call, lost)) is not lost:
            return variant
        with _tracing:
            if call not in self._variants or (lost and self._variants[call] is lost):
                key = _key(self.identity, frame, arrays)
                recalled = None if lost else _recalled(key, len(arrays))
                self._variants[call] = recalled or self._traced(key, frame, arrays)
            return self._variants[call]

    def _traced(self, key: _Key | None, frame: _Frame, arrays: list[Any]) -> _Variant | None:
        traced = self._jitted.trace(frame, *arrays)
        lowered, options = traced.lower(), compiler_options(traced.jaxpr.jaxpr, self._calls)
        if "callback" in (text := lowered.as_text()):
            return None
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type), traced.out_info)
        if not executables.can_keep():
            return _Variant(shapes, lambda: lowered.compile(options))
        devices = [leaf for leaf in frame.leaves if isinstance(leaf, jax.Device)]
        devices += [sharding.device_set for _, sharding in _placements(arrays)]
        types, count = (traced.jaxpr.in_avals, traced.jaxpr.out_avals), len(arrays)
        name = keys.digest(text, types, options, devices, _settings(), keys.machine())
        _remember(key, (name, shapes))
        return _Variant(
            shapes,
            lambda: (
                executables.load(name, count, lowered.out_tree) or executables.compile_and_keep(lowered, options, name)
            ),
        )


def _recalled(key: _Key | None, inputs: int) -> _Variant | None:
    if (known := _recall(key)) is None:
        return None
    name, shapes = known
    return _Variant(shapes, lambda: executables.load(name, inputs, jax.tree.structure(shapes)))


@overload
def jit(function: Callable[_Arguments, _Result], /) -> Program[_Arguments, _Result]: ...
@overload
def jit(
    *, title: str = ..., calls: int = ...
) -> Callable[[Callable[_Arguments, _Result]], Program[_Arguments, _Result]]: ...
def jit(function: Callable | None = None, /, *, title: str = "a part of the model", calls: int = USUAL_CALLS) -> Any:
    """Compile a function.

    Args:
        function: It must be pure.
        title: Its name in the line that a long wait shows.
        calls: Roughly how often a run calls it, which decides whether it is worth optimising.
    """
    program = functools.partial(Program, title=title, calls=calls)
    return program if function is None else program(function)


def kept(function: _Function) -> _Function:
    """Keep between runs what a function finds by tracing. It may read its arrays' shapes, but not their values."""

    @functools.wraps(function)
    def recalled(*arguments: Any) -> Any:
        arrays, frame = _split(arguments)
        key = None if any(isinstance(x, jax.core.Tracer) for x in arrays) else _key(function, frame, arrays)
        if (found := _recall(key)) is None:
            with progress.doing("tracing the model"), _tracing:
                _remember(key, found := function(*arguments))
        return found

    return cast(_Function, recalled)


def release() -> None:
    """Drop every loaded program, JAX's too."""
    for program in list(_programs):
        program._variants.clear()
    jax.clear_caches()
