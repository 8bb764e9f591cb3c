"""The config sections of the sorting model."""

from typing import Annotated, Literal, Self

from pydantic import Field, PositiveFloat, PositiveInt, model_validator

from jaxsearch.inference.moments.problem import Optimizer
from jaxsearch.models.core.estimation.targets import FieldSettings
from jaxsearch.settings import Settings

Production = Literal["quadratic", "cobb_douglas"]


class Params(Settings):
    """Output, amenities and congestion are yearly flows. Rates are per period, and costs are in units of value."""

    periods_per_year: PositiveInt
    """52 for weeks, 12 for months."""
    interest_rate: float
    """The yearly rate at which everyone discounts."""
    skill_shape: tuple[float, float]
    """The two shapes of the Beta distribution of worker types."""
    production: Production
    """The function that gives the output of a match."""
    production_coefficients: Annotated[list[float], Field(min_length=6, max_length=6)] | None = None
    """For quadratic production: the coefficients on 1, x, y, x^2, y^2 and x y, with x the worker and y the firm."""
    worker_share: float | None = None
    """For Cobb-Douglas production: the exponent on the worker's skill."""
    output_scale: float = 1.0
    """The factor on all output."""
    home_share: float
    """Home production over the worker's best output."""
    separation_rate: float
    """The probability that a match ends by chance in a period."""
    employed_search: float
    """The search intensity of the employed, where that of the unemployed is 1."""
    matching_efficiency: float
    """The factor in the Cobb-Douglas matching function."""
    matching_elasticity: float
    """The exponent on searchers in the matching function."""
    vacancy_cost_scale: float
    """c0 in a firm's cost of v vacancies, c0 v^(1 + c1) / (1 + c1)."""
    vacancy_cost_curvature: float
    """c1 in that cost. Near 0, the best firms post almost all vacancies."""
    direction_cost: float = 1.0
    """The cost of a unit of relative entropy in the choice of where to search."""
    moving_cost: float = 0.0
    """The cost of a move between locations, which `moves` can scale by pair."""
    spillover_strength: float = 0.0
    """How much a location's idea exchange raises its workers' skill."""
    encounter_rate: float = 1.0
    """How fast idea exchange approaches the mean skill as population grows."""
    congestion_scale: float = 0.0
    """The yearly cost of congestion to each resident, if everyone lived in one location."""
    congestion_elasticity: float = 1.0
    """The elasticity of that cost in population."""
    shock_persistence: float | None = None
    """The autocorrelation of log productivity from one period to the next. The cycle and the impulse need it."""
    shock_sd: float | None = None
    """The unconditional standard deviation of log productivity. The cycle needs it."""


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


class Simulate(Settings):
    """The cycle, if there are `periods` or a `shocks` table, and perfect-foresight paths."""

    periods: PositiveInt | None = None
    """The length of a drawn history, burn-in included."""
    seed: int = Field(default=0, ge=0)
    """Seeds the drawn histories of aggregate productivity."""
    burn_in: int = Field(default=0, ge=0)
    """Periods to drop from the start of the cycle."""
    hp_smoothing: PositiveFloat = 1e5
    """The Hodrick-Prescott parameter for the quarterly series."""
    duration_thresholds: list[PositiveInt] = []
    """Also report the mass that has been unemployed for at least each of these numbers of periods."""
    transition_periods: int | None = Field(default=None, ge=2)
    """The length of each counterfactual's perfect-foresight transition, and of the impulse response."""
    impulse: float | None = Field(default=None, gt=-1, lt=1)
    """The surprise to log productivity in the first period, which decays at `shock_persistence`."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.impulse is not None and self.transition_periods is None:
            raise ValueError("impulse needs transition_periods, the length of the response")
        if len(set(self.duration_thresholds)) < len(self.duration_thresholds):
            raise ValueError("duration_thresholds lists a number twice")
        return self


class Estimate(FieldSettings):
    """Simulated moments. `[params]` and `locations` give the starting values."""

    optimizer: Optimizer = "levenberg-marquardt"
    """What moves the parameters between two Jacobians."""
    simulations: PositiveInt = 4
    """The model's moments of the cycle are the mean over this many histories."""
    noise_histories: int = Field(default=200, ge=20)
    """Further histories, whose spread measures the noise in one."""
    smoothing_path: list[PositiveFloat] = []
    """Larger values of `numerics.smoothing` to estimate at first, in falling order, each from the last estimate."""
    unsmoothed_fit: bool = True
    """Also report the fit of the estimate with no smoothing, which compiles the model once more."""
