"""Looking across orders of magnitude, for parameters whose slopes say nothing: those on a plateau or next to zero."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from jaxsearch.inference.search.objective import Point

Loss = Callable[[NDArray], float]

_DECADES = np.array([1, 2, 3, 4, 6, 9, 12, 16, 24.0])
_PAST_ZERO = np.array([-4, 0, 1, 2, 4, 9, 16.0])
# A change in the loss counts if it is that of a seventh of a standard error.
_VISIBLE = 0.01
_BISECTIONS, _FAILURES = 8, 6
# Slopes this much smaller than the largest, as elasticities, may be the rounding error of a zero.
_ROUNDING = 1e-9


def rounding_errors(loss: Loss, point: Point, doubtful: NDArray) -> NDArray:
    """Mark those of the `doubtful` parameters whose slopes are tiny, and which do not move the loss as they claim."""
    elasticity = point.size * np.minimum(point.reach, np.abs(point.x))
    found = doubtful & (elasticity < _ROUNDING * max(elasticity.max(), point.unit))
    for place in np.flatnonzero(found & point.moving):
        step = np.where(np.arange(found.size) == place, point.own_error, 0.0)
        changes = (abs(loss(point.towards(sign * step, 0.99)) - point.loss) for sign in (1, -1))
        found[place] = not any(1e-3 * point.unit**2 < change < np.inf for change in changes)
    return found


def saturated(loss: Loss, point: Point) -> NDArray:
    """Mark the parameters that would have to change tenfold, by their slopes, to move the data.

    One that is pushed against a bound is left out if going all the way there changes nothing, as its slopes say. That
    tells a parameter at its bound from one on a plateau far from it.
    """
    way = (1 - 1e-9) * np.where(point.gradient > 0, *point.room)

    def unchanged(chosen: NDArray) -> bool:
        step = np.where(chosen, way, 0.0)
        return abs(loss(point.x + step) - point.loss + point.fall(step)) < _VISIBLE * point.unit**2

    found = ~(point.own_error <= 10 * point.magnitude)
    resting = found & point.at_bound
    if resting.any() and not unchanged(resting):
        resting[resting] = [unchanged(np.arange(found.size) == place) for place in np.flatnonzero(resting)]
    return found & ~resting


def scan(loss: Loss, point: Point, chosen: NDArray) -> tuple[NDArray, float] | None:
    """Move the chosen parameters by powers of ten, singly and together. Return a visibly lower point and its loss."""
    order = np.argsort(-np.where(point.moving, np.abs(point.own_distance), np.inf), kind="stable")
    groups = [np.arange(chosen.size) == place for place in order if chosen[place]]
    if len(groups) > 1:
        groups.insert(min(len(groups), _FAILURES - 1), chosen)
    x, level, failures = point.x, point.loss, 0
    for group in groups:
        walks = (_walk(loss, path, level, _VISIBLE * point.unit**2) for path in _paths(point, x, group))
        if found := next(filter(None, walks), None):
            x, level = found
        elif (failures := failures + 1) == _FAILURES:
            break
    return (x, level) if level < point.loss else None


_Path = tuple[Callable[[float], NDArray], int]


def _paths(point: Point, x: NDArray, group: NDArray) -> Iterator[_Path]:
    """Yield two ways out of `x`, each as a function of the rung that it has reached, with the number of its rungs.

    A bounded parameter goes along its log or logit. Another grows, or shrinks and then grows with the other sign.
    """
    space, raw = point.space, point.space.coordinates(x)
    outward = np.concatenate([[0], _DECADES, [60, 150, 300]])
    growing, shrinking = 10.0**outward, np.concatenate([[1], 10.0**-_DECADES, -(10.0**_PAST_ZERO)])
    for sign, factors in ((1, growing[: 1 + _DECADES.size]), (-1, shrinking)):
        rungs = outward.size if space.bounded[group].all() else factors.size

        def at(rung: float, sign: int = sign, factors: NDArray = factors) -> NDArray:
            decades = np.interp(rung, np.arange(outward.size), outward)
            (a, b), share = factors[np.minimum([int(rung), int(rung) + 1], factors.size - 1)], rung % 1
            factor = a * (b / a) ** share if a * b > 0 else a + (b - a) * share
            from_zero = sign * np.asarray(space.scale) * 10.0 ** (min(decades, 24) - 12)
            bounded = space.at(np.clip(raw + space.bounded * sign * decades * np.log(10), -690, 690))
            return np.where(group, np.where(space.bounded, bounded, np.where(x == 0, from_zero, x * factor)), x)

        yield at, rungs


def _walk(loss: Loss, path: _Path, level: float, visible: float) -> tuple[NDArray, float] | None:
    """Climb until the loss changes. Follow a fall to its end, and look for one in the stretch before a rise."""
    (at, rungs), best = path, None
    for rung in range(1, rungs):
        if (found := loss(x := at(rung))) < level - visible:
            best, level = (x, found), found
        elif best:
            break
        elif not found < level + visible:
            flat, risen = rung - 1.0, float(rung)
            for _ in range(_BISECTIONS):
                if (found := loss(x := at(middle := (flat + risen) / 2))) < level - visible:
                    return x, found
                flat, risen = (middle, risen) if found < level + visible else (flat, middle)
            break
    return best
