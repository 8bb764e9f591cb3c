"""The derivative of an array's maximum, which must not hang on how the compiler rounds."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxsearch.numerics.smoothing import largest


def test_ties_share_the_derivative_as_they_do_in_jax():
    x = np.array([[1.0, 3.0, 3.0], [-2.0, -1.0, -5.0]])
    for axis in (None, 0, 1):
        for mode in (jax.jacfwd, jax.jacrev):
            np.testing.assert_array_equal(mode(largest)(x, axis), mode(jnp.max)(x, axis))


def test_a_tie_within_rounding_shares_it_too():
    np.testing.assert_array_equal(jax.grad(largest)(np.array([0.1 + 0.2, 0.3, 0.2])), [0.5, 0.5, 0])
