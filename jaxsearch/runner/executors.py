"""Starting and watching worker processes and Slurm jobs, through submitit."""

import os
import re
import shutil
import signal
import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax

from jaxsearch.errors import InputError, JaxsearchError
from jaxsearch.numerics.batches import on_cpu
from jaxsearch.runner.config import Execution

# Slurm reads a bare number as megabytes, and Python with JAX cannot start in fewer than these.
_LEAST_MEGABYTES = {"mem": 1000, "mem_per_gpu": 1000, "mem_per_cpu": 100}


def make_executor(execution: Execution, logs: Path, worker: int = 0) -> Any:
    """Return the submitit executor that a config asks for. A local one has the GPUs of the worker with that number."""
    chosen = f'execution.executor = "{execution.executor}"'
    if not hasattr(signal, "SIGCONT"):
        raise InputError(
            f"{chosen} controls its workers by signals that Windows lacks. Remove that line, and this process uses "
            "every core; or run jaxsearch in WSL."
        )
    try:
        import submitit
    except ImportError:
        raise InputError(f"{chosen} needs submitit: install the `cluster` extra.") from None
    if execution.executor == "local":
        # Otherwise this process would reserve most of a GPU, and leave no room for the worker that shares it.
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
        local = submitit.LocalExecutor(logs)
        local.update_parameters(timeout_min=execution.timeout_minutes)
        if groups := _gpu_groups(execution):
            # update_parameters takes numbers only, and a GPU may go by its UUID.
            gpus = groups[worker % len(groups)]
            local.parameters |= {"gpus_per_node": len(gpus), "visible_gpus": gpus}
        return local
    _check_memory_units(execution.slurm)
    if not shutil.which("sbatch"):
        raise InputError(f"{chosen} needs sbatch on the PATH. Run on a login node of the cluster.")
    slurm = submitit.SlurmExecutor(logs)
    try:
        slurm.update_parameters(**{"job_name": "jaxsearch", "time": execution.timeout_minutes} | execution.slurm)
    except (ValueError, TypeError) as error:
        raise InputError(f"execution.slurm: {error}") from None
    return slurm


def _gpu_groups(execution: Execution) -> list[list[str]]:
    """Split the GPUs that this process may use into one group for each worker that can have its own."""
    if (visible := os.environ.get("CUDA_VISIBLE_DEVICES")) is None:
        gpus = [] if on_cpu() else [str(index) for index in range(jax.local_device_count())]
    else:
        # CUDA ignores the list from a negative number on.
        gpus = re.findall(r"[^,\s]+", re.split(r"(?:^|,)\s*-", visible)[0])
    each = execution.devices or 1
    if each > len(gpus) > 0 and not on_cpu():
        raise InputError(f"execution.devices is {each} for each worker, but there are {len(gpus)} GPUs. Lower it.")
    return [gpus[first : first + each] for first in range(0, len(gpus) - each + 1, each)]


def _check_memory_units(slurm: Mapping[str, Any]) -> None:
    further = slurm.get("additional_parameters")
    for key, value in {**slurm, **(further if isinstance(further, Mapping) else {})}.items():
        least = _LEAST_MEGABYTES.get(key.replace("-", "_"), 0)
        if re.fullmatch(r"\d+(\.\d*)?", str(value).strip()) and 0 < float(value) < least:
            raise InputError(
                f"execution.slurm: {key} = {value} has no unit, so Slurm would give each job {value} megabytes. Write "
                f'{key} = "{float(value):g}G" for gigabytes.'
            )


def job_count(execution: Execution) -> int:
    """Return how many jobs to start. Local workers that compute on GPUs never share one."""
    if execution.executor == "local" and not on_cpu():
        return min(execution.jobs, len(_gpu_groups(execution)) or execution.jobs)
    return execution.jobs


def submit(execution: Execution, logs: Path, calls: Sequence[Sequence[Any]]) -> list[Any]:
    """Start one job for each of `calls`, which is a function and its arguments."""
    executor = make_executor(execution, logs)
    from submitit.core.utils import FailedJobError, FailedSubmissionError

    try:
        if execution.executor == "local":
            return [make_executor(execution, logs, worker).submit(*call) for worker, call in enumerate(calls)]
        with executor.batch():
            return [executor.submit(*call) for call in calls]
    except (FailedJobError, FailedSubmissionError) as error:
        raise JaxsearchError(f"The jobs were refused. Check [execution].\n{error}") from None


def unfinished(execution: Execution, jobs: Sequence[Any]) -> list[Any]:
    """Return the jobs that may still compute.

    submitit takes any Slurm state that it does not know, such as SUSPENDED or REQUEUE_HOLD, for the end of a job.
    """
    if execution.executor == "local":
        return [job for job in jobs if not job.done()]
    return [job for job in jobs if not job.paths.result_pickle.exists()]


def left_the_queue(jobs: Sequence[Any]) -> bool:
    """Ask Slurm whether a job array is gone. A controller that does not answer is no sign of that."""
    if not shutil.which("squeue"):
        return all(job.done() for job in jobs)
    array = jobs[0].job_id.partition("_")[0]
    queue = subprocess.run(["squeue", "--noheader", "--jobs", array], capture_output=True, text=True, check=False)
    return "Invalid job id" in queue.stderr or (queue.returncode == 0 and not queue.stdout.strip())
