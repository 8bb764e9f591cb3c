"""The result of turning a public format into a model's inputs."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
import tomlkit

# These are written on one line, as the docs write them.
_INLINE = ("changes", "where", "fixed", "block_weights")


@dataclass(frozen=True)
class Prepared:
    """A model's tables, and a config that runs on them."""

    tables: dict[str, pd.DataFrame]
    config: str
    """TOML text that names each table as `<table>.csv`."""
    warnings: Sequence[str] = ()
    """The notes that the user should see at once."""


@dataclass
class Notes:
    """What a step assumed or left out, for the top of the report."""

    sentences: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def add(self, *sentences: str) -> None:
        """State something in the report."""
        self.sentences += sentences

    def warn(self, sentence: str) -> None:
        """State something in the report, and on the command line too."""
        self.add(sentence)
        self.warnings.append(sentence)


def config_text(
    model: str, title: str, notes: Iterable[str], tables: Iterable[str], sections: Mapping[str, Any] | None = None
) -> str:
    """Write a config. A list of sections becomes `[[name]]` blocks, so that a user can add one below them."""
    sentences = tomlkit.array()
    sentences.extend(notes)
    head = {"model": model, "title": title, "notes": sentences.multiline(True)}
    data = {table: f"{table}.csv" for table in tables}
    return tomlkit.dumps(head | {"data": data} | _laid_out(sections or {}))


def _laid_out(value: Any, inline: bool = False) -> Any:
    if isinstance(value, Mapping):
        entries = {key: _laid_out(entry, inline or key in _INLINE) for key, entry in value.items()}
        if not inline:
            return entries
        table = tomlkit.inline_table()
        table.update(entries)
        return table
    if isinstance(value, list | tuple):
        items = [_laid_out(entry, inline) for entry in value]
        if not inline:
            return items
        array = tomlkit.array()
        array.extend(items)
        return array
    return value
