"""Moments, their weights, and the objective that compares them with a model's."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import NDArray

from jaxsearch import progress
from jaxsearch.errors import InputError, suggest
from jaxsearch.inference.parameters import ParameterSpace, family
from jaxsearch.numerics.batches import map_threads, on_cpu

# Moments whose correlation matrix has an eigenvalue below this repeat one another.
_REDUNDANT = 1e-9
_COLUMNS_AT_ONCE = 24


@dataclass(frozen=True)
class Moments:
    """The data's moments. Those of one block are named like `unemployment[Lyon]`."""

    names: tuple[str, ...]
    values: NDArray
    """For moment conditions, zeros."""
    covariance: NDArray | Callable[[NDArray], NDArray]
    """The sampling covariance of model less data, or a function of the parameters that returns it."""

    @property
    def blocks(self) -> NDArray:
        """The block of each moment."""
        return np.array([family(name) for name in self.names])

    def covariance_at(self, parameters: NDArray) -> NDArray:
        """Return the sampling covariance at some parameters."""
        return np.asarray(self.covariance(parameters) if callable(self.covariance) else self.covariance)

    def emphasis(self, block_weights: Mapping[str, float]) -> NDArray:
        """Return the factor on each moment's weight."""
        known = dict.fromkeys(self.blocks.tolist())
        for block in (block for block in block_weights if block not in known):
            raise InputError(f"estimate.block_weights names {block!r}, which is no block. {suggest(block, known)}")
        return np.array([block_weights.get(block, 1.0) for block in self.blocks])


class Weights(eqx.Module):
    """A square root R of the weight matrix W = R'R, dense only among the moments that W links."""

    scale: Float[Array, " moment"]
    linked: Int[Array, " linked"]
    mixing: Float[Array, "linked linked"]

    @classmethod
    def from_matrix(cls, matrix: NDArray, *, invert: bool = False, emphasis: NDArray | float = 1.0) -> "Weights":
        """Take W to be `matrix`, or its generalised inverse, with rows and columns scaled by sqrt(emphasis)."""
        size = np.sqrt(np.diag(matrix))
        inverse_size = np.divide(1.0, size, out=np.zeros_like(size), where=size > 0)
        correlation = matrix * inverse_size[:, None] * inverse_size[None, :]
        linked = np.flatnonzero((np.abs(correlation) > 1e-10).sum(axis=1) > 1)
        eigenvalues, vectors = np.linalg.eigh(correlation[np.ix_(linked, linked)])
        if (eigenvalues < -1e-6).any():
            raise InputError("The weight or covariance matrix of the moments is not positive semi-definite.")
        kept = eigenvalues > _REDUNDANT
        root = (vectors[:, kept] * eigenvalues[kept] ** (-0.5 if invert else 0.5)) @ vectors[:, kept].T
        scale = (inverse_size if invert else size) * np.sqrt(emphasis)
        return cls(jnp.asarray(scale), jnp.asarray(linked), jnp.asarray(root))

    def __call__(self, gaps: Float[Array, " moment"]) -> Float[Array, " moment"]:
        """Return R gaps."""
        scaled = self.scale * gaps
        return scaled.at[self.linked].set(self.mixing @ scaled[self.linked]) if self.linked.size else scaled

    def times(self, array: NDArray, *, transposed: bool = False) -> NDArray:
        """Return R array, or R' array, for a vector or a matrix on the host."""
        scale, linked = np.asarray(self.scale).reshape(-1, *[1] * (array.ndim - 1)), np.asarray(self.linked)
        product = np.array(array) if transposed else scale * np.asarray(array)
        product[linked] = np.asarray(self.mixing) @ product[linked]
        return scale * product if transposed else product


class Predictions(eqx.Module):
    """A model's moments as a function of the coordinates of its free parameters. NaN marks a failed solve."""

    predict: Callable[[Array], Array]
    space: ParameterSpace

    @eqx.filter_jit
    def __call__(self, raw: Float[Array, " free"] | NDArray) -> Float[Array, " moment"]:
        return self.predict(self.space.constrain(raw))

    @eqx.filter_jit
    def _along(self, raw: NDArray, directions: NDArray) -> tuple[Array, Array]:
        value, slope = jax.linearize(self, raw)
        # A CPU core is fastest on one column, which fits its cache.
        return value, (jax.lax.map(slope, directions) if on_cpu() else jax.vmap(slope)(directions))

    def linearise(self, raw: NDArray) -> tuple[NDArray, NDArray]:
        """Return the moments and their exact Jacobian, by forward mode, a few columns at a time."""
        width = min(_COLUMNS_AT_ONCE, raw.size)

        def block(first: int) -> tuple[NDArray, NDArray]:
            value, columns = self._along(raw, np.eye(width, raw.size, first))
            return np.asarray(value), np.asarray(columns)[: raw.size - first]

        firsts = range(0, raw.size, width)
        blocks = list(progress.over("Jacobian", map_threads(block, firsts), len(firsts)))
        return blocks[0][0], np.concatenate([columns for _, columns in blocks]).T


class Objective(eqx.Module):
    """Half the weighted sum of squared gaps between model and data."""

    predictions: Predictions
    weights: Weights
    data: Float[Array, " moment"]

    def __call__(self, raw: Float[Array, " free"]) -> Float[Array, ""]:
        residuals = self.weights(self.predictions(raw) - self.data)
        return residuals @ residuals / 2

    def residuals(self, predicted: NDArray) -> NDArray:
        """Return the weighted gaps, on the host."""
        return self.weights.times(np.asarray(predicted) - np.asarray(self.data))
