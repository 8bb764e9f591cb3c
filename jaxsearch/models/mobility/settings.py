"""The config sections of the mobility model. `Numerics` lives beside the parameters that carry it."""

from datetime import date
from typing import Any, Literal

from pydantic import Field

from jaxsearch.inference.moments import MomentSettings
from jaxsearch.models.core.declared import params_section
from jaxsearch.models.core.scenarios.changes import Labels
from jaxsearch.models.mobility.parameters import Amenities, Parameters
from jaxsearch.settings import Settings

_Declared: Any = params_section(Parameters, ("discount_rate", "wage_floor", "wage_ceiling", "minimum_wage"))


class Params(_Declared):
    """Scalars. Money is in the unit of yearly wages."""

    amenities: Amenities | None = None
    """The default is "given" for a solve and "equalized" for an estimation."""


class PairSubset(Settings):
    """Every pair of different cities from `origin` to `destination`."""

    origin: Labels
    """The cities left."""
    destination: Labels
    """The cities entered."""


class Estimate(MomentSettings):
    """Estimation from aggregates or from spells."""

    offers: Literal["beta", "spline"] = "beta"
    """The law of offered wages. "spline" has a parameter for each wage quantile, and suits real wages."""
    population: Literal["steady_state", "observed"] = "steady_state"
    """City sizes: those that migration would lead to, or those of the data, with the net flows reported."""
    frictions: bool = True
    """false holds every search efficiency at 1."""
    friction_covariates: list[str] | None = None
    """The pair covariates of search efficiency. The default is all of them."""
    cost_covariates: list[str] | None = None
    """The pair covariates of the moving cost. The default is all of them."""
    flow_pairs: PairSubset | None = None
    """Match the flows of these pairs, in place of projections of all flows on the covariates."""
    wage_pairs: PairSubset | None = None
    """The same for accepted wages."""
    years_observed: float = Field(default=1.0, gt=0)
    """Aggregates: person-years over the number of distinct workers, who are the sample behind stocks and wages."""
    job_to_job_days: int = Field(default=15, ge=1)
    """Spells: a shorter gap between two employers is a move from job to job."""
    recall_days: int = Field(default=91, ge=1)
    """Spells: a shorter gap before a return to the same employer is not unemployment."""
    wage_quantiles: int = Field(default=17, ge=2)
    """Spells: the points at which to match each city's wage distribution."""
    window: tuple[date, date] | None = None
    """Spells: the first and last day observed. The default is the panel's range."""


class Simulate(Settings):
    """Careers, in the baseline and in every counterfactual."""

    workers: int = Field(default=100_000, ge=1)
    """How many careers to draw."""
    years: float = Field(default=40.0, gt=0, le=200)
    """The length of each."""
    seed: int = Field(default=0, ge=0)
    """Every scenario gets the same random numbers."""
    start: Literal["steady_state", "unemployed"] = "steady_state"
    """Workers start in the baseline's cities, with its jobs or with none."""
    spells: bool = False
    """Also write the panel of job spells."""
