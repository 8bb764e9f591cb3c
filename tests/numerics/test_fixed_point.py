import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsearch.numerics.solvers.fixed_point import fixed_point, iterate

MATRIX = np.random.default_rng(0).dirichlet(np.ones(6), 6)


def step(x, theta):
    return 0.9 * jnp.tanh(MATRIX @ x) + theta**2


def implicit(theta, **options):
    return fixed_point(lambda x: step(x, theta), jnp.zeros(6), tolerance=1e-13, **options).value


def unrolled(theta):
    return jax.lax.fori_loop(0, 400, lambda _, x: step(x, theta), jnp.zeros(6))


@pytest.mark.parametrize("transform", [jax.jacfwd, jax.jacrev, jax.hessian])
def test_derivatives_match_unrolled_iteration(transform):
    theta = jnp.linspace(0.1, 0.6, 6)
    np.testing.assert_allclose(jax.jit(transform(implicit))(theta), jax.jit(transform(unrolled))(theta), atol=1e-9)


def test_gradient_memory_does_not_grow_with_the_iterations():
    def memory(limit):
        gradient = jax.jit(jax.grad(lambda theta: implicit(theta, max_iterations=limit).sum()))
        return gradient.lower(jnp.ones(6)).compile().memory_analysis().temp_size_in_bytes

    assert memory(20_000) == memory(20)


def test_each_lane_of_a_batch_has_its_own_status():
    def solve(slope):
        return fixed_point(lambda x: slope * x + 1, jnp.zeros(1), memory=0, max_iterations=60)

    found = jax.vmap(solve)(jnp.array([0.5, 2.0, jnp.nan]))
    assert found.converged.tolist() == [True, False, False]
    assert found.value[0] == pytest.approx(2)


def test_the_residual_is_that_of_the_returned_point():
    found = iterate(jnp.cos, jnp.zeros(3), tolerance=1e-14, max_iterations=3)
    assert not found.converged
    assert found.residual == pytest.approx(np.abs(np.cos(found.value) - found.value).max())


def test_a_derivative_that_does_not_converge_is_nan():
    def solve(theta):
        return fixed_point(lambda x: 0.999 * x + theta, 1000 * jax.lax.stop_gradient(theta), memory=0).value

    value, slope = jax.jvp(solve, (jnp.ones(1),), (jnp.ones(1),))
    assert value[0] == pytest.approx(1000)
    assert np.isnan(slope[0])


@jax.jit
def solve_linear(matrix, target):
    return fixed_point(lambda x: matrix @ x + target, jnp.zeros(5), memory=8)


@given(st.integers(0, 10**6), st.floats(0.1, 0.999))
def test_slow_contractions_are_solved_in_few_passes(seed, discount):
    generator = np.random.default_rng(seed)
    matrix, target = discount * generator.dirichlet(np.ones(5), 5), generator.normal(size=5)
    found = solve_linear(matrix, target)
    assert found.converged
    assert found.iterations < 40
    np.testing.assert_allclose(found.value, np.linalg.solve(np.eye(5) - matrix, target), atol=1e-6)


def test_reverse_mode_works_when_a_parameter_enters_one_part_of_the_state():
    def second(a):
        return fixed_point(lambda x: (x[0] / 2 + a, x[0] + x[1] / 2), (jnp.zeros(()), jnp.zeros(()))).value[1]

    assert jax.jit(jax.grad(second))(1.0) == pytest.approx(4)
