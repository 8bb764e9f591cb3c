"""The two functions of a binary logit choice, fast on a CPU."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array


@jax.custom_jvp
def softplus_and_sigmoid(x: Array) -> tuple[Array, Array]:
    """Return softplus and the logistic function, from one exponential.

    log(1 + e) = 2 artanh(e / (2 + e)), whose series reaches rounding error in 17 terms for e <= 1. Unlike the CPU
    compiler's logarithm it is vectorised, which makes this function three times faster.
    """
    # The barriers keep the compiler from computing the argument, or the series, inside everything that reads them.
    x = jax.lax.optimization_barrier(x)
    e = jnp.exp(-jnp.abs(x))
    ratio, series = e / (2 + e), jnp.zeros_like(e)
    for power in range(33, 0, -2):
        series = series * ratio**2 + 1 / power
    return jax.lax.optimization_barrier(jnp.maximum(x, 0) + 2 * ratio * series), jnp.where(x > 0, 1, e) / (1 + e)


@softplus_and_sigmoid.defjvp
def softplus_and_sigmoid_tangent(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    softplus, sigmoid = softplus_and_sigmoid(*primals)
    return (softplus, sigmoid), (sigmoid * tangents[0], sigmoid * (1 - sigmoid) * tangents[0])
