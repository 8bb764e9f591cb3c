"""A replication depends on the seed and its number alone, however and wherever it is computed."""

import shutil
import subprocess
import time

import jax
import numpy as np
import pytest

import jaxsearch
from jaxsearch.numerics.batches import map_batch
from jaxsearch.runner import replications
from jaxsearch.runner.cluster import make_executor
from jaxsearch.runner.config import Execution, read_config
from jaxsearch.runner.job import Job
from jaxsearch.runner.stages.fitted import Fitted
from jaxsearch.runner.store.writer import state_folder
from tests.support import command, copy_case

COUNT = 40
CONFIG = """
[intervals]
tables = ["aggregates", "cities"]
[[counterfactual]]
name = "subsidy"
changes = [{{ param = "subsidy_rate_unemployed", set = 1 }}]
[bootstrap]
replications = {count}
{bootstrap}
[execution]
{execution}
"""


def configure(folder, count=COUNT, bootstrap="batch_size = 1", execution="devices = 2"):
    return copy_case("mobility-estimate", folder, CONFIG.format(count=count, bootstrap=bootstrap, execution=execution))


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reference")
    return jaxsearch.run(configure(folder), folder / "results", progress=False)


@pytest.fixture
def estimated(reference, tmp_path):
    """A copy of the reference folder, as it was before its bootstrap."""
    folder = shutil.copytree(reference.folder, tmp_path / "results")
    shutil.rmtree(next(folder.glob("state/*/bootstrap")))
    shutil.rmtree(folder / "tables/bootstrap")
    return folder


def chunks(folder):
    return {path: path.stat().st_mtime_ns for path in folder.glob("state/*/bootstrap/*.npz")}


def assert_same_draws(found, reference):
    errors = reference.tables["bootstrap/estimates"]["std_error"].fillna(1).to_numpy()
    gaps = (found.tables["bootstrap/draws"] - reference.tables["bootstrap/draws"]).to_numpy()
    assert np.abs(gaps[:, 1:] / errors).max() < 1e-6
    table = "bootstrap/subsidy.aggregates_change"
    np.testing.assert_allclose(found.tables[table]["upper"], reference.tables[table]["upper"], rtol=1e-6)


def test_replications_converge_and_their_errors_agree_with_the_sandwich(reference):
    assert reference.record["stages"]["bootstrap"]["failed"] == 0
    ratio = reference.tables["bootstrap/estimates"]["std_error"] / reference.tables["estimates"]["std_error"]
    assert ratio.median() == pytest.approx(1, abs=0.08)
    assert (
        "Bootstrap standard errors and 95% intervals, on the change" in (reference.folder / "report.html").read_text()
    )


def test_batch_size_devices_and_extension_change_nothing(reference, estimated, tmp_path):
    options = {"bootstrap": "batch_size = 3", "execution": "devices = 1"}
    short = jaxsearch.run(configure(tmp_path, 11, **options), estimated, progress=False)
    assert len(short.tables["bootstrap/draws"]) == 11
    before = chunks(estimated)
    full = jaxsearch.run(configure(tmp_path, **options), estimated, progress=False)
    assert full.record["stages"]["bootstrap"]["computed"] == COUNT - 11
    assert before.items() < chunks(estimated).items()
    assert_same_draws(full, reference)


def test_steps_taken_from_the_host_give_the_same_draws(reference, estimated, tmp_path, monkeypatch):
    monkeypatch.setattr(replications, "_LARGE_GRADIENT", 0)
    monkeypatch.delattr(replications, "map_batch")
    shutil.rmtree(next(estimated.glob("state/*/outcomes")))
    found = jaxsearch.run(configure(tmp_path, execution=""), estimated, progress=False)
    assert_same_draws(found, reference)
    logs = (results.tables["bootstrap/replications"]["gradients"] for results in (found, reference))
    np.testing.assert_array_equal(*logs)


def test_an_accelerator_solves_the_outcomes_of_a_batch_together(reference, tmp_path, monkeypatch):
    folder = shutil.copytree(reference.folder, tmp_path / "results")
    for stored in (next(folder.glob("state/*/outcomes")), folder / "tables/bootstrap"):
        shutil.rmtree(stored)
    monkeypatch.setattr(replications, "on_cpu", lambda: False)
    monkeypatch.delattr(replications.Replications, "_solved")
    config = configure(tmp_path, bootstrap="batch_size = 7", execution="devices = 1")
    found = jaxsearch.run(config, folder, progress=False)
    for name in ("bootstrap/cities", "bootstrap/subsidy.aggregates_change"):
        np.testing.assert_allclose(found.tables[name]["std_error"], reference.tables[name]["std_error"], 1e-6, 1e-9)


def test_after_kill_9_the_same_command_keeps_the_finished_chunks(reference, estimated, tmp_path):
    with subprocess.Popen(command("run", configure(tmp_path, 100_000), "--quiet")) as process:
        while not chunks(estimated) and process.poll() is None:
            time.sleep(0.05)
        process.kill()
    before = chunks(estimated)
    assert before
    resumed = jaxsearch.run(configure(tmp_path), estimated, progress=False)
    assert before.items() <= chunks(estimated).items()
    assert resumed.record["stages"]["bootstrap"]["computed"] == COUNT - 8 * len(before)
    assert_same_draws(resumed, reference)


def test_worker_processes_give_the_same_draws_and_leave_no_pickle(reference, estimated, tmp_path):
    config = configure(tmp_path, execution='executor = "local"\njobs = 2\ndevices = 2')
    assert_same_draws(jaxsearch.run(config, estimated, progress=False), reference)
    assert not list(estimated.rglob("*.pkl"))


def test_a_second_run_compiles_nothing(reference, tmp_path):
    config = configure(tmp_path)
    subprocess.run(command("run", config, "--quiet"), check=True)
    second = jaxsearch.load_results(tmp_path / "results")
    assert second.record["compilations"] == 0
    assert_same_draws(second, reference)


@pytest.mark.parametrize("allowed", ["median", "one"])
def test_failed_replications_are_counted_and_shown(allowed, reference, tmp_path):
    needed = reference.tables["bootstrap/replications"]["gradients"]
    limit = int(needed.quantile(0.5, "higher")) if allowed == "median" else 1
    config, failed = configure(tmp_path, bootstrap=f"batch_size = 1\nmax_gradients = {limit}"), (needed > limit).sum()
    assert failed
    if allowed == "one":
        with pytest.raises(jaxsearch.ConvergenceError, match=f"{failed} of {COUNT}"):
            jaxsearch.run(config, tmp_path / "results", progress=False)
    else:
        results = jaxsearch.run(config, tmp_path / "results", progress=False)
        assert results.tables["bootstrap/estimates"]["draws"].max() == COUNT - failed
    assert f"{failed} of {COUNT} replications did not converge" in (tmp_path / "results/report.html").read_text()


def test_slurm_settings_reach_the_job_script(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "which", lambda name: name)
    execution = Execution(executor="slurm", timeout_minutes=7, slurm={"partition": "gpu", "gpus_per_node": 2})
    script = make_executor(execution, tmp_path)._make_submission_file_text("command", "id")
    assert {"#SBATCH --partition=gpu", "#SBATCH --gpus-per-node=2", "#SBATCH --time=7"} <= set(script.splitlines())
    with pytest.raises(jaxsearch.InputError, match="partitoin"):
        make_executor(Execution(executor="slurm", slurm={"partitoin": "gpu"}), tmp_path)


@pytest.mark.parametrize("program", ["solve", "counterfactual", "gradient", "chunk"])
def test_programs_lower_for_accelerators_without_host_callbacks(program, reference):
    job = Job(read_config(reference.folder.parent / "config.toml"))
    fit = Fitted(job, state_folder(reference.folder, reference.record["fingerprint"]), reference.record["stages"]).fit
    replicator, model = fit.resampler(job.config.values.bootstrap).estimate, fit.model(fit.values)
    function, argument = {
        "solve": (lambda model: model.solve(), model),
        "counterfactual": (lambda model: model.solve(), model.hold(model.solve(), {})),
        "gradient": (jax.grad(lambda values: replicator.replicator.objective(values)), fit.values),
        "chunk": (
            lambda data: map_batch(replicator, data, jax.devices()[:1]),
            np.tile(replicator.replicator.objective.data, (4, 1)),
        ),
    }[program]
    traced = jax.jit(function).trace(argument)
    for platform in ("cuda", "tpu"):
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        assert "stablehlo.while" in text
        assert "callback" not in text
        assert "lapack" not in text
