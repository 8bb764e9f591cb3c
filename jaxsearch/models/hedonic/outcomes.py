"""What follows from tastes: moves, the value of a stay, and willingness to pay."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxsearch.models.core.model import Outcomes
from jaxsearch.models.hedonic.equations import leaving_value
from jaxsearch.models.hedonic.parameters import Household, Primitives, Tastes
from jaxsearch.models.hedonic.settings import Numerics
from jaxsearch.models.hedonic.solve import Tenant
from jaxsearch.numerics.batches import map_blocks
from jaxsearch.programs import jit

CONDITIONS = {
    "age_factor": "1 + age_taste age / age_scale is not above 0 in every year, so a better dwelling lowers utility.",
    "rent_cost": "a higher rent raises utility in some year. Lower rent_linear or rent_quadratic.",
    "unobserved_taste": "the taste for unobserved quality is not above 0, so every recovered taste has the wrong sign.",
    "maximum": (
        "the observed dwelling is not a maximum of utility, so their tastes and willingness to pay cannot be read as "
        "revealed by choice. A maximum needs rent_quadratic and attribute_curvature far enough below 0."
    ),
}
"""What it means to fail each condition of the model."""


class Findings(NamedTuple):
    """Results by household that are too large for every scenario, or have no derivative."""

    marginal_wtp: Float[ArrayLike, "household attribute"]
    unit_wtp: Float[ArrayLike, "household attribute"]
    met: dict[str, Array]
    """Who meets each of `CONDITIONS`."""


@jit
def findings(shared: Primitives, households: Household, tastes: Tastes, numerics: Numerics) -> Findings:
    """Return willingness to pay and the conditions, household by household."""

    def one(household: Household, tastes: Tastes) -> Findings:
        tenant = Tenant(shared, household, numerics)
        return Findings(
            *tenant.willingness_to_pay(tastes), tenant.signs(tastes) | {"maximum": tenant.at_maximum(tastes)}
        )

    return map_blocks(one, households, tastes)


def outcome_tables(
    shared: Primitives, households: Household, weights: Array, tastes: Tastes, numerics: Numerics
) -> dict[str, Outcomes]:
    """Return the outcomes of every household, and their weighted means."""

    def one(household: Household, tastes: Tastes) -> tuple[dict[str, Array], ...]:
        tenant = Tenant(shared, household, numerics)
        dwelling = tenant.dwelling(tastes)
        leaves, log_survival = tenant.departures(dwelling)
        advantage, (years, growth), _ = tenant.lifetime(dwelling, lambda year: (jnp.ones(()), year.growth))
        own = {f"loglik_{name}": value for name, value in tenant.log_likelihoods(dwelling).items()}
        own["move_probability"] = leaves[household.tenure.astype(int)]
        own["expected_stay"] = jnp.exp(log_survival[1:]).sum()
        means = {
            "entry_value": leaving_value(shared, tenant.log_age[0]) + jax.nn.softplus(advantage),
            "rent_paid": jax.nn.sigmoid(advantage) * dwelling.rent * growth,
            "rent_discount": jax.nn.sigmoid(advantage) * dwelling.rent * (years - growth),
        }
        means["marginal_wtp"], means["unit_wtp"] = tenant.willingness_to_pay(tastes)
        return own, means, {"leaves": leaves, "log_survival": log_survival[:-1]}

    def mean(values: Array) -> Array:
        return jnp.tensordot(weights, values, 1) / len(weights)

    own, means, path = map_blocks(one, households, tastes)
    kept = {name: value for name, value in tastes._asdict().items() if name != "taste"}
    moves = {name: own.pop(name) for name in ("move_probability", "expected_stay")}
    totals = moves | {name: means[name] for name in ("entry_value", "rent_paid", "rent_discount")}
    by_attribute = {"taste": tastes.taste, "marginal_wtp": means["marginal_wtp"], "unit_wtp": means["unit_wtp"]}
    # In logs, the hazard stays defined at tenures that next to nobody reaches.
    at_risk = jax.nn.softmax(path["log_survival"] + jnp.log(weights)[:, None], axis=0)
    hazard = {"survival": mean(jnp.exp(path["log_survival"])), "hazard": jnp.sum(at_risk * path["leaves"], axis=0)}
    prices = {"attribute_prices": shared.attribute_prices}
    return {
        "aggregates": Outcomes((), {name: mean(value) for name, value in totals.items()}),
        "attributes": Outcomes(("attribute",), prices | {name: mean(value) for name, value in by_attribute.items()}),
        "hazard": Outcomes(("tenure",), hazard),
        "households": Outcomes(("household",), kept | moves | own),
    }
