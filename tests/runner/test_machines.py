"""GPUs, Slurm and Windows through mocks, and a damaged compilation cache."""

import os
import signal
import subprocess
import sys
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest

import jaxsearch
from jaxsearch.errors import InputError
from jaxsearch.inference.bootstrap import BootstrapSettings
from jaxsearch.models.core.estimator import Resampler
from jaxsearch.runner import cluster, executors, replications
from jaxsearch.runner.config import Counterfactual, Execution
from tests.support import copy_case

pytest.importorskip("submitit")


@pytest.fixture(autouse=True)
def own_environment():
    with mock.patch.dict(os.environ):
        yield


def bootstrapped(folder, execution):
    return copy_case("border-designs", folder, f"[bootstrap]\nreplications = 8\n[execution]\n{execution}")


@pytest.mark.parametrize(
    ("visible", "devices", "expected"),
    [("2,GPU-8f1c", None, ["2", "GPU-8f1c"]), ("0,1,2,3,4", 2, ["0,1", "2,3"])],
)
def test_each_local_worker_gets_gpus_of_its_own(visible, devices, expected, tmp_path):
    os.environ["CUDA_VISIBLE_DEVICES"] = visible
    jobs = executors.submit(
        Execution(executor="local", devices=devices), tmp_path, [(os.getenv, "CUDA_VISIBLE_DEVICES")] * 2
    )
    assert [job.result() for job in jobs] == expected
    for job in jobs:
        job._process.wait()


def test_there_are_no_more_local_workers_than_gpus(monkeypatch):
    os.environ.pop("CUDA_VISIBLE_DEVICES", None)
    execution = Execution(executor="local", jobs=8)
    assert executors.job_count(execution) == 8
    monkeypatch.setattr(executors, "on_cpu", lambda: False)
    monkeypatch.setattr(executors.jax, "local_device_count", lambda: 3)
    assert executors.job_count(execution) == 3


@pytest.mark.parametrize(
    ("gpus", "count", "rows"), [(4, 200, 200), (4, 10, 12), (4, 3, 3), (1, 10, 10), (2, 2000, 500), (2, 600, 300)]
)
def test_a_batch_is_no_longer_than_its_share_of_the_replications(gpus, count, rows, monkeypatch):
    monkeypatch.setattr(replications, "on_cpu", lambda: False)
    monkeypatch.setattr(replications, "choose_devices", lambda _: list(range(gpus)))
    monkeypatch.setattr(replications, "map_batch", lambda _, draws, devices: draws)
    resampler = Resampler("mock", np.random.Generator.random, None, on_device=True, bytes_each=2**20)
    values = SimpleNamespace(bootstrap=BootstrapSettings(replications=2000), execution=Execution())
    job, fit = SimpleNamespace(config=SimpleNamespace(values=values)), SimpleNamespace(resampler=lambda _: resampler)
    runner = replications.Replications(SimpleNamespace(job=job, fit=fit))
    width = runner.share(count)
    assert [len(runner._estimate(range(size))) for size in (min(count, width), 1)] == [rows, rows]


@pytest.fixture
def slurm(tmp_path, monkeypatch):
    """Put commands on the PATH that log their calls. squeue lists the jobs the first three times that it is asked."""
    (folder := tmp_path / "bin").mkdir()
    log = tmp_path / "calls"
    scripts = {
        "sbatch": "echo Submitted batch job 77",
        "sacct": 'echo "JobID|State|NodeList"; echo "77_0|SUSPENDED|n1"; echo "77_1|REQUEUE_HOLD|n1"',
        "squeue": f'if [ "$(grep -c squeue {log})" -le 3 ]; then echo 77_0 S; echo 77_1 RH; fi',
        "scancel": "",
        "srun": "",
    }
    for name, text in scripts.items():
        (folder / name).write_text(f'#!/bin/sh\necho {name} "$1" >> {log}\n{text}\n')
        (folder / name).chmod(0o700)
    os.environ["PATH"] = f"{folder}{os.pathsep}{os.environ['PATH']}"
    monkeypatch.setattr(cluster, "_POLL_SECONDS", 0)
    return log


def test_suspended_and_requeued_jobs_are_waited_for_while_the_queue_lists_them(slurm, tmp_path):
    with pytest.raises(jaxsearch.JaxsearchError, match="8 of 8 replications undone"):
        jaxsearch.run(bootstrapped(tmp_path, 'executor = "slurm"'), tmp_path / "out", progress=False)
    assert slurm.read_text().count("squeue") == 4


def test_an_interruption_cancels_suspended_jobs(slurm, tmp_path, monkeypatch):
    def interrupt(jobs):
        raise KeyboardInterrupt

    monkeypatch.setattr(cluster, "left_the_queue", interrupt)
    with pytest.raises(KeyboardInterrupt):
        jaxsearch.run(bootstrapped(tmp_path, 'executor = "slurm"'), tmp_path / "out", progress=False)
    assert {"scancel 77_0", "scancel 77_1"} <= set(slurm.read_text().splitlines())


def test_memory_without_a_unit_is_refused_unless_it_is_plainly_megabytes(slurm, tmp_path):
    for settings in ({"mem": 8}, {"mem": "64"}, {"mem_per_cpu": 4}, {"additional_parameters": {"mem-per-gpu": 16}}):
        with pytest.raises(InputError, match=r'has no unit.* = "\d+G"'):
            executors.make_executor(Execution(executor="slurm", slurm=settings), tmp_path)
    for amount in ("8G", 8000, 0):
        executor = executors.make_executor(Execution(executor="slurm", slurm={"mem": amount}), tmp_path)
        assert executor.parameters["mem"] == amount


@pytest.mark.parametrize("executor", ["local", "slurm"])
def test_workers_are_refused_on_windows_before_any_work(executor, tmp_path, monkeypatch):
    monkeypatch.delattr(signal, "SIGCONT")
    with pytest.raises(InputError, match="Windows"):
        jaxsearch.run(bootstrapped(tmp_path, f'executor = "{executor}"'), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_damaged_and_orphaned_entries_of_the_cache_are_replaced(tmp_path):
    code = (
        "import jax; from jaxsearch.runner.devices import compilations, enable_cache; enable_cache(); compilations(); "
        "jax.jit(lambda x: x + 1)(1.0); print(compilations())"
    )

    def compiled():
        environment = os.environ | {"JAXSEARCH_CACHE": str(tmp_path)}
        done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True)
        assert done.stderr == ""
        return int(done.stdout)

    tmp_path.chmod(0o700)
    for name in ("jit_old-00-cache", "notes.txt"):
        (tmp_path / name).write_text("x")
    assert compiled() == 1
    (entry,) = tmp_path.glob("jit_*-cache")
    entry.write_bytes(entry.read_bytes()[:100])
    assert [compiled(), compiled()] == [1, 0]
    assert (tmp_path / "notes.txt").exists()


def test_a_scenario_cannot_have_the_name_of_a_device_on_windows(monkeypatch):
    settings = {"name": "aux", "changes": [{"param": "wage", "scale": 2}]}
    assert Counterfactual.of(settings).name == "aux"
    monkeypatch.setattr(sys, "platform", "win32")
    with pytest.raises(InputError, match="Windows keeps this name"):
        Counterfactual.of(settings)
