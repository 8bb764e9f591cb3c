"""What follows from a model's declarations: its `[params]` section, and the arrays that its constructor holds."""

import ast
import dataclasses
import inspect
import itertools
import math
import textwrap
from collections.abc import Container, Iterable, Mapping
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from pydantic import Field, create_model

from jaxsearch.bounds import Bounds
from jaxsearch.errors import InputError, suggest
from jaxsearch.models.core.model import Model
from jaxsearch.settings import Settings


def params_section(
    kind: type[Any], names: Iterable[str] | None = None, optional: Container[str] = (), **lengths: int
) -> Any:
    """Return the base class of a model's `[params]`, with the bounds, default and docstring that each field declares.

    Args:
        kind: The model. A default that a field lacks is taken from its constructor's keyword.
        names: The fields that are keys. The default is every number, and every list that has a default.
        optional: Those that a config may leave out although they have no default. They are then None.
        lengths: The number of entries of each list that has a fixed one.
    """
    domains, defaults, meanings = kind.domains() | kind.constant_domains(), declared_defaults(kind), _docstrings(kind)
    if names is None:
        names = [name for name, x in domains.items() if not x.axes or isinstance(defaults.get(name), tuple)]
    keys: dict[str, Any] = {}
    for name in names:
        annotation: Any = Annotated[float, _limits(domains[name].bounds)]
        # One number as the default stands for every place.
        if domains[name].axes and not isinstance(defaults.get(name), float):
            annotation = Annotated[
                list[annotation], Field(min_length=lengths.get(name, 1), max_length=lengths.get(name))
            ]
        default = list(x) if isinstance(x := defaults.get(name, ...), tuple) else x
        if name in optional:
            annotation, default = annotation | None, None
        keys[name] = (annotation, Field(default, description=meanings[name]))
    return create_model("Declared", __base__=Settings, **keys)


def _limits(bounds: Bounds) -> Any:
    words = ("gt", "lt") if bounds.strict else ("ge", "le")
    ends: dict[str, Any] = {w: x for w, x in zip(words, (bounds.lower, bounds.upper), strict=True) if math.isfinite(x)}
    return Field(**ends)


def declared_defaults(kind: type[Model]) -> dict[str, Any]:
    """Return the default of each parameter or constant that has one."""
    found = {name: x.default for name, x in inspect.signature(kind.__init__).parameters.items()}
    found |= {x.name: x.default for x in dataclasses.fields(kind) if x.default is not dataclasses.MISSING}
    declared = kind.domains() | kind.constant_domains()
    return {name: x for name, x in found.items() if name in declared and isinstance(x, int | float | tuple)}


def _docstrings(kind: type[Model]) -> dict[str, str]:
    """Return the string that follows each field in the source of a model and of its bases."""
    found = {}
    for base in reversed(kind.__mro__[: kind.__mro__.index(Model)]):
        (definition,) = ast.parse(textwrap.dedent(inspect.getsource(base))).body
        for pair in itertools.pairwise(getattr(definition, "body", ())):
            match pair:
                case ast.AnnAssign(target=ast.Name(id=name)), ast.Expr(value=ast.Constant(value=str(text))):
                    found[name] = inspect.cleandoc(text)
    return found


def filled(name: str, value: Any, shape: tuple[int, ...], broadcast: bool = False) -> Array:
    """Return one number repeated to `shape`, or an array of that shape. With `broadcast`, any that broadcasts to it."""
    # NumPy compiles nothing, and only a traced value needs JAX.
    library: Any = jnp if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(value)) else np
    array = library.asarray(value, dtype=float)
    pairs = itertools.zip_longest(reversed(array.shape), reversed(shape))
    if not (array.shape in ((), shape) or (broadcast and all(b is not None and a in (None, 1, b) for a, b in pairs))):
        wanted = f"one number, or {'broadcast to' if broadcast else 'have shape'} {shape}" if shape else "one number"
        raise InputError(f"{name} has shape {array.shape}; it must be {wanted}.")
    whole = library.broadcast_to(array, shape)
    return whole if library is jnp else jax.device_put(whole.copy())


def fill(model: Model, values: Mapping[str, Any], *, broadcast: bool = False) -> None:
    """Set every parameter of a model under construction, whose labels are known, from `values` or its default.

    Raises:
        InputError: A value is unknown or missing, or its shape does not fit.
    """
    domains = model.domains()
    if unknown := [name for name in values if name not in domains]:
        raise InputError(f"{unknown[0]!r} is not a parameter. {suggest(unknown[0], domains)}")
    values = declared_defaults(type(model)) | dict(values)
    for name, domain in domains.items():
        if name not in values:
            by = f"it by {', '.join(domain.axes)}" if domain.axes else "it a value"
            raise InputError(f"{name} is missing. Give {by}.")
        shape = tuple(len(model.labels[axis]) for axis in domain.axes)
        object.__setattr__(model, name, filled(name, values[name], shape, broadcast))
