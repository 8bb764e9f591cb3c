"""The likelihood of the decisions to move, with tastes recovered afresh at every point."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsearch.models.core.estimation.likelihood import Likelihood
from jaxsearch.models.hedonic.blocks import for_each
from jaxsearch.models.hedonic.equations import Choice, Household, Primitives, Tenant
from jaxsearch.models.hedonic.model import Hedonic
from jaxsearch.models.hedonic.settings import Numerics, Sampling


def parameter_values(model: Hedonic) -> dict[str, float]:
    """Return every parameter by name, in the order of the vector that `HedonicLikelihood` takes."""
    found: dict[str, float] = {}
    for name, domain in model.domains().items():
        names = [f"{name}[{attribute}]" for attribute in model.attribute_names] if domain.axes else [name]
        found |= dict(zip(names, np.ravel(getattr(model, name)).tolist(), strict=True))
    return found


def _fields(parameters: Float[Array, " parameter"], attributes: int) -> dict[str, Array]:
    found, first = {}, 0
    for name, domain in Hedonic.domains().items():
        found[name] = parameters[first : first + attributes] if domain.axes else parameters[first]
        first += found[name].size
    return found


class HedonicLikelihood(Likelihood):
    """Each household's contribution. It is NaN if the tastes are not found, or a sign is inadmissible."""

    template: Hedonic
    sampling: Sampling = eqx.field(static=True)

    def build(self, parameters: Float[Array, " parameter"]) -> Hedonic:
        return self.template.replace(**_fields(parameters, len(self.template.attribute_names)))

    def _survey(self) -> "_Survey":
        return _Survey(self.template.households, self.template.age_scale, self.template.numerics, self.sampling)

    def __call__(self, parameters: Float[Array, " parameter"]) -> Float[Array, " household"]:
        """Derivatives are in the parameters alone: the survey counts as constant."""
        return _contributions(parameters, self._survey())

    def scores(self, parameters: Float[Array, " parameter"]) -> Float[Array, "household parameter"]:
        """Return every score by one reverse pass a household, whatever the number of parameters."""
        return self._survey().with_scores(parameters)[1]

    def probes(self, estimate: Mapping[str, float]) -> list[dict[str, float]]:
        """Look at the other end of the ridge along which age_taste trades against rent_linear and the curvatures.

        It can have one peak where the taste for housing falls with age and another where it rises.
        """
        lowest = self.template.lowest_age_taste()
        return [{"age_taste": 0.55 * lowest if estimate["age_taste"] > 0.2 * lowest else -lowest}]


class _Survey(eqx.Module):
    households: Household
    age_scale: Array
    numerics: Numerics = eqx.field(static=True)
    sampling: Sampling = eqx.field(static=True)

    def contribution(self, parameters: Array, household: Household) -> Array:
        shared = Primitives(**_fields(parameters, household.attributes.size), age_scale=self.age_scale)
        tenant = Tenant(shared, household, self.numerics)
        root = (choice := Choice(tenant)).solve()
        allowed = root.converged & jnp.stack(list(tenant.signs(choice.tastes(root.value)).values())).all()
        return tenant.log_likelihoods(choice.dwelling(root.value))[self.sampling] * jnp.where(allowed, 1.0, jnp.nan)

    def with_scores(self, parameters: Array) -> tuple[Array, Array]:
        return for_each(lambda household: jax.value_and_grad(self.contribution)(parameters, household), self.households)


@jax.custom_jvp
def _contributions(parameters: Array, survey: _Survey) -> Array:
    return for_each(lambda household: survey.contribution(parameters, household), survey.households)


@_contributions.defjvp
def _contributions_tangent(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # Differentiating within each block keeps no year of any household for a later reverse pass.
    values, scores = primals[1].with_scores(primals[0])
    return values, scores @ tangents[0]
