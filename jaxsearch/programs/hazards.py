"""Finding the programs that unoptimised code gets wrong.

JAX differentiates the maximum of an array by finding the entries that equal it. The compiler may compute those entries
twice, and unoptimised code fuses a product and a sum in only one of the copies. No entry then equals the maximum, and
its derivative is NaN. `numerics.smoothing.largest` allows for that rounding, and is safe.
"""

from jax.extend.core import Jaxpr, Var, jaxprs_in_params

_EXTREMES = ("reduce_max", "reduce_min")
_LAYOUT = ("reshape", "broadcast_in_dim", "transpose")


def has_fragile_maximum(jaxpr: Jaxpr) -> bool:
    """Whether a result of a program depends on which entries of an array equal its maximum or minimum."""
    needed, compared = {x for x in jaxpr.outvars if isinstance(x, Var)}, set[Var]()
    for equation in reversed(jaxpr.eqns):
        if needed.isdisjoint(equation.outvars):
            continue
        name, inputs = equation.primitive.name, {x for x in equation.invars if isinstance(x, Var)}
        needed |= inputs
        is_compared = not compared.isdisjoint(equation.outvars)
        if name == "eq" or (name in _LAYOUT and is_compared):
            compared |= inputs
        elif (name in _EXTREMES and is_compared) or any(map(has_fragile_maximum, jaxprs_in_params(equation.params))):
            return True
    return False
