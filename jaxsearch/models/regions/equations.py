"""The model's equations, in the notation of docs/regions.md. The unknowns are wages and costs of living."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxsearch.models.regions.parameters import Commutes, Parameters, Places, Scalar, Shipments


class Links(NamedTuple):
    """How easily workers and goods pass between locations. No price enters."""

    commuting: Commutes
    trade: Shipments


class Economy(NamedTuple):
    """What workers, firms and landlords do at some wages and costs of living."""

    home_pull: Places
    work_pull: Places
    """A pair's workers are its commuting link times the pulls of its two ends."""
    employment: Places
    residents: Places
    income: Places
    competitiveness: Places
    market_access: Places
    sales: Places
    price_index: Places
    housing_price: Places
    welfare: Scalar


def decay(cost: Array, elasticity: Scalar) -> Array:
    """Return cost^(-elasticity), the factor by which a cost thins a flow."""
    return jnp.exp(-elasticity * jnp.log(cost))


def links(model: Parameters) -> Links:
    """Return K = B k^(-eps) and T = d^(1 - sigma)."""
    commuting = model.amenity * decay(model.commuting_cost, model.frechet_shape)
    return Links(commuting, decay(model.trade_cost, model.substitution_elasticity - 1))


def scale_effect(model: Parameters) -> Scalar:
    """Return g, the elasticity of competitiveness to jobs: more jobs make more varieties, and each more cheaply."""
    return 1 + model.agglomeration_elasticity * (model.substitution_elasticity - 1)


def congestion(model: Parameters) -> Scalar:
    """Return m, the elasticity of the cost of living to residents' total income, through the price of housing."""
    return model.housing_share / (1 + model.housing_supply_elasticity)


def competitiveness(model: Parameters, employment: Places, unit_cost: Places) -> Places:
    """Return s, to which a location's share of any market is proportional before trade costs."""
    varieties = (employment / model.labor_force) ** scale_effect(model)
    return varieties * decay(unit_cost / model.mean_wage, model.substitution_elasticity - 1)


def cost_of_living(model: Parameters, price_index: Places, housing_price: Places) -> Places:
    """Return c, the Cobb-Douglas index of the prices of goods and housing."""
    return price_index ** (1 - model.housing_share) * housing_price**model.housing_share


def economy(model: Parameters, link: Links, wage: Places, living: Places) -> Economy:
    """Let workers choose where to live and work, then spend their income on goods and housing."""
    work = (wage / model.mean_wage) ** model.frechet_shape
    home = (model.mean_wage / (living * model.baseline_utility)) ** model.frechet_shape
    by_workplace = work * (home @ link.commuting)
    appeal = by_workplace.sum()
    home, employment = home * model.labor_force / appeal, by_workplace * model.labor_force / appeal
    residents, income = home * (link.commuting @ work), home * (link.commuting @ (work * wage))

    seller = competitiveness(model, employment, wage / model.productivity)
    access = seller @ link.trade
    sales = seller * (link.trade @ (income / access))
    price_index = model.price_level * decay(access, 1 / (model.substitution_elasticity - 1))
    rent = (model.housing_share * income / model.housing_supply) ** (1 / (1 + model.housing_supply_elasticity))
    welfare = appeal ** (1 / model.frechet_shape)
    return Economy(home, work, employment, residents, income, seller, access, sales, price_index, rent, welfare)


def gaps(model: Parameters, found: Economy, wage: Places, living: Places) -> tuple[Places, Places]:
    """Return in logs how far sales exceed wage bills, and how far prices exceed the cost of living that was assumed.

    Sales and wage bills have equal totals, so the first gaps all vanish only if the mean wage is the numeraire too.
    """
    goods = jnp.log(found.sales / (wage * found.employment)) - jnp.log(wage.mean() / model.mean_wage)
    return goods, jnp.log(cost_of_living(model, found.price_index, found.housing_price) / living)


def housing_supplied(model: Parameters, price: Places) -> Places:
    """Return H Q^delta, the housing that landlords offer at a price."""
    return model.housing_supply * price**model.housing_supply_elasticity


def commuters(link: Links, found: Economy) -> Commutes:
    """Return F, the workers of each pair."""
    return found.home_pull[:, None] * link.commuting * found.work_pull


def trade_shares(link: Links, found: Economy) -> Shipments:
    """Return pi, the share of each destination's spending that goes to each origin."""
    return found.competitiveness[:, None] * link.trade / found.market_access


def net_agglomeration(model: Parameters) -> Scalar:
    """Return the forces that concentrate people less those that spread them. Below 0, expect one equilibrium."""
    sigma, h, g, m = model.substitution_elasticity, model.housing_share, scale_effect(model), congestion(model)
    return (1 - h) * g / (sigma - 1) + (h - m) * (2 * g - 1) / (2 * sigma - 1) - m - 1 / model.frechet_shape
