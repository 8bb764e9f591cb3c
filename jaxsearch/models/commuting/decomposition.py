"""Splitting the derivative of log flows into wage, employment and housing effects."""

from collections.abc import Mapping

import jax.numpy as jnp
from jaxtyping import Array

from jaxsearch.models.commuting import equations
from jaxsearch.models.commuting.parameters import Flows, Parameters
from jaxsearch.models.commuting.solve import Equilibrium


def decompose(
    model: Parameters, solution: Equilibrium, direction: Mapping[str, Array], response: Equilibrium
) -> dict[str, Flows]:
    """Return the parts of d log employed (29, F.3), given the tangents of the parameters and of the equilibrium.

    `other_effect` is the direct effect of any parameter but the wage. Pairs with no searchers are NaN.
    """
    probability, shape = solution.employment_probability, model.frechet_shape
    found = equations.search(model, probability, jnp.log(solution.housing_price))
    share = found.searchers / model.labor_force[:, None, None]
    income = equations.expected_income(probability, model.wage, model.benefit)

    def net(change: Array) -> Flows:
        """A pair gains searchers only in so far as its appeal grows by more than the average."""
        return shape * (change - jnp.sum(share * change, axis=(1, 2), keepdims=True))

    def growth(name: str) -> Array:
        return direction[name] / getattr(model, name)

    chance = probability[:, None, :]
    hiring = (1 - chance) * response.log_odds[:, None, :]
    direct = chance * direction["wage"][:, None, :] / income
    risk = chance * equations.net_income_slope(model, probability) * hiring
    rent = -model.housing_share * (response.housing_price / solution.housing_price)[None, :, None]
    other = (
        (1 - chance) * direction["benefit"][:, :, None] / income
        - chance * direction["commuting_cost"] / equations.expected_commuting_factor(probability, model.commuting_cost)
        + (growth("residence_amenity")[:, :, None] + growth("workplace_amenity")[:, None, :]) / shape
    )
    parts = {
        "wage_effect": net(direct),
        "employment_effect": hiring + net(risk),
        "housing_effect": net(rent),
        "other_effect": net(other) + growth("labor_force")[:, None, None],
    }
    partial = hiring + shape * (1 - share) * (direct + risk + rent)
    totals = {"total": sum(parts.values()), "partial_total": jnp.where(direct != 0, partial, jnp.nan)}
    return {name: jnp.where(share > 0, part, jnp.nan) for name, part in (parts | totals).items()}
