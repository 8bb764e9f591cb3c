"""The policy search stage."""

from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsearch import progress
from jaxsearch.errors import InputError, listing
from jaxsearch.models.core.grids import refine_levels
from jaxsearch.models.core.model import Model
from jaxsearch.models.core.scenarios.changes import counterfactual_tables, marked_outcomes
from jaxsearch.models.core.scenarios.policy import Optimize, Policy, baseline_totals, plan_policy
from jaxsearch.models.core.solve_cache import solved
from jaxsearch.models.core.stage import Stage
from jaxsearch.numerics.optimise.constrained import Optimum, maximise
from jaxsearch.runner.stages.solving import changed_model

# A free number this close to an end of its range, as a share of the range, is at it.
_AT_END = 1e-9


class _Search:
    """A policy search on one set of grids, in coordinates that run from 0 to 1 over each range."""

    def __init__(self, settings: Optimize, policy: Policy, free: pd.DataFrame, model: Model) -> None:
        self.settings, self.policy, self.sign = settings, policy, 1.0 if settings.maximize else -1.0
        self.lowest, self.width = free["lowest"].to_numpy(), (free["highest"] - free["lowest"]).to_numpy()
        baseline = solved(model)
        self.held = policy.unchanged.after(model, baseline)
        self.baseline = marked_outcomes(model, baseline)
        self.before = baseline_totals(settings, policy, self.baseline, model.labels)
        units = [{"level": 1.0, "change": 1.0, "relative_change": abs(before)} for before in self.before[1:]]
        self.units = np.array([unit[c.on] for unit, c in zip(units, settings.constraints, strict=True)])
        origins = self.before[1:] * [c.on != "level" for c in settings.constraints]
        self.limits = origins[:, None] + self.units[:, None] * np.reshape(
            [c.limits for c in settings.constraints], (-1, 2)
        )

    def values(self, point: NDArray) -> NDArray:
        return self.lowest + self.width * point

    def linearise(self, point: NDArray) -> tuple[NDArray, NDArray]:
        signs = np.array([self.sign] + [1.0] * len(self.limits))
        try:
            self.policy.edits(self.values(point)).apply(self.held).validate()
        except InputError:
            return np.nan * signs, np.nan * np.outer(signs, point)
        levels, jacobian = self.policy.linearise(self.held, self.values(point))
        return signs * np.asarray(levels), signs[:, None] * np.asarray(jacobian) * self.width

    def run(self, start: NDArray) -> Optimum:
        return maximise(self.linearise, self.limits, start, self.settings.tolerance, self.settings.max_iterations)


def search_stage(model: Model, settings: Optimize) -> Stage:
    """Find the best policy from several starts, then continue on finer grids for as long as it needs them."""
    policy, free = plan_policy(settings, model)
    search, steps = _Search(settings, policy, free, model), 0
    starts = np.random.default_rng(settings.seed).uniform(size=(settings.starts, len(free)))
    starts[0], starts[1:2] = np.clip((free["no_change"] - search.lowest) / search.width, 0, 1), 0.5
    attempts = list(progress.over("starts", map(search.run, starts), len(starts)))

    def rank(found: Optimum) -> tuple[bool, float]:
        converged = found.residual <= settings.tolerance
        return not converged, -found.values[0] if converged else np.nan_to_num(found.residual, nan=np.inf)

    best, log = min(attempts, key=rank), _starts_table(attempts, search)
    warnings = _start_warnings(log, best, settings)
    while best.residual <= settings.tolerance:
        refined = refine_levels(model, partial(changed_model, edits=policy.edits(search.values(best.point))))
        if not refined.steps:
            break
        progress.say("  the policy needs a finer grid")
        model, steps = refined.model, steps + refined.steps
        search = _Search(settings, policy, free, model)
        best = search.run(best.point)

    facts = {"residual": best.residual, "grids": model.grid_sizes(), "grid_steps": steps, "seed": settings.seed}
    stage = Stage({f"{settings.name}/starts": log}, facts, warnings)
    if not best.residual <= settings.tolerance:
        stage.failure = _failure(best, settings)
        return stage
    idle = ~best.jacobian.any(axis=0)
    ends = [idle, best.point < _AT_END, best.point > 1 - _AT_END]
    values = np.select(ends[1:], [free["lowest"], free["highest"]], search.values(best.point))
    status = np.select(ends, ["no effect", "at lowest", "at highest"], "interior")
    stage.facts["policy"] = values.tolist()
    stage.tables[f"{settings.name}/policy"] = free.assign(value=values, status=status)
    tables = counterfactual_tables(model, solved(model), policy.edits(values))
    gains = policy.gains(tables, search.baseline).frame({"measure": measure_names(settings)})
    lower, upper = np.array([(np.nan, np.nan)] + [(c.at_least, c.at_most) for c in settings.constraints], float).T
    stage.tables[f"{settings.name}/gain"] = gains.assign(
        limit_on=[None, *(c.on for c in settings.constraints)],
        at_least=lower,
        at_most=upper,
        shadow_price=[np.nan, *(search.sign * best.prices * search.units + 0.0)],
    )
    if idle.any():
        stage.warnings.append(
            f"{listing(free['instrument'][idle])} moves neither the objective nor a constraint at this policy, so "
            "the search does not determine it. Narrow its range to where it has an effect."
        )
    return stage


def measure_names(settings: Optimize) -> tuple[str, ...]:
    """Return the labels of the rows of the table of gains."""
    return tuple(f"{f'constraint {i}' if i else 'objective'}: {x.title}" for i, x in enumerate(settings.totals))


def _starts_table(attempts: list[Optimum], search: _Search) -> pd.DataFrame:
    rows = [
        (i + 1, x.residual <= search.settings.tolerance, search.sign * x.values[0], x.residual, x.evaluations)
        for i, x in enumerate(attempts)
    ]
    table = pd.DataFrame(rows, columns=["start", "converged", "objective", "residual", "evaluations"])
    return table.assign(gain=search.sign * (table["objective"] - search.before[0]))


def _start_warnings(log: pd.DataFrame, best: Optimum, settings: Optimize) -> list[str]:
    gains, warnings = log.loc[log["converged"], "gain"], []
    noise = max(0.01 * gains.abs().max(), 1e-8 * abs(best.values[0]))
    if gains.max() - gains.min() > noise:
        warnings.append(
            f"The starts reach different local optima, with gains from {gains.min():.4g} to {gains.max():.4g}. The "
            "best is reported, and a better one may exist. Raise optimize.starts."
        )
    if len(gains) and (lost := len(log) - len(gains)):
        warnings.append(f"{lost} of {len(log)} starts did not converge; see tables/{settings.name}/starts.csv.")
    return warnings


def _failure(best: Optimum, settings: Optimize) -> str:
    if np.isnan(best.residual):
        return "The equilibrium or its gradient is undefined at every start. Narrow the ranges of the instruments."
    broken = [
        c.title for c, breach in zip(settings.constraints, best.breaches, strict=True) if breach > settings.tolerance
    ]
    if broken:
        return f"No policy was found that keeps {listing(broken)} within its limits. Relax them, or widen the ranges."
    return (
        f"The search stopped with {best.gap:.3g} of the objective's span still to gain, above optimize.tolerance "
        f"({settings.tolerance:g}). Raise optimize.max_iterations. If the best policy is at the edge of those with "
        "an equilibrium, narrow the ranges."
    )
