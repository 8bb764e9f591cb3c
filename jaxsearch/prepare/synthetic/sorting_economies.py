"""Ready economies, for trying the model from Python."""

from typing import Any

import numpy as np

from jaxsearch.models.sorting.model import Sorting
from jaxsearch.models.sorting.parameters import Numerics

_LISE_ROBIN: dict[str, Any] = {
    "periods_per_year": 52,
    "interest_rate": 0.05,
    "skill_shape": (2.148, 12.001),
    "production": "quadratic",
    "production_coefficients": (0.003, 2.053, -0.140, 8.035, -1.907, 6.596),
    "output_scale": 6.08735,
    "home_share": 0.7,
    "separation_rate": 0.013,
    "employed_search": 0.027,
    "matching_efficiency": 0.497,
    "matching_elasticity": 0.5,
    "vacancy_cost_scale": 0.588,
    "vacancy_cost_curvature": 0.084,
    "shock_persistence": 0.999,
    "shock_sd": 0.071,
}
CITIES: dict[str, Any] = {
    "periods_per_year": 12,
    "interest_rate": 0.05,
    "skill_shape": (2.0, 3.0),
    "production": "cobb_douglas",
    "worker_share": 0.6,
    "output_scale": 12.0,
    "home_share": 0.8,
    "separation_rate": 0.03,
    "employed_search": 0.3,
    "matching_efficiency": 0.6,
    "matching_elasticity": 0.5,
    "vacancy_cost_curvature": 0.6,
    "direction_cost": 0.2,
    "moving_cost": 0.7,
    "spillover_strength": 0.3,
    "congestion_elasticity": 1.2,
    "shock_persistence": 0.9,
    "shock_sd": 0.03,
}


def lise_robin(numerics: Numerics | None = None, **changes: Any) -> Sorting:
    """Return Lise and Robin's weekly economy. Its vacancy cost is set for 5.8% unemployment, and is not theirs."""
    return Sorting(["US"], numerics=numerics, **(_LISE_ROBIN | changes))


def synthetic_cities(count: int, numerics: Numerics | None = None, **changes: Any) -> Sorting:
    """Return a monthly economy with spillovers and congestion, whose cities differ in productivity by up to 7%.

    The values are illustrative. Those that depend on a city's size are scaled, so that any number behaves alike.
    """
    size = count / 3
    scaled = {"vacancy_cost_scale": 4 * size**0.6, "encounter_rate": 3 * size, "congestion_scale": 3 * size**1.2}
    names = [f"{index + 1:0{len(str(count))}}" for index in range(count)]
    values = CITIES | scaled | {"productivity": np.linspace(1.04, 0.97, count)} | changes
    return Sorting(names, numerics=numerics or Numerics(grid_edge=0.05, smoothing=0.1), **values)
