"""Derivatives, calibration and policy search. All use the bequest-tax economy, to share programs."""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsearch
from jaxsearch.inference.moments import estimate_moments
from jaxsearch.models.lifecycle import households
from jaxsearch.runner.config import read_config
from tests.models.lifecycle.economies import changed, solved
from tests.support import ROOT

pytestmark = pytest.mark.slow
CONFIG = ROOT / "configs" / "lifecycle" / "bequest-tax" / "config.toml"


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return jaxsearch.run(CONFIG, tmp_path_factory.mktemp("bequest-tax"), progress=False)


def test_the_best_bequest_tax_is_that_of_a_grid_search(results):
    model = jaxsearch.load_model(CONFIG, estimate=results.folder)

    def search(taxes):
        welfare = [solved(changed(model, bequest_tax=tax))["summary"]["welfare"] for tax in taxes]
        return taxes[np.argmax(welfare)], max(welfare)

    rough = search(np.linspace(0, 0.6, 13))[0]
    tax, welfare = search(rough + np.linspace(-0.05, 0.05, 21))
    assert 0 < tax < 0.6
    assert results.tables["optimum/policy"]["value"].item() == pytest.approx(tax, abs=0.005)
    gain = results.tables["optimum/gain"].iloc[0]
    assert gain["level"] == pytest.approx(welfare, abs=1e-5)
    interval = results.tables["bootstrap/optimum.gain"].query("outcome == 'change'").iloc[0]
    assert 0 < interval["lower"] < gain["change"] < interval["upper"]


def test_bootstrap_and_sandwich_errors_agree(results):
    assert results.record["stages"]["bootstrap"]["failed"] == 0
    ratio = results.tables["bootstrap/estimates"]["std_error"] / results.tables["estimates"]["std_error"]
    # The standard deviation of 39 draws is known to within 11%.
    np.testing.assert_allclose(ratio, 1, atol=0.35)


def test_calibration_recovers_known_values_and_its_intervals_cover_them():
    config = read_config(CONFIG)
    estimator = config.family.load(config.inputs()).estimator
    problem, truth = estimator.problem(0), np.array([0.06, 1.4])
    assert estimator.space.names == ("ownership_premium", "bequest_weight")

    def estimate(values, start=None):
        found = estimate_moments(
            replace(problem, moments=replace(problem.moments, values=values)), estimator.settings, start
        )
        assert found.converged
        return found

    found = solved(changed(problem.predict.template, ownership_premium=truth[0], bequest_weight=truth[1]))["summary"]
    exact = np.array([found[name] for name in problem.moments.names])
    np.testing.assert_allclose(estimate(exact).values, truth, rtol=1e-3)
    generator, covered = np.random.default_rng(0), []
    for _ in range(15):
        table = estimate(generator.multivariate_normal(exact, problem.moments.covariance), truth).parameters(level=0.8)
        covered += list((table["lower"] < truth) & (truth < table["upper"]))
    # 30 intervals at 80% fall outside this range about once in a hundred times.
    assert 18 <= sum(covered) <= 29


def test_reverse_mode_with_checkpoints_matches_differences_under_vmap(monkeypatch):
    monkeypatch.setattr(households, "MOST_STORED_STATES", 0)
    names = ("bequest_tax", "diversity_quota", "down_payment", "saving_taste_scale", "risk_aversion")
    points = np.array([[0.2, 0.37, 0.3, 0.05, 2.0], [0.1, 0.1, 0.2, 0.06, 1.5]])
    model = changed(jaxsearch.load_model(CONFIG), is_open=False)

    def objective(summary):
        return summary["welfare"] + summary["wealth_gini"] + summary["price_spread"] + summary["budget"]

    def at(point):
        moved = model.replace(**dict(zip(names, point, strict=True)))
        return objective(moved.outcomes(moved.solve())["summary"])

    def by_differences(point):
        def level(x):
            return objective(solved(changed(model, **dict(zip(names, x, strict=True))))["summary"])

        return [(level(point + step) - level(point - step)) / 2e-5 for step in 1e-5 * np.eye(len(names))]

    found = eqx.filter_jit(eqx.filter_vmap(eqx.filter_grad(at)))(jnp.asarray(points))
    assert found[0, 1] != 0 and found[1, 1] == 0, "The quota should bind at the first point alone."
    np.testing.assert_allclose(found, [by_differences(point) for point in points], rtol=1e-3, atol=1e-4)
