import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsearch.errors import InputError
from jaxsearch.inference.linear.regression import Effect, regress
from jaxsearch.inference.linear.second_stage import Equation

rng = np.random.default_rng(0)
UNIT, PERIOD = np.divmod(np.sort(rng.choice(80, 70, replace=False)), 4)
Z1, Z2, W, SHOCK, NOISE = rng.normal(size=(5, 70))
X = Z1 + 0.5 * Z2 + SHOCK
Y = 0.3 * X - W + SHOCK + NOISE + PERIOD
REGRESSORS, INSTRUMENTS = {"x": X, "w": W}, {"z1": Z1, "z2": Z2}
YEARS = np.eye(4)[PERIOD]
D = np.column_stack([X, W, YEARS])
ROOT = rng.normal(size=(70, 70)) * (np.arange(70) > 0)[:, None]
SAMPLING = ROOT @ ROOT.T / 70


def instrumented(instruments=INSTRUMENTS):
    return Equation(REGRESSORS, UNIT, PERIOD, endogenous=["x"], instruments=instruments)


def two_stage(weights):
    z = np.column_stack([Z1, Z2, W, YEARS])
    fitted = z @ np.linalg.solve(z.T * weights @ z, z.T * weights @ D)
    return fitted, np.linalg.solve(fitted.T * weights @ D, fitted.T * weights @ Y)


@pytest.mark.parametrize("within", [False, True])
def test_clustered_errors_equal_the_general_regression(within):
    found = Equation(REGRESSORS, UNIT, PERIOD, within=within).fit(Y, cluster=True)
    expected = regress(Y, REGRESSORS, absorb=[Effect(PERIOD), *[Effect(UNIT)] * within], cluster=[UNIT])
    assert_allclose([found.estimate, found.std_error], [expected.estimate, expected.std_error])


def test_overidentified_2sls_and_its_first_stage_f():
    fitted, estimate = two_stage(np.ones(70))
    found, residuals = instrumented().fit(Y), Y - D @ estimate
    assert_allclose(found.estimate, estimate[:2])
    assert_allclose(found.std_error**2, residuals @ residuals / 64 * np.diag(np.linalg.inv(fitted.T @ fitted))[:2])
    short, long = np.linalg.lstsq(D[:, 1:], X)[1][0], np.sum((X - fitted[:, 0]) ** 2)
    assert_allclose(instrumented().instrument_strength()["x"], (short - long) / 2 / (long / 63))
    first = regress(X, INSTRUMENTS | {"w": W}, absorb=[Effect(PERIOD)], cluster=[UNIT])
    wald = first.estimate[:2] @ np.linalg.solve(first.covariance[:2, :2], first.estimate[:2])
    assert_allclose(instrumented().instrument_strength(cluster=True)["x"], wald / 2)


def test_two_regressors_that_share_their_one_good_instrument_are_weak():
    regressors = {"a": 5 * Z1 + SHOCK, "b": 5 * Z1 + W}
    strength = Equation(regressors, UNIT, PERIOD, endogenous=["a", "b"], instruments=INSTRUMENTS).instrument_strength()
    assert max(strength.values()) < 10


def test_limiting_cases_are_ols():
    plain = Equation(REGRESSORS, UNIT, PERIOD)
    ols = plain.fit(Y)
    for found in (instrumented({"copy": X}).fit(Y), plain.fit_gls(Y, 0 * SAMPLING), plain.fit_gls(Y, 1e-12 * SAMPLING)):
        assert_allclose([found.estimate, found.std_error], [ols.estimate, ols.std_error], rtol=1e-9)


@pytest.mark.parametrize("scale", [0.5, 50])
def test_fgls_equals_dense_gls_with_and_without_shocks(scale):
    equation, sampling = Equation(REGRESSORS, UNIT, PERIOD), scale * SAMPLING
    annihilator = np.eye(70) - D @ np.linalg.pinv(D)
    shock = max(0, (Y @ annihilator @ Y - np.trace(annihilator @ sampling)) / 64)
    assert (shock == 0) == (scale == 50)
    weighted = np.linalg.solve(sampling + shock * np.eye(70) + (shock == 0), D)
    found = equation.fit_gls(Y, sampling)
    assert_allclose(found.estimate, np.linalg.solve(weighted.T @ D, weighted.T @ Y)[:2], rtol=1e-6)
    assert_allclose(found.std_error**2, np.diag(np.linalg.inv(weighted.T @ D))[:2], rtol=1e-6)
    assert_allclose(equation.refit(found, Y, np.ones(20)), found.estimate, rtol=1e-6)


def test_refits_weight_whole_units():
    weights = np.random.default_rng(1).exponential(size=20)
    assert_allclose(instrumented().refit(instrumented().fit(Y), Y, weights), two_stage(weights[UNIT])[1][:2])
    within, root = Equation(REGRESSORS, UNIT, PERIOD, within=True), np.sqrt(weights[UNIT])
    expected = np.linalg.lstsq(np.hstack([D, np.eye(20)[UNIT]]) * root[:, None], Y * root)[0]
    assert_allclose(within.refit(within.fit(Y), Y, weights), expected[:2])


def test_rank_errors_name_the_columns():
    with pytest.raises(InputError, match="'both' is explained by 'x' and the year effects"):
        Equation(REGRESSORS | {"both": 2 * X + PERIOD}, UNIT, PERIOD)
    with pytest.raises(InputError, match="'land' is constant or explained by the area and year effects"):
        Equation(REGRESSORS | {"land": np.sqrt(UNIT)}, UNIT, PERIOD, within=True)
    with pytest.raises(InputError, match="useless cannot identify x"):
        instrumented({"useless": Z1 - D @ np.linalg.lstsq(D, Z1)[0]})
