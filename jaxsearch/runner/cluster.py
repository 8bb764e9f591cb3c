"""Spreading replications over worker processes or a Slurm job array, through submitit.

Workers share nothing but the results folder. Each reads the config and the stored estimate, and writes chunk files.
"""

import itertools
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxsearch import progress
from jaxsearch.errors import InputError, JaxsearchError
from jaxsearch.results import read_record
from jaxsearch.runner.config import Config, read_config
from jaxsearch.runner.devices import enable_cache, one_blas_thread, request_cpu_devices
from jaxsearch.runner.executors import job_count, left_the_queue, make_executor, submit, unfinished
from jaxsearch.runner.job import Job
from jaxsearch.runner.replications import Draws, Replications
from jaxsearch.runner.stages.fitted import Fitted
from jaxsearch.runner.store.dependencies import Dependencies, digest
from jaxsearch.runner.store.writer import make_fingerprint, state_folder

__all__ = ["make_executor", "run_jobs", "work"]

_POLL_SECONDS = 1.0
_POLLS_A_QUERY = 30


def work(
    config_path: Path,
    folder: Path,
    fingerprint: str,
    replications: Sequence[int],
    overrides: Mapping[str, Any] | None = None,
) -> None:
    """Compute some replications. A job that is queued again skips those that it finished."""
    config, record = read_config(config_path, overrides=overrides), read_record(folder)
    execution = config.values.execution
    request_cpu_devices(execution.devices or (1 if execution.executor == "local" else None))
    enable_cache()
    job = Job(config)
    if not fingerprint == record["fingerprint"] == make_fingerprint(digest(Dependencies(job).keys), fingerprint):
        raise InputError(f"{config_path} or its data changed after this job was submitted.")
    fitted = Fitted(job, state_folder(folder, fingerprint), record["stages"])
    draws = Draws(fitted)
    missing = sorted(set(replications) & set(draws.missing(max(replications) + 1)))
    with one_blas_thread():
        Replications(fitted).run(missing, draws, lambda _: None)


def _remove_pickles(logs: Path) -> None:
    """Remove submitit's tasks and answers. One that came with the folder could be taken for a new job's, and run."""
    for path in logs.glob("*.pkl"):
        path.unlink(missing_ok=True)


def run_jobs(config: Config, folder: Path, fingerprint: str, chunks: Draws, done: Callable[[int], object]) -> None:
    """Submit the missing replications and wait for them. Leaving early cancels the jobs."""
    execution, count = config.values.execution, config.values.bootstrap.replications
    missing, logs = chunks.missing(count), state_folder(folder.resolve(), fingerprint) / "jobs"
    shares = np.array_split(missing, min(job_count(execution), len(missing)))
    calls = [
        (work, config.path.resolve(), folder.resolve(), fingerprint, share.tolist(), config.overrides)
        for share in shares
    ]
    _remove_pickles(logs)
    jobs, ended = submit(execution, logs, calls), False
    progress.say(f"  submitted {len(jobs)} jobs; their logs are in {logs}")
    try:
        for poll in itertools.count(1):
            time.sleep(_POLL_SECONDS)
            ask_slurm = execution.executor == "slurm" and poll % _POLLS_A_QUERY == 0
            ended = not unfinished(execution, jobs) or (ask_slurm and left_the_queue(jobs))
            left = chunks.missing(count)
            done(len(missing) - len(left))
            missing = left
            if ended:
                break
    finally:
        for job in () if ended else unfinished(execution, jobs):
            job.cancel(check=False)
        _remove_pickles(logs)
    if missing:
        raise JaxsearchError(
            f"The jobs ended with {len(missing)} of {count} replications undone; see the logs in {logs}. Finished "
            "chunks are kept, so run again to resume, with a higher execution.timeout_minutes if time ran out."
        )
