"""Maximum likelihood on a normal regression, whose estimates and standard errors have closed forms."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxsearch.bounds import POSITIVE, Bounds
from jaxsearch.errors import ConvergenceError, InputError
from jaxsearch.inference.bootstrap import BootstrapSettings
from jaxsearch.inference.likelihood import (
    FirstStep,
    LikelihoodProblem,
    LikelihoodSettings,
    estimate_likelihood,
)
from jaxsearch.inference.parameters import Parameter
from jaxsearch.inference.search.replicator import Replicator

N = 400
PARAMETERS = [*(Parameter(f"b[{k}]", 0.0) for k in range(3)), Parameter("sd", 1.0, POSITIVE)]
TIGHT = LikelihoodSettings(tolerance=1e-6)


class Normal(eqx.Module):
    x: jax.Array
    y: jax.Array

    def __call__(self, p):
        return jax.scipy.stats.norm.logpdf(self.y, self.x @ p[:3], p[3])


def sample(seed=0):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(N), rng.normal(1, 1, size=(N, 2))])
    return x, x @ [1.0, -0.5, 2.0] + rng.normal(size=N) * (0.3 + np.abs(x[:, 1]))


def problem(x, y, parameters=PARAMETERS, **design):
    return LikelihoodProblem(Normal(jnp.asarray(x), jnp.asarray(y)), parameters, **design)


def least_squares(x, y, weights):
    return np.linalg.solve((x.T * weights) @ x, (x.T * weights) @ y)


@pytest.mark.parametrize("optimizer", ["lbfgs", "bhhh"])
def test_estimates_and_all_three_errors_match_their_closed_forms(optimizer):
    x, y = sample()
    estimate = estimate_likelihood(problem(x, y), LikelihoodSettings(optimizer=optimizer, tolerance=1e-5))
    gap = y - x @ (b := least_squares(x, y, 1.0))
    sd, bread = gap.std(), np.linalg.inv(x.T @ x)
    assert estimate.converged and not estimate.warnings()
    np.testing.assert_allclose(estimate.values, [*b, sd], rtol=1e-5)
    assert estimate.log_likelihood == pytest.approx(-N / 2 * (np.log(2 * np.pi * sd**2) + 1))
    errors, scores = estimate.tables()["standard_errors"], np.column_stack([x * gap[:, None], (gap**2 - sd**2) / sd])
    np.testing.assert_allclose(errors["hessian"], sd * np.sqrt([*np.diag(bread), 1 / (2 * N)]), rtol=1e-4)
    white = bread @ (x.T * gap**2) @ x @ bread * N / (N - 1)
    np.testing.assert_allclose(errors["robust"][:3], np.sqrt(np.diag(white)), rtol=1e-4)
    outer = sd**2 * np.sqrt(np.diag(np.linalg.inv(scores.T @ scores)))
    np.testing.assert_allclose(errors["outer_product"], outer, rtol=1e-4)


@settings(max_examples=8)
@given(st.integers(0, 1000), st.floats(1e-3, 1e3))
def test_weights_of_any_scale_and_clusters_give_the_clustered_sandwich(seed, scale):
    (x, y), rng = sample(seed), np.random.default_rng(seed)
    weights, group = rng.uniform(0, 2, N), rng.permutation(N) % 40
    estimate = estimate_likelihood(problem(x, y, weights=scale * weights, clusters=group.astype(str)), TIGHT)
    b, bread = least_squares(x, y, weights), np.linalg.inv((x.T * weights) @ x)
    sums = np.eye(40)[group].T @ (x * (weights * (y - x @ b))[:, None])
    np.testing.assert_allclose(estimate.values[:3], b, atol=1e-6)
    expected = np.sqrt(np.diag(bread @ sums.T @ sums @ bread) * 40 / 39)
    np.testing.assert_allclose(estimate.parameters()["std_error"][:3], expected, rtol=1e-4)


@pytest.mark.parametrize("optimizer", ["lbfgs", "bhhh"])
def test_flat_directions_are_named_and_spare_the_other_errors(optimizer):
    x, y = sample()
    choice = LikelihoodSettings(optimizer=optimizer)
    twice = estimate_likelihood(problem(x[:, [0, 1, 1]], y), choice)
    absent = estimate_likelihood(problem(x * [1, 1, 0], y), choice)
    assert twice.converged and twice.status.tolist() == ["estimated", "unidentified", "unidentified", "estimated"]
    assert "a mix of b[1], b[2]" in twice.warnings()[0] and "flat in b[2]" in absent.warnings()[0]
    errors = twice.parameters()["std_error"]
    assert errors[1:3].isna().all() and twice.summary()["rank"] == 3
    np.testing.assert_allclose(errors[[0, 3]], absent.parameters()["std_error"][[0, 3]], rtol=1e-3)


@pytest.mark.parametrize("optimizer", ["lbfgs", "bhhh"])
def test_a_bound_is_reached_when_it_binds_and_left_when_it_does_not(optimizer):
    x, y = sample()
    bounded = [p._replace(bounds=Bounds(0.0), start=1e-9) if p.name in ("b[1]", "b[2]") else p for p in PARAMETERS]
    estimate = estimate_likelihood(problem(x, y, bounded), LikelihoodSettings(optimizer=optimizer, start={"b[1]": 1}))
    assert estimate.converged and estimate.status.tolist() == ["estimated", "at bound", "estimated", "estimated"]
    np.testing.assert_allclose(estimate.values[[0, 2]], least_squares(x[:, [0, 2]], y, 1.0), atol=1e-3)
    assert np.isnan(estimate.parameters()["std_error"][1]) and "b[1]" in estimate.warnings()[0]


def test_stopping_early_is_not_convergence():
    estimate = estimate_likelihood(problem(*sample()), LikelihoodSettings(optimizer="bhhh", max_rounds=1))
    table = estimate.parameters()
    assert not estimate.converged and set(table["status"]) == {"not converged"} and table["std_error"].isna().all()


def test_a_minimum_is_not_convergence_and_further_starts_leave_it():
    y = jnp.asarray([5.0, 11.0] * 10)
    cauchy = LikelihoodProblem(lambda p: -jnp.log1p((y - p[0]) ** 2), [Parameter("centre", 8.0)])
    stuck = estimate_likelihood(cauchy, LikelihoodSettings(optimizer="bhhh"))
    assert stuck.stationary and not stuck.converged
    freed = estimate_likelihood(cauchy, LikelihoodSettings(optimizer="bhhh", starts=3))
    assert freed.converged and abs(freed.values[0] - 8) == pytest.approx(np.sqrt(8), abs=1e-3)


def test_a_probe_finds_the_higher_of_two_peaks_unless_bounds_rule_it_out():
    y, parameters = jnp.asarray([-3.0, -3.1, -2.9, 3.0, 3.1, 2.9, 3.2]), [Parameter("a", -2.0), Parameter("b", -2.0)]
    ridge = LikelihoodProblem(
        lambda p: -jnp.log1p((y - p[0]) ** 2) - (p[1] - p[0] + 0.1 * jnp.cos(5 * y)) ** 2,
        parameters,
        probes=lambda estimate: [{"a": -estimate["a"]}],
    )
    estimate = estimate_likelihood(ridge, LikelihoodSettings(optimizer="bhhh"))
    assert estimate.converged and estimate.values[0] > 2 and "different maxima" in estimate.warnings()[-1]
    bounded = estimate_likelihood(ridge, LikelihoodSettings(optimizer="bhhh", bounds={"a": (-9, 0)}))
    assert len(bounded.attempts) == 1 and bounded.values[0] < -2


def test_an_edge_of_the_model_is_not_convergence_and_its_observations_are_marked():
    edge = jnp.asarray([5.0, 1.0, 5.0])
    walled = LikelihoodProblem(lambda p: jnp.where(p[0] < edge, -((p[0] - 2) ** 2), jnp.nan), PARAMETERS[:1])
    estimate = estimate_likelihood(walled, LikelihoodSettings(optimizer="bhhh"))
    assert not estimate.converged and estimate.blocking.tolist() == [False, True, False]


def test_perfect_prediction_is_marked():
    x = jnp.asarray([0.0] * 20 + [1.0] * 5)
    sign = jnp.asarray([-1.0, 1.0] * 10 + [1.0] * 5)
    logit = LikelihoodProblem(lambda p: jax.nn.log_sigmoid(sign * (p[0] + p[1] * x)), PARAMETERS[:2])
    estimate = estimate_likelihood(logit, LikelihoodSettings(optimizer="bhhh"))
    assert estimate.status.tolist() == ["estimated", "weakly identified"]


class Slope(eqx.Module):
    x: jax.Array
    y: jax.Array

    def __call__(self, weights):
        return jnp.linalg.solve((self.x.T * weights) @ self.x, (self.x.T * weights) @ self.y)[2:]


def test_a_first_step_enters_the_errors_and_every_replication():
    # With one coefficient held at least squares, the others are least squares too, so all must behave as in one step.
    x, y = sample()
    group = np.arange(N) // 4
    two = problem(x, y, clusters=group, first_step=FirstStep(["b[2]"], Slope(jnp.asarray(x), jnp.asarray(y))))
    estimate = estimate_likelihood(two, TIGHT)
    table, joint = estimate.parameters(), estimate_likelihood(problem(x, y, clusters=group), TIGHT).parameters()
    assert table["status"][2] == "first step"
    np.testing.assert_allclose(table[["estimate", "std_error"]], joint[["estimate", "std_error"]], rtol=1e-4)
    factors = estimate.redraw(np.random.default_rng(1), "multinomial")
    assert (factors.reshape(-1, 4) == factors[::4, None]).all() and factors.sum() == N and factors.std() > 0.5
    again = Replicator(estimate.objective, estimate.chart, None, BootstrapSettings(tolerance=1e-5))
    found = eqx.filter_jit(again)(jnp.asarray(factors))
    assert found.converged
    np.testing.assert_allclose(found.estimates[:3], least_squares(x, y, factors), atol=1e-5)
    with pytest.raises(InputError, match="which a first step estimates"):
        two.space(LikelihoodSettings(fixed={"b[2]": 1}))


def test_errors_that_ignore_the_design_are_flagged():
    clustered = problem(*sample(), clusters=np.arange(N) % 10)
    assert "10 clusters" in estimate_likelihood(clustered).warnings()[0]
    assert "ignore" in estimate_likelihood(clustered, LikelihoodSettings(errors="hessian")).warnings()[0]


def test_bad_problems_are_explained():
    x, y = sample()
    with pytest.raises(InputError, match="Weights must be 400"):
        estimate_likelihood(problem(x, y, weights=-np.ones(N)))
    with pytest.raises(InputError, match="Clusters need"):
        estimate_likelihood(problem(x, y, clusters=np.zeros(N)))
    with pytest.raises(InputError, match="unsummed"):
        estimate_likelihood(LikelihoodProblem(jnp.sum, PARAMETERS))
    y[6] = np.inf
    with pytest.raises(ConvergenceError, match=r"1 observations .*numbers 7"):
        estimate_likelihood(problem(x, y))
