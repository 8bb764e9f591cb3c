"""A policy search as a user states it, and as a differentiable function of the policy's free numbers."""

from collections.abc import Mapping
from typing import Literal, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int
from numpy.typing import NDArray
from pydantic import Field, model_validator

from jaxsearch.errors import InputError, suggest
from jaxsearch.models.core.estimation.fields import cell_name
from jaxsearch.models.core.model import Axes, Model, Outcomes
from jaxsearch.models.core.scenarios.changes import Change, Edits, Name, Selection
from jaxsearch.models.core.scenarios.jacobian import measure_with_jacobian
from jaxsearch.models.core.scenarios.measures import Measure, Total
from jaxsearch.programs import jit
from jaxsearch.settings import Settings

_OPERATIONS = ("set", "scale", "add")


class Instrument(Selection):
    """A parameter that the policy moves. Give exactly one of `set`, `scale` and `add`, as [lowest, highest]."""

    by: list[str] = []
    """The axes along which the policy may differ. Without any, the selected entries move together."""
    set: tuple[float, float] | None = None
    """The range of the new value."""
    scale: tuple[float, float] | None = None
    """The range of a factor on the value."""
    add: tuple[float, float] | None = None
    """The range of an amount to add to the value."""

    @model_validator(mode="after")
    def _one_range(self) -> Self:
        ranges = [getattr(self, name) for name in _OPERATIONS if getattr(self, name)]
        if len(ranges) != 1 or ranges[0][0] >= ranges[0][1]:
            raise ValueError("give exactly one of set, scale and add, as [lowest, highest]")
        return self

    @property
    def operation(self) -> str:
        """Which of the three is given."""
        return next(name for name in _OPERATIONS if getattr(self, name))


class Constraint(Total):
    """Limits on an outcome under the policy. Give `at_least`, `at_most` or both."""

    on: Literal["level", "change", "relative_change"] = "level"
    """What the limits apply to. Changes are from the baseline; a relative one of -0.02 is a fall of 2%."""
    at_least: float | None = None
    """The lower limit."""
    at_most: float | None = None
    """The upper limit."""

    @model_validator(mode="after")
    def _some_limit(self) -> Self:
        lower, upper = self.limits
        if lower > upper or (self.at_least is None and self.at_most is None):
            raise ValueError("give at_least, at_most, or both in that order")
        return self

    @property
    def limits(self) -> tuple[float, float]:
        """Both limits, infinite where there is none."""
        return -np.inf if self.at_least is None else self.at_least, np.inf if self.at_most is None else self.at_most


class Optimize(Settings):
    """Choosing a policy by gradients through the equilibrium. Give exactly one of `maximize` and `minimize`."""

    name: Name = "optimum"
    """The best policy is run as a counterfactual of this name."""
    maximize: Total | None = None
    """The outcome to raise."""
    minimize: Total | None = None
    """The outcome to lower."""
    instruments: list[Instrument] = Field(min_length=1)
    """What the policy may change, applied in order."""
    constraints: list[Constraint] = []
    """Limits on other outcomes."""
    starts: int = Field(default=2, ge=1)
    """The first start is nearest to no change, the second is the middle of the ranges, and the rest are random."""
    seed: int = Field(default=0, ge=0)
    """For the random starts."""
    tolerance: float = Field(default=1e-4, gt=0)
    """The gain that may be left to first order, and a limit's breach, as shares of what the ranges can move."""
    max_iterations: int = Field(default=100, ge=1)
    """The most steps from each start."""

    @model_validator(mode="after")
    def _one_objective(self) -> Self:
        if (self.maximize is None) == (self.minimize is None):
            raise ValueError("give exactly one of maximize and minimize")
        return self

    @property
    def totals(self) -> list[Total]:
        """The objective, then the constraints."""
        return [total for total in (self.maximize, self.minimize, *self.constraints) if total]


class Policy(eqx.Module):
    """Maps a vector of free numbers to changes of parameters, and on to the objective and the constrained outcomes."""

    unchanged: Edits
    steps: tuple[tuple[str, str], ...] = eqx.field(static=True)
    """The parameter and the operation of each instrument."""
    slots: tuple[Int[Array, "..."], ...]
    """For each instrument, which free number each entry of its parameter takes, or -1."""
    measures: tuple[Measure, ...]

    @jit
    def edits(self, values: Float[Array, " free"] | NDArray) -> Edits:
        """Return the changes that a policy makes."""
        factors, terms = dict(self.unchanged.factors), dict(self.unchanged.terms)
        for (name, operation), slot in zip(self.steps, self.slots, strict=True):
            value, chosen = jnp.asarray(values)[slot], slot >= 0
            factor = jnp.where(chosen, value if operation == "scale" else float(operation == "add"), 1.0)
            factors[name] = factor * factors[name]
            terms[name] = factor * terms[name] + jnp.where(chosen & (operation != "scale"), value, 0.0)
        return eqx.tree_at(lambda edits: (edits.factors, edits.terms), self.unchanged, (factors, terms))

    @jit
    def measure(self, tables: Mapping[str, Outcomes]) -> Float[Array, " measure"]:
        """Return the objective and the constrained outcomes, in levels."""
        return jnp.stack([measure(tables) for measure in self.measures])

    @jit
    def linearise(self, held: Model, values: NDArray) -> tuple[Array, Array]:
        """Return the measures under a policy and their Jacobian, by reverse mode. A failed solve gives NaN."""
        return measure_with_jacobian(lambda values: self.edits(values).apply(held), self.measures, values)

    @jit
    def gains(self, changed: Mapping[str, Outcomes], baseline: Mapping[str, Outcomes]) -> Outcomes:
        """Compare the measures under a policy with those of the baseline."""
        after, before = self.measure(changed), self.measure(baseline)
        change = after - before
        relative = jnp.where(before != 0, change / jnp.abs(before), jnp.nan)
        return Outcomes("measure", {"baseline": before, "level": after, "change": change, "relative_change": relative})


def baseline_totals(settings: Optimize, policy: Policy, baseline: Mapping[str, Outcomes], labels: Axes) -> NDArray:
    """Return the objective and the constrained outcomes before any change, or refuse one that cannot be used."""
    try:
        levels = np.array([measure.level(baseline, labels) for measure in policy.measures])
    except InputError as error:
        raise InputError(f"optimize: {error}") from None
    for constraint, level in zip(settings.constraints, levels[1:], strict=True):
        if level == 0 and constraint.on == "relative_change":
            raise InputError(
                f"optimize: {constraint.title} is 0 in the baseline, so it has no relative change. Limit its level."
            )
    return levels


def plan_policy(settings: Optimize, model: Model) -> tuple[Policy, pd.DataFrame]:
    """Check a search against a model. Return it, and a row for each free number with its range."""
    slots, rows = [], list[tuple]()
    for instrument in settings.instruments:
        mask, name, operation = instrument.mask(model), instrument.param, instrument.operation
        axes, current = model.domains()[name].axes, np.broadcast_to(getattr(model, name), mask.shape)
        for axis in (axis for axis in instrument.by if axis not in axes):
            raise InputError(f"`by` names {axis!r}, which is no axis of {name}. {suggest(axis, axes)}")
        varying = [axes.index(axis) for axis in axes if axis in instrument.by]
        groups, members = np.unique(np.argwhere(mask)[:, varying], axis=0, return_inverse=True)
        slot = np.full(mask.shape, -1)
        slot[mask] = len(rows) + members.ravel()
        slots.append(jnp.asarray(slot))
        for group in groups:
            labels = [model.labels[axes[axis]][i] for axis, i in zip(varying, group, strict=True)]
            neutral = {"set": current[slot == len(rows)].mean(), "scale": 1.0, "add": 0.0}[operation]
            rows.append((cell_name(name, labels), operation, *getattr(instrument, operation), neutral))
    shapes = model.outcome_shapes()
    policy = Policy(
        Edits(model, [Change(param=x.param, where=x.where, scale=1) for x in settings.instruments]),
        tuple((instrument.param, instrument.operation) for instrument in settings.instruments),
        tuple(slots),
        tuple(Measure(total, shapes, model.labels) for total in settings.totals),
    )
    return policy, pd.DataFrame(rows, columns=["instrument", "operation", "lowest", "highest", "no_change"])
