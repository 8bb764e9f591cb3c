"""Moment conditions by observation and likelihoods, against linearmodels and statsmodels, with their bootstrap."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from linearmodels.iv import IV2SLS, IVGMM

import jaxsearch as js

N = 600
TIGHT = {"tolerance": 1e-6}


def schooling(seed=0, invalid=0.0, n=N):
    """Return log wages, regressors with endogenous schooling, instruments and clusters. `invalid` spoils one."""
    rng = np.random.default_rng(seed)
    cluster, experience = np.arange(n) // 6, rng.integers(0, 35, n).astype(float)
    z = rng.normal(10, 3, (n, 3)) + rng.normal(size=(n // 6, 3))[cluster]
    ability = rng.normal(size=n) + rng.normal(size=n // 6)[cluster]
    x = np.column_stack([np.ones(n), experience**2, 6 + z @ [0.3, 0.3, 0.4] + ability])
    noise = 0.2 * ability + rng.normal(size=n) * (0.2 + experience / 50) + invalid * (z[:, 0] - 10)
    return x @ [0.5, -0.0008, 0.08] + noise, x, np.column_stack([x[:, :2], z]), cluster


def instrumented(y, x, z, start=0.0, **design):
    parameters = [js.Parameter(name, start) for name in ("constant", "experience_squared", "schooling")]
    return js.MomentConditions(lambda b: z * (y - x @ b)[:, None], parameters, **design)


@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
def test_two_stage_least_squares_and_two_step_gmm_are_those_of_linearmodels(clustered, weighted):
    y, x, z, cluster = schooling()
    w = np.random.default_rng(1).uniform(0.5, 2, N) if weighted else np.ones(N)
    design = {"user_weights": np.linalg.inv((z.T * w) @ z), "clusters": cluster if clustered else None, "weights": w}
    kind = {"cov_type": "clustered", "clusters": cluster} if clustered else {"cov_type": "robust"}
    data = (y, x[:, :2], x[:, 2:], z[:, 2:])
    gmm = IVGMM(*data, weights=w, **({"weight_type": "clustered", "clusters": cluster} if clustered else {})).fit(
        **kind
    )
    for weights, theirs in (("user", IV2SLS(*data, weights=w).fit(**kind)), ("two-step", gmm)):
        ours = js.estimate_moments(instrumented(y, x, z, **design), js.MomentSettings(weights=weights, **TIGHT))
        assert ours.converged and not ours.warnings()
        np.testing.assert_allclose(ours.values, theirs.params, rtol=1e-6)
        np.testing.assert_allclose(ours.parameters()["std_error"], theirs.std_errors, rtol=1e-6)
    # Their statistic keeps the covariance of the first step, and ours takes it at the estimate.
    assert (ours.j_test.statistic, ours.j_test.degrees_of_freedom) == (pytest.approx(gmm.j_stat.stat, rel=0.02), 2)


@pytest.mark.parametrize("weights", ["diagonal", "two-step"])
def test_the_weights_do_not_depend_on_the_start(weights):
    y, x, z, _ = schooling()
    found = [
        js.estimate_moments(instrumented(y, x, z, start), js.MomentSettings(weights=weights)) for start in (0, 1, -1e4)
    ]
    errors = found[0].parameters()["std_error"].to_numpy()
    assert all(each.converged and (np.abs(each.values - found[0].values) < 0.005 * errors).all() for each in found)


def probit(seed=0):
    rng = np.random.default_rng(seed)
    x, cluster = np.column_stack([np.ones(N), rng.normal(3e4, 1e4, N), rng.random(N) < 0.4]), np.arange(N) // 10
    y = x @ [-1.0, 4e-5, -0.5] + 0.8 * rng.normal(size=N) + 0.6 * rng.normal(size=N // 10)[cluster] > 0
    parameters = [js.Parameter(name, 0.0) for name in ("constant", "income", "married")]
    return y, x, cluster, lambda b: jax.scipy.special.log_ndtr((2.0 * y - 1) * (x @ b)), parameters


def test_a_probit_is_that_of_statsmodels():
    y, x, cluster, contributions, parameters = probit()
    model = sm.Probit(1.0 * y, x)
    ours = js.estimate_likelihood(js.LikelihoodProblem(contributions, parameters), js.LikelihoodSettings(**TIGHT))
    theirs, errors = model.fit(disp=False), ours.tables()["standard_errors"]
    np.testing.assert_allclose(ours.values, theirs.params, rtol=1e-6)
    assert ours.log_likelihood == pytest.approx(theirs.llf)
    np.testing.assert_allclose(errors["hessian"], theirs.bse, rtol=1e-5)
    np.testing.assert_allclose(
        errors["robust"], model.fit(disp=False, cov_type="HC0").bse * np.sqrt(N / (N - 1)), rtol=1e-5
    )
    ours = js.estimate_likelihood(js.LikelihoodProblem(contributions, parameters, clusters=cluster))
    theirs = model.fit(disp=False, cov_type="cluster", cov_kwds={"groups": cluster})
    # They also divide by the degrees of freedom of the observations.
    np.testing.assert_allclose(ours.parameters()["std_error"], theirs.bse * np.sqrt((N - 3) / (N - 1)), rtol=1e-3)


def test_each_draw_of_a_likelihood_is_the_estimate_on_its_resampled_clusters():
    y, x, cluster, contributions, parameters = probit()
    found = js.estimate_likelihood(js.LikelihoodProblem(contributions, parameters, clusters=cluster))
    drawn = js.bootstrap(found, {"replications": 199, "seed": 3})
    counts = np.bincount(np.random.default_rng([3, 7]).integers(60, size=60), minlength=60)[cluster]
    again = sm.Probit(np.repeat(1.0 * y, counts), np.repeat(x, counts, axis=0)).fit(disp=False)
    assert (np.abs(drawn.draws.loc[7] - again.params) < 0.03 * again.bse).all() and not drawn.warnings()
    np.testing.assert_allclose(drawn.parameters()["std_error"], found.parameters()["std_error"], rtol=0.15)


def test_each_draw_of_conditions_is_the_estimate_on_its_own_weights():
    y, x, z, _ = schooling()
    found, w = js.estimate_moments(instrumented(y, x, z[:, :3])), np.random.default_rng([0, 5]).exponential(size=N)
    drawn = js.bootstrap(found, js.BootstrapSettings(replications=20), redraw=lambda rng: rng.exponential(size=N))
    expected = np.linalg.solve((z[:, :3].T * w) @ x, (z[:, :3].T * w) @ y)
    assert (np.abs(drawn.draws.loc[5] - expected) < 0.03 * found.parameters()["std_error"].to_numpy()).all()
    assert "too few" in drawn.warnings()[0]
    with pytest.raises(js.InputError, match="shape"):
        js.bootstrap(found, redraw=lambda rng: np.ones(3))


@pytest.mark.parametrize(
    "labels",
    [
        np.array([0.0, np.nan, 1.0] * 200),
        ["a", None, "b"] * 200,
        ["a", np.nan, "b"] * 200,
        ["a", " ", "b"] * 200,
        pd.Series([0, None, 1] * 200, dtype="Int64"),
        pd.Categorical(["a", None, "b"] * 200),
        np.ma.masked_equal([0, 9, 1] * 200, 9),
    ],
    ids=["nan", "none", "nan among text", "blank", "nullable", "categorical", "masked"],
)
def test_missing_cluster_labels_are_refused(labels):
    with pytest.raises(js.InputError, match=r"200 observations have no cluster label \(numbers 2, 5"):
        js.estimate_likelihood(js.LikelihoodProblem(*probit()[3:], clusters=labels))


def test_zero_weights_are_absent_rows_and_emptied_clusters_are_named():
    y, x, z, cluster = schooling()
    kept = cluster >= 60
    y = np.where(kept, y, np.nan)

    def both(rows, **design):
        parameters = [js.Parameter(name, 0.0) for name in "abc"]
        squares = js.LikelihoodProblem(lambda b: -((np.nan_to_num(y[rows]) - x[rows] @ b) ** 2), parameters, **design)
        return js.estimate_likelihood(squares), js.estimate_moments(instrumented(y[rows], x[rows], z[rows], **design))

    weighted, dropped = both(slice(None), weights=1.0 * kept, clusters=cluster), both(kept, clusters=cluster[kept])
    for ours, expected in zip(weighted, dropped, strict=True):
        columns = ["estimate", "std_error"]
        np.testing.assert_allclose(ours.parameters()[columns], expected.parameters()[columns], rtol=1e-4)
        assert ours.summary()["clusters"] == 40 and "Every weight is 0 in 60 clusters (0, 1" in ours.warnings()[0]


@pytest.mark.parametrize("weights", ["diagonal", "two-step"])
def test_more_moments_than_clusters_is_called_singular(weights):
    y, x, z, _ = schooling()
    found = js.estimate_moments(instrumented(y, x, z, clusters=np.arange(N) % 4), js.MomentSettings(weights=weights))
    assert any("covariance of the moments is singular: 1 " in text for text in found.warnings())


def test_declared_identities_get_no_warning():
    shares = np.array([0.2, 0.3, 0.5])
    covariance = (np.diag(shares) - np.outer(shares, shares)) / 100
    for identities in (0, 1):
        moments = js.Moments(("a", "b", "c"), shares, covariance, identities)
        problem = js.MomentProblem(
            lambda x: jax.nn.softmax(x[0] * np.arange(3.0)), [js.Parameter("slope", 0.0)], moments
        )
        assert len(js.estimate_moments(problem).warnings()) == 1 - identities
