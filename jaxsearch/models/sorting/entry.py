"""Free entry: vacancies and meetings in each location."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsearch.models.sorting.parameters import Parameters
from jaxsearch.models.sorting.values import TINY


class Market(NamedTuple):
    """The outcome of free entry."""

    searchers: Float[Array, " location"]
    contact_value: Float[Array, "location firm"]
    vacancy_share: Float[Array, "location firm"]
    tightness: Float[Array, " location"]
    contact_rate: Float[Array, " location"]

    @property
    def offers(self) -> Float[Array, "location firm"]:
        """The probability that a searcher meets each firm type."""
        return self.contact_rate[:, None] * self.vacancy_share


class Entry(NamedTuple):
    """The constants of free entry, which a loop over periods would otherwise compute each time.

    Vacancies are a high power of the value of a contact, so all is in logs. The ceiling is the log of the tightness
    that would prevail if every vacancy met a worker. Log tightness is the least of three linear functions of it.
    """

    power: Array
    log_cost: Float[Array, " location"]
    log_efficiency: Array
    vacancy_elasticity: Array
    interior_intercept: Array
    interior_slope: Array
    slope_if_all_meet: Array

    @classmethod
    def of(cls, model: Parameters) -> "Entry":
        """Return the constants of a model."""
        c1, omega, efficiency = (
            model.vacancy_cost_curvature,
            model.matching_elasticity,
            jnp.log(model.matching_efficiency),
        )
        cost = jnp.log(model.vacancy_cost_scale * model.vacancy_cost_factor) / c1 + jnp.log(model.numerics.firm_types)
        return cls(1 / c1, cost, efficiency, 1 - omega, efficiency / (c1 + omega), c1 / (c1 + omega), c1 / (1 + c1))

    def clear(self, searchers: Float[Array, " location"], gains: Float[Array, "location firm"]) -> Market:
        """Return the market, given what each firm type would gain from meeting every searcher."""
        searchers, posts = jnp.where(searchers > TINY, searchers, TINY), gains > TINY
        logs = self.power * jnp.log(jnp.where(posts, gains, TINY))
        best = jax.lax.stop_gradient(logs).max(axis=1)
        weight = jnp.where(posts, jnp.exp(logs - best[:, None]), 0.0)
        active = weight.sum(axis=1) > 0
        total = jnp.where(active, weight.sum(axis=1), 1.0)
        ceiling = best + jnp.log(total) - (1 + self.power) * jnp.log(searchers) - self.log_cost
        tightness = _least(
            self.interior_intercept + self.interior_slope * ceiling, self.slope_if_all_meet * ceiling, ceiling
        )
        contacts = _least(self.log_efficiency + self.vacancy_elasticity * tightness, tightness, 0.0)
        tightness, contacts = (jnp.where(active, jnp.exp(x), 0.0) for x in (tightness, contacts))
        return Market(searchers, gains / searchers[:, None], weight / total[:, None], tightness, contacts)


def _least(a: Array, b: Array, c: Array | float) -> Array:
    # The derivative of `minimum` divides, to share ties, and that costs more than the rest of this function.
    first = jnp.where(b < a, b, a)
    return jnp.where(c < first, c, first)
