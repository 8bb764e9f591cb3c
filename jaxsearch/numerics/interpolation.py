"""Interpolation with continuous derivatives. Positions are in cells: node i sits at position i."""

from functools import cache

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float, Int
from numpy.typing import NDArray

from jaxsearch.numerics.pointwise import pointwise, stored

# The coefficients of each power in the weights on a cell's two values and two slopes.
_HERMITE = np.array([[1.0, 0, 0, 0], [0, 0, 1, 0], [-3, 3, -2, -1], [2, -2, 1, 1]])


@cache
def slope_matrix(size: int) -> NDArray[np.float64]:
    """Return D such that `values @ D` are the slopes, at its nodes, of the cubic spline through `values`."""
    nodes = np.arange(size)
    return _flush(scipy.interpolate.CubicSpline(nodes, np.eye(size))(nodes, 1).T)


@cache
def tail_matrix(size: int) -> NDArray[np.float64]:
    """Return T such that `values @ T` are the integrals of that spline from each node to the last."""
    nodes = np.arange(size)
    integral = scipy.interpolate.CubicSpline(nodes, np.eye(size)).antiderivative()(nodes).T
    return integral[:, -1:] - integral


def _flush(matrix: NDArray[np.float64]) -> NDArray[np.float64]:
    """Zero the far entries, which decay geometrically into slow subnormal numbers."""
    return np.where(np.abs(matrix) < 1e-20, 0.0, matrix)


def _locate(position: Array, size: int) -> tuple[Array, Array]:
    cell = jnp.clip(position.astype(jnp.int32), 0, size - 2)
    return cell, position - cell


def _hermite_weights(t: Array) -> tuple[Array, Array, Array, Array]:
    """Weights on a cell's left value, right value, left slope and right slope."""
    right = t * t * (3 - 2 * t)
    return 1 - right, right, t * (1 - t) ** 2, t * t * (t - 1)


@pointwise
def _stacked_weights(t: Float[Array, "*point 1"]) -> Float[Array, "*point 4"]:
    """Return `_hermite_weights` along a last axis."""
    constant, linear, square, cube = (jnp.reshape(row, (1,) * (t.ndim - 1) + (4,)) for row in _HERMITE)
    return constant + t * (linear + t * (square + t * cube))


class Cubics(eqx.Module):
    """Piecewise cubic curves, one a row, that continue their first and last piece outside the nodes."""

    values: Float[Array, "curve node"]
    slopes: Float[Array, "curve node"]

    @classmethod
    def through(cls, values: Float[Array, "curve node"]) -> "Cubics":
        """Return the splines through `values`."""
        return cls(values, values @ slope_matrix(values.shape[1]))

    def _piece(self, cell: Int[Array, "curve point"]) -> Float[Array, "curve point 4"]:
        """Return the values and slopes at both ends of each cell. One look-up of four is cheaper to transpose."""
        (count, size), values, slopes = self.values.shape, self.values, self.slopes
        pieces = jnp.stack([values[:, :-1], values[:, 1:], slopes[:, :-1], slopes[:, 1:]], axis=-1).reshape(-1, 4)
        index = cell + (size - 1) * jnp.arange(count, dtype=jnp.int32)[:, None]
        return stored(pieces).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def at(self, position: Float[Array, "curve point"]) -> Float[Array, "curve point"]:
        """Evaluate each curve at its own row of positions."""
        return stored(_evaluate(self, position))

    def invert(self, target: Float[Array, "curve point"]) -> Float[Array, "curve point"]:
        """Find where each increasing curve reaches its targets, at most half a cell outside the nodes."""
        return _invert(self, target)


def _hermite(piece: Array, t: Array) -> tuple[Array, Array]:
    """Return the value and the slope of each piece."""
    left, right, slope, right_slope = jnp.unstack(piece, axis=-1)
    a, b, c, d = _hermite_weights(t)
    steepness = (1 - t) * (6 * t * (right - left) + (1 - 3 * t) * slope) + t * (3 * t - 2) * right_slope
    return a * left + b * right + c * slope + d * right_slope, steepness


def _linearise(curves: Cubics, moved: Cubics, position: Array) -> tuple[Array, Array, Array]:
    """Return the curves' values and slopes at some positions, and how the values change with `moved` knots."""
    cell, t = _locate(position, curves.values.shape[1])
    change = jnp.sum(moved._piece(cell) * _stacked_weights(t[..., None]), axis=-1)
    return *_hermite(curves._piece(cell), t), change


@jax.custom_jvp
def _evaluate(curves: Cubics, position: Array) -> Array:
    cell, t = _locate(position, curves.values.shape[1])
    return _hermite(curves._piece(cell), t)[0]


@_evaluate.defjvp
def _evaluate_tangent(primals: tuple[Cubics, Array], tangents: tuple[Cubics, Array]) -> tuple[Array, Array]:
    value, steepness, change = _linearise(primals[0], tangents[0], primals[1])
    return value, change + stored(steepness) * tangents[1]


@jax.custom_jvp
def _invert(curves: Cubics, target: Array) -> Array:
    cell = jnp.sum(curves.values[:, None, 1:-1] < target[:, :, None], axis=2, dtype=jnp.int32)
    left, right, slope, right_slope = jnp.unstack(curves._piece(cell), axis=-1)
    rise = right - left
    square, cube = 3 * rise - 2 * slope - right_slope, slope + right_slope - 2 * rise
    t = jnp.clip((target - left) / jnp.maximum(rise, 1e-100), -0.5, 1.5)
    for _ in range(3):
        miss = left + t * (slope + t * (square + t * cube)) - target
        steepness = jnp.maximum(slope + t * (2 * square + 3 * t * cube), 0.01 * jnp.abs(rise) + 1e-100)
        t = jnp.clip(t - miss / steepness, -0.5, 1.5)
    return stored(cell + t)


@_invert.defjvp
def _invert_implicitly(primals: tuple[Cubics, Array], tangents: tuple[Cubics, Array]) -> tuple[Array, Array]:
    curves, position = primals[0], _invert(*primals)
    _, steepness, change = _linearise(curves, tangents[0], position)
    free = (position > -0.5) & (position < curves.values.shape[1] - 0.5) & (steepness > 0)
    return position, (tangents[1] - change) * (free / jnp.where(free, steepness, 1.0))


def spline_weights(position: Float[Array, "*point"], size: int) -> Float[Array, "*point node"]:
    """Return the weights on nodal values that evaluate their spline at each position."""
    cell, t = _locate(position, size)
    nodes = jnp.arange(size).reshape(*[1] * t.ndim, size)
    sides = (t[..., None], cell[..., None] == nodes, cell[..., None] + 1 == nodes)
    return _on_values(*sides) + _on_slopes(*sides) @ slope_matrix(size).T


@pointwise
def _on_values(t: Array, is_left: Array, is_right: Array) -> Array:
    left, right, _, _ = _hermite_weights(t)
    return left * is_left + right * is_right


@pointwise
def _on_slopes(t: Array, is_left: Array, is_right: Array) -> Array:
    _, _, left, right = _hermite_weights(t)
    return left * is_left + right * is_right


class PointMasses(eqx.Module):
    """Moves masses at fixed positions onto the nodes, so that every spline keeps its integral against them."""

    cells: Int[Array, " point"]
    weights: Float[Array, "curve point 4"]
    size: int = eqx.field(static=True)

    def __init__(self, position: Float[Array, "curve point"], size: int) -> None:
        cell, t = _locate(position, size)
        self.cells = (cell + (size - 1) * jnp.arange(len(cell), dtype=jnp.int32)[:, None]).ravel()
        self.weights, self.size = _stacked_weights(t[..., None]), size

    def __call__(self, mass: Float[Array, "curve point"]) -> Float[Array, "curve node"]:
        by_cell = jnp.zeros((len(mass) * (self.size - 1), 4)).at[self.cells]
        terms = (stored(mass)[..., None] * self.weights).reshape(-1, 4)
        sums = by_cell.add(terms, mode="promise_in_bounds", wrap_negative_indices=False)
        values, slopes = np.eye(self.size), slope_matrix(self.size).T
        to_nodes = np.stack([values[:-1], values[1:], slopes[:-1], slopes[1:]], axis=1).reshape(-1, self.size)
        return sums.reshape(len(mass), -1) @ to_nodes


def chebyshev_nodes(count: int) -> NDArray[np.float64]:
    """Return the Chebyshev nodes of the first kind in (-1, 1)."""
    return np.cos(np.pi * (np.arange(count) + 0.5) / count)


def chebyshev_weights(x: Float[Array, "row column"], count: int) -> Float[Array, "row node column"]:
    """Return the weights on values at `chebyshev_nodes` that evaluate their polynomial at x in [-1, 1]."""
    nodes = chebyshev_nodes(count)

    @pointwise
    def lagrange(x: Array) -> Array:
        weights = jnp.ones((1, count, 1))
        for offset in range(1, count):
            other = np.roll(nodes, offset)[None, :, None]
            weights = weights * (x - other) * (1 / (nodes[None, :, None] - other))
        return weights

    return lagrange(x[:, None, :])
