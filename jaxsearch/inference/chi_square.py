"""The p-value of a chi-square test, without `scipy.stats`, which is slow to import."""

import numpy as np
from scipy.special import chdtrc


def p_value(statistic: float, freedom: int) -> float:
    """Return the probability of a larger statistic, or NaN without degrees of freedom."""
    return float(chdtrc(freedom, np.maximum(statistic, 0))) if freedom > 0 else np.nan
