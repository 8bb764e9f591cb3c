import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.interpolate import CubicSpline

from jaxsearch.numerics.batches import map_batch, map_threads
from jaxsearch.numerics.beta import BetaTable
from jaxsearch.numerics.interpolation import (
    Cubics,
    PointMasses,
    chebyshev_nodes,
    chebyshev_weights,
    spline_weights,
    tail_matrix,
)
from jaxsearch.numerics.linear.markov import long_run_distribution
from jaxsearch.numerics.smoothing import tied_maximum

SHARES = np.linspace(0.02, 0.9, 23)
seeds = st.integers(0, 10**6)


@jax.jit
def beta_curves(shapes):
    table = BetaTable(shapes[:1], shapes[1:], jnp.array(10.0), jnp.array(30.0), 256)
    x = 10 + 20 * SHARES[None, :]
    return table.survival(x)[0], table.upper_sum(x, table.survival(x))[0]


@given(st.floats(0.4, 15), st.floats(0.6, 15))
def test_beta_tails_match_scipy(a, b):
    survival, upper_sum = beta_curves(np.array([a, b]))
    np.testing.assert_allclose(survival, stats.beta.sf(SHARES, a, b), rtol=3e-4)
    expected = 10 * stats.beta.sf(SHARES, a, b) + 20 * a / (a + b) * stats.beta.sf(SHARES, a + 1, b)
    np.testing.assert_allclose(upper_sum, expected, rtol=3e-4)


@pytest.mark.parametrize("shapes", [(2.3, 8.5), (0.7, 3.0)])
def test_beta_derivatives_in_the_shapes_match_scipy(shapes):
    slopes = jax.jacfwd(lambda shapes: beta_curves(shapes)[0])(jnp.array(shapes))
    for slope, step in zip(slopes.T, 1e-6 * np.eye(2), strict=True):
        expected = (stats.beta.sf(SHARES, *(shapes + step)) - stats.beta.sf(SHARES, *(shapes - step))) / 2e-6
        np.testing.assert_allclose(slope, expected, atol=1e-5)


@given(seeds)
def test_splines_evaluate_integrate_and_transpose(seed):
    generator = np.random.default_rng(seed)
    values, position, mass = (
        generator.normal(size=(2, 9)),
        generator.uniform(0, 8, (2, 5)),
        generator.normal(size=(2, 5)),
    )
    splines = [CubicSpline(np.arange(9), row) for row in values]
    expected = np.array([spline(row) for spline, row in zip(splines, position, strict=True)])
    np.testing.assert_allclose(Cubics.through(jnp.asarray(values)).at(position), expected, atol=1e-12)
    np.testing.assert_allclose(spline_weights(position[0], 9) @ values[0], expected[0], atol=1e-12)
    np.testing.assert_allclose((PointMasses(position, 9)(mass) * values).sum(1), (mass * expected).sum(1), atol=1e-12)
    assert (values @ tail_matrix(9))[0, 3] == pytest.approx(splines[0].integrate(3, 8))


def test_inversion_is_exact_and_differentiable_at_the_nodes():
    curve = Cubics.through(jnp.exp(jnp.arange(12.0) / 5)[None, :])
    position = jnp.array([[0.0, 0.3, 4.0, 10.99]])
    found, slope = jax.jvp(lambda x: curve.invert(curve.at(x)), (position,), (jnp.ones((1, 4)),))
    np.testing.assert_allclose(found, position, atol=1e-12)
    np.testing.assert_allclose(slope, 1, rtol=1e-10)


def test_chebyshev_weights_reproduce_polynomials():
    x = np.linspace(-1, 1, 7)[None, :]
    np.testing.assert_allclose(chebyshev_nodes(4) ** 3 @ chebyshev_weights(x, 4)[0], x[0] ** 3, atol=1e-14)


@given(seeds)
def test_the_long_run_balances_flows_even_in_tiny_states(seed):
    generator = np.random.default_rng(seed)
    rates = generator.uniform(0.1, 1, (6, 6)) * (1 - np.eye(6)) * np.geomspace(1, 1e-4, 6)
    shares = np.asarray(long_run_distribution(rates, np.full(6, 1 / 6)))
    np.testing.assert_allclose(shares @ rates, shares * rates.sum(axis=1), rtol=1e-6)


def test_closed_groups_keep_the_mass_that_reaches_them():
    rates = np.zeros((4, 4))
    rates[0, 1], rates[1, 0], rates[3, 1], rates[3, 2] = 1, 3, 1, 1
    found = long_run_distribution(rates, np.array([0.1, 0.1, 0.4, 0.4]))
    np.testing.assert_allclose(found, [0.3, 0.1, 0.6, 0], atol=1e-5)


@pytest.mark.parametrize(("gap", "slope"), [(-1e-3, 0), (-1e-12, 0.5), (1e-12, 0.5), (1e-3, 1)])
def test_a_tie_has_the_mean_of_both_slopes(gap, slope):
    assert jax.grad(tied_maximum)(1 + gap, 1.0, 1e-9) == slope


def test_batches_and_threads_keep_their_order():
    rows = np.arange(12.0).reshape(4, 3)
    for devices in (jax.devices()[:1], jax.devices()[:2]):
        np.testing.assert_array_equal(map_batch(jnp.sum, rows, tuple(devices)), rows.sum(axis=1))
    assert list(map_threads(lambda x: -x, range(50))) == [-x for x in range(50)]
