"""Streaming the Census Bureau's large tables, whether plain, gzipped or zipped."""

import gzip
import re
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from jaxsearch.data.containers import GZIP, TEXT, ZIP, format_of, member_names, reading, unzipping
from jaxsearch.errors import InputError


def _not_text(origin: str, kind: str) -> InputError:
    return InputError(f"{origin} is {kind}, and not the text file that its publisher ships. Give that one.")


def members(path: Path) -> list[str | None]:
    """Return the tables in a zip archive, or [None] for any other file."""
    with reading(path), path.open("rb") as file:
        if file.read(2) != b"PK":
            return [None]
    with unzipping(path.name), zipfile.ZipFile(path) as archive:
        names = [name for name in member_names(archive) if re.search(r"\.(csv|txt)(\.gz)?$", name.lower())]
    if not names:
        if (kind := format_of(path.read_bytes())) != ZIP:
            raise _not_text(path.name, kind)
        raise InputError(f"{path.name} holds no .csv, .csv.gz or .txt file. Give the file as published.")
    return [name for name in names if not re.search(r"read_?me|version[^/]*$", name.lower())] or [*names]


@contextmanager
def opened(path: Path, member: str | None, expected: str = "a table") -> Iterator[Any]:
    """Stream the bytes of a table that is plain, gzipped, zipped or both."""
    origin = member or path.name
    with reading(path), ExitStack() as stack:
        stream: Any = stack.enter_context(path.open("rb"))
        if member:
            stack.enter_context(unzipping(path.name))
            stream = stack.enter_context(stack.enter_context(zipfile.ZipFile(stream)).open(member))
        if stream.peek(2).startswith(GZIP):
            stream = stack.enter_context(gzip.open(stream))
        if (kind := format_of(stream.peek(1000)[:1000])) != TEXT:
            raise _not_text(origin, kind)
        try:
            yield stream
        except (pd.errors.ParserError, pd.errors.EmptyDataError, UnicodeDecodeError) as error:
            raise InputError(f"{origin} is not {expected} ({str(error).strip()}). Download it again.") from None
