"""Normal priors on several problems at once, and the normal approximation at the posterior mode."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float
from numpy.typing import ArrayLike, NDArray

import jaxsearch.numerics  # noqa: F401  (turns on float64)
from jaxsearch.errors import InputError, listing
from jaxsearch.programs import jit

Positions = Float[Array, "problem coordinate"]
LogLikelihood = Callable[[Positions], Float[Array, " problem"]]
"""Entry i may depend on row i alone. It is NaN or minus infinity where that row is ruled out."""

_DIFFERENCE = 1e-4
_GRADIENTS_A_ROUND = 60


class NormalPrior(eqx.Module):
    """Independent normals on the coordinates. An infinite scale is a flat prior.

    With a `spread`, the problems share a mean, which has this prior, and each lies around it with that standard
    deviation. `mean` and `scale` are then the same for all problems.
    """

    mean: Array
    scale: Array
    spread: Array | None

    def __init__(self, mean: ArrayLike = 0.0, scale: ArrayLike = np.inf, spread: ArrayLike | None = None) -> None:
        self.mean, self.scale = (jnp.asarray(np.asarray(x, dtype=float)) for x in (mean, scale))
        self.spread = None if spread is None else jnp.asarray(np.asarray(spread, dtype=float))
        if not all(np.all(np.asarray(x) > 0) for x in (scale, 1.0 if spread is None else spread)):
            raise InputError("The scale and the spread of a prior must be above 0.")
        if self.spread is not None and max(self.mean.ndim, self.scale.ndim, self.spread.ndim) > 1:
            raise InputError("A prior with a spread has one mean, scale and spread for each coordinate.")

    def given(self, positions: Any) -> tuple[Any, Any, Any]:
        """Return the mean and standard deviation of the problems' centre given them, and their scale around it."""
        mean, scale, spread = (x if isinstance(positions, Array) else np.asarray(x) for x in self._numbers())
        if self.spread is None:
            return mean, 0.0, scale
        precision = len(positions) / spread**2 + 1 / scale**2
        return (positions.sum(0) / spread**2 + mean / scale**2) / precision, precision**-0.5, spread

    def _numbers(self) -> tuple[Array, Array, Array]:
        return self.mean, self.scale, self.scale if self.spread is None else self.spread


class Mode(NamedTuple):
    """The best point found, and the normal approximation there."""

    position: NDArray
    factor: Float[NDArray, "problem coordinate coordinate"]
    """F with F F' the inverse of the curvature, given any shared mean."""
    distance: NDArray
    """The length of each problem's Newton step, in standard deviations."""


def slopes(log_likelihood: LogLikelihood, positions: Positions) -> tuple[Array, Positions]:
    """Return each problem's log likelihood and its gradient, from one reverse pass."""
    values, pull = jax.vjp(log_likelihood, positions)
    return values, pull(jnp.ones_like(values))[0]


evaluate = jit(slopes)


def find_mode(
    log_likelihood: LogLikelihood, start: ArrayLike, prior: NormalPrior, tolerance: float = 0.05, rounds: int = 8
) -> Mode:
    """Climb by L-BFGS, preconditioned anew in each round by the curvature of every problem.

    The problems are independent, so one gradient for each coordinate gives all their Hessians.
    """
    position = np.array(start, dtype=float)
    if (shape := eqx.filter_eval_shape(log_likelihood, position).shape) != position.shape[:1] or position.ndim != 2:
        raise InputError(
            f"The start has shape {position.shape} and the log likelihood {shape}. Give a row of coordinates for each "
            "problem, and return one value for each."
        )

    def posterior(x: NDArray) -> tuple[NDArray, NDArray]:
        values, gradient = map(np.asarray, evaluate(log_likelihood, jnp.asarray(x)))
        centre, _, scale = prior.given(x)
        shared = np.sum(((centre - np.asarray(prior.mean)) / np.asarray(prior.scale)) ** 2) / len(x)
        return values - (np.sum(((x - centre) / scale) ** 2, axis=1) + shared) / 2, gradient - (x - centre) / scale**2

    values, gradient = posterior(position)
    if (bad := np.flatnonzero(~np.isfinite(values + gradient.sum(1)))).size:
        raise InputError(
            f"The log likelihood or its gradient is not finite at the start of problem {listing(map(str, bad + 1))}. "
            "Change the starting values."
        )
    for index in range(rounds + 1):
        factor = _inverse_root(log_likelihood, position, prior.given(position)[2])
        values, gradient = posterior(position)
        distance = np.linalg.norm(np.einsum("pij,pi->pj", factor, gradient), axis=1)
        if distance.max() <= tolerance or index == rounds:
            break
        position = _climb(posterior, position, factor, values.sum(), tolerance)
    return Mode(position, factor, distance)


def _climb(posterior: Callable, origin: NDArray, factor: NDArray, level: float, tolerance: float) -> NDArray:
    def at(z: NDArray) -> NDArray:
        return origin + np.einsum("pij,pj->pi", factor, z.reshape(origin.shape))

    def loss(z: NDArray) -> tuple[float, NDArray]:
        values, gradient = posterior(at(z))
        if not np.isfinite(values.sum() + gradient.sum()):
            # A finite wall makes the line search step back, where an infinite one would end it.
            return 1 + z @ z, 2 * z
        return level - values.sum(), -np.einsum("pij,pi->pj", factor, gradient).ravel()

    options = {"maxfun": _GRADIENTS_A_ROUND, "gtol": 0.3 * tolerance / np.sqrt(origin.shape[1]), "maxcor": 30}
    return at(scipy.optimize.minimize(loss, np.zeros(origin.size), jac=True, method="L-BFGS-B", options=options).x)


def _inverse_root(log_likelihood: LogLikelihood, position: NDArray, prior_scale: NDArray) -> NDArray:
    """Return a root of the inverse curvature. Where the likelihood curves up, the size of that curvature is used."""
    count, base = position.shape[1], np.asarray(evaluate(log_likelihood, jnp.asarray(position))[1])
    moved = [evaluate(log_likelihood, position + step)[1] for step in _DIFFERENCE * np.eye(count)]
    curvature = np.nan_to_num((base - np.array(moved)) / _DIFFERENCE, posinf=0.0, neginf=0.0).swapaxes(0, 1)
    known = np.broadcast_to(prior_scale**-2.0, position.shape)
    diagonal = np.abs(np.diagonal(curvature, axis1=1, axis2=2)) + known
    unit = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
    sizes, axes = np.linalg.eigh(unit[:, :, None] * (curvature + curvature.mT) / 2 * unit[:, None, :])
    scaled = (axes * np.abs(sizes)[:, None, :]) @ axes.mT + (known * unit**2 + (diagonal == 0))[..., None] * np.eye(
        count
    )
    return unit[:, :, None] * np.linalg.inv(np.linalg.cholesky(scaled + 1e-10 * np.eye(count))).mT
