"""Finishing a minimisation at a kink, where no gradient is small, by a proximal bundle method."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

# A tangent that was taken at a distance d counts as lying at least this times d² below the function. Without that, a
# far one could pass for a near one where the function is not convex.
_LOCALITY = 0.1
_HUGE = 1e100


class Settled(NamedTuple):
    """Where the bundle method stopped."""

    point: NDArray
    distance: float
    """The root of twice the fall that the tangents leave possible. Without a kink, it is the gradient's length."""
    evaluations: int
    weights: NDArray
    """On the gradients of the first evaluations, whose mean stands in for the gradient at the kink."""
    gap: float
    """How far that mean of tangents lies below the function."""


def _mix(gradients: NDArray, gaps: NDArray) -> NDArray:
    """Return weights, summing to 1, that make both the mean gradient and the mean gap small."""
    # A trial on a plateau has no gradient at all, and dividing by its length would overflow.
    size = 10 * np.linalg.norm(gradients, axis=1).min() + 1e-12
    # Lawson and Hanson's reduction of the step's quadratic programme to non-negative least squares.
    matrix = np.vstack([gradients.T / size, np.ones(len(gaps)), 1 - gaps / size**2])
    weights = scipy.optimize.nnls(matrix, np.eye(len(matrix))[-1], maxiter=100 * len(gaps))[0]
    return weights / weights.sum()


def bundle_method(
    evaluate: Callable[[NDArray], tuple[float, NDArray]], size: int, tolerance: float, budget: int
) -> Settled:
    """Minimise from the origin a function whose smooth pieces have about the identity as their Hessian.

    `evaluate` returns the value and a gradient. Each step minimises the highest of all tangents so far, plus half the
    squared length of the step. Tangents from both sides of a kink thus lead along it.
    """
    points, values, gradients = list[NDArray](), list[float](), list[NDArray]()
    trial, best, distance, length = np.zeros(size), 0, np.inf, 1.0
    weights, gaps = np.zeros(0), np.zeros(0)
    while distance > tolerance and len(points) < budget:
        value, gradient = evaluate(trial)
        if not (abs(value) < _HUGE and (np.abs(gradient) < _HUGE).all()):
            break
        points.append(trial)
        values.append(value)
        gradients.append(gradient)
        best, slopes, before = int(np.argmin(values)), np.array(gradients), distance
        away = points[best] - np.array(points)
        gaps = np.abs(values[best] - np.array(values) - np.sum(slopes * away, axis=1))
        weights = _mix(slopes, gaps := np.maximum(gaps, _LOCALITY * np.sum(away**2, axis=1)))
        distance = float(np.sqrt(np.sum((weights @ slopes) ** 2) + 2 * weights @ gaps))
        if best == len(points) - 1:
            length = min(1.0, 2 * length)
        elif distance > 0.9 * before:
            # That tangent taught nothing, so the next is taken nearer.
            length /= 2
        trial = points[best] - length * _mix(slopes, gaps / length) @ slopes
    return Settled(points[best] if points else trial, distance, len(points), weights, float(weights @ gaps))
