"""How much memory there is, and refusing a size that cannot fit before any array of that size exists."""

import os
import sys
from bisect import bisect_right
from collections.abc import Callable
from pathlib import Path

import jax

from jaxsearch.errors import InputError

GB = 2**30
OVERHEAD = 1.0 * GB
"""Python, JAX and the compiler at work."""
_VARIABLE = "JAXSEARCH_MEMORY_GB"


def available_bytes() -> float:
    """Return the memory of the device, or of the machine, or of this process's share of it."""
    if chosen := os.environ.get(_VARIABLE):
        try:
            return float(chosen) * GB
        except ValueError:
            raise InputError(f"{_VARIABLE} is {chosen!r}; it must be a number of gigabytes, or inf.") from None
    limits = [(jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", float("inf"))]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    elif sys.platform == "win32":
        import psutil

        limits.append(psutil.virtual_memory().total)
    return min(*limits, *_group_limits(), *_process_limits(), float("inf"))


def _group_limits() -> list[int]:
    """Return the limits that a container or Slurm sets through Linux control groups."""
    try:
        groups = [line.split(":", 2)[1:] for line in Path("/proc/self/cgroup").read_text().splitlines()]
        files = [
            Path("/sys/fs/cgroup", kind, *folder.parts[1:], "memory.limit_in_bytes" if kind else "memory.max")
            for kind, path in groups
            if kind in ("", "memory")
            for folder in (Path(path), *Path(path).parents)
        ]
        return [int(text) for file in files if file.is_file() and (text := file.read_text().strip()).isdigit()]
    except OSError:
        return []


def _process_limits() -> list[float]:
    """Return what `ulimit -v` and `ulimit -d` leave on Linux. They also count addresses that are merely reserved."""
    if sys.platform != "linux":
        return []
    import resource

    try:
        pages = [int(count) for count in Path("/proc/self/statm").read_text().split()]
    except OSError:
        return []
    caps = ((resource.getrlimit(kind)[0], pages[i]) for kind, i in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)))
    return [cap - used * resource.getpagesize() + OVERHEAD for cap, used in caps if cap != resource.RLIM_INFINITY]


def shortage(needed: float, available: float, advice: str) -> str:
    """Complete a sentence that ends in "needs" or "need"."""
    return (
        f"about {needed / GB:,.1f} GB, and {available / GB:,.1f} GB is available. {advice} To try all the same, set "
        f"{_VARIABLE}=inf."
    )


def check_size(origin: str, count: int, noun: str, bytes_for: Callable[[int], float], advice: str) -> None:
    """Refuse `count` places, or the like, if they cannot fit, and say how many would.

    Args:
        origin: The table that lists them.
        count: How many there are.
        noun: What they are, in the plural.
        bytes_for: The memory that any number of them needs. It must not fall as the number rises.
        advice: A sentence on how to get fewer.
    """
    available = available_bytes()
    if (needed := bytes_for(count) + OVERHEAD) > available:
        most = bisect_right(range(1, count), available - OVERHEAD, key=bytes_for)
        fits = f"At most about {most:,} {noun} would fit. {advice}"
        raise InputError(f"{origin} has {count:,} {noun}, which need {shortage(needed, available, fits)}")
