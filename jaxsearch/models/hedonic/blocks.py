"""Applying a function to every household, a block at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxsearch.numerics.batches import on_cpu

_BLOCK = 1024


def for_each(function: Callable[..., Any], *rows: Any) -> Any:
    """Map `function` over the leading axis of some trees.

    On a CPU a block fits the cache and iterates only as long as its own slowest household, so cost stays linear.
    """
    count = len(jax.tree.leaves(rows)[0])
    blocks = -(-count // _BLOCK)
    if blocks == 1 or not on_cpu():
        return jax.vmap(function)(*rows)
    # The last block repeats its last household, so that one compiled loop serves them all.
    size = 8 * -(-count // (8 * blocks))
    places = jnp.minimum(jnp.arange(blocks * size), count - 1).reshape(blocks, size)
    found = jax.lax.map(lambda block: jax.vmap(function)(*block), jax.tree.map(lambda x: x[places], rows))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], found)
