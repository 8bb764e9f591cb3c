"""The errors that users see. Each message names the place, the cause and the fix."""

from collections.abc import Iterable
from difflib import get_close_matches


class JaxsearchError(Exception):
    """Base of every error that jaxsearch raises on purpose."""

    exit_status = 1


class InputError(JaxsearchError):
    """A config, a table or an argument cannot be used."""

    exit_status = 2


class ConvergenceError(JaxsearchError):
    """A solve or an estimation stopped short of its tolerance, or a stage cannot go on from what it found."""

    exit_status = 3


def suggest(name: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the nearest known name, or lists the known ones."""
    names = list(known)
    folded = {candidate.casefold(): candidate for candidate in names}
    if nearest := get_close_matches(name.casefold(), folded, n=1, cutoff=0.7):
        return f"Did you mean {folded[nearest[0]]!r}?"
    return f"Known: {listing(names, 12)}." if names else "None is available here."


def listing(names: Iterable[str], limit: int = 6) -> str:
    """Join names for a message, with a count in place of those past `limit`."""
    items = list(names)
    rest = f" and {len(items) - limit} more" if len(items) > limit else ""
    return ", ".join(items[:limit]) + rest
