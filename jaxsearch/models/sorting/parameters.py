"""The parameters of the sorting model, and what follows from them directly."""

from collections.abc import Sequence
from typing import Any, Self, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from numpy.typing import NDArray

from jaxsearch.bounds import NON_NEGATIVE, POSITIVE, UNIT, Bounds
from jaxsearch.errors import InputError, suggest
from jaxsearch.models.core.model import Axes, Model, parameter
from jaxsearch.models.sorting.settings import Numerics, Production

_INSIDE_UNIT = Bounds(0.0, 1.0, strict=True)
_DEFAULTS = {
    **dict.fromkeys(("output_scale", "direction_cost", "encounter_rate", "congestion_elasticity"), 1.0),
    **dict.fromkeys(("moving_cost", "spillover_strength", "congestion_scale", "shock_persistence", "shock_sd"), 0.0),
    **dict.fromkeys(("productivity", "vacancy_cost_factor", "initial_population", "cost_factor"), 1.0),
    "amenity": 0.0,
}
TECHNOLOGY = {"quadratic": "production_coefficients", "cobb_douglas": "worker_share"}
"""The parameter of each production function."""


class Parameters(Model):
    """Inside the model, arrays run over worker types, then locations, then firm types."""

    locations: tuple[str, ...] = eqx.field(static=True)
    periods_per_year: int = eqx.field(static=True)
    production: Production = eqx.field(static=True)
    numerics: Numerics = eqx.field(static=True)
    """Its `smoothing` is moved to the field below, so that a new width compiles nothing."""
    smoothing: Float[Array, ""] | None
    start: Float[Array, "worker location status"]
    """Each type's shares at which the solver starts. All zeros is everyone unemployed, by `initial_population`."""

    interest_rate: Float[Array, ""] = parameter(bounds=POSITIVE)
    skill_shape: Float[Array, " 2"] = parameter("shape", bounds=POSITIVE)
    production_coefficients: Float[Array, " 6"] = parameter("term")
    worker_share: Float[Array, ""] = parameter(bounds=_INSIDE_UNIT)
    output_scale: Float[Array, ""] = parameter(bounds=POSITIVE)
    home_share: Float[Array, ""] = parameter(bounds=NON_NEGATIVE)
    separation_rate: Float[Array, ""] = parameter(bounds=_INSIDE_UNIT)
    employed_search: Float[Array, ""] = parameter(bounds=UNIT)
    matching_efficiency: Float[Array, ""] = parameter(bounds=POSITIVE)
    matching_elasticity: Float[Array, ""] = parameter(bounds=_INSIDE_UNIT)
    vacancy_cost_scale: Float[Array, ""] = parameter(bounds=POSITIVE)
    vacancy_cost_curvature: Float[Array, ""] = parameter(bounds=POSITIVE)
    direction_cost: Float[Array, ""] = parameter(bounds=POSITIVE)
    moving_cost: Float[Array, ""] = parameter(bounds=NON_NEGATIVE)
    spillover_strength: Float[Array, ""] = parameter(bounds=NON_NEGATIVE)
    encounter_rate: Float[Array, ""] = parameter(bounds=POSITIVE)
    congestion_scale: Float[Array, ""] = parameter(bounds=NON_NEGATIVE)
    congestion_elasticity: Float[Array, ""] = parameter(bounds=POSITIVE)
    shock_persistence: Float[Array, ""] = parameter(bounds=Bounds(-1.0, 1.0, strict=True))
    shock_sd: Float[Array, ""] = parameter(bounds=NON_NEGATIVE)
    productivity: Float[Array, " location"] = parameter("location", bounds=POSITIVE)
    amenity: Float[Array, " location"] = parameter("location")
    vacancy_cost_factor: Float[Array, " location"] = parameter("location", bounds=POSITIVE)
    initial_population: Float[Array, " location"] = parameter("location", bounds=POSITIVE)
    cost_factor: Float[Array, "origin destination"] = parameter(
        "origin", "destination", bounds=NON_NEGATIVE, fixed_diagonal=True
    )
    """The diagonal is not used. A single entry stands for every pair, and poaching is then far cheaper."""

    def __init__(
        self,
        locations: Sequence[str],
        *,
        periods_per_year: int,
        production: Production,
        numerics: Numerics | dict[str, Any] | None = None,
        **values: ArrayLike | Sequence[float] | None,
    ) -> None:
        """Take every parameter by its name in a config. One number serves all locations, and None is the default."""
        numerics, domains = Numerics.of(numerics), self.domains()
        self.locations, self.periods_per_year = tuple(map(str, locations)), periods_per_year
        self.production, self.numerics = production, numerics.model_copy(update={"smoothing": 0.0, "starts": 1})
        if not self.locations or len(set(self.locations)) < len(self.locations):
            raise InputError("Give at least one location, and name each once.")
        if production not in TECHNOLOGY:
            raise InputError(f"production is {production!r}. {suggest(production, get_args(Production))}")
        for name in (name for name in values if name not in domains):
            raise InputError(f"{name!r} is not a parameter of the sorting model. {suggest(name, domains)}")
        given: dict[str, Any] = {name: value for name, value in values.items() if value is not None}
        unused = next(name for kind, name in TECHNOLOGY.items() if kind != production)
        if unused in given:
            raise InputError(f'{unused} has no part in production = "{production}". Remove it.')
        given = _DEFAULTS | {unused: 0.5} | given
        for name, domain in domains.items():
            if name not in given:
                raise InputError(f"{name} is missing. Give it a value.")
            value = given[name] if isinstance(given[name], jax.Array) else np.asarray(given[name], dtype=float)
            shape = tuple(len(self.labels[axis]) for axis in domain.axes)
            if value.shape not in ((), shape):
                raise InputError(f"{name} has the shape {value.shape}; it must be one number, or {shape}.")
            shape = (1, 1) if name == "cost_factor" and not value.shape else shape
            setattr(self, name, jnp.asarray(value * np.ones(shape)))
        self.smoothing = jnp.asarray(np.float64(numerics.smoothing)) if numerics.smoothing else None
        self.start = jnp.asarray(np.zeros((numerics.worker_types, len(self.locations), 1 + numerics.firm_types)))

    def with_smoothing(self, width: float) -> Self:
        """Return this model with another `numerics.smoothing`."""
        return self.replace(smoothing=jnp.asarray(np.float64(width)) if width else None)

    @property
    def labels(self) -> Axes:
        def numbered(count: int) -> tuple[str, ...]:
            return tuple(str(index + 1) for index in range(count))

        types = {"worker_type": numbered(self.numerics.worker_types), "firm_type": numbered(self.numerics.firm_types)}
        places = dict.fromkeys(("location", "origin", "destination"), self.locations)
        return places | types | {"shape": numbered(2), "term": numbered(6)}

    @property
    def skills(self) -> NDArray:
        """The worker types x."""
        return np.linspace(self.numerics.grid_edge, 1 - self.numerics.grid_edge, self.numerics.worker_types)

    @property
    def technologies(self) -> NDArray:
        """The firm types y."""
        return np.linspace(self.numerics.grid_edge, 1 - self.numerics.grid_edge, self.numerics.firm_types)

    @property
    def skill_mass(self) -> Float[Array, " worker"]:
        """The mass l of each worker type."""
        first, second = self.skill_shape - 1
        return jax.nn.softmax(first * np.log(self.skills) + second * np.log1p(-self.skills))

    @property
    def discount(self) -> Float[Array, ""]:
        """The discount factor of a period."""
        return (1 + self.interest_rate) ** (-1 / self.periods_per_year)

    @property
    def moving_costs(self) -> Float[Array, "origin destination"]:
        """The cost F of each move."""
        return self.moving_cost * self.cost_factor * (1 - np.eye(len(self.locations)))

    @property
    def has_feedback(self) -> bool:
        """Whether the distribution of workers enters their values. This cannot be traced."""
        return len(self.locations) > 1 and bool(self.spillover_strength > 0 or self.congestion_scale > 0)
