import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsearch.inference.linear.poisson import fit_poisson

SHAPE = (2, 7, 6)
fit = jax.jit(fit_poisson)


def dummy_regression(counts, regressors, weights):
    """Return the coefficients by reweighted least squares on dummies, the design and the fitted means."""
    table, row, column = np.indices(SHAPE).reshape(3, -1)
    dummies = [np.eye(14)[7 * table + row], np.eye(12)[6 * table + column]]
    design, y = np.hstack([regressors.reshape(2, -1).T, *dummies]), counts.ravel()
    mean, weights = y + 1.0, np.broadcast_to(weights, SHAPE).ravel()
    for _ in range(25):
        root = np.sqrt(weights * mean)
        found = np.linalg.lstsq(root[:, None] * design, root * (np.log(mean) + y / mean - 1))[0]
        mean = np.exp(design @ found)
    return found[:2], design, mean


@pytest.fixture
def sample():
    random = np.random.default_rng(0)
    regressors = random.normal(size=(2, *SHAPE))
    index = 0.7 * regressors[0] - 0.3 * regressors[1] + random.normal(1, 0.5, (2, 7, 1)) + random.normal(0, 0.3, SHAPE)
    return random.poisson(np.exp(index)).astype(float), regressors, random.uniform(0.5, 2, SHAPE[1:])


def test_estimates_and_errors_match_a_regression_on_dummies(sample):
    counts, _, weights = sample
    found, (wanted, design, mean) = fit(*sample), dummy_regression(*sample)
    assert found.converged and found.identified and (counts == 0).any()
    assert_allclose(found.coefficients, wanted, rtol=1e-9)

    def response(kept):
        w = np.broadcast_to(kept, SHAPE).ravel()
        bread = np.linalg.pinv(design.T @ ((w * mean)[:, None] * design), 1e-11)
        return (bread @ design.T * w * (counts.ravel() - mean))[:2]

    influence = response(weights).reshape(2, 2, 42).sum(axis=1)
    assert_allclose(found.covariance, influence @ influence.T * 42 / 41, rtol=1e-8)
    shifts = np.array([response(weights * (1 - out.reshape(7, 6))).sum(axis=1) for out in np.eye(42)])
    assert_allclose(found.jackknife_covariance, shifts.T @ shifts * 41 / 42, rtol=1e-7)


def test_an_empty_row_or_column_is_left_out(sample):
    counts, regressors, weights = sample
    counts[:, 0], counts[1, :, 2] = 0, 0
    kept = weights * (counts.sum(1, keepdims=True) > 0) * (counts.sum(2, keepdims=True) > 0)
    assert_allclose(fit(*sample).coefficients, dummy_regression(counts, regressors, kept)[0], rtol=1e-9)


def test_collinearity_and_separation_are_flagged(sample):
    counts, regressors, weights = sample
    for second in (np.broadcast_to(np.arange(6.0), SHAPE), 1.0 * (counts == 0), 2 * regressors[0]):
        assert not fit(counts, np.stack([regressors[0], second]), weights).identified


def test_clusters_of_weight_zero_are_left_out_of_the_estimate_and_of_its_errors():
    random = np.random.default_rng(5)
    counts, regressors = random.poisson(20, SHAPE).astype(float), random.standard_normal((2, *SHAPE))
    kept = 1 - np.eye(*SHAPE[1:])
    found = fit(counts, regressors, kept)
    coefficients, design, mean = dummy_regression(counts, regressors, kept)
    weights = np.broadcast_to(kept, SHAPE).ravel()
    bread = np.linalg.pinv(design.T @ ((weights * mean)[:, None] * design), 1e-10, hermitian=True)[:2]
    scores = ((weights * (counts.ravel() - mean))[:, None] * design).reshape(SHAPE[0], kept.size, -1).sum(axis=0)
    assert_allclose(found.coefficients, coefficients, rtol=1e-8)
    assert_allclose(found.covariance, bread @ scores.T @ scores @ bread.T * kept.sum() / (kept.sum() - 1), rtol=1e-7)
