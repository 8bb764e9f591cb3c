import numpy as np
import pytest
from scipy.integrate import quad

from jaxsearch.errors import InputError
from jaxsearch.inference.linear.additive import Spline, fit_additive


def test_curves_and_shares_are_recovered():
    generator = np.random.default_rng(0)
    terms = {name: generator.uniform(0, 1, 4000) for name in ("bent", "straight", "idle")}
    parts = {"bent": np.sin(5 * terms["bent"]), "straight": 2 * terms["straight"], "idle": 0 * terms["idle"]}
    y = sum(parts.values()) + generator.normal(0, 0.3, 4000)
    fit = fit_additive(terms, y, 8)
    for name, part in parts.items():
        np.testing.assert_allclose(fit.effect(name, terms[name]), part - part.mean(), atol=0.08)
        assert fit.shares(terms, y)[name] == pytest.approx(np.cov(part, y)[0, 1] / y.var(), abs=0.01)
    assert fit.freedom["bent"] > 4 and fit.freedom["straight"] < 2.5
    assert max(fit.concurvity(terms).values()) < 0.02


def test_a_spline_is_centred_linear_outside_and_penalised_by_its_bends():
    x = np.random.default_rng(1).uniform(2, 5, 50)
    spline, coefficients = Spline.over(x, 5), np.array([1.0, -2, 0.5, 3])
    np.testing.assert_allclose(spline(x).mean(0), 0, atol=1e-12)
    np.testing.assert_allclose(np.diff(spline(np.array([6.0, 7, 8])) @ coefficients, 2), 0, atol=1e-10)

    def bend(t):
        return (np.diff(spline(t + 1e-3 * np.arange(-1, 2)) @ coefficients, 2)[0] / 1e-6) ** 2

    integral = quad(bend, x.min(), x.max(), points=spline.knots[1:-1], epsrel=1e-5)[0] * np.ptp(x) ** 3
    assert coefficients @ spline.roughness() @ coefficients == pytest.approx(integral, rel=1e-3)


def test_constant_binary_and_collinear_terms():
    x, flag = np.arange(20.0), np.arange(20.0) % 2
    fit = fit_additive({"x": x, "flag": flag, "constant": np.ones(20)}, 3 * flag + x)
    np.testing.assert_allclose(fit.predict({"x": x, "flag": flag, "constant": np.ones(20)}), 3 * flag + x, atol=1e-6)
    with pytest.raises(InputError, match="twice is a linear function"):
        fit_additive({"x": x, "twice": 2 * x + 1}, x + flag)
