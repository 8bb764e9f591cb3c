"""Running a function on batches: vmap within a device, and shard_map across devices."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import Jaxpr, jaxprs_in_params
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array


@eqx.filter_jit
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


def gradient_bytes(function: Callable[[Array], Array], argument: Array) -> int:
    """Estimate the memory of one gradient, from above, as the size of every array that the function forms."""

    def size(jaxpr: Jaxpr) -> int:
        total = 0
        for equation in jaxpr.eqns:
            inner = sum(map(size, jaxprs_in_params(equation.params)))
            total += inner or sum(8 * getattr(variable.aval, "size", 0) for variable in equation.outvars)
        return total

    return size(jax.make_jaxpr(lambda x: function(x))(argument).jaxpr)
