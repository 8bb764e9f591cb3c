"""The designs of Perez Perez (2022, section 2), and the settings that choose among them."""

from dataclasses import dataclass
from typing import Literal, Self

from pydantic import Field, model_validator

from jaxsearch.settings import Settings

SIDES = ("residence", "workplace")


@dataclass(frozen=True)
class Design:
    """Which rows a regression compares, and what it holds fixed."""

    reading: str
    """What its minimum-wage terms measure."""
    anchor: str | None = None
    """The side within whose county-years flows are compared, on the gap in minimum wages. None is a panel of pairs."""
    corner: bool = False
    """Compare flows to or from different states, and not a cross-border flow with the county's own."""
    share_of: str | None = None
    """The column of `totals` whose shares are the outcome, in place of log commuters."""

    @property
    def free_sides(self) -> tuple[str, ...]:
        """The sides whose controls enter. The anchor's are absorbed."""
        return tuple(side for side in SIDES if side != self.anchor)

    @property
    def effects(self) -> list[tuple[str, ...]]:
        """The columns that define each absorbed effect."""
        return [(self.anchor, "year"), self.free_sides] if self.anchor else [SIDES, ("year",)]


_WORKPLACE = "Residence-year effects absorb the minimum wage at home, so the gap measures the workplace elasticity."
_RESIDENCE = (
    "Workplace-year effects absorb the minimum wage at work, so the gap measures minus the residence elasticity."
)
_SHARE = (
    "The outcome is the workplace's share less the residence's. A coefficient of -0.03 is -0.3 points for a 10% rise."
)

DESIGNS = {
    "panel": Design("Elasticities of cross-border commuters to the minimum wage on each side."),
    "within_residence": Design(_WORKPLACE, "residence"),
    "within_workplace": Design(_RESIDENCE, "workplace"),
    "corner_residence": Design(_WORKPLACE, "residence", corner=True),
    "corner_workplace": Design(_RESIDENCE, "workplace", corner=True),
    "employment_share": Design(_SHARE, share_of="employment"),
    "resident_share": Design(_SHARE, share_of="residents"),
}


class Specification(Settings):
    """One regression: its design, its sample, and how its errors are clustered."""

    name: str = Field(min_length=1)
    """Its label in the tables."""
    design: Literal[
        "panel",
        "within_residence",
        "within_workplace",
        "corner_residence",
        "corner_workplace",
        "employment_share",
        "resident_share",
    ]
    """Which comparison to make; the model's page describes each."""
    skill: str = "low"
    """Whose flows or share."""
    controls: list[str] = []
    """Columns of `controls`, entered as they are."""
    fixed_effects: bool = True
    """False absorbs only a constant."""
    absorb: list[Literal["state_trends", "division_year", "pair_trends", "pair_effects"]] = []
    """Absorbed besides the design's own effects."""
    cluster: list[Literal["segment", "residence", "workplace", "pair"]] = Field(
        default=["segment", "residence", "workplace"], min_length=1
    )
    """A segment is an unordered pair of states."""
    event_window: int | None = Field(default=None, ge=1, le=50)
    """Replace the gap by its changes up to this many years ahead and back."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.absorb and not self.fixed_effects:
            raise ValueError("fixed_effects = false absorbs only a constant, so remove it or absorb")
        if self.event_window and not DESIGNS[self.design].anchor:
            raise ValueError("event_window needs a within or a corner design, whose term is the gap")
        return self


class Params(Settings):
    """Which pairs of counties enter the sample."""

    min_mean_commuters: float = Field(default=150.0, ge=0)
    """Keep cross-border pairs with at least this many "low" commuters a year."""


class Estimate(Settings):
    """The regressions to run, each under its own name."""

    regression: list[Specification]

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        names = [specification.name for specification in self.regression]
        for name in (name for name in names if names.count(name) > 1):
            raise ValueError(f"two regressions are named {name!r}, so rename one")
        return self
