"""Setting JAX up for a run: a private compilation cache, and devices."""

import gc
import os
import stat
from collections import Counter
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache
from threadpoolctl import threadpool_limits

from jaxsearch.errors import InputError
from jaxsearch.numerics.batches import usable_cores
from jaxsearch.programs import shelf
from jaxsearch.programs.program import release
from jaxsearch.runner.cache import remove_orphans, replace_damaged_entries

# The cache has two halves: the package's own programs, and JAX's cache for the rest.
_CACHE_BYTES = 2 * 2**30
_BLAS_VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS", "OMP_NUM_THREADS")


def enable_cache() -> list[str]:
    """Keep compiled programs on disk, unless JAX already has a cache. Return a warning if that cannot be done safely.

    Whoever can write to the cache can run code as its user, so a folder that others can write to is not used.
    """
    if jax.config.values["jax_compilation_cache_dir"] or (chosen := os.environ.get("JAXSEARCH_CACHE")) == "":
        return []
    try:
        folder = Path(chosen or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxsearch")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError) as error:
        return [f"Compiled programs are not cached ({error}). Set JAXSEARCH_CACHE to a folder of your own."]
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)):
        return [f"Compiled programs are not cached, since others can write to {folder}. Run chmod 700 on it."]
    remove_orphans(folder)
    replace_damaged_entries()
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_compilation_cache_max_size", _CACHE_BYTES)
    compilation_cache.reset_cache()
    shelf.keep_in(shelf.Shelf(folder.absolute() / "programs", _CACHE_BYTES))
    return []


@cache
def _events() -> Counter[str]:
    counts: Counter[str] = Counter()
    jax.monitoring.register_event_listener(lambda event, **_: counts.update([event]))
    jax.monitoring.register_event_duration_secs_listener(lambda event, duration_secs, **_: counts.update([event]))
    return counts


def compilations() -> int:
    """Count the programs compiled, and not loaded from the cache, since the first call."""
    events = _events()
    return events["/jax/core/compile/backend_compile_duration"] - events["/jax/compilation_cache/cache_hits"]


def release_programs_if_crowded() -> None:
    """Drop the loaded programs when the process has used half of its memory maps. The cache brings them back.

    Each program maps thousands of small pieces of code, and JAX crashes when Linux allows no more.
    """
    try:
        used = Path("/proc/self/maps").read_bytes().count(b"\n")
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
    except OSError:
        return
    if used > limit / 2:
        release()
        gc.collect()


def one_blas_thread() -> AbstractContextManager:
    """Keep the linear algebra of NumPy and SciPy to one thread within a block, unless the user has chosen a number.

    A run shares its work among the cores itself. BLAS threads spin while they wait for one another, so beside any
    other work they slow it down many times.
    """
    return nullcontext() if any(map(os.environ.get, _BLAS_VARIABLES)) else threadpool_limits(1, "blas")


def request_cpu_devices(count: int | None) -> None:
    """Split the CPU into devices. This works only before JAX first computes, and a user's own setting stands."""
    if jax.config.values["jax_num_cpu_devices"] < 0 and "xla_force_host_platform_device_count" not in os.environ.get(
        "XLA_FLAGS", ""
    ):
        with suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", count or usable_cores())


def choose_devices(count: int | None) -> list[jax.Device]:
    """Return `count` devices, or all."""
    devices = jax.local_devices()
    if count and count > len(devices):
        raise InputError(
            f"execution.devices is {count}, but JAX has {len(devices)} ({devices[0].platform}). Lower it, or on CPU "
            f"set JAX_NUM_CPU_DEVICES={count} before Python starts."
        )
    return devices[:count]
