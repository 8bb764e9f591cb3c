import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsearch.models.core.model import evaluate_outcomes, solve
from jaxsearch.models.zones.equations import Firms
from jaxsearch.models.zones.model import by_person
from jaxsearch.models.zones.settings import Simulate
from jaxsearch.models.zones.simulate import draw_spells
from tests.baselines import zones as baseline
from tests.models.zones.zones_support import case_frames, case_model, changed, cities


@given(st.integers(0, 10**6))
def test_flows_balance_and_agree_with_numpy(seed):
    model, generator = case_model("steady"), np.random.default_rng(seed)
    names = ("offer_rate", "job_destruction", "offer_share", "commuting_toll", "distances", "move_opportunity_rate")
    now = {name: np.asarray(getattr(model, name)) for name in names}
    model = changed(model, **{name: x * generator.lognormal(0, 1, x.shape) for name, x in now.items()})
    solution = jax.device_get(solve(model))
    workers = solution.workers
    assert solution.converged and (workers.people > 0).all()
    np.testing.assert_allclose(workers.entry.sum((2, 3)), (workers.exit_rate * workers.people).sum((2, 3)), rtol=1e-11)
    np.testing.assert_allclose(workers.offers * workers.per_offer, workers.employed.sum(2), rtol=1e-11)
    np.testing.assert_allclose(workers.people, baseline.steady_state(model)[0], rtol=1e-9)


def test_the_likelihood_agrees_with_numpy():
    model = changed(case_model("steady"), commuting_toll=0.03, job_destruction=0.02)
    expected = baseline.Likelihood(model, case_frames("steady")["spells"])(model)
    np.testing.assert_allclose(by_person(model, solve(model))[0], expected, rtol=1e-10)


def test_a_closed_city_with_one_workplace_is_burdett_and_mortensen():
    rates = np.zeros((2, 3, 3))
    rates[:, 0, :2] = [[0.1, 0.04], [0.03, 0.02]]
    closed = {"move_opportunity_rate": 0, "commuting_toll": 0, "commuting_cost": 0, "population": [900, 100]}
    model = changed(case_model("steady"), offer_rate=rates, job_destruction=0.01, **closed)
    solution = jax.device_get(solve(model))
    workers = solution.workers
    assert solution.converged
    np.testing.assert_allclose(workers.people[..., 0], np.tile([900 / 11, 100 / 5], (2, 2, 1)), rtol=1e-12)
    offers, jobs = np.cumsum(workers.offers[:, :, :1], -1), np.cumsum(workers.employed[:, :, :, 0], -1)
    np.testing.assert_allclose(jobs / jobs[..., -1:], offers / (1 + np.array([[3], [2]]) * (1 - offers)), rtol=1e-9)


def test_firm_size_exists_where_nobody_offers():
    offers = np.array(case_model("steady").offer_share)
    offers[..., 5] = 0
    size = np.asarray(solve(changed(case_model("steady"), offer_share=offers)).workers.per_offer)
    assert (size[..., 4] < size[..., 5]).all() and (size[..., 5] < size[..., 6]).all()


def test_moves_return_the_effects_behind_them():
    model = case_model("inversion")
    first = solve(model)
    again = solve(changed(model, count=np.asarray(first.workers.choice) * np.array([[10.0], [3000.0], [50.0]])))
    np.testing.assert_allclose(again.neighbourhood_effect, first.neighbourhood_effect, atol=1e-9)
    predicted = np.asarray(first.workers.choice) * np.asarray(model.count).sum(-1, keepdims=True)
    np.testing.assert_allclose(predicted.sum((1, 2, 3)), np.asarray(model.count).sum((1, 2, 3)), rtol=1e-9)


def test_impossible_moves_are_explained():
    model = changed(case_model("inversion"), moving_cost=50)
    assert not (solution := solve(model)).converged
    assert "moving_cost" in model.explain_failure(solution)


@pytest.mark.slow
def test_earnings_return_the_offers_behind_them():
    model = case_model("steady")
    workers = solve(model).workers
    earnings = workers.employed.sum(2) / workers.employed.sum((2, 4))[..., None]
    found = solve(model.replace(offer_source="from_earnings", held_earnings=earnings))
    np.testing.assert_allclose(found.workers.offers, workers.offers, atol=1e-9)


def test_without_relief_caps_do_nothing_and_like_places_share_the_firms():
    model = changed(case_model("posting"), relief_scale=0)
    tight = changed(model, size_cap=3, wage_cap_ratio=1.1, profit_cap=5, business_cap=0.1)
    np.testing.assert_allclose(solve(tight).workers.people, solve(model).workers.people, rtol=1e-7)
    assert abs(evaluate_outcomes(model, solve(model))["aggregates"]["relief_cost"]) < 1e-9
    rates = np.array([[0.06, 0.03, 3e-4], [0.03, 0.06, 3e-4], [0.005, 0.005, 0.09]]) * np.array([1, 0.3])[:, None, None]
    alike = {"agglomeration": 0.3, "neighbourhood_effect": -1.5, "firms": 150, "distances": [0, 8, 150]}
    firms = np.asarray(solve(changed(model, offer_rate=rates, **alike)).firms)
    np.testing.assert_allclose(firms[..., 0], firms[..., 1], rtol=1e-8)


def test_firms_obey_their_bellman_equation_and_are_all_counted():
    model = case_model("posting")
    solution = jax.device_get(solve(model))
    choices: Firms = solution.choices
    law, go = np.exp(choices.log_law), 1 / (1 + np.exp(-choices.go_odds))
    np.testing.assert_allclose((law * go)[..., 0], (law * go)[..., 1:].sum(-1), rtol=1e-10)
    np.testing.assert_allclose(solution.firms.sum(-1), np.asarray(model.mass).sum(-1), rtol=1e-8)
    np.testing.assert_allclose(
        solution.firms[..., 1], (np.asarray(model.mass) * law[..., 1:].sum(-1)).sum(-1), rtol=1e-8
    )
    assert (np.diff(choices.value[..., 1:]) <= 1e-9).all()


def test_continuation_solves_what_one_attempt_cannot():
    model = changed(case_model("posting"), wage_taste_scale=2, cap_smoothing=0.01)
    solution = solve(model)
    assert solution.converged and solution.iterations > model.numerics.max_iterations


@pytest.mark.slow
@pytest.mark.parametrize("name", ["inversion", "posting"])
def test_derivatives_in_both_modes_match_differences(name):
    model = case_model(name)

    def outcome(x):
        factor = jnp.exp(x)
        moved = model.replace(
            offer_rate=model.offer_rate * factor[0],
            commuting_toll=model.commuting_toll * factor[1],
            relief_scale=0.8 * factor[2],
        )
        tables = moved.outcomes(moved.solve())
        extra = tables["log_likelihood"]["value"].sum() if name == "inversion" else tables["aggregates"]["relief_cost"]
        return 100 * tables["aggregates"]["zone_unemployment_rate"] + extra / 100

    values = eqx.filter_jit(eqx.filter_vmap(outcome))(1e-4 * np.concatenate([np.eye(3), -np.eye(3)]))
    expected = (values[:3] - values[3:]) / 2e-4
    assert np.abs(expected[:2]).min() > 1e-3
    for derivative in (eqx.filter_grad, jax.jacfwd):
        np.testing.assert_allclose(eqx.filter_jit(derivative(outcome))(jnp.zeros(3)), expected, rtol=1e-4, atol=1e-5)


@pytest.mark.slow
def test_entrants_with_continuous_wages_fill_the_steady_state():
    """Nothing here uses bins' acceptance chances: a worker compares two drawn wages."""
    model, generator, count = cities(1, bins=24), np.random.default_rng(0), 30_000
    p, workers = jax.device_get(model), jax.tree.map(lambda x: np.asarray(x)[0, 0], solve(model).workers)
    psi, gamma, width = np.pad(model.commuting_costs()[0], ((0, 0), (0, 1))), 0.012 * workers.choice, 0.1
    laws = np.cumsum([*workers.offers, p.outside_offer_share[0, 0]], axis=1)
    home, state = np.divmod(generator.choice(98, count, p=workers.entry.ravel() / workers.entry.sum()), 49)
    job, wage = (state - 1) // 24, 1 + width * ((state - 1) % 24 + generator.random(count))
    person, totals = np.arange(count), np.zeros((count, 2, 3))
    while person.size:
        s, rows = (job >= 0).astype(int), np.arange(person.size)
        rates = [*p.offer_rate[0, 0][s, :, home].T, 0.008 * s, gamma[s, home, 1 - home], gamma[s, home, 2]]
        reached = np.cumsum(rates, axis=0)
        totals[person, home] += np.column_stack([1 + 0 * s, 1 - s, s * wage]) / reached[-1][:, None]
        event = (reached < generator.random(rows.size) * reached[-1]).sum(0)
        place = np.minimum(event, 2)
        offer = 1 + width * ((laws[place] < generator.random((rows.size, 1))).sum(1) + generator.random(rows.size))
        takes = (event < 3) & ((s == 0) | (offer - psi[home, place] > wage - psi[home, job]))
        job, wage = np.where(takes, event, np.where(event == 3, -1, job)), np.where(takes, offer, wage)
        home = np.where(event == 4, 1 - home, home)
        person, home, job, wage = (x[(job != 2) & (event != 5)] for x in (person, home, job, wage))
    expected = np.column_stack([workers.people.sum(1), workers.people[:, 0], workers.employed.sum(1) @ model.wages])
    totals *= workers.entry.sum()
    assert (np.abs(totals.mean(0) - expected) < 3 * totals.std(0) / np.sqrt(count)).all()


@pytest.mark.slow
def test_simulated_histories_have_zero_score_and_the_information_equality():
    model, settings = cities(1), Simulate(latent_share=0.5, missing_wage_share=0.4)
    spells = draw_spells(model, solve(model), (15_000, 5000), settings)
    likelihood, step = baseline.Likelihood(model, spells), 1e-3
    for name in ("offer_rate", "job_destruction", "move_opportunity_rate", "type_education"):
        low, middle, high = (
            likelihood(changed(model, **{name: getattr(model, name) * np.exp(x)})) for x in (-step, 0, step)
        )
        scores = (high - low) / (2 * step)
        assert abs(scores.sum()) < 3 * np.linalg.norm(scores), name
        np.testing.assert_allclose(scores @ scores, (2 * middle - low - high).sum() / step**2, rtol=0.15, err_msg=name)
