"""The grid of job values that all cities share, and the sum over destinations as a matrix product.

A sum over k of a_jk h_k(v + c_jk) would need an array of city x city x node. But h_k(v + c) is smooth in c, so it is a
short mix of h_k(v + c_m) at a few Chebyshev nodes c_m, with weights that depend on the pair alone. The sum is then one
product of (city x M city) by (M city x node).
"""

from functools import reduce

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsearch.models.mobility.parameters import ByCity, ByPair, Parameters
from jaxsearch.numerics.beta import BetaTable
from jaxsearch.numerics.hazard_spline import SplineTable
from jaxsearch.numerics.interpolation import chebyshev_nodes, chebyshev_weights, spline_weights, tail_matrix
from jaxsearch.numerics.pointwise import pointwise, stored
from jaxsearch.numerics.smoothing import largest, soft_largest, soft_least

OnGrid = Float[Array, "city node"]
Shifted = Float[Array, "shift city node"]


class Offers(eqx.Module):
    """Everything about the arrival of offers that does not depend on the equilibrium."""

    wages: BetaTable | SplineTable
    legal_share: ByCity
    """The share of each city's offers that are not void."""
    to_unemployed: ByPair
    to_employed: ByPair
    employed_total: ByCity
    """The rate at which a city's employed receive offers from anywhere."""
    cost_unemployed: ByPair
    cost_employed: ByPair
    shifts: Float[Array, " shift"]
    """The moving costs c_m at which curves are evaluated."""
    weights: Float[Array, "origin shift destination"]
    """The arrival rate of each other city's offers to the employed, split over the shifts."""
    weights_by_destination: Float[Array, "shift*destination origin"]

    def __init__(self, model: Parameters) -> None:
        count, points = len(model.cities), model.numerics.cost_points
        self.wages = model.offer_law()
        self.legal_share = self.wages.survival(model.minimum_wage[:, None])[:, 0]
        self.to_unemployed, self.to_employed = map(stored, model.arrival_rates())
        self.employed_total = self.to_employed.sum(axis=1)
        self.cost_unemployed, self.cost_employed = map(stored, model.net_costs())
        # Pairs that receive no offers must not widen the range: users give them any cost.
        used = ~jnp.eye(count, dtype=bool) & (self.to_employed > 0)
        highest = largest(jnp.where(used, self.cost_employed, 0.0))
        lowest = -largest(-jnp.where(used, self.cost_employed, highest))
        radius = (highest - lowest) / 2 + 1e-3 * model.wage_range
        self.shifts = lowest + radius * (1 + chebyshev_nodes(points))
        place = jnp.clip((self.cost_employed - lowest) / radius - 1, -1.001, 1.001)
        away = jnp.where(jnp.eye(count, dtype=bool), 0.0, self.to_employed)
        self.weights = stored(away[:, None, :] * chebyshev_weights(place, points))
        # Storing it keeps the compiler from folding the transpose into each product, which is slower.
        self.weights_by_destination = stored(self.weights.reshape(count, -1).T)

    def sum_over_destinations(self, shifted: Shifted) -> OnGrid:
        """Return the sum over k other than j of ae_jk h_k(v + c_jk), given h at the shifts."""
        return self.weights.reshape(len(self.weights), -1) @ shifted.reshape(-1, shifted.shape[-1])

    def sum_over_origins(self, mass: OnGrid) -> Shifted:
        """Return the transpose: how much of the other cities' employed each city's offers reach, by shift."""
        return (self.weights_by_destination @ mass).reshape(-1, *mass.shape)

    def average_over_jobs(self, mass: OnGrid, shifted: Shifted) -> ByPair:
        """Return ae_jk E[h_k(V + c_jk)] for k other than j, where V has the origin's `mass` on the nodes."""
        means = mass @ shifted.reshape(-1, mass.shape[-1]).T
        terms = self.weights * means.reshape(self.weights.shape)
        # Adding the slices is several times faster on CPU than a reduction over a short middle axis.
        return stored(reduce(jnp.add, jnp.unstack(terms, axis=1)))


class ValueGrid(eqx.Module):
    """Nodes from the lowest value of unemployment to above the best job, evenly spaced in log(1 + v / scale).

    `scale` is a third of the width, in value, of the offer distribution at the foot of the job ladder, where the
    thresholds of the unemployed lie. Both it and the top follow the parameters smoothly, so the grid never needs
    clipping and derivatives are those of the numbers returned.
    Values are measured from the first node, which the lowest value of unemployment may miss by a fraction of a cell.
    """

    scale: Float[Array, ""]
    growth: Float[Array, ""]
    origin_weights: ByCity
    """The derivatives of the first node in the values of unemployment."""
    unemployed: ByCity
    """The value of unemployment in each city, U_j."""
    nodes: Float[Array, " node"]
    tail: Float[Array, "node node"]
    """Integrates over value from each node upward."""
    shifted_positions: Float[Array, "shift node"]
    shifter: Float[Array, "shift node node"]
    at_unemployed: OnGrid
    """Weights that evaluate each city's curve at its own U_j."""

    def __init__(self, model: Parameters, offers: Offers, reservation_wage: ByCity, unemployment_value: ByCity) -> None:
        size = model.numerics.value_points
        discount = model.discount_rate + model.separation_rate
        steepness = (discount + offers.employed_total) / offers.wages.deviation
        self.scale = jnp.mean(steepness**2) ** -0.5 / 3
        # Values of unemployment often tie. Their exact minimum would then give every result a kink.
        width = self.scale / (size * (1 + np.log(len(discount))))
        origin, self.origin_weights = soft_least(unemployment_value, width)
        self.unemployed = unemployment_value - origin
        # The wage rises by at least r + delta for each unit of value, so this bounds the value of the top wage.
        headroom = jnp.maximum(model.offer_support()[1] - reservation_wage, 0.01 * model.wage_range)
        top = soft_largest(self.unemployed + headroom / discount, 32)
        self.growth = jnp.log1p(top / self.scale) / (size - 1)
        self.nodes = self.value(jnp.arange(size))
        self.tail = self.spacing[:, None] * tail_matrix(size)
        self.shifted_positions = self.position(self.nodes[None, :] + offers.shifts[:, None])
        self.shifter = spline_weights(self.shifted_positions, size)
        self.at_unemployed = spline_weights(self.position(self.unemployed), size)

    @property
    def spacing(self) -> Float[Array, " node"]:
        """The change in value for each cell of the grid, at each node."""
        return self.growth * (self.nodes + self.scale)

    def value(self, position: Array) -> Array:
        """Return the value at a position on the grid."""
        return self.scale * jnp.expm1(self.growth * position)

    def position(self, value: Array) -> Array:
        """Return the position of a value. No offer is worth more than the last node, so higher ones stop there."""
        return _position(value * (1 / self.scale), 1 / self.growth, len(self.nodes) - 1.0)

    def shift(self, curves: OnGrid) -> Shifted:
        """Return each city's curve at v + c_m."""
        return jnp.einsum("kn,min->mki", curves, self.shifter)

    def unshift(self, mass: Shifted) -> OnGrid:
        """Return the transpose: masses at v + c_m, moved onto the nodes."""
        return jnp.einsum("mki,min->kn", mass, self.shifter)


@pointwise
def _position(scaled_value: Array, cells_per_log: Array, last: float) -> Array:
    return jnp.minimum(jnp.log(1 + scaled_value) * cells_per_log, last)
