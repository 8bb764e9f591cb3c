"""The bundled experiments at full size, and the coverage of their intervals."""

import numpy as np
import pandas as pd
import pytest

import jaxsearch
from experiments.schmutz_sidibe.printed import prepare_printed
from jaxsearch.cli import main
from jaxsearch.models.core.scenarios.changes import Change, Edits, counterfactual_tables
from jaxsearch.prepare.synthetic.mobility import french_economy, prepare_synthetic
from jaxsearch.results import table_text
from jaxsearch.runner.examples import bundled
from scripts.fit_real_mobility import LARGEST_GAP, measure_fit, write_case
from tests.support import public_data


def test_the_printed_tables_are_those_of_their_script():
    prepared, folder = prepare_printed(), bundled()["mobility/france-printed"]
    assert (folder / "config.toml").read_text() == prepared.config
    assert all((folder / f"{name}.csv").read_text() == table_text(table) for name, table in prepared.tables.items())
    assert prepared.tables["flows"].set_index(["origin", "destination"])["ee_moves"]["Grenoble", "Lyon"] == 160


def test_the_experiment_with_given_parameters_converges(tmp_path):
    assert jaxsearch.run(bundled()["mobility/given-parameters"] / "config.toml", tmp_path, progress=False).converged


@pytest.mark.slow
def test_at_the_papers_size_intervals_cover_and_the_bootstrap_agrees(tmp_path):
    folder = bundled()["mobility/france-100"]
    results = jaxsearch.run(folder / "config.toml", tmp_path, progress=False)
    table = results.tables["estimates"].merge(pd.read_csv(folder / "truth.csv")).query("status != 'fixed'")
    assert len(table) == 911
    assert 0.92 <= table["value"].between(table["lower"], table["upper"]).mean() <= 0.98
    assert 0.01 < results.record["stages"]["estimate"]["j_p_value"] < 0.99
    ratio = (results.tables["bootstrap/estimates"]["std_error"] / results.tables["estimates"]["std_error"]).dropna()
    assert ratio.median() == pytest.approx(1, abs=0.03)
    assert ratio.between(0.85, 1.15).mean() > 0.97


@pytest.mark.slow
def test_the_us_states_converge_and_the_misfit_is_flagged(tmp_path):
    assert main(["prepare", "us-states-mobility", str(public_data("us-states")), "--out", str(tmp_path)]) == 0
    results = jaxsearch.run(tmp_path / "config.toml", tmp_path / "results", progress=False)
    assert len(results.tables["cities"]) == 51
    assert any("J test rejects" in warning for warning in results.warnings)
    assert "proxies" in (results.folder / "report.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("case", LARGEST_GAP)
def test_real_data_are_fitted_closely_with_sensible_offer_rates(case, tmp_path):
    source = public_data("../faults/real-data/mobility-france" if case == "france" else "us-states")
    results = jaxsearch.run(write_case(case, source, tmp_path / "inputs"), tmp_path / "results", progress=False)
    fit = measure_fit(results)
    assert max(fit["worst flow block"], fit["wage quantiles"]) < LARGEST_GAP[case]
    assert fit["at a bound"] < 0.02 and fit["highest offer rate"] < 10
    assert results.tables["delta/cheaper.cities_change"]["std_error"].notna().all()


@pytest.mark.slow
@pytest.mark.parametrize(("method", "samples"), [("delta", 100), ("bootstrap", 100)])
def test_intervals_on_a_counterfactual_cover_its_true_value(method, samples, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxsearch.runner.api.report_files", lambda results: {})
    economy, change = french_economy(6), Change(param="search_efficiency_unemployed", scale=0.5)
    truth = counterfactual_tables(economy.model, economy.model.solve(), Edits(economy.model, [change]))
    truth = truth["aggregates_change"].frame({}).iloc[0].drop("subsidy_cost")
    # Fifteen pairs cannot pin down five cost terms, and the true costs are linear in distance to within 1%.
    sections = 'cost_covariates = ["distance"]\n'
    sections += '[intervals]\nlevel = 0.9\ntables = ["aggregates"]\n[[counterfactual]]\nname = "x"\n'
    sections += 'changes = [{ param = "search_efficiency_unemployed", scale = 0.5 }]\n'
    sections += "[bootstrap]\nreplications = 39\nbatch_size = 1\n" * (method == "bootstrap")
    covered = []
    for seed in range(samples):
        prepared = prepare_synthetic(economy, seed)
        for name, table in prepared.tables.items():
            table.to_csv(tmp_path / f"{name}.csv", index=False)
        (tmp_path / "config.toml").write_text(prepared.config + sections)
        results = jaxsearch.run(tmp_path / "config.toml", tmp_path / "out", force=True, progress=False)
        found = results.tables[f"{method}/x.aggregates_change"].set_index("outcome").loc[truth.index]
        covered.append(truth.between(found["lower"], found["upper"]))
    coverage = pd.DataFrame(covered).mean()
    print(coverage)
    assert (np.abs(coverage - 0.9) < 3 * np.sqrt(0.9 * 0.1 / samples)).all()
