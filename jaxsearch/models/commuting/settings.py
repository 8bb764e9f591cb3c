"""The sections of a commuting config."""

from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from jaxsearch.inference.bootstrap import BootstrapSettings
from jaxsearch.models.commuting.parameters import Parameters
from jaxsearch.models.core.declared import params_section
from jaxsearch.models.core.scenarios.changes import Labels
from jaxsearch.settings import Settings

Method = Literal["ppml", "gmm"]

_CONSTANTS = [name for name in Parameters.constant_domains() if name != "frechet_shape"]
_Declared: Any = params_section(Parameters, _CONSTANTS)


class Params(_Declared):
    """Constants of the model and of its inversion. The defaults are those of the paper's table 6."""

    frechet_shape: float | dict[str, float] | None = None
    """One number, or one for each zone. It is needed unless there is an `[estimate]` section."""
    vacancy_filling_rate: float = Field(default=1.3, gt=0)
    """The mean rate at which vacancies are filled, which calibrates matching efficiency."""
    recruiting_cost_share: float = Field(default=0.025, gt=0)
    """The mean recruiting mark-up on wages, which calibrates recruiters per vacancy."""
    work_hours: float = Field(default=8.0, gt=0)
    """Hours a day, against which commuting time is measured."""
    log_minutes_per_km: float = 1.352
    """The log of the pace of a commute of 1 km."""
    pace_distance_elasticity: float = Field(default=-0.394, gt=-1)
    """Of minutes for each km, in the distance."""
    unemployment_floor: float = Field(default=0.2, gt=0, le=1)
    """The least number of unemployed for each job at a workplace, as a share of the zone's."""
    unemployment_shrinkage: float = Field(default=0.0, ge=0)
    """Pulls that number toward the zone's. Use about 0.1 for tracts."""
    baseline_flows: Literal["fitted", "observed"] = "fitted"
    """Whether the baseline has the model's fitted flows, or matches each observed one."""
    zone: str | None = None
    """Among several zones, the one that gets the baseline tables, counterfactuals and derivatives."""

    @field_validator("frechet_shape")
    @classmethod
    def _above_one(cls, value: float | dict[str, float] | None) -> float | dict[str, float] | None:
        if any(x is not None and x <= 1 for x in (value.values() if isinstance(value, dict) else [value])):
            raise ValueError("it must be above 1, or expected utility is infinite")
        return value

    @field_validator("substitution_elasticity")
    @classmethod
    def _not_one(cls, value: float) -> float:
        if value == 1:
            raise ValueError("the CES form has no limit at exactly 1, so choose another value")
        return value

    @field_validator("returns_to_scale")
    @classmethod
    def _not_increasing(cls, value: float) -> float:
        if value > 1:
            raise ValueError("it must be at most 1, or firms would have no best size")
        return value

    def constants(self) -> dict[str, float]:
        """Return the settings that are fields of the model."""
        return {name: getattr(self, name) for name in _CONSTANTS}


class Estimate(Settings):
    """Estimating the Fréchet shape, zone by zone."""

    methods: list[Method] = Field(default=["ppml"], min_length=1)
    """Later stages use the first."""
    minimum_wage_skill: str = "low"
    """The skill whose wage GMM treats as the minimum wage."""

    @field_validator("methods")
    @classmethod
    def _distinct(cls, value: list[Method]) -> list[Method]:
        if len(set(value)) < len(value):
            raise ValueError("name each method once")
        return value


class Sweep(Settings):
    """Rises in the minimum wage of several sizes, in several areas, each on its own."""

    rises: list[Annotated[float, Field(gt=-1)]] = Field(default=[0.01, 0.05, 0.1], min_length=1)
    """0.05 is a rise of 5%."""
    areas: dict[str, Labels] | None = Field(default=None, min_length=1)
    """Named groups of locations that raise it together. The default is every location in turn."""
    skill: str = "low"
    """The skill whose wage is the minimum wage."""

    @field_validator("rises")
    @classmethod
    def _ordered(cls, value: list[float]) -> list[float]:
        if 0 in value:
            raise ValueError("a rise of 0 has no elasticity; use a [[derivative]] for the limit")
        return sorted(set(value))


class Bootstrap(BootstrapSettings):
    """Estimating and inverting again on reweighted data."""

    weights: Literal["exponential"] = "exponential"
    """Weights that can be 0 would empty small markets."""
    steps: None = None
