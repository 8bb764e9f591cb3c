"""Counterfactuals and derivatives, for any parameter of any model."""

import re
import sys
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import NDArray
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from jaxsearch.errors import InputError, suggest
from jaxsearch.models.core.grids import Tables
from jaxsearch.models.core.model import Axes, Model, Solution, evaluate_outcomes, solve
from jaxsearch.models.core.solve_cache import solved
from jaxsearch.programs import jit
from jaxsearch.settings import Settings

_RESERVED_NAMES = ("bootstrap", "delta", "baseline")


def _folder_name(name: str) -> str:
    if not re.fullmatch(r"\w[\w+-]{0,63}", name) or name.casefold() in _RESERVED_NAMES:
        raise ValueError(f"it names a folder, so use letters, digits, _, + and -, and none of {_RESERVED_NAMES}")
    if sys.platform == "win32" and re.fullmatch(r"con|prn|aux|nul|(com|lpt)\d", name.casefold()):
        raise ValueError("it names a folder, and Windows keeps this name for a device")
    return name


Name = Annotated[str, AfterValidator(_folder_name)]


def _as_labels(value: Any) -> Any:
    items = value if isinstance(value, list | tuple) else [value]
    return [str(item) if type(item) is int else item for item in items]


Labels = Annotated[list[str], BeforeValidator(_as_labels), Field(min_length=1)]


def mask_of(name: str, axes: tuple[str, ...], where: Mapping[str, Sequence[str]], labels: Axes) -> NDArray[np.bool_]:
    """Mark the cells that `where` keeps, in an array called `name`."""
    mask = np.ones([len(labels[axis]) for axis in axes], dtype=bool)
    for axis, chosen in where.items():
        if axis not in axes:
            raise InputError(f"{name} has no axis {axis!r}. {suggest(axis, axes)}")
        for label in (label for label in chosen if label not in labels[axis]):
            raise InputError(f"where.{axis} names {label!r}, which is not in the data. {suggest(label, labels[axis])}")
        mask &= np.isin(labels[axis], chosen).reshape([-1 if other == axis else 1 for other in axes])
    return mask


def describe_where(where: Mapping[str, Sequence[str]]) -> str:
    """Return a selection in brackets, to follow a name, or nothing if it keeps every cell."""
    text = "; ".join(f"{axis} {', '.join(labels)}" for axis, labels in where.items())
    return text and f" ({text})"


class Selection(Settings):
    """Some entries of one parameter."""

    param: str
    """A parameter of the model; its page lists them."""
    where: dict[str, Labels] = {}
    """The labels to keep along each axis. An axis that is left out is kept whole."""

    def mask(self, model: Model) -> NDArray[np.bool_]:
        """Mark the selected entries."""
        domains = model.domains()
        if self.param not in domains:
            known = [*domains, *model.static_options()]
            raise InputError(f"{self.param!r} is not a parameter that can change here. {suggest(self.param, known)}")
        domain = domains[self.param]
        mask = mask_of(self.param, domain.axes, self.where, model.labels)
        if domain.fixed_diagonal:
            mask &= ~np.eye(len(mask), dtype=bool)
        if not mask.any():
            raise InputError(f"`where` selects only own pairs, at which {self.param} is fixed by definition.")
        return mask


class Change(Selection):
    """One change to a parameter. Give exactly one of `set`, `scale` and `add`."""

    set: float | str | None = None
    """The new value."""
    scale: float | None = None
    """A factor on the value."""
    add: float | None = None
    """An amount to add to the value."""

    @model_validator(mode="after")
    def _one_operation(self) -> Self:
        if sum(value is not None for value in (self.set, self.scale, self.add)) != 1:
            raise ValueError("give exactly one of set, scale and add")
        return self


class Edits(eqx.Module):
    """Changes as arrays: each named parameter x becomes factor * x + term."""

    factors: dict[str, Array]
    terms: dict[str, Array]
    masks: dict[str, Array]
    choices: tuple[tuple[str, str], ...] = eqx.field(static=True)

    def __init__(self, model: Model, changes: Sequence[Change]) -> None:
        factors: dict[str, Any] = {}
        terms: dict[str, Any] = {}
        masks: dict[str, Any] = {}
        self.choices = tuple(_choice(model, change) for change in changes if change.param in model.static_options())
        for change in (change for change in changes if change.param not in model.static_options()):
            name, mask = change.param, change.mask(model)
            bounds = model.domains()[name].bounds
            if isinstance(change.set, str) or (change.set is not None and not bounds.contains(change.set)):
                raise InputError(f"{name} is set to {change.set!r}; it must be a number, {bounds}.")
            factor = np.where(mask, 0.0 if change.set is not None else 1.0 if change.scale is None else change.scale, 1)
            factors[name] = factor * factors.get(name, 1.0)
            terms[name] = factor * terms.get(name, 0.0) + mask * (change.set or change.add or 0.0)
            masks[name] = mask | masks.get(name, False)
        self.factors, self.terms, self.masks = jax.tree.map(jnp.asarray, (factors, terms, masks))

    def apply(self, model: Model) -> Model:
        """Return the changed model, unchecked."""
        values = {name: factor * getattr(model, name) + self.terms[name] for name, factor in self.factors.items()}
        return model.replace(**values, **dict(self.choices))

    @jit
    def after(self, model: Model, baseline: Solution) -> Model:
        """Return the changed model, with what scenarios hold pinned at the baseline."""
        return self.apply(model.hold(baseline, self.masks))


def _choice(model: Model, change: Change) -> tuple[str, str]:
    options = model.static_options()[change.param]
    if change.where or change.set not in options:
        raise InputError(f"{change.param} takes no `where`, and `set` must be one of: {', '.join(options)}.")
    return change.param, str(change.set)


@jit
def _marked(tables: Tables, model: Model, converged: Bool[Array, ""]) -> Tables:
    """Turn every outcome into NaN if the solve failed, or a parameter lies outside its domain."""
    for name, domain in model.domains().items():
        value = getattr(model, name)
        converged &= jnp.all((value >= domain.bounds.lower) & (value <= domain.bounds.upper))
    return jax.tree.map(lambda column: jnp.where(converged, column, jnp.nan), tables)


def marked_outcomes(model: Model, solution: Solution) -> Tables:
    """Return the outcomes of a solution, all NaN if it failed."""
    return _marked(evaluate_outcomes(model, solution), model, solution.converged)


@jit
def _difference(after: Tables, before: Tables) -> Tables:
    return jax.tree.map(jnp.subtract, after, before)


def counterfactual_tables(
    model: Model, baseline: Solution, edits: Edits, near: Solution | None = None, before: Tables | None = None
) -> Tables:
    """Return the outcomes after some changes, and as `<table>_change` their difference from the baseline.

    `near` is the solution of the same changes at nearby parameters, from which the solver may start. `before` holds
    the `marked_outcomes` of the baseline, if they are at hand.
    """
    changed = edits.after(model, baseline)
    if near is not None:
        changed = changed.starting_from(near)
    after = marked_outcomes(changed, solved(changed))
    change = _difference(after, before or marked_outcomes(model, baseline))
    return after | {f"{name}_change": table for name, table in change.items()}


@jit
def scaled(model: Model, masks: Mapping[str, Array], log_factor: Float[Array, ""]) -> Model:
    """Multiply the masked entries of some parameters by exp(log_factor)."""
    return model.replace(**{name: getattr(model, name) * jnp.exp(mask * log_factor) for name, mask in masks.items()})


def derivative_tables(model: Model, baseline: Solution, edits: Edits) -> Tables:
    """Return d outcome / d log(parameter) through the equilibrium, for the entries that `edits` marks."""
    held = edits.after(model, baseline)
    return _differentiate(held, _direction(held, edits.masks), baseline.converged)


def prepare_derivative(model: Model, edits: Edits) -> None:
    """Compile what `derivative_tables` calls."""
    held = Edits.after.prepare(edits, model, baseline := solve.prepare(model))
    _differentiate.prepare(held, _direction.prepare(held, edits.masks), baseline.converged)


@jit
def _direction(model: Model, masks: Mapping[str, Array]) -> dict[str, Array]:
    """Return a tangent in every parameter, so that one compiled derivative serves them all."""
    return {name: getattr(model, name) * masks.get(name, 0.0) for name in model.domains()}


@jit(title="the derivative")
def _differentiate(model: Model, direction: dict[str, Array], valid: Bool[Array, ""]) -> Tables:
    def equilibrium(values: dict[str, Array]) -> tuple[Solution, Tables]:
        changed = model.replace(**values)
        solution = changed.solve()
        return solution, changed.outcomes(solution)

    values = {name: getattr(model, name) for name in direction}
    (solution, levels), (response, slopes) = jax.jvp(equilibrium, (values,), (direction,))
    tables = jax.tree.map(lambda x, dx: jnp.where(jnp.isfinite(x), dx, jnp.nan), levels, slopes)
    tables |= model.derivative_outcomes(solution, direction, response)
    return jax.tree.map(lambda dx: jnp.where(valid & solution.converged, dx, jnp.nan), tables)
