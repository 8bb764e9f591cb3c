"""Standard errors under a wrong model, against the estimate's true response to the data and by coverage."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsearch as js
from tests.inference.test_conditions import instrumented, schooling

ERROR = 0.02


def on_a_circle(data, **settings):
    """Fit a point of the unit circle to data that lie well inside it. The estimate is the data's angle."""
    moments = js.Moments(("cosine", "sine"), data, ERROR**2 * np.eye(2))
    problem = js.MomentProblem(
        lambda x: jnp.array([jnp.cos(x[0]), jnp.sin(x[0])]), [js.Parameter("angle", 0.3)], moments
    )
    return js.estimate_moments(problem, js.MomentSettings(**settings))


@pytest.mark.parametrize("optimizer", ["lbfgs", "levenberg-marquardt"])
def test_a_rejected_model_gets_the_error_of_its_best_fit(optimizer):
    data = 0.4 * np.array([np.cos(1), np.sin(1)])
    found = on_a_circle(data, optimizer=optimizer, tolerance=1e-5)
    row = found.parameters().iloc[0]
    assert row["std_error"] == pytest.approx(ERROR) and "misspecification_std_error" in found.warnings()[0]
    assert row["misspecification_std_error"] == pytest.approx(ERROR / 0.4, rel=1e-3)
    chosen = on_a_circle(data, optimizer=optimizer, errors="misspecification").parameters()
    assert chosen["std_error"][0] == pytest.approx(ERROR / 0.4, rel=1e-3) and len(chosen.columns) == 7
    assert "misspecification_std_error" not in on_a_circle(data / 0.4).parameters()


@pytest.mark.parametrize(
    "settings",
    [{}, {"weights": "two-step"}, {"weights": "two-step", "block_weights": {"late": 0.3}}, {"weights": "user"}],
    ids=str,
)
def test_the_errors_of_conditions_are_the_spread_of_each_clusters_influence(settings):
    # Few clusters keep this quick, and the identity is exact at any number.
    y, x, z, _ = schooling(invalid=0.1, n=120)
    cluster, names = np.arange(120) % 12, ["early[1]", "early[2]", "late[1]", "late[2]", "late[3]"]
    matrix = np.linalg.inv(z.T @ z) if settings.get("weights") == "user" else None

    def by_hand(counts):
        def covariance(b):
            totals = np.eye(12)[cluster].T @ (z * (y - x @ b)[:, None])
            return (totals.T * counts) @ totals

        def step(weights):
            slopes, level = (z.T * counts[cluster]) @ x, (z.T * counts[cluster]) @ y
            return np.linalg.solve(slopes.T @ weights @ slopes, slopes.T @ weights @ level)

        if matrix is not None:
            return step(matrix)
        emphasis, b = np.sqrt([settings.get("block_weights", {}).get(name[:-3], 1) for name in names]), np.zeros(3)
        for _ in range(100):
            b = step(np.diag(emphasis**2 / np.diag(covariance(b))))
        return step(np.linalg.inv(covariance(b)) * np.outer(emphasis, emphasis)) if settings else b

    found = js.estimate_moments(
        instrumented(y, x, z, names=names, clusters=cluster, user_weights=matrix),
        js.MomentSettings(tolerance=1e-6, **settings),
    )
    influence = np.array([(by_hand(1 + 1e-4 * row) - by_hand(1 - 1e-4 * row)) / 2e-4 for row in np.eye(12)])
    np.testing.assert_allclose(found.values, by_hand(np.ones(12)), rtol=1e-4)
    errors = found.parameters(errors="misspecification")["std_error"]
    np.testing.assert_allclose(errors, np.linalg.norm(influence, axis=0), rtol=1e-3)


def covered(tables, truth):
    """Return how often the sandwich's intervals, and those for a wrong model, hold the truth."""
    return [
        np.mean([(table[f"{kind}lower"] < truth) & (truth < table[f"{kind}upper"]) for table in tables], axis=0)
        for kind in ("", "misspecification_")
    ]


@pytest.mark.slow
def test_coverage_when_the_data_lie_off_the_models_curve():
    samples = 0.4 * np.array([np.cos(1), np.sin(1)]) + ERROR * np.random.default_rng(0).normal(size=(600, 2))
    sandwich, robust = covered([on_a_circle(data).parameters() for data in samples], 1.0)
    assert sandwich[0] < 0.7 and 0.92 < robust[0] < 0.98


@pytest.mark.slow
def test_coverage_of_two_step_gmm_with_an_invalid_instrument():
    def estimate(seed, n):
        y, x, z, cluster = schooling(seed, invalid=0.3, n=n)
        return js.estimate_moments(instrumented(y, x, z, clusters=cluster), js.MomentSettings(weights="two-step"))

    limit = estimate(10_000, 1_200_000).values
    sandwich, robust = covered([estimate(seed, 3000).parameters() for seed in range(400)], limit)
    assert sandwich[2] < 0.9 and ((robust > 0.92) & (robust < 0.98)).all()
