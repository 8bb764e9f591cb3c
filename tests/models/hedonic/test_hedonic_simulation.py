"""Simulated surveys against the model that they are drawn from."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsearch.models.core.model import evaluate_outcomes, solve
from jaxsearch.models.hedonic.estimation.likelihood import HedonicLikelihood, parameter_values
from jaxsearch.models.hedonic.settings import Simulate
from jaxsearch.models.hedonic.simulate import simulate
from jaxsearch.prepare.synthetic.hedonic import TRUTH, synthetic_survey
from tests.baselines.hedonic import as_numpy, log_likelihoods
from tests.models.hedonic.hedonic_support import build, case_survey, vector


def test_a_cross_section_moves_as_the_model_says_and_biases_least_squares():
    survey = synthetic_survey(households=4000)
    model = build(survey, attribute_prices="ols")
    assert (np.asarray(model.attribute_prices) / TRUTH["attribute_prices"] < 0.9).all()
    p, data = as_numpy(build(survey))
    chance = np.exp(log_likelihoods(p, data | {"moves": np.ones(4000)}, model.numerics)[0]["conditional"])
    assert abs(np.sum(survey["moves"] - chance)) < 3 * np.sqrt(np.sum(chance * (1 - chance)))
    assert survey.equals(synthetic_survey(households=4000))


@pytest.mark.parametrize("growth", [-0.015, 0.0])
def test_a_cohort_survives_as_the_hazard_table_says_with_tastes_held(growth):
    # Young entrants all have the whole window, so only their expected stay weights the draw.
    survey = case_survey().assign(age=lambda rows: 25 + rows["tenure"])
    model = build(survey)
    baseline, found = solve(model), evaluate_outcomes(model, solve(model))["households"]
    exposure = np.exp(np.asarray(found["loglik_flow"] - found["loglik_stock"]))
    changed = model.hold(baseline, {}).replace(relative_rent_growth=jnp.asarray(np.array(growth)))
    settings = Simulate(households=16_000, sampling="flow", entrants="sample")
    cohort = simulate(changed, solve(changed), baseline, settings)["survey"]
    entrants = changed.replace(weights=jnp.asarray(1 / exposure / np.mean(1 / exposure)))
    expected = np.asarray(evaluate_outcomes(entrants, solve(entrants))["hazard"]["survival"])[[1, 3, 10, 30]]
    reached = np.mean(cohort["tenure"].to_numpy()[:, None] >= [1, 3, 10, 30], axis=0)
    assert (np.abs(reached - expected) < 3.5 * np.sqrt(expected * (1 - expected) / 16_000)).all()
    assert cohort.loc[cohort["tenure"] < 30, "moves"].all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("drawn", "sampling", "right"),
    [("stock", "conditional", True), ("stock", "stock", True), ("flow", "flow", True), ("stock", "flow", False)],
)
def test_the_mean_score_at_the_truth_is_zero_under_the_right_likelihood(drawn, sampling, right):
    model = build(synthetic_survey(households=30_000, seed=1, sampling=drawn))
    scores = np.asarray(eqx.filter_jit(HedonicLikelihood(model, sampling).scores)(vector(model)))
    z = dict(zip(parameter_values(model), scores.sum(0) / (np.linalg.norm(scores, axis=0) + 1e-300), strict=True))
    assert (abs(z.pop("relative_rent_growth")) < 3.5) == (sampling == "conditional")
    assert (np.abs(list(z.values())).max() < 3.5) == right
