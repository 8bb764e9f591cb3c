"""The functions behind the command line."""

import tempfile
from pathlib import Path
from typing import NamedTuple

from jaxsearch import progress as progress_module
from jaxsearch.compiler import check_arithmetic
from jaxsearch.errors import InputError, JaxsearchError
from jaxsearch.models.core.custom import FixedPointModel
from jaxsearch.models.core.model import Model
from jaxsearch.models.core.recent import remembering
from jaxsearch.models.core.refinement import refine_levels
from jaxsearch.report.page import report_files
from jaxsearch.results import Results, load_results, read_record
from jaxsearch.runner.cluster import make_executor
from jaxsearch.runner.config import read_config
from jaxsearch.runner.devices import choose_devices, compilations, enable_cache, request_cpu_devices
from jaxsearch.runner.fitted import Fitted
from jaxsearch.runner.job import Job
from jaxsearch.runner.pipeline import record_header, run_stages
from jaxsearch.runner.store import Store, locked, state_folder

OwnModel = type[FixedPointModel] | None


def _open(path: str | Path, model: OwnModel) -> Job:
    config = read_config(path, model)
    execution = config.values.execution
    inline = execution.executor == "inline"
    # The number of devices is part of each cached program's key, so it is the same with and without a bootstrap.
    request_cpu_devices(execution.devices if inline else None)
    if config.values.bootstrap and inline:
        choose_devices(execution.devices)
    elif config.values.bootstrap:
        with tempfile.TemporaryDirectory() as scratch:
            make_executor(execution, Path(scratch))
    notices = enable_cache()
    check_arithmetic()
    job = Job(config)
    job.warnings += notices
    return job


class Checked(NamedTuple):
    """What `check` found."""

    warnings: list[str]
    memory_gb: float
    """A rough estimate of the peak memory, on the config's own grids."""


def check(config: str | Path, *, model: OwnModel = None) -> Checked:
    """Validate a config and its tables, and estimate its memory, without solving anything.

    Args:
        config: The config file.
        model: Your own model's class, in place of the config's `model` line.

    Raises:
        InputError: The config or a table cannot be used, or the job cannot fit in memory.
    """
    job = _open(config, model)
    return Checked(job.warnings, job.peak_memory())


def load_model(config: str | Path, *, estimate: str | Path | None = None, model: OwnModel = None) -> Model:
    """Return the model of a config, on grids refined until they meet `numerics.grid_tolerance`.

    Args:
        config: The config file. If it has an `[estimate]` section, the model is at the starting values.
        estimate: A results folder of that config, to get the model at its estimate instead.
        model: Your own model's class, in place of the config's `model` line.
    """
    job = _open(config, model)
    job.peak_memory()
    loaded = job.study.model
    if estimate is not None:
        state = state_folder(Path(estimate), job.config.fingerprint())
        fit = Fitted(job, state, read_record(Path(estimate))["stages"]).fit
        loaded = fit.model(fit.values)
    if loaded is None:
        raise InputError(f"The {job.config.values.model} model has no equilibrium to load. Use `run`.")
    return refine_levels(loaded).model


def run(
    config: str | Path,
    out: str | Path = "results",
    *,
    force: bool = False,
    progress: bool = True,
    model: OwnModel = None,
) -> Results:
    """Run every stage that a config asks for, and write its tables and report. Run again, it resumes.

    Args:
        config: The config file.
        out: The results folder.
        force: Remove what jaxsearch wrote in `out` and start anew, even if that came from another config.
        progress: Show progress on standard error.
        model: Your own model's class, in place of the config's `model` line.

    Raises:
        InputError: The config, a table or the folder cannot be used.
        ConvergenceError: A stage failed. The earlier ones are stored, with a report.
    """
    compiled, folder = compilations(), Path(out)
    with progress_module.showing(progress):
        job = _open(config, model)
        job.peak_memory()
        with locked(folder), remembering():
            store = Store.open(folder, record_header(job.config), force)
            try:
                run_stages(job, store)
            except JaxsearchError as error:
                store.record["error"] = str(error)
                _finish(store, "failed", compiled)
                raise
            _finish(store, "done", compiled)
            return store.results


def _finish(store: Store, status: str, compiled_before: int) -> None:
    store.record["compilations"] = compilations() - compiled_before
    store.save(status)
    store.write(report_files(store.results))


def rebuild_report(folder: str | Path) -> Path:
    """Write the report and the LaTeX tables again, from stored results alone."""
    results = load_results(folder)
    with locked(results.folder):
        Store(results.folder, read_record(results.folder)).write(report_files(results))
    return results.folder / "report.html"
