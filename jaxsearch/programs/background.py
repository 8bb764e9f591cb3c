"""Compiling on the other cores, while a run is busy with its earlier stages."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar

from jaxsearch import progress

_pools: ContextVar[tuple[ThreadPoolExecutor, ...]] = ContextVar("pools", default=())


@contextmanager
def helpers(count: int) -> Iterator[None]:
    """Let `ahead` use this many threads within a block, and one more for urgent tasks."""
    pools = tuple(ThreadPoolExecutor(size, "jaxsearch-ahead") for size in (count, 1) if count)
    token = _pools.set(pools)
    try:
        yield
        # What was foreseen in vain is finished too, or else the next run would compile it.
        with progress.doing("compiling for later runs"):
            for pool in pools:
                pool.shutdown()
    finally:
        _pools.reset(token)
        for pool in pools:
            pool.shutdown(wait=False, cancel_futures=True)


def ahead(task: Callable[[], object], urgent: bool = False) -> None:
    """Start a task that only saves time later, such as `Program.prepare`, if there is a thread for it.

    An urgent one, which the present stage needs, does not queue behind those of later stages. Errors are dropped,
    since the run meets them again where it can explain them.
    """
    if pools := _pools.get():
        pools[urgent].submit(task)
