"""The parameters of the life-cycle model, and what follows from them alone."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import NDArray
from pydantic import ValidationError

from jaxsearch.bounds import NON_NEGATIVE, POSITIVE, UNIT, Bounds
from jaxsearch.errors import InputError, suggest
from jaxsearch.models.core.model import Axes, Model, parameter
from jaxsearch.models.lifecycle.grid import WealthGrid
from jaxsearch.models.lifecycle.inputs import AGES, NEIGHBOURHOODS, Rows, check_ages, in_order
from jaxsearch.models.lifecycle.settings import Numerics, Params

Scalar = Float[Array, ""]
ByAge = Float[Array, " age"]
ByPlace = Float[Array, " place"]

_INSIDE_UNIT = Bounds(0.0, 1.0, strict=True)
# Stands in for the world rate of a closed economy, which is never read.
_UNUSED_RATE = 0.04


class Unknowns(NamedTuple):
    """What an equilibrium determines. On a path, each has a leading axis of dates."""

    log_rent: ByPlace
    social_capital: ByPlace
    school_spending: ByPlace
    permit_price: ByPlace
    log_rate: Scalar
    """Of interest over one period."""
    type_shares: Float[Array, " type"]
    """Among entrants."""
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
    def of(cls, ages: NDArray, params: Params) -> "Calendar":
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
    """The fields of `Params`, and the columns of the two tables, as arrays.

    A type is an ability and an education, the latter varying fastest. A kind of dwelling is a tenure and a size: first
    the rented sizes, then the owned.
    """

    discount_factor: Scalar = parameter(bounds=POSITIVE)
    risk_aversion: Scalar = parameter(bounds=POSITIVE)
    housing_share: Scalar = parameter(bounds=_INSIDE_UNIT)
    ownership_premium: Scalar = parameter(bounds=Bounds(-1.0, strict=True))
    altruism: Scalar = parameter(bounds=NON_NEGATIVE)
    bequest_weight: Scalar = parameter(bounds=NON_NEGATIVE)
    bequest_shift: Scalar = parameter(bounds=POSITIVE)
    moving_disutility: Scalar = parameter()
    dwelling_taste_scale: Scalar = parameter(bounds=POSITIVE)
    saving_taste_scale: Scalar = parameter(bounds=POSITIVE)
    amenity_scale: Scalar = parameter(bounds=NON_NEGATIVE)
    down_payment: Scalar = parameter(bounds=UNIT)
    transaction_cost: Scalar = parameter(bounds=UNIT)
    housing_depreciation: Scalar = parameter(bounds=UNIT)
    owner_tax: Scalar = parameter(bounds=UNIT)
    landlord_tax: Scalar = parameter(bounds=UNIT)
    rent_tax: Scalar = parameter(bounds=UNIT)
    income_tax: Scalar = parameter(bounds=UNIT)
    interest_tax: Scalar = parameter(bounds=UNIT)
    bequest_tax: Scalar = parameter(bounds=UNIT)
    bequest_tax_local_share: Scalar = parameter(bounds=UNIT)
    benefit_replacement: Scalar = parameter(bounds=NON_NEGATIVE)
    pension_replacement: Scalar = parameter(bounds=NON_NEGATIVE)
    capital_share: Scalar = parameter(bounds=_INSIDE_UNIT)
    capital_depreciation: Scalar = parameter(bounds=UNIT)
    total_factor_productivity: Scalar = parameter(bounds=POSITIVE)
    world_interest_rate: Scalar = parameter(bounds=POSITIVE)
    layoff_rate: Scalar = parameter(bounds=NON_NEGATIVE)
    job_finding_rate: Scalar = parameter(bounds=POSITIVE)
    job_finding_education: Scalar = parameter()
    job_finding_social_capital: Scalar = parameter()
    ability_persistence: Scalar = parameter(bounds=UNIT)
    education_ability_weight: Scalar = parameter(bounds=UNIT)
    school_weight: Scalar = parameter(bounds=UNIT)
    school_half_saturation: Scalar = parameter(bounds=POSITIVE)
    diversity_quota: Scalar = parameter(bounds=UNIT)
    ability_levels: Float[Array, " ability"] = parameter("ability", bounds=UNIT)
    productivity_weights: Float[Array, "4"] = parameter("source", bounds=NON_NEGATIVE)
    social_capital_weights: Float[Array, "3"] = parameter("component", bounds=UNIT)
    age_productivity: ByAge = parameter("age", bounds=NON_NEGATIVE)
    goods_scale: ByAge = parameter("age", bounds=POSITIVE)
    housing_scale: ByAge = parameter("age", bounds=POSITIVE)
    housing_stock: ByPlace = parameter("neighbourhood", bounds=POSITIVE)
    amenity: ByPlace = parameter("neighbourhood")
    survival: ByAge
    weight: ByPlace
    """Sums to one."""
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
        for name in (*self.domains(), "survival", "weight", "ability_shares", "dwelling_sizes"):
            setattr(self, name, jax.device_put(np.asarray(values[name], dtype=float)))
        self.is_open = jax.device_put(np.asarray(given.world_interest_rate is not None))
        self.neighbourhoods, self.education_levels = tuple(places["neighbourhood"]), given.education_levels
        self.calendar, self.numerics = Calendar.of(by_age.frame["age"].to_numpy(), given), Numerics.of(numerics)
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
        """h of each kind of dwelling."""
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
        """Of housing."""
        return self.weight * self.housing_stock

    @property
    def capital_decay(self) -> Scalar:
        """d_K, over one period."""
        return 1 - (1 - self.capital_depreciation) ** self.calendar.years

    @property
    def landlord_cost(self) -> Scalar:
        """d_h + t_l, over one period."""
        return self.calendar.years * (self.housing_depreciation + self.landlord_tax)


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
