"""Taking a user's function as it is now.

JAX keeps what it has traced, with any data that the function read from outside its arguments. A second sample would
then get the first one's estimate. So each call traces the function anew and copies those data. Compiled programs are
reused only if the traced code is the same, number for number.
"""

import hashlib
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Array

from jaxsearch.errors import InputError

_forward_only: dict[str, bool] = {}


@dataclass(frozen=True)
class _Program:
    digest: str
    jaxpr: Any = field(compare=False, repr=False)


class Traced(eqx.Module):
    """A function of one array, with the data that it read when it was traced."""

    data: list[Array]
    program: _Program = eqx.field(static=True)

    def __call__(self, vector: Array) -> Array:
        return jaxpr_as_fun(ClosedJaxpr(self.program.jaxpr, self.data))(vector)[0]


def as_it_is_now(
    function: Callable[[Array], Array], shape: int | tuple[int, ...], name: str
) -> Callable[[Array], Array]:
    """Return a function that later changes to the user's data cannot reach. `shape` is that of its argument.

    The package's own modules hold their data as fields, and are returned as they are.
    """
    if isinstance(function, eqx.Module) and type(function).__module__.startswith("jaxsearch."):
        return function
    # The user's own `jit` would hand back its old trace.
    plain = function.__wrapped__ if hasattr(function, "lower") and hasattr(function, "__wrapped__") else function
    vector = jax.ShapeDtypeStruct((shape,) if isinstance(shape, int) else shape, float)
    try:
        closed = jax.make_jaxpr(lambda x: jnp.asarray(plain(x), dtype=float))(vector)
    except jax.errors.JAXTypeError as error:
        raise InputError(
            f"JAX cannot trace {name}: it uses a parameter in a Python `if` or in a function of NumPy or SciPy. Use "
            "jnp.where and the functions of jax.numpy and jax.scipy."
        ) from error
    data = [x if isinstance(x, jax.Array) else jnp.asarray(np.array(x)) for x in closed.consts]
    unique = Traced(data, _Program(uuid.uuid4().hex, closed.jaxpr))
    try:
        # The text of the derivative also holds whatever custom rules and inner programs have captured.
        text = jax.jit(lambda f, x, v: jax.jvp(f, (x,), (v,))).lower(unique, vector, vector).as_text()
    except TypeError:
        return unique
    if "callback" in text:
        return unique
    return Traced(data, _Program(hashlib.sha256(text.encode()).hexdigest(), closed.jaxpr))


def forward_only(function: Callable[[Array], Array], size: int) -> bool:
    """Whether a user's function has no reverse-mode derivative, as one with a bare `while_loop` has not."""
    if not isinstance(function, Traced):
        return False
    if (digest := function.program.digest) not in _forward_only:
        try:
            jax.eval_shape(jax.grad(lambda x: function(x).sum()), jax.ShapeDtypeStruct((size,), float))
        except ValueError:
            _forward_only[digest] = True
    return _forward_only.setdefault(digest, False)
