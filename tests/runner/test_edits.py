"""Edit a config and run again: what holds is kept, the rest is computed, and nothing outdated is shown."""

import json
import random
import shutil

import equinox as eqx
import pandas as pd
import pytest

import jaxsearch
from jaxsearch import ConvergenceError, InputError
from jaxsearch.cli import main
from jaxsearch.runner.config import read_config
from jaxsearch.runner.overrides import parse_overrides
from jaxsearch.runner.replications import Replications
from jaxsearch.runner.stages import pipeline, solving
from jaxsearch.runner.stages.fitted import Fitted
from tests.runner.flows import (
    BOOTSTRAP,
    ESTIMATION,
    Flows,
    assert_same_results,
    configure,
    contents,
    counterfactual,
    run,
)
from tests.support import ROOT

pytestmark = pytest.mark.usefixtures("no_drawing")

FIRST = BOOTSTRAP + counterfactual("faster")
SEARCH = """[optimize]
minimize = "cost"
instruments = [{{ param = "finding", scale = [1, {}] }}]
"""


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    return run(tmp_path_factory.mktemp("first"), FIRST)


@pytest.fixture
def folder(first, tmp_path):
    """A copy of a finished run's folder, with its config and inputs."""
    return shutil.copytree(first.folder.parent, tmp_path, dirs_exist_ok=True)


def spy(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: calls.append(given) or original(*given))
    return calls


def random_configs(seed, count):
    draw = random.Random(seed)
    options = {
        "bootstrap": ["", *(f"[bootstrap]\nreplications = {count}\n" for count in (9, 16, 20))],
        "intervals": [
            "",
            '[intervals]\ntables = ["nation"]\n',
            "[intervals]\ntables = []\n",
            "[intervals]\nlevel = 0.7\n",
        ],
        "numerics": ["", "[numerics]\nmax_iterations = 2000\n"],
        "faster": ["", counterfactual("faster"), counterfactual("faster", 1.3)],
        "other": [
            "",
            counterfactual("x"),
            counterfactual("X", 2, "loss"),
            '[[derivative]]\nname = "x"\nparam = "loss"\n',
        ],
        "optimize": ["", SEARCH.format(1.2), SEARCH.format(1.5)],
    }
    parts = {"bootstrap": BOOTSTRAP, "faster": counterfactual("faster")}
    for _ in range(count):
        for name in draw.sample(sorted(options), draw.choice([1, 1, 2])):
            parts[name] = draw.choice([text for text in options[name] if text != parts.get(name, "")])
        yield "".join(draw.sample(list(parts.values()), len(parts)))


@pytest.mark.parametrize("seed", [1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 12))])
def test_any_sequence_of_edits_gives_the_tables_of_a_fresh_run_and_estimates_nothing_twice(seed, folder, monkeypatch):
    replicated = set(range(16))
    for step, extra in enumerate(random_configs(seed, 8)):
        with monkeypatch.context() as patch:
            estimations, replications = (
                spy(patch, pipeline.Pipeline, "_estimate"),
                spy(patch, Replications, "_estimate"),
            )
            edited = run(folder, extra)
        new = {index for _, batch in replications for index in batch}
        assert not estimations
        assert not new & replicated
        replicated |= new
        assert_same_results(edited, run(folder, extra, f"fresh-{step}"))


@pytest.mark.parametrize("method", [BOOTSTRAP, ""], ids=["bootstrap", "delta"])
def test_a_new_scenario_is_the_only_one_solved_and_the_run_says_so(method, folder, monkeypatch, capsys):
    run(folder, method + counterfactual("faster"))
    calls = spy(monkeypatch, Fitted, "outcomes_of")
    added = run(folder, method + counterfactual("faster") + counterfactual("new"), progress=True)
    assert added.record["kept"] == ["estimate", "baseline", "counterfactual faster"]
    assert added.record["computed"] == ["counterfactual new", "bootstrap" if method else "delta"]
    assert "Kept: estimate, baseline, counterfactual faster. Computed: counterfactual new" in capsys.readouterr().err
    away = [fitted for fitted, model in calls if not eqx.tree_equal(model, fitted.fit.model(fitted.fit.values))]
    assert {scenario.name for fitted in away for scenario in fitted._scenarios} == {"new"}


@pytest.mark.parametrize("trouble", [KeyboardInterrupt, ConvergenceError])
def test_a_run_that_stops_after_an_edit_shows_nothing_outdated_and_keeps_the_rest(trouble, folder, monkeypatch):
    def stop(*_):
        raise trouble("Stopped.")

    edited = BOOTSTRAP + counterfactual("faster", 2)
    with monkeypatch.context() as patch, pytest.raises(trouble):
        patch.setattr(solving, "counterfactual_stage", stop)
        run(folder, edited)
    assert not [name for name in contents(folder / "out", "*.csv", "*.tex") if "faster" in name]
    assert b"Counterfactual: faster" not in contents(folder / "out").get("report.html", b"")
    stopped = jaxsearch.load_results(folder / "out")
    assert not stopped.converged
    assert {"estimates", "bootstrap/draws", "bootstrap/cities"} <= stopped.tables.keys()
    assert main(["report", str(folder / "out")]) == 0
    assert "Counterfactual: faster" not in (folder / "out/report.html").read_text()
    assert_same_results(run(folder, edited), run(folder, edited, "fresh"))


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ({"params.benefit": 0.6}, "an estimate .* params.benefit differs"),
        ({"estimate.seed": 1}, "an estimate .* estimate.seed differs"),
        pytest.param({"numerics.tolerance": 1e-9}, "numerics.tolerance differs", marks=pytest.mark.slow),
        ({"data.targets": "other.csv"}, "an estimate .* data.targets differs"),
        ({"bootstrap.seed": 1}, "a bootstrap .* bootstrap.seed differs.* estimate_from"),
    ],
)
def test_an_estimate_or_a_bootstrap_is_discarded_only_by_force(overrides, words, folder):
    (folder / "other.csv").write_text((folder / "targets.csv").read_text().replace("0.06,", "0.061,"))
    before = contents(folder / "out")
    with pytest.raises(InputError, match=words):
        run(folder, FIRST, overrides=overrides)
    assert contents(folder / "out") == before
    forced = run(folder, FIRST, overrides=overrides, force=True)
    assert not forced.record["kept"]
    assert forced.record["stages"]["bootstrap"]["computed"] == 16
    assert len(list(forced.folder.glob("state/*"))) == 1


def test_draws_outlive_their_section_and_stay_protected(first, folder):
    assert "delta/cities" in run(folder, counterfactual("faster")).tables
    with pytest.raises(InputError, match=r"bootstrap\.seed"):
        run(folder, FIRST, overrides={"bootstrap.seed": 1})
    again = run(folder, FIRST)
    assert again.record["stages"]["bootstrap"]["computed"] == 0
    assert_same_results(again, first)


def test_a_failed_estimate_or_bootstrap_is_replaced_without_force(first, tmp_path):
    failing = {
        "estimate": {"params.loss": 0.04, "numerics.max_iterations": 1},
        "bootstrap": {"bootstrap.max_gradients": 1, "bootstrap.tolerance": 1e-12},
    }
    for stage, overrides in failing.items():
        with pytest.raises(ConvergenceError, match=f"The {stage} stage"):
            run(tmp_path, FIRST, overrides=overrides)
    mended = run(tmp_path, FIRST)
    assert "estimate" in mended.record["kept"]
    assert_same_results(mended, first)


def test_a_new_level_reaches_every_interval_and_keeps_the_estimate_and_the_draws(folder):
    edited = run(folder, FIRST, overrides={"intervals.level": 0.8})
    assert edited.record["computed"] == ["bootstrap"]
    assert edited.record["stages"]["bootstrap"]["computed"] == 0
    assert_same_results(edited, run(folder, FIRST, "fresh", overrides={"intervals.level": 0.8}))


def test_a_failed_solve_is_named_when_it_stops_an_estimation(tmp_path):
    with pytest.raises(ConvergenceError, match=r"own solve fails at the starting values.* numerics.max_iterations"):
        run(tmp_path, overrides={"numerics.max_iterations": 1})


def test_another_version_keeps_the_estimate_and_the_draws_and_solves_again(folder, monkeypatch):
    version = jaxsearch.__version__
    monkeypatch.setattr(jaxsearch, "__version__", "99")
    upgraded = run(folder, FIRST)
    assert upgraded.record["kept"] == ["estimate"]
    assert upgraded.record["stages"]["bootstrap"]["computed"] == 0
    assert any(f"estimate is that of jaxsearch {version}" in text for text in upgraded.warnings)


def test_a_config_takes_the_estimate_its_settings_and_the_draws_from_another_folder(first, folder, monkeypatch):
    before, short = contents(folder / "out"), 'estimate_from = "out"\n' + ESTIMATION.partition("[params]")[0]
    estimations, replications = (
        spy(monkeypatch, pipeline.Pipeline, "_estimate"),
        spy(monkeypatch, Replications, "_estimate"),
    )
    config = configure(folder, FIRST, short)
    assert_same_results(jaxsearch.run(config, folder / "second", model=Flows), first)
    assert not replications
    reseeded = jaxsearch.run(config, folder / "third", model=Flows, overrides={"bootstrap.seed": 1})
    assert not reseeded.tables["bootstrap/draws"].equals(first.tables["bootstrap/draws"])
    assert jaxsearch.load_model(config, model=Flows).loss == first.tables["estimates"]["estimate"][0]
    assert not estimations
    with pytest.raises(InputError, match=r"params\.benefit differs"):
        jaxsearch.check(config, model=Flows, overrides={"params.benefit": 1})
    with pytest.raises(InputError, match="--force would remove"):
        jaxsearch.run(config, folder / "out", model=Flows, force=True)
    assert contents(folder / "out") == before


@pytest.mark.parametrize(
    "damage",
    [
        {"fingerprint": "../../keep"},
        {"files": ["../keep/mine.csv"]},
        {"files": ["tables/../../keep/mine.csv"]},
        {"files": ["notes.txt"]},
        {"stages": {"baseline": {"converged": True, "warnings": [], "tables": {"../../keep/mine": []}}}},
        {"stages": None},
    ],
)
def test_a_record_that_points_outside_its_own_files_is_damaged(damage, folder):
    (folder / "keep").mkdir()
    for name in ("keep/mine.csv", "out/notes.txt"):
        (folder / name).write_text("mine")
    record = folder / "out/run.json"
    record.write_text(json.dumps(json.loads(record.read_text()) | damage))
    before = contents(folder)
    with pytest.raises(InputError, match="damaged"):
        run(folder, FIRST, force=True)
    assert main(["report", str(folder / "out")]) == 2
    assert contents(folder) == before


@pytest.mark.parametrize("force", [False, True])
@pytest.mark.parametrize(
    "name", ["tables", "tables/faster", "latex", "state", "state/*", "state/*/outcomes", ".*.lock"]
)
def test_nothing_is_written_or_removed_through_a_link(name, force, folder):
    (folder / "out/.jaxsearch.lock").write_text("mine")
    link = next((folder / "out").glob(name))
    (folder / "elsewhere").mkdir()
    link.symlink_to(link.rename(folder / "elsewhere/moved"))
    before = contents(folder / "elsewhere")
    with pytest.raises(InputError, match="is a link"):
        run(folder, BOOTSTRAP + counterfactual("faster", 2), force=force)
    assert contents(folder / "elsewhere") == before != {}


def test_set_reaches_keys_in_sections_and_lists(folder):
    arguments = ["counterfactual.faster.changes[1].scale=1.5", "title=A run", "estimate.fixed.finding[A]=0.3"]
    values = read_config(folder / "config.toml", Flows, parse_overrides([*arguments, "data.targets.decimal=."])).values
    assert (values.counterfactual[0].changes[0].scale, values.title) == (1.5, "A run")
    assert values.estimate.fixed == {"finding[A]": 0.3}
    assert (values.data["targets"].file, values.data["targets"].decimal) == ("targets.csv", ".")


@pytest.mark.parametrize(
    ("assignment", "words"),
    [
        ("params.los=1", "Did you mean 'loss'"),
        ("params.loss", "has no value"),
        ("params.loss=high", "params.loss is 'high'"),
        ("params.loss.x=1", "has the value 0.03"),
        ("params..loss=1", "this is no key"),
        ("counterfactual.fastr.name=x", "Did you mean 'faster'"),
        ("counterfactual[2].name=x", "from 1 to 1"),
        ("estimate.free=[loss]", "needs quotes"),
    ],
)
def test_a_bad_set_is_named(assignment, words, folder, capsys):
    assert main(["check", str(folder / "config.toml"), "--set", assignment]) == 2
    assert words in capsys.readouterr().err


@pytest.mark.parametrize("elsewhere", [False, True], ids=["in place", "estimate_from"])
def test_a_folder_of_the_first_release_is_continued_without_estimating(elsewhere, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "tests/runner/release-0.1.0", tmp_path, dirs_exist_ok=True)
    before = dict(jaxsearch.load_results(tmp_path / "stored").tables)
    estimations = spy(monkeypatch, pipeline.Pipeline, "_estimate")
    config = configure(tmp_path, FIRST + counterfactual("same"), 'estimate_from = "stored"\n' * elsewhere + ESTIMATION)
    continued = jaxsearch.run(config, tmp_path / ("other" if elsewhere else "stored"), progress=False)
    assert not estimations
    assert continued.record["stages"]["bootstrap"]["computed"] == 0
    for name, table in before.items():
        for now in {name, name.replace("faster", "same")}:
            pd.testing.assert_frame_equal(continued.tables[now], table, rtol=1e-6, obj=now)
