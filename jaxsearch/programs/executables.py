"""Compiling a lowered program, or loading its machine code from an earlier run.

JAX's own cache finds machine code only through the lowered program, and tracing and lowering cost more than loading.
So the code is kept here, under a key that a later run can learn without them. That needs two of JAX's private
names, and is done only where it is tested. Elsewhere JAX's cache holds the code.
"""

from functools import cache
from typing import Any

import jax
from jax.experimental import serialize_executable

from jaxsearch.programs import shelf


def can_keep() -> bool:
    """Whether this process keeps machine code."""
    return shelf.current() is not None and jax.__version__.startswith("0.10.") and jax.default_backend() == "cpu"


def compile_and_keep(lowered: jax.stages.Lowered, options: dict[str, Any], key: str) -> jax.stages.Compiled:
    """Compile a program, and store it under `key`."""
    from jax._src.config import persistent_cache_min_compile_time_secs

    # A program that came from JAX's cache is serialised without its machine code. So none of these goes in there.
    with persistent_cache_min_compile_time_secs(float("inf")):
        compiled = lowered.compile(options)
    try:
        content = serialize_executable.serialize(compiled)[0]
    except (ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
        return compiled
    executable: Any = compiled.runtime_executable()
    if store := shelf.current():
        store.put(key, (content, [device.id for device in executable.local_devices()]))
    return compiled


@cache
def _link_lapack() -> None:
    """Do what lowering a factorisation does. Loaded code would otherwise call routines that are not there yet."""
    from jaxlib.cpu import _lapack

    _lapack.initialize()


def load(key: str, inputs: int, outputs: jax.tree_util.PyTreeDef) -> jax.stages.Compiled | None:
    """Return the program stored under `key`, which takes `inputs` arrays, or None."""
    if not (store := shelf.current()) or (entry := store.get(key)) is None:
        return None
    _link_lapack()
    content, ids = entry
    devices, arguments = {x.id: x for x in jax.local_devices()}, jax.tree.structure(((0,) * inputs, {}))
    try:
        return serialize_executable.deserialize_and_load(
            content, arguments, outputs, execution_devices=[devices[index] for index in ids]
        )
    except jax.errors.JaxRuntimeError:
        return None
