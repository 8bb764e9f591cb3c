import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsearch.models.core.estimation.targets import Target
from jaxsearch.models.sorting.estimation.noise import Noise
from jaxsearch.models.sorting.poaching import Poaching
from jaxsearch.numerics.solvers.relaxation import relax
from jaxsearch.numerics.trend import hp_cycle
from tests.baselines.sorting import Economy, moments


@jax.jit
def poached(model, joint, searchers, offers):
    poaching = Poaching(model, joint, jnp.ones(()))
    near, far, gain = poaching.arrivals(model, joint, searchers)
    return near + far, gain, sum(poaching.quits(model, joint, offers))


@pytest.mark.parametrize(("pairs", "smooth"), [(False, True), (True, True), (False, False)])
@given(
    seed=st.integers(0, 10**6), log_width=st.floats(-7, 1), cost=st.sampled_from([0.0, 0.25, 3.0]), ties=st.booleans()
)
def test_prefix_sums_equal_the_dense_comparison_at_any_width(cities, pairs, smooth, seed, log_width, cost, ties):
    random, width = np.random.default_rng(seed), smooth * 10**log_width
    model = cities(5, width, moving_cost=cost, cost_factor=random.integers(1, 4, (5, 5)) / 2 if pairs else None)
    joint = random.integers(-50, 50, (7, 5, 8)) / 4 + (not ties) * random.normal(0, width or 1, (7, 5, 8))
    searchers, offers = random.random(joint.shape), random.random((5, 8))
    dense, flat = Economy(model).rules(np.zeros((7, 5)), joint), searchers.reshape(7, 1, -1)
    wanted = flat @ dense.moves, flat @ dense.gains, dense.moves @ offers.ravel()
    for found, expected in zip(poached(model, joint, searchers, offers), wanted, strict=True):
        # Rounding in a value of 10 moves a step by that over the width.
        np.testing.assert_allclose(np.ravel(found), expected.ravel(), atol=1e-9 + 1e-14 / (width or 1))


def test_the_filter_agrees_with_a_sparse_solve_and_removes_a_line():
    logs = np.random.default_rng(0).normal(size=(90, 3)).cumsum(axis=0) / 10
    cycle = jax.jit(hp_cycle, static_argnums=1)
    np.testing.assert_allclose(
        np.std(np.asarray(cycle(logs, 1e5)), axis=0), moments(np.exp(logs), 1e5)[:, 1], rtol=1e-8
    )
    assert not np.any(cycle(np.outer(np.arange(90.0), [0, 1, 2]), 1e5))


def test_slow_adjustment_leaves_an_unstable_point_despite_a_stiff_direction():
    @jax.jit
    def limit(start):
        def step(point, _):
            return jnp.stack([jnp.tanh(2 * point[0]), -30 * point[1]]), None

        return relax(step, start, None, lambda state: (state.residual > 1e-10) & (state.passes < 500), 0.1).point

    for sign in (1, -1):
        np.testing.assert_allclose(limit(np.array([sign * 1e-4, 1.0])), [sign * 0.9575040241, 0], atol=1e-8)


def test_the_noise_adds_that_of_the_simulation_and_its_draws_have_that_covariance():
    random = np.random.default_rng(0)
    histories = random.multivariate_normal([1, 1], [[4, 3], [3, 9]], 500)
    kinds = [("locations", 0.5), ("moments", np.nan), ("moments", 1.0)]
    noise = Noise([Target((), "", table, "", [0], value=1.0, std_error=error) for table, error in kinds], histories, 4)
    one, covariance = np.cov(histories.T), noise.covariance()
    np.testing.assert_allclose(np.diag(covariance), [0.25, 1.25 * one[0, 0], 1 + one[1, 1] / 4])
    draws = np.array([noise.draw(random) for _ in range(4000)])
    np.testing.assert_allclose(np.cov(draws.T), covariance, rtol=0.1, atol=0.06)
