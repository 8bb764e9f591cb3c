"""The config sections of the life-cycle model. `Params` and `Numerics` live beside the parameters."""

from typing import Self

from pydantic import Field, model_validator

from jaxsearch.inference.moments.problem import Optimizer
from jaxsearch.models.core.estimation.fields import FieldSettings
from jaxsearch.settings import Settings


class Estimate(FieldSettings):
    """Calibration to the `targets` table."""

    optimizer: Optimizer = "levenberg-marquardt"
    """With few free parameters, Levenberg-Marquardt needs the fewest solves."""


class Simulate(Settings):
    """A panel of parents and children in every scenario, and perfect-foresight transitions between them."""

    households: int = Field(default=100_000, ge=0)
    """The households in each of the two generations. 0 draws no panel."""
    seed: int = Field(default=0, ge=0)
    """The seed of every draw of the panel."""
    age: int | None = None
    """The age at which wealth is ranked. The default is the last working period, or that of inheritance if later."""
    panel: bool = False
    """Also write the children's lives, one row a period."""
    transition_periods: int | None = Field(default=None, ge=2)
    """The length of each counterfactual's perfect-foresight transition, after which the economy is stationary."""
    transitions: list[str] | None = None
    """The counterfactuals that get a transition. The default is all of them."""
    transition_tolerance: float = Field(default=1e-8, gt=0)
    """A transition has converged when a pass moves no unknown by more than this."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if 0 < self.households < 100:
            raise ValueError("households must be at least 100, or 0 for no panel")
        if self.transition_periods is None and (self.transitions is not None or not self.households):
            raise ValueError("give transition_periods, the length of the transitions")
        return self
