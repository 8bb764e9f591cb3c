"""The config sections of the sorting model."""

from typing import Any, Self

from pydantic import Field, PositiveFloat, PositiveInt, model_validator

from jaxsearch.inference.moments.problem import Optimizer
from jaxsearch.models.core.declared import params_section
from jaxsearch.models.core.estimation.fields import FieldSettings
from jaxsearch.models.sorting.parameters import TECHNOLOGY, Parameters, Production
from jaxsearch.settings import Settings

_KEYS = [name for name, x in Parameters.domains().items() if x.axes in ((), ("shape",), ("term",))]
_OPTIONAL = (*TECHNOLOGY.values(), "shock_persistence", "shock_sd")
_Declared: Any = params_section(Parameters, _KEYS, _OPTIONAL, skill_shape=2, production_coefficients=6)


class Params(_Declared):
    """Output, amenities and congestion are yearly flows. Rates are per period, and costs are in units of value."""

    periods_per_year: PositiveInt
    """52 for weeks, 12 for months."""
    production: Production
    """The function that gives the output of a match."""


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
