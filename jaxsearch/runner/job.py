"""A config with its tables read and checked. Nothing here solves a model."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from logging.handlers import BufferingHandler
from typing import Any

import numpy as np

from jaxsearch.errors import InputError, suggest
from jaxsearch.models.core.model import Model
from jaxsearch.models.core.scenarios.changes import Change, Edits
from jaxsearch.models.core.scenarios.measures import Measure, Total
from jaxsearch.models.core.scenarios.policy import Policy, plan_policy
from jaxsearch.models.core.study import EquilibriumStudy, Need
from jaxsearch.runner.config import Config
from jaxsearch.runner.memory import check_memory, solve_need


@dataclass(frozen=True)
class Scenario:
    """A counterfactual or a derivative."""

    kind: str
    name: str
    edits: Edits
    jacobian: tuple[Measure, ...] = ()

    @property
    def stage(self) -> str:
        """Its name in the run's record."""
        return f"{self.kind} {self.name}"


class Job:
    """Everything that can be known about a run before it starts. `only` leaves out every scenario but one."""

    def __init__(self, config: Config, only: str | None = None) -> None:
        self.config, self.only, values = config, only, config.values
        with reader_warnings() as records:
            self.study = config.family.load(config.inputs())
        self.inputs = config.input_hashes() | dict(self.study.digests)
        self.warnings = [*config.warnings, *(record.getMessage() for record in records), *self.study.warnings]
        self._scenarios = [self._scenario("counterfactual", c.name, c.changes) for c in values.counterfactual]
        for d in values.derivative:
            changes = [Change(param=d.param, where=d.where, scale=1)]
            self._scenarios.append(self._scenario("derivative", d.name, changes, d.jacobian))
        self._scenarios = [scenario for scenario in self._scenarios if only in (None, scenario.name)]
        self.policy = self._policy() if values.optimize and not only else None
        if values.estimate_from and not self.study.estimator:
            raise InputError(f"{config.path}: estimate_from names {config.estimate_folder}, which has no estimate.")
        if values.bootstrap and not self.study.estimator:
            raise InputError(f"{config.path}: [bootstrap] needs an [estimate] section to repeat.")
        known = [*self.study.model.table_names(), "jacobian"] if values.intervals.tables and self.study.model else []
        for name in (name for name in values.intervals.tables or () if name not in known):
            raise InputError(f"{config.path}: intervals.tables names {name!r}. {suggest(name, known)}")

    @property
    def _checkable(self) -> bool:
        """Whether changes to the model can be validated before the estimation."""
        study = self.study
        return study.estimator is None or (isinstance(study, EquilibriumStudy) and study.estimate_keeps_limits)

    def scenarios(self, stages: Mapping[str, Any]) -> list[Scenario]:
        """Return the config's scenarios, and the best policy if the finished `stages` hold one."""
        if not (self.policy and (best := stages.get("optimize", {}).get("policy"))):
            return self._scenarios
        optimum = Scenario("counterfactual", self.config.values.optimize.name, self.policy.edits(np.array(best)))
        return [*self._scenarios, optimum]

    def stage_names(self) -> list[str]:
        """Return the stages that the config may need, in order."""
        values, study = self.config.values, self.study
        names = ["inputs", *["estimate"] * bool(study.estimator)]
        if study.model:
            names += ["baseline", *["optimize"] * bool(self.policy), *(scenario.stage for scenario in self._scenarios)]
            names += [f"counterfactual {values.optimize.name}"] if self.policy else []
            names += ["simulate"] * bool(self.config.section("simulate") and self.config.family.simulate)
        asked = {"counterfactual", f"counterfactual.{self.only}"} if self.only else set()
        concerned = any(scenario.kind == "counterfactual" for scenario in self._scenarios)
        names += [name for name, own in study.stages.items() if not asked or (concerned and asked & set(own.reads))]
        return names + ["bootstrap" if values.bootstrap else "delta"] * bool(study.estimator)

    def peak_memory(self) -> float:
        """Return the estimated peak in gigabytes, or refuse a job that cannot fit."""
        values, model, needs = self.config.values, self.study.model, list(self.study.needs)
        if model:
            needs.append(solve_need(model, bool(self.study.estimator or values.derivative or values.optimize)))
        if model and values.bootstrap and values.intervals.tables != []:
            wanted, shapes = values.intervals.tables, model.outcome_shapes().items()
            cells = [sum(x.size for x in table.values) for name, table in shapes if wanted is None or name in wanted]
            # The draws of one table are read at a time, and sorting them takes two copies.
            size = 3 * 8 * max(cells, default=0) * values.bootstrap.replications
            advice = "Lower bootstrap.replications, or list only the small tables in intervals.tables."
            needs.append(Need("Summarising the bootstrap", size, advice))
        try:
            return check_memory(needs)
        except InputError as error:
            raise InputError(f"{self.config.path}: {error}") from None

    @contextmanager
    def _about(self, subject: str) -> Iterator[Model]:
        try:
            if self.study.model is None:
                raise InputError("this model has no equilibrium to change.")
            yield self.study.model
        except InputError as error:
            raise InputError(f"{self.config.path}: {subject}: {error}") from None

    def _scenario(self, kind: str, name: str, changes: list[Change], jacobian: Sequence[Total] = ()) -> Scenario:
        with self._about(f"{kind} {name!r}") as model:
            if kind == "derivative":
                changes[0].mask(model)
            edits = Edits(model, changes)
            if self._checkable:
                edits.apply(model).validate()
            shapes = model.outcome_shapes() if jacobian else {}
            totals = {total.title: total for total in jacobian}.values()
            return Scenario(kind, name, edits, tuple(Measure(total, shapes, model.labels) for total in totals))

    def _policy(self) -> Policy:
        with self._about("optimize") as model:
            policy, free = plan_policy(self.config.values.optimize, model)
            for end in ("lowest", "highest") if self._checkable else ():
                try:
                    Model.validate(policy.edits(free[end].to_numpy()).apply(model))
                except InputError as error:
                    raise InputError(f"at the {end} ends of the ranges, {error}") from None
            return policy


@contextmanager
def reader_warnings() -> Iterator[list[logging.LogRecord]]:
    """Collect what the readers of tables warn about. The list fills when the block ends."""
    logger, handler, records = logging.getLogger("jaxsearch"), BufferingHandler(10**6), list[logging.LogRecord]()
    handler.setLevel(logging.WARNING)
    logger.addHandler(handler)
    try:
        yield records
    finally:
        records += {record.getMessage(): record for record in handler.buffer}.values()
        logger.removeHandler(handler)
