"""What the simulated panel says about the tails of wealth (Tables 3.5 and 3.8) and about mobility."""

import numpy as np
import pandas as pd
import scipy
from numpy.typing import NDArray

from jaxsearch.errors import InputError
from jaxsearch.models.core.stage import Frames
from jaxsearch.models.lifecycle.parameters import Calendar, Parameters, years_of_schooling
from jaxsearch.models.lifecycle.settings import Simulate
from jaxsearch.models.lifecycle.simulate.panel import Generations, simulate_generations
from jaxsearch.models.lifecycle.solve import LifecycleSolution

_TAILS = (("bottom", 1), ("bottom", 5), ("bottom", 10), ("top", 10), ("top", 5), ("top", 1))


def ranking_age(calendar: Calendar, settings: Simulate) -> int:
    """Return the row of the age at which wealth is ranked."""
    if settings.age is None:
        return max(sum(calendar.working) - 1, calendar.inheritance)
    if settings.age not in calendar.ages:
        raise InputError(f"simulate.age is {settings.age}. It must be one of {', '.join(map(str, calendar.ages))}.")
    return calendar.ages.index(settings.age)


def _traits(model: Parameters, types: NDArray) -> dict[str, NDArray]:
    ability = np.asarray(model.ability_levels)[types // model.education_levels]
    return {"ability": ability, "education": years_of_schooling(model.education[types])}


def wealth_tails(model: Parameters, social_capital: NDArray, people: Generations, age: int) -> pd.DataFrame:
    """Describe the poorest and the richest of a cohort.

    The inherited part of a household's wealth is its inheritance, without interest, up to that wealth.
    """
    lives = people.children
    wealth, received = lives.wealth[age], lives.inheritance * (age >= model.calendar.inheritance)
    columns = {"wealth": wealth, "inheritance_share": np.minimum(received, wealth)} | _traits(model, lives.type)
    columns |= {"social_capital": social_capital[lives.place[age]]}
    columns |= {"birth_social_capital": social_capital[people.birthplace]}
    # Households are in random order, so a stable sort breaks the grid's ties at random.
    ranked = pd.DataFrame(columns).sort_values("wealth", kind="stable")
    groups = {
        f"{side} {share}%": (ranked.head if side == "bottom" else ranked.tail)(len(ranked) * share // 100)
        for side, share in _TAILS
    }
    means = pd.DataFrame({name: rows.mean() for name, rows in (groups | {"all": ranked}).items()}).T
    means["inheritance_share"] /= means["wealth"].where(means["wealth"] > 1e-12)
    return means.rename_axis("group").reset_index()


def _correlation(x: NDArray, y: NDArray) -> float:
    return float(np.corrcoef(x, y)[0, 1]) if np.ptp(x) > 0 and np.ptp(y) > 0 else np.nan


def mobility(model: Parameters, social_capital: NDArray, people: Generations, age: int) -> pd.DataFrame:
    """Compare children with their parents at the same age. A better neighbourhood has more social capital."""
    pair = (people.parents, people.children)
    # Neighbourhoods that are equal to within the solver's error are equal.
    gain = social_capital[people.children.place[age]] - social_capital[people.parents.place[age]]
    columns = {
        "age": model.calendar.ages[age],
        "better_neighbourhood": np.mean(gain > 1e-7),
        "worse_neighbourhood": np.mean(gain < -1e-7),
        "education_correlation": _correlation(*(model.education[lives.type] for lives in pair)),
        "wealth_rank_correlation": _correlation(*(scipy.stats.rankdata(lives.wealth[age]) for lives in pair)),
    }
    return pd.DataFrame([columns])


def panel(model: Parameters, people: Generations) -> pd.DataFrame:
    """Return the children's lives, one row for each period that they live."""
    lives, names = people.children, np.array(model.neighbourhoods, dtype=object)
    household, age = np.nonzero(lives.alive.T)
    kind = lives.kind[age, household]
    columns = {"household": household + 1, "age": np.array(model.calendar.ages)[age]}
    columns |= _traits(model, lives.type[household])
    columns |= {"birth_neighbourhood": names[people.birthplace[household]]}
    columns |= {"neighbourhood": names[lives.place[age, household]], "owner": model.owned[kind].astype(int)}
    columns |= {"housing": np.tile(np.asarray(model.dwelling_sizes), 2)[kind]}
    columns |= {
        name: 1 * getattr(lives, name)[age, household] for name in ("moved", "unemployed", "consumption", "wealth")
    }
    return pd.DataFrame(columns | {"inheritance": lives.inheritance[household] * (age == model.calendar.inheritance)})


def panel_tables(model: Parameters, solution: LifecycleSolution, _: LifecycleSolution, settings: Simulate) -> Frames:
    """Simulate two generations in a stationary equilibrium, and describe them."""
    if not settings.households:
        return {}
    people = simulate_generations(model, solution, settings.households, settings.seed)
    described = (model, np.asarray(solution.unknowns.social_capital), people, ranking_age(model.calendar, settings))
    tables = {"wealth_tails": wealth_tails(*described), "intergenerational_mobility": mobility(*described)}
    return tables | ({"panel": panel(model, people)} if settings.panel else {})
