"""Identities of the steady state. The default tests share one compiled economy of two cities."""

import equinox as eqx
import jax
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.special import xlogy

import jaxsearch
from jaxsearch.models.core.model import evaluate_outcomes, solve
from jaxsearch.models.sorting.model import Sorting
from jaxsearch.models.sorting.parameters import Numerics
from jaxsearch.models.sorting.solve.stability import from_other_starts, same_state, stability
from jaxsearch.prepare.synthetic.sorting_economies import lise_robin
from tests.baselines.sorting import Economy
from tests.support import CASES

TWINS = {"productivity": 1.0, "vacancy_cost_scale": 4.0, "encounter_rate": 3.0, "congestion_scale": 3.0}


def solved(model):
    solution = solve(model)
    assert solution.converged
    return jax.device_get(solution)


def masses(model, solution):
    mass = Economy(model).l[:, None, None] * np.asarray(solution.shares)
    return mass[:, :, 0], mass[:, :, 1:]


@example(
    spillover_strength=0,
    congestion_scale=2,
    moving_cost=1,
    direction_cost=1,
    employed_search=0,
    vacancy_cost_curvature=0.25,
    home_share=0.875,
)
@given(
    spillover_strength=st.floats(0, 1),
    congestion_scale=st.floats(0, 6),
    moving_cost=st.floats(0, 1.5),
    direction_cost=st.floats(0.15, 2),
    employed_search=st.floats(0, 1),
    vacancy_cost_curvature=st.floats(0.1, 2),
    home_share=st.floats(0.3, 0.9),
)
def test_a_steady_state_is_at_rest_under_the_dense_equations(cities, **changes):
    model = cities(**changes)
    solution, economy = solved(model), Economy(model)
    u, h = masses(model, solution)
    U, S = economy.values(economy.conditions(u, h))
    np.testing.assert_allclose(solution.unemployment_value, U, atol=1e-6)
    np.testing.assert_allclose(solution.surplus, S, atol=1e-7)
    np.testing.assert_allclose(economy.period(economy.rules(U, S), u, h)[1], h, atol=1e-9)
    np.testing.assert_allclose(solution.shares.sum(axis=(1, 2)), 1, atol=1e-9)
    assert solution.shares.min() >= 0


def test_the_numpy_baseline_and_the_law_of_motion_reach_the_same_state(cities):
    model = cities()
    economy, (_, wanted) = Economy(model), masses(model, solved(model))
    reference = economy.steady_state()
    np.testing.assert_allclose(reference.h, wanted, atol=1e-9)
    rules, (u, h) = economy.rules(reference.U, reference.S), economy.idle()
    for _ in range(3000):
        u, h, *_ = economy.period(rules, u, h)
    np.testing.assert_allclose(h, wanted, atol=1e-9)


def test_value_iteration_in_levels_with_the_entropy_cost_gives_the_surplus(cities):
    model = cities(interest_rate=0.4)
    solution, e = solved(model), Economy(model)
    f, b, a = e.payoffs(e.conditions(*masses(model, solution)))
    U, match = np.zeros_like(b), np.zeros_like(f)
    for _ in range(1200):
        phi = e.option(U)[1]
        search = (phi * (U[:, None, :] - e.F) - e.direction_cost * xlogy(phi, e.J * phi)).sum(axis=2)
        kept = (1 - e.separation_rate) * e.thresholds(match - U[..., None])[1]
        U, match = b + a + e.beta * search, f + a[:, None] + e.beta * (U[..., None] + kept)
    np.testing.assert_allclose(solution.surplus, match - U[..., None], atol=1e-8)


def test_without_moving_costs_values_differ_by_the_flows(cities):
    model = cities(moving_cost=0, amenity=[0.0, 0.4])
    solution, economy = solved(model), Economy(model)
    _, b, a = economy.payoffs(economy.conditions(*masses(model, solution)))
    np.testing.assert_allclose(np.diff(solution.unemployment_value), np.diff(b + a), atol=1e-8)


def test_a_common_amenity_shifts_the_value_of_unemployment_and_nothing_else(cities):
    before, after = solved(cities()), solved(cities(amenity=2.0))
    np.testing.assert_allclose(after.shares, before.shares, atol=1e-8)
    np.testing.assert_allclose(after.unemployment_value - before.unemployment_value, 2 / 12 / (1 - 1.05 ** (-1 / 12)))


def test_scaling_all_flows_and_costs_changes_only_units(cities):
    model = cities()
    names = ("output_scale", "vacancy_cost_scale", "direction_cost", "moving_cost", "congestion_scale")
    scaled = cities(smoothing=0.1 * 1e5, **{name: 1e5 * float(getattr(model, name)) for name in names})
    np.testing.assert_allclose(solved(scaled).shares, solved(model).shares, atol=1e-8)


def test_cities_that_nobody_can_leave_keep_their_initial_population(cities):
    model = cities(moving_cost=1e4, initial_population=[3.0, 1.0])
    np.testing.assert_allclose(solved(model).shares.sum(axis=2), np.tile([0.75, 0.25], (7, 1)), atol=1e-8)


def test_strong_spillovers_sort_identical_cities_in_the_order_of_their_start(cities):
    for start in ([0.49, 0.51], [0.51, 0.49]):
        model = cities(**TWINS, spillover_strength=2, initial_population=start)
        u, h = masses(model, solved(model))
        residents = (u + h.sum(axis=2))[:, np.argsort(start)]
        np.testing.assert_allclose(residents.sum(axis=0), [0.41, 0.59], atol=0.005)
        np.testing.assert_allclose(model.skills @ residents / residents.sum(axis=0), [0.22, 0.52], atol=0.005)


@pytest.mark.slow
@pytest.mark.parametrize(("strength", "eigenvalue", "verdict"), [(1, 0.62, "stable"), (2, 1.18, "unstable")])
def test_the_even_split_turns_unstable_and_other_starts_find_the_uneven_ones(cities, strength, eigenvalue, verdict):
    model = cities(**TWINS, spillover_strength=strength)
    found = stability(model, solution := solve(model))
    assert (round(found.conditions, 2), found.verdict) == (eigenvalue, verdict)
    first, second = from_other_starts(model, 2)
    assert not same_state(model, solution, first) and stability(model, first).verdict == "stable"
    np.testing.assert_allclose(first.shares, second.shares[:, ::-1], atol=1e-8)
    weak = cities(**TWINS, spillover_strength=0.3)
    assert all(same_state(weak, solve(weak), other) for other in from_other_starts(weak, 2))


@pytest.mark.slow
def test_free_entry_alone_can_split_identical_locations():
    one = lise_robin(Numerics(worker_types=11, firm_types=11))
    values = {name: getattr(one, name) for name in one.domains() if np.ndim(getattr(one, name)) == 0}
    values |= {"skill_shape": one.skill_shape, "production_coefficients": one.production_coefficients}
    values |= {"worker_share": None, "direction_cost": 0.003, "moving_cost": 0.02}
    even = Sorting("AB", periods_per_year=52, production="quadratic", numerics=one.numerics, **values)
    assert stability(even, solved(even)).entry > 1
    uneven = even.replace(initial_population=jax.numpy.array([0.51, 0.49]))
    economy, solution = Economy(uneven), solved(uneven)
    rules, (u, h) = economy.rules(solution.unemployment_value, solution.surplus), economy.idle()
    for _ in range(60_000):
        u, h, *_ = economy.period(rules, u, h)
    np.testing.assert_allclose(masses(uneven, solution)[1], h, atol=1e-6)
    assert abs(u[:, 0].sum() + h[:, 0].sum() - 0.5) > 0.02


@pytest.mark.slow
def test_one_location_ignores_space_and_identical_ones_add_up_to_it(cities):
    common = {"smoothing": 0, "productivity": 1, "spillover_strength": 0}
    alone = cities(1, **common, vacancy_cost_scale=4)
    solution, economy = solved(alone), Economy(alone)
    f, b, _ = economy.payoffs(np.ones((2, 1)))
    S = solution.surplus
    np.testing.assert_allclose(S, f - b[..., None] + economy.survival * np.maximum(S, 0), atol=1e-12)
    other = cities(1, **common, vacancy_cost_scale=4, direction_cost=9, moving_cost=5, congestion_scale=7)
    np.testing.assert_allclose(solved(other).shares, solution.shares, atol=1e-10)
    twins = cities(2, **common, vacancy_cost_scale=4 * 2**0.6, moving_cost=0, congestion_scale=0)
    np.testing.assert_allclose(solved(twins).shares.sum(axis=1), solution.shares[:, 0], atol=1e-9)


@pytest.mark.slow
def test_a_width_below_every_gain_gives_the_unsmoothed_state(cities):
    without = {"spillover_strength": 0, "congestion_scale": 0}
    np.testing.assert_allclose(
        solved(cities(2, 1e-9, **without)).shares, solved(cities(2, 0, **without)).shares, atol=1e-9
    )


@pytest.mark.slow
def test_the_accounts_add_up_to_the_value_of_workers_and_matches(cities):
    model = cities(2, 0, spillover_strength=0, congestion_scale=0, amenity=[0.1, 0.5])
    solution, beta = solved(model), float(model.discount)
    (u, h), total = masses(model, solution), evaluate_outcomes(model, solution)["aggregates"]
    value = np.sum((u + h.sum(axis=2)) * solution.unemployment_value) + np.sum(h * solution.surplus)
    gross = total["output"] + total["home_production"] + total["net_amenities"]
    costs = total["moving_costs"] + total["direction_costs"] + total["vacancy_costs"]
    profits = model.vacancy_cost_curvature * total["vacancy_costs"]
    np.testing.assert_allclose(12 * (1 - beta) * value, gross - beta * (costs + profits), rtol=1e-7)
    np.testing.assert_allclose(total["welfare"], gross - costs)


@pytest.mark.slow
def test_costly_direction_makes_search_random(cities):
    model = cities(direction_cost=1e4)
    searches = evaluate_outcomes(model, solved(model))["flows"]["unemployed_searchers"]
    np.testing.assert_allclose(searches[:, 0], searches[:, 1], rtol=2 * 0.7 / 1e4)


@pytest.mark.slow
def test_where_no_steady_state_exists_the_error_names_the_smoothing(cities):
    failed = [(model, solve(model)) for model in (cities(2, 0, congestion_scale=x) for x in np.linspace(1, 6, 40))]
    failed = [(model, solution) for model, solution in failed if not solution.converged]
    assert failed
    for model, solution in failed:
        assert "no steady state" in (text := model.explain_failure(solution)) and "numerics.smoothing" in text
        assert solve(model.with_smoothing(0.1)).converged


@pytest.mark.slow
def test_simulated_workers_fill_the_locations_as_the_masses_do():
    model = jaxsearch.load_model(CASES / "sorting-cycle" / "config.toml")
    solution, e, random, n = solved(model), Economy(model), np.random.default_rng(0), 40_000
    u, h = masses(model, solution)
    U, S = solution.unemployment_value, solution.surplus
    phi, offers = e.option(U)[1].cumsum(axis=2), e.market(e.rules(U, S), u, h)[3].cumsum(axis=1)
    x, j, y, seen = random.choice(len(e.x), n, p=e.l), random.integers(3, size=n), np.full(n, -1), []
    for _ in range(2000):
        j = np.where(y < 0, (phi[x, j, :2] < random.random((n, 1))).sum(axis=1), j)
        y = np.where((random.random(n) < e.separation_rate) | (S[x, j, y] < 0), -1, y)
        k = np.where(y < 0, j, random.integers(3, size=n))
        firm = (offers[k] < random.random((n, 1))).sum(axis=1)
        meets = (firm < len(e.y)) & ((y < 0) | (random.random(n) < e.employed_search))
        gain = S[x, k, firm % len(e.y)] + np.where(y < 0, 0, U[x, k] - e.F[j, k] - S[x, j, y] - U[x, j])
        j, y = np.where(meets & (gain > 0), k, j), np.where(meets & (gain > 0), firm, y)
        seen.append([*np.bincount(j) / n, np.mean(y < 0)])
    np.testing.assert_allclose(np.mean(seen[800:], axis=0), [*(u + h.sum(axis=2)).sum(axis=0), u.sum()], rtol=0.02)


@pytest.mark.slow
@pytest.mark.accuracy
def test_gradients_in_both_modes_match_differences_and_batches_match_single_solves(cities):
    model = cities()

    def skilled_in_first(model):
        return model.solve().shares[-2, 0].sum()

    gradient = eqx.filter_jit(eqx.filter_grad(skilled_in_first))(model)
    for name in model.domains().keys() - {
        "production_coefficients",
        "initial_population",
        "shock_persistence",
        "shock_sd",
    }:
        value = getattr(model, name)
        step = np.eye(1, value.size).reshape(value.shape) * 1e-4 * (abs(float(value.ravel()[0])) or 1)
        up, down = (solved(model.replace(**{name: value + sign * step})).shares[-2, 0].sum() for sign in (1, -1))
        np.testing.assert_allclose(
            np.sum(getattr(gradient, name) * step), (up - down) / 2, rtol=1e-3, atol=2e-9, err_msg=name
        )
    costs = np.array([0.7, 0.3])
    slopes = jax.jit(
        jax.vmap(jax.jacfwd(lambda cost: (skilled_in_first(model.replace(moving_cost=cost)),) * 2, has_aux=True))
    )(costs)
    np.testing.assert_allclose(slopes[0][0], gradient.moving_cost, rtol=1e-5)
    np.testing.assert_allclose(slopes[1][1], solved(cities(moving_cost=0.3)).shares[-2, 0].sum(), rtol=1e-8)
