"""The likelihood of the decisions to move, with tastes recovered afresh at every point."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsearch.models.core.estimation.fields import field_parameters, with_fields
from jaxsearch.models.core.estimation.likelihood import Likelihood
from jaxsearch.models.hedonic.model import Hedonic
from jaxsearch.models.hedonic.parameters import Household
from jaxsearch.models.hedonic.settings import Sampling
from jaxsearch.models.hedonic.solve import Choice, Tenant
from jaxsearch.numerics.batches import map_blocks


def parameter_values(model: Hedonic) -> dict[str, float]:
    """Return every parameter by name, in the order of the vector that `HedonicLikelihood` takes."""
    return {entry.name: entry.start for entry in field_parameters(model, list(model.domains()))[1]}


class HedonicLikelihood(Likelihood):
    """Each household's contribution. It is NaN if the tastes are not found, or a sign is inadmissible."""

    template: Hedonic
    sampling: Sampling = eqx.field(static=True)

    def build(self, parameters: Float[Array, " parameter"]) -> Hedonic:
        return with_fields(self.template, list(Hedonic.domains()), parameters)

    def __call__(self, parameters: Float[Array, " parameter"]) -> Float[Array, " household"]:
        """Derivatives are in the parameters alone: the survey counts as constant."""
        return _contributions(parameters, self)

    def scores(self, parameters: Float[Array, " parameter"]) -> Float[Array, "household parameter"]:
        """Return every score by one reverse pass a household, whatever the number of parameters."""
        return self.with_scores(parameters)[1]

    def probes(self, estimate: Mapping[str, float]) -> list[dict[str, float]]:
        """Look at the other end of the ridge along which age_taste trades against rent_linear and the curvatures.

        It can have one peak where the taste for housing falls with age and another where it rises.
        """
        lowest = self.template.lowest_age_taste()
        return [{"age_taste": 0.55 * lowest if estimate["age_taste"] > 0.2 * lowest else -lowest}]

    def contribution(self, parameters: Array, household: Household) -> Array:
        """Return one household's log-likelihood."""
        tenant = Tenant(self.build(parameters).primitives, household, self.template.numerics)
        root = (choice := Choice(tenant)).solve()
        allowed = root.converged & jnp.stack(list(tenant.signs(choice.tastes(root.value)).values())).all()
        return tenant.log_likelihoods(choice.dwelling(root.value))[self.sampling] * jnp.where(allowed, 1.0, jnp.nan)

    def with_scores(self, parameters: Array) -> tuple[Array, Array]:
        """Return every contribution and its gradient."""
        return map_blocks(partial(jax.value_and_grad(self.contribution), parameters), self.template.households)


@jax.custom_jvp
def _contributions(parameters: Array, likelihood: HedonicLikelihood) -> Array:
    return map_blocks(partial(likelihood.contribution, parameters), likelihood.template.households)


@_contributions.defjvp
def _contributions_tangent(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # Differentiating within each block keeps no year of any household for a later reverse pass.
    values, scores = primals[1].with_scores(primals[0])
    return values, scores @ tangents[0]
