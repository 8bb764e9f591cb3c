import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsearch.numerics.pointwise import pointwise
from jaxsearch.numerics.smoothing import soft_least


def test_a_pointwise_function_keeps_its_derivatives_in_both_modes_and_to_second_order():
    def function(x, row, scalar, mask):
        return jnp.where(mask, jnp.sin(x * row), x / scalar) * row

    def derivatives(function):
        def total(v):
            return jnp.sum(function(v[0] * x, v[1] * row, v[2], x > 0.5) ** 2)

        return jax.jit(lambda v: (total(v), jax.grad(total)(v), jax.hessian(total)(v)))(np.array([0.7, 1.3, 2.0]))

    x, row = np.random.default_rng(0).random((50, 50)), np.linspace(1, 2, 50)[:, None]
    for found, expected in zip(derivatives(pointwise(function)), derivatives(function), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-9)


def test_the_soft_minimum_is_exact_at_a_tie_and_otherwise_within_its_bound():
    assert soft_least(jnp.full(4, 1e6), 2.0)[0] == 1e6
    values = jnp.array([1e6, 1e6 + 1, 2e6, 3e6])
    least, weights = soft_least(values, 2.0)
    assert 0 < least - 1e6 <= 2 * np.log(4)
    assert weights == pytest.approx(jax.grad(lambda x: soft_least(x, 2.0)[0])(values))
