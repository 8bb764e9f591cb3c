"""A user's model gets everything that the bundled ones have."""

import errno
import sys

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from scipy.stats import lognorm

import jaxsearch
from jaxsearch import FixedPointModel, InputError, Outcomes, parameter
from jaxsearch.cli import main
from jaxsearch.runner.examples import copy_example
from jaxsearch.runner.store import writer
from tests.support import ROOT, edit_table, own_model

TRUTH = [0.3, 0.4, 0.5, 1.0, 1.1, 1.3, 0.25, 0.02]


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mccall")
    copy_example("own/mccall", folder)
    return jaxsearch.run(folder / "config.toml", folder / "results", progress=False)


def test_the_tutorial_shows_the_bundled_model_whole_in_under_60_lines():
    code = (ROOT / "configs/own/mccall/mccall.py").read_text()
    assert code.count("\n") < 60
    assert code in (ROOT / "docs/own-model.md").read_text()


def test_it_solves_the_reservation_wage_equation(tmp_path):
    model = jaxsearch.load_model(own_model(tmp_path))
    wage = float(jnp.exp(model.solve().value[0]))
    option = quad(lognorm(0.2).sf, wage, np.inf)[0]
    assert wage == pytest.approx(0.4 + 0.5 / (0.004 + 0.03) * option, rel=1e-8)


def test_the_estimate_recovers_the_truth_and_the_bootstrap_agrees_with_the_sandwich(results):
    estimates = results.tables["estimates"]
    assert (np.abs(estimates["estimate"] - TRUTH) < 2 * estimates["std_error"]).all()
    np.testing.assert_allclose(results.tables["bootstrap/estimates"]["std_error"], estimates["std_error"], rtol=0.2)


def test_the_jacobian_matches_finite_differences_and_has_intervals(results):
    model = jaxsearch.load_model(results.folder.parent / "config.toml", estimate=results.folder)

    def nation(step):
        changed = model.replace(benefit=model.benefit * np.exp(step))
        return changed.tables(jaxsearch.models.core.model.solve(changed))["nation"].iloc[0].to_numpy()

    expected = [(nation(step) - nation(-step)) / 2e-4 for step in 1e-4 * np.eye(3)]
    np.testing.assert_allclose(results.tables["d_benefit/jacobian"].iloc[:, 1:], expected, rtol=1e-5)
    intervals = results.tables["bootstrap/d_benefit.jacobian"]
    assert intervals["estimate"].between(intervals["lower"], intervals["upper"]).all()


def test_the_report_is_rebuilt_without_the_model_and_edited_code_is_not_resumed(results, capsys):
    code = results.folder.parent / "mccall.py"
    original = code.read_text()
    try:
        code.write_text("raise SystemExit(9)")
        assert main(["report", str(results.folder)]) == 0
        code.write_text(original.replace("0.004", "0.005"))
        assert main(["run", str(code.with_name("config.toml"))]) == 2
    finally:
        code.write_text(original)
    assert "model code" in capsys.readouterr().err
    assert "Jacobian" in (results.folder / "report.html").read_text()


def test_targets_in_any_order_give_the_same_draws(results, tmp_path):
    config = own_model(tmp_path, "[bootstrap]\nreplications = 4\n[intervals]\ntables = []", estimate=True)
    for table in ("targets", "by_city"):
        edit_table(config, table, lambda rows: rows[::-1])
    draws = jaxsearch.run(config, tmp_path / "out", progress=False).tables["bootstrap/draws"]
    pd.testing.assert_frame_equal(draws, results.tables["bootstrap/draws"][:4])


def test_correlated_targets_change_the_errors_as_the_sandwich_says(results, tmp_path):
    config = own_model(tmp_path, "[intervals]\ntables = []", estimate=True)
    config.write_text(config.read_text().replace("[data]", '[data]\ncorrelations = "c.csv"'))
    pairs = [f"job_finding_rate[{city}],unemployment_rate[{city}],-0.9\n" for city in ("North", "Port", "South")]
    (tmp_path / "c.csv").write_text("moment,other,correlation\n" + "".join(pairs))
    estimates = jaxsearch.run(config, tmp_path / "out", progress=False).tables["estimates"]
    np.testing.assert_allclose(estimates["estimate"], results.tables["estimates"]["estimate"], rtol=1e-4)
    # The separation rate is nearly the product of the two, so errors of opposite signs cancel in it.
    assert estimates["std_error"].iloc[-1] < 0.6 * results.tables["estimates"]["std_error"].iloc[-1]


class Halving(FixedPointModel):
    level: float = parameter()

    def initial(self):
        return jnp.zeros(())

    def step(self, x):
        return x / 2 + self.level

    def moments(self, x):
        return {"all": Outcomes((), {"x": x})}


def test_a_class_is_passed_from_python_or_found_through_an_entry_point(tmp_path, monkeypatch):
    config = tmp_path / "config.toml"
    config.write_text("[params]\nlevel = 3")
    assert jaxsearch.run(config, tmp_path / "a", model=Halving).tables["all"]["x"][0] == pytest.approx(6)
    (tmp_path / "mine-1.dist-info").mkdir()
    (tmp_path / "mine-1.dist-info/entry_points.txt").write_text("[jaxsearch.models]\nhalving = mine:Halving")
    (tmp_path / "mine-1.dist-info/METADATA").write_text("Name: mine\nVersion: 1")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(sys.modules, "mine", type(sys)("mine"))
    sys.modules["mine"].Halving = Halving
    config.write_text('model = "halving"\n[params]\nlevel = 4')
    assert jaxsearch.run(config, tmp_path / "b").tables["all"]["x"][0] == pytest.approx(8)


@pytest.mark.parametrize(
    ("file", "old", "new", "words"),
    [
        ("config.toml", ":McCall", ":McCal", "Did you mean 'McCall'"),
        ("config.toml", "mccall.py", "other.py", "other.py is not a Python file"),
        ("config.toml", "offer_spread = 0.2", "", "offer_spread has no value"),
        ("config.toml", "offer_spread = 0.2", "offer_spread = 0.2\nbenefit = 1", "both in"),
        ("config.toml", "offer_rate = 0.5", "offer_rate = 2", "offer_rate is 2 for city 'North'"),
        ("config.toml", '["offer_rate"', '["offer_rate[Nord]"', r"Did you mean 'offer_rate\[North\]'"),
        ("mccall.py", "def step", "def stop", "has to define step"),
        ("mccall.py", "import jax.numpy", "import jax.numpi", "failed to load"),
        ("mccall.py", "unemployment.mean()", "unemployment", r"nation.unemployment of McCall has shape \(3,\)"),
        ("targets.csv", "mean_wage,North", "mean_wages,North", "line 8: .* Did you mean 'mean_wage'"),
        ("targets.csv", "mean_wage,North", "mean_wage,", "line 8: mean_wage is by city"),
        ("targets.csv", "mean_wage,North", "mean_wage,Port", "line 9: .* already has a target"),
    ],
)
def test_mistakes_are_named(file, old, new, words, tmp_path):
    config = own_model(tmp_path, estimate=True)
    (tmp_path / file).write_text((tmp_path / file).read_text().replace(old, new))
    with pytest.raises(InputError, match=words):
        jaxsearch.check(config)


@pytest.mark.parametrize(
    ("trouble", "status", "words"),
    [(OSError(errno.ENOSPC, "No space left on device"), 1, "disk is full"), (KeyboardInterrupt(), 130, "Interrupted")],
)
def test_a_full_disk_or_ctrl_c_keeps_finished_work(trouble, status, words, results, tmp_path, monkeypatch, capsys):
    copy_example("own/mccall", tmp_path)
    write, arguments = writer.write_whole, ["run", str(tmp_path / "config.toml"), "--quiet"]

    def fail_at_the_third_chunk(path, content):
        if path.name.startswith("000016"):
            raise trouble
        write(path, content)

    with monkeypatch.context() as patch:
        patch.setattr(writer, "write_whole", fail_at_the_third_chunk)
        assert main(arguments) == status
    assert words in capsys.readouterr().err
    stopped = jaxsearch.load_results(tmp_path / "results")
    assert not stopped.converged
    pd.testing.assert_frame_equal(stopped.tables["generous/cities"], results.tables["generous/cities"])
    assert main(arguments) == 0
    resumed = jaxsearch.load_results(tmp_path / "results")
    assert resumed.record["stages"]["bootstrap"]["computed"] == 199 - 16
    pd.testing.assert_frame_equal(resumed.tables["bootstrap/draws"], results.tables["bootstrap/draws"])
