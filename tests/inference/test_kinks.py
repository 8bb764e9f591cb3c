"""Minima that lie on kinks, against their closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsearch.inference.moments import MomentProblem, Moments, MomentSettings, estimate_moments
from jaxsearch.inference.parameters import Parameter
from jaxsearch.inference.search.kinks import bundle_method


@given(st.integers(0, 1000), st.integers(0, 4))
def test_the_distance_bounds_the_error_with_any_number_of_kinks(seed, kinks):
    # A quadratic plus absolute values, whose minimum is the centre shrunk towards the corners.
    rng = np.random.default_rng(seed)
    centre, corner, curvature = rng.normal(0, 0.3, 20), rng.normal(0, 0.3, 20), rng.uniform(0.7, 2, 20)
    penalty = rng.uniform(0, 2, 20) * (np.arange(20) < kinks)

    def evaluate(x):
        value = curvature @ (x - centre) ** 2 / 2 + penalty @ np.abs(x - corner)
        return value, curvature * (x - centre) + penalty * np.sign(x - corner)

    found = bundle_method(evaluate, 20, 1e-3, 150)
    exact = corner + np.sign(centre - corner) * np.maximum(np.abs(centre - corner) - penalty / curvature, 0)
    assert found.distance <= 1e-3 and np.linalg.norm(found.point - exact) < 2e-3


def test_a_slope_without_end_is_not_a_minimum():
    found = bundle_method(lambda x: (abs(x[0]) - 0.1 * x[1], np.array([np.sign(x[0]) or 1, -0.1])), 2, 1e-3, 30)
    assert found.distance >= 0.1 and found.evaluations == 30


@pytest.mark.parametrize("optimizer", ["lbfgs", "levenberg-marquardt"])
def test_an_estimate_on_a_kink_converges_and_says_so(optimizer):
    moments = Moments(("a", "b", "gap"), np.array([1.0, 1.2, 0.0]), np.eye(3))
    problem = MomentProblem(
        lambda x: jnp.array([x[0], x[1], 1 + 0.3 * jnp.abs(x[0] - x[1])]),
        [Parameter("a", 0.0), Parameter("b", 3.0)],
        moments,
    )
    estimate = estimate_moments(problem, MomentSettings(optimizer=optimizer))
    assert estimate.converged and estimate.summary()["residual"] <= 1e-3 and "kink" in estimate.warnings()[0]
    np.testing.assert_allclose(estimate.values, 1.1, atol=1e-3)


def test_a_trial_on_a_plateau_is_survived():
    found = bundle_method(lambda x: (0.5, np.zeros(1)) if x[0] > 0.5 else (-x[0], -np.ones(1)), 1, 1e-3, 20)
    assert 0 <= found.point[0] <= 0.5 and found.evaluations > 2
