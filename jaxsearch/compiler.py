"""Turning off the parts of JAX's CPU compiler that return wrong numbers.

jaxlib 0.10.2 hands products and sums to the YNNPACK library, where some are silently miscomputed and others hang
(jax-ml/jax#39103 and #39257). An XLA flag is the only switch, and XLA reads it once, when JAX first computes.

In unoptimised code, LLVM's fast instruction selection fuses a product and a sum in some places and not in others. One
expression then has two values, no entry of an array equals its maximum, and the derivative of that maximum is NaN.
"""

import os
import platform
from importlib.metadata import version
from importlib.util import find_spec

from jaxsearch.errors import JaxsearchError

_FLAG = "--xla_cpu_experimental_ynn_fusion_type="
# XLA aborts at a flag that it does not know, so this is set only for the releases known to have it.
_RELEASES = ((0, 10), (0, 12))
_LLVM_FLAG, _CAREFUL_SELECTION = "--xla_backend_extra_options=", "-fast-isel"


def avoid_faulty_fusions() -> None:
    """Set the flag, unless the user has."""
    flags, release = os.environ.get("XLA_FLAGS", ""), tuple(map(int, version("jaxlib").split(".")[:2]))
    if _RELEASES[0] <= release <= _RELEASES[1] and _FLAG not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} {_FLAG}".strip()


def round_consistently() -> None:
    """Make unoptimised code round as optimised code does, where that has been tested. The user's own options stand."""
    flags, has_accelerator = os.environ.get("XLA_FLAGS", ""), find_spec("jax_plugins") is not None
    tested = version("jaxlib").startswith("0.10.") and platform.machine().lower() in ("x86_64", "amd64")
    if tested and not has_accelerator and _LLVM_FLAG not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} {_LLVM_FLAG}{_CAREFUL_SELECTION}=false".strip()


def options_in_force() -> bytes:
    """Return the options that XLA took at its start, which XLA_FLAGS may no longer show."""
    from jaxlib import xla_client

    options = xla_client.CompileOptions()
    # Reading them fills them in.
    _ = options.executable_build_options.debug_options
    return options.SerializeAsString()


def may_skip_optimising() -> bool:
    """Whether `round_consistently` has taken effect."""
    # The key and its value, as a protocol buffer spells them.
    return f"{_CAREFUL_SELECTION}\x12\x05false".encode() in options_in_force()


def check_arithmetic() -> None:
    """Refuse to go on if the compiler gets a known case wrong, as it does when the flag came too late."""
    import jax
    import numpy as np

    rows = np.outer(np.arange(16_385.0), [1.0, 0.0, 0.0])
    squares = jax.jit(jax.vmap(lambda row, matrix: ((matrix @ row) ** 2).sum(), (0, None)))(rows, np.eye(3))
    if not np.allclose(squares, rows[:, 0] ** 2, rtol=1e-6):
        raise JaxsearchError(
            f"jaxlib {version('jaxlib')} miscomputes a test case in this process. Import jaxsearch before computing "
            f"anything with JAX, or start Python with XLA_FLAGS={_FLAG}"
        )
