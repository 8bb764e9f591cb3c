"""A model's own stages get every counterfactual, and depend on their own keys alone."""

import pytest

import jaxsearch
from jaxsearch.models.zones import report
from jaxsearch.runner.config import read_config
from jaxsearch.runner.job import Job
from jaxsearch.runner.store.dependencies import Dependencies
from tests.support import ROOT, copy_case

SEARCH = '[optimize]\nmaximize = "{}"\ninstruments = [{{ param = "{}", {} }}]\n'


@pytest.mark.slow
def test_the_best_policy_of_sorting_gets_its_stability_and_its_transition(tmp_path):
    config = copy_case("sorting-cities", tmp_path)
    search = SEARCH.format("aggregates.welfare", "moving_cost", "scale = [0.8, 1]")
    config.write_text(config.read_text().partition("[[counterfactual]]")[0] + search)
    tables = jaxsearch.run(config, tmp_path / "out", progress=False, overrides={"numerics.starts": 1}).tables
    assert list(tables["stability"]["steady_state"]) == ["baseline", "optimum"]
    assert "optimum/transition" in tables


def test_the_best_policy_of_lifecycle_gets_a_transition():
    job = Job(read_config(ROOT / "configs/lifecycle/bequest-tax/config.toml", None, {"simulate.transition_periods": 9}))
    assert "transition optimum" in job.stage_names()


@pytest.mark.parametrize(
    ("config", "edit", "outdated"),
    [
        pytest.param("zones/survey", {"agglomeration.seed": 3}, ["agglomeration"], marks=pytest.mark.slow),
        ("zones/example", {"evaluation.max_multiplier": 7}, ["decomposition", "before and after", "multiplier"]),
        ("sorting/example", {"simulate.impulse": 0.5}, ["paths"]),
        ("sorting/example", {"simulate.seed": 9}, ["cycle"]),
    ],
)
def test_a_later_section_outdates_only_the_stages_that_read_it(config, edit, outdated):
    path = ROOT / "configs" / config / "config.toml"
    needs = Dependencies(Job(read_config(path)))
    changes = needs.changes(read_config(path, None, edit).values.model_dump(), needs.job.inputs)
    assert [name for name in needs.job.stage_names() if needs.of_stage(name, changes)] == outdated


def test_an_estimate_on_the_cycle_depends_on_the_cycle_and_not_on_the_paths():
    needs = Dependencies(Job(read_config(ROOT / "configs/sorting/estimation/config.toml")))
    assert needs.of_estimate(["simulate.seed", "simulate.transition_periods", "simulate"]) == ["simulate.seed"]


@pytest.mark.parametrize(("first_step", "words"), [(["estimate"], "Murphy and Topel"), ([], "as known")])
def test_the_zones_report_says_whether_the_first_steps_noise_is_included(first_step, words, monkeypatch):
    monkeypatch.setattr(report, "_firms", lambda tables: [])
    record = {"stages": {name: {"converged": True} for name in (*first_step, "agglomeration")}}
    (section,) = report.sections({"agglomeration": None}, record)
    assert words in section.parts[0].note
