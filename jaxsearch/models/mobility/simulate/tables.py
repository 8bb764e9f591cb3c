"""Tables of simulated careers: lifetime earnings by first city, national figures, and the panel of spells."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsearch.models.core.stage import Frames
from jaxsearch.models.mobility.model import Mobility
from jaxsearch.models.mobility.outcomes import MobilitySolution
from jaxsearch.models.mobility.settings import Simulate
from jaxsearch.models.mobility.simulate.careers import Lives, simulate_careers

_FIRST_DAY = np.datetime64("2002-01-01")
_DAYS_A_YEAR = 365.25


def career_tables(
    model: Mobility, solution: MobilitySolution, baseline: MobilitySolution, settings: Simulate
) -> Frames:
    """Simulate careers and summarise them."""
    lives = simulate_careers(model, solution, baseline, settings)
    last, cities = lives.last, np.array(model.cities, dtype=object)
    terminal = np.exp(-float(model.discount_rate) * settings.years) * last.value
    workers = pd.DataFrame({"earnings": last.earnings, "payoff": last.payoff, "value": last.payoff + terminal})
    groups = workers.groupby(lives.first.city)
    lower, upper = (groups["earnings"].quantile(level) for level in (0.25, 0.75))
    by_city = pd.DataFrame(
        {
            "workers": groups.size(),
            "lifetime_earnings": groups["earnings"].mean(),
            "lifetime_earnings_std_error": groups["earnings"].sem(),
            "quartile_ratio": upper / lower.where(lower > 0),
            "lifetime_payoff": groups["payoff"].mean(),
            "value": groups["value"].mean(),
            "value_std_error": groups["value"].sem(),
        }
    )
    size = np.asarray(baseline.population_share)[by_city.index]
    quartiles, years = np.quantile(last.earnings, [0.25, 0.75]), settings.workers * settings.years
    idle = last.years_unemployed.sum()
    summary = {
        "lifetime_earnings": last.earnings.mean(),
        "lifetime_earnings_std_error": workers["earnings"].sem(),
        "quartile_ratio": _ratio(quartiles[1], quartiles[0]),
        "earnings_size_elasticity": size_elasticity(size, by_city["lifetime_earnings"]),
        "quartile_ratio_size_elasticity": size_elasticity(size, by_city["quartile_ratio"]),
        "lifetime_payoff": last.payoff.mean(),
        "lifetime_subsidy": last.subsidy.mean(),
        "unemployment_rate": idle / years,
        "mobility_rate": (last.moves_unemployed.sum() + last.moves_employed.sum()) / years,
        "mobility_rate_unemployed": _ratio(last.moves_unemployed.sum(), idle),
        "mobility_rate_employed": _ratio(last.moves_employed.sum(), years - idle),
    }
    by_city.insert(0, "city", cities[by_city.index])
    tables = {"careers": by_city, "career_summary": pd.DataFrame([summary])}
    return tables | ({"spells": _spells(lives, cities, settings.years)} if settings.spells else {})


def _ratio(numerator: Any, denominator: Any) -> float:
    return float(numerator / denominator) if denominator > 0 else np.nan


def size_elasticity(size: ArrayLike, outcome: ArrayLike) -> float:
    """Return the unweighted slope of log outcome on log city size, or NaN if sizes do not vary."""
    known = np.asarray(outcome) > 0
    x, y = np.log(np.asarray(size)[known]), np.log(np.asarray(outcome)[known])
    return float(np.polyfit(x - x.mean(), y, 1)[0]) if len(x) > 1 and np.ptp(x) > 1e-6 else np.nan


def _spells(lives: Lives, cities: np.ndarray, years: float) -> pd.DataFrame:
    """Return one row for each job that covers a whole day or more. Every job has its own employer."""
    worker, time, city, wage = lives.changes.T
    until = np.where(np.append(worker[1:] == worker[:-1], False), np.roll(time, -1), years)
    first, after = (np.rint(t * _DAYS_A_YEAR).astype(np.int64) for t in (time, until))
    job = ~np.isnan(wage) & (after > first)
    return pd.DataFrame(
        {
            "worker": worker[job].astype(np.int64) + 1,
            "employer": np.arange(job.sum()) + 1,
            "city": cities[city[job].astype(int)],
            "start": (_FIRST_DAY + first[job].astype("timedelta64[D]")).astype(str),
            "end": (_FIRST_DAY + (after[job] - 1).astype("timedelta64[D]")).astype(str),
            "wage": wage[job],
        }
    )
