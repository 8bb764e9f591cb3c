import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxsearch import ConvergenceError, InputError, Regions
from jaxsearch.models.core.model import evaluate_outcomes, solve
from jaxsearch.models.regions.estimation import gravity
from jaxsearch.prepare.synthetic.regions import synthetic_country
from tests.baselines.regions import accelerated_levels, as_numpy, changes_between, damped_changes

SIZE = 8
# At the defaults h / (1 + delta) equals 1 / eps, which would hide a mix-up.
EPS, H, DELTA, NU, SIGMA = 3.5, 0.35, 0.7, 0.03, 5.0
CONSTANTS = {
    "frechet_shape": EPS,
    "housing_share": H,
    "housing_supply_elasticity": DELTA,
    "agglomeration_elasticity": NU,
    "substitution_elasticity": SIGMA,
}
FUNDAMENTALS = list(Regions.domains())


@pytest.fixture(scope="module")
def data():
    found, random = synthetic_country(SIZE), np.random.default_rng(1)
    workers = found.workers * ((random.random((SIZE, SIZE)) > 0.2) | np.eye(SIZE, dtype=bool))
    return found._replace(workers=workers, distance_km=found.distance_km * random.uniform(0.8, 1.2, (SIZE, SIZE)))


@pytest.fixture(scope="module")
def model(data):
    return Regions(*data, **CONSTANTS)


def results(model):
    solution = solve(model)
    assert solution.converged
    tables = evaluate_outcomes(model, solution).values()
    return {name: np.asarray(table[name]) for table in tables for name in table.names}


def shocked(model, seed, names=FUNDAMENTALS, spread=0.1):
    random, changes = np.random.default_rng(seed), {}
    for name in names:
        factor = random.lognormal(0, spread, getattr(model, name).shape)
        changes[name] = getattr(model, name) * (factor ** (1 - np.eye(SIZE)) if name.endswith("cost") else factor)
    return model.replace(**changes)


def test_the_baseline_is_the_data(data, model):
    found = results(model)
    assert solve(model).iterations == 1 and (data.workers == 0).any()
    for name in ("wage", "workers", "housing_price"):
        assert_allclose(found[name], getattr(data, name), rtol=1e-10)
    assert_allclose(found["welfare"], 1, rtol=1e-12)


def test_fitted_flows_keep_the_margins_and_follow_distance_alone(data):
    workers = results(Regions(*data, baseline_flows="fitted", **CONSTANTS))["workers"]
    for axis in (0, 1):
        assert_allclose(workers.sum(axis), data.workers.sum(axis), rtol=1e-9)
    assert np.linalg.matrix_rank(workers * data.distance_km ** (EPS * 0.47), rtol=1e-10) == 1


@given(st.integers(0, 10**6))
def test_markets_clear_and_sufficient_statistics_hold_after_any_shock(model, seed):
    changed = shocked(model, seed, spread=0.2)
    old, new = results(model), results(changed)
    assert_allclose(new["value"].sum(axis=1), new["wage"] * new["employment"], rtol=1e-9)
    assert_allclose(new["value"].sum(axis=0), new["mean_income"] * new["residents"], rtol=1e-9)
    assert_allclose([new["employment"].sum(), new["residents"].sum()], old["workers"].sum(), rtol=1e-12)
    assert_allclose(new["wage"].mean(), old["wage"].mean(), rtol=1e-10)
    assert_allclose(new["housing_stock"] * new["housing_price"], H * new["value"].sum(axis=0), rtol=1e-10)
    assert_allclose(new["housing_capacity"] / old["housing_stock"], changed.housing_supply / model.housing_supply)

    used = old["workers"] > 0
    hat = {name: new[name] / np.where(old[name] > 0, old[name], np.nan) for name in old}
    productivity, _, amenity, cost, _ = changes_between(as_numpy(model), as_numpy(changed))
    living = hat["price_index"] ** (1 - H) * hat["housing_price"] ** H
    by_pair = (amenity / hat["workers"]) ** (1 / EPS) * hat["wage"] / (cost * living[:, None])
    assert_allclose(by_pair[used], new["welfare"], rtol=1e-9)
    varieties = hat["employment"] ** (1 + NU * (SIGMA - 1)) / hat["own_trade_share"]
    assert_allclose(hat["price_index"], varieties ** (1 / (1 - SIGMA)) * hat["wage"] / productivity, rtol=1e-9)


@pytest.mark.parametrize(
    ("name", "power"), [("productivity", 1 - H), ("housing_supply", H / (1 + DELTA)), ("amenity", 1 / EPS)]
)
def test_a_change_everywhere_moves_only_welfare(model, name, power):
    old, new = results(model), results(model.replace(**{name: 1.7 * getattr(model, name)}))
    assert_allclose(new["welfare"], 1.7**power, rtol=1e-10)
    for outcome in ("workers", "wage"):
        assert_allclose(new[outcome], old[outcome], rtol=1e-9)


def test_a_commuting_cost_acts_as_an_amenity(model):
    dearer = results(model.replace(commuting_cost=model.commuting_cost.at[0].mul(1.3)))
    duller = results(model.replace(amenity=model.amenity.at[0].mul(1.3**-EPS)))
    assert_allclose(dearer["workers"], duller["workers"], rtol=1e-9)


@pytest.mark.parametrize("units", [(1e9, 1, 1, 1), (1, 1e-7, 1, 1), (1e-6, 1e3, 1e3, 1e8)])
def test_units_move_no_relative_change(data, model, units):
    other = Regions(*(unit * x for unit, x in zip(units, data, strict=True)), **CONSTANTS)
    for name in ("welfare", "wage", "employment", "housing_price"):
        ratios = [results(shocked(x, 0))[name] / results(x)[name] for x in (model, other)]
        assert_allclose(*ratios, rtol=1e-9)


def test_inverting_a_scenario_returns_the_same_fundamentals(data, model):
    new = results(shocked(model, 0, ["commuting_cost"]))
    again = Regions(new["wage"], new["workers"], data.distance_km, new["housing_price"], **CONSTANTS)
    assert_allclose(again.productivity, model.productivity, rtol=1e-9)
    assert_allclose(again.housing_supply, model.housing_supply, rtol=1e-9)


def test_both_numpy_solvers_agree(data, model):
    changed, trade = shocked(model, 2), results(model)["value"]
    before, after, found = as_numpy(model), as_numpy(changed), results(changed)
    hats = damped_changes(after, data.wage, data.workers, (trade / trade.sum(0)).T, changes_between(before, after))
    for wage, welfare, _ in (hats, accelerated_levels(after)):
        assert_allclose([*wage, welfare], [*found["wage"], found["welfare"]], rtol=1e-8)


def test_elasticities_match_finite_differences_away_from_the_baseline(model):
    model = shocked(model, 3)
    found = model.elasticities(solve(model))
    for i in range(SIZE):
        up, down = (results(model.replace(productivity=model.productivity.at[i].mul(np.exp(x)))) for x in (1e-4, -1e-4))
        for name in found.names:
            assert_allclose(found[name][i], np.log(up[name][i] / down[name][i]) / 2e-4, rtol=1e-6)


@pytest.mark.parametrize("mode", [jax.jacrev, pytest.param(jax.jacfwd, marks=pytest.mark.slow)])
def test_derivatives_pass_through_the_inversion_and_a_scenario(data, mode):
    def welfare(x):
        model = Regions(*data, **CONSTANTS | {"frechet_shape": x[0], "substitution_elasticity": x[1]})
        model = model.replace(trade_cost=model.trade_cost.at[0, 1:].mul(x[2]), amenity=model.amenity.at[1].mul(2))
        return evaluate_outcomes(model, solve(model))["summary"]["welfare"]

    point = np.array([EPS, SIGMA, 0.8])
    differences = [(welfare(point + step) - welfare(point - step)) / 2e-4 for step in 1e-4 * np.eye(3)]
    assert_allclose(jax.jit(mode(welfare))(point), differences, rtol=1e-5)


def test_ppml_is_exact_on_flows_without_noise(data):
    workers = np.outer(data.wage, data.housing_price) * data.distance_km**-2.5
    assert_allclose(gravity(data._replace(workers=workers), True).coefficients, 2.5, rtol=1e-9)


@pytest.mark.slow
def test_jackknife_intervals_cover_the_true_decay():
    fits = [gravity(synthetic_country(25, seed), True) for seed in range(300)]
    covered = [abs(x.coefficients[0] - 5 * 0.47) < 1.96 * x.jackknife_covariance[0, 0] ** 0.5 for x in fits]
    assert 0.91 < np.mean(covered) < 0.99


def test_strong_agglomeration_and_a_country_cut_in_two_are_flagged(data, model):
    assert model.warnings(solve(model)) == []
    for nu, flagged in ((0.245, False), (0.247, True)):
        strong = Regions(*data, agglomeration_elasticity=nu)
        assert any("several equilibria" in text for text in strong.warnings(solve(strong))) == flagged
    wall = np.where(np.not_equal.outer(np.arange(SIZE) > 5, np.arange(SIZE) > 5), 1000, 1)
    no_goods = model.replace(trade_cost=wall * model.trade_cost)
    closed = no_goods.replace(commuting_cost=wall * model.commuting_cost)
    assert no_goods.warnings(solve(no_goods)) == []
    assert "between 6, 7 and the rest" in closed.warnings(solve(closed))[0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"wage": -np.ones(SIZE)}, "wage is -1 for '0'"),
        ({"distance_km": 1 - np.eye(SIZE)}, "distance_km is 0 for '0' and '0'"),
        ({"workers": np.ones((SIZE, 3))}, "workers has shape"),
        ({"workers": np.triu(np.ones((SIZE, SIZE)), 1)}, "leaves '0' without jobs"),
        ({"frechet_shape": 1}, "frechet_shape is 1; it must be above 1"),
        ({"frechet": 3}, "Did you mean 'frechet_shape'"),
        ({"baseline_flows": "fit"}, "baseline_flows is 'fit'"),
        ({"locations": "a" * SIZE}, "a name of its own"),
    ],
)
def test_the_constructor_names_bad_input(data, change, message):
    with pytest.raises(InputError, match=message):
        Regions(**data._asdict() | change)


def test_an_inversion_that_stops_short_is_an_error(data):
    with pytest.raises(ConvergenceError, match="max_iterations"):
        Regions(*data, numerics={"max_iterations": 2})
