"""The stages after the scenarios: stability, the cycle, and perfect-foresight paths."""

from collections.abc import Callable, Iterator
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsearch.errors import listing
from jaxsearch.models.core.model import evaluate_outcomes
from jaxsearch.models.core.solve_cache import solved
from jaxsearch.models.core.stage import Stage
from jaxsearch.models.core.study import Resolved
from jaxsearch.models.sorting.dynamics.cycle import STATISTICS, Cycle, Sampling, simulate
from jaxsearch.models.sorting.dynamics.shocks import draw_histories
from jaxsearch.models.sorting.dynamics.transition import COLUMNS, MOST_SWEEPS, Path, impulse_path, transition
from jaxsearch.models.sorting.model import Sorting
from jaxsearch.models.sorting.solve.stability import Stability, from_other_starts, same_state, stability
from jaxsearch.models.sorting.solve.steady_state import SteadyState
from jaxsearch.programs import jit

BASELINE = "baseline"
# A path is far from its steady state if it ends with this share of its largest gap.
_FAR = 0.1

run_cycle: Callable[..., Cycle] = jit(title="the business cycle", calls=4)(simulate)
run_transition: Callable[..., Path] = jit(title="a transition")(transition)


def _scenarios(run: Resolved) -> Iterator[tuple[str, Sorting, SteadyState]]:
    baseline = solved(run.model)
    yield BASELINE, run.model, baseline
    for name, edits in run.counterfactuals.items():
        changed = cast(Sorting, edits.after(run.model, baseline))
        yield name, changed, solved(changed)


def _locations(model: Sorting, solution: SteadyState) -> pd.DataFrame:
    return evaluate_outcomes(model, solution)["locations"].frame(model.labels)


def stability_stage(config: Any, run: Resolved) -> Stage:
    """Check the stability of every steady state, and look for others than the baseline."""
    model, scenarios = run.model, list(_scenarios(run))
    checks = {name: stability(changed, solution) for name, changed, solution in scenarios}
    stage = Stage(warnings=[text for name, found in checks.items() if (text := _stability_warning(name, found))])
    states, failed = {BASELINE: scenarios[0][2]}, 0
    for solution in from_other_starts(model, config.numerics.starts - 1):
        if not solution.converged:
            failed += 1
        elif not any(same_state(model, solution, known) for known in states.values()):
            name = f"other state {len(states)}"
            states[name], checks[name] = solution, stability(model, solution)
    rows = [(name, *found, found.verdict) for name, found in checks.items()]
    columns = ["steady_state", "conditions_eigenvalue", "entry_eigenvalue", "verdict"]
    frames = [_locations(model, solution).assign(steady_state=name) for name, solution in states.items()]
    stage.tables = {
        "stability": pd.DataFrame(rows, columns=columns),
        "steady_states": pd.concat(frames, ignore_index=True)[["steady_state", "location", *COLUMNS]],
    }
    stage.facts = {"starts": config.numerics.starts, "failed_starts": failed, "steady_states": len(states)}
    if len(states) > 1:
        stage.warnings.append(
            f"The steady state is not unique: {config.numerics.starts} starts reach {len(states)} different ones, "
            "which are in tables/steady_states.csv. The baseline is the one that initial_population leads to."
        )
    if failed:
        stage.warnings.append(f"{failed} of the other starts reached no steady state, so more may exist.")
    return stage


def _stability_warning(name: str, found: Stability) -> str | None:
    subject = "The baseline steady state" if name == BASELINE else f"The steady state of {name!r}"
    values = f"{found.conditions:.3g} for local conditions and {found.entry:.3g} for free entry"
    if found.verdict == "unstable":
        held = " With free entry above 1, congestion that responds at once may still hold it." * (found.entry > 1)
        return (
            f"{subject} is unstable under slow adjustment: its largest eigenvalues are {values}, and above 1 a small "
            f"disturbance grows.{held} Its derivatives may not say where the economy goes. Look for a stable one from "
            "a more uneven initial_population."
        )
    if found.verdict == "unknown":
        return (
            f"{subject} may be unstable: its largest eigenvalues are {values}. At 1, as when nobody moves, the result "
            "depends on initial_population; nan is one that could not be computed."
        )
    return None


def cycle_stage(config: Any, sampling: Sampling, states: NDArray | None, run: Resolved) -> Stage:
    """Simulate the baseline and each counterfactual, each from its own steady state, on the same random numbers."""
    settings, stage, drifts = config.simulate, Stage(), {}
    # An estimation has its own table of that name.
    moments_name = "cycle_moments" if config.estimate else "moments"
    for name, changed, solution in _scenarios(run):
        path = draw_histories(changed, settings.periods, settings.seed)[0] if states is None else states
        found = run_cycle(changed, solution, path, sampling)
        if not found.converged:
            stage.failure = (
                f"In {name}, the surplus across states has a residual of {float(found.residual):.3g}. Raise "
                "numerics.max_iterations or numerics.tolerance."
            )
            return stage
        series = pd.DataFrame(np.asarray(found.series), columns=sampling.names)
        series.insert(0, "quarter", series.index + 1)
        moments = pd.DataFrame(np.asarray(found.moments), columns=STATISTICS)
        moments.insert(0, "series", sampling.names)
        prefix = "" if name == BASELINE else f"{name}/"
        stage.tables |= {f"{prefix}series": series, prefix + moments_name: moments}
        stage.facts["residual"] = max(stage.facts.get("residual", 0.0), float(found.residual))
        if changed.has_feedback:
            drifts[name] = dict(zip(("population", "idea_exchange"), map(float, found.drift), strict=True))
    stage.facts |= {"seed": settings.seed if states is None else None, "drift": drifts}
    if drifts:
        population, exchange = pd.DataFrame(drifts).max(axis=1)
        stage.warnings.append(
            f"The cycle is an approximation in {listing(list(drifts))}: spillovers and congestion stay at their steady "
            f"state, while the simulation moves a location's population by up to {100 * population:.2g}% and its idea "
            f"exchange by up to {100 * exchange:.2g}%. Impulse responses make no such approximation."
        )
    return stage


def paths_stage(config: Any, run: Resolved) -> Stage:
    """Compute the impulse response, and the transition to each counterfactual."""
    periods, impulse, stage = config.simulate.transition_periods, config.simulate.impulse, Stage()
    model, inherited = run.model, solved(run.model).shares
    for name, changed, final in _scenarios(run):
        if name == BASELINE and impulse is None:
            continue
        table = "impulse" if name == BASELINE else f"{name}/transition"
        productivity = np.asarray(impulse_path(model, impulse, periods)) if name == BASELINE else np.ones(periods)
        path = run_transition(changed, final, inherited, productivity)
        if not path.converged:
            stage.failure = _path_failure(table, changed, path)
            return stage
        keys = {"period": np.repeat(np.arange(1, periods + 1), len(model.locations))}
        keys["location"] = np.tile(np.array(model.locations, dtype=object), periods)
        stage.tables[table] = pd.DataFrame(keys | {column: np.ravel(path.columns[column]) for column in COLUMNS})
        stage.facts["residual"] = max(stage.facts.get("residual", 0.0), float(path.residual))
        left, column = _gap_left(path, _locations(changed, final))
        if left > _FAR:
            stage.warnings.append(
                f"{table} ends far from its steady state: after {periods} periods, {column} still has {left:.0%} of "
                "its largest gap. Later values are taken to be the steady state's. Raise simulate.transition_periods."
            )
    return stage


def _gap_left(path: Path, final: pd.DataFrame) -> tuple[float, str]:
    shares = []
    for column in COLUMNS:
        target = final[column].to_numpy()
        gaps = np.nan_to_num(np.abs(np.asarray(path.columns[column]) - target)).max(axis=1)
        shares.append((float(gaps[-1] / max(gaps.max(), 1e-5 * np.nanmax(np.abs(target)), 1e-300)), column))
    return max(shares)


def _path_failure(table: str, model: Sorting, path: Path) -> str:
    found = f"The path of {table} has a residual of {float(path.residual):.3g} after {int(path.iterations)} sweeps."
    if model.smoothing is None:
        return f"{found} Without smoothing flows jump, and no such path need exist. Set numerics.smoothing above 0."
    limit = "Raise numerics.max_iterations, try" if model.numerics.max_iterations < MOST_SWEEPS else "Try"
    return f"{found} {limit} a smaller change, fewer simulate.transition_periods, or more numerics.smoothing."
