"""The protocol of an equilibrium model: a module of parameters with a pure `solve`."""

import abc
import copy
import dataclasses
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple, Self, dataclass_transform

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float
from numpy.typing import NDArray

import jaxsearch.numerics  # noqa: F401  (turns on float64)
from jaxsearch.bounds import REAL, Bounds
from jaxsearch.errors import InputError
from jaxsearch.programs import jit, kept

Axes = Mapping[str, tuple[str, ...]]
"""The labels along each named axis."""


class Domain(NamedTuple):
    """The axes and the admissible values of a parameter."""

    axes: tuple[str, ...]
    bounds: Bounds
    fixed_diagonal: bool


def parameter(
    *axes: str, bounds: Bounds = REAL, fixed_diagonal: bool = False, default: float | tuple[float, ...] | None = None
) -> Any:
    """Declare an array field that counterfactuals and derivatives can name.

    Args:
        axes: The name of each axis, as `where` and the output tables spell it.
        bounds: The admissible values.
        fixed_diagonal: Whether changes skip the diagonal, as they do the cost of moving from a city to itself.
        default: The value when none is given. Such a field is passed by keyword.
    """
    optional: dict[str, Any] = {} if default is None else {"default": default, "kw_only": True}
    return eqx.field(metadata={"domain": Domain(axes, bounds, fixed_diagonal)}, **optional)


def constant(bounds: Bounds = REAL, default: Any = dataclasses.MISSING) -> Any:
    """Declare a number of a bundled model that is checked like a parameter, and that no scenario may change."""
    as_array = partial(jnp.asarray, dtype=float)
    return eqx.field(default=default, converter=as_array, metadata={"constant": Domain((), bounds, False)})


class Solution(eqx.Module):
    """What every solve reports. These are arrays, so that they survive `vmap`."""

    converged: Bool[Array, ""]
    residual: Float[Array, ""]
    iterations: Float[Array, ""]


class Outcomes(eqx.Module):
    """A table of results as arrays that share their axes. Without axes it is one row."""

    axes: tuple[str, ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    values: tuple[Array, ...]

    def __init__(self, axes: str | tuple[str, ...], columns: Mapping[str, Array]) -> None:
        self.axes, self.names, self.values = (
            (axes,) if isinstance(axes, str) else tuple(axes),
            tuple(columns),
            tuple(columns.values()),
        )

    def __getitem__(self, name: str) -> Array:
        return self.values[self.names.index(name)]

    def flat(self) -> NDArray:
        """Return the numbers, one outcome after another."""
        return np.concatenate([np.ravel(np.asarray(value)) for value in self.values])

    def frame(self, labels: Axes) -> pd.DataFrame:
        """Return the tidy table, with one identifier column for each axis."""
        columns = {name: np.ravel(value) for name, value in zip(self.names, self.values, strict=True)}
        return pd.DataFrame(key_columns(self.axes, labels) | columns)


def key_columns(axes: tuple[str, ...], labels: Axes) -> dict[str, NDArray]:
    """Return the identifiers of every cell of an array, in row-major order."""
    grids = np.meshgrid(*(np.array(labels[axis], dtype=object) for axis in axes), indexing="ij")
    return {axis: grid.ravel() for axis, grid in zip(axes, grids, strict=True)}


@dataclass_transform(kw_only_default=True, field_specifiers=(eqx.field, parameter, constant))
class Model(eqx.Module):
    """An equilibrium model. `solve` and `outcomes` must be traceable; the other methods have defaults."""

    @abc.abstractmethod
    def solve(self) -> Any:
        """Return the equilibrium as a `Solution`."""

    @abc.abstractmethod
    def outcomes(self, solution: Any) -> dict[str, Outcomes]:
        """Return the results of a solution, by table name."""

    @property
    def labels(self) -> Axes:
        """The labels along each axis of the parameters and outcomes."""
        return {}

    def hold(self, solution: Any, changing: Mapping[str, Array]) -> Self:
        """Return the model that scenarios start from: this one, with whatever they keep at its baseline pinned.

        `changing` marks the entries of each parameter that the scenario is about to change.
        """
        return self

    def starting_from(self, solution: Any) -> Self:
        """Return this model, set to start its solver from the solution of one that differs little from it."""
        return self

    def static_options(self) -> Mapping[str, tuple[str, ...]]:
        """Return the options of each static field that a counterfactual may set."""
        return {}

    def finer(self) -> Self | None:
        """Return this model with about twice the grid points, or None if it has no grid or the finest."""
        return None

    def error_floors(self) -> Mapping[str, float]:
        """Return, for outcomes that can be near zero, the least size against which their error is measured."""
        return {}

    @property
    def grid_tolerance(self) -> float:
        """The relative error in outcomes that `refine` accepts."""
        return 1e-3

    def grid_sizes(self) -> dict[str, int]:
        """Return the size of each grid, by its setting."""
        return {}

    def size_advice(self) -> str:
        """Name the settings to lower when a solve does not fit in memory."""
        return "Use smaller grids in [numerics], or fewer places."

    def explain_failure(self, solution: Any) -> str:
        """Say which part of an unconverged solve failed, and what to try."""
        return f"The residual is {float(solution.residual):.3g} after {int(solution.iterations)} iterations."

    def warnings(self, solution: Any) -> list[str]:
        """Return what a reader of this solution has to know."""
        return []

    def derivative_outcomes(self, solution: Any, direction: Mapping[str, Array], response: Any) -> dict[str, Outcomes]:
        """Return further tables of a derivative, given the tangents of the parameters and of the solution."""
        return {}

    def rough_outcomes(self) -> tuple[str, ...]:
        """Return the outcomes whose derivatives jump. Their error is reported, and does not refine the grids."""
        return ()

    def kinks(self, solution: Any) -> list[str]:
        """Return what a reader of derivatives at this solution has to know."""
        return []

    @classmethod
    def domains(cls) -> dict[str, Domain]:
        """Return the domain of each field declared with `parameter`."""
        return {f.name: f.metadata["domain"] for f in dataclasses.fields(cls) if "domain" in f.metadata}

    @classmethod
    def constant_domains(cls) -> dict[str, Domain]:
        """Return the domain of each field declared with `constant`."""
        return {f.name: f.metadata["constant"] for f in dataclasses.fields(cls) if "constant" in f.metadata}

    def replace(self, **fields: Any) -> Self:
        """Return a copy with some fields replaced, unchecked, so that it also works on tracers."""
        if unknown := fields.keys() - {field.name for field in dataclasses.fields(self)}:
            raise TypeError(f"{type(self).__name__} has no field {min(unknown)!r}")
        clone = copy.copy(self)
        for name, value in fields.items():
            object.__setattr__(clone, name, value)
        return clone

    def validate(self) -> None:
        """Raise `InputError` at the first parameter outside its domain."""
        for name, domain in (self.domains() | self.constant_domains()).items():
            values = np.asarray(getattr(self, name))
            if len(outside := np.argwhere(~np.atleast_1d(domain.bounds.contains(values)))):
                cell = tuple(outside[0])[: values.ndim]
                place = ", ".join(f"{axis} {self.labels[axis][i]!r}" for axis, i in zip(domain.axes, cell, strict=True))
                raise InputError(f"{name} is {values[cell]:g}{place and ' for ' + place}; it must be {domain.bounds}.")

    def __check_init__(self) -> None:
        if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(self)):
            self.validate()

    def outcome_shapes(self) -> dict[str, Outcomes]:
        """Return the outcome tables with shapes in place of numbers, without solving."""
        return dict(_outcome_shapes(self))

    def table_names(self) -> list[str]:
        """Return the names of the tables that can get intervals."""
        return list(self.outcome_shapes())

    def tables(self, solution: Any) -> dict[str, pd.DataFrame]:
        """Return a solution as DataFrames: its outcomes, with each parameter beside the first table of its axes."""
        frames, shown = {}, set[tuple[str, ...]]([()])
        for table, outcomes in evaluate_outcomes(self, solution).items():
            inputs = {
                name: np.ravel(getattr(self, name))
                for name, domain in self.domains().items()
                if domain.axes == outcomes.axes and domain.axes not in shown and name not in outcomes.names
            }
            shown.add(outcomes.axes)
            frames[table] = outcomes.frame(self.labels).assign(**inputs)
        return frames


@jit(title="the equilibrium", calls=250)
def solve(model: Model) -> Any:
    """Solve a model as one compiled program."""
    return model.solve()


@jit(title="the outcomes")
def evaluate_outcomes(model: Model, solution: Solution) -> dict[str, Outcomes]:
    """Compute `model.outcomes` as one compiled program."""
    return model.outcomes(solution)


@kept
def _outcome_shapes(model: Model) -> dict[str, Outcomes]:
    return eqx.filter_eval_shape(evaluate_outcomes, model, eqx.filter_eval_shape(solve, model))
