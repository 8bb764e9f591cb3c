"""Recovering known parameters, from the bundled configs and from fresh surveys."""

import shutil
from itertools import product

import numpy as np
import pandas as pd
import pytest

import jaxsearch
from jaxsearch.inference.likelihood import estimate_likelihood
from jaxsearch.models.core.model import solve
from jaxsearch.models.core.scenarios.changes import Change, Edits, counterfactual_tables
from jaxsearch.models.hedonic.estimation.estimator import fit_tables, likelihood_problem, rough_values
from jaxsearch.models.hedonic.settings import Estimate
from jaxsearch.prepare.synthetic.hedonic import synthetic_survey
from jaxsearch.runner.config import read_config
from jaxsearch.runner.job import Job
from jaxsearch.runner.stages.fitted import Fitted
from jaxsearch.runner.store.writer import state_folder
from tests.baselines.hedonic import as_numpy, log_likelihoods
from tests.models.hedonic.hedonic_support import build, vector
from tests.support import ROOT, copy_case

EXAMPLE = ROOT / "configs" / "hedonic" / "example"


def test_fit_tables_count_one_decision_a_row_or_every_year_of_a_cohort():
    model = build()
    tenure, moves = np.asarray(model.households.tenure), np.asarray(model.households.moves)
    for sampling, decisions in (("stock", 200), ("flow", np.sum(tenure + 1))):
        for table in fit_tables(model, sampling).values():
            assert table["decisions"].sum() == decisions
            assert table["decisions"] @ table["data"] == pytest.approx(moves.sum())
    table = fit_tables(model, "stock")["tenure_fit"]
    expected = pd.read_csv(ROOT / "tests/cases/hedonic-survey/expected/households.csv")["move_probability"]
    np.testing.assert_allclose(table["model"], expected.groupby(tenure).mean(), rtol=1e-6)


def test_a_small_estimate_is_the_peak_of_the_numpy_likelihood_and_near_the_truth():
    truth, free = build(), ["rent_quadratic", "move_constant"]
    settings = Estimate(sampling="stock", optimizer="bhhh", free=free, profile=False)
    start = build(rent_quadratic=-0.015, move_constant=18.0)
    estimate = estimate_likelihood(likelihood_problem(start, settings), settings)
    table = estimate.parameters().assign(truth=vector(truth)).set_index("parameter").loc[free]
    assert estimate.converged and ((table["estimate"] - table["truth"]).abs() < 3 * table["std_error"]).all()

    def log_likelihood(errors):
        model = build(**table["estimate"] + errors * table["std_error"])
        return log_likelihoods(*as_numpy(model), model.numerics)[0]["stock"].sum()

    peak = log_likelihood(np.zeros(2))
    assert all(log_likelihood(0.01 * np.array(step)) < peak for step in product((-1, 0, 1), repeat=2) if any(step))


def effect_of_the_rule(model):
    edits = Edits(model, [Change(param="relative_rent_growth", set=0.0)])
    return float(counterfactual_tables(model, solve(model), edits)["aggregates_change"]["move_probability"])


def least_effect_at_an_end(results):
    """Return the least effect at any end of a parameter's interval, and NumPy's likelihood ratio there."""
    state, stages = state_folder(results.folder, results.record["fingerprint"]), results.record["stages"]
    fit = Fitted(Job(read_config(EXAMPLE / "config.toml")), state, stages).fit
    model = min(map(fit.model, fit.extremes()), key=effect_of_the_rule)
    there = log_likelihoods(*as_numpy(model), model.numerics)[0]["stock"].sum()
    return effect_of_the_rule(model), 2 * (stages["estimate"]["log_likelihood"] - there)


@pytest.mark.slow
def test_the_example_recovers_the_truth(tmp_path):
    results = jaxsearch.run(EXAMPLE / "config.toml", tmp_path, progress=False)
    table = results.tables["estimates"].merge(pd.read_csv(EXAMPLE / "truth.csv")).query("status == 'estimated'")
    assert len(table) == 15 and ((table["estimate"] - table["value"]).abs() < 3 * table["std_error"]).all()
    # This survey has two peaks, and the start from the data leads BHHH to the lower one.
    assert results.tables["starts"]["log_likelihood"].diff()[1] > 1
    fit = results.tables["tenure_fit"]
    assert ((fit["data"] - fit["model"]).abs() < 3.5 * fit["std_error"]).all()
    change = results.tables["delta/no_discount.aggregates_change"].set_index("outcome")
    effect = change.loc["move_probability"]
    assert effect["lower"] < effect["estimate"] - 3 * effect["std_error"]
    # The interval reaches down to the least effect that the data do not reject, near the lower peak, and no further.
    least, ratio = least_effect_at_an_end(results)
    inflation = (results.tables["standard_errors"].eval("robust / hessian") ** 2).max()
    assert effect["lower"] == pytest.approx(least, rel=1e-6)
    assert 0.95 * 3.84 < ratio < 1.05 * 3.84 * inflation
    assert effect["lower"] < effect_of_the_rule(build(pd.read_csv(EXAMPLE / "households.csv"))) < effect["upper"]
    assert results.tables["no_discount/survey_summary"]["mean_tenure"][0] < results.tables["survey"]["tenure"].mean()
    assert "Willingness to pay" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_the_bootstrap_regresses_the_prices_again(tmp_path):
    config = shutil.copytree(EXAMPLE, tmp_path / "example") / "bootstrap.toml"
    config.write_text(config.read_text().replace("replications = 99", "replications = 6"))
    tables = jaxsearch.run(config, tmp_path / "out", progress=False).tables
    prices = tables["estimates"]["status"] == "first step"
    np.testing.assert_allclose(tables["estimates"].loc[prices, "estimate"], tables["ols"]["estimate"][1:])
    ratio = tables["bootstrap/estimates"]["std_error"][prices].to_numpy() / tables["ols"]["std_error"][1:]
    assert 0.5 < ratio.mean() < 2


@pytest.mark.slow
def test_intervals_cover_the_truth():
    # Six of the fifteen parameters miss together along the ridge, so few surveys give only a rough share.
    covered, settings = [], Estimate(sampling="stock", optimizer="bhhh")
    for seed in range(100, 104):
        model = build(synthetic_survey(seed=seed))
        estimate = estimate_likelihood(likelihood_problem(model.replace(**rough_values(model)), settings), settings)
        assert estimate.converged
        table = estimate.parameters().assign(truth=vector(model)).query("status != 'fixed'")
        covered += list(table["truth"].between(table["lower"], table["upper"]))
    assert len(covered) == 60 and np.mean(covered) > 0.85


@pytest.mark.slow
def test_an_inadmissible_start_names_the_households(tmp_path):
    config = copy_case(
        "hedonic-survey", tmp_path, "[estimate]\nstart = { attribute_curvature = -0.26, attribute_age = 0 }"
    )
    with pytest.raises(jaxsearch.ConvergenceError, match=r"no likelihood. For \d+ of 200 households \(h0.*wrong sign"):
        jaxsearch.run(config, tmp_path / "out", progress=False)
