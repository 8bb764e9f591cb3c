"""Calling LAPACK under `vmap` without a deadlock.

jaxlib 0.10 spreads a batched LAPACK call over its thread pool, and waits for it from inside that pool. If as many such
calls run at once as the pool has threads, they wait for ever.
"""

from collections.abc import Callable

from jax.custom_batching import sequential_vmap
from jaxtyping import Array

from jaxsearch.numerics.batches import on_cpu


def in_turn(function: Callable[..., Array]) -> Callable[..., Array]:
    """Return the function, changed so that on a CPU `vmap` takes its matrices one at a time."""
    return sequential_vmap(lambda *arrays: function(*arrays)) if on_cpu() else function
