"""The tables of an equilibrium."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from jaxsearch.models.core.model import Outcomes
from jaxsearch.models.regions import equations
from jaxsearch.models.regions.parameters import Commutes, Parameters
from jaxsearch.models.regions.solve import Equilibrium
from jaxsearch.programs import jit

AGGREGATES = ("welfare", "total_income", "commuter_share", "mean_commute_km")
COMMUTE = ("residence", "workplace")
# Two locations count as linked if one has this share of the other's spending or residents.
_LINKED = 1e-6


def commuting_summary(workers: Commutes, distance_km: Commutes) -> dict[str, Array]:
    """Return the share who work outside the location where they live, and everyone's mean distance to work."""
    total = workers.sum()
    return {
        "commuter_share": 1 - workers.diagonal().sum() / total,
        "mean_commute_km": (workers * distance_km).sum() / total,
    }


def outcome_tables(model: Parameters, solution: Equilibrium) -> dict[str, Outcomes]:
    """Return `summary`, the same numbers in rows as `aggregates`, `locations`, and if wanted `flows` and `trade`."""
    link = equations.links(model)
    found = equations.economy(model, link, solution.wage, solution.cost_of_living)
    workers, shares = equations.commuters(link, found), equations.trade_shares(link, found)
    summary = {"welfare": found.welfare, "total_income": found.income.sum()}
    summary |= commuting_summary(workers, model.distance_km)
    locations = {
        "wage": solution.wage,
        "employment": found.employment,
        "residents": found.residents,
        "mean_income": found.income / found.residents,
        "housing_price": found.housing_price,
        "housing_stock": equations.housing_supplied(model, found.housing_price),
        "housing_capacity": equations.housing_supplied(model, model.baseline_housing_price),
        "price_index": found.price_index,
        "own_commuting_share": workers.diagonal() / found.residents,
        "own_trade_share": shares.diagonal(),
    }
    tables = {
        "summary": Outcomes((), summary),
        "aggregates": Outcomes("name", {"value": jnp.stack([summary[name] for name in AGGREGATES])}),
        "locations": Outcomes("location", locations),
    }
    if model.pair_tables:
        tables["flows"] = Outcomes(COMMUTE, {"workers": workers})
        tables["trade"] = Outcomes(("origin", "destination"), {"value": shares * found.income})
    return tables


@jit
def linked_pairs(model: Parameters, solution: Equilibrium) -> Array:
    """Mark the pairs between which goods or commuters pass, either way."""
    link = equations.links(model)
    found = equations.economy(model, link, solution.wage, solution.cost_of_living)
    shares = equations.commuters(link, found) / found.residents[:, None] + equations.trade_shares(link, found)
    return (shares > _LINKED) | (shares.T > _LINKED)


def cut_off(linked: NDArray) -> NDArray:
    """Mark the smaller side, if some locations cannot be reached from the first."""
    reached = np.arange(len(linked)) == 0
    while (further := linked[reached].any(axis=0) & ~reached).any():
        reached |= further
    return reached if reached.mean() < 0.5 else ~reached
