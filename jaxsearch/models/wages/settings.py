"""The wage model's sections of a config."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from jaxsearch.inference.bootstrap import BootstrapSettings
from jaxsearch.settings import Settings

_COLUMNS = ("worker", "year", "area", "industry", "age", "wage", "log_wage", "occupation", "establishment")
_TERMS = ("area_effect", "industry_effect", "year_effect", "age_squared", "age_gap_squared", "occupations")
_EFFECTS = ("residual", "worker_total", "within_industry", "between_industry", "time", "mean_worker")
_RESERVED = (*_COLUMNS, *_TERMS, *_EFFECTS, "area_detrended", "area_residual")
_YEARLY_ONLY = ("interactions", "centering", "reference_industry", "professionals")
_CONSTANT_ONLY = ("year_effects", "corrections", "leave_out", "leverages", "draws", "seed")


def _variables(names: list[str]) -> list[str]:
    for name in names:
        if name in _RESERVED:
            raise ValueError(f"the model uses the name {name!r} itself; copy the column under another")
        if names.count(name) > 1:
            raise ValueError(f"{name!r} is listed twice")
    return names


Variables = Annotated[list[str], AfterValidator(_variables)]
Variable = Annotated[str, Field(min_length=1), AfterValidator(lambda name: _variables([name])[0])]
Label = Annotated[str, BeforeValidator(lambda value: str(value) if type(value) is int else value)]


class Params(Settings):
    """The first stage, and the rules for its sample."""

    effects: Literal["yearly", "constant"] = "yearly"
    """An effect for each area and year, or one for each area or firm that does not vary by year."""
    year_effects: bool = True
    """Whether constant effects come with an effect for each year."""
    sample: Literal["connected", "leave-out"] = "connected"
    """The largest set that workers connect, or the largest that stays connected without any one worker."""
    weights: Variable | None = None
    """A column of the panel that weights its rows, in any unit."""
    interactions: Variables = []
    """Variables by area, industry and year. Each has a slope for every industry."""
    covariates: Variables = []
    """Further columns of the panel. Each has one slope."""
    centering: Literal["industry_year", "industry"] = "industry_year"
    """The groups whose means are subtracted from age and the interactions."""
    flat_age: float | None = None
    """The age at which wages peak. With it, age enters as (age - flat_age)^2 alone."""
    reference_area: Label | None = None
    """The default is the largest in the reference year."""
    reference_year: int | None = None
    """The default is the first."""
    reference_industry: Label | None = None
    """The default is the largest."""
    professionals: list[Label] = []
    """The occupations that count towards a share of professionals built from the panel."""
    repeated_rows: Literal["highest_wage", "drop", "error"] = "highest_wage"
    """For a worker with several rows in a year: keep the best paid, drop them all, or stop."""
    nonpositive_wages: Literal["drop", "error"] = "drop"
    """For a wage of zero or less."""
    missing_values: Literal["drop", "error"] = "error"
    """For a row that lacks a value the model uses, in the panel or for its cell or area."""
    corrections: bool = True
    """With constant effects, whether to correct the variance components, which takes most of the time."""
    leave_out: Literal["match", "observation"] = "match"
    """With constant effects, what the correction leaves out: all of a worker's rows in one area, or one row."""
    leverages: Literal["auto", "exact", "random"] = "auto"
    """With constant effects, how leverages are found. The default is exact up to 3,000 areas."""
    draws: int = Field(default=200, ge=20, multiple_of=20)
    """How many random projections estimate the leverages."""
    seed: int = Field(default=0, ge=0)
    """Of the random projections."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        other, keys = ("yearly", _YEARLY_ONLY) if self.effects == "constant" else ("constant", _CONSTANT_ONLY)
        for key in (key for key in keys if getattr(self, key) != type(self).model_fields[key].default):
            raise ValueError(f'{key} needs effects = "{other}"; remove it, or change effects')
        if self.reference_year is not None and not self.year_effects:
            raise ValueError("reference_year needs year_effects; remove it")
        return self


class Regression(Settings):
    """A regression of the area-year effects on year effects and area variables."""

    name: str = Field(min_length=1)
    """Its label in the tables."""
    method: Literal["ols", "fgls", "within", "2sls"] = "ols"
    """Least squares, feasible GLS, within areas, or two-stage least squares."""
    regressors: Variables = Field(min_length=1)
    """Area variables."""
    endogenous: Variables = []
    """Those of the regressors that 2sls instruments."""
    instruments: Variables = []
    """The excluded instruments of 2sls."""
    cluster: bool = False
    """Cluster the standard errors by area."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.method != "2sls" and (self.endogenous or self.instruments):
            raise ValueError('endogenous and instruments need method = "2sls"')
        if self.method == "2sls" and not 0 < len(self.endogenous) <= len(self.instruments):
            raise ValueError("2sls needs endogenous regressors, and at least as many instruments")
        for name in (name for name in self.endogenous if name not in self.regressors):
            raise ValueError(f"{name!r} is endogenous, so list it among the regressors too")
        for name in (name for name in self.instruments if name in self.regressors):
            raise ValueError(f"{name!r} is a regressor; list as instruments only those that are excluded")
        if self.method == "fgls" and self.cluster:
            raise ValueError("fgls has its own covariance, so remove cluster")
        return self


class Aggregate(Settings):
    """The same two stages on the means of area-industry-year cells."""

    interactions: Variables = []
    """Variables by area, industry and year that enter the regression on means."""
    reference_occupation: Label | None = None
    """With it, the share of each other occupation has a slope for every industry."""


class Projection(Settings):
    """A regression of constant effects on a constant and some variables, over the rows of the panel."""

    name: str = Field(min_length=1)
    """Its label in the tables."""
    effect: Literal["place", "worker"] = "place"
    """Whose effects are the outcome."""
    regressors: Variables = Field(min_length=1)
    """Columns of the panel, or area variables."""


class Estimate(Settings):
    """What follows the first stage."""

    second_stage: list[Regression] = []
    """The first is the baseline, which the decompositions use."""
    single_stage: bool = False
    """Also put the baseline's regressors straight into the wage equation."""
    aggregate: Aggregate | None = None
    projection: list[Projection] = []
    """With constant effects, these take the place of the second stage."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        names = [projection.name for projection in self.projection]
        for name in (name for name in names if names.count(name) > 1):
            raise ValueError(f"two projections are named {name!r}; rename one")
        names = [regression.name for regression in self.second_stage]
        for name in (name for name in names if names.count(name) > 1):
            raise ValueError(f"two second stages are named {name!r}; rename one")
        if names and self.second_stage[0].method != "ols":
            raise ValueError('the first second_stage is the baseline, so it must have method = "ols"')
        if self.single_stage and not names:
            raise ValueError("single_stage takes its regressors from the first [[estimate.second_stage]]; add one")
        return self

    @property
    def area_variables(self) -> list[str]:
        """Every regressor and instrument."""
        return list(dict.fromkeys(name for r in self.second_stage for name in (*r.regressors, *r.instruments)))


class Bootstrap(BootstrapSettings):
    """Reweighting workers in the first stage and areas in the second."""

    weights: Literal["exponential"] = "exponential"
    """Drawing with replacement is not offered: a weight of zero can disconnect an area."""
