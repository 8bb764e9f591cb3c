"""The Bellman equations 1 and 2, solved for the wage at each job value.

Curves are kept without the minimum wage, which leaves them smooth. It enters through `Gains.cutoff`, the value of a
minimum-wage job, wherever a curve is read. So a city's `wage` curve is the true one from its cutoff upward.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsearch.models.mobility import equations
from jaxsearch.models.mobility.parameters import ByCity, ByPair, Parameters
from jaxsearch.models.mobility.solve.grid import Offers, OnGrid, ValueGrid
from jaxsearch.numerics.interpolation import Cubics

TIE = 1e-7
"""A reservation wage this close to the minimum wage, as a share of the wage range, counts as equal to it."""


class Gains(NamedTuple):
    """Psi_k(v), the expected gain from one offer of city k to a worker whose state is worth v."""

    smooth: OnGrid
    """The gain if no offer were void."""
    cutoff: Float[Array, "city 1"]
    at_cutoff: Float[Array, "city 1"]
    legal_share: Float[Array, "city 1"]
    tie: Float[Array, ""]
    """Values this close count as equal."""

    def legal(self, value: Array, smooth: Array) -> Array:
        """Correct `smooth`, read at `value`: below the cutoff every legal offer is accepted, and Psi is linear."""
        linear = equations.gain_below_minimum_wage(value, self.cutoff, self.at_cutoff, self.legal_share)
        # The two slopes differ by the grid's error. At a tie, rounding must not choose between them.
        above = jnp.where(jnp.abs(value - self.cutoff) <= self.tie, 0.5, value > self.cutoff)
        return above * smooth + (1 - above) * linear


class Bellman(eqx.Module):
    """The workers' problem at given reservation wages and values of unemployment."""

    model: Parameters
    offers: Offers
    reservation_wage: ByCity
    grid: ValueGrid

    def __init__(self, model: Parameters, offers: Offers, reservation_wage: ByCity, unemployment_value: ByCity) -> None:
        self.model, self.offers, self.reservation_wage = model, offers, reservation_wage
        self.grid = ValueGrid(model, offers, reservation_wage, unemployment_value)

    def wage(self, option_lost: OnGrid | float = 0.0) -> OnGrid:
        """Return the wage at each node. By default it is the one that holds if the employed receive no offers."""
        surplus = self.grid.nodes[None, :] - self.grid.unemployed[:, None]
        return equations.wage(self.model, self.reservation_wage, surplus, option_lost)

    def cutoff_position(self, wage: OnGrid) -> Float[Array, "city 1"]:
        """Return where each city's wage reaches its minimum wage."""
        return Cubics.through(wage).invert(self.model.minimum_wage[:, None])

    def gains(self, wage: OnGrid) -> Gains:
        """Integrate the share of better offers from each value upward."""
        smooth = self.offers.wages.survival(wage) @ self.grid.tail
        position = self.cutoff_position(wage)
        at_cutoff = Cubics.through(smooth).at(position)
        return Gains(
            smooth, self.grid.value(position), at_cutoff, self.offers.legal_share[:, None], TIE * self.grid.nodes[-1]
        )

    def search_on_the_job(self, gains: Gains) -> tuple[OnGrid, ByCity]:
        """Return the sum over k of ae_jk Psi_k(v + c_jk), on the grid and at v = U_j."""
        grid, local_rate = self.grid, self.model.offer_rate_employed[:, None]
        shifted_values = grid.nodes[None, None, :] + self.offers.shifts[:, None, None]
        away = self.offers.sum_over_destinations(gains.legal(shifted_values, grid.shift(gains.smooth)))
        home = jnp.sum(gains.smooth * grid.at_unemployed, axis=1, keepdims=True)
        home = local_rate * gains.legal(grid.unemployed[:, None], home)
        return away + local_rate * gains.smooth, jnp.sum(away * grid.at_unemployed, axis=1) + home[:, 0]

    def search_off_the_job(self, gains: Gains) -> ByCity:
        """Return the sum over k of au_jk Psi_k(U_j + c_jk)."""
        threshold = self.thresholds(self.offers.cost_unemployed)
        gain = gains.legal(threshold, Cubics.through(gains.smooth).at(self.grid.position(threshold)))
        return equations.option_value(self.offers.to_unemployed, gain)

    def thresholds(self, cost: ByPair) -> Float[Array, "destination origin"]:
        """Return the acceptance thresholds of workers at the foot of each ladder, measured from the first node."""
        return equations.acceptance_threshold(self.grid.unemployed, cost)

    def update_wage(self, wage: OnGrid) -> OnGrid:
        """Apply equation 2, less itself at the reservation wage, which removes the amenity and the level of U."""
        option, option_at_reservation = self.search_on_the_job(self.gains(wage))
        return self.wage(option_at_reservation[:, None] - option)

    def update_scaled_wage(self, wage: OnGrid) -> OnGrid:
        """Apply `update_wage` in units of the wage range."""
        return self.update_wage(wage * self.model.wage_range) / self.model.wage_range
