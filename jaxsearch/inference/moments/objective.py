"""Half the weighted sum of squared gaps between a model's moments and the data's, and its Gauss-Newton model."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from jaxsearch import progress
from jaxsearch.inference.moments.secants import RESOLUTION, secant_jacobian
from jaxsearch.inference.moments.weights import Weights
from jaxsearch.inference.parameters import ParameterSpace
from jaxsearch.inference.search.identification import Directions
from jaxsearch.inference.search.objective import Objective, Point, defined
from jaxsearch.numerics.batches import map_threads, on_cpu
from jaxsearch.programs import jit

_COLUMNS_AT_ONCE = 24


class MeanConditions(eqx.Module):
    """The weighted means of moment conditions over the observations."""

    conditions: Callable[[Array], Array]
    weights: Float[Array, " observation"]

    @jit
    def each(self, values: Float[Array, " parameter"] | NDArray) -> Float[Array, "observation moment"]:
        """Return the conditions, with zeros for the observations that have no weight."""
        return jnp.where(self.weights[:, None] > 0, self.conditions(jnp.asarray(values)), 0.0)

    @jit
    def slopes(self, values: NDArray, mix: NDArray) -> Float[Array, "observation parameter"]:
        """Return each observation's gradient of one combination of the conditions."""
        return jax.jacfwd(lambda x: self.each(x) @ mix)(jnp.asarray(values))

    def __call__(self, values: Float[Array, " parameter"]) -> Float[Array, " moment"]:
        return self.weights @ self.each(values) / self.weights.sum()


class Predictions(eqx.Module):
    """A model's moments as a function of its free parameters. NaN marks a failed solve."""

    predict: Callable[[Array], Array]
    space: ParameterSpace

    @jit(title="the moments")
    def __call__(self, x: Float[Array, " free"] | NDArray) -> Float[Array, " moment"]:
        return self.predict(self.space.with_free(jnp.asarray(x)))

    @jit(title="the Jacobian")
    def _along(self, x: NDArray, directions: NDArray, count: NDArray) -> tuple[Array, Array]:
        value, slope = jax.linearize(self, x)
        if not on_cpu():
            return value, jax.vmap(slope)(directions)
        # A CPU core is fastest on one column, which fits its cache.
        columns = jnp.zeros((len(directions), value.size))
        return value, jax.lax.fori_loop(0, count, lambda i, found: found.at[i].set(slope(directions[i])), columns)

    def along(self, x: NDArray, directions: NDArray) -> tuple[NDArray, NDArray]:
        """Return the moments, and their exact derivatives along a few directions, by forward mode."""
        padded = np.zeros((min(_COLUMNS_AT_ONCE, x.size), x.size))
        padded[: len(directions)] = directions
        value, columns = self._along(x, padded, np.asarray(len(directions)))
        return np.asarray(value), np.asarray(columns)[: len(directions)]

    def linearise(self, x: NDArray) -> tuple[NDArray, NDArray]:
        """Return the moments and their exact Jacobian."""
        # Iterative solvers judge a tangent by its absolute error, so each is as long as a large change.
        sizes = np.where(self.space.bounded, self.space.stretch(x), np.abs(x))
        sizes = np.where(sizes > 1e-100, sizes, np.asarray(self.space.scale))

        def block(first: int) -> tuple[NDArray, NDArray]:
            return self.along(x, np.eye(min(_COLUMNS_AT_ONCE, x.size - first), x.size, first) * sizes)

        firsts = range(0, x.size, _COLUMNS_AT_ONCE)
        blocks = list(progress.over("Jacobian", map_threads(block, firsts), len(firsts)))
        return blocks[0][0], np.concatenate([columns for _, columns in blocks]).T / sizes


@dataclass(frozen=True, kw_only=True)
class Linearised(Point):
    """The moments around a point. Its `unit` is the typical weighted gap, if that exceeds 1."""

    predicted: NDArray
    jacobian: NDArray
    """Of the moments in the free parameters, before weighting."""
    residuals: NDArray
    """The weighted gaps."""

    @property
    def value(self) -> float:
        """The weighted sum of squared gaps."""
        return float(self.residuals @ self.residuals)

    @property
    def final_unit(self) -> float:
        return max(1.0, (self.value - 2 * self.promise) / self.residuals.size) ** 0.5

    def describe(self) -> str:
        return f"objective {self.value:,.6g}, {self.distance:.2g} from the minimum"


class FixedSlopes(eqx.Module):
    """A Jacobian that stands in for the model's own."""

    jacobian: Float[Array, "moment free"]
    image: Float[Array, "moment direction"]
    """An orthonormal basis of the weighted gaps that the parameters can move."""


class MomentObjective(Objective):
    """Half the weighted sum of squared gaps.

    Where the moments jump, their slopes are `secants`. Near the minimum those are `fixed`, and the loss then counts
    only the gaps that the parameters can move, so that its value and its gradient agree.
    """

    predict: Callable[[Array], Array]
    weights: Weights
    data: Float[Array, " moment"]
    covariance: Float[Array, "moment moment"] | None = None
    """The moments' sampling covariance, where the weights are too far from its inverse to measure standard errors."""
    fixed: FixedSlopes | None = None
    secants: bool = eqx.field(static=True, default=False)
    forward: bool = eqx.field(static=True, default=False)
    """Whether gradients come from Jacobians, so that no reverse pass is compiled."""

    @property
    def predictions(self) -> Predictions:
        """The model's moments as a function of the free parameters."""
        return Predictions(self.predict, self.space)

    @property
    def resolution(self) -> float:
        return RESOLUTION * self.secants

    def __call__(self, values: Float[Array, " parameter"]) -> Float[Array, ""]:
        if self.fixed is None:
            return self.loss_of(self.weights(self.predict(values) - self.data))
        still = jax.lax.stop_gradient(values)
        predicted = self.predict(still) + self.fixed.jacobian @ (values - still)[self.space.free]
        return self.loss_of(self.weights(predicted - self.data))

    def loss_of(self, residuals: Array) -> Array:
        """Return the loss at some weighted gaps."""
        movable = residuals if self.fixed is None else residuals @ self.fixed.image
        return movable @ movable / 2

    def residuals(self, predicted: NDArray) -> NDArray:
        """Return the weighted gaps, on the host."""
        return self.weights.times(np.asarray(predicted) - np.asarray(self.data))

    def _host_loss(self, residuals: NDArray) -> float:
        movable = residuals if self.fixed is None else residuals @ np.asarray(self.fixed.image)
        return float(movable @ movable / 2)

    def loss(self, x: NDArray) -> float:
        if self.forward or self.secants:
            return self._host_loss(self.residuals(np.asarray(self.predictions(x))))
        # The gradient's program is compiled anyway, and one more would cost more than the few calls that it saves.
        return self.loss_and_gradient(self.space.whole(x))[0]

    def compile_ahead(self, x: NDArray, gradients: bool) -> None:
        super().compile_ahead(x, not (self.forward or self.secants))

    def loss_and_gradient(self, values: NDArray) -> tuple[float, NDArray]:
        if not self.forward:
            return super().loss_and_gradient(values)
        predicted, jacobian = self.predictions.linearise(self.space.part(values))
        residuals, gradient = self.residuals(predicted), np.zeros(values.size)
        gradient[np.asarray(self.space.free)] = residuals @ self.weights.times(jacobian)
        return self._host_loss(residuals), gradient

    def at(self, x: NDArray, near: Point | None = None) -> Point | None:
        if not self.secants:
            return self.linearised(x, *self.predictions.linearise(x))
        predicted = np.asarray(self.predictions(x))
        if self.fixed is not None:
            return self.linearised(x, predicted, np.asarray(self.fixed.jacobian))
        if not np.isfinite(misfit := np.sqrt(np.mean(self.residuals(predicted) ** 2))):
            return None
        slopes = secant_jacobian(self.predictions, self.weights, x, misfit, near.size if near else np.zeros(x.size))
        return self.linearised(x, predicted, slopes)

    def linearised(self, x: NDArray, predicted: NDArray, jacobian: NDArray) -> Point | None:
        """Weight the moments and their Jacobian at `x`."""
        residuals, root = self.residuals(predicted), self.weights.times(jacobian)
        point = Linearised(
            space=self.space,
            x=x,
            loss=self._host_loss(residuals),
            gradient=residuals @ root,
            root=root,
            unit=float(np.sqrt(np.maximum(1.0, np.mean(residuals**2)))),
            noise=1.0,
            predicted=predicted,
            jacobian=jacobian,
            residuals=residuals,
        )
        if not defined(point) or self.covariance is None:
            return defined(point)
        # A gap with little weight hardly shows in the loss, though it may be all that pins a parameter down.
        found, covariance = Directions.of(root * point.moving), np.asarray(self.covariance)
        gaps = ((predicted - np.asarray(self.data)) ** 2 / np.diag(covariance))[np.asarray(self.weights.scale) > 0]
        influence = found.basis @ self.weights.times(found.image, transposed=True).T
        # A singular covariance can leave a parameter without any variance, which no search could match.
        variance = np.maximum(
            np.sum(influence @ covariance * influence, axis=1), 1e-14 * influence**2 @ np.diag(covariance)
        )
        return replace(point, errors=np.where(found.unidentified, np.inf, np.sqrt(variance * max(1.0, gaps.mean()))))

    def with_fixed_slopes(self, jacobian: NDArray) -> "MomentObjective":
        """Return the objective with this Jacobian at every point."""
        image = Directions.of(self.weights.times(jacobian)).image
        return replace(self, secants=True, fixed=FixedSlopes(jnp.asarray(jacobian), jnp.asarray(image)))

    def resampled(self, draw: Array) -> "MomentObjective":
        """Take a factor on each observation's weight if there are observations, and otherwise new moments."""
        if isinstance(means := self.predict, MeanConditions):
            return eqx.tree_at(lambda old: old.predict.weights, self, means.weights * draw)
        return replace(self, data=draw)

    def opening(self, point: Point) -> "Opening | None":
        if isinstance(self.predict, MeanConditions) or not isinstance(point, Linearised):
            return None
        return Opening(jnp.asarray(point.predicted), jnp.asarray(point.root))


class Opening(eqx.Module):
    """The model's side of the loss at an estimate, which new data do not change."""

    predicted: Float[Array, " moment"]
    root: Float[Array, "moment free"]

    def __call__(self, objective: MomentObjective) -> tuple[Array, Array]:
        residuals = objective.weights(self.predicted - objective.data)
        return objective.loss_of(residuals), residuals @ self.root
