"""A config with its tables read and checked. Nothing here solves a model."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from logging.handlers import BufferingHandler

from jaxsearch.errors import InputError, suggest
from jaxsearch.models.core.scenarios import Change, Edits
from jaxsearch.runner.config import Config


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
        self.config, values = config, config.values
        with _reader_warnings() as records:
            self.study = config.family.load(config.inputs())
        self.warnings = [*(record.getMessage() for record in records), *self.study.warnings]
        self.scenarios = [self._scenario("counterfactual", c.name, c.changes) for c in values.counterfactual]
        for d in values.derivative:
            self.scenarios.append(self._scenario("derivative", d.name, [Change(param=d.param, where=d.where, scale=1)]))
        if values.bootstrap and not self.study.estimator:
            raise InputError(f"{config.path}: [bootstrap] needs an [estimate] section to repeat.")
        known = self.study.model.table_names() if values.intervals.tables and self.study.model else []
        for name in (name for name in values.intervals.tables or () if name not in known):
            raise InputError(f"{config.path}: intervals.tables names {name!r}. {suggest(name, known)}")

    def _scenario(self, kind: str, name: str, changes: list[Change]) -> Scenario:
        try:
            if (model := self.study.model) is None:
                raise InputError("this model has no equilibrium to change.")
            if kind == "derivative":
                changes[0].mask(model)
            edits = Edits(model, changes)
            if not self.study.estimator:
                edits.apply(model).validate()
        except InputError as error:
            raise InputError(f"{self.config.path}: {kind} {name!r}: {error}") from None
        return Scenario(kind, name, edits)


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
