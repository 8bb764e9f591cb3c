"""Estimating the memory of a program from its shapes."""

from typing import Any

from jax.extend.core import Jaxpr, Var, jaxprs_in_params

# The compiler keeps the results of these, and the inputs that they read, in memory. Most others it fuses away.
_STORING = (
    *("dot_general", "while", "scan", "cond", "sort", "cumsum", "scatter", "scatter-add", "optimization_barrier"),
    *("lu", "cholesky", "triangular_solve", "eigh", "qr", "svd", "custom_linear_solve"),
)


def _size(variable: Any) -> int:
    aval = variable.aval
    return getattr(aval, "size", 0) * getattr(getattr(aval, "dtype", None), "itemsize", 8)


def peak_bytes(jaxpr: Jaxpr) -> int:
    """Return the most bytes that are in use at once, counting only arrays that the compiler cannot fuse away."""
    return sum(map(_size, (*jaxpr.invars, *jaxpr.constvars))) + _working_bytes(jaxpr)


def _working_bytes(jaxpr: Jaxpr) -> int:
    last_use = {x: i for i, equation in enumerate(jaxpr.eqns) for x in equation.invars if isinstance(x, Var)}
    stored = {x for x in jaxpr.outvars if isinstance(x, Var)}
    last_use |= dict.fromkeys(stored, len(jaxpr.eqns))
    for equation in (equation for equation in jaxpr.eqns if equation.primitive.name in _STORING):
        stored |= {x for x in (*equation.invars, *equation.outvars) if isinstance(x, Var)}
    live, peak = dict[Var, int](), 0
    for position, equation in enumerate(jaxpr.eqns):
        inner = max(map(_working_bytes, jaxprs_in_params(equation.params)), default=0)
        made = {x: _size(x) for x in equation.outvars if x in stored}
        peak = max(peak, sum(live.values()) + max(inner, sum(made.values())))
        live = {x: size for x, size in (live | made).items() if last_use.get(x, -1) > position}
    return peak
