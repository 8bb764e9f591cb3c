"""The base class of users' own models, which needs only a map and its outcomes."""

import abc
import inspect
import re
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, PyTree
from numpy.typing import NDArray
from pydantic import Field

from jaxsearch.errors import InputError
from jaxsearch.models.core.declared import fill
from jaxsearch.models.core.model import Axes, Domain, Model, Outcomes, Solution
from jaxsearch.models.core.own.fields import declared, table_arrays
from jaxsearch.numerics.solvers.attractor import follow, leading_eigenvalues
from jaxsearch.numerics.solvers.fixed_point import fixed_point
from jaxsearch.programs import jit
from jaxsearch.settings import Settings

# An eigenvalue this close to 1 is 1. A discount factor of 0.999999 is still below.
_UNIT_ROOT = 1e-7
_UNTRACEABLE: dict[type[Exception], str] = {
    jax.errors.TracerBoolConversionError: (
        "a Python `if`, `while`, `min` or `max` looks at a value that is not known when the model is compiled. Use "
        "jnp.where(condition, a, b), jnp.minimum or jnp.maximum"
    ),
    jax.errors.TracerArrayConversionError: (
        "NumPy or SciPy is given a value that is not known when the model is compiled. Use jax.numpy or jax.scipy"
    ),
    jax.errors.NonConcreteBooleanIndexError: (
        "a mask selects entries, so the shape would depend on the values. Use jnp.where(mask, values, 0)"
    ),
    **dict.fromkeys(
        (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError),
        "a Python number is needed where the value is not known when the model is compiled. Use jax.numpy in place "
        "of `float`, `int` and `math`, and declare a size with `setting`",
    ),
}


class Numerics(Settings):
    """How the fixed point is found."""

    tolerance: float = Field(default=1e-10, gt=0)
    """The largest accepted entry of |step(x) - x|."""
    max_iterations: int = Field(default=1000, ge=1)
    """The most steps of each method that is tried."""
    memory: int = Field(default=4, ge=0)
    """The depth of Anderson acceleration, where that is used. 0 turns it off."""
    solver: Literal["iteration", "anderson"] = "iteration"
    """The default ends where iterating `step` leads. Anderson alone is faster, and safe if there is one equilibrium."""


class State(Solution):
    """A fixed point of a model's map."""

    value: Any
    followed: Bool[Array, ""]
    """Whether it was reached along the path of the iteration."""


def _frozen(labels: Mapping[str, Sequence[str]]) -> tuple[tuple[str, tuple[str, ...]], ...]:
    return tuple((axis, tuple(map(str, names))) for axis, names in dict(labels).items())


OTHER = "other_"
"""Starts the name of an axis where it comes for the second time, as in a matrix of moves between cities."""


def _paired(axes: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(OTHER * axes[:place].count(axis) + axis for place, axis in enumerate(axes))


def with_pairs(labels: Mapping[str, Any], axes: Iterable[str]) -> dict[str, Any]:
    """Return the labels with those of any of `axes` that repeats another."""
    repeated = {axis: re.sub(f"^({OTHER})+", "", axis) for axis in axes if axis not in labels}
    return {**labels, **{axis: labels[first] for axis, first in repeated.items() if first in labels}}


@contextmanager
def plain_errors(method: Callable[..., Any], also: tuple[type[Exception], ...] = ()) -> Iterator[None]:
    """Turn JAX's errors on untraceable code, and any of `also`, into one that names the line of the user's method."""
    try:
        yield
    except (*_UNTRACEABLE, *also) as error:
        if isinstance(error, InputError):
            raise
        file = getattr(getattr(inspect.unwrap(method), "__code__", None), "co_filename", None)
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file]
        place = f"{file}, line {frames[-1].lineno}, in `{frames[-1].name}`" if frames else f"In `{method.__name__}`"
        summary = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0].rstrip('.')}"
        reason = next((text for kind, text in _UNTRACEABLE.items() if isinstance(error, kind)), summary)
        raise InputError(f"{place}: {reason}.") from error


class FixedPointModel(Model):
    """A model whose equilibrium solves x = step(x). Declare each parameter with `parameter`, and write three methods.

    `axes` gives the labels along each axis, as in `McCall(axes={"city": ["Lyon", "Nice"]}, offer_rate=0.5)`. Parameters
    are broadcast to their axes. Two further methods are optional: `log_likelihood(x)` returns an entry for each
    observation, and `simulate(x, size, generator)` returns DataFrames by name.
    """

    axes: Any = eqx.field(default=(), static=True, kw_only=True)
    numerics: Numerics = eqx.field(default=Numerics(), static=True, converter=Numerics.of, kw_only=True)
    _program: str = eqx.field(default="", static=True, init=False, repr=False)
    """A digest of the traced methods. It keeps `jit` from reusing a program that holds a global's earlier value."""

    def __post_init__(self) -> None:
        axes = (axis for domain in self.domains().values() for axis in domain.axes)
        object.__setattr__(self, "axes", _frozen(with_pairs(dict(self.axes), axes)))
        for name, columns in declared(type(self), "table").items():
            if (rows := getattr(self, name)) is not None:
                object.__setattr__(self, name, table_arrays(rows, name, columns, self.labels))
        for name, domain in self.domains().items():
            for axis in (axis for axis in domain.axes if axis not in self.labels):
                raise InputError(f'{name} varies by {axis}, which has no labels. Give axes={{"{axis}": [...]}}.')
        fill(self, {name: getattr(self, name) for name in self.domains()}, broadcast=True)

    @abc.abstractmethod
    def initial(self) -> PyTree:
        """Return the first guess of the unknowns: an array or a tree of arrays, with entries of about 1."""

    @abc.abstractmethod
    def step(self, x: PyTree) -> PyTree:
        """Return the next guess, in the shape of `initial`."""

    @abc.abstractmethod
    def moments(self, x: PyTree) -> dict[str, Outcomes]:
        """Return the tables that the equilibrium `x` implies. Any cell can be a target of estimation."""

    @classmethod
    def domains(cls) -> dict[str, Domain]:
        return {name: domain._replace(axes=_paired(domain.axes)) for name, domain in super().domains().items()}

    @property
    def labels(self) -> Axes:
        return dict(self.axes)

    def solve(self) -> State:
        """Return the fixed point as `value`. This works under `jit`, `vmap`, `grad` and `jacfwd`."""
        step, limits = partial(checked_step, self), self.numerics.model_dump(exclude={"solver"})
        solver = partial(follow, step, **limits) if self.numerics.solver == "iteration" else None
        found = fixed_point(step, checked_initial(self), **limits, solver=solver, stiff=True)
        followed = jnp.asarray(getattr(found, "followed", 0.0)) > 0
        return State(found.converged, found.residual, found.iterations, found.value, followed)

    def outcomes(self, solution: State) -> dict[str, Outcomes]:
        return checked_moments(self, solution.value)

    def spectral_radius(self, solution: State) -> float:
        """Return the largest modulus of an eigenvalue of d step / dx. Below 1, iterating undoes a small disturbance."""
        return float(np.abs(_eigenvalues(self, solution)).max())

    def explain_failure(self, solution: State) -> str:
        if not np.isfinite(solution.residual):
            return "`step` returned NaN or diverged. Start nearer in `initial`, damp `step`, or check its domain."
        return f"{super().explain_failure(solution)} Raise numerics.max_iterations, or damp `step`."

    def size_advice(self) -> str:
        return "Use fewer labels, or smaller arrays in `step`."


def checked_initial(model: FixedPointModel) -> PyTree:
    """Return a model's first guess as arrays of floats."""
    with plain_errors(model.initial):
        start = jax.tree.map(lambda x: jnp.asarray(x, dtype=float), model.initial())
    if not sum(x.size for x in jax.tree.leaves(start)):
        raise InputError(
            f"{type(model).__name__}.initial returns no numbers. Return an array, or a tuple or dict of them."
        )
    return start


def checked_step(model: FixedPointModel, x: PyTree) -> PyTree:
    """Return `model.step(x)`, which must have the shape of `x`."""
    with plain_errors(model.step):
        found = model.step(x)

    def sizes(tree: PyTree) -> tuple[Any, list[list[int]]]:
        leaves, structure = jax.tree.flatten(tree)
        return structure, [[size for size in np.shape(leaf) if size != 1] for leaf in leaves]

    if sizes(found) != sizes(x):
        wrong, right = (jax.tree.map(np.shape, tree) for tree in (found, x))
        raise InputError(
            f"{type(model).__name__}.step returns the shape {wrong}; it must be that of `initial`, {right}."
        )
    return jax.tree.map(lambda new, old: jnp.reshape(jnp.asarray(new, dtype=float), old.shape), found, x)


def checked_moments(model: FixedPointModel, x: PyTree) -> dict[str, Outcomes]:
    """Return `model.moments(x)`, which must be tables by name."""
    with plain_errors(model.moments):
        tables = model.moments(x)
    if not isinstance(tables, dict) or not tables or not all(isinstance(x, Outcomes) for x in tables.values()):
        raise InputError(
            f'{type(model).__name__}.moments must return tables by name, like {{"cities": Outcomes(...)}}.'
        )
    return {name: Outcomes(_paired(x.axes), dict(zip(x.names, x.values, strict=True))) for name, x in tables.items()}


@jit
def _slope(model: FixedPointModel, point: PyTree, direction: Any) -> Array:
    return ravel_pytree(jax.jvp(partial(checked_step, model), (point,), (ravel_pytree(point)[1](direction),))[1])[0]


def _eigenvalues(model: FixedPointModel, solution: State) -> NDArray:
    try:
        size = sum(x.size for x in jax.tree.leaves(solution.value))
        return leading_eigenvalues(partial(_slope, model, solution.value), size)
    except (TypeError, ValueError, NotImplementedError):
        return np.array([np.nan])


def stability(model: FixedPointModel, solution: State) -> tuple[dict[str, Any], list[str]]:
    """Return the facts on an equilibrium's stability, and what a reader has to know about it.

    It is stable if small enough steps towards `step(x)` undo a disturbance, even where full steps overshoot.
    """
    values = _eigenvalues(model, solution)
    growth, warnings = float(values.real.max()), []
    if np.isnan(growth):
        verdict = "unknown"
        warnings.append("The stability of the equilibrium is unknown: the eigenvalues of `step` could not be computed.")
    elif growth > 1 + _UNIT_ROOT:
        verdict = "unstable"
        warnings.append(
            f"The equilibrium is unstable: `step` has an eigenvalue with real part {growth:.4g} there, and above 1 a "
            "small disturbance grows. Its derivatives can have the wrong sign. Start elsewhere in `initial`."
        )
    elif growth > 1 - _UNIT_ROOT:
        verdict = "neutral"
        warnings.append(
            "`step` has an eigenvalue of 1 at the equilibrium, so the result depends on `initial`. That is right "
            "if `step` conserves a total, such as the population."
        )
    else:
        verdict = "stable"
    if model.numerics.solver == "iteration" and not solution.followed and verdict != "unstable":
        warnings.append(
            "Iterating `step` from `initial` did not settle, so Anderson acceleration found this equilibrium. If there "
            "are several, it may be any of them. Damp `step`, or raise numerics.max_iterations."
        )
    return {"stability": verdict, "spectral_radius": float(np.abs(values).max())}, warnings
