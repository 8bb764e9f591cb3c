"""Choosing grids from an estimate of their error."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsearch.models.core.model import Model, Outcomes, evaluate_outcomes
from jaxsearch.models.core.solve_cache import solved

Tables = dict[str, Outcomes]
Scales = Callable[[str, str, np.ndarray], np.ndarray | float]

# If doubling a grid divides its error by at least 4, the error is at most 4/3 of the change that doubling makes.
_RICHARDSON = 4 / 3
# Even if the next doubling only halves that change, the finer grid's error is then at most this share of it.
_NEXT_ERROR = _RICHARDSON / 2


class Refined(NamedTuple):
    """The coarsest grid that is accurate enough, or else the finest."""

    model: Model
    steps: int
    error: float
    """The estimated relative error. NaN if there is no grid, or no second one to compare with."""
    worst: str
    """The outcome that has that error."""


def finer_by(model: Model, steps: int) -> Model:
    """Refine a model's grids `steps` times."""
    for _ in range(steps):
        model = model.finer() or model
    return model


def largest(values: np.ndarray) -> float:
    """Return the largest magnitude that is not NaN, or 0."""
    return float(np.max(np.abs(values), initial=0.0, where=np.isfinite(values)))


def discrepancy(coarse: Tables, fine: Tables, scales: Scales) -> tuple[float, str]:
    """Return the largest scaled difference between two sets of tables, and its column."""
    errors = []
    for table, outcomes in fine.items():
        for name, a, b in zip(outcomes.names, coarse[table].values, outcomes.values, strict=True):
            scale = scales(table, name, np.asarray(b)) + 1e-300
            errors.append((largest((np.asarray(a) - np.asarray(b)) / scale), name))
    return max(errors)


def refine(model: Model, evaluate: Callable[[Model], Tables | None], scales: Scales, tolerance: float) -> Refined:
    """Refine the grids until doing so again moves `evaluate` by less than `tolerance`.

    `evaluate` returns None where the solve fails. A coarse grid can cause that, so two finer ones are tried.
    """
    first, tables, steps, failures = model, evaluate(model), 0, 0
    error, worst = np.nan, ""
    while (finer := model.finer()) is not None:
        finer_tables = evaluate(finer)
        if tables is not None and finer_tables is None:
            break
        if tables is not None and finer_tables is not None:
            change, worst = discrepancy(tables, finer_tables, scales)
            if (error := _RICHARDSON * change) <= tolerance:
                break
            # After a near miss, the still finer grid that would only confirm this one is the costliest of all.
            if _NEXT_ERROR * change <= tolerance:
                return Refined(finer, steps + 1, _NEXT_ERROR * change, worst)
        elif finer_tables is None and (failures := failures + 1) == 2:
            return Refined(first, 0, np.nan, "")
        model, tables, steps = finer, finer_tables, steps + 1
    return Refined(model, steps, error, worst)


def solved_outcomes(model: Model) -> Tables | None:
    """Return a model's outcomes, or None if its solve fails."""
    solution = solved(model)
    return evaluate_outcomes(model, solution) if solution.converged else None


def refine_levels(model: Model, change: Callable[[Model], Model] = lambda model: model, slack: float = 1) -> Refined:
    """Refine a model's grids until its outcomes, after `change`, meet `slack` times its tolerance."""
    floors = model.error_floors()

    def scale(_: str, name: str, values: np.ndarray) -> np.ndarray:
        return np.maximum(np.abs(values), floors.get(name, 1e-6 * largest(values)))

    return refine(model, lambda model: solved_outcomes(change(model)), scale, slack * model.grid_tolerance)
