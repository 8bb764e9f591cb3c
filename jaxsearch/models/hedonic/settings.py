"""The config sections of the hedonic model. `Params` lives beside the parameters."""

from typing import Literal, Self

from pydantic import Field, model_validator

from jaxsearch.inference.likelihood import LikelihoodSettings
from jaxsearch.settings import Settings

Sampling = Literal["conditional", "stock", "flow"]


class Numerics(Settings):
    """The horizon, the sample's window and the solver's limits."""

    horizon: int = Field(default=40, ge=2, le=200)
    """Everyone leaves after this many years."""
    max_tenure: int = Field(default=30, ge=0)
    """The longest tenure that the sample admits."""
    max_age: float = Field(default=65.0, gt=0)
    """The highest age that the sample admits."""
    tolerance: float = Field(default=1e-11, gt=0)
    """The largest residual of any household's fixed point."""
    max_iterations: int = Field(default=60, ge=1)
    """The most Newton steps for one household."""

    @model_validator(mode="after")
    def _window_within_horizon(self) -> Self:
        if self.horizon <= self.max_tenure:
            raise ValueError(f"horizon ({self.horizon}) must exceed max_tenure ({self.max_tenure})")
        return self


class Estimate(LikelihoodSettings):
    """Maximum likelihood on the decisions to move."""

    sampling: Sampling = "conditional"
    """How the sample was drawn: in any way that ignores `moves`, as a cross-section, or as a cohort."""
    profile: bool = True
    """Give likelihood-ratio intervals. Wald's are much quicker, but too narrow along this model's ridge."""
    free: list[str] | None = Field(default=None, min_length=1)
    """The parameters to estimate, by name or by family. The default is all but prices, discounting and rent growth."""


class Simulate(Settings):
    """A survey of tenants, in the baseline and in every counterfactual."""

    households: int = Field(default=8288, ge=1)
    """The size of the simulated survey."""
    seed: int = Field(default=0, ge=0)
    """The seed of the simulated survey."""
    sampling: Literal["stock", "flow"] = "stock"
    """A cross-section of sitting tenants, or a cohort with one row for the last year of each stay."""
    entrants: Literal["synthetic", "sample"] = "synthetic"
    """Draw entry ages and dwellings from the built-in laws, or from `households`, read as a cross-section."""
