"""Refusing a job that cannot fit in memory, before it starts."""

import os
from pathlib import Path

import equinox as eqx
import jax

from jaxsearch.errors import InputError
from jaxsearch.models.core.model import Model, solve
from jaxsearch.models.core.study import Need
from jaxsearch.numerics.memory import peak_bytes

_GB = 2**30
_VARIABLE = "JAXSEARCH_MEMORY_GB"
# Python, JAX and the compiler at work.
OVERHEAD = 1.0 * _GB


def available_bytes() -> float:
    """Return the memory of the device, or of the machine, or of this process's share of it."""
    if chosen := os.environ.get(_VARIABLE):
        try:
            return float(chosen) * _GB
        except ValueError:
            raise InputError(f"{_VARIABLE} is {chosen!r}; it must be a number of gigabytes, or inf.") from None
    limits = [(jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", float("inf"))]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    return min(*limits, *_group_limits(), float("inf"))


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


def solve_need(model: Model, differentiated: bool) -> Need:
    """Estimate the memory of a solve from the shapes in its program, which allocates nothing."""
    program = eqx.filter_make_jaxpr(solve)(model)[0]
    # A derivative carries a second array beside each one.
    return Need(
        "A derivative" if differentiated else "A solve",
        (1 + differentiated) * peak_bytes(program.jaxpr),
        model.size_advice(),
    )


def check_memory(needs: list[Need]) -> float:
    """Return the estimated peak in gigabytes, or refuse the job and name what to lower."""
    largest = max(needs, key=lambda need: need.bytes, default=Need("The run", 0, "Use a larger machine."))
    peak, available = largest.bytes + OVERHEAD, available_bytes()
    if peak > available:
        raise InputError(
            f"{largest.what} needs about {peak / _GB:,.1f} GB, and {available / _GB:,.1f} GB is available. "
            f"{largest.advice} To try all the same, set {_VARIABLE}=inf."
        )
    return peak / _GB
