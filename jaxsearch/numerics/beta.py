"""Beta distributions with derivatives in their shapes, which `jax.scipy.special.betainc` lacks."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from jaxsearch.numerics.interpolation import Cubics
from jaxsearch.numerics.pointwise import pointwise


def _roots(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return sqrt(x) and sqrt(1 - x) at the coordinate u = (sqrt(x) - sqrt(1 - x) + 1) / 2."""
    y = 2 * u - 1
    radius = np.sqrt(2 - y * y)
    return (radius + y) / 2, (radius - y) / 2


def _sides(share: Array) -> tuple[Array, Array]:
    return jnp.clip(share, 1e-200, 1.0), jnp.clip(1 - share, 1e-200, 1.0)


@pointwise
def _coordinate(share: Array) -> Array:
    below, above = _sides(share)
    return (jnp.sqrt(below) - jnp.sqrt(above) + 1) / 2


@pointwise
def _log_kernel(share: Array, alpha: Array, beta: Array) -> Array:
    below, above = _sides(share)
    return alpha * jnp.log(below) + beta * jnp.log(above)


class BetaTable(eqx.Module):
    """Beta distributions stretched over [lower, upper], one a row.

    The survival function is tabulated in a coordinate that behaves like a square root at both ends, where it keeps
    shapes below 1 integrable. It is summed from the top, so that thin upper tails keep their relative accuracy.
    """

    alpha: Float[Array, "row 1"]
    beta: Float[Array, "row 1"]
    lower: Float[Array, ""]
    upper: Float[Array, ""]
    log_norm: Float[Array, "row 1"]
    table: Cubics

    def __init__(self, alpha: Array, beta: Array, lower: Array, upper: Array, cells: int) -> None:
        self.alpha, self.beta, self.lower, self.upper = alpha[:, None], beta[:, None], lower, upper
        a, b = self.alpha, self.beta
        # One call compiles the long series of the function, and of its derivative, once.
        terms = jax.lax.optimization_barrier(gammaln(jnp.stack([a, b, a + b])))
        self.log_norm = terms[0] + terms[1] - terms[2]

        def density(positions: np.ndarray) -> Array:
            low, high = (root[None, :] for root in _roots(positions / cells))
            log_stretch = np.log(4 / (low + high) / cells)
            return jnp.exp((2 * a - 1) * np.log(low) + (2 * b - 1) * np.log(high) + log_stretch - self.log_norm)

        def end_mass(near: Array, far: Array) -> Array:
            x = _roots(np.array(1 / cells))[0] ** 2
            return jnp.exp(near * np.log(x) + (far - 1) * near / (near + 1) * np.log1p(-x) - self.log_norm) / near

        inner = np.arange(1.0, cells)
        at_nodes = density(inner)
        simpson = (at_nodes[:, :-1] + 4 * density(inner[:-1] + 0.5) + at_nodes[:, 1:]) / 6
        mass = jnp.concatenate([end_mass(a, b), simpson, end_mass(b, a)], axis=1)
        above = mass @ np.tri(cells, cells + 1)
        total = above[:, :1]
        self.table = Cubics(above / total, -jnp.pad(at_nodes, ((0, 0), (1, 1))) / total)

    def survival(self, x: Float[Array, "row point"]) -> Float[Array, "row point"]:
        """Return P(X > x)."""
        cells = self.table.values.shape[1] - 1
        return jnp.maximum(self.table.at(cells * _coordinate(self._share(x))), 0.0)

    def upper_sum(self, x: Float[Array, "row point"], survival: Float[Array, "row point"]) -> Array:
        """Return E[X; X > x], given P(X > x), by the recurrence of the incomplete beta function in its first shape."""
        scale = (self.upper - self.lower) / (self.alpha + self.beta)
        edge = jnp.exp(_log_kernel(self._share(x), self.alpha, self.beta) - self.log_norm)
        return (self.lower + scale * self.alpha) * survival + scale * edge

    def _share(self, x: Array) -> Array:
        return (x - self.lower) * (1 / (self.upper - self.lower))

    @property
    def deviation(self) -> Float[Array, " row"]:
        """The standard deviations."""
        total = self.alpha + self.beta
        return (self.upper - self.lower) * (jnp.sqrt(self.alpha * self.beta / (total + 1)) / total)[:, 0]
