"""Quadratic minimisation over non-negative numbers, in NumPy."""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_factor, cho_solve, cholesky, lapack, solve_triangular
from scipy.optimize import nnls

# Below this reciprocal condition number, fewer than four digits of the minimiser are right.
_SINGULAR = 1e-12
_EXCHANGES = 15


def minimise_nonnegative(gram: NDArray, target: NDArray) -> NDArray:
    """Return the x >= 0 that minimises x' gram x / 2 - target' x. Entries at the bound are exactly 0.

    Exchanging all misplaced entries at once usually finds the active set in a few solves. It can cycle, and then
    Lawson and Hanson's method, which moves one entry at a time, takes over.

    Raises:
        numpy.linalg.LinAlgError: `gram` is too near singular for the minimiser to be unique.
    """
    scale = 1 / np.sqrt(np.diag(gram))
    gram, target = scale[:, None] * gram * scale, scale * target
    factor = cholesky(gram)
    if lapack.dpocon(factor, np.linalg.norm(gram, 1))[0] < _SINGULAR:
        raise np.linalg.LinAlgError("the quadratic form is singular")
    point, free = cho_solve((factor, False), target), np.ones(len(target), dtype=bool)
    for _ in range(_EXCHANGES):
        if not (misplaced := np.where(free, point, gram @ point - target) < 0).any():
            return scale * point
        free, point = free ^ misplaced, np.zeros(len(target))
        point[free] = cho_solve(cho_factor(gram[np.ix_(free, free)]), target[free])
    return scale * nnls(factor, solve_triangular(factor, target, trans="T"), maxiter=30 * len(target))[0]
