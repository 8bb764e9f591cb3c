"""The package's own algorithm for the mobility model, in NumPy, with equalized amenities and given reservation wages.

It has the same grid of job values, sums over destinations as matrix products, and Anderson acceleration. Timed beside
the wage-grid baseline, it separates the gain from the algorithm from the gain from compiling it.
"""

from functools import cache

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import betainc, logsumexp


@cache
def _spline_matrices(size):
    """Return the matrices that turn nodal values into slopes, and into integrals from each node to the last."""
    spline = CubicSpline(nodes := np.arange(size), np.eye(size))
    integral = spline.antiderivative()(nodes).T
    return spline(nodes, 1).T, integral[:, -1:] - integral


def _hermite(position, size):
    """Return each position's cell, and the weights on its two values and two slopes."""
    cell = np.clip(position.astype(int), 0, size - 2)
    t = position - cell
    right = t * t * (3 - 2 * t)
    return cell, (1 - right, right, t * (1 - t) ** 2, t * t * (t - 1))


class _Curves:
    def __init__(self, values):
        self.values, self.size = values, values.shape[1]
        self.slopes = values @ _spline_matrices(self.size)[0]

    def _knots(self, cell):
        flat = cell + self.size * np.arange(len(self.values))[:, None]
        return [table.take(flat + side) for table in (self.values, self.slopes) for side in (0, 1)]

    def at(self, position):
        cell, weights = _hermite(position, self.size)
        return sum(weight * knot for weight, knot in zip(weights, self._knots(cell), strict=True))

    def invert(self, target):
        cell = np.sum(self.values[:, 1:-1] < target, axis=1, keepdims=True)
        left, right, slope, right_slope = self._knots(cell)
        square, cube = 3 * (right - left) - 2 * slope - right_slope, slope + right_slope - 2 * (right - left)
        t = np.clip((target - left) / (right - left), -0.5, 1.5)
        for _ in range(3):
            miss = left + t * (slope + t * (square + t * cube)) - target
            t = np.clip(t - miss / (slope + t * (2 * square + 3 * t * cube)), -0.5, 1.5)
        return cell + t


def _spreader(position, size):
    """Return the function that moves masses at these positions onto the nodes of their row."""
    cell, weights = _hermite(position, size)
    flat = (cell + size * np.arange(len(cell))[:, None]).ravel()

    def spread(mass):
        a, b, c, d = (
            np.bincount(flat + side, (mass * weight).ravel(), len(cell) * size).reshape(-1, size)
            for side, weight in zip((0, 1, 0, 1), weights, strict=True)
        )
        return a + b + (c + d) @ _spline_matrices(size)[0].T

    return spread


def _anderson(step, point, tolerance, memory=4):
    images, gaps = [], []
    for _ in range(300):
        images.append(step(point).ravel())
        gaps.append(images[-1] - point.ravel())
        if np.abs(gaps[-1]).max() <= tolerance:
            return point
        changes, moves = (np.diff(history[-memory - 1 :], axis=0) for history in (gaps, images))
        mix = np.linalg.lstsq(changes @ changes.T, changes @ gaps[-1], 1e-15)[0] if len(changes) else np.zeros(0)
        point = (images[-1] - mix @ moves).reshape(point.shape)
    raise RuntimeError("The iteration did not converge.")


def solve(p: dict, points: int = 32, shifts: int = 3, tolerance: float = 1e-8) -> dict:
    """Return the rates and the cities' sizes, given the parameters that the wage-grid baseline takes."""
    low, span = p["wage_floor"], p["wage_ceiling"] - p["wage_floor"]
    d, local, cost = p["separation_rate"], p["offer_rate_employed"][:, None], p["moving_cost"]
    a, b, phi, minimum = (p[x][:, None] for x in ("offer_alpha", "offer_beta", "reservation_wage", "minimum_wage"))
    au, ae = (p[f"search_efficiency_{x}"] * p[f"offer_rate_{x}"] for x in ("unemployed", "employed"))
    count, home, discount = len(d), np.eye(len(d), dtype=bool), p["discount_rate"] + d[:, None]

    y = np.linspace(-1, 1, 2 * points + 1)
    table = _Curves(betainc(b, a, ((np.sqrt(2 - y * y) - y) / 2) ** 2))

    def survival(wage):
        share = np.clip((wage - low) / span, 0, 1)
        return np.maximum(table.at((np.sqrt(share) - np.sqrt(1 - share) + 1) * points), 0)

    radius = np.ptp(cost[~home]) / 2 + 1e-3 * span
    roots, place = np.cos(np.pi * (np.arange(shifts) + 0.5) / shifts), (cost - cost[~home].min()) / radius - 1
    lagrange = [np.prod([(place - other) / (root - other) for other in roots if other != root], 0) for root in roots]
    weights = np.hstack([np.where(home, 0, ae * weight) for weight in lagrange])

    deviation = span * np.sqrt(a * b / (a + b + 1)) / (a + b)
    scale = np.mean(((discount + ae.sum(axis=1, keepdims=True)) / deviation) ** 2) ** -0.5 / 3
    growth = np.log1p(np.exp(logsumexp(32 * np.log((low + span - phi) / discount)) / 32) / scale) / (points - 1)
    nodes, tail = scale * np.expm1(growth * np.arange(points)), _spline_matrices(points)[1]

    def position(value):
        return np.minimum(np.log1p(value / scale) / growth, points - 1)

    shifted = nodes + (cost[~home].min() + radius * (1 + roots))[:, None, None]
    shifter = _spreader(position(shifted).reshape(-1, 1), points)(1.0).reshape(shifts, points, points)
    legal = survival(minimum)

    def update_wage(wage):
        gain = survival(wage * span) * (growth * (nodes + scale)) @ tail
        where = _Curves(wage * span).invert(minimum)
        cutoff = scale * np.expm1(growth * where)
        linear = _Curves(gain).at(where) + legal * cutoff
        distant = np.where(shifted >= cutoff, gain @ shifter.mT, linear - legal * shifted)
        away = weights @ distant.reshape(-1, points)
        at_reservation = away[:, :1] + local * np.where(cutoff <= 0, gain[:, :1], linear)
        return (phi + discount * nodes + at_reservation - away - local * gain) / span

    wage = span * _anderson(update_wage, (phi + discount * nodes) / span, tolerance)

    curves, threshold = _Curves(wage), position(cost.T)
    cutoff = curves.invert(minimum)
    ue_rate = au * survival(np.maximum(np.where(home, phi, curves.at(threshold)), minimum)).T
    hired, at_cutoff = _spreader(np.maximum(threshold, cutoff), points), _spreader(cutoff, points)(1.0)
    t = np.clip((position(shifted) - cutoff) / 2, -1, 1)
    above, better = 0.5 + t * (45 - t * t * (50 - 21 * t * t)) / 32, survival(wage)
    distant = (above * survival(wage @ shifter.mT) + (1 - above) * legal).reshape(-1, points)
    exit_rate = d[:, None] + local * better + weights @ distant
    stay, unemployment = -_Curves(better).slopes / exit_rate, d / (d + ue_rate.sum(axis=1))

    def stocks(jobs):
        ee_rate = (weights * (jobs @ distant.T)).reshape(count, shifts, count).sum(axis=1)
        ee_rate[home] = np.sum(local * jobs * better, axis=1)
        migration = unemployment[:, None] * ue_rate + (1 - unemployment[:, None]) * ee_rate
        balance = migration.T - np.diag(migration.sum(axis=1))
        balance[0] = 1
        return np.linalg.solve(balance, 1.0 * home[0]), ee_rate

    def shares(contacts):
        jobs = stay * (contacts @ tail.T)
        return jobs / jobs.sum(axis=1, keepdims=True)

    def update_jobs(jobs):
        population = stocks(jobs)[0]
        employed = (population * (1 - unemployment))[:, None] * jobs
        poached = (weights.T @ employed).reshape(shifts, count, points)
        migrants = ((above * poached) @ shifter).sum(axis=0) + ((1 - above) * poached).sum((0, 2))[:, None] * at_cutoff
        return shares(hired(au.T * (population * unemployment)) + local * employed + migrants)

    alone = shares(hired(home)) / exit_rate
    population, ee_rate = stocks(_anderson(update_jobs, alone / alone.sum(axis=1, keepdims=True), tolerance))
    return {"population_share": population, "unemployment_rate": unemployment, "ue_rate": ue_rate, "ee_rate": ee_rate}
