"""One period of the labour market: separations, search, vacancies, hires and poaching."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsearch.models.sorting.entry import Entry, Market
from jaxsearch.models.sorting.parameters import Parameters
from jaxsearch.models.sorting.solve.poaching import Cells, Poaching, job_values
from jaxsearch.models.sorting.values import Shares
from jaxsearch.numerics.ladder import ramp, step


class Rules(NamedTuple):
    """All that a period takes as given: constants, this period's values, and the decisions that follow."""

    mass: Float[Array, "worker 1"]
    """Of each type."""
    entry: Entry
    direction: Float[Array, "worker origin destination"]
    value: Float[Array, "worker location"]
    """U, up to a constant for each type."""
    surplus: Cells
    poaching: Poaching


class Period(NamedTuple):
    """What happens in a period. Stocks and flows are shares of each worker type."""

    market: Market
    unemployed: Float[Array, "worker location"]
    employed: Cells
    keep: Cells
    """The probability that a match survives the separation stage."""
    kept: Cells
    fired: Float[Array, "worker location"]
    seekers: Float[Array, "worker location"]
    hiring: Cells
    """The probability that a seeker takes each job."""
    quit_near: Cells
    quit_far: Cells
    """The probabilities that a worker who kept his job leaves it, for one in its location or elsewhere."""
    poached_near: Cells
    poached_far: Cells

    @property
    def shares(self) -> Shares:
        """The distribution at the end of the period."""
        return jnp.concatenate([self.unemployed[:, :, None], self.employed], axis=2)


def decide(model: Parameters, surplus: Cells, value: Array, direction: Array, unit: Array) -> Rules:
    """Return the decisions at these values. U is needed only up to a constant for each type."""
    return Rules(
        model.skill_mass[:, None],
        Entry.of(model),
        direction,
        value,
        surplus,
        Poaching(model, job_values(surplus, value), unit),
    )


def relocate(direction: Float[Array, "worker origin destination"], unemployed: Array) -> Array:
    """Move the unemployed to where they search. Leading axes of `unemployed` are kept."""
    return unemployed if direction.shape[1] == 1 else (unemployed[..., None] * direction).sum(axis=-2)


def run_period(model: Parameters, rules: Rules, unemployed: Array, employed: Cells) -> Period:
    """Apply the law of motion to an inherited distribution."""
    mass, effort = rules.mass, model.employed_search / len(model.locations)
    accept, joint = step(rules.surplus, model.smoothing), job_values(rules.surplus, rules.value)
    keep = (1 - model.separation_rate) * (rules.surplus >= 0 if model.smoothing is None else accept)
    kept = keep * employed
    fired = (employed - kept).sum(axis=2)
    seekers = relocate(rules.direction, unemployed) + fired
    searchers = (mass * seekers).sum(axis=0) + effort * jnp.sum(mass[:, :, None] * kept)
    near, far, gain = rules.poaching.arrivals(model, joint, effort * kept)
    value = (mass[:, :, None] * (seekers[:, :, None] * ramp(rules.surplus, model.smoothing) + gain)).sum(axis=0)
    market = rules.entry.clear(searchers, value)
    offers = market.offers
    hiring = offers * accept
    quit_near, quit_far = rules.poaching.quits(model, joint, effort * offers)
    employed = kept * (1 - quit_near - quit_far) + seekers[:, :, None] * hiring + offers * (near + far)
    unemployed = seekers * (1 - hiring.sum(axis=2))
    flows = (keep, kept, fired, seekers, hiring, quit_near, quit_far, offers * near, offers * far)
    return Period(market, unemployed, employed, *flows)
