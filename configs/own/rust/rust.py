"""Rust's (1987) model of when to replace the engine of a bus, with monthly periods and mileage in bins."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.nn import log_sigmoid, one_hot, sigmoid

from jaxsearch import POSITIVE, UNIT, FixedPointModel, Outcomes, parameter, setting, table


class Rust(FixedPointModel):
    replacement_cost: Array = parameter(bounds=POSITIVE)
    maintenance_cost: Array = parameter(bounds=POSITIVE)
    advance_probability: Array = parameter("advance", bounds=UNIT)
    discount_factor: Array = parameter(bounds=UNIT, default=0.9999)
    months: int = setting(120)
    buses: dict[str, Array] = table(bus=str, mileage="mileage", replaced=int)

    def transition(self) -> Array:
        """The probability of going from each bin to each other in a month. The last bin has no upper end."""
        bins = jnp.arange(len(self.labels["mileage"]))
        ahead = jnp.minimum(bins[:, None] + jnp.arange(self.advance_probability.size), bins[-1])
        return self.advance_probability / self.advance_probability.sum() @ one_hot(ahead, bins.size)

    def choice_values(self, value: Array) -> tuple[Array, Array]:
        """The values of keeping the engine, and of a new one at mileage 0, before the logit shocks."""
        costs = 0.001 * self.maintenance_cost * jnp.arange(value.size)
        keep = -costs + self.discount_factor * self.transition() @ value
        return keep, keep[0] - self.replacement_cost

    def initial(self) -> Array:
        return jnp.zeros(len(self.labels["mileage"]))

    def step(self, value: Array) -> Array:
        return jnp.logaddexp(*self.choice_values(value))

    def moments(self, value: Array) -> dict[str, Outcomes]:
        keep, replace = self.choice_values(value)
        hazard, transition = sigmoid(replace - keep), self.transition()
        flows = (1 - hazard[:, None]) * transition + hazard[:, None] * transition[0]
        share = jnp.linalg.solve(jnp.eye(value.size) - flows.T + 1, jnp.ones(value.size))
        fleet = {"engines_per_year": 12 * share @ hazard, "mean_mileage": share @ jnp.arange(value.size)}
        by_bin = {"replacement_probability": hazard, "share": share}
        return {"fleet": Outcomes((), fleet), "bins": Outcomes("mileage", by_bin)}

    def log_likelihood(self, value: Array) -> Array:
        """The log probability of each month's decision."""
        keep, replace = self.choice_values(value)
        return log_sigmoid((2 * self.buses["replaced"] - 1) * (replace - keep)[self.buses["mileage"]])

    def simulate(self, value: Array, size: int, generator: np.random.Generator) -> dict[str, pd.DataFrame]:
        """Follow `size` buses from new."""
        hazard = np.asarray(self.moments(value)["bins"]["replacement_probability"])
        cumulative, mileage, rows = np.cumsum(self.transition(), axis=1), np.zeros(size, int), []
        for month in range(1, self.months + 1):
            replaced = (generator.random(size) < hazard[mileage]).astype(int)
            rows.append(pd.DataFrame({"bus": range(size), "month": month, "mileage": mileage, "replaced": replaced}))
            mileage = (generator.random((size, 1)) < cumulative[mileage * (1 - replaced)]).argmax(axis=1)
        return {"panel": pd.concat(rows).sort_values(["bus", "month"])}
