"""The functions behind the command line."""

import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from jaxsearch import progress as progress_module
from jaxsearch.compiler import check_arithmetic
from jaxsearch.errors import InputError, JaxsearchError
from jaxsearch.models.core.grids import refine_levels
from jaxsearch.models.core.model import Model
from jaxsearch.models.core.own.model import FixedPointModel
from jaxsearch.models.core.solve_cache import remembering
from jaxsearch.numerics.batches import usable_cores
from jaxsearch.programs import helpers
from jaxsearch.report.page import report_files
from jaxsearch.results import REPORT, read_record
from jaxsearch.runner.cluster import make_executor
from jaxsearch.runner.config import Config, read_config
from jaxsearch.runner.devices import choose_devices, compilations, enable_cache, one_blas_thread, request_cpu_devices
from jaxsearch.runner.job import Job
from jaxsearch.runner.results import Results, with_origin
from jaxsearch.runner.stages.fitted import Fitted
from jaxsearch.runner.stages.foresight import check_stages
from jaxsearch.runner.stages.pipeline import Pipeline
from jaxsearch.runner.store.dependencies import Dependencies
from jaxsearch.runner.store.folder import locked
from jaxsearch.runner.store.reuse import Earlier, open_store, take_estimate
from jaxsearch.runner.store.writer import Store

_MOST_HELPERS = 4

OwnModel = type[FixedPointModel] | None
Overrides = Mapping[str, Any] | None


def open_job(config: Config, only: str | None = None) -> Job:
    """Set JAX up for a config, and read its tables."""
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
    with progress_module.doing("reading the tables"):
        job = Job(config, only)
    job.warnings += notices
    return job


def estimate_source(job: Job) -> Earlier | None:
    """Return the folder that a job takes its estimate from, after checking that it is this job's estimate."""
    if not (folder := job.config.estimate_folder):
        return None
    source = Earlier(folder, Dependencies(job))
    source.require_estimate()
    return source


class Checked(NamedTuple):
    """What `check` found."""

    warnings: list[str]
    memory_gb: float
    """A rough estimate of the peak memory, on the config's own grids."""


def check(config: str | Path, *, model: OwnModel = None, overrides: Overrides = None) -> Checked:
    """Validate a config and its tables, and estimate its memory, without running its stages.

    It also refuses a design without variation, for which it fits the linear regressions of the models that have them.
    It solves the baseline only where a fault would show there, as in the totals of a policy search or a Jacobian.

    Args:
        config: The config file.
        model: Your own model's class, in place of the config's `model` line.
        overrides: Values that replace the file's, by keys such as `params.benefit`.

    Raises:
        InputError: The config or a table cannot be used, or the job cannot fit in memory.
    """
    job = open_job(read_config(config, model, overrides))
    estimate_source(job)
    memory = job.peak_memory()
    return Checked([*job.warnings, *check_stages(job)], memory)


def load_model(
    config: str | Path, *, estimate: str | Path | None = None, model: OwnModel = None, overrides: Overrides = None
) -> Model:
    """Return the model of a config, on grids refined until they meet `numerics.grid_tolerance`.

    Args:
        config: The config file. If it has an `[estimate]` section, the model is at the starting values.
        estimate: A results folder of that config, to get the model at its estimate instead. The default is the
            config's `estimate_from`.
        model: Your own model's class, in place of the config's `model` line.
        overrides: Values that replace the file's, by keys such as `params.benefit`.
    """
    job = open_job(read_config(config, model, overrides))
    job.peak_memory()
    if (loaded := job.study.model) is None:
        raise InputError(f"The {job.config.values.model} model has no equilibrium to load. Use `run`.")
    if (folder := estimate or job.config.estimate_folder) is not None:
        source = Earlier(Path(folder), Dependencies(job))
        source.require_estimate()
        fit = Fitted(job, source.state, source.stages).model_fit
        loaded = fit.model(fit.values)
    return refine_levels(loaded).model


def run(
    config: str | Path,
    out: str | Path = "results",
    *,
    force: bool = False,
    progress: bool = True,
    model: OwnModel = None,
    overrides: Overrides = None,
) -> Results:
    """Run every stage that a config asks for, and write its tables and report.

    Run again, it keeps what still holds after any edits, and computes the rest.

    Args:
        config: The config file.
        out: The results folder.
        force: Remove what jaxsearch wrote in `out` and start anew, even if that discards an estimate.
        progress: Show progress on standard error.
        model: Your own model's class, in place of the config's `model` line.
        overrides: Values that replace the file's, by keys such as `params.benefit`.

    Raises:
        InputError: The config, a table or the folder cannot be used.
        ConvergenceError: A stage failed. The earlier ones are stored, with a report.
    """
    with progress_module.showing(progress):
        job = open_job(read_config(config, model, overrides))
        job.peak_memory()
        run_job(job, Path(out), force, estimate_source(job))
    return with_origin(Path(out), job.config.anchored(), None)


def run_job(job: Job, folder: Path, force: bool, source: Earlier | None) -> None:
    """Bring a folder up to date with a job, taking the estimate from `source` if there is one."""
    compiled = compilations()
    if force and (given := job.config.estimate_folder) and given.resolve() == folder.resolve():
        raise InputError(f"estimate_from names {folder}, whose estimate --force would remove. Choose another --out.")
    with locked(folder), remembering(), one_blas_thread():
        store = open_store(folder, Dependencies(job), force)
        try:
            if source:
                take_estimate(store, source)
            with helpers(min(usable_cores(), _MOST_HELPERS) if usable_cores() > 1 else 0):
                Pipeline(job, store).run()
        except JaxsearchError as error:
            store.record["error"] = str(error)
            _finish(store, "failed", compiled)
            raise
        _finish(store, "done", compiled)


def _finish(store: Store, status: str, compiled_before: int) -> None:
    store.record |= {"status": status, "compilations": compilations() - compiled_before}
    store.save()
    with progress_module.doing("drawing the report"):
        store.write_report(report_files(store.results))


def rebuild_report(folder: str | Path) -> Path:
    """Write the report and the LaTeX tables again, from stored results alone."""
    folder = Path(folder)
    read_record(folder)
    with locked(folder):
        store = Store(folder, read_record(folder))
        store.write_report(report_files(store.results))
    return folder / REPORT
