"""Starting to compile the programs that later stages will call."""

from collections.abc import Iterable
from functools import partial
from typing import Any

from jaxsearch.models.core.model import Model, evaluate_outcomes, solve
from jaxsearch.models.core.scenarios.changes import Edits, prepare_derivative
from jaxsearch.programs import ahead
from jaxsearch.runner.job import Scenario


def compile_ahead(model: Model, scenarios: Iterable[Scenario]) -> None:
    """Compile the solves of the baseline and of some scenarios, on these grids and on those that check them."""
    grids = [model, *filter(None, [model.finer()])]
    for on_grid in grids:
        ahead(partial(_prepare_solve, on_grid))
    for scenario in scenarios:
        for on_grid in grids:
            ahead(partial(_prepare_scenario, on_grid, scenario.edits))
        if scenario.kind == "derivative":
            ahead(partial(prepare_derivative, model, scenario.edits))


def _prepare_solve(model: Any) -> None:
    evaluate_outcomes.prepare(model, solve.prepare(model))


def _prepare_scenario(model: Model, edits: Edits) -> None:
    _prepare_solve(Edits.after.prepare(edits, model, solve.prepare(model)))
