"""Estimation by moments, on problems with known answers and no economic model."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxsearch import (
    BootstrapSettings,
    ConvergenceError,
    InputError,
    MomentProblem,
    Moments,
    MomentSettings,
    Parameter,
    estimate_moments,
)
from jaxsearch.bounds import POSITIVE, Bounds
from jaxsearch.inference.bootstrap import resampling_weights, summarise_draws
from jaxsearch.inference.parameters import ParameterSpace
from jaxsearch.inference.search.replicator import Replicator

GENERATOR = np.random.default_rng(1)
DESIGN = GENERATOR.normal(size=(8, 3))
ROOT = 0.02 * (np.eye(8) + 0.4 * GENERATOR.normal(size=(8, 8)))
COVARIANCE = ROOT @ ROOT.T
TRUTH = np.array([1.5, 0.3, -2.0])
DATA = DESIGN @ TRUTH + ROOT @ GENERATOR.normal(size=8)
NAMES = tuple(f"{block}[{i}]" for block in ("first", "second") for i in range(4))
PARAMETERS = [Parameter("rate", 0.5, POSITIVE), Parameter("share", 0.7, Bounds(0, 1)), Parameter("slope", 0.0)]


def linear(theta):
    return DESIGN @ theta


def estimate(data=DATA, predict=linear, parameters=PARAMETERS, user_weights=None, covariance=COVARIANCE, **settings):
    problem = MomentProblem(predict, parameters, Moments(NAMES, data, covariance), user_weights)
    return estimate_moments(problem, MomentSettings(tolerance=1e-5, **settings))


def influence(weights):
    return np.linalg.solve(DESIGN.T @ weights @ DESIGN, DESIGN.T @ weights)


@pytest.mark.parametrize("optimizer", ["lbfgs", "levenberg-marquardt", "jaxopt-lbfgsb"])
@pytest.mark.parametrize(
    ("settings", "weights"),
    [
        ({}, np.diag(1 / np.diag(COVARIANCE))),
        ({"weights": "two-step"}, np.linalg.inv(COVARIANCE)),
        ({"weights": "user", "user_weights": np.eye(8) + 0.3}, np.eye(8) + 0.3),
        ({"block_weights": {"second": 0.1}}, np.diag(np.repeat([1, 0.1], 4) / np.diag(COVARIANCE))),
    ],
)
def test_every_optimizer_and_weighting_gives_weighted_least_squares(optimizer, settings, weights):
    found, expected = estimate(optimizer=optimizer, **settings), influence(weights)
    assert found.converged
    np.testing.assert_allclose(found.values, expected @ DATA, atol=1e-6)
    errors = np.sqrt(np.diag(expected @ COVARIANCE @ expected.T))
    np.testing.assert_allclose(found.parameters()["std_error"], errors, rtol=1e-6)
    assert found.fit_by_block()["objective"].sum() == pytest.approx(found.point.value)


def test_the_j_statistic_is_hansens_under_any_weights():
    gaps = DATA - DESIGN @ influence(np.linalg.inv(COVARIANCE)) @ DATA
    hansen = gaps @ np.linalg.solve(COVARIANCE, gaps)
    for weights in ("diagonal", "two-step"):
        test = estimate(weights=weights).j_test
        assert (test.statistic, test.degrees_of_freedom) == (pytest.approx(hansen), 5)
        assert test.p_value == pytest.approx(stats.chi2.sf(hansen, 5))


def test_a_repeated_moment_adds_no_degree_of_freedom():
    rows = [0, 1, 2, 3, 4, 5, 6, 6]
    found = estimate(
        DATA[rows], lambda theta: DESIGN[rows] @ theta, covariance=COVARIANCE[np.ix_(rows, rows)], weights="two-step"
    )
    assert found.converged
    assert found.j_test.degrees_of_freedom == 4


def test_two_step_gmm_weights_by_the_covariance_at_the_first_estimate():
    def covariance(theta):
        return COVARIANCE + np.diag(1e-3 * (DESIGN @ theta) ** 2)

    first = TRUTH
    for _ in range(20):
        first = influence(np.diag(1 / np.diag(covariance(first)))) @ DATA
    expected = influence(np.linalg.inv(covariance(first))) @ DATA
    np.testing.assert_allclose(estimate(covariance=covariance, weights="two-step").values, expected, atol=1e-6)


def test_sensitivity_predicts_the_response_to_a_moment():
    found = estimate()
    row = found.sensitivity()[0].iloc[0]
    moved = estimate(DATA + 0.01 * (np.array(NAMES) == row["moment"]))
    assert (moved.values[0] - found.values[0]) / 0.01 == pytest.approx(row["sensitivity"], rel=1e-3)
    np.testing.assert_allclose(found.sensitivity()[1].groupby("parameter")["share"].sum(), 1)


def test_the_rank_check_names_what_is_not_identified():
    def predict(theta):
        return DESIGN @ jnp.array([theta[0], theta[1], theta[2] + theta[3]])

    found = estimate(predict=predict, parameters=[*PARAMETERS, Parameter("twin", 0.0), Parameter("idle", 1.0)])
    table = found.parameters()
    assert table["status"].tolist() == ["estimated"] * 2 + ["unidentified"] * 3
    assert table["std_error"][2:].isna().all()
    np.testing.assert_allclose(table["std_error"][:2], estimate().parameters()["std_error"][:2], rtol=1e-5)
    assert "slope, twin, idle" in found.warnings()[0]


@pytest.mark.parametrize("optimizer", ["lbfgs", "levenberg-marquardt"])
def test_a_parameter_at_its_bound_is_marked_and_the_rest_is_as_if_it_were_fixed(optimizer):
    found, fixed = estimate(bounds={"rate": (0, 1.45)}, optimizer=optimizer), estimate(fixed={"rate": 1.45})
    assert found.converged
    assert found.parameters()["status"].tolist() == ["at bound", "estimated", "estimated"]
    assert fixed.parameters()["status"][0] == "fixed"
    np.testing.assert_allclose(found.values, fixed.values, atol=1e-5)
    np.testing.assert_allclose(found.parameters()["std_error"][1:], fixed.parameters()["std_error"][1:], rtol=1e-4)


def test_multistart_leaves_a_local_minimum():
    def predict(theta):
        return jnp.concatenate([jnp.full(4, theta[0] ** 2), jnp.full(4, 0.1 * theta[0])])

    options = {"data": predict(np.ones(1)), "predict": predict, "parameters": [Parameter("x", -0.5)]}
    assert estimate(**options).values[0] < 0
    found = estimate(**options, starts=16, start_spread=2.0)
    assert found.values[0] == pytest.approx(1)
    assert "different minima" in found.warnings()[-1]


def test_failures_are_marked():
    stopped = estimate(optimizer="levenberg-marquardt", max_rounds=1)
    assert not stopped.converged
    assert set(stopped.parameters()["status"]) == {"not converged"}
    with pytest.raises(ConvergenceError, match="starting values"):
        estimate(predict=lambda theta: jnp.log(-jnp.abs(DESIGN @ theta)))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"fixed": {"rat": 1}}, "Did you mean 'rate'"),
        ({"fixed": {"share": 2}}, "at most 1"),
        ({"start": {"rate": 0}}, "starting value of rate"),
        ({"bounds": {"rate": (-1, 1)}}, "bounds of rate"),
        ({"block_weights": {"frist": 1}}, "Did you mean 'first'"),
        ({"weights": "user"}, "weights"),
    ],
)
def test_bad_settings_name_the_cause(settings, message):
    with pytest.raises(InputError, match=message):
        estimate(**settings)


@given(st.lists(st.floats(-15, 15), min_size=4, max_size=4))
def test_transforms_stay_within_bounds_and_invert(raw):
    bounds = [Bounds(2, np.inf), Bounds(-np.inf, 5), Bounds(2, 5), Bounds()]
    space = ParameterSpace([Parameter(str(i), 3.0, b, scale=10.0) for i, b in enumerate(bounds)])
    values = space.constrain(np.array(raw))
    assert all(b.contains(value) for b, value in zip(bounds, values, strict=True))
    np.testing.assert_allclose(space.unconstrain(values), raw, atol=1e-7)


def test_a_replication_is_the_estimate_on_its_own_data_and_k_steps_stop_early():
    found, data = estimate(), jnp.asarray(DATA + 3 * ROOT[:, 0])

    def replicate(**settings):
        opening, chosen = found.objective.opening(found.point), BootstrapSettings(tolerance=1e-6, **settings)
        return Replicator(found.objective, found.chart, opening, chosen)(data)

    full, short, starved = replicate(), replicate(steps=1), replicate(max_gradients=1)
    np.testing.assert_allclose(full.estimates, estimate(data).values, atol=1e-6)
    assert [bool(r.converged) for r in (full, short, starved)] == [True, True, False]
    assert short.gradients == 1 < full.gradients


@pytest.mark.parametrize("scheme", ["multinomial", "exponential"])
def test_resampling_weights_have_unit_mean_and_variance(scheme):
    weights = resampling_weights(np.random.default_rng(0), 50_000, scheme)
    assert (weights.mean(), weights.var()) == (pytest.approx(1), pytest.approx(1, abs=0.03))


def test_summaries_skip_missing_draws():
    draws = np.random.default_rng(0).normal(size=(99, 3))
    draws[::2, 1], draws[:, 2] = np.nan, np.nan
    summary = summarise_draws(draws, 0.9)
    assert summary["draws"].tolist() == [99, 49, 0]
    np.testing.assert_allclose(summary["lower"][:2], np.nanquantile(draws[:, :2], 0.05, axis=0, method="weibull"))
    assert np.isnan(summary["upper"][2])
