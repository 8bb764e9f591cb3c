"""What a stage of a run produces."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
from numpy.typing import NDArray

Frames = Mapping[str, pd.DataFrame]
Arrays = Mapping[str, NDArray]


@dataclass
class Stage:
    """What a stage of a run produced."""

    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    facts: dict[str, Any] = field(default_factory=dict)
    """For `run.json`. The report lists `residual`, `grids` and `grid_error` if they are there."""
    warnings: list[str] = field(default_factory=list)
    failure: str | None = None
    """What did not converge, and what to try. It ends the run with exit status 3."""
