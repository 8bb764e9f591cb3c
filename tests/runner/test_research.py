"""Sweeps, comparisons, and scenarios asked from Python."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import jaxsearch
from jaxsearch import ConvergenceError, InputError
from jaxsearch.cli import main
from tests.runner.flows import BOOTSTRAP, Flows, configure, contents, counterfactual, run
from tests.support import ROOT

pytestmark = pytest.mark.usefixtures("no_drawing")

SCENARIOS = counterfactual("faster") + '[[derivative]]\nname = "slope"\nparam = "finding"\nwhere = { city = "B" }\n'
SCALE = "counterfactual.faster.changes[1].scale"


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    return {method: run(folder, text + SCENARIOS, method) for method, text in (("bootstrap", BOOTSTRAP), ("delta", ""))}


def sweep(folder, key, values, **options):
    config = configure(folder, BOOTSTRAP + counterfactual("faster"))
    return jaxsearch.sweep(config, key, values, folder / "sweep", model=Flows, progress=False, **options)


def pick(comparison, **wanted):
    return comparison.table.query(" and ".join(f"{column} == {value!r}" for column, value in wanted.items()))


@pytest.mark.parametrize("method", ["bootstrap", "delta"])
def test_scenarios_from_python_equal_those_of_a_config_and_leave_the_folder_alone(method, runs, monkeypatch):
    results, before = runs[method], contents(runs[method].folder)
    monkeypatch.delattr("jaxsearch.runner.replications.Replications._estimate")
    monkeypatch.setattr(
        "jaxsearch.runner.stages.pipeline.Pipeline._estimate", lambda *_: pytest.fail("estimated again")
    )
    answers = {
        "faster": results.counterfactual({"param": "finding", "scale": 1.1}),
        "slope": jaxsearch.load_results(results.folder, model=Flows).derivative("finding", {"city": "B"}),
    }
    for name, answer in answers.items():
        assert {f"{name}/{table}" for table in answer.tables} == {x for x in results.tables if x.startswith(name)}
        for table, found in answer.tables.items():
            pd.testing.assert_frame_equal(found, results.tables[f"{name}/{table}"])
            pd.testing.assert_frame_equal(answer.intervals[table], results.tables[f"{method}/{name}.{table}"])
        assert answer.warnings == results.warnings
    assert contents(results.folder) == before


def test_a_question_chooses_its_intervals_and_names_its_mistakes(runs):
    results, change = runs["bootstrap"], {"param": "benefit", "scale": 2}
    assert not results.counterfactual(change, intervals=False).intervals
    assert list(results.counterfactual([change], intervals=["nation"]).intervals) == ["nation", "nation_change"]
    with pytest.raises(InputError, match="Did you mean 'benefit'"):
        results.derivative("benefits")


def test_a_question_runs_no_file_that_only_the_folder_names_and_notices_other_data(runs, tmp_path):
    shutil.copytree(runs["delta"].folder.parent, tmp_path, dirs_exist_ok=True)
    with pytest.raises(InputError, match="never runs a file"):
        jaxsearch.load_results(tmp_path / "delta").derivative("loss")
    (tmp_path / "by_city.csv").write_text("city,finding\nA,0.25\nB,0.3\n")
    with pytest.raises(InputError, match=r"data\.by_city differs"):
        jaxsearch.load_results(tmp_path / "delta", config=tmp_path / "config.toml").derivative("loss")


def test_a_notebook_gets_tables_and_figures_that_style_nothing_else(runs):
    results = runs["delta"]
    answer = results.counterfactual({"param": "loss", "add": 0.01}, intervals=False)
    for shown in (results, answer, jaxsearch.compare(runs.values())):
        page = shown._repr_html_()
        assert "<table>" in page
        assert "<html" not in page
        rules = page.partition("<style>\n")[2].partition("</style>")[0].splitlines()
        assert all(rule.startswith((".jaxsearch", "@media")) for rule in rules)
    assert "<img" in answer._repr_html_()


def test_a_sweep_over_a_scenario_estimates_once_and_grows(tmp_path):
    sweep(tmp_path, SCALE, [1.1, 1.5])
    found = sweep(tmp_path, SCALE, np.array([2, 1.1, 1.5]))
    assert [x.record["computed"] for x in found.runs.values()] == [
        ["baseline", "counterfactual faster", "bootstrap"],
        [],
        [],
    ]
    assert [x.record["stages"]["bootstrap"]["computed"] for x in found.runs.values()] == [0, 16, 0]
    loss, *finding = found.runs["1.1"].tables["estimates"]["estimate"]
    before, *after = (np.mean(loss / (loss + scale * np.array(finding))) for scale in (1, 2, 1.1, 1.5))
    rows = pick(found, table="faster/nation_change", outcome="rate")
    np.testing.assert_allclose(rows["value"], np.array(after) - before, rtol=1e-6)
    assert rows["std_error"].iloc[0] == found.runs["2.0"].tables["bootstrap/faster.nation_change"]["std_error"][0]
    assert 'alt="Rate"' in (tmp_path / "sweep/comparison.html").read_text()


def test_a_sweep_shares_a_bootstrap_that_the_folder_of_its_estimate_lacks(runs, tmp_path):
    found = sweep(tmp_path, SCALE, [1.1, 1.5], overrides={"estimate_from": str(runs["delta"].folder)})
    assert [x.record["stages"]["bootstrap"]["computed"] for x in found.runs.values()] == [16, 0]
    assert all("estimate" in x.record["kept"] for x in found.runs.values())


def test_a_sweep_checks_every_value_first_and_goes_on_past_a_failure(tmp_path):
    with pytest.raises(InputError, match="benefit is -1"):
        sweep(tmp_path, "params.benefit", [1, -1])
    assert not (tmp_path / "sweep").exists()
    with pytest.raises(ConvergenceError, match=r"max_iterations = 1 did not converge"):
        sweep(tmp_path, "numerics.max_iterations", [1, 1000])
    assert set(pd.read_csv(tmp_path / "sweep/comparison.csv")["run"]) == {1000}
    assert "1 (incomplete) & 1000" in (tmp_path / "sweep/latex/comparison.estimates.tex").read_text()


def test_a_comparison_is_the_table_of_a_paper_and_names_stay_text(runs, tmp_path):
    names, out = ["<b>a_1 & 50%", "=1+1"], tmp_path / "side"
    assert main(["compare", *(str(x.folder) for x in runs.values()), "--out", str(out), "--names", *names]) == 0
    latex, page = (
        (out / name).read_text() for name in ("latex/comparison.faster.nation_change.tex", "comparison.html")
    )
    rate = [runs[method].tables[f"{method}/faster.nation_change"].iloc[0] for method in runs]
    assert r"Outcome & \textless{}b\textgreater{}a\_1 \& 50\% & =1+1 \\" in latex
    assert f"Rate & $-${-rate[0]['estimate']:#.4g} & $-${-rate[1]['estimate']:#.4g} \\\\\n" in latex
    assert f" & ({rate[0]['std_error']:#.4g}) & ({rate[1]['std_error']:#.4g}) \\\\\n" in latex
    assert "<b>a_1" not in page
    assert all(words in page for words in ("&lt;b&gt;a_1", "bootstrap.replications", "J statistic", "too few"))
    assert "\n'=1+1,estimate,estimates,loss" in (out / "comparison.csv").read_text()


def test_a_comparison_replaces_only_its_own_files(runs, tmp_path):
    (tmp_path / "comparison.csv").write_text("mine")
    with pytest.raises(InputError, match="in the way"):
        jaxsearch.compare(runs.values(), tmp_path)
    (tmp_path / "comparison.json").write_text(json.dumps({"files": ["../mine.txt"]}))
    with pytest.raises(InputError, match="damaged"):
        jaxsearch.compare(runs.values(), tmp_path)
    with pytest.raises(InputError, match="a name of its own"):
        jaxsearch.compare([runs["delta"]] * 2)
    assert (tmp_path / "comparison.csv").read_text() == "mine"


def test_stored_results_of_every_model_can_be_compared():
    found = jaxsearch.compare(sorted((ROOT / "tests/stored/format-1").iterdir()))
    assert set(found.table["run"]) == set(found.runs)
    assert not found.table.duplicated(["run", "stage", "table", "row", "outcome"]).any()
    for name, table in (("wages", "second_stage"), ("border", "coefficients")):
        expected = found.runs[name].tables[table][["estimate", "std_error"]]
        np.testing.assert_array_equal(pick(found, run=name, table=table)[["value", "std_error"]], expected)
