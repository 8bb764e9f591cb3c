"""Synthetic county flows on a grid of states, with known effects of the minimum wage."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsearch.models.border.inputs import BorderData

EMPLOYMENT_SHARE_SLOPE = -0.03
"""The response of the low share of jobs to the county's own log minimum wage. That of residents is zero."""

_SKILL_SIZES = {"low": 1.0, "mid": 1.4, "high": 1.8}
_FIRST_YEAR, _MARGIN = 2002, 5


def synthetic_border(
    seed: int = 0, states: tuple[int, int] = (3, 4), side: int = 2, years: int = 10, path: Sequence[float] = (-0.25,)
) -> BorderData:
    """Draw flows between counties that touch across a border, and within those counties.

    Only low commuters respond, and only to the minimum wage at work. Shocks persist, and are shared by segment, by
    residence and by workplace.

    Args:
        seed: Of all the draws.
        states: The rows and columns of the grid of states.
        side: Each state is this many counties square.
        years: Of flows. Minimum wages reach five years further each way.
        path: The cumulative elasticity in the year of a change and in each later one, up to five. The last persists.
    """
    rng = np.random.default_rng(seed)
    row, column = np.divmod(np.arange(states[0] * states[1] * side**2), states[1] * side)
    state = row // side * states[1] + column // side
    touching = (np.abs(row[:, None] - row) <= 1) & (np.abs(column[:, None] - column) <= 1) & (state[:, None] != state)
    home, work = np.nonzero(touching | np.diag(touching.any(axis=1)))
    segment = np.unique(np.sort([state[home], state[work]], axis=0), axis=1, return_inverse=True)[1].ravel()
    state_ids = np.array([f"{code + 1:02}" for code in range(state.max() + 1)])
    ids = np.array([f"{state_ids[code]}{number:03}" for number, code in enumerate(state)])
    calendar = _FIRST_YEAR + np.arange(years)

    span = (len(state_ids), years + 2 * _MARGIN)
    wages = (5.15 * np.exp(np.cumsum((rng.random(span) < 0.25) * rng.uniform(0.05, 0.2, span), axis=1))).round(2)
    lagged = [np.log(wages[state, _MARGIN - lag : _MARGIN - lag + years] / 5.15) for lag in range(len(path))]
    response = np.tensordot(np.diff(path, prepend=0.0), lagged, 1)

    def shocks(groups: int, size: float) -> NDArray:
        draws = rng.normal(0, size, (groups, years))
        for year in range(1, years):
            draws[:, year] = 0.6 * draws[:, year - 1] + 0.8 * draws[:, year]
        return draws

    population = rng.normal(11, 0.5, (len(ids), 1)) + shocks(len(ids), 0.03)
    gas = 2.5 + shocks(1, 0.3) + shocks(len(ids), 0.1)
    level = np.where(home == work, 7.5, 5.8)[:, None] + rng.normal(0, 0.5, (len(home), 1)) + shocks(1, 0.05)
    level += 0.4 * (population[home] + population[work] - 22) - 0.05 * (gas[home] - 2.5)
    flows = []
    for skill, size in _SKILL_SIZES.items():
        noise = sum(shocks(codes.max() + 1, 0.025)[codes] for codes in (segment, home, work))
        counts = rng.poisson(size * np.exp(level + noise + (skill == "low") * response[work]))
        keys = {"residence": ids[home], "workplace": ids[work]}
        flows.append(_long(keys, calendar, skill=np.full(counts.shape, skill), commuters=counts))

    low_jobs, low_residents = (
        0.3 + slope * lagged[0] + shocks(len(ids), 0.005) for slope in (EMPLOYMENT_SHARE_SLOPE, 0)
    )
    totals = []
    for skill in _SKILL_SIZES:
        jobs, residents = (
            rng.poisson(0.4 * np.exp(population) * (low if skill == "low" else (1 - low) / 2))
            for low in (low_jobs, low_residents)
        )
        totals.append(
            _long({"county": ids}, calendar, skill=np.full(jobs.shape, skill), employment=jobs, residents=residents)
        )
    divisions = [f"d{a}{b}" for a, b in zip(row // (2 * side), column // (2 * side), strict=True)]
    return BorderData(
        pd.concat(flows, ignore_index=True),
        pd.DataFrame({"county": ids, "state": state_ids[state], "division": divisions}),
        _long({"state": state_ids}, _FIRST_YEAR - _MARGIN + np.arange(span[1]), minimum_wage=wages),
        _long({"county": ids}, calendar, log_population=population.round(4), gas_price=gas.round(3)),
        pd.concat(totals, ignore_index=True),
    )


def _long(keys: dict[str, NDArray], years: NDArray, **values: NDArray) -> pd.DataFrame:
    """Turn arrays of units by years into a table."""
    frame = pd.DataFrame(keys).merge(pd.DataFrame({"year": years}), how="cross")
    return frame.assign(**{name: array.ravel() for name, array in values.items()})
