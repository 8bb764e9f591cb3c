"""The damped step of Levenberg and Marquardt, within the bounds. On scores it is a damped BHHH step."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxsearch.inference.search.objective import Point

# A step that gains less of its promise than this has usually landed on a plateau, from which it is hard to return.
_LEAST_QUALITY = 0.05
# The share of its distance from a bound that a parameter keeps, by the number of rounds in which it has pushed there.
_KEPT = np.array([0.2, 1e-3, 1e-9])
_LONGEST, _LEADING = 2.0, 0.2
_ROUNDING, _CAUTIOUS = 1e-13, 1e-2


class Step(NamedTuple):
    """An accepted step."""

    x: NDArray
    loss: float
    pinned: NDArray
    """Marks the parameters that it put on a bound."""


@dataclass
class Damping:
    """The state that steps hand on to one another."""

    tolerance: float
    factor: float = 1e-6
    diagonal: NDArray | float = 0.0
    """Marquardt's scaling. It forgets slowly, so that a parameter whose slopes fade is not thrown far (Moré, 1978)."""
    pushes: NDArray | int = 0
    """For each parameter, the rounds in a row in which it has pushed against a bound."""

    def step(self, loss: Callable[[NDArray], float], point: Point) -> Step | None:
        """Raise the damping until the loss falls by a fair share of what the model promises. None if it never does."""
        diagonal = self.diagonal = np.clip(self.diagonal / 10, own := np.diag(point.curvature), 100 * own)
        lower, upper, lands = self._box(point)
        start, length, first = self.factor, np.inf, 0.0
        while self.factor < 1e16:
            step = point.minimiser(lower, upper, self.factor * diagonal)
            if (norm := float(np.linalg.norm(step * np.sqrt(diagonal)))) <= length / 2:
                length, promise = norm, point.fall(step)
                if not promise > 1e-5 * (first := first or promise) or not promise > 0:
                    break
                found = _taken(loss, point, step, lands & ((step == lower) | (step == upper)))
                fall = point.loss - found.loss
                # A fall too small for floating point cannot be checked, and the next round's gradient judges it.
                unseen = max(promise, -fall) < _ROUNDING * abs(point.loss)
                if (quality := 1.0 if unseen else fall / promise) > _LEAST_QUALITY:
                    # Far from the minimum, a few rows swamp the information, and a step can stray in what they miss.
                    strays = np.isinf(point.reach) & (np.abs(step) > _LONGEST * np.abs(point.x))
                    if self.factor < _CAUTIOUS and point.distance > 0.5 and strays.any():
                        step = point.minimiser(lower, upper, _CAUTIOUS * diagonal)
                        cautious = _taken(loss, point, step, lands & ((step == lower) | (step == upper)))
                        found = cautious if point.loss - cautious.loss > 0.9 * fall else found
                    self.factor = max(self.factor * (0.03 if quality > 0.7 else 1 if quality > 0.25 else 4), 1e-20)
                    return found
            self.factor *= 4 if self.factor > 1e-2 else 10
        self.factor = start
        return None

    def _box(self, point: Point) -> tuple[NDArray, NDArray, NDArray]:
        """Return the limits of a step, and which parameters land on their bound if they go as far as that."""
        down, up = point.room
        pushing = point.moving & ((point.step == down) | (point.step == up))
        level = np.where(pushing, np.minimum(self.pushes + 2 * (point.distance < 0.3), 2), 0)
        self.pushes = pushing * (self.pushes + 1)
        # Nearer its bound than this, a parameter has nothing left to gain that the tolerance could see.
        enough = 1e-3 * (self.tolerance * point.final_unit) ** 2 / np.maximum(np.abs(point.gradient), 1e-300)
        lower, upper = (
            np.sign(room) * np.maximum(np.minimum((1 - _KEPT[level]) * np.abs(room), np.abs(room) - spare), 0.0)
            for room, spare in ((room, np.where(point.step == room, enough, 0.0)) for room in point.room)
        )
        # A long step in a parameter that matters little would pass unnoticed. One that leads is checked by the loss.
        alone = np.abs(point.own_distance) * np.where(point.moving & ~point.at_bound, point.own_error, 0.0)
        longest = _LONGEST * point.reach
        for move in (alone, np.abs(point.step)):
            leading = move * point.size >= _LEADING * np.max(move * point.size)
            longest = np.maximum(longest, 2 * move * leading)
        # A fading slope would otherwise throw its parameter further than a scan can fetch it back.
        longest = np.minimum(longest, np.where(np.isinf(point.reach) & (point.x != 0), 1e6 * np.abs(point.x), np.inf))
        return np.maximum(lower, -longest), np.minimum(upper, longest), pushing & (level > 0)


class _Attempt(NamedTuple):
    fall: float
    x: NDArray
    length: float
    curved: NDArray
    """Marks the parameters that move along their log or logit."""


def _taken(loss: Callable[[NDArray], float], point: Point, step: NDArray, lands: NDArray) -> Step:
    """Try a step in logs and logits, and if need be in a straight line and at other lengths. Return the best."""
    space, stretch, promise = point.space, point.space.stretch(point.x), point.fall(step)
    pinned = lands & (step * point.step >= 0)
    relative = np.abs(step) / stretch * (space.bounded & ~pinned)
    longest = np.maximum(_LONGEST * point.reach, np.abs(step))

    def attempt(length: float, curved: NDArray) -> _Attempt:
        move = np.clip(length * step, -longest, longest)
        x = np.where(pinned, point.x + step, point.towards(move, 1 - _KEPT[1]))
        if curved.any():
            x = np.where(curved, space.at(point.raw + np.where(curved, move / stretch, 0.0)), x)
        x = np.clip(x, *space.limits())
        return _Attempt(fall if np.isfinite(fall := point.loss - loss(x)) else -np.inf, x, length, curved)

    best = attempt(1.0, (relative > 1e-6) & (relative <= 1))
    # The three paths differ only in the parameters that move far.
    for curved, differs in ((relative < 0, best.curved & (relative > 0.01)), (relative > 0, relative > 1)):
        if best.fall < 0.9 * promise and (differs & (relative < 40)).any():
            best = max(best, attempt(1.0, curved & (relative < 40)), key=lambda found: found.fall)
    # The information matches the curvature only near the truth of a correct model. A parabola mends the length.
    slope = -point.gradient @ step
    for _ in range(8 if promise > _ROUNDING * abs(point.loss) else 0):
        bend, length = slope * best.length - best.fall, best.length
        better = min(slope * length**2 / (2 * bend) if bend > 0 else np.inf, 4 * length)
        if abs(better / length - 1) < 0.2 or better < 0.2 or (other := attempt(better, best.curved)).fall <= best.fall:
            break
        if (best := other).length < 4 * length:
            break
    return Step(best.x, point.loss - best.fall, pinned)
