"""The hedonic model's inputs: a survey of tenants, and the parameters that they share."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from numpy.typing import ArrayLike
from pydantic import Field

from jaxsearch.bounds import POSITIVE, UNIT, Bounds
from jaxsearch.data.tables import Table, read_table
from jaxsearch.errors import InputError, listing
from jaxsearch.models.core.declared import fill, filled, params_section
from jaxsearch.models.core.model import Axes, Model, constant, parameter
from jaxsearch.models.hedonic.inputs import RentRegression, checked_survey, survey_schema
from jaxsearch.models.hedonic.settings import Numerics

Scalar = Float[Array, ""]
ByAttribute = Float[Array, " attribute"]


class Primitives(NamedTuple):
    """The parameters that all tenants share."""

    discount_factor: Scalar
    relative_rent_growth: Scalar
    rent_linear: Scalar
    rent_quadratic: Scalar
    age_taste: Scalar
    attribute_prices: ByAttribute
    attribute_curvature: ByAttribute
    attribute_age: ByAttribute
    move_constant: Scalar
    move_log_age: Scalar
    age_scale: Scalar


class Household(NamedTuple):
    """A row of the survey. With a leading axis, all of them, as JAX or NumPy arrays."""

    age: Any
    tenure: Any
    moves: Any
    rent: Any
    attributes: Any

    def entry_rent(self, relative_rent_growth: Any) -> Array:
        """Return the rent in the first year of the stay."""
        return self.rent * (1 + relative_rent_growth) ** -self.tenure


class Tastes(NamedTuple):
    """What a household keeps when the rules change."""

    entry_rent: Array
    unobserved_quality: Array
    taste_scale: Array
    taste_unobserved: Array
    taste: Array


class Parameters(Model):
    """A survey of tenants, and the parameters that they share."""

    household_names: tuple[str, ...] = eqx.field(static=True)
    attribute_names: tuple[str, ...] = eqx.field(static=True)
    numerics: Numerics = eqx.field(static=True)
    households: Household
    weights: Float[Array, " household"]
    """Sampling weights, with a mean of 1."""
    age_scale: Float[Array, ""] = constant(POSITIVE)
    """Age is divided by this in tastes."""
    held: Tastes | None
    """In a scenario, the baseline's tastes, dwellings and entry rents."""
    discount_factor: Array = parameter(bounds=UNIT)
    """The weight of next year's utility."""
    relative_rent_growth: Array = parameter(bounds=Bounds(-1.0, strict=True))
    """The yearly growth of a sitting tenant's rent, relative to market rents."""
    rent_linear: Array = parameter()
    """The utility of rent r is rent_linear r + rent_quadratic r^2 / 2."""
    rent_quadratic: Array = parameter()
    """The second derivative of utility in rent. It must be below 0 for a dwelling to be a maximum."""
    age_taste: Array = parameter()
    """The utility of the dwelling is multiplied by 1 + age_taste age / age_scale."""
    attribute_prices: Array = parameter("attribute")
    """The rent of one more unit of each attribute."""
    attribute_curvature: Array = parameter("attribute")
    """The second derivative of utility in each attribute."""
    attribute_age: Array = parameter("attribute")
    """How the taste for each attribute changes with age / age_scale."""
    move_constant: Array = parameter()
    """The value of leaving is move_constant + move_log_age log(age)."""
    move_log_age: Array = parameter()
    """The slope of the value of leaving in the log of age."""

    def __init__(
        self,
        households: pd.DataFrame | Mapping[str, ArrayLike] | Table,
        attributes: Sequence[str],
        *,
        attribute_prices: ArrayLike | Literal["ols"],
        relative_rent_growth: ArrayLike,
        rent_linear: ArrayLike,
        rent_quadratic: ArrayLike,
        age_taste: ArrayLike,
        attribute_curvature: ArrayLike,
        attribute_age: ArrayLike,
        move_constant: ArrayLike,
        move_log_age: ArrayLike,
        discount_factor: ArrayLike = 0.95,
        age_scale: float = 100.0,
        numerics: Numerics | dict[str, Any] | None = None,
    ) -> None:
        """Take the columns of the `households` table, and the keys of `[params]`. Households are sorted by name."""
        arguments = dict(locals())
        self.numerics, self.attribute_names, self.held = Numerics.of(numerics), tuple(attributes), None
        if not attributes:
            raise InputError("Give at least one attribute.")
        if not isinstance(households, Table):
            households = read_table(pd.DataFrame(households), survey_schema(attributes), "households")
        frame = checked_survey(households, self.numerics)
        self.household_names = tuple(frame["household"])
        columns = ("age", "tenure", "moves", "rent", list(attributes))
        self.households = Household(*(jnp.asarray(frame[name].to_numpy()) for name in columns))
        weights = frame["weight"].to_numpy() if "weight" in frame else np.ones(len(frame))
        self.weights, self.age_scale = jnp.asarray(weights / weights.mean()), filled("age_scale", age_scale, ())
        values = {name: arguments[name] for name in self.domains()}
        for name, domain in self.domains().items():
            if domain.axes and not isinstance(values[name], str) and np.shape(values[name]) != (len(attributes),):
                wanted = f"one number for each of {listing(attributes)}"
                raise InputError(f"{name} has {np.size(values[name])} entries; it needs {wanted}.")
        fill(self, values | ({"attribute_prices": 0.0} if isinstance(attribute_prices, str) else {}))
        if isinstance(attribute_prices, str):
            if attribute_prices != "ols" or not self.rent_regression.identified:
                raise InputError(
                    f'attribute_prices must be numbers or "ols", which needs {households.origin} to have more rows '
                    "than coefficients, and no attribute that is constant or a combination of the others."
                )
            self.attribute_prices = jnp.asarray(self.rent_regression(self.weights))

    def validate(self) -> None:
        super().validate()
        if not (price := float(self.attribute_prices[0])) > 0:
            raise InputError(
                f"The price of {self.attribute_names[0]} is {price:g}. The taste for the first attribute is set to 1, "
                "so list first one whose price is above 0."
            )

    @property
    def labels(self) -> Axes:
        tenures = tuple(map(str, range(self.numerics.horizon)))
        return {"household": self.household_names, "attribute": self.attribute_names, "tenure": tenures}

    @property
    def primitives(self) -> Primitives:
        """The parameters, without the survey."""
        return Primitives(*(getattr(self, name) for name in Primitives._fields))

    @property
    def rent_regression(self) -> RentRegression:
        """The static hedonic regression."""
        return RentRegression(self.households.entry_rent(self.relative_rent_growth), self.households.attributes)

    def lowest_age_taste(self) -> float:
        """Return the age_taste at which the oldest entrant's taste for housing reaches 0 in the last year."""
        oldest = (
            np.max(np.asarray(self.households.age) - np.asarray(self.households.tenure)) + self.numerics.horizon - 1
        )
        return -float(self.age_scale) / float(oldest)


FREE_BY_DEFAULT = (
    *("rent_linear", "rent_quadratic", "age_taste", "attribute_curvature", "attribute_age"),
    *("move_constant", "move_log_age"),
)
"""The parameters that an estimation frees by default, and that `[params]` may then leave out."""
_KEYS = ("relative_rent_growth", "discount_factor", "age_scale", *FREE_BY_DEFAULT)
_Declared: Any = params_section(Parameters, _KEYS, optional=FREE_BY_DEFAULT)


class Params(_Declared):
    """Lists follow the order of `attributes`. With `[estimate]`, free parameters start here, and may be left out."""

    attributes: list[str] = Field(min_length=1)
    """Columns of `households`. The taste for the first is 1, so it must be a good with a positive price."""
    attribute_prices: list[float] | Literal["ols"]
    """The rent of one more unit of each attribute, or "ols" to regress the entry rent on them."""
