"""Giving zones of different sizes one shape, so that one compiled program serves them all."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike
from numpy.typing import NDArray

from jaxsearch.errors import InputError
from jaxsearch.models.commuting.inversion import CrossSection
from jaxsearch.models.commuting.model import Commuting
from jaxsearch.models.commuting.parameters import Baseline

# For each array: how many of its last axes run over locations, and a harmless value for an empty location.
_LAYOUT = {
    **dict.fromkeys(("wage", "residence_amenity", "workplace_amenity", "productivity"), (1, 1.0)),
    **dict.fromkeys(("land", "housing_price"), (1, 1.0)),
    **dict.fromkeys(("benefit", "employment_probability"), (1, 0.5)),
    **dict.fromkeys(("log_odds", "unemployed_residents", "present"), (1, 0.0)),
    **dict.fromkeys(("commuting_cost", "employed", "pair_amenity"), (2, 0.0)),
}


def resized(name: str, values: ArrayLike, size: int) -> NDArray:
    """Pad or cut the location axes of a named array to `size`."""
    array, (axes, fill) = np.asarray(values), _LAYOUT.get(name, (0, 0.0))
    if not axes or array.shape[-1] == size:
        return array
    shared: Any = (..., *[slice(min(size, array.shape[-1]))] * axes)
    result = np.full(array.shape[:-axes] + (size,) * axes, fill, dtype=array.dtype)
    result[shared] = array[shared]
    return result


def padded_section(arrays: Mapping[str, NDArray], size: int) -> CrossSection:
    """Return a zone's data, given by field, with empty locations up to `size`."""
    return CrossSection._make(resized(name, arrays[name], size) for name in CrossSection._fields)


def _resized_model(model: Commuting, size: int) -> Commuting:
    return jax.tree.map_with_path(lambda path, values: resized(path[-1].name, values, size), model)


def stack_zones(models: Sequence[Commuting]) -> Commuting:
    """Return zones as one model whose arrays have a leading zone axis, for `eqx.filter_vmap`.

    Smaller zones are padded with empty locations after their own, which `present` marks. Their entries in any result
    mean nothing.
    """

    def kind(model: Commuting) -> tuple[Any, ...]:
        return model.skills, model.numerics, model.pair_amenity is None, isinstance(model.baseline, Baseline)

    if len({kind(model) for model in models}) != 1:
        raise InputError("Stacked zones need the same skills and numerics, and the same kind of baseline.")
    size = max(len(model.locations) for model in models)
    labels = tuple(map(str, range(size)))
    present = [
        np.ones(len(model.locations), dtype=bool) if model.present is None else model.present for model in models
    ]
    padded = [
        _resized_model(m.replace(present=p, locations=labels), size) for m, p in zip(models, present, strict=True)
    ]
    return jax.tree.map(lambda *arrays: np.stack(arrays), *padded)


def unstack_zone(stack: Commuting, index: int, locations: tuple[str, ...]) -> Commuting:
    """Return one zone of a stack, without its padding."""
    zone = jax.tree.map(lambda values: np.asarray(values)[index], stack)
    return _resized_model(zone, len(locations)).replace(locations=locations, present=None)
