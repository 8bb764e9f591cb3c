"""The stages that `simulate.transition_periods` adds to a run: one path for each counterfactual."""

from functools import partial
from typing import Any, cast

import numpy as np

from jaxsearch.errors import InputError, suggest
from jaxsearch.models.core.solve_cache import solved
from jaxsearch.models.core.stage import Stage
from jaxsearch.models.core.study import OwnStage, Resolved
from jaxsearch.models.lifecycle import diagnostics
from jaxsearch.models.lifecycle.dynamics.path import solve_path
from jaxsearch.models.lifecycle.model import Lifecycle
from jaxsearch.models.lifecycle.settings import Simulate

HORIZON_LIMIT = 1e-3


def path_stages(config: Any) -> dict[str, OwnStage]:
    """Return the stage of each path that a config asks for."""
    if not ((settings := config.simulate) and settings.transition_periods):
        return {}
    known = [scenario.name for scenario in (*config.counterfactual, config.optimize) if scenario]
    if not known:
        raise InputError("simulate.transition_periods needs a [[counterfactual]] or [optimize] to lead to.")
    names = list(known) if settings.transitions is None else settings.transitions
    for name in (name for name in names if name not in known):
        raise InputError(f"simulate.transitions names {name!r}, which is no counterfactual. {suggest(name, known)}")
    stages = {}
    for name in names:
        scenario = "optimize" if config.optimize and name == config.optimize.name else f"counterfactual.{name}"
        reads = (scenario, "simulate.transition_periods", "simulate.transition_tolerance")
        stages[f"transition {name}"] = OwnStage(partial(_path_stage, name, settings), reads)
    return stages


def _path_stage(scenario: str, settings: Simulate, run: Resolved) -> Stage:
    model, initial = run.model, solved(run.model)
    changed = cast(Lifecycle, run.counterfactuals[scenario].after(model, initial))
    if not (final := solved(changed)).converged:
        return Stage(failure=f"On the baseline's grid, the path has no end. {changed.explain_failure(final)}")
    periods = cast(int, settings.transition_periods)
    path = solve_path(model, initial, changed, final, periods, settings.transition_tolerance)
    residual, passes, gap = float(path.residual), int(path.iterations), float(path.horizon_gap)
    stage = Stage(facts={"residual": residual, "iterations": passes, "horizon_gap": gap})
    if not path.converged:
        problems = [diagnostics.lost_mass(path.periods), diagnostics.unaffordable(changed, path.periods)]
        if not residual <= settings.transition_tolerance:
            limit = changed.numerics.max_iterations
            problems.insert(0, diagnostics.unconverged(residual, passes, limit, settings.transition_tolerance))
            problems.append(diagnostics.quota_too_high_on_path(changed, path.periods))
        stage.failure = " ".join(filter(None, problems))
        return stage
    tables = path.tables(changed)
    stage.tables = {f"{scenario}/{name}": table for name, table in tables.items()}
    stage.warnings += diagnostics.overflow(
        changed, (tables["transition"]["grid_overflow"] / tables["transition"]["output"]).max()
    )
    stage.warnings += diagnostics.unfunded_schools(changed, np.asarray(path.unknowns.school_spending).min(axis=0))
    if gap > HORIZON_LIMIT:
        stage.warnings.append(
            f"At the last date, log rents, the log interest rate or social capital are still {gap:.2g} from the "
            f"stationary state that households expect next. Raise simulate.transition_periods (now {periods})."
        )
    return stage
