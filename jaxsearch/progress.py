"""Progress on standard error: bars on a terminal, and plain lines in a log.

Compiling and solving cannot report from within, so a thread says what is going on whenever a run has been silent.
"""

import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TextIO, TypeVar

from tqdm import tqdm

_Item = TypeVar("_Item")
_SILENCE_SECONDS = 3.0
_LONGEST_LOG_PAUSE = 60.0


class _Watch(threading.Thread):
    """Breaks a silence. A terminal gets one line that keeps counting, and a log gets lines ever more seldom."""

    def __init__(self) -> None:
        super().__init__(name="jaxsearch-progress", daemon=True)
        self.tasks: list[tuple[str, float]] = []
        self.bars: list[tqdm] = []
        self.ended, self._lock, self._width = threading.Event(), threading.Lock(), 0
        self._spoke = self._announced = time.monotonic()
        self._pause = _SILENCE_SECONDS

    def say(self, message: str, file: TextIO) -> None:
        with self._lock:
            self.erase()
            tqdm.write(message, file=file)
            self._spoke = self._announced = time.monotonic()
            self._pause = _SILENCE_SECONDS

    def erase(self) -> None:
        if self._width:
            print(f"\r{'':{self._width}}\r", end="", file=sys.stderr, flush=True)
            self._width = 0

    def run(self) -> None:
        while not self.ended.wait(_SILENCE_SECONDS / 6):
            with self._lock:
                if time.monotonic() - self._spoke >= self._pause:
                    self._report()
        self.erase()

    def _report(self) -> None:
        now, tasks, bars = time.monotonic(), self.tasks[-1:], self.bars[-1:]
        counted = [f"{bar.desc.strip()} {bar.n:,} of {bar.total:,}" for bar in bars]
        line = f"  {', '.join(counted + [task for task, _ in tasks]) or 'working'} ({now - self._announced:.0f} s)"
        if not sys.stderr.isatty():
            print(line, file=sys.stderr, flush=True)
            self._spoke, self._pause = now, min(1.5 * self._pause, _LONGEST_LOG_PAUSE)
        elif bars:
            self.erase()
            bars[0].set_postfix_str("".join(task for task, since in tasks if now - since > 1))
        else:
            print(f"\r{line:{self._width}}", end="", file=sys.stderr, flush=True)
            self._width = len(line)


_watch: ContextVar[_Watch | None] = ContextVar("watch", default=None)


@contextmanager
def showing(shown: bool) -> Iterator[None]:
    """Turn progress on or off within a block. It is off outside any."""
    outer = _watch.get()
    watch = (outer or _Watch()) if shown else None
    token = _watch.set(watch)
    if watch and not outer:
        watch.start()
    try:
        yield
    finally:
        _watch.reset(token)
        if watch and not outer:
            watch.ended.set()
            watch.join()


def say(message: str) -> None:
    """Print one line of progress."""
    if watch := _watch.get():
        watch.say(message, sys.stderr)


def write(message: str, file: TextIO) -> None:
    """Print a line whether or not progress is shown, clear of any that is on the screen."""
    if watch := _watch.get():
        watch.say(message, file)
    else:
        print(message, file=file)


@contextmanager
def doing(task: str) -> Iterator[None]:
    """Name what a block does, in case it takes long."""
    tasks = watch.tasks if (watch := _watch.get()) else []
    tasks.append(entry := (task, time.monotonic()))
    try:
        yield
    finally:
        tasks.remove(entry)


@contextmanager
def bar(description: str, total: int, initial: int = 0) -> Iterator[tqdm]:
    """Count the steps of a block: on a terminal with a bar, and in a log in the lines that break a silence."""
    watch = _watch.get()
    pause = 0.2 if sys.stderr.isatty() else float("inf")
    with tqdm(
        desc=f"  {description}", total=total, initial=initial, leave=False, delay=pause, disable=not watch
    ) as shown:
        bars = watch.bars if watch else []
        bars.append(shown)
        try:
            yield shown
        finally:
            bars.pop()


def over(description: str, items: Iterable[_Item], total: int) -> Iterator[_Item]:
    """Yield `items` under a progress bar."""
    with bar(description, total) as shown:
        for item in items:
            yield item
            shown.update()
