"""Turning off a part of JAX's CPU compiler that returns wrong numbers.

jaxlib 0.10.2 hands products and sums to the YNNPACK library, where some are silently miscomputed and others hang
(jax-ml/jax#39103 and #39257). An XLA flag is the only switch, and XLA reads it once, when JAX first computes.
"""

import os
from importlib.metadata import version

from jaxsearch.errors import JaxsearchError

_FLAG = "--xla_cpu_experimental_ynn_fusion_type="
# XLA aborts at a flag that it does not know, so this is set only for the releases known to have it.
_RELEASES = ((0, 10), (0, 12))


def avoid_faulty_fusions() -> None:
    """Set the flag, unless the user has."""
    flags, release = os.environ.get("XLA_FLAGS", ""), tuple(map(int, version("jaxlib").split(".")[:2]))
    if _RELEASES[0] <= release <= _RELEASES[1] and _FLAG not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} {_FLAG}".strip()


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
