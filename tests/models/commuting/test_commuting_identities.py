"""Identities and limits. They use the reference cases' models, whose programs are compiled anyway."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxsearch
from jaxsearch.models.commuting.inversion import CrossSection, employment_probabilities, invert
from jaxsearch.models.commuting.model import Commuting
from jaxsearch.models.commuting.shutdown import wage_limits
from jaxsearch.models.core.model import evaluate_outcomes, solve
from jaxsearch.models.core.scenarios.changes import Change, Edits, derivative_tables
from tests.baselines.commuting import as_numpy, damped_iteration, exact_hat_flows, newton
from tests.support import CASES, copy_case


def results(model):
    solution = solve(model)
    assert solution.converged
    tables = evaluate_outcomes(model, solution).values()
    return {name: np.asarray(value) for table in tables for name, value in zip(table.names, table.values, strict=True)}


def scaled(model, name, index, factor):
    values = np.array(getattr(model, name))
    values[index] *= factor
    return model.replace(**{name: jnp.asarray(values)})


def edit_table(folder, name, change):
    text = dict.fromkeys(("location", "residence", "workplace"), str)
    change(pd.read_csv(folder / f"{name}.csv", dtype=text)).to_csv(folder / f"{name}.csv", index=False)


def test_the_inverted_baseline_is_an_equilibrium_that_matches_the_data(fitted, observed):
    for model, case, keys in ((fitted, "levels", ["workplace"]), (observed, "hat", ["residence", "workplace"])):
        solution = solve(model)
        assert solution.iterations == 0 and solution.residual < 1e-12
        data = pd.read_csv(CASES / f"commuting-{case}" / "flows.csv", dtype={"residence": str, "workplace": str})
        wanted, found = (x.groupby(["skill", *keys])["employed"].sum() for x in (data, model.tables(solution)["flows"]))
        assert_allclose(found, wanted.reindex(found.index, fill_value=0), rtol=1e-11)


def test_written_fundamentals_return_the_fitted_baseline(fitted, tmp_path):
    config, tables = copy_case("commuting-levels", tmp_path), fitted.tables(solve(fitted))
    config.write_text(config.read_text().replace('flows = "flows.csv"\n', ""))
    edit_table(tmp_path, "markets", lambda markets: markets.drop(columns="unemployed").merge(tables["fundamentals"]))
    edit_table(tmp_path, "skills", lambda skills: skills.merge(tables["calibration"]))
    model = jaxsearch.load_model(config)
    assert solve(model).iterations > 2
    found = results(model)
    for name, wanted in results(fitted).items():
        assert_allclose(found[name], wanted, rtol=1e-8, err_msg=name)


def test_observed_flows_equal_exact_hat_algebra(observed):
    before, changed = results(observed), scaled(observed, "wage", (0, [0, 2]), 1.1)
    hat = np.asarray(changed.wage) / np.asarray(observed.wage)
    wanted = exact_hat_flows(as_numpy(observed), before["employed"], before["employment_probability"], hat)
    assert (wanted == 0).any()
    assert_allclose(results(changed)["employed"], wanted, rtol=1e-10)


@pytest.mark.parametrize("method", [damped_iteration, newton])
def test_the_solver_agrees_with_the_numpy_baselines(fitted, method):
    before, changed = results(fitted), scaled(fitted, "wage", (0, 0), 1.05)
    probability, price, _ = method(as_numpy(changed), before["employment_probability"], before["housing_price"])
    assert solve(changed).iterations <= 6
    assert_allclose(results(changed)["employment_probability"], probability, rtol=1e-9)
    assert_allclose(results(changed)["housing_price"], price, rtol=1e-9)


def test_flows_from_the_model_need_no_pair_amenity(fitted):
    found = results(fitted)
    probability, at_floor = employment_probabilities(
        found["employed"], found["residents"] - found["employed_residents"]
    )
    assert not at_floor.any()
    assert_allclose(probability, found["employment_probability"], rtol=1e-10)
    data = CrossSection(found["employed"], probability, *(getattr(fitted, name) for name in CrossSection._fields[2:]))
    model = eqx.filter_jit(invert)(data, fitted.frechet_shape, "observed")
    assert_allclose(model.pair_amenity, 1, rtol=1e-9)
    for name in fitted.domains():
        assert_allclose(getattr(model, name), getattr(fitted, name), rtol=1e-9)


def test_calibration_targets_move_no_allocation(fitted, tmp_path):
    config = copy_case("commuting-levels", tmp_path)
    config.write_text(config.read_text().replace("[params]", "[params]\nvacancy_filling_rate = 0.7"))
    edit_table(tmp_path, "skills", lambda skills: skills.assign(separation_rate=2 * skills["separation_rate"]))
    other, wanted = (results(scaled(model, "wage", (0, 0), 1.1)) for model in (jaxsearch.load_model(config), fitted))
    assert_allclose(other.pop("tightness"), wanted["tightness"] * 2 * 1.3 / 0.7, rtol=1e-9)
    for name, values in other.items():
        assert_allclose(values, wanted[name], rtol=1e-9, err_msg=name)


@given(
    rise=st.floats(0.7, 1.1),
    shape=st.floats(1.5, 30),
    housing=st.floats(0.1, 0.7),
    matching=st.floats(0.3, 0.7),
    returns=st.floats(0.8, 1.0),
    place=st.integers(0, 4),
)
def test_the_books_balance_far_from_the_baseline(fitted, rise, shape, housing, matching, returns, place):
    constants = {"frechet_shape": shape, "housing_share": housing, "matching_elasticity": matching}
    constants["returns_to_scale"] = returns if returns > 0.99 else 1.0
    model = scaled(fitted, "wage", (0, place), rise).replace(
        **{k: jnp.asarray(np.float64(x)) for k, x in constants.items()}
    )
    found, m = results(model), as_numpy(model)
    assert_allclose([found["searchers"].sum(1), found["residents"].sum(1)], [m.labor_force] * 2, rtol=1e-12)
    bill = m.wage * (1 + found["recruiting_markup"]) * found["employment"]
    terms = m.productivity * found["employment"] ** 0.5
    assert_allclose(bill, m.returns_to_scale * found["output"] * terms / terms.sum(0), rtol=1e-9)
    assert_allclose(
        found["housing_price"] * m.land, housing * found["mean_income"] * found["residents"].sum(0), rtol=1e-9
    )


@pytest.mark.parametrize("amenity", ["residence_amenity", "workplace_amenity"])
def test_scaling_an_amenity_moves_only_utility(fitted, amenity):
    found = results(scaled(fitted, amenity, 1, 2.0**9))
    for name, wanted in results(fitted).items():
        moves = name.endswith("utility") and not name.startswith("incumbent")
        assert_allclose(found[name], wanted * [1, 2, 1] if moves else wanted, rtol=1e-10, err_msg=name)


def test_frechet_draws_reproduce_choices_and_utilities(fitted):
    found, m, random = results(fitted), as_numpy(fitted), np.random.default_rng(0)
    p, wage, benefit, draws = found["employment_probability"][0], m.wage[0], m.benefit[0][:, None], 200_000
    scale = np.outer(m.residence_amenity[0], m.workplace_amenity[0])
    taste = (scale / random.standard_exponential((draws, 5, 5))) ** (1 / m.frechet_shape)
    taste /= found["housing_price"][:, None] ** m.housing_share
    utility = (taste * (p * wage + (1 - p) * benefit) / (1 + p * m.commuting_cost)).reshape(draws, -1)
    choice = utility.argmax(axis=1)
    home, work = np.divmod(choice, 5)
    hired, chosen = random.random(draws) < p[work], taste[np.arange(draws), home, work]
    assert_allclose(np.bincount(choice) / draws, (found["employed"][0] / p).ravel() / m.labor_force[0], atol=3e-3)
    simulated = [
        utility.max(axis=1).mean(),
        (chosen * wage[work] / (1 + m.commuting_cost[home, work]))[hired].mean(),
        (chosen * benefit[home, 0])[~hired].mean(),
    ]
    assert_allclose(simulated, [found[f"{x}_utility"][0] for x in ("search", "employed", "unemployed")], rtol=3e-3)


@pytest.mark.parametrize("name", Commuting.domains())
def test_derivatives_match_differences_and_the_effects_add_up(observed, name):
    axis = Commuting.domains()[name].axes[-1]
    edits = Edits(observed, [Change(param=name, where={axis: [observed.labels[axis][0]]}, scale=1)])
    tables = derivative_tables(observed, solve(observed), edits).values()
    found = {key: np.asarray(value) for table in tables for key, value in zip(table.names, table.values, strict=True)}
    up, level, down = (results(scaled(observed, name, (..., 0), np.exp(step))) for step in (1e-5, 0, -1e-5))
    for key in level:
        difference = (up[key] - down[key]) / 2e-5
        assert_allclose(found[key], difference, rtol=1e-5, atol=1e-5 * np.abs(level[key]).max(), err_msg=key)
    used = level["employed"] > 0
    effects = sum(found[f"{part}_effect"] for part in ("wage", "employment", "housing", "other"))
    assert_allclose(effects[used], found["employed"][used] / level["employed"][used], atol=1e-10)
    assert np.isnan(found["total"][~used]).all()


@pytest.mark.parametrize(("way", "kept"), [(0.3, 0.90), (0.8, 0.51), (0.97, 0.03), (0.9999, 0.0)])
def test_jobs_vanish_on_the_way_to_the_shutdown_limit(fitted, way, kept):
    limit = wage_limits(fitted)[0, 0] / float(fitted.wage[0, 0])
    jobs = [results(scaled(fitted, "wage", (0, 0), x))["employment"][:, 0].sum() for x in (1, 1 + way * (limit - 1))]
    assert jobs[1] / jobs[0] == pytest.approx(kept, abs=0.006)


def test_past_the_limit_there_is_no_equilibrium_unless_returns_fall(fitted, observed):
    past = scaled(fitted, "wage", (0, 0), 1.001 * wage_limits(fitted)[0, 0] / float(fitted.wage[0, 0]))
    assert not solve(past).converged
    with pytest.raises(jaxsearch.InputError, match="location '01' would have no jobs"):
        past.validate()
    assert np.isinf(wage_limits(observed)).all() and solve(scaled(observed, "wage", (0, 0), 2.0)).converged


@pytest.mark.slow
@pytest.mark.parametrize("substitution", [0.5, 3.0])
def test_transforms_pass_through_the_inversion_and_the_equilibrium(observed, substitution):
    found = results(observed)
    fields = (getattr(observed, name) for name in CrossSection._fields[2:])
    data = CrossSection(jnp.asarray(found["employed"]), jnp.asarray(found["employment_probability"]), *fields)

    def jobs(shape):
        model = invert(data, shape, substitution_elasticity=substitution)
        model = model.replace(wage=model.wage.at[0, 0].multiply(1.02))
        return jnp.sum(model.search(model.solve()).searchers[0, 1:, 0])

    down, level, up = jax.jit(jax.vmap(jobs))(9.0 + jnp.array([-1e-2, 0, 1e-2]))
    assert_allclose([jax.jit(f(jobs))(9.0) for f in (jax.grad, jax.jacfwd)], (up - down) / 2e-2, rtol=1e-5)
    assert_allclose(jax.jit(jax.hessian(jobs))(9.0), (up - 2 * level + down) / 1e-4, rtol=1e-3)


def test_a_model_from_arrays_has_gradients_under_vmap():
    ones = np.ones((1, 2))
    fields = dict.fromkeys(("labor_force", "separation_rate", "matching_efficiency"), (1.0,))
    fields |= {"benefit": 0 * ones, "residence_amenity": ones, "workplace_amenity": ones, "productivity": 1.2 * ones}
    fields |= {"land": [1, 2], "commuting_cost": [[0, 0.1], [0.1, 0]], "recruiters_per_vacancy": [0.05]}

    def log_odds(wage):
        return Commuting(wage=wage * ones, frechet_shape=5, **fields).solve().log_odds[0, 0]

    # With one skill and constant returns, productivity alone pins the mark-up: 1.2^2 = w (1 + 0.05 odds).
    wages = np.array([1.0, 1.3])
    value, slope = jax.jit(jax.vmap(jax.value_and_grad(log_odds)))(wages)
    assert_allclose(value, np.log((1.44 / wages - 1) / 0.05), rtol=1e-9)
    assert_allclose(slope, -1.44 / wages / (1.44 - wages), rtol=1e-9)
    with pytest.raises(
        jaxsearch.InputError, match=r"land has shape \(3,\); it must be one number, or have shape \(2,\)"
    ):
        Commuting(wage=ones, frechet_shape=5, **fields | {"land": [1, 2, 3]})
