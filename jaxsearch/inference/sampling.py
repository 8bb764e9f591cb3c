"""The design of a sample of observations: their weights and clusters."""

from collections.abc import Iterator
from dataclasses import dataclass

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from jaxsearch.bounds import NON_NEGATIVE
from jaxsearch.errors import InputError, listing
from jaxsearch.inference.bootstrap import Resampling, resampling_weights

_FEW_CLUSTERS = 30


@dataclass(frozen=True)
class Design:
    """Checked weights and clusters. Observations of weight 0 count as absent, and so do clusters of nothing else."""

    weights: NDArray
    """Scaled to a mean of 1 over the observations that have weight."""
    codes: NDArray
    """The cluster of each observation, numbered from 0 in the order of the labels. Emptied clusters have -1."""
    emptied: tuple[str, ...]
    clustered: bool

    @classmethod
    def of(cls, observations: int, weights: ArrayLike | None, clusters: ArrayLike | None) -> "Design":
        """Check a user's weights and labels. Without labels, each observation is a cluster."""
        given = np.ones(observations) if weights is None else np.array(weights, dtype=float)
        if given.shape != (observations,) or not NON_NEGATIVE.contains(given).all() or not given.any():
            raise InputError(f"Weights must be {observations:,} finite numbers, at least 0 and not all 0.")
        codes, labels = (np.arange(observations),) * 2 if clusters is None else _numbered(clusters, observations)
        kept = np.bincount(codes, given) > 0
        if kept.sum() < 2:
            raise InputError(f"Clusters need at least two different labels with weight, and there is {kept.sum()}.")
        codes = np.where(kept, np.cumsum(kept) - 1, -1)[codes]
        emptied = () if clusters is None else tuple(map(str, labels[~kept]))
        return cls(given / given[given > 0].mean(), codes, emptied, bool(kept.sum() < np.count_nonzero(given)))

    @property
    def count(self) -> int:
        """How many clusters have weight."""
        return int(self.codes.max()) + 1

    def totals(self, rows: NDArray) -> NDArray:
        """Return the weighted sum of the observations' rows in each cluster."""
        kept = self.weights > 0
        weighted = self.weights[kept, None] * rows[kept]
        return pd.DataFrame(weighted).groupby(self.codes[kept]).sum(min_count=1).to_numpy()

    def redraw(self, generator: np.random.Generator, scheme: Resampling) -> NDArray:
        """Return one bootstrap sample, as a factor on each observation's weight."""
        return resampling_weights(generator, self.count, scheme)[self.codes]

    def summary(self) -> dict[str, int]:
        """Return the size of the sample."""
        return {"observations": int(np.count_nonzero(self.weights)), "clusters": self.count}

    def warnings(self, parameters: int) -> Iterator[str]:
        """Yield what a reader of the clustered errors of so many parameters has to know."""
        if self.clustered and self.count < _FEW_CLUSTERS:
            yield f"With {self.count} clusters, the standard errors are likely to be too small."
        if self.count <= parameters:
            yield (
                f"With {self.count} clusters for {parameters} parameters, the covariance of the estimates is singular: "
                "some combinations of them seem to have no error. Use more, smaller clusters."
            )
        if self.emptied:
            yield (
                f"Every weight is 0 in {len(self.emptied)} clusters ({listing(self.emptied)}). They are left out, and "
                f"the standard errors rest on the other {self.count}."
            )


def _numbered(clusters: ArrayLike, observations: int) -> tuple[NDArray, NDArray]:
    if np.shape(clusters) != (observations,):
        raise InputError(f"Clusters need a label for each of {observations:,} observations, in one column.")
    # A Series keeps each label's type, where an array would turn a NaN among texts into the text "nan".
    labels = pd.Series(np.asarray(clusters) if isinstance(clusters, jax.Array) else clusters)
    codes, names = pd.factorize(labels, sort=True)
    blank = np.array([isinstance(name, str) and name.strip() in ("", "nan") for name in names] + [True])
    if (missing := np.flatnonzero(blank[codes])).size:
        raise InputError(
            f"{missing.size:,} observations have no cluster label (numbers {listing(map(str, missing + 1))}). Give "
            "them their labels, give each a label of its own, or leave them out."
        )
    return codes, np.asarray(names)
