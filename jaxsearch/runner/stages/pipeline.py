"""Running the stages of a job in order, keeping those that the folder already holds."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jaxsearch
from jaxsearch import progress
from jaxsearch.errors import ConvergenceError, InputError, listing
from jaxsearch.inference.search.checkpoint import checkpoints
from jaxsearch.models.core.estimator import Estimator
from jaxsearch.models.core.grids import finer_by
from jaxsearch.models.core.model import Model
from jaxsearch.models.core.solve_cache import solved
from jaxsearch.models.core.stage import Frames, Stage
from jaxsearch.models.core.study import Resolved
from jaxsearch.report.page import report_page
from jaxsearch.report.studio import sketch
from jaxsearch.results import qualified, stage_tables
from jaxsearch.runner.devices import compilations, release_programs_if_crowded
from jaxsearch.runner.job import Job, Scenario
from jaxsearch.runner.stages import solving
from jaxsearch.runner.stages.bootstrap import bootstrap_stage
from jaxsearch.runner.stages.compiling import compile_ahead
from jaxsearch.runner.stages.delta_method import delta_stage
from jaxsearch.runner.stages.fitted import Fitted
from jaxsearch.runner.stages.foresight import is_foreseen
from jaxsearch.runner.stages.policy import search_stage
from jaxsearch.runner.store.reuse import replace_estimate
from jaxsearch.runner.store.writer import ESTIMATE_FILE, Store, array_bytes


class Pipeline:
    """A job on its way through a store, from which `open_store` has dropped what is outdated."""

    def __init__(self, job: Job, store: Store) -> None:
        self.job, self.store, self.planned = job, store, job.stage_names()

    def run(self) -> None:
        """Run every stage that is not finished. The first failure stops the run."""
        job, study, record = self.job, self.job.study, self.store.record
        self._commit("inputs", {"converged": True, "warnings": job.warnings}, study.tables)
        model, fitted, scenarios = study.model, None, list[Scenario]()
        if study.estimator:
            if model and not self.store.finished("estimate"):
                self._compile_ahead(model)
            fitted = self._fitted(study.estimator)
            model = model and fitted.model_fit.model(fitted.model_fit.values)
        if model:
            if not self.store.finished("baseline"):
                self._compile_ahead(model)
            model = finer_by(model, self._stage("baseline", partial(solving.baseline_stage, model))["grid_steps"])
            self._compile_ahead(model)
            scenarios = self._scenarios(model)
        changes = {scenario.name: scenario.edits for scenario in scenarios if scenario.kind == "counterfactual"}
        resolved = Resolved(model, fitted and fitted.fit, changes, lambda name: stage_tables(self.store.results, name))
        for name in filter(self.planned.__contains__, study.stages):
            self._stage(name, partial(study.stages[name].compute, resolved))
        if fitted:
            self._intervals(fitted, [scenario.name for scenario in scenarios])
        if record["kept"]:
            progress.say(f"Kept: {listing(record['kept'], 12)}. Computed: {listing(record['computed'], 12) or 'none'}.")

    def _compile_ahead(self, model: Model) -> None:
        """Compile ahead for the solves that remain, on the guess that these grids will do."""
        scenarios = [x for x in self.job.scenarios({}) if not self.store.finished(x.stage)]
        if scenarios or not self.store.finished("baseline"):
            compile_ahead(model, scenarios)

    def _stage(
        self, name: str, compute: Callable[[], Stage], stale: bool = False, extend: bool = False, **facts: Any
    ) -> dict[str, Any]:
        """Return a stage's record, after computing it if need be. With `extend`, that adds to its earlier tables."""
        store = self.store
        if (entry := store.finished(name)) and not stale:
            progress.say(f"{name}: kept")
            store.record["kept"].append(name)
            return entry
        progress.say(name)
        store.withdraw_report()
        if len(store.stages) > 1:
            sketch(lambda: report_page(store.results).charts)
        release_programs_if_crowded()
        clock, compiled = time.perf_counter(), compilations()
        verdict, advice = "did not converge.", ""
        try:
            found = compute()
        except ConvergenceError as error:
            found = Stage(failure=str(error))
        except InputError as error:
            # A question asked of stored results is itself the input, and nothing is computed before it.
            if self.job.only or is_foreseen(self.job):
                raise
            found, verdict = Stage(failure=str(error)), "cannot be computed:"
            if name != "estimate" and store.finished("estimate"):
                verdict = "cannot be computed at the estimate:"
                advice = " The estimate is kept, so change the config and run it again."
        cost = {"seconds": round(time.perf_counter() - clock, 3), "compilations": compilations() - compiled}
        warnings = list(dict.fromkeys((entry["warnings"] if entry and extend else []) + found.warnings))
        outcome = {"converged": not found.failure, "failure": found.failure, "warnings": warnings}
        store.record["computed"].append(name)
        self._commit(name, found.facts | facts | cost | outcome, found.tables, extend and not found.failure)
        if found.failure:
            raise ConvergenceError(
                f"The {name} stage {verdict} {found.failure}\nFinished stages are in {store.folder}.{advice}"
            )
        progress.say(f"  done in {cost['seconds']:.1f} s")
        return store.stages[name]

    def _commit(self, stage: str, entry: dict[str, Any], tables: Frames, extend: bool = False) -> None:
        """Store a stage. No table ever replaces another stage's, even where file names ignore case."""
        reserved = {name.casefold() for name in self.job.study.reserved_tables if stage != "baseline"}
        reserved |= {x.casefold() for other, e in self.store.stages.items() if other != stage for x in e["tables"]}
        for name in (name for name in tables if name.casefold() in reserved):
            entry["warnings"].append(f"Another table is named {name}, so this stage's is {qualified(stage, name)}.")
        tables = {qualified(stage, name) if name.casefold() in reserved else name: x for name, x in tables.items()}
        self.store.commit(stage, entry | {"version": jaxsearch.__version__}, tables, extend)
        self.store.arrange(self.planned)

    def _fitted(self, estimator: Estimator) -> Fitted:
        store, level = self.store, self.job.config.values.intervals.level
        stale = not (store.state / ESTIMATE_FILE).is_file()
        if not stale and (entry := store.finished("estimate")) and entry["level"] != level:
            stale = not self._change_level(entry, level)
        entry = self._stage("estimate", partial(self._estimate, estimator), stale, level=level)
        if entry["version"] != jaxsearch.__version__:
            kept = f"The estimate is that of jaxsearch {entry['version']}. --force estimates again with this version."
            store.stages["inputs"]["warnings"] = [*self.job.warnings, kept]
        return Fitted(self.job, store.state, store.stages)

    def _change_level(self, entry: dict[str, Any], level: float) -> bool:
        """Give the estimate's own intervals another level, and return whether that could be done without estimating."""
        table, changed = stage_tables(self.store.results, "estimate").get("estimates"), {}
        if table is not None and "lower" in table:
            changed["estimates"] = Fitted(self.job, self.store.state, self.store.stages).fit.at_level(table, level)
            if changed["estimates"] is None:
                progress.say("estimate: its intervals at another level need the estimation to run again")
                return False
        self.store.commit("estimate", entry | {"level": level}, changed, extend=True)
        return True

    def _estimate(self, estimator: Estimator) -> Stage:
        try:
            with checkpoints(self.store.state / "rounds"):
                found, arrays = estimator.estimate()
        except ConvergenceError as error:
            found, arrays = Stage(failure=str(error)), {}
        if not found.failure:
            replace_estimate(self.store, array_bytes(arrays))
            return found
        self.store.drop([name for name in self.store.stages if name != "inputs"])
        if (start := self.job.study.model) and not (solution := solved(start)).converged:
            reason = start.explain_failure(solution)
            if reason not in found.failure:
                found.failure = f"The model's own solve fails at the starting values. {reason} {found.failure}"
        return found

    def _scenarios(self, model: Model) -> list[Scenario]:
        if self.job.policy:
            self._stage("optimize", partial(search_stage, model, self.job.config.values.optimize))
        steps, scenarios = {}, self.job.scenarios(self.store.stages)
        for scenario in scenarios:
            compute = solving.counterfactual_stage if scenario.kind == "counterfactual" else solving.derivative_stage
            steps[scenario.name] = self._stage(scenario.stage, partial(compute, model, scenario))["grid_steps"]
        if "simulate" in self.planned:
            names = [scenario.name for scenario in scenarios if scenario.kind == "counterfactual"]
            covered = self._covered("simulate")
            lacking = [x for x in scenarios if x.name in names and x.name not in (covered or ())]
            simulate = partial(solving.simulation_stage, self.job, model, lacking, steps, covered is None)
            self._stage("simulate", simulate, covered is None or bool(lacking), covered is not None, scenarios=names)
        return scenarios

    def _covered(self, stage: str, general_warnings: list[str] | None = None) -> list[str] | None:
        """Return the scenarios whose tables a stage holds, or None if it has to start over."""
        entry = self.store.finished(stage)
        if not entry or entry.get("version") != jaxsearch.__version__:
            return None
        # A warning may be about a scenario that has since been dropped.
        doubtful = entry.get("trimmed") and set(entry["warnings"]) - set(general_warnings or ())
        return None if doubtful else entry["scenarios"]

    def _intervals(self, fitted: Fitted, names: list[str]) -> None:
        stage = self.planned[-1]
        covered = self._covered(stage, fitted.warnings())
        lacking = [name for name in names if name not in (covered or ())]
        stale = covered is None or bool(lacking)
        if stage == "bootstrap":
            self._stage(stage, partial(bootstrap_stage, fitted, self.store), stale, scenarios=names)
        elif fitted.has_outcomes and fitted.model_fit.delta_points() is not None:
            delta = partial(delta_stage, fitted.with_scenarios(lacking))
            self._stage(stage, delta, stale, covered is not None, scenarios=names)
