"""The sections of a regions config."""

from typing import Any, Literal

from pydantic import Field

from jaxsearch.models.core.declared import params_section
from jaxsearch.models.regions.parameters import Parameters
from jaxsearch.settings import Settings

_Declared: Any = params_section(Parameters)


class Params(_Declared):
    """Constants of the model, with the defaults of Ahlfeldt and Seidel's toolkit, and the tables to write."""

    baseline_flows: Literal["observed", "fitted"] = "observed"
    """Whether the baseline matches each flow, or has those that distance predicts from residents and jobs."""
    elasticities: bool = True
    """Whether to write each location's elasticities to its own productivity."""
    pair_tables: bool = True
    """Whether to write `flows`, `trade` and `amenities`, which have a row for every pair of locations."""


class Estimate(Settings):
    """Estimating how fast commuting falls with distance."""

    methods: list[Literal["ppml"]] = Field(default=["ppml"], min_length=1, max_length=1)
    """Poisson regression of workers on log distance, with residence and workplace effects."""
    target: Literal["frechet_shape", "commuting_cost_elasticity"] = "frechet_shape"
    """The slope is the product of these two. The target is estimated, and the other keeps its value in `[params]`."""
    own_pairs: bool = True
    """Whether the regression includes those who live and work in the same location."""
