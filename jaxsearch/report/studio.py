"""Drawing charts in a second process, which imports Matplotlib and starts on them while the run still computes.

Charts and images pass through that process's own pipes. If it fails, the charts are drawn here.
"""

import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import IO, TYPE_CHECKING, cast

if TYPE_CHECKING:
    from jaxsearch.models.core.exhibits import Chart

_SERVE = "import sys; sys.path[:] = sys.argv[1:]; from jaxsearch.report.studio import serve; serve()"
# Importing Matplotlib here too costs as much as drawing this many charts.
_WORTH_HELPING = 5
# Listing the charts reads the tables. Where they are large, once is enough.
_CHEAP_SECONDS = 0.5


class _Studio:
    def __init__(self) -> None:
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-c", _SERVE, *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        )
        self.courier, self.lock = ThreadPoolExecutor(1, "jaxsearch-charts"), threading.Lock()
        self.images: dict[bytes, Future[str | None]] = {}
        self.sketching: Future[None] | None = None
        self.open_to_sketches = True

    def _fetch(self, order: bytes) -> str | None:
        orders, images = cast(IO[bytes], self.process.stdin), cast(IO[bytes], self.process.stdout)
        try:
            orders.write(order)
            orders.flush()
            return line[:-1].decode() if (line := images.readline()).endswith(b"\n") else None
        except OSError:
            return None

    def order(self, charts: Sequence["Chart"]) -> list[Future[str | None]]:
        """Have these charts drawn, and no longer any others."""
        orders = [pickle.dumps(chart) for chart in charts]
        for outdated in [order for order in self.images.keys() - set(orders) if self.images[order].cancel()]:
            del self.images[outdated]
        for order in orders:
            if order not in self.images:
                self.images[order] = self.courier.submit(self._fetch, order)
        return [self.images[order] for order in orders]

    def sketch(self, find_charts: Callable[[], Sequence["Chart"]]) -> None:
        with self.lock:
            if self.open_to_sketches:
                start, self.open_to_sketches = time.thread_time(), False
                try:
                    self.order(find_charts())
                finally:
                    self.open_to_sketches = time.thread_time() - start < _CHEAP_SECONDS

    def close(self) -> None:
        self.process.kill()
        self.courier.shutdown(cancel_futures=True)
        with suppress(OSError):
            self.process.communicate()


_studio: ContextVar[_Studio | None] = ContextVar("studio", default=None)


@contextmanager
def second_process() -> Iterator[None]:
    """Draw the charts of a block in a second process, if there is a second core."""
    studio, cores = None, len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with suppress(OSError):
        studio = _Studio() if cores > 1 and sys.executable else None
    token = _studio.set(studio)
    try:
        yield
    finally:
        _studio.reset(token)
        if studio:
            studio.close()


def sketch(find_charts: Callable[[], Sequence["Chart"]]) -> None:
    """Start on the charts of an unfinished report. One is used only if the finished report has the very same."""
    if (studio := _studio.get()) and studio.open_to_sketches and not (studio.sketching and studio.sketching.running()):
        # An error, as from a table that is being replaced, stays in the future.
        studio.sketching = (lister := ThreadPoolExecutor(1)).submit(studio.sketch, find_charts)
        lister.shutdown(wait=False)


def draw_all(charts: Sequence["Chart"], draw: Callable[["Chart"], str]) -> list[str]:
    """Return the image of each chart. `draw` makes those that the second process does not."""
    if not (studio := _studio.get()):
        return [draw(chart) for chart in charts]
    with studio.lock:
        studio.open_to_sketches, futures = False, studio.order(charts)
    mine: dict[int, str] = {}
    if sum(not future.done() for future in futures) > _WORTH_HELPING:
        mine = {index: draw(charts[index]) for index in reversed(range(len(charts))) if futures[index].cancel()}
    studio.images = {}
    return [mine[i] if i in mine else future.result() or draw(charts[i]) for i, future in enumerate(futures)]


def serve() -> None:
    """Answer each chart on standard input with a line that holds its image."""
    from jaxsearch.report.drawing import draw

    images, sys.stdout = sys.stdout.buffer, sys.stderr
    while True:
        images.write(f"{draw(pickle.load(sys.stdin.buffer))}\n".encode())
        images.flush()
