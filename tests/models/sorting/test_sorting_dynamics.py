import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import root

from jaxsearch.models.core.model import solve
from jaxsearch.models.sorting.dynamics.cycle import Sampling, simulate
from jaxsearch.models.sorting.dynamics.shocks import draw_histories
from jaxsearch.models.sorting.dynamics.stages import run_cycle, run_transition
from jaxsearch.models.sorting.equations import payoffs, run_period
from jaxsearch.models.sorting.solve.steady_state import steady_rules
from tests.baselines.sorting import Economy, moments

PERIODS, SAMPLING = 24, Sampling(7, 1600.0, (1, 4))


def test_a_transition_agrees_with_newtons_method_on_the_dense_equations(cities):
    before, after = cities(), cities(productivity=[1.0, 1.02], moving_cost=0.5)
    z = np.exp(-0.03 * 0.8 ** np.arange(PERIODS))
    path = run_transition(after, solve(after), solve(before).shares, z)
    economy, first = Economy(after), Economy(before).steady_state()
    final = economy.steady_state()

    def follow(guess):
        return economy.path_gap(final, first.u, first.h, z, guess.reshape(PERIODS, 2, 2))

    found = root(lambda guess: follow(guess)[0].ravel(), np.tile(first.w.ravel(), PERIODS), tol=1e-11)
    gap, (u, h, vacancies) = follow(found.x)
    population = (u + h.sum(axis=3)).sum(axis=1)
    assert path.converged and np.abs(gap).max() < 1e-9 and np.ptp(population[:, 0]) > 0.02
    np.testing.assert_allclose(path.columns["population"], population, rtol=1e-7)
    np.testing.assert_allclose(path.columns["unemployment_rate"], u.sum(axis=1) / population, rtol=1e-7)
    np.testing.assert_allclose(path.columns["vacancies"], vacancies, rtol=1e-7)


def test_a_null_counterfactual_has_a_flat_transition(cities):
    solution = solve(cities())
    for column in run_transition(cities(), solution, solution.shares, np.ones(PERIODS)).columns.values():
        np.testing.assert_allclose(column, np.tile(column[0], (PERIODS, 1)), rtol=1e-8)


@pytest.mark.slow
def test_every_period_conserves_each_type(cities):
    @jax.jit
    def totals(model, solution, start):
        rules = steady_rules(model, payoffs(model, solution.conditions), solution.relative_value)

        def advance(shares, _):
            return run_period(model, rules, shares[:, :, 0], shares[:, :, 1:]).shares, shares.sum(axis=(1, 2))

        return jax.lax.scan(advance, start, length=30_000)

    solution = solve(cities())
    last, sums = totals(cities(), solution, np.random.default_rng(0).dirichlet(np.ones(18), 7).reshape(7, 2, 9))
    np.testing.assert_allclose(sums, 1, atol=1e-11)
    np.testing.assert_allclose(last, solution.shares, atol=1e-9)


@pytest.mark.slow
def test_a_batch_of_histories_agrees_with_the_dense_simulation(cities):
    model = cities()
    histories, economy = draw_histories(model, 200, 3, range(2)), Economy(model)
    found, steady = run_cycle(model, solve(model), histories, SAMPLING), economy.steady_state()
    for states, series, statistics in zip(histories, found.series, found.moments, strict=True):
        wanted = economy.simulate(steady, states, SAMPLING.burn_in, SAMPLING.durations)
        np.testing.assert_allclose(series, wanted, rtol=1e-7)
        np.testing.assert_allclose(statistics, moments(wanted, 1600.0), atol=1e-5)
    assert (found.drift > 1e-4).all()
    named = eqx.filter_jit(model.cycle)(solve(model), model.draw_shocks(200, 2, seed=3), SAMPLING.burn_in, 1600.0)
    np.testing.assert_allclose(named.series["vacancies"], found.series[..., 2], rtol=1e-9)
    np.testing.assert_allclose(named.moments["unemployment"]["autocorrelation"], found.moments[:, 1, 2], rtol=1e-7)


@pytest.mark.slow
def test_without_shocks_the_cycle_rests_and_has_no_correlations(cities):
    model = cities(shock_sd=0)
    found = run_cycle(model, solve(model), draw_histories(model, 200, 3, range(2)), SAMPLING)
    np.testing.assert_allclose(found.series, np.broadcast_to(found.series[0, 0], found.series.shape), rtol=1e-7)
    assert np.isnan(found.moments[..., 2:]).all()


@pytest.mark.slow
def test_moments_batch_over_parameters_and_their_gradient_matches_differences(cities):
    model, names = cities(1, home_share=0.9), ("home_share", "shock_sd", "employed_search", "separation_rate")
    states, point = draw_histories(model, 120, 0)[0], np.array([float(getattr(model, name)) for name in names])

    def volatility(values):
        changed = model.replace(**dict(zip(names, values, strict=True)))
        return jnp.sum(jnp.log(simulate(changed, changed.solve(), states, SAMPLING).moments[:, 1]))

    steps = 1e-5 * np.diag(point)
    up, down = jax.jit(jax.vmap(volatility))(np.concatenate([point + steps, point - steps])).reshape(2, -1)
    np.testing.assert_allclose(jax.jit(jax.grad(volatility))(point), (up - down) / (2e-5 * point), rtol=1e-3)


def test_drawn_histories_follow_the_chain_and_depend_on_their_number_alone(cities):
    model = cities(shock_persistence=0.5)
    first, second = draw_histories(model, 40_000, 1, range(2))
    counts = np.zeros((5, 5))
    np.add.at(counts, (first[:-1], first[1:]), 1)
    visits = counts.sum(axis=1, keepdims=True)
    assert first[0] == 2 and (np.abs(counts / visits - Economy(model).shocks()[1]) < 2 / np.sqrt(visits)).all()
    assert np.array_equal(draw_histories(model, 40_000, 1, range(1, 3))[0], second)
