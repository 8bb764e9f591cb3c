"""Simulated moments that jump, against the same moments in closed form."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxsearch as js

WORKERS = 2000
TRUTH = np.array([0.6, 1.2])


def simulated(draws, unit=1.0):
    """The share of offers above a floor of 0, their mean if so, and the share above 2."""

    def predict(x):
        offer = (x[0] + x[1] * draws) / unit
        return jnp.array([jnp.mean(offer > 0), jnp.sum(offer * (offer > 0)) / jnp.sum(offer > 0), jnp.mean(offer > 2)])

    return predict


def exact(x):
    ratio = x[0] / x[1]
    return jnp.array([norm.cdf(ratio), x[0] + x[1] * norm.pdf(ratio) / norm.cdf(ratio), norm.cdf((x[0] - 2) / x[1])])


def observed(seed):
    offer = TRUTH[0] + TRUTH[1] * np.random.default_rng(seed).normal(size=WORKERS)
    mean = offer[took := offer > 0].mean()
    each = np.column_stack([took, mean + took * (offer - mean) / took.mean(), offer > 2])
    return js.Moments(("accepted", "mean_wage", "high"), each.mean(axis=0), np.cov(each.T) / WORKERS)


def estimate(predict, moments, unit=1.0, start=(0.2, 0.7), **settings):
    parameters = [js.Parameter("mean", start[0] * unit), js.Parameter("deviation", start[1] * unit, js.POSITIVE)]
    return js.estimate_moments(js.MomentProblem(predict, parameters, moments), js.MomentSettings(**settings))


DRAWS = np.random.default_rng(99).normal(size=40 * WORKERS)


@pytest.mark.parametrize(("optimizer", "unit"), [("lbfgs", 1.0), ("levenberg-marquardt", 1e9), ("lbfgs", 1e-6)])
def test_a_threshold_is_noticed_and_estimated_by_secants(optimizer, unit):
    right = estimate(exact, observed(0)).parameters()
    found = estimate(simulated(DRAWS, unit), observed(0), unit, optimizer=optimizer)
    assert found.converged and "slopes of accepted, mean_wage, high disagree" in found.warnings()[0]
    assert (np.abs(found.values / unit - right["estimate"]) < 0.5 * right["std_error"]).all()
    np.testing.assert_allclose(found.parameters()["std_error"] / unit, right["std_error"], rtol=0.07)


def test_moments_without_any_slope_are_estimated_and_bootstrapped():
    settings = {"block_weights": {"mean_wage": 0}}
    right, found = (estimate(predict, observed(1), **settings) for predict in (exact, simulated(DRAWS)))
    assert found.converged and found.status.tolist() == ["estimated"] * 2
    np.testing.assert_allclose(found.parameters()["std_error"], right.parameters()["std_error"], rtol=0.1)
    ours, expected = (js.bootstrap(each, {"replications": 40}) for each in (found, right))
    assert ours.replications["converged"].all()
    np.testing.assert_allclose(ours.parameters()["std_error"], expected.parameters()["std_error"], rtol=0.1)


def test_exact_slopes_on_request_are_flagged():
    found = estimate(simulated(DRAWS), observed(0), derivatives="exact", max_rounds=5)
    assert any("The standard errors are wrong" in text for text in found.warnings())


def test_steep_and_kinked_moments_are_not_taken_for_jumps():
    def predict(x):
        return jnp.array([jnp.tanh(30 * x[0]), jnp.maximum(x[1], 1.0) + 0.1 * x[1], x[0] + x[1]])

    found = estimate(predict, js.Moments(("a", "b", "c"), np.array([0.5, 1.11, 1.03]), 0.3**2 * np.eye(3)))
    assert found.converged and found.summary()["derivatives"] == "exact" and not found.jumping.any()


def test_simulation_noise_widens_errors_and_draws_alike():
    plain, noisy = (estimate(exact, observed(0), **settings) for settings in ({}, {"simulation_ratio": 2}))
    np.testing.assert_allclose(noisy.parameters()["std_error"], 1.5**0.5 * plain.parameters()["std_error"], rtol=1e-3)
    assert noisy.j_test.statistic == pytest.approx(plain.j_test.statistic / 1.5, rel=1e-3)
    spreads = [js.bootstrap(each, {"replications": 30}).draws.std() for each in (plain, noisy)]
    np.testing.assert_allclose(spreads[1], 1.5**0.5 * spreads[0], rtol=0.02)


@pytest.mark.slow
def test_intervals_cover_with_as_many_draws_as_workers():
    found = [
        estimate(simulated(np.random.default_rng([1, seed]).normal(size=WORKERS)), observed(seed), simulation_ratio=1)
        for seed in range(300)
    ]
    tables = [each.parameters() for each in found if each.converged]
    share = np.mean([(table["lower"] < TRUTH) & (table["upper"] > TRUTH) for table in tables], axis=0)
    assert len(tables) >= 294 and ((share > 0.92) & (share < 0.98)).all()
