"""Likelihood-ratio intervals against closed forms, and the noise that an estimate inherits from other data."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.stats import chi2

from jaxsearch.bounds import POSITIVE
from jaxsearch.inference.likelihood import LikelihoodProblem, LikelihoodSettings, estimate_likelihood
from jaxsearch.inference.parameters import Parameter

N, CRITICAL = 200, chi2.ppf(0.95, 1)
PROFILE = LikelihoodSettings(profile=True, errors="hessian", optimizer="bhhh")


class Means(eqx.Module):
    """Two columns of unit variance, with the means `a` and `a * ratio`. No likelihood exists above `edge`."""

    y: jax.Array
    edge: jax.Array

    def __call__(self, p):
        squares = jnp.sum((self.y - jnp.stack([p[0], p[0] * p[1]])) ** 2, axis=1)
        return jnp.where(p[1] < self.edge, -squares / 2, jnp.nan)


def columns(first, second):
    noise = np.random.default_rng(0).normal(size=(N, 2))
    return noise - noise.mean(axis=0) + [first, second]


def estimate(y, settings=PROFILE, edge=np.inf, ratio=Parameter("ratio", 1.0, POSITIVE), **design):  # noqa: B008
    likelihood = Means(jnp.asarray(y), jnp.asarray(edge))
    return estimate_likelihood(LikelihoodProblem(likelihood, [Parameter("a", 0.3), ratio], **design), settings)


def fieller(a, b, critical=CRITICAL):
    return np.sort(np.roots([a**2 - critical / N, -2 * a * b, b**2 - critical / N]))


@pytest.mark.parametrize("level", [0.95, 0.8])
def test_the_interval_of_a_ratio_is_fiellers(level):
    found, critical = estimate(columns(0.2, 0.5)), chi2.ppf(level, 1)
    table = found.tables(level)["profile"]
    np.testing.assert_allclose(table.loc[1, ["lower", "upper"]].astype(float), fieller(0.2, 0.5, critical), rtol=0.01)
    np.testing.assert_allclose(table["upper"][0], 0.2 + (critical / N) ** 0.5, rtol=2e-3)
    assert table["upper"][1] > 1.05 * table["wald_upper"][1] and not found.warnings(level)
    assert found.parameters(level)["upper"].equals(table["upper"])


def test_an_end_that_the_data_do_not_limit_is_open():
    found = estimate(columns(0.1, 0.5))
    row = found.tables()["profile"].iloc[1]
    assert (row["upper"], row["upper_end"]) == (np.inf, "open") and "one side of ratio" in found.warnings()[0]
    assert row["lower"] == pytest.approx(fieller(0.1, 0.5)[1], rel=0.01)


def test_an_estimate_at_its_bound_gets_a_one_sided_interval():
    table = estimate(columns(0.5, -0.05)).parameters()
    upper = brentq(lambda r: N * ((-0.05 - 0.5 * r) ** 2 / (1 + r**2) - 0.05**2) - CRITICAL, 0, 1)
    assert table["status"][1] == "at bound" and table["lower"][1] == 0
    assert table["upper"][1] == pytest.approx(upper, rel=0.01)


def test_an_end_beyond_what_the_model_admits_is_marked():
    found = estimate(columns(0.2, 0.5), edge=3.0)
    row = found.tables()["profile"].iloc[1]
    assert row["upper_end"] == "cut short" and 2.8 < row["upper"] < 3 and "too narrow" in found.warnings()[0]


def test_copies_of_an_observation_in_one_cluster_narrow_nothing():
    y, robust = columns(0.4, 0.5), PROFILE.model_copy(update={"errors": "robust"})
    y = (y - y.mean(axis=0)) @ np.linalg.inv(np.linalg.cholesky(np.cov(y.T))).T + y.mean(axis=0)
    table = estimate(np.repeat(y, 4, axis=0), robust, clusters=np.repeat(np.arange(N), 4)).parameters()
    np.testing.assert_allclose(table.loc[1, ["lower", "upper"]].astype(float), fieller(0.4, 0.5), rtol=0.01)


def test_an_interval_spans_two_peaks_that_fit_alike():
    y = jnp.asarray(columns(1.0, 0.003))

    def contributions(p):
        return -((y[:, 0] - p[0] ** 2) ** 2 + (y[:, 1] - 0.05 * p[0]) ** 2) / 2

    problem = LikelihoodProblem(contributions, [Parameter("root", 0.5)], probes=lambda _: [{"root": -0.5}])
    found = estimate_likelihood(problem, PROFILE)
    for end in found.parameters().loc[0, ["lower", "upper"]]:
        assert 2 * (found.log_likelihood - contributions([end]).sum()) == pytest.approx(CRITICAL, rel=0.02)
    assert found.parameters()["lower"][0] < -1 < 1 < found.parameters()["upper"][0]


def test_the_noise_of_an_input_from_other_data_adds_its_variance():
    y = columns(0.4, 0.5)
    alone, variance, step = estimate(y, LikelihoodSettings(tolerance=1e-6)), 0.03**2, 1e-5
    # The input is subtracted from the second column, so it moves the ratio by 1 / a.
    both = alone.murphy_topel([(Means(jnp.asarray(y - [0, step]), jnp.asarray(np.inf)), variance / step**2)])
    added = both.parameters()["std_error"] ** 2 - alone.parameters()["std_error"] ** 2
    np.testing.assert_allclose(added, [0, variance / 0.4**2], rtol=1e-3, atol=1e-10)
