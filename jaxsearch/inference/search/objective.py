"""What the search needs of an estimator: a loss, and its quadratic model around a point.

Everything is in the parameters' own units, and every test divides by the information, so no unit matters.
"""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from jaxsearch.inference.parameters import ParameterSpace
from jaxsearch.numerics.optimise.box import minimise_in_box
from jaxsearch.programs import ahead, jit


class Objective(eqx.Module):
    """A loss to minimise: half a weighted sum of squares, or minus a log-likelihood."""

    space: ParameterSpace
    forward_only: bool = eqx.field(static=True, default=False, kw_only=True)
    """Whether the model has no reverse-mode derivative."""

    @abc.abstractmethod
    def __call__(self, values: Float[Array, " parameter"]) -> Float[Array, ""]:
        """Return the loss at a vector of all parameters. This is traceable."""

    @abc.abstractmethod
    def loss(self, x: NDArray) -> float:
        """Return the loss at the free parameters `x`, on the host. It is not finite where the model is undefined."""

    @abc.abstractmethod
    def at(self, x: NDArray, near: "Point | None" = None) -> "Point | None":
        """Return the quadratic model at `x`, or None where it is undefined. `near` is an earlier one, as a guess."""

    @abc.abstractmethod
    def resampled(self, draw: Array) -> "Objective":
        """Return the objective of one bootstrap sample."""

    def starting_from(self, point: "Point") -> "Objective":
        """Return this objective, set to start the model's solver from its solution at a point nearby."""
        return self

    def opening(self, point: "Point") -> Any:
        """Return a module that maps a draw to the loss and gradient at `point` without a solve, if there is one."""
        return None

    @property
    def resolution(self) -> float:
        """The distance from the minimum, in standard errors, that jumps in the loss may leave. 0 without jumps."""
        return 0.0

    def differentiate(self, loss: Callable[[Array], Array], at: Array) -> tuple[Array, Array]:
        """Return the value and the gradient of a function of this objective, in the mode that the model allows."""
        if self.forward_only:
            return jax.jacfwd(lambda x: (loss(x),) * 2, has_aux=True)(at)[::-1]
        return jax.value_and_grad(loss)(at)

    def compile_ahead(self, x: NDArray, gradients: bool) -> None:
        """Start compiling what a search from `x` will call after its first point. `gradients` says if it takes any."""
        if gradients:
            ahead(partial(_value_and_gradient.prepare, self, self.space.whole(x)))

    def loss_and_gradient(self, values: NDArray) -> tuple[float, NDArray]:
        """Return the loss, and its gradient in all parameters, on the host."""
        loss, gradient = _value_and_gradient(self, values)
        return float(loss), np.asarray(gradient)


@jit(title="the objective's gradient", calls=1000)
def _value_and_gradient(objective: Objective, values: NDArray) -> tuple[Array, Array]:
    return objective.differentiate(objective, jnp.asarray(values))


@dataclass(frozen=True, kw_only=True)
class Point(abc.ABC):
    """The quadratic model of a loss around the free parameters `x`."""

    space: ParameterSpace
    x: NDArray
    loss: float
    gradient: NDArray
    root: Float[NDArray, "row free"]
    """Its Gram matrix is the information: the weighted Jacobian of moments, or the weighted scores."""
    unit: float
    """A step of one standard error from the minimum raises the loss by half the square of this."""
    noise: float
    """The same, counting sampling noise alone and not misfit."""
    errors: NDArray | None = None
    """The parameters' standard errors, where inefficient weights keep the information from giving them."""
    ignored: NDArray | bool = False
    """Marks the parameters that are held, or whose slopes are rounding error."""
    hessian: NDArray | None = None
    """A positive definite measurement of the curvature, in place of the information."""
    kink: float | None = None
    """At a kink, the distance from the minimum that the slopes on all its sides leave."""

    @property
    @abc.abstractmethod
    def value(self) -> float:
        """The objective as users read it."""

    @abc.abstractmethod
    def describe(self) -> str:
        """Return the value and the distance, for a line of progress."""

    @property
    def final_unit(self) -> float:
        """What `unit` will be at the minimum, as far as the model can tell."""
        return self.unit

    @cached_property
    def raw(self) -> NDArray:
        """The unbounded coordinates."""
        return self.space.coordinates(self.x)

    @cached_property
    def information(self) -> NDArray:
        """The Gauss-Newton or BHHH approximation of the Hessian."""
        return self.root.T @ self.root

    @property
    def curvature(self) -> NDArray:
        """The best Hessian at hand."""
        return self.information if self.hessian is None else self.hessian

    @cached_property
    def size(self) -> NDArray:
        """How strongly each parameter moves the data: the length of its column of `root`."""
        return np.linalg.norm(self.root, axis=0)

    @cached_property
    def moving(self) -> NDArray:
        """Marks the parameters that take part in a step."""
        return (self.size > 1e-140) & ~np.asarray(self.ignored)

    @cached_property
    def own_error(self) -> NDArray:
        """Each parameter's standard error if the others were known. It is infinite for one that moves nothing."""
        return np.divide(self.unit, self.size, out=np.full(self.x.size, np.inf), where=self.moving)

    @cached_property
    def own_distance(self) -> NDArray:
        """How many of `own_error` each parameter would move on its own, with the sign of that move."""
        return -self.gradient * np.where(self.moving, self.own_error, 0.0) / self.unit**2

    @cached_property
    def room(self) -> tuple[NDArray, NDArray]:
        """The longest steps down and up that the bounds allow."""
        lowest, highest = self.space.limits()
        return np.minimum(lowest - self.x, 0.0), np.maximum(highest - self.x, 0.0)

    @cached_property
    def reach(self) -> NDArray:
        """The size of a large change: the distance from a bound, or a declared scale. Infinite if neither is known."""
        scale = np.asarray(self.space.scale)
        declared = np.where(scale == 1, np.inf, np.maximum(scale, np.abs(self.x)))
        return np.where(self.space.bounded, self.space.stretch(self.x), declared)

    @cached_property
    def magnitude(self) -> NDArray:
        """`reach` where it is known, and otherwise the parameter's own size."""
        return np.where(np.isfinite(self.reach), self.reach, np.abs(self.x))

    def minimiser(self, lower: NDArray, upper: NDArray, damping: NDArray | float = 0.0) -> NDArray:
        """Return the best step within a box, with `damping` added to the diagonal of the curvature."""
        moving, step = self.moving, np.zeros(self.x.size)
        matrix = (self.curvature + np.diag(np.broadcast_to(damping, step.shape)))[np.ix_(moving, moving)]
        if moving.any():
            step[moving] = minimise_in_box(matrix, self.gradient[moving], lower[moving], upper[moving])
        return step

    def fall(self, step: NDArray) -> float:
        """Return the fall in the loss that the model promises for a step."""
        bend = np.sum((self.root @ step) ** 2) if self.hessian is None else step @ self.hessian @ step
        return float(-self.gradient @ step - bend / 2)

    @cached_property
    def step(self) -> NDArray:
        """The step to the model's minimum within the bounds. It is zero where the first-order conditions hold."""
        return self.minimiser(*self.room)

    @cached_property
    def promise(self) -> float:
        """The fall in the loss that `step` promises."""
        return max(self.fall(self.step), 0.0)

    @cached_property
    def distance(self) -> float:
        """How far the minimum is, in standard errors: the root of twice the promised fall."""
        if self.kink is not None:
            return self.kink
        if (np.abs(self.step) <= 1e-15 * np.abs(self.x)).all():
            return 0.0
        each = 0.0 if self.errors is None else np.max(np.abs(self.step) / self.errors)
        return float(np.maximum(np.sqrt(2 * self.promise) / self.unit, each))

    @cached_property
    def at_bound(self) -> NDArray:
        """Marks the parameters that the gradient pushes against a bound, alone and with the others free to move."""
        down, up = self.room
        own = -self.gradient / np.where(self.moving, np.diag(self.curvature), np.inf)
        # A parameter that enters as a power has Newton steps that stop short of its bound.
        low, high = (own < 0) & (np.maximum(own, self.step) <= 0.3 * down), own > 0
        return low | (high & (np.minimum(own, self.step) >= 0.3 * up))

    def towards(self, step: NDArray, share: float = 0.5) -> NDArray:
        """Return `x` after a step that uses at most a share of the room before any bound."""
        return self.x + np.clip(step, share * self.room[0], share * self.room[1])


def defined(point: Point) -> Point | None:
    """Return the point, or None if any part of its model is not finite."""
    return point if np.isfinite([point.loss, point.unit, *point.gradient, *point.size]).all() else None
