import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import nnls

from jaxsearch.numerics.optimise.box import minimise_nonnegative
from jaxsearch.numerics.solvers.newton import find_root


def tangent(angle):
    """Undamped Newton steps on an arctangent diverge from this start."""

    def linearise(angle, x):
        return jnp.arctan(x) - angle, lambda target: target * (1 + x**2)

    return find_root(linearise, angle, jnp.array(10.0), max_step=30.0)


def test_root_and_derivatives_of_every_order():
    def value(angle):
        return tangent(angle).value

    found = jax.jit(lambda x: [f(x) for f in (value, jax.grad(value), jax.jacfwd(value), jax.hessian(value))])(0.4)
    slope = 1 / np.cos(0.4) ** 2
    assert_allclose(found, [np.tan(0.4), slope, slope, 2 * slope * np.tan(0.4)], rtol=1e-9)


def test_a_lane_without_a_root_fails_alone():
    roots, slopes = jax.jit(jax.vmap(jax.jacfwd(lambda x: (tangent(x).value, tangent(x)), has_aux=True)))(
        jnp.array([0.4, 2.0, np.nan])
    )[::-1]
    assert roots.converged.tolist() == [True, False, False]
    assert np.isnan(slopes).tolist() == [False, True, True]


@given(seed=st.integers(0, 1000), size=st.integers(1, 30), common=st.floats(0, 30))
def test_nonnegative_minimum_matches_lawson_and_hanson(seed, size, common):
    random = np.random.default_rng(seed)
    design, target = random.normal(size=(size + 2, size)) + common, random.normal(size=size + 2) + common
    assert_allclose(minimise_nonnegative(design.T @ design, design.T @ target), nnls(design, target)[0], atol=1e-8)


def test_a_singular_form_is_refused():
    with pytest.raises(np.linalg.LinAlgError):
        minimise_nonnegative(np.ones((3, 3)) + 1e-14 * np.eye(3), np.ones(3))
