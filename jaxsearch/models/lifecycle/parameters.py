"""The parameters of the life-cycle model, and what follows from them alone."""

from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import NDArray
from pydantic import Field, PositiveFloat, ValidationError

from jaxsearch.bounds import NON_NEGATIVE, POSITIVE, UNIT, Bounds
from jaxsearch.errors import InputError, suggest
from jaxsearch.models.core.declared import fill, params_section
from jaxsearch.models.core.model import Axes, Model, parameter
from jaxsearch.models.lifecycle.grid import WealthGrid
from jaxsearch.models.lifecycle.inputs import AGES, NEIGHBOURHOODS, Rows, check_ages, in_order
from jaxsearch.settings import Settings

Scalar = Float[Array, ""]
ByAge = Float[Array, " age"]
ByPlace = Float[Array, " place"]
ByState = Float[Array, "#kind #type #status #place #node"]

_INSIDE_UNIT = Bounds(0.0, 1.0, strict=True)
# Stands in for the world rate of a closed economy, which is never read.
_UNUSED_RATE = 0.04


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


class Unknowns(NamedTuple):
    """What an equilibrium determines. On a path, each has a leading axis of dates."""

    log_rent: ByPlace
    social_capital: ByPlace
    school_spending: ByPlace
    permit_price: ByPlace
    log_rate: Scalar
    """Of interest over one period."""
    type_shares: Float[Array, " type"]
    """The share of each type among entrants."""
    inheritance_law: Float[Array, "type node"]


class Calendar(NamedTuple):
    """What happens at each age."""

    ages: tuple[int, ...]
    years: int
    """In a period."""
    working: tuple[bool, ...]
    parent: tuple[bool, ...]
    inheritance: int
    """The row at which the inheritance arrives."""

    @classmethod
    def of(cls, ages: NDArray, params: "Params") -> "Calendar":
        """Place retirement, parenthood and inheritance among the ages."""
        working = ages < params.retirement_age
        parent = (ages >= params.parent_age_min) & (ages <= params.parent_age_max)
        span = f"Periods start at {ages[0]:g} to {ages[-1]:g}, every {params.years_per_period} years."
        if not working.any():
            raise InputError(f"params.retirement_age is {params.retirement_age:g}, so nobody works. {span}")
        if not parent.any():
            raise InputError(f"No period starts from params.parent_age_min to params.parent_age_max. {span}")
        if ages[-1] < params.inheritance_age:
            raise InputError(f"params.inheritance_age is {params.inheritance_age:g}, so nobody inherits. {span}")
        heirs = max(1, int(np.argmax(ages >= params.inheritance_age)))
        flags = (tuple(map(bool, flag)) for flag in (working, parent))
        return cls(tuple(map(int, ages)), params.years_per_period, next(flags), next(flags), heirs)


class Parameters(Model):
    """The keys of `[params]`, and the columns of the two tables, as arrays.

    A type is an ability and an education, the latter varying fastest. A kind of dwelling is a tenure and a size: first
    the rented sizes, then the owned.
    """

    discount_factor: Scalar = parameter(bounds=POSITIVE, default=0.95)
    """The weight of next year against this one."""
    risk_aversion: Scalar = parameter(bounds=POSITIVE, default=2.0)
    """Relative risk aversion. 1 is log utility."""
    housing_share: Scalar = parameter(bounds=_INSIDE_UNIT, default=0.3)
    """The Cobb-Douglas weight of housing."""
    ownership_premium: Scalar = parameter(bounds=Bounds(-1.0, strict=True), default=0.08)
    """An owned dwelling gives this much more housing service than a rented one."""
    altruism: Scalar = parameter(bounds=NON_NEGATIVE, default=0.17)
    """A parent's utility from one unit of the child's expected education index."""
    bequest_weight: Scalar = parameter(bounds=NON_NEGATIVE, default=0.25)
    """The weight of the utility of an estate after tax."""
    bequest_shift: Scalar = parameter(bounds=POSITIVE, default=0.2)
    """Added to an estate in the utility of bequests, which makes bequests a luxury."""
    moving_disutility: Scalar = parameter(default=0.0)
    """The utility that a move costs. Entrants do not bear it."""
    dwelling_taste_scale: Scalar = parameter(bounds=POSITIVE, default=0.05)
    """The scale of the taste shocks on moving and on dwellings."""
    saving_taste_scale: Scalar = parameter(bounds=POSITIVE, default=0.02)
    """The scale of the taste shocks on saving."""
    amenity_scale: Scalar = parameter(bounds=NON_NEGATIVE, default=1.0)
    """A factor on every amenity: one number with which to match the spread of prices."""
    down_payment: Scalar = parameter(bounds=UNIT, default=0.3)
    """The share of a dwelling's value that cannot be borrowed."""
    transaction_cost: Scalar = parameter(bounds=UNIT, default=0.01)
    """The share of a dwelling's value that is lost in a sale."""
    housing_depreciation: Scalar = parameter(bounds=UNIT, default=0.015)
    """Yearly upkeep, as a share of a dwelling's value."""
    owner_tax: Scalar = parameter(bounds=UNIT, default=0.005)
    """The yearly tax on the value of an owned dwelling."""
    landlord_tax: Scalar = parameter(bounds=UNIT, default=0.003)
    """The yearly tax on the value of a rented dwelling."""
    rent_tax: Scalar = parameter(bounds=UNIT, default=0.016)
    """The tax that tenants pay, as a share of rent."""
    income_tax: Scalar = parameter(bounds=UNIT, default=0.2)
    """The tax rate on pay."""
    interest_tax: Scalar = parameter(bounds=UNIT, default=0.07)
    """The tax rate on interest received."""
    bequest_tax: Scalar = parameter(bounds=UNIT, default=0.0)
    """The tax rate on estates."""
    bequest_tax_local_share: Scalar = parameter(bounds=UNIT, default=1.0)
    """The share of the bequest tax that goes to the schools of the neighbourhood of death. The rest is federal."""
    benefit_replacement: Scalar = parameter(bounds=NON_NEGATIVE, default=0.8)
    """Unemployment benefit over pay after tax."""
    pension_replacement: Scalar = parameter(bounds=NON_NEGATIVE, default=0.3)
    """The pension over pay after tax at an age productivity of 1 and a social capital of 0.5."""
    capital_share: Scalar = parameter(bounds=_INSIDE_UNIT, default=0.32)
    """Capital's exponent in Cobb-Douglas production."""
    capital_depreciation: Scalar = parameter(bounds=UNIT, default=0.013)
    """The share of capital that wears out in a year."""
    total_factor_productivity: Scalar = parameter(bounds=POSITIVE, default=1.5)
    """The factor on output per period."""
    world_interest_rate: Scalar = parameter(bounds=POSITIVE)
    """Opens the economy at this rate. Without it, the rate clears the market for capital."""
    layoff_rate: Scalar = parameter(bounds=NON_NEGATIVE, default=0.04)
    """The yearly rate at which jobs end."""
    job_finding_rate: Scalar = parameter(bounds=POSITIVE, default=0.35)
    """The yearly rate of finding a job, at an education index and a social capital of one half."""
    job_finding_education: Scalar = parameter(default=1.0)
    """The slope of the log job-finding rate in the education index."""
    job_finding_social_capital: Scalar = parameter(default=2.0)
    """The slope of the log job-finding rate in the neighbourhood's social capital."""
    ability_persistence: Scalar = parameter(bounds=UNIT, default=0.3)
    """The probability that a child takes the parent's ability, and not a new draw."""
    education_ability_weight: Scalar = parameter(bounds=UNIT, default=0.5)
    """The weight of ability, against the neighbourhood of birth, in a child's education."""
    school_weight: Scalar = parameter(bounds=UNIT, default=0.5)
    """The weight of schools, against social capital, in the neighbourhood's part of a child's education."""
    school_half_saturation: Scalar = parameter(bounds=POSITIVE, default=0.05)
    """The spending per resident at which schools have half of their greatest effect."""
    diversity_quota: Scalar = parameter(bounds=UNIT, default=0.0)
    """The least share of each neighbourhood's residents who have the lowest education."""
    ability_levels: Float[Array, " ability"] = parameter("ability", bounds=UNIT, default=(0.2, 0.5, 0.8))
    """The abilities that a household can have, from 0 to 1."""
    productivity_weights: Float[Array, "4"] = parameter("source", bounds=NON_NEGATIVE, default=(0.2, 0.2, 0.2, 0.4))
    """The weights in a worker's efficiency of age, ability, social capital and education."""
    social_capital_weights: Float[Array, "3"] = parameter("component", bounds=UNIT, default=(0.55, 0.3, 0.15))
    """The weights in social capital of residents' education, employment and ownership."""
    age_productivity: ByAge = parameter("age", bounds=NON_NEGATIVE)
    """The part of a worker's efficiency that comes with age."""
    goods_scale: ByAge = parameter("age", bounds=POSITIVE)
    """The equivalence scale of goods, which follows family size."""
    housing_scale: ByAge = parameter("age", bounds=POSITIVE)
    """The equivalence scale of housing."""
    housing_stock: ByPlace = parameter("neighbourhood", bounds=POSITIVE)
    """The housing of a neighbourhood, for each unit of its weight."""
    amenity: ByPlace = parameter("neighbourhood")
    """The utility of living there for a period."""
    survival: ByAge
    weight: ByPlace
    """The neighbourhood's share of the city."""
    ability_shares: Float[Array, " ability"]
    dwelling_sizes: Float[Array, " size"]
    is_open: Bool[Array, ""]
    """Whether `world_interest_rate` applies. An array, so that both closures share one compiled program."""
    start: Unknowns
    """The solver's first iterate. NaN leaves it to the solver."""
    neighbourhoods: tuple[str, ...] = eqx.field(static=True)
    calendar: Calendar = eqx.field(static=True)
    education_levels: int = eqx.field(static=True)
    numerics: Numerics = eqx.field(static=True)

    def __init__(
        self, ages: Rows, neighbourhoods: Rows, *, numerics: Numerics | dict[str, Any] | None = None, **params: Any
    ) -> None:
        """Take the two tables as DataFrames or mappings of arrays, and any key of `[params]`. Rows are sorted."""
        given = _settings(params)
        by_age, places = in_order(ages, AGES, "ages"), in_order(neighbourhoods, NEIGHBOURHOODS, "neighbourhoods").frame
        check_ages(by_age, given.years_per_period)
        values = given.model_dump() | dict(by_age.frame.items()) | dict(places.items())
        values["weight"] = places["weight"] / places["weight"].sum()
        values["ability_shares"] = np.array(given.ability_shares) / sum(given.ability_shares)
        if given.world_interest_rate is None:
            values["world_interest_rate"] = _UNUSED_RATE
        for name in ("survival", "weight", "ability_shares", "dwelling_sizes", "ability_levels"):
            setattr(self, name, jax.device_put(np.asarray(values[name], dtype=float)))
        self.is_open = jax.device_put(np.asarray(given.world_interest_rate is not None))
        self.neighbourhoods, self.education_levels = tuple(places["neighbourhood"]), given.education_levels
        self.calendar, self.numerics = Calendar.of(by_age.frame["age"].to_numpy(), given), Numerics.of(numerics)
        fill(self, {name: values[name] for name in self.domains()})
        self.start = no_start(len(places), len(given.ability_levels) * given.education_levels, self.numerics)

    def validate(self) -> None:
        super().validate()
        if (total := float(np.sum(np.asarray(self.social_capital_weights)))) > 1 + 1e-9:
            raise InputError(
                f"social_capital_weights sum to {total:g}. They must sum to at most 1, since social capital enters "
                "the probability of each step of education."
            )

    @property
    def labels(self) -> Axes:
        return {
            "age": tuple(map(str, self.calendar.ages)),
            "neighbourhood": self.neighbourhoods,
            "ability": tuple(str(level + 1) for level in range(len(self.ability_levels))),
            "source": ("age", "ability", "social_capital", "education"),
            "component": ("education", "employment", "ownership"),
        }

    @property
    def grid(self) -> WealthGrid:
        """The wealth grid."""
        return WealthGrid(self.numerics.wealth_points, self.numerics.wealth_max, self.numerics.wealth_curvature)

    @property
    def shape(self) -> tuple[int, int, int, int, int]:
        """The states of one age: kind of dwelling, type, status (employed first), neighbourhood and node."""
        return (len(self.owned), len(self.education), 2, len(self.neighbourhoods), self.numerics.wealth_points)

    @property
    def owned(self) -> NDArray:
        """1 for each kind of dwelling that is owned, and 0 for the rented."""
        return np.repeat([0.0, 1.0], len(self.dwelling_sizes))

    @property
    def size(self) -> Float[Array, " kind"]:
        """The size of each kind of dwelling (h)."""
        return jnp.tile(self.dwelling_sizes, 2)

    @property
    def education(self) -> NDArray:
        """The education index of each type, from 0 to 1."""
        return np.tile(np.linspace(0, 1, self.education_levels), len(self.ability_levels))

    @property
    def ability(self) -> Float[Array, " type"]:
        """The ability of each type."""
        return jnp.repeat(self.ability_levels, self.education_levels)

    @property
    def alive(self) -> ByAge:
        """The probability of reaching each age."""
        return jnp.concatenate([jnp.ones(1), jnp.cumprod(self.survival[:-1])])

    @property
    def population(self) -> ByAge:
        """The share of each age."""
        return self.alive / self.alive.sum()

    @property
    def supply(self) -> ByPlace:
        """The supply of housing."""
        return self.weight * self.housing_stock

    @property
    def capital_decay(self) -> Scalar:
        """The depreciation of capital over one period (d_K)."""
        return 1 - (1 - self.capital_depreciation) ** self.calendar.years

    @property
    def landlord_cost(self) -> Scalar:
        """A landlord's upkeep and tax over one period, as a share of value (d_h + t_l)."""
        return self.calendar.years * (self.housing_depreciation + self.landlord_tax)


_Declared: Any = params_section(
    Parameters, optional=["world_interest_rate"], productivity_weights=4, social_capital_weights=3
)


class Params(_Declared):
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
    dwelling_sizes: tuple[PositiveFloat, ...] = Field(default=(0.3, 0.8, 1.6), min_length=1)
    """The sizes on offer, to rent or to own. They must lie on both sides of the housing stock per household."""
    ability_shares: tuple[PositiveFloat, ...] = (0.3, 0.4, 0.3)
    """The share of each ability, up to a factor."""
    education_levels: int = Field(default=3, ge=2)
    """The number of levels of education, in equal steps from 9 to 20 years of schooling."""


def no_start(places: int, types: int, numerics: Numerics) -> Unknowns:
    """Return the `start` of a model that has none."""
    shapes = (*[(places,)] * 4, (), (types,), (types, numerics.wealth_points))
    return Unknowns(*(jax.device_put(np.full(shape, np.nan)) for shape in shapes))


def years_of_schooling(index: Any) -> Any:
    """Turn an education index into years."""
    return 9 + 11 * index


def _settings(params: dict[str, Any]) -> Params:
    for name in (name for name in params if name not in Params.model_fields):
        raise InputError(f"{name!r} is not a parameter. {suggest(name, Params.model_fields)}")
    try:
        given = Params(**params)
    except ValidationError as error:
        problem = error.errors()[0]
        raise InputError(f"{problem['loc'][0]} is {problem['input']!r}: {problem['msg']}.") from None
    if len(given.ability_levels) != len(given.ability_shares):
        raise InputError(
            f"params.ability_levels has {len(given.ability_levels)} entries and params.ability_shares has "
            f"{len(given.ability_shares)}. Give one share for each level."
        )
    return given
