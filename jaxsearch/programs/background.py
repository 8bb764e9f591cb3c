"""Compiling on the other cores, while a run is busy with its earlier stages.

Only compiling and loading leave the caller's thread. JAX fails if two threads differentiate the same rule at once, and
tracing would hold Python's lock anyway.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar

from jaxsearch import progress

_pool: ContextVar[ThreadPoolExecutor | None] = ContextVar("pool", default=None)


@contextmanager
def helpers(count: int) -> Iterator[None]:
    """Let this many threads compile ahead within a block."""
    pool = ThreadPoolExecutor(count, "jaxsearch-ahead") if count else None
    token = _pool.set(pool)
    try:
        yield
        if pool:
            # What was foreseen in vain is finished too, or else the next run would compile it.
            with progress.doing("compiling for later runs"):
                pool.shutdown()
    finally:
        _pool.reset(token)
        if pool:
            pool.shutdown(wait=False, cancel_futures=True)


def ahead(task: Callable[[], object]) -> None:
    """Run a task that calls `Program.prepare`, if there are threads to compile what it prepares.

    Its errors are dropped, since the run meets them again where it can explain them.
    """
    if _pool.get():
        with suppress(Exception):
            task()


def start(task: Callable[[], object]) -> None:
    """Give a task to a helper, if there is one."""
    if pool := _pool.get():
        pool.submit(task)
