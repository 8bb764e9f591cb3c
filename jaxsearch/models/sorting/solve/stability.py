"""Whether slow adjustment returns to a steady state, and whether other starts lead to other ones."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, gmres

from jaxsearch.models.core.model import solve
from jaxsearch.models.sorting.model import Sorting
from jaxsearch.models.sorting.solve.steady_state import SteadyState, sweep
from jaxsearch.programs import jit

_ACCURACY = 1e-3
_MOST_DENSE = 24
_SAME = 1e-4


class Stability(NamedTuple):
    """The largest real parts among the eigenvalues of two maps. Above 1 is unstable, and NaN is unknown."""

    conditions: float
    """Of dT, where T takes local conditions to those that their stationary distribution implies."""
    entry: float
    """Of the map from a distribution, through its vacancies, to about where those lead, at fixed local conditions."""

    @property
    def verdict(self) -> str:
        """One of stable, unstable and unknown."""
        if any(value > 1 + _ACCURACY for value in self):
            return "unstable"
        return "stable" if all(value < 1 - _ACCURACY for value in self) else "unknown"


@jit
def _linearise(model: Sorting, solution: SteadyState) -> Callable[[Array, Array], tuple[Array, Array]]:
    def swept(shares: Array, conditions: Array) -> tuple[Array, Array]:
        return sweep(model, shares, conditions, solution.relative_value)[:2]

    return jax.linearize(swept, solution.shares, solution.conditions)[1]


@jax.jit
def _apply(slope: Callable, shares: NDArray, conditions: NDArray) -> tuple[Array, Array]:
    return slope(shares, conditions)


def stability(model: Sorting, solution: SteadyState) -> Stability:
    """Linearise a steady state. This runs on the host, and cannot be traced."""
    slope = _linearise(model, solution)
    no_shares, no_conditions = np.zeros(solution.shares.shape), np.zeros(solution.conditions.shape)

    def push(shares: NDArray, conditions: NDArray) -> list[NDArray]:
        found = _apply(slope, shares.reshape(no_shares.shape), conditions.reshape(no_conditions.shape))
        return [np.array(x).ravel() for x in found]

    def entry(shares: NDArray) -> NDArray:
        return push(shares, no_conditions)[0]

    def implied(conditions: NDArray) -> NDArray:
        system = LinearOperator((no_shares.size,) * 2, lambda shares: shares - entry(shares), dtype=float)
        shares, failed = gmres(system, push(no_shares, conditions)[0], rtol=1e-7, restart=80, maxiter=5)
        if failed:
            raise np.linalg.LinAlgError
        return push(shares, conditions)[1]

    return Stability(
        _rightmost(implied, no_conditions.size) if model.has_feedback else 0.0, _rightmost(entry, no_shares.size)
    )


def _rightmost(apply: Callable[[NDArray], NDArray], size: int) -> float:
    try:
        if size <= _MOST_DENSE:
            return float(np.linalg.eigvals([apply(column) for column in np.eye(size)]).real.max())
        # ARPACK's tolerance is relative, and the shift keeps it meaningful for an eigenvalue near 0.
        shifted = LinearOperator((size, size), lambda x: apply(x) + x, dtype=float)
        start = np.random.default_rng(0).standard_normal(size)
        found = eigs(shifted, 1, which="LR", v0=start, ncv=_MOST_DENSE, maxiter=15, tol=0.2 * _ACCURACY)[0]
        return float(found[0].real - 1)
    except (ArpackError, np.linalg.LinAlgError):
        return np.nan


def from_other_starts(model: Sorting, count: int, seed: int = 0) -> Iterator[SteadyState]:
    """Solve from uneven populations of the unemployed, in which the larger locations also hold the skilled.

    The starts come in pairs, of which the second reverses the order of the first.
    """
    places = np.linspace(-1, 1, len(model.locations))
    for index in range(count):
        favour = np.random.default_rng([seed, index // 2]).permutation(places) * (-1) ** index
        weights = np.exp(favour * (4 * model.skills[:, None] - 1))
        start = np.zeros(model.start.shape)
        start[:, :, 0] = weights / weights.sum(axis=1, keepdims=True)
        yield solve(model.replace(start=jnp.asarray(start)))


def same_state(model: Sorting, first: SteadyState, second: SteadyState) -> bool:
    """Whether two solutions put the same workers in the same places and jobs."""
    gaps = np.abs(np.asarray(first.shares) - np.asarray(second.shares)).sum(axis=(1, 2))
    return bool(np.asarray(model.skill_mass) @ gaps < max(_SAME, 1e3 * model.numerics.tolerance))
