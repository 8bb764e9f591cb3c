"""The runner's side of maximum likelihood, on a normal sample whose mean is a model's outcome."""

from types import SimpleNamespace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsearch.bounds import POSITIVE
from jaxsearch.inference.bootstrap import BootstrapSettings, replication_generator
from jaxsearch.inference.likelihood import FirstStep, LikelihoodSettings
from jaxsearch.inference.parameters import Parameter
from jaxsearch.models.core.estimation.likelihood import Likelihood, LikelihoodEstimator, Observations
from jaxsearch.models.core.model import Model, Outcomes, Solution, parameter
from jaxsearch.models.core.study import Inputs

DATA = np.random.default_rng(0).multivariate_normal([0.9, 3.0], [[1.0, 0.6], [0.6, 1.0]], 300)


class Area(Model):
    """The mean is the integral of exp(rate x) over [0, 1], by the midpoint rule, less a known offset."""

    rate: jax.Array = parameter()
    points: int = eqx.field(static=True)

    def area(self):
        return jnp.mean(jnp.exp(self.rate * (jnp.arange(self.points) + 0.5) / self.points))

    def solve(self):
        return Solution(jnp.asarray(True), jnp.zeros(()), jnp.zeros(()))

    def outcomes(self, solution):
        return {"summary": Outcomes((), {"area": self.area()})}

    def finer(self):
        return self.replace(points=2 * self.points)

    def grid_sizes(self):
        return {"points": self.points}


class Normal(Likelihood):
    def build(self, parameters):
        return self.template.replace(rate=parameters[0])

    def __call__(self, parameters):
        return -((DATA[:, 0] + parameters[1] - self.build(parameters).area()) ** 2) / 2


def offset(weights):
    return weights @ DATA[:, 1:] / weights.sum()


def estimator(**settings):
    config = SimpleNamespace(estimate=LikelihoodSettings(**settings), intervals=SimpleNamespace(level=0.95))
    parameters = [Parameter("rate", 0.1, POSITIVE), Parameter("offset", 0.0)]
    observations = Observations("resampling rows", first_step=FirstStep(["offset"], offset))
    return LikelihoodEstimator(Inputs({}, config), Normal(Area(jnp.asarray(0.1), 8)), parameters, observations)


def test_grids_intervals_and_replications_all_follow_the_two_steps():
    # The estimated area is the mean of the rows' sums, so its standard error and each replication are known.
    stage, arrays = estimator(optimizer="bhhh", tolerance=1e-5).estimate()
    assert not stage.failure and stage.facts["grids"]["points"] == 16
    fit, sums = estimator().restore(arrays), DATA.sum(axis=1)
    assert fit.model(fit.values).area() == pytest.approx(sums.mean(), abs=1e-5) and fit.reliable.all()
    variance = sum(
        weight * (fit.model(at).area() - fit.model(fit.values).area()) ** 2 for at, weight in fit.delta_points()
    )
    assert variance == pytest.approx(sums.var(ddof=1) / 300, rel=2e-3)
    resampler = fit.resampler(BootstrapSettings(weights="exponential", tolerance=1e-4))
    draws = np.array([resampler.draw(replication_generator(0, index)) for index in range(4)])
    found = eqx.filter_jit(eqx.filter_vmap(resampler.estimate))(draws)
    assert found.converged.all()
    np.testing.assert_allclose(
        [fit.model(row).area() for row in found.estimates["estimates"]], draws @ sums / 300, atol=1e-4
    )
    from_host = [resampler.from_host(draw).estimates["estimates"] for draw in draws]
    np.testing.assert_allclose(from_host, found.estimates["estimates"], rtol=1e-9)


def test_a_stopped_optimiser_fails_the_stage():
    stage, _ = estimator(optimizer="bhhh", max_rounds=1).estimate()
    assert "Raise estimate.max_rounds" in stage.failure
    assert stage.tables["estimates"]["status"][0] == "not converged"
