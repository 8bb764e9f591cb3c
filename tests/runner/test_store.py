"""A results folder never loses or mixes work."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxsearch
from jaxsearch import InputError
from jaxsearch.runner.stages import solving
from jaxsearch.runner.store.folder import locked
from tests.support import copy_case, edit_table

pytestmark = pytest.mark.usefixtures("no_drawing")


@pytest.fixture
def config(tmp_path):
    path = copy_case("mobility-equalized", tmp_path)
    path.write_text(path.read_text().partition("[[derivative]]")[0])
    return path


def run(config, **options):
    return jaxsearch.run(config, config.parent / "out", progress=False, **options)


def stamps(folder):
    return {path: path.stat().st_mtime_ns for path in (folder / "tables").rglob("*.csv")}


def test_tables_hold_the_solution_exactly_and_the_record_is_strict_json(config):
    results, model = run(config), jaxsearch.load_model(config)
    np.testing.assert_array_equal(
        results.tables["cities"]["mean_wage"], model.tables(model.solve())["cities"]["mean_wage"]
    )
    record = json.loads((results.folder / "run.json").read_text(), parse_constant=pytest.fail)
    assert record["format_version"] == 1
    assert record["config"]["numerics"]["value_points"] == 32
    assert record["inputs"].keys() == {"cities", "pairs"}


def test_an_interrupted_run_resumes_where_it_stopped(config, monkeypatch):
    def interrupt(model, scenario):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(solving, "counterfactual_stage", interrupt)
        run(config)
    assert not jaxsearch.load_results(config.parent / "out").converged
    before = stamps(config.parent / "out")
    assert run(config).converged
    assert before.items() < stamps(config.parent / "out").items()


def test_a_deleted_table_is_restored(config):
    expected = run(config).tables["free_moves/cities"]
    (config.parent / "out/tables/free_moves/cities.csv").unlink()
    pd.testing.assert_frame_equal(run(config).tables["free_moves/cities"], expected)


@pytest.mark.parametrize("force", [False, True])
def test_other_configs_and_other_data_replace_a_solve_and_spare_the_users_files(config, force):
    folder = run(config).folder
    mine = folder / "tables/free_moves/mine.txt"
    mine.write_text("mine")
    config.write_text(config.read_text().partition("[[counterfactual]]")[0])
    edit_table(config, "cities", lambda rows: rows.assign(minimum_wage="11000"))
    tables = run(config, force=force).tables
    assert set(tables["cities"]["minimum_wage"]) == {11000}
    assert "free_moves/cities" not in tables
    assert list(mine.parent.iterdir()) == [mine]
    assert not (folder / "tables/higher_minimum").exists()


@pytest.mark.parametrize("name", ["report.html", "run.json", "tables/cities.csv"])
def test_a_file_of_the_users_is_never_overwritten(config, name):
    mine = config.parent / "out" / name
    mine.parent.mkdir(parents=True)
    mine.write_text("mine")
    with pytest.raises(InputError, match=mine.name):
        run(config, force=True)
    assert mine.read_text() == "mine"


def test_two_runs_cannot_share_a_folder(config):
    with locked(config.parent / "out"), pytest.raises(InputError, match="Another run"):
        run(config)
    assert run(config).converged


def test_a_newer_format_is_refused(tmp_path):
    (tmp_path / "run.json").write_text('{"format_version": 99}')
    with pytest.raises(InputError, match="Upgrade"):
        jaxsearch.load_results(tmp_path)
