"""The economics of the mobility model: identities, limiting cases, and an independent solver."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

from jaxsearch import InputError, Mobility
from jaxsearch.models.core.grids import refine_levels
from jaxsearch.models.mobility.parameters import Numerics
from tests.baselines import mobility as baseline
from tests.models.mobility.economies import economy, given_benefits, random_parameters

seeds = st.integers(0, 10**6)
RATES = ("population_share", "unemployment_rate", "ue_rate", "ee_rate")


def assert_same(found, expected, names=(*RATES, "mean_wage", "reservation_wage"), rtol=1e-7):
    assert found.converged
    for name in names:
        wanted = expected[name] if isinstance(expected, dict) else getattr(expected, name)
        np.testing.assert_allclose(getattr(found, name), wanted, rtol=rtol, err_msg=name)


@given(seeds)
def test_flows_balance_and_wage_parts_add_up(seed):
    model = economy(seed)
    s = model.solve()
    assert s.converged
    unemployed = np.asarray(s.population_share * s.unemployment_rate)
    employed = np.asarray(s.population_share) - unemployed
    moves = unemployed[:, None] * s.ue_rate + employed[:, None] * s.ee_rate
    np.testing.assert_allclose(moves.sum(axis=0), moves.sum(axis=1), rtol=1e-9)
    np.testing.assert_allclose(employed * model.separation_rate, unemployed * s.ue_rate.sum(axis=1), rtol=1e-12)
    quantiles = s.wage_quantiles((np.arange(2000) + 0.5) / 2000)
    np.testing.assert_allclose(s.wage_parts.sum(axis=0), quantiles.mean(axis=1), rtol=3e-4)
    assert (np.sum(s.population_share), np.mean(s.amenity)) == (pytest.approx(1), pytest.approx(0, abs=1e-6))


@given(seeds)
def test_matches_the_wage_grid_solver(seed):
    assert_same(economy(seed).solve(), baseline.solve(random_parameters(seed), points=800), rtol=5e-4)


@pytest.mark.parametrize("seed", range(3))
def test_matches_the_wage_grid_solver_with_unequal_amenities(seed):
    model = given_benefits(seed, np.array([900, -900, 0, 400, -300]))
    p = {name: np.asarray(getattr(model, name)) for name in model.domains() if name != "reservation_wage"}
    assert_same(
        refine_levels(model).model.solve(), baseline.solve(p, points=1600), (*RATES, "unemployment_value"), 1e-3
    )


def test_refinement_copes_with_costs_that_differ_a_hundredfold():
    cost = np.geomspace(1500, 150_000, 25).reshape(5, 5) * (1 - np.eye(5))
    coarse = economy(moving_cost=cost)
    assert not coarse.solve().converged
    assert "cost_points" in coarse.explain_failure(coarse.solve())
    refined = refine_levels(coarse)
    assert refined.error < 1e-3
    assert_same(refined.model.solve(), baseline.solve(random_parameters(0) | {"moving_cost": cost}, 1600), rtol=1e-3)


@given(seeds)
def test_implied_benefits_and_amenities_return_the_same_equilibrium(seed):
    assert_same(given_benefits(seed).solve(), economy(seed).solve(), (*RATES, "reservation_wage", "unemployment_value"))


def test_benefits_close_some_cities_and_reservation_wages_others_under_equalized_amenities():
    solution, some = economy().solve(), np.arange(5) < 2
    benefit, reservation = np.where(some, solution.benefit, np.nan), np.where(some, np.nan, solution.reservation_wage)
    mixed = economy(benefit=benefit, reservation_wage=reservation).solve()
    assert_same(mixed, solution, (*RATES, "benefit", "amenity", "reservation_wage", "unemployment_value"))


def test_the_accepted_wage_moment_has_no_jump_where_moves_vanish():
    def at(cost):
        solution = (model := economy(0)).replace(moving_cost=0 * model.moving_cost + cost).solve()
        return solution.ee_mean_wage[0, 1], solution.ee_wage_moment[0, 1]

    edge = optimize.bisect(lambda cost: np.isnan(at(cost)[0]) - 0.5, 0, 6e5, xtol=0.1)
    (last, before), (undefined, after) = at(edge - 1), at(edge + 1)
    assert np.isfinite(last) and np.isnan(undefined) and abs(after - before) < 1
    np.testing.assert_allclose(*at(10_000), rtol=1e-12)


def test_a_common_amenity_shifts_values_and_no_flow():
    before, after = given_benefits().solve(), given_benefits(shift=500.0).solve()
    assert_same(after, before)
    np.testing.assert_allclose(after.unemployment_value - before.unemployment_value, 500 / 0.02, rtol=1e-7)


@given(seeds)
def test_relabelling_permutes_and_money_scales(seed):
    p, order = random_parameters(seed), np.random.default_rng(seed).permutation(5)
    p = {name: value[np.ix_(*[order] * np.ndim(value))] if np.ndim(value) else value for name, value in p.items()}
    money = ("wage_floor", "wage_ceiling", "minimum_wage", "reservation_wage", "moving_cost")
    s, other = economy(seed).solve(), economy(**p | {name: 100 * p[name] for name in money}).solve()
    expected = {"population_share": s.population_share[order], "ee_rate": s.ee_rate[np.ix_(order, order)]}
    assert_same(other, expected | {"mean_wage": 100 * s.mean_wage[order]}, [*expected, "mean_wage"])


def test_identical_cities_have_identical_outcomes():
    s = economy(**{name: np.ravel(value)[-2 % np.size(value)] for name, value in random_parameters(0).items()}).solve()
    assert_same(s, {"population_share": 0.2, "mean_wage": s.mean_wage[0]}, ("population_share", "mean_wage"))


def test_in_autarky_each_city_has_the_closed_form_wage_distribution_and_keeps_its_size():
    sizes = np.array([0.4, 0.3, 0.15, 0.1, 0.05])
    model = economy(search_efficiency_unemployed=0.0, search_efficiency_employed=0.0, population=sizes)
    s, wages = model.solve(), np.linspace(18_000, 60_000, 8)[None, :]
    offers = stats.beta(model.offer_alpha[:, None], model.offer_beta[:, None], 6000, 90_000)
    accepted = offers.sf(np.maximum(model.minimum_wage, model.reservation_wage)[:, None])
    hired, ladder = 1 - offers.sf(wages) / accepted, (model.offer_rate_employed / model.separation_rate)[:, None]
    expected = hired / (1 + ladder * accepted * (1 - hired))
    np.testing.assert_allclose(s.wage_distribution(np.tile(wages, (5, 1))), expected, atol=1e-4)
    np.testing.assert_allclose(s.population_share, sizes, rtol=1e-9)
    assert "5 groups" in model.warnings(s)[0]


def test_one_city_without_search_on_the_job_has_mccalls_reservation_wage():
    rates = {"offer_rate_unemployed": 0.9, "offer_rate_employed": 0.0, "separation_rate": 0.13}
    pairs = {"search_efficiency_unemployed": 1, "search_efficiency_employed": 1, "moving_cost": 0}
    model = Mobility(["A"], **rates, **pairs, offer_alpha=2.2, offer_beta=8.0, benefit=6000.0)
    survival = stats.beta(2.2, 8.0, 6000, 90_000).sf
    expected = optimize.brentq(lambda w: w - 6000 - 0.9 / 0.15 * integrate.quad(survival, w, 96_000)[0], 6000, 96_000)
    assert model.solve().reservation_wage[0] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("cost_scale", [0.0, 0.2, 1.0])
def test_congestion_makes_the_smallest_cuts_that_stop_free_moves(cost_scale):
    cost, shift = cost_scale * random_parameters(0)["moving_cost"], np.array([9000, 0, -3000, 5000, 200])
    free, model = (given_benefits(shift=shift, moving_cost=cost, amenities=rule) for rule in ("given", "congestion"))
    assert "no-free-move" in free.warnings(free.solve())[0]
    s = model.solve()
    assert s.converged
    cut, value = np.asarray(model.amenity - s.amenity), np.asarray(s.unemployment_value)
    slack = (value[:, None] + cost - value[None, :] + np.diag(np.full(5, np.inf))).min(axis=0)
    assert cut.max() > 100
    assert cut.min() == pytest.approx(0, abs=1e-3)
    np.testing.assert_allclose(np.minimum(cut, slack), 0, atol=1e-3)
    assert_same(free.replace(amenity=s.amenity).solve(), s)


def test_a_subsidy_for_all_is_a_cut_in_costs_at_a_fiscal_cost():
    model, cost = economy(subsidy_rate_unemployed=0.5, subsidy_rate_employed=0.5), random_parameters(0)["moving_cost"]
    s = model.solve()
    assert_same(s, economy(moving_cost=cost / 2).solve())
    totals = model.tables(s)["aggregates"].iloc[0]
    assert 6000 < totals["subsidy_cost"] / totals["mobility_rate"] < 9000


def test_welfare_is_the_mean_flow_of_payoffs():
    model = economy()
    s = model.solve()
    unemployed = s.population_share * s.unemployment_rate
    employed = s.population_share - unemployed
    moving = np.sum((unemployed[:, None] * s.ue_rate + employed[:, None] * s.ee_rate) * model.moving_cost)
    flow = unemployed @ s.benefit + employed @ s.mean_wage + s.population_share @ s.amenity - moving
    assert model.tables(s)["aggregates"]["welfare"][0] == pytest.approx(float(flow), rel=1e-4)


def test_a_solve_that_runs_out_of_passes_says_so():
    model = economy(numerics=Numerics(max_iterations=2))
    assert not model.solve().converged
    assert "max_iterations" in model.explain_failure(model.solve())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"separation_rate": np.array([0.1, -0.1, 0.1, 0.1, 0.1])}, "separation_rate is -0.1 for city 'Lyon'"),
        ({"search_efficiency_employed": 1.5}, "origin 'Paris', destination 'Lyon'"),
        ({"offer_alpha": np.ones(4)}, "shape"),
        ({"benefit": 0.0}, "Give one"),
        ({"minimum_wage": 1e5}, "wage_ceiling"),
        ({"amenities": "equalised"}, "Did you mean 'equalized'"),
    ],
)
def test_bad_parameters_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        economy(**changes)
