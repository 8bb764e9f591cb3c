"""Synthetic tables of ages and neighbourhoods, of any size."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

# Sidibé (2011), Table 3.12: the needs of families of 1 to 5.
_GOODS_SCALE = (1, 1.3, 1.6, 2.05, 2.5)
_HOUSING_SCALE = (1, 1.2, 1.5, 1.8, 2.1)


def synthetic_ages(years_per_period: int = 5, periods: int = 13) -> pd.DataFrame:
    """Return ages from 20, with Gompertz mortality and humps in productivity and family size."""
    age = 20 + years_per_period * np.arange(periods)
    middle = age + years_per_period / 2
    hazard = 0.0005 / 0.09 * np.exp(0.09 * (age - 20)) * np.expm1(0.09 * years_per_period)
    family = np.interp(middle, [20, 30, 40, 50, 60, 85], [1.4, 2.3, 3.4, 2.9, 2.2, 1.5])
    columns = {
        "age": age,
        "survival": np.where(age < age[-1], np.exp(-hazard), 0.0),
        "age_productivity": np.maximum(1.2 - 0.7 * ((middle - 50) / 30) ** 2, 0),
        "goods_scale": np.interp(family, range(1, 6), _GOODS_SCALE),
        "housing_scale": np.interp(family, range(1, 6), _HOUSING_SCALE),
    }
    return pd.DataFrame(columns).round(4)


def synthetic_neighbourhoods(count: int, amenity_spread: float = 0.06, stock_spread: float = 0.0) -> pd.DataFrame:
    """Return neighbourhoods of equal weight, with amenities at the quantiles of a normal law.

    Log housing stocks take the same quantiles, scaled by `stock_spread`, in a fixed random order.
    """
    quantiles = ndtri((np.arange(count) + 0.5) / count)
    columns = {
        "neighbourhood": [f"N{number:0{len(str(count))}}" for number in range(1, count + 1)],
        "weight": 1.0,
        "housing_stock": np.exp(stock_spread * np.random.default_rng(0).permutation(quantiles)),
        "amenity": amenity_spread * quantiles,
    }
    return pd.DataFrame(columns).round(6)
