"""A model's own parameters as the vector that an estimation moves."""

import itertools
from collections.abc import Sequence
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from pydantic import Field

from jaxsearch.errors import InputError, suggest
from jaxsearch.inference.moments import MomentSettings
from jaxsearch.inference.parameters import Parameter, family
from jaxsearch.models.core.model import Model

AnyModel = TypeVar("AnyModel", bound=Model)


class FieldSettings(MomentSettings):
    """Matching the `targets` table by moving some of the model's parameters from their given values."""

    free: list[str] = Field(min_length=1)
    """The parameters to estimate: whole, as `offer_rate`, or one entry, as `offer_rate[Lyon]`."""


def cell_name(name: str, labels: Sequence[str]) -> str:
    """Return `name[a, b]`, or `name` where there are no labels."""
    return f"{name}[{', '.join(labels)}]" if labels else name


def field_parameters(model: Model, free: Sequence[str]) -> tuple[tuple[str, ...], list[Parameter]]:
    """Return the fields that `free` touches, and all their entries, of which the unnamed ones are fixed."""
    domains = model.domains()
    for name in (name for name in free if family(name) not in domains):
        raise InputError(f"estimate.free names {name!r}, which is not a parameter. {suggest(name, domains)}")
    fields, parameters = tuple(name for name in domains if name in map(family, free)), []
    for name in fields:
        domain, values = domains[name], np.ravel(getattr(model, name))
        scale = float(np.abs(values).max()) or 1.0
        for cell, value in zip(itertools.product(*(model.labels[axis] for axis in domain.axes)), values, strict=True):
            entry, diagonal = cell_name(name, cell), domain.fixed_diagonal and cell[0] == cell[1]
            is_free = (name in free or entry in free) and not diagonal
            parameters.append(Parameter(entry, float(value), domain.bounds, scale, is_free))
    known = [parameter.name for parameter in parameters]
    for name in (name for name in free if name not in fields and name not in known):
        raise InputError(f"estimate.free names {name!r}, which is not an entry. {suggest(name, known)}")
    return fields, parameters


def with_fields(model: AnyModel, fields: Sequence[str], parameters: Float[Array, " parameter"]) -> AnyModel:
    """Return the model with these fields filled, in order, from a vector."""
    shapes = [jnp.shape(getattr(model, name)) for name in fields]
    parts = jnp.split(parameters, np.cumsum([int(np.prod(shape)) for shape in shapes])[:-1])
    return model.replace(**{name: x.reshape(shape) for name, x, shape in zip(fields, parts, shapes, strict=True)})
