"""A weighted log-likelihood, its scores, and the rounds of BHHH or L-BFGS that maximise it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import NDArray
from scipy.linalg import cholesky, solve, solve_triangular

from jaxsearch import progress
from jaxsearch.inference.lbfgs import LONGEST_STEP, descend
from jaxsearch.inference.parameters import ParameterSpace
from jaxsearch.numerics.batches import on_cpu

Optimizer = Literal["lbfgs", "bhhh"]

# Added to the information, as if each coordinate were known to within 10. Without it, a parameter that runs to its
# bound, or that no observation moves, would be for ever one standard error from the maximum.
_RIDGE = 1e-2
_GRADIENTS_A_ROUND = 30


class LogLikelihood(eqx.Module):
    """Minus the weighted log-likelihood, as a function of the coordinates of the free parameters."""

    contributions: Callable[[Array], Array]
    scores: Callable[[Array], Array] | None
    space: ParameterSpace
    weights: Float[Array, " observation"]
    first_step: Callable[[Array], Array] | None
    first_places: Int[Array, " first"]
    """Where the first step's results go among the parameters."""

    def __call__(self, raw: Float[Array, " free"]) -> Float[Array, ""]:
        return -self.weights @ self.contributions(self.space.constrain(raw))

    def reweighted(self, factors: Float[Array, " observation"] | float) -> "LogLikelihood":
        """Multiply the weights by `factors`, and take the first step with the new ones."""
        weights, start = self.weights * factors, self.space.start
        if self.first_step is not None:
            start = start.at[self.first_places].set(self.first_step(weights))
        return eqx.tree_at(lambda old: (old.weights, old.space.start), self, (weights, start))

    @eqx.filter_jit
    def each(self, values: Float[Array, " parameter"] | NDArray) -> Float[Array, " observation"]:
        """Return the contributions at a vector of all parameters."""
        return self.contributions(jnp.asarray(values))

    @eqx.filter_jit
    def _scores(self, values: NDArray) -> Float[Array, "observation column"]:
        """Return the scores of all parameters if the model computes them, and otherwise of the free ones."""
        if self.scores is not None:
            return self.scores(jnp.asarray(values))
        _, slope = jax.linearize(self.contributions, jnp.asarray(values))
        directions = jnp.eye(values.size)[self.space.free]
        # A CPU core is fastest on one column, which fits its cache.
        return (jax.lax.map(slope, directions) if on_cpu() else jax.vmap(slope)(directions)).T

    @eqx.filter_jit
    def _gradient(self, values: NDArray) -> Float[Array, " parameter"]:
        return jax.grad(lambda x: self.weights @ self.contributions(x))(jnp.asarray(values))

    def gradient(self, values: NDArray) -> NDArray:
        """Return the gradient of the weighted log-likelihood in all parameters, in their own units."""
        if self.scores is not None:
            return np.asarray(self.weights) @ np.asarray(self._scores(values))
        return np.asarray(self._gradient(values))

    def value(self, raw: NDArray) -> float:
        """Return the weighted log-likelihood, or minus infinity if any contribution is not finite."""
        each = np.asarray(self.each(np.asarray(self.space.constrain(raw))))
        return float(np.asarray(self.weights) @ each) if np.isfinite(each).all() else -np.inf

    def at(self, raw: NDArray) -> "Scored | None":
        """Return the scores at some coordinates, or None if the likelihood or a score is not finite there."""
        if not np.isfinite(value := self.value(raw)):
            return None
        scores = np.asarray(self._scores(np.asarray(self.space.constrain(raw))))
        scores = scores if self.scores is None else scores[:, np.asarray(self.space.free)]
        scores = scores * np.asarray(self.space.slopes(raw))
        low, high = np.isfinite(self.space.lower) & (raw < -3), np.isfinite(self.space.upper) & (raw > 3)
        near = high.astype(float) - low
        return Scored(raw, value, scores, np.asarray(self.weights), near) if np.isfinite(scores).all() else None


@dataclass(frozen=True)
class Scored:
    """A log-likelihood around a point, in the unbounded coordinates."""

    raw: NDArray
    value: float
    scores: Float[NDArray, "observation free"]
    weights: NDArray
    near: NDArray
    """-1 for a coordinate near its lower bound, 1 near its upper bound, otherwise 0."""

    @cached_property
    def gradient(self) -> NDArray:
        """The weighted sum of the scores."""
        return self.weights @ self.scores

    @cached_property
    def information(self) -> NDArray:
        """The weighted sum of the scores' outer products."""
        return (self.scores.T * self.weights) @ self.scores

    @cached_property
    def at_bound(self) -> NDArray:
        """Marks where the transform is flat: the likelihood still rises that way, with next to no gradient."""
        return self.near * self.gradient > np.diag(self.information)

    @cached_property
    def preconditioner(self) -> NDArray:
        """P with P P' the inverse of the information."""
        # A parameter that wants to leave its bound gets no ridge, which would hide how far it has to go.
        ridge = np.where(self.near * self.gradient < 0, 1e-16, _RIDGE) + 1e-13 * np.diag(self.information)
        return solve_triangular(cholesky(self.information + np.diag(ridge)), np.eye(self.raw.size))

    @cached_property
    def distance(self) -> float:
        """The length of the BHHH step, in outer-product standard errors."""
        return float(np.linalg.norm(self.preconditioner.T @ self.gradient))


@dataclass(frozen=True)
class Maximum:
    """Where an optimiser stopped. `point` is None if the likelihood is not finite at the start."""

    point: Scored | None
    converged: bool
    jacobians: int
    evaluations: int


def maximise(
    objective: LogLikelihood,
    raw: NDArray,
    optimizer: Optimizer,
    tolerance: float,
    rounds: int,
    held: NDArray | None = None,
) -> Maximum:
    """Improve `raw` until the BHHH step is shorter than `tolerance`, or a round gains nothing.

    `held` marks coordinates that stay where they are, and makes every step a BHHH step. The result has their scores.
    """
    point: Scored | None = None
    whole = None
    evaluations, damping = 0, 1e-6
    for index in range(rounds + 1):
        if (found := objective.at(raw)) is None:
            break
        whole, before, point = found, point, found if held is None else replace(found, scores=found.scores * ~held)
        if held is None:
            progress.say(f"  round {index}: log-likelihood {point.value:,.4f}, {point.distance:.2g} from the maximum")
        if point.distance <= tolerance or index == rounds or (before and _stalled(before, point)):
            break
        if optimizer == "bhhh" or held is not None:
            raw, used, damping = _bhhh_step(objective, point, damping)
        else:
            raw, used = _lbfgs_round(objective, point, tolerance)
        evaluations += used
    return Maximum(whole, point is not None and point.distance <= tolerance, index + 1, evaluations)


def _stalled(before: Scored, after: Scored) -> bool:
    # A parameter on its way from a bound moves far before the likelihood does.
    return after.value - before.value < 1e-7 * after.distance**2 and np.max(np.abs(after.raw - before.raw)) < 0.01


def _lbfgs_round(objective: LogLikelihood, point: Scored, tolerance: float) -> tuple[NDArray, int]:
    start = (point.raw, -point.value, -point.preconditioner.T @ point.gradient, point.preconditioner)
    limits = (0.3 * tolerance, _GRADIENTS_A_ROUND, _GRADIENTS_A_ROUND)
    found = descend(objective, *(jnp.asarray(np.asarray(x)) for x in (*start, *limits)))
    return np.asarray(found.raw), int(found.gradients)


def _bhhh_step(objective: LogLikelihood, point: Scored, damping: float) -> tuple[NDArray, int, float]:
    """Take one step of Berndt, Hall, Hall and Hausman, raising Levenberg's damping until the likelihood rises."""
    diagonal, evaluations = np.diag(point.information), 0
    # Near a bound the transform's own curvature is the size of the gradient, and outer products miss it.
    bend = np.abs(point.near * point.gradient)
    while damping < 1e12:
        damped = point.information + np.diag(bend + 1e-13 * diagonal + damping * (np.median(diagonal) + 1))
        size = np.sqrt(np.diag(damped))
        step = solve(damped / size[:, None] / size[None, :], point.gradient / size, assume_a="pos") / size
        if (longest := np.max(np.abs(step))) <= LONGEST_STEP:
            slope, rise = point.gradient @ step, objective.value(point.raw + step) - point.value
            evaluations += 1
            # Outer products match the curvature only near the truth of a correct model. A parabola mends the length.
            length = min(slope / (2 * (slope - rise)) if rise < slope else np.inf, LONGEST_STEP / (longest + 1e-300))
            if length > 0 and abs(length - 1) > 0.2:
                evaluations += 1
                if objective.value(point.raw + length * step) - point.value > max(rise, 0):
                    return point.raw + length * step, evaluations, damping * (0.1 if length > 1 else 4)
            if rise > 0:
                return point.raw + step, evaluations, 0.1 * damping
        damping = max(4 * damping, 1e-16)
    return point.raw, evaluations, damping
