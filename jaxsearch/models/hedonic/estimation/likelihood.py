"""The likelihood of the decisions to move, with tastes recovered afresh at every point."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from jaxsearch.inference.likelihood.objective import WarmStarted
from jaxsearch.models.core.estimation.fields import field_parameters, with_fields
from jaxsearch.models.core.estimation.likelihood import Likelihood
from jaxsearch.models.hedonic.model import Hedonic
from jaxsearch.models.hedonic.parameters import Household
from jaxsearch.models.hedonic.settings import Sampling
from jaxsearch.models.hedonic.solve import Choice, Tenant
from jaxsearch.numerics.batches import map_blocks
from jaxsearch.programs import jit

# A reverse pass keeps every year of its households, and those of this many fit the cache.
_REVERSE_BLOCK = 1024


def parameter_values(model: Hedonic) -> dict[str, float]:
    """Return every parameter by name, in the order of the vector that `HedonicLikelihood` takes."""
    return {entry.name: entry.start for entry in field_parameters(model, list(model.domains()))[1]}


class HedonicLikelihood(Likelihood, WarmStarted):
    """Each household's contribution. It is NaN if the tastes are not found, or a sign is inadmissible."""

    template: Hedonic
    sampling: Sampling = eqx.field(static=True)
    start: Float[Array, "household 2"]
    """Where each household's Newton steps begin. NaN leaves that to the solver."""

    def __init__(self, template: Hedonic, sampling: Sampling, start: Array | None = None) -> None:
        self.template, self.sampling = template, sampling
        self.start = jnp.asarray(np.full((len(template.weights), 2), np.nan)) if start is None else start

    def solved_at(self, parameters: NDArray) -> Self:
        return replace(self, start=_fixed_points(parameters, self))

    def choice(self, parameters: Array, household: Household) -> Choice:
        """Return the conditions that reveal one household's tastes."""
        return Choice(Tenant(self.build(parameters).primitives, household, self.template.numerics))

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

    def contribution(self, parameters: Array, household: Household, start: Array) -> Array:
        """Return one household's log-likelihood."""
        choice = self.choice(parameters, household)
        tenant, root = choice.tenant, choice.solve(start)
        allowed = root.converged & jnp.stack(list(tenant.signs(choice.tastes(root.value)).values())).all()
        return tenant.log_likelihoods(choice.dwelling(root.value))[self.sampling] * jnp.where(allowed, 1.0, jnp.nan)

    def with_scores(self, parameters: Array) -> tuple[Array, Array]:
        """Return every contribution and its gradient."""
        one = partial(jax.value_and_grad(self.contribution), parameters)
        return map_blocks(one, self.template.households, self.start, cpu_block=_REVERSE_BLOCK)


@jit(title="the households' tastes")
def _fixed_points(parameters: NDArray, likelihood: HedonicLikelihood) -> Array:
    def one(household: Household, start: Array) -> Array:
        root = likelihood.choice(jnp.asarray(parameters), household).solve(start)
        return jnp.where(root.converged, root.value, jnp.nan)

    return map_blocks(one, likelihood.template.households, likelihood.start)


@jax.custom_jvp
def _contributions(parameters: Array, likelihood: HedonicLikelihood) -> Array:
    return map_blocks(partial(likelihood.contribution, parameters), likelihood.template.households, likelihood.start)


@_contributions.defjvp
def _contributions_tangent(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # Differentiating within each block keeps no year of any household for a later reverse pass.
    values, scores = primals[1].with_scores(primals[0])
    return values, scores @ tangents[0]
