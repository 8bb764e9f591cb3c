"""Ranges of admissible values, shared by table columns, model parameters and estimation."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray


@dataclass(frozen=True)
class Bounds:
    """An interval of finite numbers. `strict` leaves out its ends."""

    lower: float = -math.inf
    upper: float = math.inf
    strict: bool = False

    def contains(self, values: ArrayLike) -> NDArray[np.bool_]:
        """Test each value. NaN and infinities are never inside."""
        x = np.asarray(values, dtype=float)
        inside = (x > self.lower) & (x < self.upper) if self.strict else (x >= self.lower) & (x <= self.upper)
        return inside & np.isfinite(x)

    def __str__(self) -> str:
        """Complete the sentence "it must be ..."."""
        above, below = ("above", "below") if self.strict else ("at least", "at most")
        ends = [f"{word} {end:g}" for word, end in ((above, self.lower), (below, self.upper)) if math.isfinite(end)]
        return " and ".join(ends) or "a finite number"


REAL = Bounds()
POSITIVE = Bounds(0.0, strict=True)
NON_NEGATIVE = Bounds(0.0)
UNIT = Bounds(0.0, 1.0)
