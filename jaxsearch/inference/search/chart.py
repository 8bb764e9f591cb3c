"""Local coordinates in which a loss looks like half a sum of squares, for the methods that use gradients alone."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import NDArray
from scipy.linalg import solve_triangular

from jaxsearch.inference.parameters import ParameterSpace
from jaxsearch.inference.search.objective import Objective, Point
from jaxsearch.numerics.optimise.box import definite_factor
from jaxsearch.programs import jit

# Added to the curvature, as if each parameter were known to within 10 of its `reach`. This keeps steps in weak
# directions short. It has no part in the verdict on an estimate.
_RIDGE = 1e-2
STORED = ("linear", "preconditioner", "longest", "unit", "power")


class Chart(eqx.Module):
    """Maps z to parameters. The move P z is in a linear parameter's own units, and else in its log or logit."""

    space: ParameterSpace
    origin: Float[Array, " free"]
    raw: Float[Array, " free"]
    linear: Bool[Array, " free"]
    preconditioner: Float[Array, "free free"]
    """P, with P P' the inverse of the curvature in units of standard errors."""
    longest: Float[Array, " free"]
    """The longest move in one step."""
    unit: Float[Array, ""]
    power: Float[Array, " free"]
    """For a linear parameter at a bound, the power of its distance from that bound in which the loss is straight."""
    gap: Float[Array, " free"]
    """Such a parameter less its bound."""
    limits: tuple[Float[Array, " free"], Float[Array, " free"]]

    @classmethod
    def around(
        cls, point: Point, x: NDArray, held: NDArray, linear: NDArray, reach: NDArray, damping: NDArray | float = 0.0
    ) -> "Chart":
        """Centre a chart on `x`, which may have moved from the point whose curvature it uses."""
        space, linear, kept = point.space, linear | ~point.space.bounded, point.moving & ~held
        before, now = space.stretch(point.x), space.stretch(x)
        slopes = np.where(linear, 1.0, np.where(np.abs(np.log(now / before)) < np.log(5), before, now))
        longest = np.where(linear, reach, 1.0)
        matrix = (point.curvature + np.diag(np.broadcast_to(damping, x.shape))) * (slopes / point.unit)
        matrix = (matrix * (slopes / point.unit)[:, None])[np.ix_(kept, kept)] + np.diag(_RIDGE / longest[kept] ** 2)
        size, preconditioner = np.sqrt(np.diag(matrix)), np.zeros((x.size, x.size))
        if kept.any():
            factor = definite_factor(matrix / size[:, None] / size, 1e-12)
            preconditioner[np.ix_(kept, kept)] = solve_triangular(factor, np.eye(size.size)) / size[:, None]
        return cls.of(space, x, linear, preconditioner, longest, np.asarray(point.unit), np.ones(x.size))

    @classmethod
    def of(cls, space: ParameterSpace, x: NDArray, linear: NDArray, *arrays: NDArray) -> "Chart":
        """Put a chart on the device. The last arguments are the rest of `arrays`."""
        below, above = x - np.asarray(space.lower), x - np.asarray(space.upper)
        gap = np.where(space.bounded, np.where(below < -above, below, above), 1.0)
        raw = np.where(linear, 0.0, space.coordinates(x))
        return cls(space, *jax.device_put((x, raw, linear, *arrays, gap, space.limits())))

    def arrays(self) -> dict[str, Array]:
        """Return what `of` needs beside the parameters, in its order."""
        return {name: getattr(self, name) for name in STORED}

    def move_to(self, x: NDArray) -> NDArray:
        """Return the moves that take the linear parameters to `x`."""
        origin, power, gap = map(np.asarray, (self.origin, self.power, self.gap))
        with np.errstate(all="ignore"):
            return np.where(power == 1, x - origin, gap / power * (np.abs(1 + (x - origin) / gap) ** power - 1))

    @jit
    def __call__(self, z: Float[Array, " free"] | NDArray) -> tuple[Float[Array, " free"], Float[Array, " free"]]:
        """Return the free parameters, and their derivatives in the move."""

        def place(move: Array) -> Array:
            curved = self.space.constrain(jnp.where(self.linear, 0.0, self.raw + move))[self.space.free]
            grown = (1 + self.power * jnp.where(bent, move, 0.0) / self.gap) ** (1 / self.power)
            return jnp.where(self.linear, self.origin + jnp.where(bent, self.gap * (grown - 1), move), curved)

        move, bent = self.preconditioner @ z, self.power != 1
        # Rounding can carry a move past the bound, where a power is undefined.
        move = jnp.where(bent & (move * self.gap < 0), 0.0, move)
        x, slopes = jax.jvp(place, (move,), (jnp.ones_like(move),))
        return jnp.clip(x, *self.limits), slopes

    def evaluate(self, objective: Objective, z: NDArray) -> tuple[float, NDArray, NDArray]:
        """Return the loss and its gradient in z, in units of standard errors, and the gradient in the parameters."""
        (x, slopes), square = map(np.asarray, self(z)), float(self.unit) ** 2
        loss, gradient = objective.loss_and_gradient(objective.space.whole(x))
        gradient = self.space.part(gradient)
        return loss / square, (slopes * gradient) @ np.asarray(self.preconditioner) / square, gradient
