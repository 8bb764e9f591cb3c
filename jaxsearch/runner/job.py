"""A config with its tables read and checked. Nothing here solves a model."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from logging.handlers import BufferingHandler

import numpy as np
from numpy.typing import NDArray

from jaxsearch.data.tables import Column, Schema
from jaxsearch.errors import InputError, suggest
from jaxsearch.inference.smm import MomentProblem
from jaxsearch.models.core.family import Estimation, Inputs, Parametrisation, Study
from jaxsearch.models.core.refinement import finer_by
from jaxsearch.models.core.scenarios import Change, Edits
from jaxsearch.runner.config import Config

_WEIGHTS = Schema(
    (Column("moment", "id"), Column("other", "id", required=False, blank=True), Column("weight")), ("moment", "other")
)


@dataclass(frozen=True)
class Scenario:
    """A counterfactual or a derivative."""

    kind: str
    name: str
    edits: Edits

    @property
    def stage(self) -> str:
        """Its name in the run's record."""
        return f"{self.kind} {self.name}"


class Job:
    """Everything that can be known about a run before it starts."""

    def __init__(self, config: Config) -> None:
        self.config, inputs = config, config.inputs()
        with _reader_warnings() as records:
            self.study: Study = config.family.load(inputs)
            self._user_weights = _read_weights(inputs, self.study.estimation)
        self.warnings = [*(record.getMessage() for record in records), *self.study.notes]
        values = config.values
        self.scenarios = [self._scenario("counterfactual", c.name, c.changes) for c in values.counterfactual]
        for d in values.derivative:
            self.scenarios.append(self._scenario("derivative", d.name, [Change(param=d.param, where=d.where, scale=1)]))
        known = self.study.model.table_names() if values.intervals.tables else []
        for name in (name for name in values.intervals.tables or () if name not in known):
            raise InputError(f"{config.path}: intervals.tables names {name!r}. {suggest(name, known)}")
        if self.study.estimation:
            problem, settings = self.problem(0), values.estimate
            problem.first_weights(settings, problem.moments.covariance_at(np.asarray(problem.space(settings).start)))

    def _scenario(self, kind: str, name: str, changes: list[Change]) -> Scenario:
        model = self.study.model
        try:
            if kind == "derivative":
                changes[0].mask(model)
            edits = Edits(model, changes)
            if not self.study.estimation:
                edits.apply(model).validate()
        except InputError as error:
            raise InputError(f"{self.config.path}: {kind} {name!r}: {error}") from None
        return Scenario(kind, name, edits)

    @property
    def estimation(self) -> Estimation:
        """The estimation of a config that has one."""
        if self.study.estimation is None:
            raise InputError(f"{self.config.path} has no [estimate] section.")
        return self.study.estimation

    def parametrisation(self, grid_steps: int) -> Parametrisation:
        """Return the way from parameters to moments, with grids refined `grid_steps` times."""
        base = self.estimation.parametrisation
        return replace(base, template=finer_by(base.template, grid_steps))

    def problem(self, grid_steps: int) -> MomentProblem:
        """Return the estimation problem on those grids."""
        estimation = self.estimation
        return MomentProblem(
            self.parametrisation(grid_steps), estimation.parameters, estimation.moments, self._user_weights
        )


@contextmanager
def _reader_warnings() -> Iterator[list[logging.LogRecord]]:
    logger, handler, records = logging.getLogger("jaxsearch.data"), BufferingHandler(10**6), list[logging.LogRecord]()
    handler.setLevel(logging.WARNING)
    logger.addHandler(handler)
    try:
        yield records
    finally:
        records += handler.buffer
        logger.removeHandler(handler)


def _read_weights(inputs: Inputs, estimation: Estimation | None) -> NDArray | None:
    if estimation is None or (table := inputs.read_optional("weights", _WEIGHTS)) is None:
        return None
    names, frame = estimation.moments.names, table.frame
    frame["other"] = frame["other"].fillna(frame["moment"]) if "other" in frame else frame["moment"]
    rows, columns = (table.codes(side, names, "the moments of this estimation") for side in ("moment", "other"))
    weight, matrix = frame["weight"].to_numpy(), np.zeros((len(names), len(names)))
    matrix[rows, columns] = weight
    matrix[columns, rows] = weight
    if (uneven := ~np.isclose(matrix[rows, columns], weight)).any():
        table.fail(int(uneven.argmax()), "this weight differs from that of the same two moments in the other order.")
    if (negative := (rows == columns) & (weight < 0)).any():
        table.fail(int(negative.argmax()), "the weight of a moment with itself must be at least 0.")
    if (absent := ~np.isin(np.arange(len(names)), rows[rows == columns])).any() or not matrix.any():
        raise InputError(f"{table.origin} has no weight for {names[absent.argmax()]}. List every moment; 0 drops one.")
    return matrix
