"""Poisson regression on a stack of tables, each with its own row and column effects.

The mean of a cell is exp(offset + coefficients . regressors + row effect + column effect). Row effects have a closed
form, and Newton's method finds the rest. Everything here works under jit, vmap and differentiation.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsearch.numerics.linear.definite import definite_solver
from jaxsearch.numerics.solvers.fixed_point import FixedPoint
from jaxsearch.numerics.solvers.newton import Linearisation, find_root

Cells = Float[Array, "table row column"]
Regressors = Float[Array, "regressor table row column"]
_Solver = Callable[[Array], Array]

_MAX_STEP = 4.0
# The share of a regressor's variance that has to outlast the effects. Collinearity and separation both leave less.
_LEAST_INFORMATION = 1e-8


class Scaling(eqx.Module):
    """Tables exp(log_kernel + row_effects + column_effects). A constant can move between the two sets of effects."""

    fitted: Cells
    row_effects: Float[Array, "table row"]
    column_effects: Float[Array, "table column"]
    residual: Float[Array, ""]
    converged: Bool[Array, ""]


class PoissonFit(eqx.Module):
    """A pseudo-maximum-likelihood estimate."""

    coefficients: Float[Array, " regressor"]
    covariance: Float[Array, "regressor regressor"]
    """The sandwich clustered by (row, column) across tables, times G / (G - 1) for G clusters."""
    jackknife_covariance: Float[Array, "regressor regressor"]
    """From leaving out each cluster, to first order. The sandwich is too small when a few cells dominate; this is not.

    It is NaN if the estimate rests on a single cluster.
    """
    identified: Bool[Array, ""]
    """False if the effects absorb a regressor, or the likelihood rises without end."""
    residual: Float[Array, ""]
    converged: Bool[Array, ""]


class _Problem(NamedTuple):
    log_kernel: Cells
    regressors: Regressors
    rows: Float[Array, "table row"]
    columns: Float[Array, "table column"]
    moments: Float[Array, " regressor"]
    """The regressors' count-weighted means, which the fit has to match, as it does the margins."""


def _nonzero(values: Array) -> Array:
    return jnp.where(values > 0, values, 1.0)


def _split(problem: _Problem, unknowns: Array) -> tuple[Array, Array]:
    count = len(problem.regressors)
    return unknowns[:count], unknowns[count:].reshape(problem.columns.shape)


def _fitted(problem: _Problem, unknowns: Array) -> tuple[Cells, Array]:
    """Return the tables that match the row totals, and their row effects."""
    coefficients, effects = _split(problem, unknowns)
    index = problem.log_kernel + jnp.where(problem.columns > 0, effects, -jnp.inf)[:, None, :]
    index += jnp.sum(coefficients[:, None, None, None] * problem.regressors, axis=0)
    top = jax.lax.stop_gradient(jnp.max(index, axis=2))
    top = jnp.where(jnp.isfinite(top), top, 0.0)
    kernel = jnp.exp(index - top[..., None])
    factor = problem.rows / _nonzero(kernel.sum(axis=2))
    return factor[..., None] * kernel, jnp.log(_nonzero(factor)) - top


def _column_solver(fitted: Cells) -> _Solver:
    """Return the inverse of the column effects' information, with the row effects concentrated out."""
    rows, columns = fitted.sum(axis=2), fitted.sum(axis=1)
    scaled = fitted / jnp.sqrt(_nonzero(rows))[..., None]
    # The information is singular along a common shift of the effects, which this term of rank one pins.
    pin = columns[:, :, None] * columns[:, None, :] / _nonzero(columns.sum(axis=1))[:, None, None]
    diagonal = _nonzero(columns)[:, :, None] * jnp.eye(columns.shape[1])
    return definite_solver(diagonal - jnp.einsum("tri,trj->tij", scaled, scaled) + pin)


def _partial_out(regressors: Regressors, fitted: Cells, solver: _Solver) -> tuple[Regressors, Array]:
    """Return the regressors' residuals on both sets of effects, weighted by `fitted`, and their column effects."""

    def within_rows(values: Array) -> Array:
        return values - (jnp.sum(fitted * values, axis=-1) / _nonzero(fitted.sum(axis=2)))[..., None]

    effects = jnp.moveaxis(solver(jnp.moveaxis(jnp.sum(fitted * within_rows(regressors), axis=2), 0, -1)), -1, 0)
    return within_rows(regressors - effects[:, :, None, :]), effects


def _information(residuals: Regressors, fitted: Cells) -> Array:
    return jnp.sum(residuals[:, None] * residuals[None] * fitted, axis=(2, 3, 4))


def _linearise(problem: _Problem, unknowns: Array) -> Linearisation:
    fitted, _ = _fitted(problem, unknowns)
    columns, total = fitted.sum(axis=1), problem.rows.sum()
    scores = jnp.sum(fitted * problem.regressors, axis=(1, 2, 3)) / total - problem.moments
    gaps = jnp.concatenate(
        [scores, jnp.log(jnp.where(problem.columns > 0, columns, 1.0) / _nonzero(problem.columns)).ravel()]
    )

    def solve(target: Array) -> Array:
        (score, margins), solver = _split(problem, target), _column_solver(fitted)
        # Gaps in totals sum to zero. Gaps in their logs do so only to first order, and the rest cannot be removed.
        margins -= jnp.sum(columns * margins, axis=1, keepdims=True) / _nonzero(columns.sum(axis=1, keepdims=True))
        margins *= columns
        if not len(score):
            return solver(margins[..., None])[..., 0].ravel()
        residuals, effects = _partial_out(problem.regressors, fitted, solver)
        slopes = jnp.linalg.solve(_information(residuals, fitted), total * score - jnp.sum(effects * margins, (1, 2)))
        return jnp.concatenate(
            [slopes, (solver(margins[..., None])[..., 0] - jnp.tensordot(slopes, effects, 1)).ravel()]
        )

    return gaps, solve


def _solve(problem: _Problem, tolerance: float, max_iterations: int) -> FixedPoint:
    start = jnp.zeros(len(problem.regressors) + problem.columns.size)
    # One round of alternate scaling removes the kernel's own column effects, which can span many steps.
    effects = jnp.log(_nonzero(problem.columns) / _nonzero(_fitted(problem, start)[0].sum(axis=1)))
    start = start.at[len(problem.regressors) :].set(effects.ravel())
    return find_root(_linearise, problem, start, tolerance=tolerance, max_iterations=max_iterations, max_step=_MAX_STEP)


def _deletion_shifts(counts: Cells, fitted: Cells, residuals: Regressors, solver: _Solver) -> Array:
    """Return how far one Newton step moves the coefficients when a cluster is left out, by cluster and regressor."""
    rows = _nonzero(fitted.sum(axis=2))[..., None]
    inverse = solver(jnp.tile(jnp.eye(fitted.shape[2]), (len(fitted), 1, 1)))
    shares = fitted / rows
    mixed = shares @ inverse
    distance = jnp.diagonal(inverse, axis1=1, axis2=2)[:, None, :] - 2 * mixed + jnp.sum(mixed * shares, 2)[..., None]
    free = 1 - fitted * (1 / rows + distance)
    # A cell that its effects fit exactly tells nothing about the coefficients, with or without its cluster.
    inflated = residuals * jnp.where(free > _LEAST_INFORMATION, 1 / _nonzero(free), 0.0)
    count, information = len(residuals), _information(residuals, fitted)
    scores = jnp.sum((counts - fitted) * inflated, axis=1).reshape(count, -1).T
    own = jnp.sum(inflated[:, None] * residuals[None] * fitted, axis=2).reshape(count, count, -1).transpose(2, 0, 1)
    if count == 1:
        remaining, shifts = (information - own)[:, 0, 0], scores / (information - own)[:, 0]
    else:
        remaining, shifts = (
            jnp.linalg.det(information - own),
            jnp.linalg.solve(information - own, scores[..., None])[..., 0],
        )
    return jnp.where(remaining[:, None] > _LEAST_INFORMATION * jnp.linalg.det(information), shifts, jnp.nan)


def scale_to_margins(
    log_kernel: Cells, counts: Cells, *, tolerance: float = 1e-12, max_iterations: int = 100
) -> Scaling:
    """Scale the rows and columns of exp(log_kernel) until their totals are those of `counts`.

    A row or column with no counts is fitted by zeros, and its effect means nothing.
    """
    problem = _Problem(log_kernel, jnp.zeros((0, *counts.shape)), counts.sum(axis=2), counts.sum(axis=1), jnp.zeros(0))
    root = _solve(problem, tolerance, max_iterations)
    fitted, row_effects = _fitted(problem, root.value)
    return Scaling(fitted, row_effects, _split(problem, root.value)[1], root.residual, root.converged)


def fit_poisson(
    counts: Cells,
    regressors: Regressors,
    weights: Float[Array, "row column"] | None = None,
    *,
    tolerance: float = 1e-11,
    max_iterations: int = 100,
) -> PoissonFit:
    """Estimate by Poisson pseudo-maximum likelihood. Zeros count, but a row or column of zeros alone is left out.

    Args:
        counts: Non-negative outcomes, not necessarily whole.
        regressors: Finite everywhere, also in cells that are left out.
        weights: Weights of the clusters, as a bootstrap draws them. A cluster of weight 0 is left out.
        tolerance: The largest accepted relative gap in a margin, and gap in the mean of a standardised regressor.
        max_iterations: The most Newton steps.
    """
    weights = jnp.ones(counts.shape[1:]) if weights is None else weights
    counts = counts * weights
    rows, columns, total = counts.sum(axis=2), counts.sum(axis=1), counts.sum()
    # Under independence the effects are plain weighted means. Removing them puts every unknown on one scale.
    row_shares, column_shares = (x / _nonzero(x.sum(axis=1, keepdims=True)) for x in (rows, columns))
    independent = rows[:, :, None] * column_shares[:, None, :]
    centred = regressors - jnp.sum(regressors * column_shares[:, None, :], axis=3, keepdims=True)
    centred -= jnp.sum(centred * row_shares[:, :, None], axis=2, keepdims=True)
    size, spread = (jnp.sqrt(jnp.diag(_information(x, independent)) / total) for x in (regressors, centred))
    standard = centred / spread[:, None, None, None]

    log_kernel = jnp.broadcast_to(jnp.log(weights), counts.shape)
    problem = _Problem(log_kernel, standard, rows, columns, jnp.sum(counts * standard, axis=(1, 2, 3)) / total)
    root = _solve(problem, tolerance, max_iterations)
    fitted, _ = _fitted(problem, root.value)
    solver = _column_solver(fitted)
    residuals, _ = _partial_out(standard, fitted, solver)
    information = _information(residuals, fitted)
    scores = jnp.sum((counts - fitted) * residuals, axis=1).reshape(len(regressors), -1)
    influence = jnp.linalg.solve(information, scores) / spread[:, None]
    clusters = jnp.sum(jnp.any(independent > 0, axis=0) & (weights > 0))
    identified = jnp.all(spread > 1e-12 * size) & (jnp.linalg.eigvalsh(information)[0] > _LEAST_INFORMATION * total)
    covariance = influence @ influence.T * clusters / (clusters - 1)
    shifts = _deletion_shifts(counts, fitted, residuals, solver) / spread
    coefficients, jackknife = _split(problem, root.value)[0] / spread, shifts.T @ shifts * (clusters - 1) / clusters
    return PoissonFit(coefficients, covariance, jackknife, identified, root.residual, root.converged)
