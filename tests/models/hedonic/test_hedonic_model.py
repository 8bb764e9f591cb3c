"""Identities of the hedonic model. The 200 households of the reference case serve throughout, to share programs."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

from jaxsearch.models.core.model import evaluate_outcomes, solve
from jaxsearch.models.core.scenarios.changes import Change, Edits, counterfactual_tables, derivative_tables
from jaxsearch.models.hedonic.estimation.estimator import FREE_BY_DEFAULT
from jaxsearch.models.hedonic.estimation.likelihood import HedonicLikelihood, parameter_values
from jaxsearch.numerics.logistic import softplus_and_sigmoid
from jaxsearch.prepare.synthetic.hedonic import TRUTH
from tests.baselines.hedonic import as_numpy, entry_value, log_likelihoods, value_and_gradient
from tests.models.hedonic.hedonic_support import build, case_survey, vector

PUBLISHED = {
    "rent_quadratic": -0.001,
    "attribute_curvature": [1.824, 0.292, 0.351, 0.117, -0.678],
    "attribute_age": [-2.993, -0.442, 0.276, -0.303, 0.440],
    "move_constant": -1.935,
    "move_log_age": -0.209,
}


def outcomes(model):
    return evaluate_outcomes(model, solve(model))


def value_around(model):
    """Return EV_0 as a function of a change in each household's attributes and v, in NumPy."""
    (p, data), tastes = as_numpy(model), jax.device_get(solve(model).tastes)

    def value(change, rent=None):
        z, v = data["attributes"] + change[..., :5], tastes.unobserved_quality + change[..., 5]
        return entry_value(p, data["age"] - data["tenure"], tastes, z, v, model.numerics.horizon, rent)

    return value


def hessians(value, step=1e-3):
    e = step * np.eye(6)
    rows = [[value(a + b) - value(a - b) - value(b - a) + value(-a - b) for a in e] for b in e]
    return np.transpose(rows) / (4 * step**2)


def test_softplus_by_series_is_exact_to_rounding():
    x = np.concatenate([np.linspace(-40, 40, 1001), [-700.0, 700.0, 1e6]])
    surplus, stays = jax.jit(softplus_and_sigmoid)(x)
    np.testing.assert_allclose(surplus, np.logaddexp(x, 0), rtol=2e-15)
    np.testing.assert_allclose(stays, np.exp(-np.logaddexp(-x, 0)), rtol=2e-14)


def test_the_observed_dwelling_maximises_the_value_of_entering():
    value = value_around(build())
    assert np.abs([(value(e) - value(-e)) / 2e-5 for e in 1e-5 * np.eye(6)]).max() < 1e-7
    assert np.linalg.eigvalsh(hessians(value)).max() < 0
    found = minimize(lambda change: -value(change)[1], [0.5, -0.3, 0.2, 0.3, -1.0, 0.2], jac="3-point", tol=1e-9)
    assert np.abs(found.x).max() < 1e-4


def test_the_second_order_check_agrees_with_the_full_hessian():
    model = build(attribute_curvature=[-0.04, -0.04, -0.15, -0.02, -1e-4])
    largest = np.linalg.eigvalsh(hessians(value_around(model))).max(axis=1)
    met, clear = model.findings(solve(model)).met["maximum"], np.abs(largest) > 1e-6
    assert 20 < met.sum() < 180 and clear.sum() > 190
    np.testing.assert_array_equal(met[clear], largest[clear] < 0)
    assert f"For {np.sum(~met)} of 200 households" in model.warnings(solve(model))[0]


def test_at_the_published_values_nobody_is_at_a_maximum():
    model = build(**PUBLISHED)
    solution = solve(model)
    assert solution.converged
    assert model.tables(solution)["admissibility"].set_index("condition").loc["maximum", "share_failing"] == 1


def test_unit_willingness_to_pay_leaves_the_value_unchanged():
    model = build()
    solution, value = solve(model), value_around(model)
    for unit, rise in zip(np.eye(6), model.findings(solution).unit_wtp.T, strict=False):
        np.testing.assert_allclose(value(unit, np.asarray(solution.tastes.entry_rent) + rise), value(0 * unit), 1e-10)
    assert outcomes(model)["aggregates"]["entry_value"] == pytest.approx(value(np.zeros(6)).mean(), rel=1e-12)


@settings(max_examples=10)
@given(st.floats(12, 24), st.floats(-0.025, 0.01), st.floats(-0.6, 0.5), st.floats(0.85, 0.96))
def test_numpy_gives_the_same_three_likelihoods(constant, growth, age_taste, beta):
    model = build(move_constant=constant, relative_rent_growth=growth, age_taste=age_taste, discount_factor=beta)
    found = outcomes(model)
    for sampling, expected in log_likelihoods(*as_numpy(model), model.numerics)[0].items():
        np.testing.assert_allclose(found["households"][f"loglik_{sampling}"], expected, rtol=1e-8, atol=1e-8)
    survival, hazard = (np.asarray(found["hazard"][name]) for name in ("survival", "hazard"))
    np.testing.assert_allclose((survival * (1 - hazard))[:-1], survival[1:], atol=1e-12)
    assert found["aggregates"]["expected_stay"] == pytest.approx(survival @ (1 - hazard))


def test_later_prices_move_tastes_and_no_probability():
    before, after = outcomes(build()), outcomes(build(attribute_prices=[1.208, 0.3, -1.0, 2.0, 0.4]))
    np.testing.assert_allclose(*(x["households"]["loglik_stock"] for x in (before, after)), atol=1e-11)
    assert np.abs(after["attributes"]["unit_wtp"] - before["attributes"]["unit_wtp"])[1:].min() > 0.5
    assert np.abs(after["attributes"]["taste"] - before["attributes"]["taste"])[1:].min() > 0.3


def test_without_drift_the_marginal_utility_is_that_of_the_rent():
    still = {"relative_rent_growth": 0.0, "age_taste": 0.0}
    tastes = solve(build(**still)).tastes
    np.testing.assert_allclose(tastes.taste_scale * tastes.taste_unobserved, 0.268 + 0.02 * case_survey()["rent"])
    linear = still | {"attribute_curvature": np.zeros(5), "attribute_age": np.zeros(5)}
    one, other = (outcomes(build(**linear, rent_linear=x)) for x in (-0.268, -2.0))
    np.testing.assert_allclose(*(x["households"]["move_probability"] for x in (one, other)), atol=1e-10)
    assert one["aggregates"]["rent_discount"] == 0


def test_stock_probabilities_sum_to_one_over_the_window():
    survey, first = case_survey(), 0
    groups = [(25, 31), (50, 16), (65, 1)]  # Entry age, and years in the window.
    for age, years in groups:
        tenure, rows = np.repeat(np.arange(years), 2), survey.index[first : (first := first + 2 * years)]
        survey.loc[rows, survey.columns[5:]] = survey.iloc[1, 5:].tolist()
        survey.loc[rows, ["age", "tenure", "moves"]] = np.column_stack([age + tenure, tenure, [0, 1] * years])
        survey.loc[rows, "rent"] = 7 * 0.985**tenure
    chance = np.exp(np.asarray(outcomes(build(survey))["households"]["loglik_stock"]))
    np.testing.assert_allclose(np.add.reduceat(chance[:first], [0, 62, 94]), 1, rtol=1e-10)


def test_scores_match_finite_differences_and_vanish_for_later_prices():
    model = build()
    names = pd.Index(parameter_values(model)).str.replace(r"\[.*", "", regex=True)
    scores = np.asarray(eqx.filter_jit(HedonicLikelihood(model, "stock").scores)(vector(model)))
    assert not scores[:, names == "attribute_prices"][:, 1:].any() and np.linalg.matrix_rank(scores) == 18
    for warm, families in ((False, list(model.domains())), (True, FREE_BY_DEFAULT)):
        expected = value_and_gradient(*as_numpy(model), model.numerics, "stock", families, warm)[1]
        np.testing.assert_allclose(scores.sum(axis=0)[names.isin(families)], expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("param", ["relative_rent_growth", "attribute_curvature", "move_log_age"])
def test_a_derivative_of_every_outcome_matches_finite_differences(param):
    model = build()

    def scenario(compute, scale):
        return compute(model, solve(model), Edits(model, [Change(param=param, scale=scale)]))

    up, down = (scenario(counterfactual_tables, np.exp(step)) for step in (1e-5, -1e-5))
    found = scenario(derivative_tables, 1)
    assert abs(found["aggregates"]["move_probability"]) > 0.01
    for table, slopes in found.items():
        expected = (up[table].flat() - down[table].flat()) / 2e-5
        np.testing.assert_allclose(slopes.flat(), expected, rtol=1e-5, atol=1e-7, err_msg=table)


def test_a_start_from_other_parameters_changes_no_contribution():
    cold, values = HedonicLikelihood(build(), "stock"), np.asarray(vector(build()))
    warm = cold.solved_at(np.asarray(vector(build(move_constant=15.0, age_taste=0.3))))
    assert np.isfinite(warm.start).all() and np.abs(warm.start - cold.solved_at(values).start).max() > 0.1
    scores = eqx.filter_jit(HedonicLikelihood.scores)
    np.testing.assert_allclose(scores(warm, values), scores(cold, values), rtol=1e-7, atol=1e-7)


def test_weights_act_as_copies():
    survey = case_survey()
    weighted = build(survey.assign(weight=np.where(survey.index < 100, 5.0, 1e-12)), attribute_prices="ols")
    copied = survey.iloc[np.arange(200) % 100].assign(household=survey["household"].to_numpy())
    found, expected = (m.tables(solve(m)) for m in (weighted, build(copied, attribute_prices="ols")))
    for name in ("aggregates", "attributes", "hazard", "likelihood"):
        pd.testing.assert_frame_equal(found[name], expected[name], rtol=1e-6)
    np.testing.assert_allclose(found["ols"]["estimate"][1:], weighted.attribute_prices)


def test_inadmissible_signs_and_impossible_stays_are_explained():
    for changes, message in (
        ({"age_taste": -1.2}, "a better dwelling lowers utility"),
        ({"rent_linear": 0.05}, "a higher rent raises utility"),
        ({"attribute_curvature": [-0.26, -0.04, -0.15, -0.02, -0.004], "attribute_age": np.zeros(5)}, "wrong sign"),
        ({"move_constant": 150.0}, "probability below 1e-10"),
    ):
        model = build(**changes)
        assert any(message in warning for warning in model.warnings(solve(model))), message
    scores = eqx.filter_jit(HedonicLikelihood(build(), "stock").scores)(vector(build(rent_linear=0.05)))
    assert 0 < np.isnan(scores[:, 2]).sum() < 200


def test_an_unsolved_household_is_named_and_gets_no_tastes():
    model = build()
    model = model.replace(households=model.households._replace(rent=model.households.rent.at[6].set(jnp.inf)))
    solution = solve(model)
    assert not solution.converged and np.isnan(solution.tastes.taste_scale).sum() == 1
    assert "1 of 200 households (h0007)" in model.explain_failure(solution)


@pytest.mark.slow
def test_the_model_composes_with_jax_across_blocks():
    survey = case_survey().iloc[np.arange(4400) % 200].assign(household=[f"{i:04}" for i in range(4400)])
    model, points = build(survey), jnp.asarray([-0.02, -0.015])

    def mobility(growth):
        changed = model.replace(relative_rent_growth=growth)
        return changed.outcomes(changed.solve())["aggregates"]["move_probability"]

    values, slopes = eqx.filter_jit(eqx.filter_vmap(eqx.filter_value_and_grad(mobility)))(points)
    up, centre, down = (
        outcomes(build(relative_rent_growth=TRUTH["relative_rent_growth"] + step))["aggregates"]["move_probability"]
        for step in (1e-6, 0, -1e-6)
    )
    assert values[1] == pytest.approx(float(centre), rel=1e-10)
    np.testing.assert_allclose([slopes[1], jax.jit(jax.jacfwd(mobility))(points[1])], (up - down) / 2e-6, rtol=1e-6)
