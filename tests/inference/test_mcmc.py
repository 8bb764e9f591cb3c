import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, stats

from jaxsearch.errors import InputError
from jaxsearch.inference.bayes import diagnostics
from jaxsearch.inference.bayes.mcmc import NormalPrior, SamplerSettings, sample
from jaxsearch.inference.bayes.posterior_mode import find_mode

LENGTHS = {"nuts": {"warmup": 200, "draws": 600}, "metropolis": {"warmup": 1500, "draws": 8000}}


class Counts(eqx.Module):
    """Poisson counts of three problems, in one flat array. Coordinate 0 is a log rate; 1 and 2 are normal."""

    problem: jax.Array
    count: jax.Array

    def __call__(self, x):
        rate = x[self.problem, 0]
        normal = -0.5 * ((x[:, 1] / 100) ** 2 + ((x[:, 2] - x[:, 1] / 100) / 0.1) ** 2)
        return jax.ops.segment_sum(self.count * rate - jnp.exp(rate), self.problem, 3) + normal


class Means(eqx.Module):
    data: jax.Array
    noise: jax.Array

    def __call__(self, x):
        return -0.5 * (((x - self.data) / self.noise) ** 2).sum(1)


@pytest.fixture(params=["metropolis", "nuts"])
def settings(request):
    return SamplerSettings(sampler=request.param, **LENGTHS[request.param])


def test_problems_of_unequal_size_have_their_exact_posteriors(settings):
    sizes, totals = np.array([2, 10, 200]), np.array([4, 30, 200])
    counts = Counts(jnp.asarray(np.repeat(np.arange(3), sizes)), jnp.asarray(np.repeat(totals / sizes, sizes)))
    posterior = sample(counts, np.zeros((3, 3)), settings)
    table = posterior.summary(0.9)
    exact = [stats.loggamma(total, loc=-np.log(size)) for total, size in zip(totals, sizes, strict=True)]
    laws = [law for rate in exact for law in (rate, stats.norm(0, 100), stats.norm(0, np.hypot(1, 0.1)))]
    assert (np.abs(table["estimate"] - [law.mean() for law in laws]) < 4 * table["monte_carlo_error"]).all()
    np.testing.assert_allclose(table["std_error"], [law.std() for law in laws], rtol=0.1)
    np.testing.assert_allclose([law.cdf(x) for law, x in zip(laws, table["lower"], strict=True)], 0.05, atol=0.025)
    np.testing.assert_allclose(posterior.report.acceptance.mean(), settings.plan.target_acceptance, atol=0.06)
    assert table["r_hat"].max() < 1.02
    assert posterior.failure(table, list("abcdefghi")) is None


@pytest.mark.parametrize("sampler", ["metropolis", pytest.param("nuts", marks=pytest.mark.slow)])
def test_a_shared_mean_gives_the_exact_normal_posterior(sampler):
    data, noise = np.array([[1.0], [2.0], [4.0], [-3.0]]), np.array([[0.1], [0.5], [1.0], [10.0]])
    settings = SamplerSettings(sampler=sampler, **LENGTHS[sampler])
    posterior = sample(Means(jnp.asarray(data), jnp.asarray(noise)), 0 * data, settings, NormalPrior(0.5, 2.0, 0.7))
    prior_precision = np.linalg.inv(2.0**2 + 0.7**2 * np.eye(4))
    covariance = np.linalg.inv(prior_precision + np.diag(noise.ravel() ** -2))
    mean, table = covariance @ (prior_precision.sum(1) * 0.5 + (data / noise**2).ravel()), posterior.summary()
    np.testing.assert_allclose(posterior.mode.position.ravel(), mean, atol=0.05)
    assert (np.abs(table["estimate"] - mean) < 4 * table["monte_carlo_error"]).all()
    np.testing.assert_allclose(table["std_error"], np.sqrt(np.diag(covariance)), rtol=0.08)


@pytest.mark.slow
def test_a_shared_mean_that_the_data_barely_know_still_mixes_under_nuts():
    # Drawn only given the problems, the mean would move by 0.005 a step through a posterior of width 1.4.
    data, noise = np.array([[1.0], [2.0], [4.0], [-3.0]]), np.full((4, 1), 4.0)
    settings = SamplerSettings(**LENGTHS["nuts"])
    table = sample(
        Means(jnp.asarray(data), jnp.asarray(noise)), 0 * data, settings, NormalPrior(0.5, 2.0, 0.01)
    ).summary()
    assert table["ess_bulk"].min() > 400 and (np.abs(table["estimate"] - 0.75) < 4 * table["monte_carlo_error"]).all()
    np.testing.assert_allclose(table["std_error"], 2**0.5, rtol=0.08)


@pytest.mark.slow
def test_what_is_ruled_out_is_never_drawn_and_the_seed_decides(settings):
    def truncated(x):
        return jnp.where(x[:, 0] > -0.5, -0.5 * x[:, 0] ** 2, jnp.nan)

    posterior = sample(truncated, np.ones((2, 1)), settings)
    table = posterior.summary()
    assert posterior.draws.min() > -0.5
    assert (np.abs(table["estimate"] - stats.truncnorm(-0.5, np.inf).mean()) < 4 * table["monte_carlo_error"]).all()
    assert any("diverged" in text for text in posterior.warnings(table, ["a", "b"])) == (settings.sampler == "nuts")
    np.testing.assert_array_equal(sample(truncated, np.ones((2, 1)), settings).draws, posterior.draws)
    assert (sample(truncated, np.ones((2, 1)), settings.model_copy(update={"seed": 1})).draws != posterior.draws).any()


def test_chains_that_have_not_mixed_are_a_failure():
    means = Means(jnp.zeros((4, 1)), jnp.ones((4, 1)))
    settings = SamplerSettings(sampler="metropolis", warmup=20, draws=20)
    posterior = sample(means, np.zeros((4, 1)), settings, NormalPrior(0.0, 2.0, 0.7))
    assert "R-hat is above" in posterior.failure(posterior.summary(), list("abcd"))
    assert "effective sample" in " ".join(posterior.warnings(posterior.summary(), list("abcd")))


def test_a_bad_start_or_shape_is_refused():
    with pytest.raises(InputError, match="not finite at the start of problem 2"):
        find_mode(Means(jnp.zeros((4, 1)), jnp.ones((4, 1))), [[0], [np.inf], [0], [0]], NormalPrior(0.0, 1.0))
    with pytest.raises(InputError, match="one value for each"):
        find_mode(jnp.sum, np.zeros((2, 1)), NormalPrior())


def test_only_nuts_needs_blackjax(monkeypatch):
    monkeypatch.setitem(sys.modules, "blackjax", None)
    with pytest.raises(InputError, match=r"\[mcmc\]"):
        sample(jnp.sum, np.zeros((1, 1)))


@pytest.mark.slow
def test_importing_does_not_import_blackjax():
    code = "import sys, jaxsearch.inference.bayes.mcmc; sys.exit('blackjax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize("correlation", [-0.3, 0.0, 0.9])
def test_effective_size_of_an_autoregression(correlation):
    draws = signal.lfilter([1], [1, -correlation], np.random.default_rng(0).normal(size=(4, 5000, 20)), axis=1)
    expected = 20_000 * (1 - correlation) / (1 + correlation)
    np.testing.assert_allclose(diagnostics.effective_size(draws).mean(), expected, rtol=0.06)
    np.testing.assert_allclose(diagnostics.bulk_size(np.exp(3 * draws)).mean(), expected, rtol=0.06)
    assert diagnostics.r_hat(draws).max() < 1.01


def test_r_hat_sees_a_shift_a_spread_and_a_drift():
    draws = np.random.default_rng(0).normal(size=(4, 1000, 5))
    draws[0, :, 1] += 1
    draws[0, :, 2] *= 3
    draws[:, :, 3] += np.linspace(0, 2, 1000)
    draws[:, :, 4] = 7
    found = diagnostics.r_hat(draws)
    assert found[0] < 1.01 and (found[1:4] > 1.08).all() and np.isnan(found[4])
    assert diagnostics.bulk_size(draws)[1] < 100 < 3000 < diagnostics.tail_size(draws)[0]


@pytest.mark.slow
def test_effective_size_agrees_with_blackjax():
    from blackjax.diagnostics import effective_sample_size

    draws = signal.lfilter([1], [1, -0.7], np.random.default_rng(1).normal(size=(4, 2000, 6)), axis=1)
    halves = np.concatenate([draws[:, :1000], draws[:, 1000:]])
    np.testing.assert_allclose(diagnostics.effective_size(draws), effective_sample_size(halves), rtol=0.02)
