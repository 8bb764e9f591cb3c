"""The result of turning a public format into a model's inputs."""

import json
from collections.abc import Iterable
from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True)
class Prepared:
    """A model's tables, and a config that runs on them."""

    tables: dict[str, pd.DataFrame]
    config: str
    """TOML text that names each table as `<table>.csv`."""


def config_head(model: str, title: str, notes: Iterable[str], tables: Iterable[str]) -> str:
    """Write a config down to the end of its `[data]` section."""
    lines = [f"model = {_quoted(model)}", f"title = {_quoted(title)}", "notes = ["]
    lines += [f"    {_quoted(note)}," for note in notes]
    lines += ["]", "", "[data]", *(f'{table} = "{table}.csv"' for table in tables)]
    return "\n".join(lines) + "\n"


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)
