"""The likelihood of each history, given its first residence (appendix A.2, corrected)."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsearch.models.zones.equations import beats
from jaxsearch.models.zones.estimation.spells import Episodes, Spells
from jaxsearch.models.zones.parameters import Parameters, shares
from jaxsearch.models.zones.solve.flows import Workers

# Stands for the log of zero, so that a history that one skill cannot have keeps finite derivatives.
IMPOSSIBLE = -1e100

ByPerson = Float[Array, "person skill"]


def safe_log(values: Array) -> Array:
    """Return the log, or `IMPOSSIBLE` at zero."""
    return jnp.where(values <= 0, IMPOSSIBLE, jnp.log(jnp.where(values <= 0, 1.0, values)))


def log_prior_types(p: Parameters, spells: Spells) -> ByPerson:
    """Return each person's log chance of each skill before the history is seen (2.14). A known skill is certain."""
    market, skill, education, female = spells.groups
    index = p.type_intercept[market] + p.type_education[market] * education[:, None]
    chances = jax.nn.log_softmax(index + p.type_female[market] * female[:, None])
    known = jnp.where(skill[:, None] == np.arange(len(p.skills)), 0.0, IMPOSSIBLE)
    return jnp.where(skill[:, None] < 0, chances, known)[spells.group]


def log_joint(p: Parameters, spells: Spells, workers: Workers) -> ByPerson:
    """Return the log chance of each person's history together with each skill."""
    n, skills = p.numerics.wage_bins, len(p.skills)
    arrival = _arrival_rates(p, workers)
    total, leaving = (jnp.moveaxis(x, 1, -1) for x in (workers.total_rate, workers.exit_rate + workers.move_rate))

    def row(spell: Episodes) -> Array:
        state = spell.employed * (1 + n * spell.workplace + p.bin_of(spell.wage))
        return (2 * spell.market + spell.residence) * (1 + 2 * n) + state

    known, rates = spells.known, total.reshape(-1, skills)
    terms = safe_log(arrival).reshape(-1, skills)[known.arrival * len(rates) + row(known)]
    terms -= rates[row(known)] * known.exposure[:, None] + known.employed[:, None] * jnp.log(p.bin_width)
    found = log_prior_types(p, spells).at[known.person].add(terms, indices_are_sorted=True)
    found = found.at[spells.leavers.person].add(safe_log(leaving).reshape(-1, skills)[row(spells.leavers)])
    switch = spells.switches
    gain = p.bin_of(switch.wage) - p.bin_of(switch.wage_before) + _saving(p, switch, switch.workplace_before)
    found = found.at[switch.person].add(safe_log(beats(gain))[:, None])
    return _add_hidden_runs(p, spells, found, arrival, total, leaving)


def contributions(joint: ByPerson) -> Float[Array, " person"]:
    """Return each person's log likelihood: minus infinity for a history that cannot happen."""
    values = jax.nn.logsumexp(joint, axis=1)
    return jnp.where(values < IMPOSSIBLE / 2, -jnp.inf, values)


def _arrival_rates(p: Parameters, workers: Workers) -> Float[Array, "arrival market residence state skill"]:
    """Return the chance or the rate of coming into each state in each way, acceptance aside."""
    offers = workers.offer_rate[..., :2, :2].mT[..., None] * workers.offers[:, :, None, None]
    offers = jnp.moveaxis(offers.reshape(*offers.shape[:4], -1), 2, 0)
    layoffs = jnp.broadcast_to(p.job_destruction[..., None, None], (*offers.shape[:4], 1))
    stock = shares(workers.people)
    ways = [stock[None], (stock * workers.total_rate)[None], jnp.concatenate([layoffs, offers], axis=-1)]
    return jnp.moveaxis(jnp.concatenate(ways), 2, -1)


def _saving(p: Parameters, spell: Episodes, other: Array) -> Array:
    """Return, in bins, how much less this spell's commute costs than one to the workplace `other`."""
    cost = p.commuting_costs() / p.bin_width
    return cost[spell.market, spell.residence, other] - cost[spell.market, spell.residence, spell.workplace]


def _add_hidden_runs(p: Parameters, spells: Spells, found: ByPerson, *tables: Array) -> ByPerson:
    """Sum each run of jobs without wages over its bins, by the forward recursion."""
    n = p.numerics.wage_bins
    bins, carried = jnp.arange(n), None
    arrival, total, leaving = (x[..., 1:, :].reshape(-1, n, x.shape[-1]).mT for x in tables)
    # The top bin has the lowest rate. Taking that out keeps long spells from underflowing.
    lowest = total[..., -1]
    excess, endings = total - lowest[..., None], jnp.concatenate([jnp.ones_like(leaving[:1]), leaving])
    for spell in spells.hidden:
        row, saving = (
            4 * spell.market + 2 * spell.residence + spell.workplace,
            _saving(p, spell, spell.workplace_before),
        )
        if carried is None:
            gain = bins - (p.bin_of(spell.wage_before) - saving)[:, None]
            link = jnp.where(spell.wage_before_seen[:, None], beats(gain), 1.0)[:, None, :]
        else:
            link = carried[: len(row)] @ beats(bins - bins[:, None] + saving[:, None, None])
        gain = (p.bin_of(spell.wage_after) - _saving(p, spell, spell.workplace_after))[:, None] - bins
        link *= jnp.where(spell.wage_after_seen[:, None], beats(gain), 1.0)[:, None, :]
        weight = link * arrival[spell.arrival * len(total) + row] * endings[spell.left * (1 + row)]
        weight *= jnp.exp(-excess[row] * spell.exposure[:, None, None])
        mass = weight.sum(-1)
        carried = weight / jnp.where(mass > 0, mass, 1.0)[..., None]
        found = found.at[spell.person].add(safe_log(mass) - lowest[row] * spell.exposure[:, None])
    return found
