"""What a user's model takes from its config, its tables and its own code."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import Array

import jaxsearch
from jaxsearch import FixedPointModel, InputError, Outcomes, parameter
from jaxsearch.cli import main
from tests.runner.flows import Flows, configure


@pytest.fixture(autouse=True)
def no_drawing(monkeypatch):
    monkeypatch.setattr("jaxsearch.report.page.draw", lambda chart: "")


class Career(FixedPointModel):
    pay: Array = parameter("age")

    def choices(self, value):
        """A user's method may have this name."""
        return jnp.append(value[1:], 0.0)

    def initial(self):
        return jnp.zeros_like(self.pay)

    def step(self, value):
        return self.pay + self.choices(value)

    def moments(self, value):
        return {"ages": Outcomes("age", {"worth": value})}


@pytest.mark.parametrize(
    ("rows", "axes", "ordered", "warned"),
    [
        ("10 9 11", "", "9 10 11", False),
        ("5-9 10-14 15+", "", "5-9 10-14 15+", True),
        ("young middle old", "", "young middle old", True),
        ("old young middle", 'age = ["young", "middle", "old"]', "young middle old", False),
        ("1 0 2", "age = { first = 0, last = 2 }", "0 1 2", False),
    ],
)
def test_ordered_labels_keep_their_order(rows, axes, ordered, warned, tmp_path):
    pay = dict(zip(ordered.split(), (1, 2, 4), strict=True))
    (tmp_path / "a.csv").write_text("age,pay\n" + "".join(f"{age},{pay[age]}\n" for age in rows.split()))
    twice = '[[counterfactual]]\nname = "twice"\nchanges = [{ param = "pay", scale = 2 }]'
    (config := tmp_path / "c.toml").write_text(f'[data]\nby_age = "a.csv"\n[axes]\n{axes}\n{twice}')
    results = jaxsearch.run(config, tmp_path / "out", model=Career)
    assert results.tables["twice/ages"][["age", "worth"]].to_dict("list") == {"age": list(pay), "worth": [14, 12, 8]}
    assert ["depends on the order of age" in text for text in results.warnings] == [True] * warned


@pytest.mark.parametrize(
    ("axes", "words"),
    [
        ('age = ["a", "a"]', "each label once"),
        ("age = { first = 3, last = 1 }", "axes.age"),
        ("age = [7]", "'1' is not in"),
    ],
)
def test_bad_axes_are_named(axes, words, tmp_path):
    (tmp_path / "a.csv").write_text("age,pay\n1,1\n")
    (config := tmp_path / "c.toml").write_text(f'[data]\nby_age = "a.csv"\n[axes]\n{axes}')
    with pytest.raises(InputError, match=words):
        jaxsearch.check(config, model=Career)


READS_FILES = """
import pathlib, jax, numpy as np, jax.numpy as jnp
from jaxsearch import FixedPointModel, Outcomes, parameter
from neighbour import RATE
WAGES = np.loadtxt(pathlib.Path(__file__).parent / "wages.txt")
class Tax(FixedPointModel):
    share: float = parameter(default=1.0)
    def initial(self): return 0.0
    def step(self, x): return jax.jit(lambda share: RATE * jnp.sum(share * WAGES))(self.share)
    def moments(self, x): return {"all": Outcomes((), {"revenue": x})}
"""


def test_files_that_the_code_reads_or_imports_outdate_its_results(tmp_path):
    (tmp_path / "tax.py").write_text(READS_FILES)
    (config := tmp_path / "c.toml").write_text('model = "tax.py:Tax"\n[numerics]\nsolver = "anderson"')
    for rate, wage, computed in ((0.1, 1, True), (0.1, 1, False), (0.1, 2, True), (0.2, 2, True)):
        (tmp_path / "neighbour.py").write_text(f"RATE = {rate}")
        np.savetxt(tmp_path / "wages.txt", np.where(np.arange(2000) == 1000, wage, 0))
        results = jaxsearch.run(config, tmp_path / "out")
        assert results.tables["all"]["revenue"][0] == pytest.approx(rate * wage)
        assert results.record["computed"] == ["baseline"] * computed


def test_a_global_of_a_notebook_is_never_served_from_a_compiled_program(tmp_path):
    level = np.ones(())

    class Constant(FixedPointModel):
        def initial(self):
            return 0.0

        def step(self, x):
            return level

        def moments(self, x):
            return {"all": Outcomes((), {"x": x})}

    (config := tmp_path / "c.toml").write_text('[numerics]\nsolver = "anderson"')
    for level in (np.array(2.0), np.array(3.0)):
        assert jaxsearch.run(config, tmp_path / "out", model=Constant).tables["all"]["x"][0] == level


class Namesakes(Flows):
    def moments(self, u):
        return super().moments(u) | dict.fromkeys(("sensitivity", "profile"), Outcomes((), {"mine": u[0]}))


def test_a_table_of_the_model_neither_replaces_one_of_the_estimate_nor_poses_as_one(tmp_path):
    results = jaxsearch.run(configure(tmp_path, "[intervals]\ntables = []"), tmp_path / "out", model=Namesakes)
    assert list(results.tables["sensitivity"]) == ["mine"]
    assert "moment" in results.tables["estimate.sensitivity"]
    assert "Likelihood-ratio" not in (results.folder / "report.html").read_text()


def test_the_help_of_check_says_that_it_executes_the_model(capsys):
    with pytest.raises(SystemExit):
        main(["check", "--help"])
    assert "that file is executed" in " ".join(capsys.readouterr().out.split())
