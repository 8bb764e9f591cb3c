"""The hedonic model's inputs: a survey of tenants, and the parameters that they share."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jaxsearch.bounds import POSITIVE, UNIT, Bounds
from jaxsearch.data.tables import Table, read_table
from jaxsearch.errors import InputError, listing
from jaxsearch.models.core.model import Axes, Model, parameter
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
    age_scale: Float[Array, ""]
    held: Tastes | None
    """In a scenario, the baseline's tastes, dwellings and entry rents."""
    discount_factor: Array = parameter(bounds=UNIT)
    relative_rent_growth: Array = parameter(bounds=Bounds(-1.0, strict=True))
    rent_linear: Array = parameter()
    rent_quadratic: Array = parameter()
    age_taste: Array = parameter()
    attribute_prices: Array = parameter("attribute")
    attribute_curvature: Array = parameter("attribute")
    attribute_age: Array = parameter("attribute")
    move_constant: Array = parameter()
    move_log_age: Array = parameter()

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
        self.numerics, self.attribute_names, self.held = Numerics.of(numerics), tuple(attributes), None
        if not (attributes and POSITIVE.contains(age_scale)):
            raise InputError("Give at least one attribute, and an age_scale above 0.")
        if not isinstance(households, Table):
            households = read_table(pd.DataFrame(households), survey_schema(attributes), "households")
        frame = checked_survey(households, self.numerics)
        self.household_names = tuple(frame["household"])
        columns = ("age", "tenure", "moves", "rent", list(attributes))
        self.households = Household(*(jnp.asarray(frame[name].to_numpy()) for name in columns))
        weights = frame["weight"].to_numpy() if "weight" in frame else np.ones(len(frame))
        self.weights, self.age_scale = jnp.asarray(weights / weights.mean()), _array(age_scale)
        self.discount_factor, self.relative_rent_growth = _array(discount_factor), _array(relative_rent_growth)
        self.rent_linear, self.rent_quadratic = _array(rent_linear), _array(rent_quadratic)
        self.age_taste, self.attribute_age = _array(age_taste), _array(attribute_age)
        self.move_constant, self.move_log_age = _array(move_constant), _array(move_log_age)
        self.attribute_curvature = _array(attribute_curvature)
        if isinstance(attribute_prices, str):
            if attribute_prices != "ols" or not self.rent_regression.identified:
                raise InputError(
                    f'attribute_prices must be numbers or "ols", which needs {households.origin} to have more rows '
                    "than coefficients, and no attribute that is constant or a combination of the others."
                )
            attribute_prices = self.rent_regression(self.weights)
        self.attribute_prices = _array(attribute_prices)
        for name, domain in self.domains().items():
            if (shape := getattr(self, name).shape) != (len(attributes),) * len(domain.axes):
                wanted = f"one number for each of {listing(attributes)}" if domain.axes else "one number"
                raise InputError(f"{name} has {np.prod(shape, dtype=int)} entries; it needs {wanted}.")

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


def _array(value: Any) -> Array:
    return jnp.asarray(value, dtype=jnp.float64)
