"""No unit and no start changes an estimate, its error, its status or the verdict, under any optimiser."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsearch import (
    POSITIVE,
    LikelihoodProblem,
    LikelihoodSettings,
    MomentConditions,
    MomentProblem,
    Moments,
    MomentSettings,
    Parameter,
    bootstrap,
    estimate_likelihood,
    estimate_moments,
)
from tests.inference.problems import likelihood_problem, moment_problem

OPTIMISERS = ["moments lbfgs", "moments levenberg-marquardt", "moments jaxopt-lbfgsb", "ml lbfgs", "ml bhhh"]


def solved(method, seed, how, rescaled):
    kind, optimizer = method.split()
    if kind == "ml":
        known = likelihood_problem(seed, how, rescaled)
        return known, estimate_likelihood(known.problem, LikelihoodSettings(optimizer=optimizer))
    known = moment_problem(seed, how, rescaled)
    return known, estimate_moments(known.problem, MomentSettings(optimizer=optimizer))


def assert_right(known, found):
    inside, table = ~known.at_bound, found.parameters(errors=found.errors)
    weak = known.errors > 5 * found.space.stretch(known.values * known.units) / known.units
    expected = np.select([known.at_bound, weak & found.space.bounded], ["at bound", "weakly identified"], "estimated")
    assert table["status"].tolist() == expected.tolist()
    misses = np.abs(found.values / known.units - known.values)
    # The tolerance of a thousandth of a standard error grows with the misfit that a binding bound causes.
    misfit = found.point.unit / found.point.noise
    assert (misses[inside] < 0.005 * misfit * known.errors[inside]).all() and (misses[~inside] < 1e-3).all()
    np.testing.assert_allclose(table["std_error"] / known.units, known.errors, rtol=0.01)
    assert not any("secant" in text or "kink" in text for text in found.warnings())


@pytest.mark.parametrize("method", OPTIMISERS)
@pytest.mark.parametrize("how", ["near", "far", "edge"])
def test_every_unit_and_start_gives_the_known_answer(method, how):
    for seed in range(6):
        for rescaled in (False, True) if seed < 2 else (True,):
            known, found = solved(method, seed, how, rescaled)
            assert found.converged, (seed, rescaled)
            assert_right(known, found)


@pytest.mark.slow
@pytest.mark.parametrize("method", OPTIMISERS)
@pytest.mark.parametrize("how", ["near", "far", "edge"])
def test_many_problems_reach_the_answer_or_say_that_they_did_not(method, how):
    results = [solved(method, seed, how, True) for seed in range(100, 200)]
    for known, found in results:
        if found.converged:
            assert_right(known, found)
        else:
            assert set(found.parameters()["status"]) == {"not converged"}
    assert sum(found.converged for _, found in results) >= (100 if how == "near" else 97)


def fit(predict, parameters, data, errors, user_weights=None, **settings):
    moments = Moments(tuple(map(str, range(len(data)))), np.array(data), np.diag(np.square(errors)))
    return estimate_moments(MomentProblem(predict, parameters, moments, user_weights), MomentSettings(**settings))


@pytest.mark.parametrize("unit", [1e-6, 1e9])
def test_a_huge_error_is_weak_only_where_the_moments_bend(unit):
    def predict(x):
        return jnp.array([x[0] / unit, jnp.tanh(x[1] / unit), (x[2] / unit) ** 2])

    start = [Parameter(name, 0.5 * unit) for name in ("straight", "saturating", "squared")]
    found = fit(predict, start, [1.0, 1.02, -0.01], [300.0, 0.05, 0.03])
    assert found.converged and found.status.tolist() == ["estimated", "weakly identified", "weakly identified"]
    assert found.parameters()["std_error"][0] == pytest.approx(300 * unit)
    assert found.values[1] > 4 * unit and abs(found.values[2]) < 1e-2 * unit


def test_a_start_where_every_slope_is_zero_is_left():
    found = fit(
        lambda x: jnp.array([x[0] * x[1], x[1] ** 2]), [Parameter("a", 0.0), Parameter("b", 0.0)], [6, 9.0], [1, 1]
    )
    assert found.converged
    np.testing.assert_allclose(np.abs(found.values), [2, 3], atol=1e-3)


def test_a_slope_that_is_rounding_error_identifies_nothing():
    def predict(x):
        return jnp.array([1.0, 2.0, 3.0]) * jnp.exp(jnp.log(x[0] * x[1]) - jnp.log(x[1]))

    found = fit(
        predict, [Parameter("level", 1.0, POSITIVE), Parameter("idle", 0.7, POSITIVE)], [2.1, 3.9, 6], [0.1] * 3
    )
    assert found.converged and found.status.tolist() == ["estimated", "unidentified"]
    assert found.parameters()["std_error"][0] == pytest.approx(0.1 / np.sqrt(14))


def test_a_moment_with_little_weight_is_still_fitted():
    # Under identity weights the rate adds nothing visible to the objective, beside earnings in dollars.
    start = [Parameter("earnings", 52000.0), Parameter("rate", 0.3, POSITIVE)]
    found = fit(
        lambda x: x[jnp.array([0, 0, 1])], start, [51500, 52500, 0.06], [600, 600, 1e-3], np.eye(3), weights="user"
    )
    assert found.converged
    np.testing.assert_allclose(found.values, [52000, 0.06], rtol=1e-4)


def test_narrower_bounds_leave_a_small_start_alone():
    found = fit(lambda x: x, [Parameter("rate", 2e-6)], [1e-6], [1e-8], bounds={"rate": (0, np.inf)})
    assert found.parameters()["start"][0] == 2e-6 and found.values[0] == pytest.approx(1e-6, abs=1e-3 * 1e-8)


def test_errors_that_assume_a_true_likelihood_are_flagged_in_other_units():
    y = np.random.default_rng(0).normal(52000, 600, 100)
    found = estimate_likelihood(
        LikelihoodProblem(lambda x: -((y - x[0]) ** 2) / 2, [Parameter("mean", 0.0)]),
        LikelihoodSettings(errors="hessian"),
    )
    assert found.values[0] == pytest.approx(y.mean(), abs=0.1) and "depend on the units" in found.warnings()[0]


@pytest.mark.parametrize(
    ("predict", "status"),
    [(lambda x: 2 + x[jnp.array([0, 0])], "at bound"), (lambda x: 0 * x[0] + jnp.ones(2), "unidentified")],
)
def test_an_estimate_with_nothing_to_report_still_has_its_tables(predict, status):
    found = fit(predict, [Parameter("only", 1.0, POSITIVE)], [1.0, 0.5], [0.1, 0.1])
    tables = found.tables()
    assert found.converged and tables["estimates"]["status"].tolist() == [status] and tables["sensitivity"].empty
    assert tables["estimates"]["std_error"].isna().all() and "only" in found.warnings()[0]
    assert len(bootstrap(found, {"replications": 4}).draws) == 4


def test_a_model_with_a_bare_while_loop_is_estimated_and_bootstrapped():
    def root(x):
        return jax.lax.while_loop(lambda y: jnp.abs(y * y - x) > 1e-13, lambda y: (y + x / y) / 2, x + 1)

    y, start = np.random.default_rng(0).normal(3, 1, 100), [Parameter("square", 1.0, POSITIVE)]
    by_likelihood = estimate_likelihood(LikelihoodProblem(lambda x: -((y - root(x[0])) ** 2) / 2, start))
    for found in (by_likelihood, fit(lambda x: root(x[0])[None], start, [y.mean()], [0.1])):
        assert found.converged and found.values[0] == pytest.approx(y.mean() ** 2, abs=1e-3)
        assert bootstrap(found, {"replications": 40}).draws["square"].std() == pytest.approx(0.6, rel=0.3)


@pytest.mark.parametrize("optimizer", ["lbfgs", "levenberg-marquardt"])
def test_conditions_that_are_nearly_alike_are_met_to_a_fraction_of_a_standard_error(optimizer):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(400), rng.integers(1990, 2021, 400)])
    y = x @ [-15.0, 0.008] + rng.normal(size=400)
    conditions = MomentConditions(lambda b: x * (y - x @ b)[:, None], [Parameter("level", 0.0), Parameter("year", 0.0)])
    found = estimate_moments(conditions, MomentSettings(optimizer=optimizer))
    assert found.converged
    assert (np.abs(found.values - np.linalg.lstsq(x, y)[0]) < 0.002 * found.parameters()["std_error"]).all()


@pytest.mark.parametrize("optimizer", ["lbfgs", "bhhh"])
def test_durations_in_any_unit_give_one_weibull_fit_from_one_start(optimizer):
    spells, tables = 3 * np.random.default_rng(0).weibull(1.5, 400), []
    for unit in (1.0, 1e-6, 1e9):
        t, start = unit * spells, [Parameter("shape", 1.0, POSITIVE), Parameter("scale", 1.0, POSITIVE)]
        problem = LikelihoodProblem(
            lambda x, t=t: jnp.log(x[0] / t) + x[0] * jnp.log(t / x[1]) - (t / x[1]) ** x[0], start
        )
        found = estimate_likelihood(problem, LikelihoodSettings(optimizer=optimizer))
        assert found.converged and not found.warnings() and found.point.unit == pytest.approx(1, abs=0.3)
        tables.append(found.parameters()[["estimate", "std_error"]].div([1, unit], axis=0))
    np.testing.assert_allclose(tables[1:], [tables[0]] * 2, rtol=1e-3)
