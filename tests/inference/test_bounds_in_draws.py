"""Bootstrap draws reach a bound and leave it, as the estimate on each draw's own data does."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import lsq_linear
from scipy.stats import norm

import jaxsearch as js

DESIGN = np.array([[1.0, 0.6, 0.2], [0.3, 1.0, 0.5], [0.1, -0.4, 1.0], [1.0, 1.0, 1.0]])
ERROR = 0.03


@pytest.mark.parametrize(("power", "unit"), [(1, 1.0), (1, 1e9), (2, 1e-6), (0.5, 1.0)])
def test_draws_are_least_squares_within_the_bounds(power, unit):
    # The first is pushed against 0, the second against 1, and the third lies just inside 0.
    data = DESIGN @ [-0.01, 1.01, 0.02]
    bounds = [js.NON_NEGATIVE, js.Bounds(0, unit), js.POSITIVE]
    parameters = [js.Parameter(name, 0.5 * unit, each) for name, each in zip("abc", bounds, strict=True)]
    moments = js.Moments(tuple("wxyz"), data, ERROR**2 * np.eye(4))
    found = js.estimate_moments(
        js.MomentProblem(lambda x: DESIGN @ (x / unit) ** jnp.array([power, 1, 1]), parameters, moments)
    )
    assert found.status.tolist() == ["at bound", "at bound", "estimated"]
    drawn = js.bootstrap(found, {"replications": 60}, redraw=lambda rng: data + ERROR * rng.normal(size=4))
    samples = [data + ERROR * np.random.default_rng([0, i]).normal(size=4) for i in range(60)]
    expected = np.array([lsq_linear(DESIGN, sample, (0, [np.inf, 1, np.inf]), "bvls").x for sample in samples])
    assert (np.mean(expected == [0, 1, 0], axis=0) > 0.15).all() and not drawn.warnings()
    np.testing.assert_allclose((drawn.draws / unit) ** [power, 1, 1], expected, atol=0.02 * ERROR)


def test_a_likelihoods_draws_leave_the_bound():
    y = np.random.default_rng(0).normal(size=200)
    y += -0.02 - y.mean()
    found = js.estimate_likelihood(
        js.LikelihoodProblem(lambda x: -((y - x[0]) ** 2) / 2, [js.Parameter("mean", 1.0, js.POSITIVE)])
    )
    drawn = js.bootstrap(found, {"replications": 50}, redraw=lambda rng: rng.exponential(size=200))
    weights = np.array([np.random.default_rng([0, i]).exponential(size=200) for i in range(50)])
    np.testing.assert_allclose(drawn.draws["mean"], np.maximum(weights @ y / weights.sum(axis=1), 0), atol=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_few_stratified_draws_find_the_end_of_an_interval_at_a_bound(seed):
    moments = js.Moments(("spread",), np.array([0.99]), np.array([[ERROR**2]]))
    found = js.estimate_moments(
        js.MomentProblem(lambda x: 1 + x, [js.Parameter("extra", 0.1, js.NON_NEGATIVE)], moments)
    )
    drawn = js.bootstrap(found, {"replications": 199, "seed": seed})
    assert (drawn.draws["extra"] > 1e-6).mean() == pytest.approx(norm.cdf(-1 / 3), abs=0.015)
    assert drawn.parameters()["upper"][0] == pytest.approx(-0.01 + 1.96 * ERROR, abs=0.2 * ERROR)


def test_an_interval_that_misses_its_estimate_is_flagged():
    found = js.estimate_moments(
        js.MomentProblem(lambda x: x, [js.Parameter("mean", 0.0)], js.Moments(("m",), np.ones(1), np.eye(1)))
    )
    drawn = js.bootstrap(found, {"replications": 50}, redraw=lambda rng: rng.normal(6, 1, 1))
    assert "does not hold the estimate of mean" in drawn.warnings()[0]
