"""The stages that solve a model: the baseline, scenarios and simulation."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxsearch.errors import InputError
from jaxsearch.models.core.grids import (
    Refined,
    Tables,
    discrepancy,
    finer_by,
    largest,
    refine,
    refine_levels,
    solved_outcomes,
)
from jaxsearch.models.core.model import Model, Outcomes, evaluate_outcomes
from jaxsearch.models.core.own.model import FixedPointModel, stability
from jaxsearch.models.core.scenarios.changes import Edits, counterfactual_tables, derivative_tables, scaled
from jaxsearch.models.core.scenarios.jacobian import jacobian_table
from jaxsearch.models.core.solve_cache import solved
from jaxsearch.models.core.stage import Stage
from jaxsearch.runner.job import Job, Scenario

# Derivatives are accepted at this multiple of the grid tolerance, measured against the largest of their column or a
# tenth of the outcome: so at the default, within 1%, or within 0.001 as an elasticity.
_DERIVATIVE_SLACK = 10
_DIFFERENCE_STEP = 1e-4
_MODES_AGREE = 1e-4


def _solved_stage(model: Model, solution: Any, refined: Refined, tolerance: float) -> Stage:
    facts = {"residual": float(solution.residual), "iterations": int(solution.iterations), "grids": model.grid_sizes()}
    stage = Stage(facts=facts | {"grid_steps": refined.steps, "grid_error": refined.error})
    if not solution.converged:
        stage.failure = model.explain_failure(solution)
    elif refined.error > tolerance:
        stage.warnings.append(
            f"The finest grid that could be used leaves an estimated error of {refined.error:.2g} in {refined.worst}, "
            f"above the tolerance of {tolerance:g}."
        )
    elif np.isnan(refined.error) and model.grid_sizes():
        stage.warnings.append("No second grid could be solved, so the error of this one is unknown.")
    return stage


def _add_warnings(stage: Stage, model: Model, solution: Any) -> None:
    stage.warnings += model.warnings(solution)
    if isinstance(model, FixedPointModel):
        facts, warnings = stability(model, solution)
        stage.facts |= facts
        stage.warnings += warnings


def baseline_stage(model: Model) -> Stage:
    """Solve the model on grids that are fine enough."""
    refined = refine_levels(model)
    model, solution = refined.model, solved(refined.model)
    stage = _solved_stage(model, solution, refined, model.grid_tolerance)
    if not stage.failure:
        stage.tables = model.tables(solution)
        _add_warnings(stage, model, solution)
    return stage


def changed_model(model: Model, edits: Edits) -> Model:
    """Solve the baseline on this model's grids, and apply a scenario's changes."""
    return edits.after(model, solved(model))


def counterfactual_stage(model: Model, scenario: Scenario) -> Stage:
    """Solve a counterfactual. Its baseline is solved on the same grids, so that their errors cancel in the change."""
    edits = scenario.edits
    try:
        changed_model(model, edits).validate()
    except InputError as error:
        raise InputError(f"after the changes of {scenario.name!r}, {error}") from None
    refined = refine_levels(model, lambda model: changed_model(model, edits))
    changed = changed_model(refined.model, edits)
    solution = solved(changed)
    stage = _solved_stage(changed, solution, refined, model.grid_tolerance)
    if not stage.failure:
        frames = _frames(counterfactual_tables(refined.model, solved(refined.model), edits), model) | changed.tables(
            solution
        )
        stage.tables = {f"{scenario.name}/{name}": frame for name, frame in frames.items()}
        _add_warnings(stage, changed, solution)
    return stage


def derivative_stage(model: Model, scenario: Scenario) -> Stage:
    """Differentiate implicitly. Finite differences choose the grid, and on the next finer one check the result."""
    edits, levels = scenario.edits, evaluate_outcomes(model, solved(model))

    def differences(model: Model) -> Tables | None:
        held = changed_model(model, edits)
        up, down = (
            solved_outcomes(scaled(held, edits.masks, jnp.asarray(sign * _DIFFERENCE_STEP))) for sign in (1, -1)
        )
        if up is None or down is None:
            return None
        return jax.tree.map(lambda a, b: (np.asarray(a) - np.asarray(b)) / (2 * _DIFFERENCE_STEP), up, down)

    def scales(table: str, name: str, values: np.ndarray) -> float:
        level = largest(np.asarray(levels[table][name]))
        return max(largest(values), 0.1 * level, 0.1 * model.error_floors().get(name, 0.0))

    tolerance = _DERIVATIVE_SLACK * model.grid_tolerance
    rough, warnings = model.rough_outcomes(), []

    def smooth_scales(table: str, name: str, values: np.ndarray) -> float:
        return np.inf if name in rough else scales(table, name, values)

    refined = refine(model, differences, smooth_scales, tolerance)
    held, baseline = changed_model(refined.model, edits), solved(refined.model)
    tables = derivative_tables(refined.model, baseline, edits)
    if check := differences(finer_by(refined.model, 1)):
        error, worst = discrepancy(tables, check, scales)
        if worst in rough and error > tolerance:
            warnings.append(
                f"The derivatives of {', '.join(rough)} converge slowly, and do not choose the grid. Their estimated "
                f"error is up to {error:.0%} of the largest, in {worst}."
            )
        error, worst = discrepancy(tables, check, smooth_scales)
        refined = refined._replace(error=error, worst=worst) if not error <= refined.error else refined
    stage = _solved_stage(held, solved(held), refined, tolerance)
    pairs = zip(*(jax.tree.leaves([found[name] for name in levels]) for found in (tables, levels)), strict=True)
    if not stage.failure and any(np.isnan(slope)[np.isfinite(level)].any() for slope, level in pairs):
        stage.failure = "The linear system of the implicit derivative did not converge. Raise numerics.max_iterations."
    if not stage.failure:
        stage.tables = {f"{scenario.name}/{name}": frame for name, frame in _frames(tables, model).items()}
        if scenario.jacobian:
            _add_jacobian(stage, scenario, held, tables)
        stage.warnings += warnings + refined.model.kinks(baseline)
        for name, mask in edits.masks.items():
            if not np.asarray(getattr(held, name))[np.asarray(mask)].any():
                stage.warnings.append(
                    f"{name} is 0, so the derivative in its log is 0. Use a counterfactual with `add`."
                )
    return stage


def scenario_jacobian(scenario: Scenario, held: Model) -> Outcomes:
    """Return the Jacobian that a derivative asks for, at the model that it starts from."""
    ((name, mask),) = scenario.edits.masks.items()
    return jacobian_table(held, name, mask, scenario.jacobian)


def jacobian_levels(scenario: Scenario, held: Model) -> list[float]:
    """Return the totals that a Jacobian differentiates, or refuse one that is undefined."""
    tables = evaluate_outcomes(held, solved(held))
    try:
        return [measure.level(tables, held.labels) for measure in scenario.jacobian]
    except InputError as error:
        raise InputError(f"{scenario.kind} {scenario.name!r}: {error}") from None


def _add_jacobian(stage: Stage, scenario: Scenario, held: Model, slopes: Tables) -> None:
    """Add the table, after checking that each column adds up to the forward-mode derivative in all entries at once."""
    table, (mask,) = scenario_jacobian(scenario, held), scenario.edits.masks.values()
    for measure, column, level in zip(scenario.jacobian, table.values, jacobian_levels(scenario, held), strict=True):
        entries, together = np.asarray(column)[np.asarray(mask)], float(measure(slopes))
        if not abs(entries.sum() - together) <= _MODES_AGREE * (np.abs(entries).sum() + 0.01 * abs(level)) + 1e-12:
            stage.failure = (
                f"The Jacobian of {measure.title} adds up to {entries.sum():.6g}, and forward mode gives "
                f"{together:.6g}. Raise numerics.max_iterations, or lower numerics.tolerance."
            )
            stage.tables = {}
            return
    stage.tables[f"{scenario.name}/jacobian"] = table.frame(held.labels)[np.ravel(mask)]


def simulation_stage(
    job: Job, model: Model, scenarios: list[Scenario], grid_steps: dict[str, int], with_baseline: bool
) -> Stage:
    """Simulate some counterfactuals, and the baseline if asked, all from the baseline's cross-section."""
    simulate, settings = job.config.family.simulate, job.config.values.simulate
    assert simulate is not None, "A family with a [simulate] section has a simulator."
    baseline = solved(model)
    tables = dict(simulate(model, baseline, baseline, settings)) if with_baseline else {}
    for scenario in scenarios:
        changed = changed_model(finer_by(model, grid_steps[scenario.name]), scenario.edits)
        tables |= {f"{scenario.name}/{k}": v for k, v in simulate(changed, solved(changed), baseline, settings).items()}
    return Stage(tables, {"seed": settings.seed})


def _frames(tables: Tables, model: Model) -> dict[str, pd.DataFrame]:
    return {name: outcomes.frame(model.labels) for name, outcomes in tables.items()}
