"""Remembering the last few solves, since the stages of a run ask for the same ones again and again."""

import hashlib
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax
import numpy as np

from jaxsearch.models.core.model import Model, solve

_MOST_SOLVES, _MOST_BYTES = 6, 2**26
_recent: ContextVar[OrderedDict[Any, Any] | None] = ContextVar("recent", default=None)


@contextmanager
def remembering() -> Iterator[None]:
    """Let `solved` remember within this block, in this thread."""
    token = _recent.set(OrderedDict())
    try:
        yield
    finally:
        _recent.reset(token)


def solved(model: Model) -> Any:
    """Solve a model, unless one that equals it bit for bit was just solved."""
    leaves, structure = jax.tree.flatten(model)
    if (recent := _recent.get()) is None or any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        return solve(model)
    arrays = map(np.asarray, leaves)
    key = (structure, *((x.shape, x.dtype, hashlib.blake2b(x.tobytes()).digest()) for x in arrays))
    solution = recent.pop(key) if key in recent else solve(model)
    if sum(x.nbytes for x in jax.tree.leaves(solution)) <= _MOST_BYTES:
        recent[key] = solution
    if len(recent) > _MOST_SOLVES:
        recent.popitem(last=False)
    return solution
