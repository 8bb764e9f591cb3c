"""Running a function many times: vmap within a device, shard_map across devices, and threads across cores."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, jaxprs_in_params
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array

from jaxsearch.programs import jit, kept

_MOST_CORES = 16
_LANES = 8
"""The numbers in a CPU's widest vector."""


def on_cpu() -> bool:
    """Whether JAX computes on the CPU."""
    return jax.default_backend() == "cpu"


def usable_cores() -> int:
    """Return how many cores to keep busy."""
    return min(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1, _MOST_CORES)


def map_threads(function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
    """Yield `function` of each item in order, with one call for each CPU core at a time.

    The operations of a solve are too small for the compiler to share among cores. The first item runs alone, so that
    programs compile once.
    """
    yield from map(function, items[:1])
    workers = usable_cores() if on_cpu() else 1
    with ThreadPoolExecutor(workers) as pool:
        started: deque[Future] = deque()
        try:
            for item in items[1:]:
                started.append(pool.submit(function, item))
                if len(started) > 8 * workers:
                    yield started.popleft().result()
            while started:
                yield started.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)


def map_blocks(
    function: Callable[..., Any], *rows: Any, cpu_block: int = 4200, accelerator_block: int | None = None
) -> Any:
    """Map `function` over the leading axis of some trees, by `vmap` within blocks of at most so many rows.

    On a CPU a block should fit the cache. It also iterates only as long as its own slowest row, so cost stays linear.
    """
    count = len(jax.tree.leaves(rows)[0])
    blocks = -(-count // max(1, cpu_block if on_cpu() else count if accelerator_block is None else accelerator_block))
    if blocks == count:
        return jax.lax.map(lambda row: function(*row), rows)
    if blocks == 1:
        return jax.vmap(function)(*rows)
    size = -(-count // blocks)
    if size > 8 * _LANES:
        size += -size % _LANES
    # The last block repeats its last row, so that one compiled loop serves them all.
    places = jnp.minimum(jnp.arange(blocks * size), count - 1).reshape(blocks, size)
    found = jax.lax.map(lambda block: jax.vmap(function)(*block), jax.tree.map(lambda x: x[places], rows))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], found)


@jit(title="a batch", calls=1000)
def map_batch(function: Callable[[Array], Any], inputs: Array | np.ndarray, devices: Sequence[jax.Device]) -> Any:
    """Apply `function` to each row of `inputs`, of which every device takes an equal share.

    A sharded `vmap` of a loop would make the devices agree, at each turn, on whether to go on. Under `shard_map` they
    never communicate.
    """
    arrays, static = eqx.partition(function, eqx.is_array)

    def on_device(arrays: Any, rows: Any) -> Any:
        apply = eqx.combine(arrays, static)
        if len(rows) == 1:
            # Batching even one row turns each loop's updates into selections, which costs time.
            return jax.tree.map(lambda x: x[None], apply(rows[0]))
        return jax.vmap(apply)(rows)

    if len(devices) == 1:
        return on_device(arrays, inputs)
    mesh, by_row = Mesh(np.array(devices), ("row",)), PartitionSpec("row")
    return jax.shard_map(on_device, mesh=mesh, in_specs=(PartitionSpec(), by_row), out_specs=by_row, check_vma=False)(
        arrays, inputs
    )


@kept
def gradient_bytes(function: Callable[[Array], Array], argument: Array) -> int:
    """Estimate the memory of one gradient, from above, as the size of every array that the function forms."""

    def size(jaxpr: Jaxpr) -> int:
        total = 0
        for equation in jaxpr.eqns:
            inner = sum(map(size, jaxprs_in_params(equation.params)))
            total += inner or sum(8 * getattr(variable.aval, "size", 0) for variable in equation.outvars)
        return total

    return size(jax.make_jaxpr(lambda x: function(x))(argument).jaxpr)
