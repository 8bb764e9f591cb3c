"""`jaxsearch benchmark`, and the comparison of answers behind it."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from jaxsearch.cli import main
from jaxsearch.runner import benchmark
from jaxsearch.runner.agreement import agreement, answers


def tables(estimate=2.0, error=0.1, wage=50.0):
    estimates = pd.DataFrame({"parameter": ["a", "b"], "estimate": [estimate, 1.0], "std_error": [error, np.nan]})
    return answers({"estimates": estimates, "cities": pd.DataFrame({"city": ["A", "B"], "wage": [wage, 100.0]})})


def test_gaps_are_in_standard_errors_and_in_shares():
    found = agreement(tables(2.004, 0.102, 50.05), tables())
    assert found.gaps == pytest.approx((0.04, 0.02, 5e-4))
    assert (found.compared, found.faults) == (6, [])


@pytest.mark.parametrize(
    ("change", "column"),
    [
        ({"estimate": 2.006}, "estimates.estimate"),
        ({"error": 0.104}, "estimates.std_error"),
        ({"error": np.nan}, "estimates.std_error"),
        ({"wage": 50.2}, "cities.wage"),
        ({"wage": np.inf}, "cities.wage"),
    ],
)
def test_an_answer_beyond_its_limit_is_named_whichever_run_has_it(change, column):
    for runs in ((tables(**change), tables()), (tables(), tables(**change))):
        assert [fault.split()[0] for fault in agreement(*runs).faults] == [column]


def test_a_missing_table_or_row_is_a_fault():
    assert len(agreement({"cities": tables()["cities"][:1]}, tables()).faults) == 2


def test_an_unknown_experiment_is_refused_with_the_nearest(capsys):
    assert main(["benchmark", "own/mcall"]) == 2
    assert "own/mccall" in capsys.readouterr().err


def test_a_run_that_fails_fails_the_benchmark(monkeypatch, capsys):
    monkeypatch.setattr(benchmark, "_COMMAND", "raise SystemExit('no device')")
    assert main(["benchmark", "own/mccall"]) == 1
    printed = capsys.readouterr()
    assert "| NO |" in printed.out
    assert "no device" in printed.err


def test_the_benchmark_leaves_the_devices_to_its_runs_and_a_run_imports_little():
    def loaded(code):
        script = f"import sys; {code}; print(*sys.modules)"
        return set(subprocess.check_output([sys.executable, "-c", script], text=True).split())

    assert "jax" not in loaded("import jaxsearch.runner.benchmark")
    a_run = "import jaxsearch.runner.api, jaxsearch.models.mobility.family, jaxsearch.models.wages.family"
    assert not loaded(a_run) & {"matplotlib", "scipy.stats", "scipy.optimize"}


@pytest.mark.slow
@pytest.mark.parametrize("name", benchmark.choose([]))
def test_the_stored_answers_are_current(name):
    assert main(["benchmark", name]) == 0, f"If they were meant to move, run python -m scripts.reference_answers {name}"


@pytest.mark.slow
def test_a_wrong_answer_fails_the_benchmark(monkeypatch, tmp_path, capsys):
    stored = json.loads(benchmark.reference_path("own/mccall").read_text())
    stored["tables"]["estimates"]["estimate"][0] += 0.1 * stored["tables"]["estimates"]["std_error"][0]
    monkeypatch.setattr(benchmark, "REFERENCES", tmp_path)
    benchmark.reference_path("own/mccall").write_text(json.dumps(stored))
    assert main(["benchmark"]) == 1
    assert "estimates.estimate differs by 0.1" in capsys.readouterr().err
