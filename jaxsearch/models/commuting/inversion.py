"""Recovering the fundamentals at which observed flows are an equilibrium (appendix G)."""

from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float
from numpy.typing import NDArray

from jaxsearch.errors import InputError
from jaxsearch.inference.linear.poisson import scale_to_margins
from jaxsearch.models.commuting import equations
from jaxsearch.models.commuting.model import Commuting
from jaxsearch.models.commuting.parameters import Baseline, Flows, Markets
from jaxsearch.models.commuting.settings import Params
from jaxsearch.numerics.optimise.box import minimise_nonnegative

_DEFAULT = Params()
BaselineFlows = Literal["fitted", "observed"]


class CrossSection(NamedTuple):
    """One zone in one year. A location with no workers at all is padding."""

    employed: Flows
    employment_probability: Markets
    """By place of search, as `employment_probabilities` finds them."""
    wage: Markets
    benefit: Markets
    land: Float[Array, " location"]
    commuting_cost: Float[Array, "residence workplace"]
    separation_rate: Float[Array, " skill"]

    @property
    def present(self) -> Bool[Array, " location"]:
        """Marks the locations that are not padding."""
        return self.employed.sum(axis=(0, 1)) > 0

    @property
    def searchers(self) -> Flows:
        """Those who hold a job or look for one, by residence and place of search."""
        return self.employed / self.employment_probability[:, None, :]

    @property
    def log_net_income(self) -> Flows:
        """Log expected income net of commuting."""
        return equations.log_net_income(self.employment_probability, self.wage, self.benefit, self.commuting_cost)

    def housing_price(self, searchers: Flows, housing_share: ArrayLike) -> Float[Array, " location"]:
        """Return the prices at which these searchers rent all the land (25)."""
        income = equations.expected_income(self.employment_probability, self.wage, self.benefit)
        return jnp.where(self.present, housing_share * jnp.sum(searchers * income, axis=(0, 2)) / self.land, 1.0)

    def centred(self, values: Array) -> Array:
        """Subtract the mean over locations, the last axis. Padding gets 0."""
        return jnp.where(self.present, values - jnp.mean(values, axis=-1, keepdims=True, where=self.present), 0.0)


def employment_probabilities(
    employed: NDArray, unemployed: NDArray, floor: float = 0.2, shrinkage: float = 0.0
) -> tuple[NDArray, NDArray]:
    """Return employment probabilities by skill and place of search, and which are held at the floor (G.1).

    The unemployed are counted where they live. If they search where their neighbours work, each residence's count is
    its flows times the unemployed per job at each workplace, and least squares recovers those ratios. This runs in
    NumPy and has no derivative; it does not depend on the Fréchet shape.

    Args:
        employed: Workers by skill, residence and workplace. Every margin must be positive.
        unemployed: Unemployed residents by skill and location.
        floor: The least unemployed per job, as a share of the zone's ratio for that skill.
        shrinkage: The weight on the job-weighted squared distance from the zone's ratio.
    """
    ratios, at_floor = [], []
    for flows, idle in zip(np.asarray(employed), np.asarray(unemployed), strict=True):
        residents, jobs, mean = flows.sum(axis=1), flows.sum(axis=0), idle.sum() / flows.sum()
        scaled = flows / np.sqrt(residents)[:, None]
        gram = scaled.T @ scaled + shrinkage * np.diag(jobs)
        target = (idle / residents) @ flows + shrinkage * mean * jobs
        try:
            excess = minimise_nonnegative(gram, target - floor * mean * gram.sum(axis=1))
        except np.linalg.LinAlgError:
            raise InputError(
                "Some workplaces draw on the same residences in the same proportions, so the flows cannot tell their "
                "unemployment apart. Set params.unemployment_shrinkage above 0, such as 0.1, or merge locations."
            ) from None
        ratios.append(floor * mean + excess)
        at_floor.append(excess == 0)
    return 1 / (1 + np.array(ratios)), np.array(at_floor)


def invert(
    data: CrossSection,
    frechet_shape: ArrayLike,
    baseline_flows: BaselineFlows = "fitted",
    *,
    housing_share: ArrayLike = _DEFAULT.housing_share,
    substitution_elasticity: ArrayLike = _DEFAULT.substitution_elasticity,
    returns_to_scale: ArrayLike = _DEFAULT.returns_to_scale,
    matching_elasticity: ArrayLike = _DEFAULT.matching_elasticity,
    vacancy_filling_rate: ArrayLike = _DEFAULT.vacancy_filling_rate,
    recruiting_cost_share: ArrayLike = _DEFAULT.recruiting_cost_share,
) -> Commuting:
    """Return the model whose equilibrium is `data`. It can be traced and differentiated.

    With "fitted" flows the model matches employment probabilities, jobs by workplace and residents. With "observed"
    it matches each flow, and its counterfactuals are those of exact-hat algebra (E.2). Workplace amenities are NaN if
    the flows cannot be scaled to their margins.
    """
    shape, eta = jnp.asarray(frechet_shape), jnp.asarray(matching_elasticity)
    probability, observed, jobs = data.employment_probability, data.searchers, data.employed.sum(axis=1)
    labor_force, odds = observed.sum(axis=(1, 2)), probability / (1 - probability)
    finding_rate = data.separation_rate * jobs.sum(axis=1) / (labor_force - jobs.sum(axis=1))

    scaling = scale_to_margins(shape * data.log_net_income, observed)
    searchers = observed if baseline_flows == "observed" else scaling.fitted
    price = data.housing_price(searchers, housing_share)
    employed = searchers * probability[:, None, :]
    markup = recruiting_cost_share * (data.separation_rate[:, None] * odds / finding_rate[:, None]) ** (eta / (1 - eta))
    productivity = _productivity(
        jnp.where(data.present, jobs, 1.0), data.wage * (1 + markup), substitution_elasticity, returns_to_scale
    )
    return Commuting(
        wage=data.wage,
        benefit=data.benefit,
        residence_amenity=jnp.exp(data.centred(scaling.row_effects + housing_share * shape * jnp.log(price))),
        workplace_amenity=jnp.where(scaling.converged, jnp.exp(data.centred(scaling.column_effects)), jnp.nan),
        productivity=productivity,
        land=data.land,
        commuting_cost=data.commuting_cost,
        labor_force=labor_force,
        separation_rate=data.separation_rate,
        matching_efficiency=finding_rate**eta * vacancy_filling_rate ** (1 - eta),
        recruiters_per_vacancy=jnp.full_like(labor_force, jnp.multiply(recruiting_cost_share, vacancy_filling_rate)),
        frechet_shape=shape,
        housing_share=jnp.asarray(housing_share),
        substitution_elasticity=jnp.asarray(substitution_elasticity),
        returns_to_scale=jnp.asarray(returns_to_scale),
        matching_elasticity=eta,
        pair_amenity=observed / jnp.where(observed > 0, scaling.fitted, 1.0) if baseline_flows == "observed" else None,
        present=data.present,
        baseline=Baseline(jnp.log(odds), price, data.wage, employed, jnp.sum(searchers - employed, axis=2)),
    )


def _productivity(jobs: Markets, cost: Markets, substitution: ArrayLike, returns_to_scale: ArrayLike) -> Markets:
    """Return the productivities at which firms demand these jobs at this cost per worker (G.9)."""
    bill = jnp.sum(cost * jobs, axis=0)
    composite = (bill / returns_to_scale) ** (1 / returns_to_scale)
    return cost * jobs / bill * (composite / jobs) ** (1 - 1 / substitution)
