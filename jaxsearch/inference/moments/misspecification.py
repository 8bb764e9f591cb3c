"""Standard errors that stay valid when no parameters fit all the moments (Hall and Inoue, 2003).

The estimate solves G'W g = 0. If the gaps g do not vanish in the limit, three more terms matter: the curvature of the
moments times g, and the noise of G and of W times g. The last two need the observations behind the moments.
"""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike, NDArray

from jaxsearch.inference.moments.objective import MeanConditions

if TYPE_CHECKING:
    from jaxsearch.inference.moments.estimate import MomentEstimate

_STEP = 1e-3
# A parameter gets no error if directions without upward curvature hold more than this share of its sandwich variance.
_UNCURVED_SHARE = 0.05


def misspecified_covariance(estimate: "MomentEstimate") -> NDArray:
    """Return the covariance of the free parameters in their own units, with NaN for those that have none."""
    basis, hessian = estimate.directions.basis, estimate.hessian
    if hessian is None or (estimate.first_step and estimate.design and estimate.first_step.hessian is None):
        return np.full((len(basis), len(basis)), np.nan)
    curvatures, axes = np.linalg.eigh(hessian)
    if estimate.design is None:
        pull = estimate.objective.weights.times(estimate.directions.image, transposed=True)
        response = basis @ (axes / np.abs(curvatures)) @ axes.T
        covariance = response @ pull.T @ estimate.moment_covariance @ pull @ response.T
    else:
        influence = _cluster_influence(estimate)
        covariance = estimate.settings.inflation * influence.T @ influence
    parts = (basis @ axes) ** 2
    lost = parts[:, curvatures <= 0].sum(axis=1) > _UNCURVED_SHARE * parts.sum(axis=1)
    return np.where(lost[:, None] | lost, np.nan, covariance)


def _cluster_influence(estimate: "MomentEstimate") -> Float[NDArray, "cluster free"]:
    """Return the derivative of the estimate in each cluster's weight, through the gaps, the slopes and the weights."""
    design, means, first = estimate.design, estimate.objective.predict, estimate.first_step
    assert design is not None and isinstance(means, MeanConditions) and estimate.hessian is not None
    space, weights, basis = estimate.space, estimate.objective.weights, estimate.directions.basis
    pull, mix = (weights.times(x, transposed=True) for x in (estimate.directions.image, estimate.point.residuals))

    def shares(rows: ArrayLike) -> NDArray:
        return design.totals(np.asarray(rows)) / design.weights.sum()

    scores = shares(means.each(estimate.values)) @ pull + space.part(shares(means.slopes(estimate.values, mix))) @ basis
    hessian = estimate.hessian
    if first or estimate.problem.user_weights is None:
        source, emphasis = first or estimate, estimate.moments.emphasis(estimate.settings.block_weights)
        scale = (estimate.settings.inflation / np.where(emphasis > 0, emphasis, np.inf)) ** 0.5

        def through_weights(x: NDArray) -> Float[NDArray, "cluster direction"]:
            """Return G'W S_c W g, where S_c is a cluster's part of the matrix that W inverts."""
            totals = scale * shares(means.each(space.whole(x)))
            return (totals @ pull) * (totals @ mix)[:, None] if first else (totals**2 * mix) @ pull

        scores -= through_weights(source.point.x)
        moves = _STEP * source.directions.basis.T
        changes = [through_weights(source.point.towards(x)) - through_weights(source.point.towards(-x)) for x in moves]
        slopes = -np.sum(changes, axis=1) / (2 * _STEP)
        if first:
            along = first.point.root.T @ first.directions.image
            scores += _cluster_influence(first) @ along @ slopes
        else:
            hessian = hessian + slopes.T
    return -np.linalg.solve(hessian, scores.T).T @ basis.T
