"""The economics of spline offers and of observed city sizes."""

import equinox as eqx
import numpy as np
import pytest

from jaxsearch import InputError
from jaxsearch.models.core.grids import finer_by
from jaxsearch.models.core.scenarios.changes import Change, Edits
from jaxsearch.models.mobility.settings import Simulate
from jaxsearch.models.mobility.simulate.careers import simulate_careers
from jaxsearch.models.mobility.spline_offers import place_knots
from tests.models.mobility.economies import economy, spline_economy
from tests.models.mobility.test_derivatives import difference, direction, summary
from tests.models.mobility.test_equilibrium import RATES, assert_same


def after(model, **change):
    return Edits(model, [Change(**change)]).after(model, model.solve())


def moves(s):
    unemployed = np.asarray(s.population_share * s.unemployment_rate)
    return unemployed[:, None] * s.ue_rate, (np.asarray(s.population_share) - unemployed)[:, None] * s.ee_rate


# A minimum wage above the reservation wage makes the density jump between nodes, which takes a finer grid.
@pytest.mark.parametrize(("reservation", "steps"), [(1.0, 1), pytest.param(0.7, 2, marks=pytest.mark.slow)])
def test_a_city_on_its_own_has_the_closed_form_and_every_counted_offer_is_legal(reservation, steps):
    model = finer_by(spline_economy(search_efficiency_unemployed=0.0, search_efficiency_employed=0.0), steps)
    model = model.replace(offer_hazard=0 * model.offer_hazard + 2, reservation_wage=reservation * model.minimum_wage)
    s, multiples = model.solve(), np.linspace(1.1, 2.5, 8)[None, :]
    ladder, better = (model.offer_rate_employed / model.separation_rate)[:, None], multiples**-2.0
    found = s.wage_distribution(model.minimum_wage[:, None] * multiples)
    np.testing.assert_allclose(found, (1 - better) / (1 + ladder * better), atol=3e-4)
    np.testing.assert_allclose(np.diag(s.ue_rate), model.offer_rate_unemployed, rtol=1e-6)


def test_money_scales_wages_and_nothing_else():
    s, other = spline_economy().solve(), spline_economy(money=1e-4).solve()
    assert_same(other, s, (*RATES, "net_migration_rate"))
    assert_same(other, {"ee_mean_wage": 1e-4 * s.ee_mean_wage}, ["ee_mean_wage"])


def test_offer_scale_with_every_other_sum_of_money_only_changes_the_unit():
    model = spline_economy()
    raised = {name: 1.3 * getattr(model, name) for name in ("offer_scale", "minimum_wage", "reservation_wage")}
    found, s = model.replace(**raised, moving_cost=1.3 * model.moving_cost).solve(), model.solve()
    assert_same(found, s, RATES, rtol=1e-5)
    assert_same(found, {"mean_wage": 1.3 * s.mean_wage}, ["mean_wage"], rtol=1e-5)


def test_the_gradient_in_every_parameter_matches_finite_differences():
    model = spline_economy(subsidy_rate_unemployed=0.2)
    gradient = eqx.filter_jit(eqx.filter_grad(summary))(model)
    assert {"offer_hazard", "offer_scale"} < model.domains().keys()
    for name in model.domains():
        slope = np.sum(getattr(gradient, name) * direction(model, name))
        assert slope == pytest.approx(difference(model, name), rel=1e-4, abs=2e-5), name


def test_a_minimum_wage_voids_offers_when_it_rises_and_a_cut_is_flagged_as_extrapolation():
    model = spline_economy(reservation_wage=7000.0)
    hires, hazard = {}, float(model.offer_hazard[1, 0])
    for scale in (0.9, 1.1):
        changed = after(model, param="minimum_wage", scale=scale, where={"city": "Lyon"})
        s = changed.solve()
        hires[scale] = float(s.ue_rate[1, 1] / model.offer_rate_unemployed[1])
        assert any("Lyon accept" in text and "extrapolation" in text for text in changed.warnings(s)) == (scale < 1)
    assert 1.05 < hires[0.9] < 0.9**-hazard
    assert hires[1.1] == pytest.approx(1.1**-hazard, rel=5e-3)


def test_spline_offers_have_no_beta_shapes_and_need_room_below_the_lowest_wage():
    with pytest.raises(InputError, match="offer_scale"):
        spline_economy().replace(offer_alpha=2.0)
    with pytest.raises(InputError, match="wage_floor is 0"):
        spline_economy(wage_floor=0.0)


def test_knots_skip_quantiles_that_would_make_a_spike():
    points = np.array([[101.0, 150.0, 151.0, 200.0], [120.0, 130.0, 140.0, np.nan], [101.0, 102.0, np.nan, np.nan]])
    assert place_knots(points, np.full(3, 100.0)).tolist() == [
        [100, 151, 200, 200],
        [100, 120, 130, 140],
        [100, 102, 102, 102],
    ]


def test_at_observed_sizes_each_stock_grows_at_the_net_migration_rate():
    model = spline_economy()
    s = model.solve()
    ue, ee = moves(s)
    sizes, growth = np.asarray(model.population), np.asarray(s.net_migration_rate)
    unemployed = sizes * s.unemployment_rate
    assert s.converged and np.abs(growth).max() > 0.01
    np.testing.assert_allclose(s.population_share, sizes)
    np.testing.assert_allclose((ue + ee).sum(axis=0) - (ue + ee).sum(axis=1), growth * sizes, atol=1e-10)
    layoffs = (sizes - unemployed) * model.separation_rate
    np.testing.assert_allclose(layoffs - ue.sum(axis=1), growth * unemployed, atol=1e-10)


def test_holding_the_stationary_sizes_gives_the_steady_state():
    s = economy().solve()
    held = economy().replace(population=s.population_share, population_observed=True).solve()
    assert_same(held, s)
    np.testing.assert_allclose(held.net_migration_rate, 0, atol=1e-9)


def test_a_counterfactual_keeps_observed_sizes_and_moves_net_migration():
    model = spline_economy()
    s, better = model.solve(), after(model, param="offer_scale", scale=1.05, where={"city": "Lyon"}).solve()
    np.testing.assert_allclose(better.population_share, s.population_share, rtol=1e-12)
    assert np.sign(better.net_migration_rate - s.net_migration_rate).tolist() == [-1, 1, -1, -1, -1]


def test_a_start_from_a_nearby_solution_saves_work_and_changes_no_result():
    model = spline_economy()
    first, second = (after(model, param="moving_cost", scale=scale) for scale in (0.5, 0.50001))
    cold, warm = second.solve(), second.starting_from(first.solve()).solve()
    assert_same(warm, cold, (*RATES, "unemployment_value", "net_migration_rate"))
    assert warm.iterations < 0.75 * cold.iterations


def test_simulated_workers_keep_the_cross_section_and_move_at_the_net_rates():
    model, workers = spline_economy(), 300_000
    s = model.solve()
    lives = simulate_careers(model, s, s, Simulate(workers=workers, years=0.5))
    before, later = (np.bincount(state.city) for state in lives[:2])
    gross = np.bincount(np.append(*(state.city[lives.first.city != lives.last.city] for state in lives[:2])))
    assert (np.abs(later - before - 0.5 * before * s.net_migration_rate) < 4 * np.sqrt(gross)).all()


def test_simulated_workers_reach_the_steady_state_of_spline_offers_and_earn_u():
    model, workers = spline_economy().replace(population_observed=False), 60_000
    s = model.solve()
    lives = simulate_careers(model, s, s, Simulate(workers=workers, years=120, start="unemployed"))
    last = lives.last
    value = last.payoff + np.exp(-0.02 * 120) * last.value
    for city in range(5):
        here, share, rate = last.city == city, float(s.population_share[city]), float(s.unemployment_rate[city])
        wages, values = last.wage[here], value[lives.first.city == city]
        assert here.mean() == pytest.approx(share, abs=4 * np.sqrt(share * (1 - share) / workers))
        assert np.isnan(wages).mean() == pytest.approx(rate, abs=4 * np.sqrt(rate * (1 - rate) / here.sum()))
        assert np.nanmean(wages) == pytest.approx(s.mean_wage[city], abs=4 * np.nanstd(wages) / np.sqrt(here.sum()))
        assert values.mean() == pytest.approx(s.unemployment_value[city], abs=4 * values.std() / np.sqrt(values.size))
