"""The result of turning a public format into a model's inputs."""

from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True)
class Prepared:
    """A model's tables, and a config that runs on them."""

    tables: dict[str, pd.DataFrame]
    config: str
    """TOML text that names each table as `<table>.csv`."""
