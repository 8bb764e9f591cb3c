"""The fundamentals of a country's locations, and the constants that they share."""

import equinox as eqx
from jaxtyping import Array, Float
from pydantic import Field

from jaxsearch.bounds import NON_NEGATIVE, POSITIVE, Bounds
from jaxsearch.models.core.model import Model, constant, parameter
from jaxsearch.settings import Settings

Scalar = Float[Array, ""]
Places = Float[Array, " location"]
Commutes = Float[Array, "residence workplace"]
Shipments = Float[Array, "origin destination"]


class Numerics(Settings):
    """When the inversion and the solves stop."""

    tolerance: float = Field(default=1e-11, gt=0, le=1e-6)
    """The largest accepted gap in logs between sales and wage bills, and in the cost of living."""
    max_iterations: int = Field(default=2000, ge=1)
    """The most passes through the equations."""


class Parameters(Model):
    """What the equations take as given."""

    productivity: Places = parameter("location", bounds=POSITIVE)
    """Output per worker before agglomeration, A."""
    housing_supply: Places = parameter("location", bounds=POSITIVE)
    """The housing that would be supplied at a price of 1, H."""
    amenity: Commutes = parameter("residence", "workplace", bounds=NON_NEGATIVE)
    """The appeal of living in one place and working in another, B. Nobody chooses a pair where it is 0."""
    commuting_cost: Commutes = parameter("residence", "workplace", bounds=POSITIVE, fixed_diagonal=True)
    """The factor k by which a commute divides utility."""
    trade_cost: Shipments = parameter("origin", "destination", bounds=POSITIVE, fixed_diagonal=True)
    """The units d that have to be shipped for one to arrive."""

    distance_km: Commutes
    labor_force: Scalar
    mean_wage: Scalar
    """The numeraire: the unweighted mean of the locations' wages."""
    price_level: Scalar
    """The constant in every price index, which gives those of the baseline a geometric mean of 1."""
    baseline_housing_price: Places
    baseline_utility: Scalar
    """The unit in which welfare is measured."""
    start: tuple[Places, Places]
    """The wages and the costs of living from which a solve starts."""
    locations: tuple[str, ...] = eqx.field(static=True)
    pair_tables: bool = eqx.field(static=True)
    numerics: Numerics = eqx.field(static=True)

    frechet_shape: Scalar = constant(Bounds(1.0, strict=True), 4.6)
    """The elasticity of a pair's workers to its real wage. The higher it is, the less tastes for places differ."""
    housing_share: Scalar = constant(Bounds(0.0, 1.0, strict=True), 0.3)
    """The share of income spent on housing."""
    housing_supply_elasticity: Scalar = constant(NON_NEGATIVE, 0.38)
    """The elasticity of housing to its price. At 0 the stock is fixed."""
    agglomeration_elasticity: Scalar = constant(NON_NEGATIVE, 0.05)
    """The elasticity of output per worker to the number of jobs in the same location."""
    substitution_elasticity: Scalar = constant(Bounds(1.0, strict=True), 4.0)
    """The elasticity of substitution between varieties of goods."""
    commuting_cost_elasticity: Scalar = constant(NON_NEGATIVE, 0.47)
    """The elasticity of commuting costs to distance, from which the inversion sets them."""
    trade_cost_elasticity: Scalar = constant(NON_NEGATIVE, 0.42)
    """The elasticity of trade costs to distance, from which the inversion sets them."""
