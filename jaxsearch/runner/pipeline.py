"""Running the stages of a config in order, skipping those that the folder already holds."""

import platform
import time
from collections.abc import Callable
from datetime import UTC, datetime
from functools import partial
from importlib.metadata import version
from typing import Any

import jax

import jaxsearch
from jaxsearch import progress
from jaxsearch.errors import ConvergenceError
from jaxsearch.inference.search.checkpoint import checkpoints
from jaxsearch.models.core.refinement import finer_by
from jaxsearch.models.core.study import Estimator, Stage
from jaxsearch.results import FORMAT_VERSION
from jaxsearch.runner import stages
from jaxsearch.runner.bootstrap import bootstrap_stage
from jaxsearch.runner.config import Config
from jaxsearch.runner.devices import compilations, release_programs_if_crowded
from jaxsearch.runner.fitted import ESTIMATE_FILE, Fitted
from jaxsearch.runner.intervals import delta_stage
from jaxsearch.runner.job import Job
from jaxsearch.runner.search import search_stage
from jaxsearch.runner.store import Store, write_arrays


def record_header(config: Config) -> dict[str, Any]:
    """Return what `run.json` says about a run before any stage."""
    libraries = {name: version(name) for name in ("jax", "jaxlib", "equinox", "optax", "numpy", "scipy", "pandas")}
    device = jax.local_devices()[0]
    return {
        "format_version": FORMAT_VERSION,
        "status": "running",
        "error": None,
        "started": datetime.now(UTC).isoformat(timespec="seconds"),
        "config": config.values.model_dump(),
        "fingerprint": config.fingerprint(),
        "inputs": config.input_hashes(),
        "versions": {"jaxsearch": jaxsearch.__version__, "python": platform.python_version()} | libraries,
        "device": {"platform": device.platform, "kind": device.device_kind, "count": jax.local_device_count()},
    }


def run_stages(job: Job, store: Store) -> None:
    """Run every stage that is not finished. The first failure stops the run."""
    values, study = job.config.values, job.study

    def stage(name: str, compute: Callable[[], Stage], stale: bool = False) -> dict[str, Any]:
        if not stale and (entry := store.finished(name)):
            progress.say(f"{name}: already done")
            return entry
        progress.say(f"{name}")
        release_programs_if_crowded()
        clock, compiled = time.perf_counter(), compilations()
        try:
            found = compute()
        except ConvergenceError as error:
            found = Stage(failure=str(error))
        cost = {"seconds": round(time.perf_counter() - clock, 3), "compilations": compilations() - compiled}
        outcome = {"converged": not found.failure, "failure": found.failure, "warnings": found.warnings}
        store.commit(name, found.facts | cost | outcome, found.tables)
        if found.failure:
            raise ConvergenceError(
                f"The {name} stage did not converge. {found.failure}\nFinished stages are in {store.folder}."
            )
        progress.say(f"  done in {cost['seconds']:.1f} s")
        return store.record["stages"][name]

    def estimate(estimator: Estimator) -> Stage:
        with checkpoints(store.state / "rounds"):
            found, arrays = estimator.estimate()
        write_arrays(store.state / ESTIMATE_FILE, arrays)
        return found

    store.commit("inputs", {"converged": True, "warnings": job.warnings}, study.tables)
    model, fitted = study.model, None
    if study.estimator:
        stage("estimate", partial(estimate, study.estimator), stale=not (store.state / ESTIMATE_FILE).is_file())
        fitted = Fitted(job, store.state, store.record["stages"])
        model = fitted.fit.model(fitted.fit.values)
    if model:
        model = finer_by(model, stage("baseline", partial(stages.baseline_stage, model))["grid_steps"])
        if values.optimize:
            stage("optimize", partial(search_stage, model, values.optimize))
        grid_steps, scenarios = {}, job.scenarios(store.record["stages"])
        for scenario in scenarios:
            compute = stages.counterfactual_stage if scenario.kind == "counterfactual" else stages.derivative_stage
            grid_steps[scenario.name] = stage(scenario.stage, partial(compute, model, scenario))["grid_steps"]
        if job.config.section("simulate") and job.config.family.simulate:
            stage("simulate", partial(stages.simulation_stage, job, model, scenarios, grid_steps))
    for name, own in study.stages.items():
        stage(name, partial(own, model, fitted.fit if fitted else None))
    if fitted and values.bootstrap:
        stored = store.record["stages"].get("bootstrap", {}).get("replications")
        stage("bootstrap", partial(bootstrap_stage, fitted, store), stale=stored != values.bootstrap.replications)
    elif fitted and fitted.has_outcomes and fitted.fit.nudges() is not None:
        stage("delta", partial(delta_stage, fitted))
