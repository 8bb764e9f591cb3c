"""Types of command-line arguments that several sources share."""

import argparse
from collections.abc import Callable
from glob import glob
from pathlib import Path
from typing import Any

from jaxsearch.bounds import POSITIVE, Bounds


def number(bounds: Bounds) -> Callable[[str], float]:
    """Return the type of a number within bounds."""

    def number(text: str) -> float:
        if not bounds.contains(float(text)):
            raise argparse.ArgumentTypeError(f"{text} must be {bounds}")
        return float(text)

    return number


positive, share = number(POSITIVE), number(Bounds(0.0, 1.0, strict=True))


def assignment(text: str) -> tuple[str, str]:
    """Split NAME=VALUE."""
    name, sign, value = text.partition("=")
    if not sign:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form NAME=VALUE")
    return name.strip(), value


class Files(argparse.Action):
    """Stores paths, and expands a pattern such as *.csv.gz, which the shells of Windows pass on as typed."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: str | None = None) -> None:
        found = ([] if Path(text).exists() else sorted(glob(text)) for text in values)  # noqa: PTH207
        paths = [Path(name) for text, names in zip(values, found, strict=True) for name in names or [text]]
        setattr(namespace, self.dest, paths)
