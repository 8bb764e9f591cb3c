"""Moments that jump, as simulated ones do when a draw crosses a threshold: detecting them, and their slopes.

Automatic differentiation sees the slope between jumps, and none of the jumps. A secant across a few standard errors
sees both (Hong, Mahajan and Nekipelov, 2015).
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxsearch.inference.moments.weights import Weights
from jaxsearch.inference.parameters import ParameterSpace
from jaxsearch.inference.search.objective import Point

if TYPE_CHECKING:
    from jaxsearch.inference.moments.objective import Predictions

RESOLUTION = 0.2
"""A search among jumps has converged within this many standard errors, if it can get no nearer."""
# A secant moves the weighted moments by this many standard errors to each side.
_WIDTH = 1.5
# A slope disagrees with its secant if it misses this share of the moment's change, and the second of all moments'.
_OWN_SHARE, _TOTAL_SHARE = 0.1, 0.03
_SINGLY, _MIXTURES, _NODES = 8, 3, 120


class _Chord(NamedTuple):
    start: NDArray
    end: NDArray
    change: NDArray
    """Of the moments, from the start to the end."""


def _chord(
    moments: Callable[[NDArray], NDArray],
    weights: Weights,
    space: ParameterSpace,
    x: NDArray,
    move: NDArray,
    width: float,
) -> _Chord | None:
    """Scale a move until it changes the weighted moments by `width` to each side. None if they never change."""
    lowest, highest = space.limits()
    best, miss, before = None, np.inf, 0.0
    for _ in range(16):
        start, end = (x + np.clip(side * move, 0.9 * (lowest - x), 0.9 * (highest - x)) for side in (-1, 1))
        change = moments(end) - moments(start)
        size = float(np.linalg.norm(weights.times(change))) / 2
        if size > 0 and abs(np.log(size / width)) < miss - 0.1:
            best, miss = _Chord(start, end, change), abs(np.log(size / width))
        # Moments that have stopped responding to a longer move will not get there.
        if miss < np.log(2) or 0 < size < min(1.1 * before, width):
            break
        factor = 0.2 if not np.isfinite(size) else float(np.clip(width / size, 0.01, 10)) if size else 30.0
        move, before = factor * move, size if factor > 1 else 0.0
    return best


def _first_moves(space: ParameterSpace, x: NDArray, size: NDArray, width: float) -> NDArray:
    """Guess the move of each parameter that changes the moments by `width`, from the `size` of its slopes if any."""
    own = np.where(space.bounded, space.stretch(x), np.abs(x))
    guess = width / np.where(size > 0, size, np.nan)
    fallback = np.where(own > 0, 0.1 * own, 1e-9 * np.asarray(space.scale))
    return np.where(guess < np.where(own > 0, 1e6 * own, np.inf), guess, fallback)


def secant_jacobian(predictions: "Predictions", weights: Weights, x: NDArray, misfit: float, size: NDArray) -> NDArray:
    """Return the slopes of the moments across about three standard errors, or more where the fit is poor.

    The first secants move one parameter each. The later ones follow the principal axes that those reveal, since noise
    would otherwise hide that parameters offset one another.
    """
    space, width = predictions.space, max(_WIDTH, 0.3 * misfit)

    def chords(moves: NDArray) -> list[_Chord | None]:
        return [_chord(lambda x: np.asarray(predictions(x)), weights, space, x, move, width) for move in moves]

    found = chords(np.diag(_first_moves(space, x, size, width)))
    live, jacobian = np.array([chord is not None for chord in found]), np.zeros((weights.scale.size, x.size))
    lengths = np.array([(chord.end - chord.start)[place] / 2 for place, chord in enumerate(found) if chord])
    kept = list(filter(None, found))
    for turn in range(3 * live.any()):
        moves, changes = np.array([(c.end - c.start)[live] / lengths for c in kept]), np.array([c.change for c in kept])
        if turn and (len(kept) < live.sum() or np.linalg.cond(moves) > 1e4):
            break
        scaled = np.linalg.solve(moves, changes).T
        jacobian[:, live] = scaled / lengths
        if turn == 2 or live.sum() == 1:
            break
        _, singular, axes = np.linalg.svd(weights.times(scaled))
        singular, following = np.pad(singular, (0, len(axes) - singular.size)), np.zeros((len(axes), x.size))
        following[:, live] = axes * (width / np.maximum(singular, 0.01 * singular[0]))[:, None] * lengths
        kept = list(filter(None, chords(following)))
        if not kept:
            break
    return jacobian


def jumping_moments(predictions: "Predictions", weights: Weights, point: Point) -> NDArray:
    """Mark the moments whose exact slopes do not add up to their change over a standard error around a point.

    A few parameters are tried singly, and many in random mixtures.
    """
    space, x, size = point.space, point.x, point.size * point.moving
    moves = _first_moves(space, x, size, point.unit)
    if x.size <= _SINGLY:
        directions = np.diag(moves)
    else:
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (_MIXTURES, x.size))
        # A parameter that hardly moves the moments would leave the region where the model can be solved.
        short = np.minimum(moves / np.sqrt(x.size), 0.3 * np.maximum(point.reach, moves * point.at_bound))
        directions = np.vstack([signs * short * point.moving, moves * ~point.moving])

    def moments(x: NDArray) -> NDArray:
        return predictions.along(x, np.zeros((0, x.size)))[0]

    found = np.zeros(weights.scale.size, dtype=bool)
    for move in directions[directions.any(axis=1)]:
        if chord := _chord(moments, weights, space, x, move, point.unit):
            found |= _unexplained(predictions, np.asarray(weights.scale), chord)
    return found


def _unexplained(predictions: "Predictions", scale: NDArray, chord: _Chord) -> NDArray:
    """Integrate the exact slopes along a chord, halving the worst piece each time.

    The sum then reaches the change of a continuous moment, however curved or kinked, and misses that of one that jumps.
    """
    move, change = chord.end - chord.start, scale * chord.change
    allowed = _OWN_SHARE * np.abs(change) + _TOTAL_SHARE * np.linalg.norm(change)

    def node(share: float) -> tuple[float, NDArray, NDArray]:
        value, slope = predictions.along(chord.start + share * move, move[None])
        return share, scale * value, scale * slope[0]

    nodes = [node(0.0), node(1.0)]
    while True:
        shares, values, slopes = map(np.array, zip(*nodes, strict=True))
        missed = np.diff(values, axis=0) - np.diff(shares)[:, None] * (slopes[1:] + slopes[:-1]) / 2
        found = np.abs(missed.sum(axis=0)) > allowed
        if not np.isfinite(missed).all():
            return np.zeros_like(found)
        if not found.any() or len(nodes) == _NODES:
            return found
        worst = int(np.argmax(np.linalg.norm(missed[:, found], axis=1)))
        nodes.insert(worst + 1, node((shares[worst] + shares[worst + 1]) / 2))
