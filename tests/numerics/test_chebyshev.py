import numpy as np
import pytest

from jaxsearch.numerics.chebyshev import checked_interpolant

NO_NOISE = {"y": np.zeros(2)}


def test_each_entry_is_matched_on_its_own_scale_from_few_points():
    calls = []

    def function(x):
        calls.append(x)
        return {"y": np.array([1e12 * x, 1e-9 * np.exp(2 * x)])}

    curve = checked_interpolant(function, 1.0, 3.0, NO_NOISE)
    assert len(calls) == len(set(calls)) <= 33
    for x in np.linspace(1, 3, 23):
        np.testing.assert_allclose(curve(x)["y"], function(x)["y"], rtol=1e-11)


@pytest.mark.parametrize("entry", [lambda x: abs(x - 1.7), lambda x: np.nan if x > 2.9 else x])
def test_a_kink_or_a_failed_point_is_not_interpolated(entry):
    assert checked_interpolant(lambda x: {"y": np.array([x, entry(x)])}, 1.0, 3.0, NO_NOISE) is None


def test_noise_in_a_constant_entry_passes_only_if_it_is_allowed():
    def function(x):
        return {"y": np.array([x, 1e-12 * np.sin(1e6 * x)])}

    assert checked_interpolant(function, 1.0, 3.0, NO_NOISE) is None
    assert checked_interpolant(function, 1.0, 3.0, {"y": np.full(2, 1e-10)}) is not None
