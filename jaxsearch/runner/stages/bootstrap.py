"""The bootstrap stage: finish the missing replications, then summarise them all."""

import numpy as np
import pandas as pd

from jaxsearch import progress
from jaxsearch.inference.bootstrap import replication_failure, replication_warnings, summarise_draws
from jaxsearch.models.core.stage import Stage
from jaxsearch.runner.cluster import run_jobs
from jaxsearch.runner.replications import Draws, Replications
from jaxsearch.runner.stages.caveats import mark_intervals
from jaxsearch.runner.stages.delta_method import interval_table
from jaxsearch.runner.stages.fitted import Fitted
from jaxsearch.runner.store.writer import Store


def bootstrap_stage(fitted: Fitted, store: Store) -> Stage:
    """Run the replications that the folder lacks, and return intervals on parameters and outcomes."""
    config, stored = fitted.job.config, Draws(fitted)
    count = config.values.bootstrap.replications
    estimated = len(stored.parameters.done() & set(range(count)))
    if estimated:
        progress.say(f"  the parameters of {estimated} of {count} replications are kept")
    if missing := stored.missing(count):
        with progress.bar("replications", count, count - len(missing)) as bar:
            if config.values.execution.executor == "inline":
                Replications(fitted).run(missing, stored, bar.update)
            else:
                run_jobs(config, store.folder, store.record["fingerprint"], stored, bar.update)
    stored.remove_outdated()
    stage = _summarise(fitted, stored, count)
    stage.facts["computed"] = count - estimated
    return stage


def _summarise(fitted: Fitted, stored: Draws, count: int) -> Stage:
    settings, level = fitted.job.config.values.bootstrap, fitted.job.config.values.intervals.level
    logged = ("replication", "converged", "residual", "gradients")
    log = pd.DataFrame({name: stored.parameters.read(name, range(count)) for name in logged})
    resampler = fitted.fit.resampler(settings)
    good = log["converged"].to_numpy()
    failed = int(np.sum(~good))
    facts = {"replications": count, "failed": failed, "mean_gradients": float(log["gradients"].mean()), "level": level}
    facts |= {"seed": settings.seed, "steps": settings.steps, "resampling": resampler.description}
    stage = Stage({"bootstrap/replications": log}, facts, failure=replication_failure(good, resampler.advice))
    if stage.failure:
        return stage
    stage.warnings += replication_warnings(good, settings, level, resampler.advice)

    fit, found = fitted.fit, {name: x[good] for name, x in stored.replicated(range(count)).items()}
    stage.tables |= {f"bootstrap/{name}": table for name, table in fit.bootstrap_tables(found, level).items()}
    columns = [pd.DataFrame(found[name], columns=list(table.headings)) for name, table in fit.replicated.items()]
    numbers = pd.Series(np.flatnonzero(good), name="replication")
    stage.tables["bootstrap/draws"] = pd.concat([numbers, *columns], axis=1)

    unsolved, centre = {}, fitted.outcomes_at_estimate()
    for name, table in centre.items():
        draws = stored.table(name, count)[good]
        if np.isfinite(table.flat()).any() and (lost := int(np.isnan(draws).all(axis=1).sum())):
            unsolved[name.partition(".")[0] if "." in name else "baseline"] = lost
        summary = summarise_draws(draws, level)
        stage.tables[f"bootstrap/{name}"] = interval_table(table, fitted.labels, summary)
    mark_intervals(stage, "bootstrap", fitted, centre)
    stage.facts["unsolved"] = unsolved
    stage.warnings += [
        f"{name} has no solution in {lost} replications, which its intervals leave out."
        for name, lost in unsolved.items()
    ]
    return stage
