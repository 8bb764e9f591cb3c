"""Replacing a costly, smooth function of one number by a polynomial whose error has been checked."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import scipy
from numpy.typing import NDArray

from jaxsearch.numerics.batches import map_threads

Values = Mapping[str, NDArray]

_DEGREES = (4, 8, 16, 32)
# The error that is accepted, as a share of how far an entry moves over the interval.
_TOLERANCE = 1e-6


def checked_interpolant(
    function: Callable[[float], Values], lower: float, upper: float, noise: Values
) -> Callable[[float], Values] | None:
    """Interpolate at Chebyshev points, doubling them until the polynomial through half of them predicts the rest.

    Args:
        function: Returns vectors by name.
        lower: The start of the interval.
        upper: Its end.
        noise: For each entry, an error that is too small to matter.

    Returns:
        The polynomial through all the points, or None if 33 are too few or the function is not finite at one.
    """
    found: dict[float, Values] = {}
    for degree in _DEGREES:
        points = lower + (upper - lower) * (1 - np.cos(np.pi * np.arange(degree + 1) / degree)) / 2
        new = [point for point in points if point not in found]
        found |= zip(new, map_threads(function, new), strict=True)
        values = {name: np.array([found[point][name] for point in points]) for name in noise}
        if len(found) <= degree or not all(np.isfinite(table).all() for table in values.values()):
            return None
        weights = _basis(points[::2])(points[1::2])
        errors = {name: np.abs(weights @ table[::2] - table[1::2]) for name, table in values.items()}
        if all(np.all(errors[name] <= _TOLERANCE * np.ptp(x, axis=0) + noise[name]) for name, x in values.items()):
            return partial(_evaluate, _basis(points), values)
    return None


def _basis(points: NDArray) -> "scipy.interpolate.BarycentricInterpolator":
    """Return the weight of each point's value, as a function. Chebyshev points have these barycentric weights."""
    signs = (-1.0) ** np.arange(len(points))
    signs[[0, -1]] /= 2
    return scipy.interpolate.BarycentricInterpolator(points, np.eye(len(points)), wi=signs)


def _evaluate(basis: "scipy.interpolate.BarycentricInterpolator", values: Values, point: float) -> Values:
    weights = basis(point)
    return {name: weights @ table for name, table in values.items()}
