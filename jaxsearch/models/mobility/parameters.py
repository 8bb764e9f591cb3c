"""The parameters of the mobility model, with the symbols of Schmutz and Sidibé (2017). Rates are yearly."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betainc
from jaxtyping import Array, ArrayLike, Bool, Float
from pydantic import Field

from jaxsearch.bounds import NON_NEGATIVE, POSITIVE, UNIT
from jaxsearch.errors import InputError, suggest
from jaxsearch.models.core.declared import fill, filled
from jaxsearch.models.core.model import Axes, Model, parameter
from jaxsearch.numerics.beta import BetaTable
from jaxsearch.numerics.hazard_spline import SplineTable
from jaxsearch.settings import Settings

Amenities = Literal["given", "equalized", "congestion"]
ByCity = Float[Array, " city"]
ByPair = Float[Array, "origin destination"]

_PAIR = ("origin", "destination")
MAX_VALUE_POINTS = 512
MAX_COST_POINTS = 32


class Numerics(Settings):
    """Grids and tolerances of the mobility solver."""

    value_points: int = Field(default=32, ge=16, le=MAX_VALUE_POINTS)
    """Nodes of the grid of job values. Refinement starts here."""
    cost_points: int = Field(default=3, ge=2, le=MAX_COST_POINTS)
    """Nodes across the range of moving costs. Refinement starts here."""
    grid_tolerance: float = Field(default=1e-3, gt=0)
    """The grids are refined until the estimated relative error of every outcome is below this."""
    tolerance: float = Field(default=1e-10, gt=0, le=1e-4)
    """The largest accepted residual of each fixed point."""
    max_iterations: int = Field(default=300, ge=1)
    """The most passes of each fixed point."""


class Guess(NamedTuple):
    """The parts of a nearby solution from which the solver starts. They change its work, and not its result."""

    wage_curve: Float[Array, "city node"]
    reservation_wage: ByCity
    unemployment_value: ByCity
    job_masses: Float[Array, "city node"]
    net_migration_rate: ByCity


class Parameters(Model):
    """The primitives of a system of cities. Scalars are repeated over cities and pairs."""

    discount_rate: Float[Array, ""] = parameter(bounds=POSITIVE)
    """The yearly rate at which workers discount (r)."""
    wage_floor: Float[Array, ""] = parameter()
    """The bottom of the support of offers."""
    wage_ceiling: Float[Array, ""] = parameter()
    """The top of the support of offers."""
    offer_rate_unemployed: ByCity = parameter("city", bounds=POSITIVE)
    """The rate lambda^u at which the city's offers reach its own unemployed."""
    offer_rate_employed: ByCity = parameter("city", bounds=NON_NEGATIVE)
    """The rate lambda^e at which they reach its own employed."""
    separation_rate: ByCity = parameter("city", bounds=POSITIVE)
    """The rate delta at which the city's jobs end in a layoff."""
    offer_alpha: ByCity = parameter("city", bounds=POSITIVE)
    """The first shape of the beta distribution of offers, equation 13."""
    offer_beta: ByCity = parameter("city", bounds=POSITIVE)
    """The second shape of the beta distribution of offers."""
    minimum_wage: ByCity = parameter("city", bounds=NON_NEGATIVE)
    """An offer below it is void. In `[params]` it serves where `cities` has no such column."""
    benefit: ByCity = parameter("city")
    """The income b of the unemployed. It is read where `benefit_given`, and implied elsewhere."""
    reservation_wage: ByCity = parameter("city")
    """The wage phi at which a local job is worth as much as unemployment. Where `benefit_given`, only a guess."""
    amenity: ByCity = parameter("city")
    """The yearly worth gamma of living in the city. It is not read when amenities are equalized."""
    search_efficiency_unemployed: ByPair = parameter(*_PAIR, bounds=UNIT, fixed_diagonal=True)
    """The share s^u of the destination's offer rate that reaches the origin's unemployed."""
    search_efficiency_employed: ByPair = parameter(*_PAIR, bounds=UNIT, fixed_diagonal=True)
    """The share s^e that reaches the origin's employed."""
    moving_cost: ByPair = parameter(*_PAIR, bounds=NON_NEGATIVE, fixed_diagonal=True)
    """The cost c of a move, paid once, in the unit of yearly wages."""
    subsidy_rate_unemployed: ByPair = parameter(*_PAIR, bounds=UNIT, fixed_diagonal=True)
    """The share of the moving cost that is refunded to a mover out of unemployment."""
    subsidy_rate_employed: ByPair = parameter(*_PAIR, bounds=UNIT, fixed_diagonal=True)
    """The share that is refunded to a mover from job to job."""
    benefit_given: Bool[Array, " city"]
    """Which cities are closed by their benefit, and not by their reservation wage."""
    amenity_cut: ByCity
    """What congestion has already taken from `amenity`, and may give back."""
    population: ByCity
    """The shares that cities keep if `population_observed`, and else that groups keep if nobody moves between them."""
    guess: Guess | None
    cities: tuple[str, ...] = eqx.field(static=True)
    amenities: Amenities = eqx.field(static=True)
    any_benefit_given: bool = eqx.field(static=True)
    population_observed: bool = eqx.field(static=True)
    """Whether sizes stay at `population`, and are not the ones that migration would lead to."""
    numerics: Numerics = eqx.field(static=True)

    def __init__(
        self,
        cities: Sequence[str],
        *,
        offer_rate_unemployed: ArrayLike,
        offer_rate_employed: ArrayLike,
        separation_rate: ArrayLike,
        offer_alpha: ArrayLike,
        offer_beta: ArrayLike,
        search_efficiency_unemployed: ArrayLike,
        search_efficiency_employed: ArrayLike,
        moving_cost: ArrayLike,
        minimum_wage: ArrayLike = 10874.0,
        benefit: ArrayLike | None = None,
        reservation_wage: ArrayLike | None = None,
        amenity: ArrayLike = 0.0,
        subsidy_rate_unemployed: ArrayLike = 0.0,
        subsidy_rate_employed: ArrayLike = 0.0,
        population: ArrayLike = 1.0,
        discount_rate: ArrayLike = 0.02,
        wage_floor: ArrayLike = 6000.0,
        wage_ceiling: ArrayLike = 96000.0,
        amenities: Amenities = "given",
        numerics: Numerics | dict[str, Any] | None = None,
    ) -> None:
        """Give each city a `benefit` or a `reservation_wage`, and NaN for the other.

        With neither, the reservation wage is the minimum wage. The diagonals of pair arrays are not read.
        """
        arguments = dict(locals())
        self.cities, self.amenities, self.numerics = tuple(map(str, cities)), amenities, Numerics.of(numerics)
        count = len(self.cities)
        fill(self, {name: np.nan if arguments[name] is None else arguments[name] for name in self.domains()})
        for name, domain in self.domains().items():
            if domain.fixed_diagonal:
                setattr(self, name, self._away(getattr(self, name), float(name.startswith("search"))))
        self.benefit_given, self.any_benefit_given = ~jnp.isnan(self.benefit), benefit is not None
        both = self.benefit_given & ~jnp.isnan(self.reservation_wage)
        if not isinstance(both, jax.core.Tracer) and both.any():
            city = self.cities[int(both.argmax())]
            raise InputError(f"City {city!r} has a benefit and a reservation_wage. Give one: it implies the other.")
        self.benefit = jnp.where(self.benefit_given, self.benefit, 0.0)
        self.reservation_wage = jnp.where(jnp.isnan(self.reservation_wage), self.minimum_wage, self.reservation_wage)
        self.amenity_cut, self.population = jnp.zeros(count), filled("population", population, (count,))
        self.population_observed, self.guess = False, None

    @property
    def labels(self) -> Axes:
        return dict.fromkeys(("city", "origin", "destination"), self.cities)

    def validate(self) -> None:
        super().validate()
        if not self.cities or len(set(self.cities)) < len(self.cities):
            raise InputError("cities must name at least one city, and none twice.")
        if self.amenities not in get_args(Amenities):
            raise InputError(f"amenities is {self.amenities!r}. {suggest(self.amenities, get_args(Amenities))}")
        if not POSITIVE.contains(self.population).all():
            raise InputError("population must be above 0 in every city.")
        ceiling = float(self.wage_ceiling)
        if float(self.wage_floor) >= ceiling:
            raise InputError(f"wage_floor is {float(self.wage_floor):g}; it must be below wage_ceiling ({ceiling:g}).")
        lowest = np.maximum(self.minimum_wage, np.where(self.benefit_given, -np.inf, self.reservation_wage))
        if lowest.max() >= ceiling:
            raise InputError(
                f"In city {self.cities[lowest.argmax()]!r} the minimum or reservation wage is {lowest.max():g}, so no "
                f"offer is accepted; it must be below wage_ceiling ({ceiling:g})."
            )

    @property
    def wage_range(self) -> Float[Array, ""]:
        """The unit in which wages are solved for."""
        return self.wage_ceiling - self.wage_floor

    def guessed(self, name: str, default: Array) -> Array:
        """Return a part of `guess`, or `default` if there is no guess on this grid."""
        if self.guess is None or self.guess.wage_curve.shape[1] != self.numerics.value_points:
            return default
        return jax.lax.stop_gradient(getattr(self.guess, name))

    def offer_support(self) -> tuple[Array, Array]:
        """Return the lowest and the highest wage that is offered, in all cities or by city."""
        return self.wage_floor, self.wage_ceiling

    def offer_law(self) -> BetaTable | SplineTable:
        """Return F, each city's law of offered wages."""
        cells = 2 * self.numerics.value_points
        return BetaTable(self.offer_alpha, self.offer_beta, self.wage_floor, self.wage_ceiling, cells)

    def offers_below(self, share: Float[Array, "1 point"]) -> Float[Array, "city point"]:
        """Return the offers that lie in each lower share of the support, for each one that the offer rates count."""
        return betainc(self.offer_alpha[:, None], self.offer_beta[:, None], share)

    def arrival_rates(self) -> tuple[ByPair, ByPair]:
        """Return the rates at which offers reach the unemployed and the employed, by origin and destination."""
        return (
            self._away(self.search_efficiency_unemployed, 1.0) * self.offer_rate_unemployed[None, :],
            self._away(self.search_efficiency_employed, 1.0) * self.offer_rate_employed[None, :],
        )

    def net_costs(self) -> tuple[ByPair, ByPair]:
        """Return what the unemployed and the employed pay to move, after subsidies."""
        cost = self._away(self.moving_cost, 0.0)
        return cost * (1 - self.subsidy_rate_unemployed), cost * (1 - self.subsidy_rate_employed)

    def _away(self, values: ByPair, home: float) -> ByPair:
        return jnp.where(jnp.eye(len(self.cities), dtype=bool), home, values)
