import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsearch.models.core.scenarios.changes import Change, Edits, counterfactual_tables, derivative_tables
from tests.models.mobility.economies import economy, given_benefits

CLOSURES = {
    "equalized": lambda: economy(subsidy_rate_unemployed=0.2, subsidy_rate_employed=0.1),
    "given": lambda: given_benefits(shift=np.array([200, -200, 0, 100, 50]), subsidy_rate_unemployed=0.2),
    "congestion": lambda: given_benefits(shift=np.array([9000, 0, -3000, 5000, 200]), amenities="congestion"),
}


def summary(model):
    s = model.solve()
    parts = (s.population_share, s.ue_rate, s.ee_rate, s.ee_mean_wage, s.wage_quantiles(jnp.array([0.1, 0.5])))
    return sum(jnp.sum(jnp.log(x) * jnp.cos(jnp.arange(x.size).reshape(x.shape))) for x in parts)


def direction(model, name):
    value = np.asarray(getattr(model, name))
    return value * np.random.default_rng(0).uniform(0.5, 1.5, value.shape)


def difference(model, name):
    up, down = (model.replace(**{name: getattr(model, name) + h * direction(model, name)}) for h in (1e-5, -1e-5))
    return float(summary(up) - summary(down)) / 2e-5


@pytest.mark.parametrize("closure", ["equalized", "given", pytest.param("congestion", marks=pytest.mark.slow)])
def test_the_gradient_in_every_parameter_matches_finite_differences(closure):
    model = CLOSURES[closure]()
    gradient = eqx.filter_jit(eqx.filter_grad(summary))(model)
    for name in model.domains():
        slope = np.sum(getattr(gradient, name) * direction(model, name))
        assert slope == pytest.approx(difference(model, name), rel=1e-4, abs=2e-5), name


def test_jacfwd_under_vmap_matches_finite_differences():
    model = CLOSURES["equalized"]()
    costs = jnp.array([0.5, 1.0])[:, None, None] * model.moving_cost
    slopes = jax.jit(jax.vmap(jax.jacfwd(lambda cost: summary(model.replace(moving_cost=cost)))))(costs)
    for cost, slope in zip(costs, slopes, strict=True):
        changed = model.replace(moving_cost=cost)
        expected = difference(changed, "moving_cost")
        assert np.sum(slope * direction(changed, "moving_cost")) == pytest.approx(expected, rel=1e-4)


def scenario(model, compute, **change):
    return compute(model, model.solve(), Edits(model, [Change(**change)]))


@pytest.mark.parametrize("param", ["minimum_wage", "benefit", "reservation_wage", "offer_rate_unemployed"])
def test_where_the_minimum_wage_just_binds_a_derivative_is_the_mean_of_both_sides(param):
    model, where = economy(reservation_wage=None), {"city": ["Lyon"]}
    up, down = (scenario(model, counterfactual_tables, param=param, where=where, scale=1 + h) for h in (1e-4, -1e-4))
    found = scenario(model, derivative_tables, param=param, where=where, scale=1)
    for table in ("cities", "pairs"):
        columns = (found[table].names, found[table].values, up[table].values, down[table].values)
        for name, slope, a, b in zip(*columns, strict=True):
            expected = (a - b) / 2e-4
            tolerance = 5e-3 * np.abs(expected).max() + 1e-5 * np.abs(a).max()
            np.testing.assert_allclose(slope, expected, atol=tolerance, err_msg=name)
    assert "5 cities" in model.kinks(model.solve())[0]


def test_a_null_change_returns_the_baseline_and_changes_apply_in_order():
    model = economy()
    tables = scenario(model, counterfactual_tables, param="moving_cost", scale=1)
    for level, change in zip(tables["cities"].values, tables["cities_change"].values, strict=True):
        np.testing.assert_allclose(change, 0, atol=1e-8 * np.abs(level).max())
    changes = [
        Change(param="moving_cost", set=100),
        Change(param="moving_cost", scale=3, where={"origin": ["Lyon"]}),
        Change(param="moving_cost", add=1, where={"destination": "Paris"}),
    ]
    assert Edits(model, changes).apply(model).moving_cost[:2, :3].tolist() == [[0, 100, 100], [301, 0, 300]]


@pytest.mark.parametrize(("factor", "most_passes"), [(1.0, 3), (1.05, 40), (4.0, 200)])
def test_a_scenario_finds_the_same_equilibrium_from_the_baseline_as_from_nothing(factor, most_passes):
    model = economy()
    changed = model.hold(model.solve(), {}).replace(offer_rate_unemployed=factor * model.offer_rate_unemployed)
    warm, cold = changed.solve(), changed.replace(guess=None).solve()
    assert warm.converged and cold.converged and warm.iterations <= most_passes
    for name in ("reservation_wage", "unemployment_value", "population_share", "mean_wage"):
        np.testing.assert_allclose(getattr(warm, name), getattr(cold, name), rtol=1e-7)


def test_congestion_can_adjust_again_and_give_back_its_cuts():
    model = CLOSURES["congestion"]()
    baseline = model.solve()
    dearer = Change(param="moving_cost", scale=1.2)
    held = Edits(model, [dearer]).after(model, baseline).solve()
    adjusted = Edits(model, [dearer, Change(param="amenities", set="congestion")]).after(model, baseline).solve()
    np.testing.assert_allclose(held.amenity, baseline.amenity)
    np.testing.assert_allclose(adjusted.amenity, model.replace(moving_cost=1.2 * model.moving_cost).solve().amenity)
    assert np.max(adjusted.amenity - baseline.amenity) > 10
