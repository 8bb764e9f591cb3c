"""Choosing how hard the CPU compiler works on a program.

The choice rests on shapes alone, and never on a clock, so that a run gives the same digits every time.
"""

import os
from collections.abc import Iterator
from typing import Any

import jax
from jax.extend.core import Jaxpr, jaxprs_in_params

from jaxsearch.compiler import may_skip_optimising

# A `while` loop does not say how long it runs. One within another mostly starts near its solution.
_PASSES, _INNER_PASSES = 30, 2
# Libraries do these, at the same speed whatever the effort.
_LIBRARY = ("dot_general", "lu", "cholesky", "triangular_solve", "eigh", "qr", "svd")
# These move no data.
_FREE = ("broadcast_in_dim", "reshape", "squeeze", "stop_gradient", "convert_element_type", "dynamic_update_slice")
# Measured on the bundled models: beyond this intensity times calls, optimising saves more time than it takes.
_WORTH_OPTIMISING = 4e6
USUAL_CALLS = 400
_WORTH_SHARING = 500_000
_WORTH_NEW_GENERATOR = 500_000


def _operations(jaxpr: Jaxpr, passes: float, looping: bool = False) -> Iterator[float]:
    """Yield how many numbers each operation computes in one call."""
    for equation in jaxpr.eqns:
        name, inner = equation.primitive.name, list(jaxprs_in_params(equation.params))
        if name == "custom_linear_solve":
            inner = [equation.params["jaxprs"].solve.jaxpr]
        repeats = equation.params["length"] if name == "scan" else 1
        if name == "while":
            repeats = _INNER_PASSES if looping else _PASSES
        for part in inner:
            yield from _operations(part, passes * repeats, looping or name == "while")
        # The compiler writes the product of a matrix and a vector itself, and it reads the whole matrix.
        by_vector = name == "dot_general" and any(getattr(array.aval, "ndim", 0) == 1 for array in equation.invars)
        if by_vector or (not inner and name not in _LIBRARY + _FREE):
            arrays = equation.invars if by_vector or name.startswith("reduce") else equation.outvars
            yield passes * max((getattr(array.aval, "size", 0) for array in arrays), default=0)


def intensity(jaxpr: Jaxpr) -> float:
    """Return the numbers that a call computes for each operation that has to be compiled."""
    counts = list(_operations(jaxpr, 1))
    return sum(counts) / max(len(counts), 1)


def _largest(jaxpr: Jaxpr) -> int:
    """Return the size of the largest array that an operation computes."""
    sizes = [0]
    for equation in jaxpr.eqns:
        if inner := list(jaxprs_in_params(equation.params)):
            sizes += map(_largest, inner)
        elif equation.primitive.name not in _FREE:
            sizes += [getattr(array.aval, "size", 0) for array in equation.outvars]
    return max(sizes)


def compiler_options(jaxpr: Jaxpr, calls: int = USUAL_CALLS) -> dict[str, Any]:
    """Return XLA's options for a program that a run calls about this often. Those in XLA_FLAGS stand."""
    if jax.default_backend() != "cpu":
        return {}
    options: dict[str, Any] = {}
    work = intensity(jaxpr)
    if jax.__version__.startswith("0.10."):
        if work < _WORTH_NEW_GENERATOR:
            # The older code generator takes two thirds of the time, but its code for long loops runs half as fast.
            options["xla_cpu_use_fusion_emitters"] = False
        # This pass would remove every `optimization_barrier` before the fusions that it is meant to stop.
        passes = ["cse_barrier_expander"]
        if _largest(jaxpr) < _WORTH_SHARING:
            # Handing part of a short loop to another core costs more than it saves, and stops its vectorisation.
            passes.append("cpu-parallel-task-assigner")
        options["xla_disable_hlo_passes"] = ",".join(passes)
    if work * calls < _WORTH_OPTIMISING and may_skip_optimising():
        # Unoptimised code compiles in a third of the time, and on small arrays runs little slower.
        options |= {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 2}
    return {name: value for name, value in options.items() if name not in os.environ.get("XLA_FLAGS", "")}
