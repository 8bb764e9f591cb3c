"""Progress on standard error: bars on a terminal, and plain lines in a log."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from tqdm import tqdm

_Item = TypeVar("_Item")
_shown: ContextVar[bool] = ContextVar("shown", default=False)


@contextmanager
def showing(shown: bool) -> Iterator[None]:
    """Turn progress on or off within a block. It is off outside any."""
    token = _shown.set(shown)
    try:
        yield
    finally:
        _shown.reset(token)


def say(message: str) -> None:
    """Print one line of progress."""
    if _shown.get():
        tqdm.write(message, file=sys.stderr)


def bar(description: str, total: int, initial: int = 0) -> tqdm:
    """Return a progress bar. In a log it appears only for long tasks, and seldom."""
    pause = 0.2 if sys.stderr.isatty() else 60.0
    return tqdm(
        desc=f"  {description}",
        total=total,
        initial=initial,
        leave=False,
        delay=pause,
        mininterval=pause,
        maxinterval=pause,
        disable=not _shown.get(),
    )


def over(description: str, items: Iterable[_Item], total: int) -> Iterator[_Item]:
    """Yield `items` under a progress bar."""
    with bar(description, total) as shown:
        for item in items:
            yield item
            shown.update()
