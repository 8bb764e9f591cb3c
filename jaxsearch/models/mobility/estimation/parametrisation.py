"""Equations 11 to 13: the few parameters that estimation turns into a whole model."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from jaxsearch.bounds import POSITIVE, Bounds
from jaxsearch.inference.parameters import Parameter
from jaxsearch.models.core.estimation.moments import Parametrisation
from jaxsearch.models.mobility.estimation.moments import Forms
from jaxsearch.models.mobility.estimation.sample import Statistics
from jaxsearch.models.mobility.model import Mobility
from jaxsearch.models.mobility.outcomes import MobilitySolution
from jaxsearch.models.mobility.spline_offers import BETA_SHAPES
from jaxsearch.numerics.ladder import ramp
from jaxsearch.numerics.pointwise import pointwise, stored
from jaxsearch.programs import jit

RATES = ("offer_rate_unemployed", "offer_rate_employed", "separation_rate")
CITY_PARAMETERS = (*RATES, *BETA_SHAPES)
STATUSES = ("unemployed", "employed")
Covariates = Mapping[str, NDArray]
# Very skewed wages would otherwise send the first shape to 0 and offer rates to infinity, as ever more offers are void.
SHAPE = Bounds(0.5)
_BOUNDS = dict.fromkeys((*RATES, "offer_hazard"), POSITIVE) | dict.fromkeys(BETA_SHAPES, SHAPE)
# A large change in a city's effect on the logit of search efficiency.
_EFFECT_SCALE = 2.0
COST_ROUNDING = 0.02
"""The clip of costs at zero is rounded off within this share of the wage range, since a kink stalls the optimiser."""


class Specification(eqx.Module):
    """Search efficiency as a logit in city effects and pair covariates, and the moving cost as linear in them."""

    cities: tuple[str, ...] = eqx.field(static=True)
    friction_names: tuple[str, ...] | None = eqx.field(static=True)
    """None if every search efficiency is 1."""
    cost_names: tuple[str, ...] = eqx.field(static=True)
    segments: tuple[int, ...] | None = eqx.field(static=True)
    """How many hazards each city's spline of offers has, or None for the Beta law."""
    friction_covariates: Float[Array, "covariate origin destination"]
    cost_covariates: Float[Array, "covariate origin destination"]

    def __init__(
        self, cities: tuple[str, ...], frictions: Covariates | None, costs: Covariates, knots: NDArray | None = None
    ) -> None:
        self.cities, self.cost_names = cities, tuple(costs)
        self.segments = None if knots is None else tuple(np.sum(np.diff(knots) > 0, axis=1).tolist())
        self.friction_names = None if frictions is None else tuple(frictions)
        self.friction_covariates, self.cost_covariates = (
            jnp.asarray(np.reshape(list(covariates.values()), (-1, len(cities), len(cities))))
            for covariates in (frictions or {}, costs)
        )

    def layout(self) -> dict[str, list[str]]:
        """Return the names in each consecutive part of the parameter vector."""
        by_city = RATES if self.segments else CITY_PARAMETERS
        parts = {name: [f"{name}[{city}]" for city in self.cities] for name in by_city}
        if self.segments:
            counts = zip(self.cities, self.segments, strict=True)
            parts["offer_hazard"] = [f"offer_hazard[{city}, {i + 1}]" for city, count in counts for i in range(count)]
        for status in STATUSES if self.friction_names is not None else ():
            for end in ("origin", "destination"):
                parts[f"{status}_{end}"] = [f"search_{status}_{end}[{city}]" for city in self.cities]
            parts[f"{status}_slopes"] = [f"search_{status}_{name}" for name in self.friction_names or ()]
        return parts | {"cost_constant": ["cost_constant"], "cost_slopes": [f"cost_{name}" for name in self.cost_names]}

    def parameters(self, values: Mapping[str, Any], money: float, reference: int) -> list[Parameter]:
        """Name and bound the parts in `values`.

        Origin and destination effects share a constant, so the destination effects of `reference` are fixed.
        """
        away = ~np.eye(len(self.cities), dtype=bool)
        friction_scale, cost_scale = (
            1 / (np.abs(np.asarray(x)[:, away]).max(axis=1, initial=0.0) + 1e-12)
            for x in (self.friction_covariates, self.cost_covariates)
        )
        # Slopes on a covariate and its square offset each other, so a large change is several times the range.
        scales = {f"{status}_slopes": 5 * friction_scale for status in STATUSES}
        scales |= {"cost_constant": np.array([money]), "cost_slopes": 5 * money * cost_scale}
        found = []
        for part, names in self.layout().items():
            for i, (name, value) in enumerate(zip(names, np.broadcast_to(values[part], len(names)), strict=True)):
                found.append(
                    Parameter(name, float(value), _BOUNDS[part])
                    if part in _BOUNDS
                    else Parameter(
                        name,
                        float(value),
                        scale=float(scales[part][i]) if part in scales else _EFFECT_SCALE,
                        free=not (part.endswith("destination") and i == reference),
                    )
                )
        return found

    def split(self, vector: Float[Array, " parameter"]) -> dict[str, Array]:
        """Cut the parameter vector into the parts of `layout`."""
        layout = self.layout()
        ends = np.cumsum([len(names) for names in layout.values()])[:-1]
        return dict(zip(layout, jnp.split(vector, ends), strict=True))

    def unclipped_cost(self, vector: Float[Array, " parameter"]) -> Float[Array, "origin destination"]:
        """Return equation 12, which nothing keeps above zero."""
        parts = self.split(vector)
        return parts["cost_constant"][0] + jnp.tensordot(parts["cost_slopes"], self.cost_covariates, 1)

    @jit
    def build(self, template: Mobility, vector: Float[Array, " parameter"]) -> Mobility:
        """Return `template` with the estimated parameters in place."""
        parts, home = self.split(vector), jnp.eye(len(self.cities), dtype=bool)
        fields = {name: parts[name] for name in CITY_PARAMETERS if name in parts}
        if self.segments:
            counts = np.array(self.segments)[:, None]
            own = np.minimum(np.arange(counts.max())[None, :], counts - 1)
            fields["offer_hazard"] = parts["offer_hazard"][counts.cumsum(axis=0) - counts + own]
        for status in STATUSES if self.friction_names is not None else ():
            index = parts[f"{status}_origin"][:, None] + parts[f"{status}_destination"][None, :]
            index += jnp.tensordot(parts[f"{status}_slopes"], self.friction_covariates, 1)
            fields[f"search_efficiency_{status}"] = jnp.where(home, 1.0, stored(jax.nn.sigmoid(index)))
        cost = pointwise(ramp)(self.unclipped_cost(vector), COST_ROUNDING * template.wage_range)
        return template.replace(**fields, moving_cost=jnp.where(home, 0.0, cost))


class MobilityMoments(Parametrisation):
    """The mobility model's moments as a function of its parameter vector."""

    template: Mobility
    specification: Specification
    forms: Forms
    wage_points: Float[Array, "city point"]

    def build(self, parameters: Float[Array, " parameter"]) -> Mobility:
        return self.specification.build(self.template, parameters)

    def moments(self, model: Mobility, solution: MobilitySolution) -> Float[Array, " moment"]:
        accepted = solution.ee_wage_moment
        shares, unemployment = solution.population_share, solution.unemployment_rate
        flows = (model.separation_rate, solution.ue_rate, solution.ee_rate)
        return self.forms(
            Statistics(shares, unemployment, *flows, accepted, solution.wage_distribution(self.wage_points))
        )
