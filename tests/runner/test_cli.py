"""The command line, as a user meets it."""

import os
import subprocess
import sys

import numpy as np
import pytest

import jaxsearch
from jaxsearch.cli import main
from jaxsearch.runner.config import read_config
from jaxsearch.runner.examples import bundled
from tests.support import command, copy_case, edit_table

SOLVE, ESTIMATE = "mobility-equalized", "mobility-estimate"


def cell(column, row, value):
    return lambda rows: rows.assign(**{column: rows[column].mask(rows.index == row, value)})


def counterfactual(change):
    return f'[[counterfactual]]\nname = "x"\nchanges = [{{ {change} }}]'


@pytest.mark.parametrize(
    ("case", "table", "change", "words"),
    [
        (SOLVE, "cities", lambda rows: rows.drop(columns="separation_rate"), ["cities.csv", "separation_rate"]),
        (SOLVE, "pairs", cell("origin", 2, "Pariss"), ["pairs.csv, line 4", "Did you mean 'Paris'"]),
        (SOLVE, "pairs", cell("search_efficiency_employed", 0, "1.2"), ["pairs.csv, line 2", "at most 1"]),
        (SOLVE, "pairs", lambda rows: rows.drop(0), ["pairs.csv", "from 'Paris' to 'Lyon'"]),
        (SOLVE, "cities", cell("reservation_wage", 1, ""), ["cities.csv, line 3", "neither"]),
        (SOLVE, "cities", cell("minimum_wage", 1, "100000"), ["'Lyon'", "wage_ceiling"]),
        (ESTIMATE, "flows", cell("ue_moves", 4, "-3"), ["flows.csv, line 6", "ue_moves is -3"]),
        (ESTIMATE, "flows", cell("destination", 1, "2"), ["flows.csv, line 3", "leading zeros"]),
        (ESTIMATE, "flows", lambda rows: rows[rows["origin"] != rows["destination"]], ["within city '001'"]),
        (ESTIMATE, "wages", cell("wage", 1, "12000"), ["wages.csv, line 3", "lower quantile"]),
        (ESTIMATE, "wages", lambda rows: rows[rows["city"] != "005"], ["wages.csv", "'005'"]),
        (ESTIMATE, "pairs", lambda rows: rows.drop(columns="distance_km"), ["distance_km", "latitude"]),
    ],
)
def test_a_bad_table_exits_2_and_names_the_place(case, table, change, words, tmp_path, capsys):
    config = copy_case(case, tmp_path)
    edit_table(config, table, change)
    assert main(["run", str(config)]) == 2
    error = capsys.readouterr().err
    assert all(word in error for word in words), error
    assert not (tmp_path / "results").exists()


@pytest.mark.parametrize(
    ("case", "extra", "words"),
    [
        (SOLVE, "[numerics]\ntolerence = 1e-9", ["config.toml", "numerics.tolerence", "Did you mean 'tolerance'"]),
        (SOLVE, "[simulation]", ["Did you mean 'simulate'"]),
        (SOLVE, "[numerics]\nvalue_points = 2", ["numerics.value_points is 2", "16"]),
        (SOLVE, "[numerics\n", ["not valid TOML", "line"]),
        (SOLVE, "[bootstrap]", ["needs an [estimate]"]),
        (
            SOLVE,
            counterfactual('param = "moving_costs", set = 0'),
            ["counterfactual 'x'", "Did you mean 'moving_cost'"],
        ),
        (SOLVE, counterfactual('param = "moving_cost", scal = 0'), ["counterfactual[3].changes[1].scal", "'scale'"]),
        (SOLVE, counterfactual('param = "moving_cost", set = 0, add = 1'), ["exactly one"]),
        (SOLVE, counterfactual('param = "moving_cost", add = -1e5'), ["origin 'Lille'", "at least 0"]),
        (SOLVE, counterfactual('param = "benefit", add = 1, where = { city = ["Lion"] }'), ["Did you mean 'Lyon'"]),
        (SOLVE, counterfactual('param = "moving_cost", add = 1, where = { city = ["Lyon"] }'), ["origin, destination"]),
        (SOLVE, '[[derivative]]\nname = "../up"\nparam = "benefit"', ["derivative[2].name", "folder"]),
        (SOLVE, '[[derivative]]\nname = "Free_moves"\nparam = "benefit"', ["Rename one"]),
        (ESTIMATE, "fixed = { separation_rates = 0.1 }", ["Did you mean 'separation_rate'"]),
        (ESTIMATE, "[bootstrap]\n[execution]\ndevices = 9", ["execution.devices is 9"]),
    ],
)
def test_a_bad_config_exits_2_and_names_the_key(case, extra, words, tmp_path, capsys):
    assert main(["check", str(copy_case(case, tmp_path, extra))]) == 2
    error = capsys.readouterr().err
    assert all(word in error for word in words), error


def test_a_failed_solve_exits_3_and_keeps_the_finished_stages(tmp_path, capsys):
    config = copy_case(SOLVE, tmp_path)
    text = config.read_text().partition("[[derivative]]")[0]
    config.write_text(text + counterfactual('param = "benefit", set = 1e7'))
    assert main(["run", str(config), "--quiet"]) == 3
    assert "The counterfactual x stage did not converge" in capsys.readouterr().err
    results = jaxsearch.load_results(tmp_path / "results")
    assert not results.converged
    assert {"cities", "free_moves/cities"} <= results.tables.keys()
    assert "x/cities" not in results.tables
    assert "This run is not complete" in (results.folder / "report.html").read_text()


def test_an_estimate_that_stops_short_exits_3_and_is_marked(tmp_path):
    config = copy_case(ESTIMATE, tmp_path, "tolerance = 1e-14\nmax_rounds = 1")
    assert main(["run", str(config), "--quiet"]) == 3
    tables = jaxsearch.load_results(tmp_path / "results").tables
    assert set(tables["estimates"]["status"]) == {"not converged", "fixed"}
    assert "cities" not in tables


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_config_saved_by_notepad_reads_the_same(encoding, tmp_path):
    config = copy_case(SOLVE, tmp_path, "# Sidibé")
    expected = jaxsearch.load_model(config).solve().population_share
    config.write_bytes(config.read_text().replace("\n", "\r\n").encode(encoding))
    np.testing.assert_array_equal(jaxsearch.load_model(config).solve().population_share, expected)


def test_a_config_copied_from_the_web_reads_the_same_and_a_damaged_one_is_refused(tmp_path):
    config = copy_case(SOLVE, tmp_path)
    clean = "title = \"S\u00e8te\u00a0: l'essai\" # it's\n" + config.read_text()
    config.write_text(clean, encoding="utf-8")
    expected = read_config(config).values.model_dump()
    config.write_bytes(clean.replace(" = ", "\u00a0= ").replace("\n", "\r").replace("\u00e8", "e\u0300").encode())
    assert read_config(config).values.model_dump() == expected and expected["title"] == "S\u00e8te\u00a0: l'essai"
    config.write_bytes(clean.encode() + b"# \xe9")
    with pytest.raises(jaxsearch.InputError, match=r"line \d+: this is not UTF-8"):
        read_config(config)


def test_help_does_not_import_jax():
    imports = subprocess.run(
        [sys.executable, "-X", "importtime", *command("--help")[1:]], capture_output=True, text=True
    )
    modules = {line.rpartition("|")[2].strip() for line in imports.stderr.splitlines()}
    assert "jaxsearch.errors" in modules
    assert not modules & {"jax", "pandas"}


def test_init_lists_copies_and_never_overwrites(tmp_path, capsys):
    assert main(["init"]) == 0
    assert "mobility/example" in capsys.readouterr().out
    assert main(["init", "mobility/example", str(tmp_path)]) == 0
    (tmp_path / "config.toml").write_text("mine")
    assert main(["init", "mobility/example", str(tmp_path)]) == 2
    assert (tmp_path / "config.toml").read_text() == "mine"


@pytest.mark.parametrize("name", [name for name in bundled() if name.startswith("mobility/")])
def test_bundled_configs_pass_the_check(name):
    for config in bundled()[name].glob("*.toml"):
        assert main(["check", str(config)]) == 0


@pytest.mark.parametrize(("mode", "used"), [(None, True), (0o777, False)])
def test_the_cache_is_private_or_unused(mode, used, tmp_path):
    cache = tmp_path / "cache"
    if mode:
        cache.mkdir()
        cache.chmod(mode)
    config = copy_case(SOLVE, tmp_path)
    done = subprocess.run(
        command("check", config), env=os.environ | {"JAXSEARCH_CACHE": str(cache)}, capture_output=True
    )
    assert done.returncode == 0
    assert any(cache.iterdir()) == used == (b"chmod 700" not in done.stderr)
    assert cache.stat().st_mode & 0o777 == (mode or 0o700)
