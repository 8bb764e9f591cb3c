"""The parameters of the sorting model, and what follows from them directly."""

from collections.abc import Sequence
from typing import Any, Literal, Self, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from numpy.typing import NDArray
from pydantic import Field

from jaxsearch.bounds import NON_NEGATIVE, POSITIVE, UNIT, Bounds
from jaxsearch.errors import InputError, suggest
from jaxsearch.models.core.declared import fill, filled
from jaxsearch.models.core.model import Axes, Model, parameter
from jaxsearch.settings import Settings

_INSIDE_UNIT = Bounds(0.0, 1.0, strict=True)
Production = Literal["quadratic", "cobb_douglas"]
TECHNOLOGY = {"quadratic": "production_coefficients", "cobb_douglas": "worker_share"}
"""The parameter of each production function."""


class Numerics(Settings):
    """Grids, which are part of the calibration and are never refined, and the solver's limits."""

    worker_types: int = Field(default=21, ge=2)
    """Points on the grid of worker skills."""
    firm_types: int = Field(default=21, ge=2)
    """Points on the grid of firm technologies."""
    grid_edge: float = Field(default=0.001, gt=0, lt=0.5)
    """Types, and the quantiles of the shock, run from this to 1 less this."""
    smoothing: float = Field(default=0.0, ge=0)
    """The half-width of a triangular shock to every decision to form, keep or leave a match, in units of value."""
    shock_states: int = Field(default=51, ge=2)
    """States of aggregate productivity."""
    shock_grid: Literal["quantile", "tauchen"] = "quantile"
    """Lise and Robin's normal quantiles, or Tauchen's even grid over three standard deviations."""
    tolerance: float = Field(default=1e-10, gt=0, le=1e-4)
    """The largest residual accepted in each type's shares, in local conditions, and in values over the top output."""
    max_iterations: int = Field(default=5000, ge=1)
    """The most sweeps of a distribution or of a path."""
    starts: int = Field(default=3, ge=1)
    """How many initial populations to solve from in the search for other steady states. 1 makes no search."""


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
    """The yearly rate at which everyone discounts."""
    skill_shape: Float[Array, " 2"] = parameter("shape", bounds=POSITIVE)
    """The two shapes of the Beta distribution of worker types."""
    production_coefficients: Float[Array, " 6"] = parameter("term")
    """For quadratic production: the coefficients on 1, x, y, x^2, y^2 and x y, with x the worker and y the firm."""
    worker_share: Float[Array, ""] = parameter(bounds=_INSIDE_UNIT)
    """For Cobb-Douglas production: the exponent on the worker's skill."""
    output_scale: Float[Array, ""] = parameter(bounds=POSITIVE, default=1.0)
    """The factor on all output."""
    home_share: Float[Array, ""] = parameter(bounds=NON_NEGATIVE)
    """Home production over the worker's best output."""
    separation_rate: Float[Array, ""] = parameter(bounds=_INSIDE_UNIT)
    """The probability that a match ends by chance in a period."""
    employed_search: Float[Array, ""] = parameter(bounds=UNIT)
    """The search intensity of the employed, where that of the unemployed is 1."""
    matching_efficiency: Float[Array, ""] = parameter(bounds=POSITIVE)
    """The factor in the Cobb-Douglas matching function."""
    matching_elasticity: Float[Array, ""] = parameter(bounds=_INSIDE_UNIT)
    """The exponent on searchers in the matching function."""
    vacancy_cost_scale: Float[Array, ""] = parameter(bounds=POSITIVE)
    """c0 in a firm's cost of v vacancies, c0 v^(1 + c1) / (1 + c1)."""
    vacancy_cost_curvature: Float[Array, ""] = parameter(bounds=POSITIVE)
    """c1 in that cost. Near 0, the best firms post almost all vacancies."""
    direction_cost: Float[Array, ""] = parameter(bounds=POSITIVE, default=1.0)
    """The cost of a unit of relative entropy in the choice of where to search."""
    moving_cost: Float[Array, ""] = parameter(bounds=NON_NEGATIVE, default=0.0)
    """The cost of a move between locations, which `moves` can scale by pair."""
    spillover_strength: Float[Array, ""] = parameter(bounds=NON_NEGATIVE, default=0.0)
    """How much a location's idea exchange raises its workers' skill."""
    encounter_rate: Float[Array, ""] = parameter(bounds=POSITIVE, default=1.0)
    """How fast idea exchange approaches the mean skill as population grows."""
    congestion_scale: Float[Array, ""] = parameter(bounds=NON_NEGATIVE, default=0.0)
    """The yearly cost of congestion to each resident, if everyone lived in one location."""
    congestion_elasticity: Float[Array, ""] = parameter(bounds=POSITIVE, default=1.0)
    """The elasticity of that cost in population."""
    shock_persistence: Float[Array, ""] = parameter(bounds=Bounds(-1.0, 1.0, strict=True), default=0.0)
    """The autocorrelation of log productivity from one period to the next. The cycle and the impulse need it."""
    shock_sd: Float[Array, ""] = parameter(bounds=NON_NEGATIVE, default=0.0)
    """The unconditional standard deviation of log productivity. The cycle needs it."""
    productivity: Float[Array, " location"] = parameter("location", bounds=POSITIVE, default=1.0)
    """The factor on a location's output."""
    amenity: Float[Array, " location"] = parameter("location", default=0.0)
    """What living there is worth in a year, in units of output."""
    vacancy_cost_factor: Float[Array, " location"] = parameter("location", bounds=POSITIVE, default=1.0)
    """The factor on the cost of vacancies there."""
    initial_population: Float[Array, " location"] = parameter("location", bounds=POSITIVE, default=1.0)
    """The relative sizes from which adjustment starts. They select among steady states."""
    cost_factor: Float[Array, "origin destination"] = parameter(
        "origin", "destination", bounds=NON_NEGATIVE, fixed_diagonal=True, default=1.0
    )
    """The factor on `moving_cost`. A single entry stands for every pair, and poaching is then far cheaper."""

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
        numerics = Numerics.of(numerics)
        self.locations, self.periods_per_year = tuple(map(str, locations)), periods_per_year
        self.production, self.numerics = production, numerics.model_copy(update={"smoothing": 0.0, "starts": 1})
        if not self.locations or len(set(self.locations)) < len(self.locations):
            raise InputError("Give at least one location, and name each once.")
        if production not in TECHNOLOGY:
            raise InputError(f"production is {production!r}. {suggest(production, get_args(Production))}")
        given: dict[str, Any] = {name: value for name, value in values.items() if value is not None}
        unused = next(name for kind, name in TECHNOLOGY.items() if kind != production)
        if unused in given:
            raise InputError(f'{unused} has no part in production = "{production}". Remove it.')
        fill(self, {unused: 0.5} | given)
        if not np.ndim(factor := given.get("cost_factor", 1.0)):
            self.cost_factor = filled("cost_factor", factor, (1, 1))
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
