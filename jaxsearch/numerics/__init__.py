"""Fixed points, implicit derivatives, interpolation and distributions. Nothing here knows any economics."""

import jax

jax.config.update("jax_enable_x64", True)
