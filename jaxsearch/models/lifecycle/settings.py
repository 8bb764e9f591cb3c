"""The config sections of the life-cycle model."""

from typing import Literal, Self

from pydantic import Field, PositiveFloat, model_validator

from jaxsearch.inference.moments.problem import Optimizer
from jaxsearch.models.core.estimation.targets import FieldSettings
from jaxsearch.settings import Settings


class Params(Settings):
    """Rates are annual, and flows of goods are per period."""

    years_per_period: int = Field(default=5, ge=1)
    """The step between the rows of `ages`."""
    retirement_age: float = 65
    """Households work in the periods that start before this age."""
    parent_age_min: float = 25
    """Households raise children in the periods that start from this age to `parent_age_max`."""
    parent_age_max: float = 55
    """The last age at which a period of raising children can start."""
    inheritance_age: float = 50
    """The inheritance arrives in the first period that starts at this age or later, but never in the first of life."""
    discount_factor: float = 0.95
    """The weight of next year against this one."""
    risk_aversion: float = 2.0
    """Relative risk aversion. 1 is log utility."""
    housing_share: float = 0.3
    """The Cobb-Douglas weight of housing."""
    ownership_premium: float = 0.08
    """An owned dwelling gives this much more housing service than a rented one."""
    altruism: float = 0.17
    """A parent's utility from one unit of the child's expected education index."""
    bequest_weight: float = 0.25
    """The weight of the utility of an estate after tax."""
    bequest_shift: float = 0.2
    """Added to an estate in the utility of bequests, which makes bequests a luxury."""
    moving_disutility: float = 0.0
    """The utility that a move costs. Entrants do not bear it."""
    dwelling_taste_scale: float = 0.05
    """The scale of the taste shocks on moving and on dwellings."""
    saving_taste_scale: float = 0.02
    """The scale of the taste shocks on saving."""
    amenity_scale: float = 1.0
    """A factor on every amenity: one number with which to match the spread of prices."""
    dwelling_sizes: tuple[PositiveFloat, ...] = Field(default=(0.3, 0.8, 1.6), min_length=1)
    """The sizes on offer, to rent or to own. They must lie on both sides of the housing stock per household."""
    down_payment: float = 0.3
    """The share of a dwelling's value that cannot be borrowed."""
    transaction_cost: float = 0.01
    """The share of a dwelling's value that is lost in a sale."""
    housing_depreciation: float = 0.015
    """Yearly upkeep, as a share of a dwelling's value."""
    owner_tax: float = 0.005
    """The yearly tax on the value of an owned dwelling."""
    landlord_tax: float = 0.003
    """The yearly tax on the value of a rented dwelling."""
    rent_tax: float = 0.016
    """The tax that tenants pay, as a share of rent."""
    income_tax: float = 0.2
    """The tax rate on pay."""
    interest_tax: float = 0.07
    """The tax rate on interest received."""
    bequest_tax: float = 0.0
    """The tax rate on estates."""
    bequest_tax_local_share: float = 1.0
    """The share of the bequest tax that goes to the schools of the neighbourhood of death. The rest is federal."""
    benefit_replacement: float = 0.8
    """Unemployment benefit over pay after tax."""
    pension_replacement: float = 0.3
    """The pension over pay after tax at an age productivity of 1 and a social capital of 0.5."""
    capital_share: float = 0.32
    """Capital's exponent in Cobb-Douglas production."""
    capital_depreciation: float = 0.013
    """The share of capital that wears out in a year."""
    total_factor_productivity: float = 1.5
    """The factor on output per period."""
    world_interest_rate: float | None = None
    """Opens the economy at this rate. Without it, the rate clears the market for capital."""
    layoff_rate: float = 0.04
    """The yearly rate at which jobs end."""
    job_finding_rate: float = 0.35
    """The yearly rate of finding a job, at an education index and a social capital of one half."""
    job_finding_education: float = 1.0
    """The slope of the log job-finding rate in the education index."""
    job_finding_social_capital: float = 2.0
    """The slope of the log job-finding rate in the neighbourhood's social capital."""
    ability_levels: tuple[float, ...] = Field(default=(0.2, 0.5, 0.8), min_length=1)
    """The abilities that a household can have, from 0 to 1."""
    ability_shares: tuple[PositiveFloat, ...] = (0.3, 0.4, 0.3)
    """The share of each ability, up to a factor."""
    ability_persistence: float = 0.3
    """The probability that a child takes the parent's ability, and not a new draw."""
    education_levels: int = Field(default=3, ge=2)
    """The number of levels of education, in equal steps from 9 to 20 years of schooling."""
    education_ability_weight: float = 0.5
    """The weight of ability, against the neighbourhood of birth, in a child's education."""
    school_weight: float = 0.5
    """The weight of schools, against social capital, in the neighbourhood's part of a child's education."""
    school_half_saturation: float = 0.05
    """The spending per resident at which schools have half of their greatest effect."""
    productivity_weights: tuple[float, float, float, float] = (0.2, 0.2, 0.2, 0.4)
    """The weights in a worker's efficiency of age, ability, social capital and education."""
    social_capital_weights: tuple[float, float, float] = (0.55, 0.30, 0.15)
    """The weights in social capital of residents' education, employment and ownership."""
    diversity_quota: float = 0.0
    """The least share of each neighbourhood's residents who have the lowest education."""


class Numerics(Settings):
    """The wealth grid and the solver."""

    wealth_points: int = Field(default=50, ge=4)
    """The number of nodes of the wealth grid."""
    wealth_max: float = Field(default=20.0, gt=0)
    """The top of the grid. Anything above is cut off, and reported as `grid_overflow`."""
    wealth_curvature: float = Field(default=2.0, ge=1)
    """Node k lies at wealth_max (k / (wealth_points - 1)) to this power."""
    grid_tolerance: float | None = Field(default=None, gt=0)
    """Halve the grid's steps until outcomes have this relative error. Without it, the grid is used as given."""
    tolerance: float = Field(default=1e-10, gt=0)
    """A solve has converged when a pass moves no unknown by more than this."""
    max_iterations: int = Field(default=300, ge=1)
    """The most passes over all ages, in a solve or a transition."""
    saving_sum: Literal["product", "logsumexp"] = "product"
    """How to sum over savings: by a matrix product, or in logs, which is slower and cannot underflow."""
    neighbourhood_types: int | None = Field(default=None, ge=1)
    """Group the neighbourhoods into at most this many weighted types."""


class Estimate(FieldSettings):
    """Calibration to the `targets` table."""

    optimizer: Optimizer = "levenberg-marquardt"
    """With few free parameters, Levenberg-Marquardt needs the fewest solves."""


class Simulate(Settings):
    """A panel of parents and children in every scenario, and perfect-foresight transitions between them."""

    households: int = Field(default=100_000, ge=0)
    """The households in each of the two generations. 0 draws no panel."""
    seed: int = Field(default=0, ge=0)
    """The seed of every draw of the panel."""
    age: int | None = None
    """The age at which wealth is ranked. The default is the last working period, or that of inheritance if later."""
    panel: bool = False
    """Also write the children's lives, one row a period."""
    transition_periods: int | None = Field(default=None, ge=2)
    """The length of each counterfactual's perfect-foresight transition, after which the economy is stationary."""
    transitions: list[str] | None = None
    """The counterfactuals that get a transition. The default is all of them."""
    transition_tolerance: float = Field(default=1e-8, gt=0)
    """A transition has converged when a pass moves no unknown by more than this."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if 0 < self.households < 100:
            raise ValueError("households must be at least 100, or 0 for no panel")
        if self.transition_periods is None and (self.transitions is not None or not self.households):
            raise ValueError("give transition_periods, the length of the transitions")
        return self
