"""Timing, peak memory and the table of results that every benchmark prints."""

import multiprocessing
import os
import platform
import resource
import statistics
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax


def seconds(function: Callable[[], Any], repeats: int = 5) -> float:
    """Return the median time of a call, after one that warms it up."""
    jax.block_until_ready(function())
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        jax.block_until_ready(function())
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def in_turns(functions: Sequence[Callable[[], Any]], turns: int, repeats: int = 1) -> list[float]:
    """Return the median time of each call. Taking turns keeps a change in the machine's speed out of their ratios."""
    times = [[seconds(function, repeats) for function in functions] for _ in range(turns)]
    return [statistics.median(column) for column in zip(*times, strict=True)]


def _with_peak(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    result = function(*arguments)
    if sys.platform == "linux":
        # Unlike ru_maxrss, this does not start from the parent's peak.
        with open("/proc/self/status") as status:  # noqa: PTH123
            return result, next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1024 / 1e9
    return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def in_new_process(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """Call a module-level function in a fresh process. Return its result and that process's peak memory in GB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *arguments).result()


class Scoreboard:
    """Prints measurements as a Markdown table, row by row."""

    def __init__(self) -> None:
        print(
            f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}, JAX {jax.__version__}\n"
        )
        print("| Measure | Result | Target | Met |\n|---|---|---|---|", flush=True)

    def add(
        self, name: str, value: float, unit: str = "", *, at_least: float | None = None, at_most: float | None = None
    ) -> None:
        """Print a measurement, and whether it meets its target if it has one."""
        target, met = "", ""
        if at_least is not None:
            target, met = f"at least {at_least:,g}", "yes" if value >= at_least else "no"
        if at_most is not None:
            target, met = f"at most {at_most:,g}", "yes" if value <= at_most else "no"
        shown = f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
        print(f"| {name} | {f'{shown} {unit}'.strip()} | {target} | {met} |", flush=True)

    def add_gains(self, baseline: float, ours_in_numpy: float, ours: float) -> None:
        """Split a speed-up in two, given the times of the baseline, of our algorithm in NumPy and of our code."""
        self.add("Of which the algorithm: the baseline over ours in NumPy", baseline / ours_in_numpy, "times")
        self.add("Of which the implementation: ours in NumPy over ours in JAX", ours_in_numpy / ours, "times")
