"""The ends of likelihood-ratio intervals, found by holding one parameter and maximising over the rest."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_solve

from jaxsearch.inference.search.objective import Objective, Point
from jaxsearch.inference.search.rounds import minimise
from jaxsearch.numerics.optimise.box import definite_factor

# In standard errors: how near the others must be to their maximum, and the root of the ratio to its critical value.
# A last Newton step then leaves an error of about the square of these.
_SETTLED, _CLOSE = 0.15, 0.15
_ROUNDS, _MOVES = 15, 16
_RIDGE = 1e-2
# The longest move, and how far to go before calling an end open: in logs or logits, and else in standard errors.
_BOUNDED, _UNBOUNDED = (1.2, 4.5), (3.0, 30.0)


class End(NamedTuple):
    """One end of one parameter's interval."""

    coordinate: float
    """Infinite if the interval is open on this side."""
    raw: NDArray
    """All coordinates at the end, or else at the furthest point that the data do not reject."""
    status: Literal["found", "open", "cut short"]


class _Slice(NamedTuple):
    """The quadratic model of the likelihood around a point, maximised over all coordinates but one."""

    raw: NDArray
    value: float
    slope: float
    error: float
    tangent: NDArray

    @classmethod
    def of(cls, point: Point, place: int) -> "_Slice":
        slopes = point.space.stretch(point.x)
        gradient, outer = -slopes * point.gradient, slopes[:, None] * point.information * slopes * point.unit**2
        # Near a bound the transform is flat, and the ridge keeps the tangent from running along it.
        outer += np.diag(np.where(point.size > 0, _RIDGE * (slopes / point.reach) ** 2, 1.0))
        size = np.sqrt(np.diag(outer))
        covariance = (
            cho_solve((definite_factor(outer / size[:, None] / size), False), np.diag(1 / size)) / size[:, None]
        )
        step, variance = covariance @ gradient, covariance[place, place]
        tangent = covariance[place] / variance
        gain = gradient @ (step - tangent * step[place]) / 2
        return cls(point.raw, point.value + min(gain, _SETTLED**2), step[place] / variance, variance**0.5, tangent)


def find_end(objective: Objective, peaks: Sequence[Point], place: int, side: int, critical: float) -> End:
    """Move one coordinate up (`side` 1) or down (-1), until twice the fall in the log-likelihood is `critical`.

    The first of `peaks` is the highest. The walk starts from whichever promises to reach furthest, so the interval
    spans any valley between peaks that the data do not reject.
    """
    top, target, held = peaks[0].value, critical**0.5, np.arange(peaks[0].raw.size) == place

    def root(at: _Slice) -> float:
        return max(2 * (top - at.value), 0.0) ** 0.5

    def quadratic(at: _Slice) -> float:
        return at.error * max(critical - root(at) ** 2, 0.0) ** 0.5

    farthest = _BOUNDED[0] if objective.space.bounded[place] else np.inf
    starts = [(_Slice.of(peak, place), peak) for peak in peaks if 2 * (top - peak.value) < critical]
    here, peak = max(starts, key=lambda pair: side * pair[0].raw[place] + min(quadratic(pair[0]), farthest))
    space, bounded = objective.space, objective.space.bounded
    # Where a transform is flat, the tangent would carry that coordinate without limit.
    reach = np.where(bounded & ~held, 3 * _BOUNDED[0], np.inf)
    longest, furthest = _BOUNDED if bounded[place] else here.error * np.array(_UNBOUNDED)

    def moved(at: _Slice, move: float) -> NDArray:
        return at.raw + np.clip(side * move * at.tangent, -reach, reach)

    inside, beyond, move = here.raw, np.inf, min(quadratic(here), longest)
    origin = side * inside[place]
    if peak.at_bound[place]:
        if side * peak.gradient[place] < 0:
            return End(side * np.inf, inside, "open")
        # The transform is flat here. This move takes the parameter one standard error from its bound.
        here = here._replace(tangent=1.0 * held)
        move = max(-np.log(space.stretch(peak.x)[place] * peak.size[place] * peak.unit), longest)
        origin += move + furthest
    for _ in range(_MOVES):
        found = minimise(objective, space.at(moved(here, move)), "bhhh", _SETTLED, _ROUNDS, held, peak)
        if found.point is None:
            move /= 2
            continue
        last, here = here, _Slice.of(found.point, place)
        position, gap, falling = side * here.raw[place], target - root(here), -side * here.slope
        move = gap * root(here) / falling if falling > 0 and root(here) > 0.3 else np.copysign(longest, gap)
        if abs(gap) < _CLOSE and abs(move) < _CLOSE * longest and found.converged:
            return End(side * (position + move), moved(here, move), "found")
        if gap > 0 and position - origin > furthest:
            return End(side * np.inf, here.raw, "open")
        if gap > 0:
            inside = here.raw
        elif found.converged:
            beyond = position
        else:
            # The step left the ridge, and the maximiser did not find its way back.
            here, move = last, (position - side * last.raw[place]) / 2
            continue
        move = float(np.clip(move, -longest, longest))
        if not side * inside[place] < position + move < beyond:
            move = (side * inside[place] + beyond) / 2 - position
    return End(inside[place], inside, "cut short")
