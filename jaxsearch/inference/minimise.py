"""Rounds of optimisation, each from a fresh Jacobian, which also judges convergence for every optimiser."""

from dataclasses import dataclass, replace
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cholesky, solve, solve_triangular

from jaxsearch import progress
from jaxsearch.inference.kinks import settle
from jaxsearch.inference.lbfgs import LONGEST_STEP, descend
from jaxsearch.inference.moments import Objective

Optimizer = Literal["lbfgs", "levenberg-marquardt", "jaxopt-lbfgsb"]

# Added to the Gauss-Newton Hessian, as if each coordinate were known to within 10. Without it, a parameter that runs
# to its bound, or that no moment moves, would be for ever one standard error from the minimum.
_RIDGE = 1e-2
_GRADIENTS_A_ROUND = 60
_GRADIENTS_AT_A_KINK = 150


@dataclass(frozen=True)
class Linearised:
    """An objective around a point."""

    raw: NDArray
    predicted: NDArray
    jacobian: NDArray
    """Of the moments in the coordinates, before weighting."""
    residuals: NDArray
    weighted_jacobian: NDArray
    misfit: float
    """The typical weighted gap, if that exceeds 1: the factor by which misspecification widens every tolerance."""
    preconditioner: NDArray
    """P with P P' the inverse of the Gauss-Newton Hessian."""
    kink: float | None = None
    """At a kink, the distance from the minimum that the slopes on all its sides leave."""

    @classmethod
    def at(cls, objective: Objective, raw: NDArray, predicted: NDArray, jacobian: NDArray) -> "Linearised":
        """Weight the moments and their Jacobian at `raw`."""
        residuals, weighted = objective.residuals(predicted), objective.weights.times(jacobian)
        misfit = float(np.sqrt(max(1.0, np.mean(residuals**2))))
        factor = cholesky(weighted.T @ weighted + np.diag(_ridge(weighted, misfit)))
        return cls(raw, predicted, jacobian, residuals, weighted, misfit, solve_triangular(factor, np.eye(raw.size)))

    @property
    def value(self) -> float:
        """The weighted sum of squared gaps."""
        return float(self.residuals @ self.residuals)

    @property
    def gradient(self) -> NDArray:
        """The preconditioned gradient of half of `value`."""
        return self.preconditioner.T @ (self.weighted_jacobian.T @ self.residuals)

    @property
    def distance(self) -> float:
        """The length of the Gauss-Newton step, in standard errors if the weights are efficient."""
        return float(np.linalg.norm(self.gradient)) / self.misfit if self.kink is None else self.kink


def _ridge(weighted_jacobian: NDArray, misfit: float) -> NDArray:
    return _RIDGE * misfit**2 + 1e-13 * np.sum(weighted_jacobian**2, axis=0)


@dataclass(frozen=True)
class Minimum:
    """Where an optimiser stopped. `point` is None if the model could not be solved at the start."""

    point: Linearised | None
    converged: bool
    jacobians: int
    evaluations: int


def minimise(objective: Objective, raw: NDArray, optimizer: Optimizer, tolerance: float, max_rounds: int) -> Minimum:
    """Improve `raw` until the Gauss-Newton step is shorter than `tolerance`, or a round gains nothing."""
    point: Linearised | None = None
    evaluations, damping, kink = 0, 1e-6, None
    for rounds in range(max_rounds + 1):
        predicted, jacobian = objective.predictions.linearise(raw)
        if not (np.isfinite(predicted).all() and np.isfinite(jacobian).all()):
            break
        before, point = point, Linearised.at(objective, raw, predicted, jacobian)
        if kink is not None and kink <= tolerance < point.distance:
            point = replace(point, kink=kink)
        progress.say(f"  round {rounds}: objective {point.value:,.6g}, {point.distance:.2g} from the minimum")
        if point.distance <= tolerance or rounds == max_rounds:
            break
        gain = (before.value - point.value) / (point.distance * point.misfit) ** 2 if before else np.inf
        # A round that gains little of what a short Gauss-Newton step promises has usually met a kink.
        if gain < 0.01 and point.distance < 1 and kink is None:
            raw, used, kink = _follow_kink(objective, point, tolerance, optimizer == "levenberg-marquardt")
            evaluations += used
            continue
        if gain < 1e-6:
            break
        kink = None
        if optimizer == "levenberg-marquardt":
            raw, used, damping = _damped_step(objective, point, damping)
        elif optimizer == "jaxopt-lbfgsb":
            from jaxsearch.inference.jaxopt_backend import lbfgsb

            raw, used = lbfgsb(objective, raw, point.weighted_jacobian, 0.01 * tolerance * point.misfit)
        else:
            raw, used = _lbfgs_round(objective, point, tolerance)
        evaluations += used
        if np.array_equal(raw, point.raw) and point.distance >= 1:
            break
    return Minimum(point, point is not None and point.distance <= tolerance, rounds + 1, evaluations)


def _lbfgs_round(objective: Objective, point: Linearised, tolerance: float) -> tuple[NDArray, int]:
    # The misfit that will judge the result is no larger than what a Gauss-Newton step promises, give or take.
    promised = max(1.0, (point.value - point.gradient @ point.gradient) / point.residuals.size) ** 0.5
    start = (point.raw, point.value / 2, point.gradient, point.preconditioner)
    limits = (0.3 * tolerance * promised, _GRADIENTS_A_ROUND, _GRADIENTS_A_ROUND)
    found = descend(objective, *(jnp.asarray(np.asarray(x)) for x in (*start, *limits)))
    return np.asarray(found.raw), int(found.gradients)


@eqx.filter_jit
def _value_and_gradient(objective: Objective, raw: NDArray) -> tuple[jax.Array, jax.Array]:
    return jax.value_and_grad(objective)(raw)


def _follow_kink(
    objective: Objective, point: Linearised, tolerance: float, forward: bool
) -> tuple[NDArray, int, float]:
    """Run the bundle method. With `forward` its gradients come from Jacobians, so no reverse pass is compiled."""

    def evaluate(step: NDArray) -> tuple[float, NDArray]:
        raw = point.raw + point.preconditioner @ step
        if not forward:
            value, gradient = _value_and_gradient(objective, raw)
            return float(value), point.preconditioner.T @ np.asarray(gradient)
        predicted, jacobian = objective.predictions.linearise(raw)
        residuals = objective.residuals(predicted)
        return residuals @ residuals / 2, residuals @ objective.weights.times(jacobian) @ point.preconditioner

    progress.say("  following a kink")
    found = settle(evaluate, point.raw.size, tolerance * point.misfit, _GRADIENTS_AT_A_KINK)
    return point.raw + point.preconditioner @ found.point, found.evaluations, found.distance / point.misfit


def _damped_step(objective: Objective, point: Linearised, damping: float) -> tuple[NDArray, int, float]:
    """Take one Levenberg-Marquardt step, raising the damping until the objective falls."""
    jacobian, evaluations = point.weighted_jacobian, 0
    hessian, gradient = jacobian.T @ jacobian, jacobian.T @ point.residuals
    typical = np.median(np.diag(hessian)) + 1.0
    while damping < 1e12:
        damped = hessian + np.diag(_ridge(jacobian, misfit=0.0) + damping * typical)
        size = np.sqrt(np.diag(damped))
        step = -solve(damped / size[:, None] / size[None, :], gradient / size, assume_a="pos") / size
        if np.max(np.abs(step)) <= LONGEST_STEP:
            evaluations += 1
            residuals = objective.residuals(np.asarray(objective.predictions(point.raw + step)))
            if (fall := point.value - residuals @ residuals) > 0:
                quality = fall / -(2 * gradient @ step + step @ hessian @ step)
                return point.raw + step, evaluations, damping * (0.1 if quality > 0.75 else 1 if quality > 0.25 else 4)
        damping = max(4 * damping, 1e-16)
    return point.raw, evaluations, damping
