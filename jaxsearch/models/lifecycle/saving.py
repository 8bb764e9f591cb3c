"""The choice of a saving node given cash: a logit over the nodes below it.

Utility depends only on the age and the kind of dwelling, so the logit's sum is one matrix product for each kind. Taken
naively, that underflows once continuation values span 700 taste scales. Here their mean profile over wealth moves into
the matrix, so that only their departures from that profile have to fit in the range of a float.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsearch.models.lifecycle.grid import Lottery
from jaxsearch.models.lifecycle.parameters import ByState, Parameters

ByCash = Float[Array, "kind type status place cash"]
"""Cash lies on the nodes from the second on."""

UNAVAILABLE = -1e30
"""The log weight of an option that is ruled out. It is finite, so that derivatives are."""

# Far above the terms that underflow, so a larger sum is exact. A smaller one is raised to this, and loses mass.
_LEAST_SUM = 1e-250


class CashValue(NamedTuple):
    """The value of each cash node in taste scales, as a sum of three terms.

    They stay apart because the compiler would otherwise add them again for every entry that is looked up.
    """

    by_state: ByCash
    by_kind: Float[Array, "kind 1 1 1 cash"]
    level: ByState

    def at(self, cash: Lottery) -> ByState:
        """Read the value off the grid."""
        return cash.read(self.by_state) + cash.read(self.by_kind) + self.level


class Saving(eqx.Module):
    """The probability of node k given cash i, as the product of three factors or the sum of their logs."""

    pair: Float[Array, "kind cash node"]
    node: ByState
    cash: ByCash
    in_logs: bool = eqx.field(static=True)

    def _probabilities(self) -> Float[Array, "kind type status place cash node"]:
        return jnp.exp(self.pair[:, None, None, None] + self.node[..., None, :] + self.cash[..., None])

    def spread(self, mass: ByCash) -> ByState:
        """Move mass from cash to saving."""
        if self.in_logs:
            return jnp.sum(mass[..., None] * self._probabilities(), axis=-2)
        return self.node * jnp.einsum("htsni,hik->htsnk", mass * self.cash, self.pair)

    def expect(self, values: ByState) -> ByCash:
        """Return the mean of a function of saving, given cash."""
        if self.in_logs:
            return jnp.sum(values[..., None, :] * self._probabilities(), axis=-1)
        return self.cash * jnp.einsum("htsnk,hik->htsni", values * self.node, self.pair)


def crra(log_amount: Array, risk_aversion: Array) -> Array:
    """Return x^(1 - gamma) / (1 - gamma), or log x at gamma = 1."""
    power = 1 - risk_aversion
    is_log = jnp.abs(power) < 1e-9
    safe = jnp.where(is_log, 1.0, power)
    # The second term is 0, and gives choices their derivative in gamma.
    return jnp.where(is_log, log_amount + power * log_amount**2 / 2, jnp.exp(safe * log_amount) / safe)


def _log_kernel(model: Parameters, age: Array) -> Float[Array, "kind cash node"]:
    """Return log(cell_k) + u(g_i - g_k) / sig_s."""
    grid, share = model.grid, model.housing_share
    spent = grid.nodes[1:, None] - grid.nodes[None, :]
    goods = np.log(np.where(spent > 0, spent, 1.0)) - jnp.log(model.goods_scale[age])
    housing = jnp.log(model.size * (1 + model.ownership_premium * model.owned) / model.housing_scale[age])
    utility = crra((1 - share) * goods[None] + share * housing[:, None, None], model.risk_aversion)
    return jnp.where(spent > 0, np.log(grid.widths) + utility / model.saving_taste_scale, UNAVAILABLE)


def choose_saving(model: Parameters, age: Array, later: ByState) -> tuple[CashValue, Saving]:
    """Return the value of each cash node, and the choice, given the discounted value of each saving node."""
    scale, kernel = model.saving_taste_scale, _log_kernel(model, age)
    later = later * (1 / scale)
    if model.numerics.saving_sum == "logsumexp":
        total = jax.nn.logsumexp(kernel[:, None, None, None] + later[..., None, :], axis=-1)
        return CashValue(total, jnp.zeros_like(total[:, :1, :1, :1]), jnp.zeros(())), Saving(
            kernel, later, -total, in_logs=True
        )
    # Each shift cancels in the result, so none needs a derivative.
    fixed = jax.lax.stop_gradient
    profile = fixed(later).mean(axis=(1, 2, 3), keepdims=True)
    kernel = kernel + profile[:, 0, 0]
    row_top, top = fixed(kernel).max(axis=-1), fixed(later - profile).max(axis=-1, keepdims=True)
    pair, node = jnp.exp(kernel - row_top[..., None]), jnp.exp(later - profile - top)
    total = jnp.einsum("htsnk,hik->htsni", node, pair)
    total = jnp.where(total < _LEAST_SUM, _LEAST_SUM, total)
    value = CashValue(jnp.log(total), row_top[:, None, None, None], top)
    return value, Saving(pair, node, _reciprocal(total), in_logs=False)


@jax.custom_jvp
def _reciprocal(x: Array) -> Array:
    """Return 1 / x, with a derivative that does not square x, which may be tiny."""
    return 1 / x


@_reciprocal.defjvp
def _reciprocal_slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = _reciprocal(primals[0])
    return inverse, -inverse * (inverse * tangents[0])
