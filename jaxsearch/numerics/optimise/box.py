"""Quadratic minimisation within a box, in NumPy."""

import numpy as np
import scipy
from numpy.typing import NDArray
from scipy.linalg import LinAlgError, cho_solve, cholesky, lapack, solve_triangular

_EXCHANGES = 25
# Below this reciprocal condition number, fewer than four digits of the minimiser are right.
_SINGULAR = 1e-12


def definite_factor(matrix: NDArray, ridge: float = 1e-13) -> NDArray:
    """Return the upper Cholesky factor of a semi-definite matrix with a unit diagonal, plus a ridge that admits one."""
    while True:
        try:
            return cholesky(matrix + ridge * np.eye(len(matrix)), check_finite=False)
        except LinAlgError:
            if not (ridge := 100 * ridge) < 1e3:
                raise


def minimise_in_box(matrix: NDArray, gradient: NDArray, lower: NDArray, upper: NDArray) -> NDArray:
    """Return the d between `lower` and `upper` that minimises gradient' d + d' matrix d / 2, whatever its units.

    The matrix is semi-definite with a positive diagonal. Entries that end on the box equal its side exactly.
    Exchanging all misplaced entries at once usually finds them in a few solves. It can cycle, and then Stark and
    Parker's method, which moves one entry at a time, takes over.
    """
    size = np.sqrt(np.diag(matrix))
    matrix, gradient, low, high = matrix / size[:, None] / size, gradient / size, lower * size, upper * size
    side, seen = np.zeros(size.size), set[bytes]()
    while len(seen) < _EXCHANGES and side.tobytes() not in seen:
        seen.add(side.tobytes())
        inside, step = side == 0, np.select([side < 0, side > 0], [low, high])
        if inside.any():
            factor = definite_factor(matrix[np.ix_(inside, inside)])
            step[inside] = -cho_solve((factor, False), (gradient + matrix @ step)[inside], check_finite=False)
        pushed = side * (gradient + matrix @ step) <= 0
        following = np.where(inside, 1.0 * (step > high) - (step < low), np.where(pushed, side, 0.0))
        if np.array_equal(following, side):
            break
        side = following
    else:
        factor = definite_factor(matrix)
        target = -solve_triangular(factor, gradient, trans="T")
        found = scipy.optimize.lsq_linear(
            factor, target, (low, np.maximum(high, np.nextafter(low, np.inf))), "bvls", tol=1e-14
        )
        step, side = found.x, found.active_mask
    return np.select([side < 0, side > 0], [lower, upper], np.clip(step / size, lower, upper))


def minimise_nonnegative(gram: NDArray, target: NDArray) -> NDArray:
    """Return the x >= 0 that minimises x' gram x / 2 - target' x. Entries at the bound are exactly 0.

    Raises:
        numpy.linalg.LinAlgError: `gram` is too near singular for the minimiser to be unique.
    """
    scale = 1 / np.sqrt(np.diag(gram))
    unit = scale[:, None] * gram * scale
    if lapack.dpocon(cholesky(unit), np.linalg.norm(unit, 1))[0] < _SINGULAR:
        raise LinAlgError("the quadratic form is singular")
    return minimise_in_box(gram, -target, np.zeros(len(target)), np.full(len(target), np.inf))
