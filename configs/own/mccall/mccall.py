"""McCall's (1970) model in each of several cities, with monthly periods and log-normal offers."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.stats import norm

from jaxsearch import POSITIVE, UNIT, FixedPointModel, Outcomes, parameter


class McCall(FixedPointModel):
    offer_rate: Array = parameter("city", bounds=UNIT)
    median_offer: Array = parameter("city", bounds=POSITIVE)
    benefit: Array = parameter("city", bounds=POSITIVE)
    offer_spread: Array = parameter(bounds=POSITIVE)
    separation_rate: Array = parameter(bounds=UNIT)
    interest_rate: Array = parameter(bounds=POSITIVE, default=0.004)

    def accepted(self, reservation_wage: Array, power: int = 0) -> Array:
        """E[w^power; w above the reservation wage]."""
        spread, gap = self.offer_spread, jnp.log(self.median_offer / reservation_wage)
        return self.median_offer**power * jnp.exp((power * spread) ** 2 / 2) * norm.cdf(gap / spread + power * spread)

    def initial(self) -> Array:
        return jnp.log(self.benefit)

    def step(self, x: Array) -> Array:
        """The log reservation wage of a worker who will go on accepting what he accepts at x."""
        patience = self.offer_rate / (self.interest_rate + self.separation_rate)
        share, wages = self.accepted(jnp.exp(x)), self.accepted(jnp.exp(x), 1)
        return jnp.log((self.benefit + patience * wages) / (1 + patience * share))

    def moments(self, x: Array) -> dict[str, Outcomes]:
        share, wages, squares = (self.accepted(jnp.exp(x), power) for power in (0, 1, 2))
        finding = self.offer_rate * share
        unemployment = self.separation_rate / (self.separation_rate + finding)
        cities = {
            "reservation_wage": jnp.exp(x),
            "job_finding_rate": finding,
            "unemployment_rate": unemployment,
            "mean_wage": wages / share,
            "wage_sd": jnp.sqrt(squares / share - (wages / share) ** 2),
        }
        nation = {"unemployment": unemployment.mean(), "benefit_cost": (unemployment * self.benefit).mean()}
        return {"cities": Outcomes("city", cities), "nation": Outcomes((), nation)}
