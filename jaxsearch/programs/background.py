"""Compiling on the other cores, while a run is busy with its earlier stages."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar

from jaxsearch import progress

_pool: ContextVar[ThreadPoolExecutor | None] = ContextVar("pool", default=None)


@contextmanager
def helpers(count: int) -> Iterator[None]:
    """Let `ahead` use this many threads within a block."""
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
    """Start a task that only saves time later, such as `Program.prepare`, if there is a thread for it.

    Its errors are dropped, since the run meets them again where it can explain them.
    """
    if pool := _pool.get():
        pool.submit(task)
