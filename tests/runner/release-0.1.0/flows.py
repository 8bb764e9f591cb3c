"""A tiny model of unemployment flows, as release 0.1.0 ran it. The stored results hold this file's digest."""

import jax.numpy as jnp
from jax import Array

from jaxsearch import POSITIVE, FixedPointModel, Outcomes, parameter


class Flows(FixedPointModel):
    loss: Array = parameter(bounds=POSITIVE)
    finding: Array = parameter("city", bounds=POSITIVE)
    benefit: Array = parameter(bounds=POSITIVE, default=0.5)

    def initial(self):
        return jnp.full_like(self.finding, 0.1)

    def step(self, u):
        return u + self.loss * (1 - u) - self.finding * u

    def moments(self, u):
        cities = Outcomes("city", {"unemployment": u, "hires": self.finding * u})
        return {"cities": cities, "nation": Outcomes((), {"rate": u.mean(), "cost": self.benefit * u.mean()})}
