"""Linear regression with absorbed effects and multi-way clustered standard errors."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from itertools import combinations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import linalg, sparse, special

from jaxsearch.errors import InputError, listing
from jaxsearch.inference.linear.effects import Block, Projection

_COLLINEAR = 1e-8
"""A term is explained if less than this share of its standard deviation is left."""

_ROUNDING = 1e-13
"""Differences below this share of a number's size are taken for rounding error."""


@dataclass(frozen=True, eq=False)
class Effect:
    """An absorbed term: an intercept for each group or, with `slope`, a trend for each group.

    A trend brings no intercepts with it. For both, absorb `Effect(groups)` and `Effect(groups, year)`.
    """

    groups: ArrayLike
    """A label of any type for each row."""
    slope: ArrayLike | None = None
    """The variable whose coefficient differs by group. It is centred on its mean, so its origin does not matter."""


@dataclass(frozen=True, eq=False)
class Workings:
    """What it takes to fit other outcomes on the same rows and terms."""

    projection: Projection
    net_terms: NDArray[np.float64]
    """Rows by terms, net of everything absorbed."""
    loadings: NDArray[np.float64]
    """Terms by rows: the estimate is this times the outcome."""
    residuals: NDArray[np.float64]
    dimensions: Sequence[NDArray[np.intp]]
    """Each row's cluster in each dimension. Without clusters there is one dimension, of rows."""

    def unexplained(self, outcomes: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return the residuals of each column."""
        net = self.projection.residuals(outcomes)
        return net - self.net_terms @ (self.loadings @ net)


@dataclass(frozen=True, eq=False)
class Regression:
    """The estimates of the reported terms, and the fit of the whole design."""

    terms: tuple[str, ...]
    estimate: NDArray[np.float64]
    covariance: NDArray[np.float64]
    std_error: NDArray[np.float64]
    p_value: NDArray[np.float64]
    """Two-sided, from Student's t."""
    degrees_of_freedom: int
    """Of that t: G - 1, or N - K without clusters."""
    r_squared: float
    """The share of the outcome's variance that the terms and the absorbed effects explain together."""
    adjusted_r_squared: float
    """Adjusted for the rank of the whole design, nested effects included. It can be negative."""
    observations: int
    clusters: int | None
    """G, the fewest clusters in any dimension, or None without clusters."""
    parameters: int
    """K, the rank of the design less that of the effects nested in clusters, the constant aside."""
    psd_adjusted: bool
    """The covariance had negative eigenvalues, which were set to zero."""
    workings: Workings = field(repr=False)

    def joint_test(self, terms: Sequence[str]) -> tuple[float, float]:
        """Return F and its p-value for these terms all being zero. Both are NaN if their covariance is singular."""
        rows = [self.terms.index(term) for term in terms]
        errors = self.std_error[rows]
        if not (errors > 0).all():
            return np.nan, np.nan
        correlation, t = self.covariance[np.ix_(rows, rows)] / np.outer(errors, errors), self.estimate[rows] / errors
        if np.linalg.eigvalsh(correlation)[0] <= _COLLINEAR:
            return np.nan, np.nan
        statistic = float(t @ np.linalg.solve(correlation, t)) / len(rows)
        return statistic, float(special.fdtrc(len(rows), self.degrees_of_freedom, statistic))

    def frame(self) -> pd.DataFrame:
        """Return one row a term, with its estimate, standard error and p-value."""
        columns = {"estimate": self.estimate, "std_error": self.std_error, "p_value": self.p_value}
        return pd.DataFrame({"term": list(self.terms), **columns})


def regress(
    outcome: ArrayLike,
    terms: Mapping[str, ArrayLike],
    *,
    absorb: Sequence[Effect] = (),
    cluster: Sequence[ArrayLike] = (),
) -> Regression:
    """Fit by least squares, with the covariance of Cameron, Gelbach and Miller (2011).

    With X the terms net of everything absorbed, and e the residuals,

        V_c = (X'X)^-1 [sum over groups g of (X_g' e_g)(X_g' e_g)'] (X'X)^-1
        V   = G/(G - 1) (N - 1)/(N - K) sum over non-empty subsets c of (-1)^(|c| + 1) V_c

    where the groups of c are the intersections of its cluster dimensions. An effect is left out of K when each of its
    groups lies in one cluster of some dimension. Negative eigenvalues of V are set to zero, in the terms' own units.
    Without clusters each row is its own group, which gives HC1.

    Every row is used: drop beforehand those with missing values, and any that are alone in an absorbed group.

    Args:
        outcome: One number for each row.
        terms: The regressors to report, by name.
        absorb: Effects to partial out. A constant always is.
        cluster: For each dimension of clustering, a label for each row.

    Raises:
        InputError: A value is missing, lengths differ, the outcome is constant, a term is explained by the effects or
            by other terms, there are too few rows, or a dimension has one cluster.
    """
    rows = np.size(outcome)
    if not terms or not rows:
        raise InputError("A regression needs at least one term and some rows.")
    named = {"The outcome": outcome} | {f"The term {name!r}": values for name, values in terms.items()}
    data = np.column_stack([_numbers(values, rows, label) for label, values in named.items()])
    blocks = [_block(effect, rows, f"absorbed effect {i}") for i, effect in enumerate(absorb, 1)]
    dimensions = [_codes(labels, rows, f"Cluster dimension {i}") for i, labels in enumerate(cluster, 1)]
    clusters = min((int(codes.max()) + 1 for codes in dimensions), default=None)

    projection = Projection(blocks, rows)
    rank = len(terms) + projection.rank
    if rows <= rank:
        raise InputError(f"The regression has {rows} rows for {rank} parameters. Add rows, or use fewer terms.")
    spread = np.linalg.norm(data[:, 0] - data[:, 0].mean())
    if spread <= _ROUNDING * np.linalg.norm(data[:, 0]):
        raise InputError("The outcome is the same in every row, so there is nothing to explain.")
    net = projection.residuals(data - data.mean(axis=0))
    q, r = orthonormalise(list(terms), data[:, 1:], net[:, 1:])
    loadings = linalg.solve_triangular(r, q.T)
    estimate = loadings @ net[:, 0]
    residuals = net[:, 0] - net[:, 1:] @ estimate

    nested = [block for block in blocks if any(block.nested_in(codes) for codes in dimensions)]
    parameters = rank + 1 - (projection if len(nested) == len(blocks) else Projection(nested, rows)).rank
    workings = Workings(projection, net[:, 1:], loadings, residuals, dimensions or [np.arange(rows)])
    covariance, adjusted = cluster_covariance(loadings.T * residuals[:, None], workings.dimensions, parameters)
    std_error = np.sqrt(np.maximum(np.diag(covariance), 0))
    degrees_of_freedom = clusters - 1 if clusters else rows - parameters
    with np.errstate(divide="ignore", invalid="ignore"):
        p_value = 2 * special.stdtr(degrees_of_freedom, -np.abs(estimate) / std_error)
    unexplained = float(residuals @ residuals / spread**2)
    return Regression(
        terms=tuple(terms),
        estimate=estimate,
        covariance=covariance,
        std_error=std_error,
        p_value=p_value,
        degrees_of_freedom=degrees_of_freedom,
        r_squared=1 - unexplained,
        adjusted_r_squared=1 - unexplained * (rows - 1) / (rows - rank),
        observations=rows,
        clusters=clusters,
        parameters=parameters,
        psd_adjusted=adjusted,
        workings=workings,
    )


def _check_length(values: ArrayLike, rows: int, label: str) -> None:
    if (shape := np.shape(values)) != (rows,):
        raise InputError(f"{label} has shape {shape}, but it must have one value for each of {rows} rows.")


def _numbers(values: ArrayLike, rows: int, label: str) -> NDArray[np.float64]:
    try:
        numbers = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{label} is not numeric. Give a number for each row.") from None
    _check_length(numbers, rows, label)
    if bad := int((~np.isfinite(numbers)).sum()):
        raise InputError(f"{label} is missing or infinite in {bad} of {rows} rows. Drop those rows.")
    return numbers


def _codes(labels: ArrayLike, rows: int, label: str) -> NDArray[np.intp]:
    _check_length(labels, rows, label)
    # NumPy would turn a list of mixed labels into text, and a NaN among them into a group.
    codes, _ = pd.factorize(np.asarray(labels, dtype=object if isinstance(labels, list | tuple) else None))
    if bad := int((codes < 0).sum()):
        raise InputError(f"{label} is missing in {bad} of {rows} rows. Drop those rows.")
    return codes


def _block(effect: Effect, rows: int, label: str) -> Block:
    codes = _codes(effect.groups, rows, f"The group of {label}")
    if effect.slope is None:
        return Block(codes, np.ones(rows))
    slope = _numbers(effect.slope, rows, f"The slope of {label}")
    centred = slope - slope.mean()
    # A group that sits at the mean has no trend, and rounding must not give it an intercept.
    return Block(codes, np.where(np.abs(centred) > _ROUNDING * np.abs(slope).max(), centred, 0.0))


def orthonormalise(
    names: Sequence[str], terms: NDArray, net: NDArray, effects: str = "the absorbed effects"
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the QR factors of `net`, which holds the columns of `terms` net of some effects.

    Raises:
        InputError: A term adds nothing. The first such is named, with the terms that explain it.
    """
    q, r = np.linalg.qr(net)
    sizes, spread = np.linalg.norm(r, axis=0), np.linalg.norm(terms - terms.mean(axis=0), axis=0)
    negligible = np.maximum(_COLLINEAR * spread, _ROUNDING * np.linalg.norm(terms, axis=0))
    for i, name in enumerate(names):
        if sizes[i] <= negligible[i]:
            raise InputError(f"The term {name!r} is constant or explained by {effects}. Drop it.")
        if abs(r[i, i]) <= negligible[i]:
            parts = np.abs(linalg.solve_triangular(r[:i, :i], r[:i, i])) * sizes[:i]
            others = listing(repr(names[j]) for j in range(i) if parts[j] > _COLLINEAR * sizes[i])
            raise InputError(f"The term {name!r} is explained by {others} and {effects}. Drop one of them.")
    return q, r


def _intersect(one: NDArray[np.intp], other: NDArray[np.intp]) -> NDArray[np.intp]:
    return pd.factorize(one * (other.max() + 1) + other)[0]


def cluster_sums(dimensions: Sequence[NDArray[np.intp]]) -> Iterator[tuple[int, sparse.csc_array]]:
    """Yield each subset of the dimensions as its sign in the covariance, and the matrix that sums rows by group."""
    for count in range(1, len(dimensions) + 1):
        for subset in combinations(dimensions, count):
            yield (-1) ** (count + 1), Block(reduce(_intersect, subset), np.ones(len(subset[0]))).matrix().T


def cluster_covariance(
    influence: NDArray[np.float64], dimensions: Sequence[NDArray[np.intp]], parameters: int
) -> tuple[NDArray[np.float64], bool]:
    """Return the sandwich of `regress` from each row's influence on the estimate, and whether it needed repair."""
    (rows, terms), groups = influence.shape, min(int(codes.max()) + 1 for codes in dimensions)
    if groups == 1:
        raise InputError("All rows are in one cluster, which leaves no standard error. Cluster on something finer.")
    influence = influence * np.sqrt(groups / (groups - 1) * (rows - 1) / (rows - parameters))
    covariance, size = np.zeros((terms, terms)), np.zeros(terms)
    for sign, summing in cluster_sums(dimensions):
        sums = summing @ influence
        covariance += sign * (sums.T @ sums)
        size += (sums**2).sum(axis=0)

    # Scaling keeps the eigenvalues' signs, and tells a negative one from a rounded zero whatever the terms' units.
    scale = np.sqrt(np.where(size > 0, size, 1.0))
    if np.linalg.eigvalsh(covariance / np.outer(scale, scale))[0] >= -_ROUNDING * terms:
        return covariance, False
    eigenvalues, vectors = np.linalg.eigh(covariance)
    root = vectors * np.sqrt(np.maximum(eigenvalues, 0))
    return root @ root.T, True
