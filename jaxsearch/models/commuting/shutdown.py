"""The wages past which a location has no jobs.

With constant returns a firm's unit cost has to equal 1, and wages are fixed, so only the recruiting mark-ups can give
way. Once wages alone bring unit cost to 1 there is no equilibrium with jobs in that location.
"""

import numpy as np
from numpy.typing import NDArray

from jaxsearch.errors import InputError
from jaxsearch.models.commuting.parameters import Parameters


def _cost_terms(model: Parameters) -> tuple[NDArray, float]:
    """Return the terms whose sum over skills is unit cost to some power, and that power."""
    elasticity, wage = float(model.substitution_elasticity), np.asarray(model.wage)
    return wage * (np.asarray(model.productivity) / wage) ** elasticity, 1 - elasticity


def wage_limits(model: Parameters) -> NDArray:
    """Return the wage of each skill and location at which it shuts down, if the other skills' wages stay.

    It is infinite where there is no limit, and 0 where the other wages already shut the location down.
    """
    terms, power = _cost_terms(model)
    if float(model.returns_to_scale) < 1:
        return np.full(terms.shape, np.inf)
    room = 1 - (terms.sum(axis=0) - terms)
    ratio = (np.where(room > 0, room, 1.0) / terms) ** (1 / power)
    return np.where(room > 0, np.asarray(model.wage) * ratio, np.inf if power < 0 else 0.0)


def check_open(model: Parameters) -> None:
    """Raise `InputError` if a location is past its limit, naming the one that is furthest."""
    terms, power = _cost_terms(model)
    cost = np.where(model.inhabited, terms.sum(axis=0) ** (1 / power), 0.0)
    if float(model.returns_to_scale) < 1 or not (cost >= 1).any():
        return
    place = int(np.argmax(cost))
    wage = np.asarray(model.wage)[:, place]
    before = wage if model.baseline is None else np.asarray(model.baseline.wage)[:, place]
    skill = int(np.argmax(wage / before) if (wage > before).any() else np.argmin(wage))
    limit = wage_limits(model)[skill, place]
    rise = f" ({limit / before[skill] - 1:+.1%} on the baseline)" if model.baseline is not None else ""
    others = f" Locations past their limit: {np.sum(cost >= 1)}." if np.sum(cost >= 1) > 1 else ""
    raise InputError(
        f"location {model.locations[place]!r} would have no jobs: the wage of skill {model.skills[skill]!r} is "
        f"{wage[skill]:.6g}, and its shutdown limit is {limit:.6g}{rise}.{others}\n"
        "Under constant returns firms cannot cover higher wages. Stay below the limit, or set params.returns_to_scale "
        "below 1, which removes it."
    )
