"""Seeded random problems with known answers, which can be stated in any units and from any start.

Each is an Equinox module of one shape, so that a single compiled program serves every seed.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import lsq_linear

from jaxsearch import Bounds, LikelihoodProblem, MomentProblem, Moments, Parameter

SIZE, MOMENTS, OBSERVATIONS = 4, 7, 300
LINEAR, SQUARE, LOG, DECAY, LOGISTIC = range(5)


class Known(NamedTuple):
    problem: object
    values: np.ndarray
    errors: np.ndarray
    at_bound: np.ndarray
    units: np.ndarray


def units(rng, count, vary):
    drawn = 10 ** rng.uniform(-6, 9, count)
    return drawn if vary else np.ones(count)


def links(x, kind):
    safe = jnp.where(kind == LOG, x, 1.0), jnp.where(kind == DECAY, x, 0.0)
    return jnp.choose(kind, [x, x**2, jnp.log(safe[0]), -jnp.expm1(-safe[1]), jax.nn.sigmoid(x)], mode="clip")


class Linked(eqx.Module):
    """Moments that are linear in a monotone function of each parameter."""

    design: jax.Array
    kind: jax.Array
    units: jax.Array

    def __call__(self, p):
        return self.design @ links(p / self.units, self.kind)


def start_for(rng, truth, lower, upper, how):
    """Return starts near the truth, up to four orders of magnitude off, or next to a bound."""
    near, far = truth * rng.uniform(0.7, 1.3, SIZE), truth * 10 ** rng.choice([-4, -2, 0.1, 2, 4], SIZE)
    gap, pick = 10 ** rng.uniform(-12, -3, SIZE), rng.random(SIZE) < 0.6
    edge = np.where(np.isfinite(lower), lower + gap, np.where(np.isfinite(upper), upper - gap, 0.0))
    start = {"near": near, "far": far, "edge": np.where(pick, edge, near)}[how]
    return np.clip(start, lower + gap, upper - gap)


def parameters(start, lower, upper, unit):
    rows = enumerate(zip(start * unit, lower * unit, upper * unit, strict=True))
    return [Parameter(f"p{i}", x, Bounds(low, high)) for i, (x, low, high) in rows]


def moment_problem(seed, how="near", rescaled=False, misfit=1.0):
    """In the linked parameters this is least squares within a box, which SciPy solves exactly."""
    rng = np.random.default_rng(seed)
    kind, design = rng.integers(5, size=SIZE), rng.normal(size=(MOMENTS, SIZE))
    truth, noise = rng.uniform(0.5, 1.5, SIZE), 0.005 * rng.uniform(0.5, 2, MOMENTS)
    lower = np.where(np.isin(kind, [SQUARE, LOG]) | (rng.random(SIZE) < 0.4), 0.0, -np.inf)
    upper = np.where(rng.random(SIZE) < 0.25, truth * rng.choice([0.9, 3.0], SIZE), np.inf)
    linked = np.array(links(truth, kind))
    # A variance, or a rate, that the data would like to be negative.
    linked[(lower == 0) & (kind <= SQUARE) & (rng.random(SIZE) < 0.25)] = -0.1
    data = design @ linked + misfit * noise * rng.normal(size=MOMENTS)
    low, high = (np.array(links(np.clip(end, -600, 600), kind)) for end in (lower, upper))
    best = lsq_linear(design / noise[:, None], data / noise, (low, high), "bvls", tol=1e-14)
    inside, y = best.active_mask == 0, best.x
    with np.errstate(all="ignore"):
        values = np.choose(kind, [y, np.sqrt(y), np.exp(y), -np.log1p(-y), np.log(y / (1 - y))])
    slopes = np.asarray(jax.jvp(lambda x: links(x, kind), (values,), (np.ones(SIZE),))[1])
    weighted, errors = (design * slopes / noise[:, None])[:, inside], np.full(SIZE, np.nan)
    errors[inside] = np.sqrt(np.diag(np.linalg.inv(weighted.T @ weighted)))
    start = start_for(rng, truth, lower, upper, how)
    unit, moment_unit = units(rng, SIZE, rescaled), units(rng, MOMENTS, rescaled)
    names = tuple(f"m{i}" for i in range(MOMENTS))
    problem = MomentProblem(
        Linked(*map(jnp.asarray, (design * moment_unit[:, None], kind, unit))),
        parameters(start, lower, upper, unit),
        Moments(names, data * moment_unit, np.diag((noise * moment_unit) ** 2)),
    )
    return Known(problem, values, errors, ~inside, unit)


class Regression(eqx.Module):
    """A Poisson pseudo-likelihood, least squares, or a normal likelihood whose last parameter is the deviation."""

    x: jax.Array
    y: jax.Array
    kind: jax.Array
    units: jax.Array
    outcome_unit: jax.Array

    def __call__(self, p):
        b, y = p / self.units, self.y * self.outcome_unit
        index, normal = self.x @ b, self.kind == 2
        poisson = y * index - jnp.exp(jnp.where(self.kind == 0, index, 0.0)) * self.outcome_unit
        sd, mean = jnp.where(normal, b[-1], 1.0) * self.outcome_unit, self.x[:, :-1] @ b[:-1] * self.outcome_unit
        choices = [poisson, -((y - index * self.outcome_unit) ** 2), -jnp.log(sd) - ((y - mean) / sd) ** 2 / 2]
        return jnp.choose(self.kind, choices, mode="clip")


def likelihood_problem(seed, how="near", rescaled=False):
    """The answer comes from Newton's method or least squares, with White's errors."""
    rng = np.random.default_rng(seed)
    kind, n = seed % 3, OBSERVATIONS
    x = np.column_stack([np.ones(n), rng.normal(size=(n, SIZE - 1)) + rng.normal(size=(n, 1))])
    truth = rng.uniform(0.2, 0.5, SIZE)
    lower = np.where((rng.random(SIZE) < 0.4) | ((np.arange(SIZE) == SIZE - 1) & (kind == 2)), 0.0, -np.inf)
    at_bound, x[:, -1] = (np.arange(SIZE) == 1) & (rng.random() < 0.3), x[:, -1] * (kind != 2)
    lower[at_bound] = 0.0
    index = x @ np.where(at_bound, -0.5, truth)
    y = np.exp(index) * rng.gamma(8, 1 / 8, n) if kind == 0 else index + 0.3 * rng.normal(size=n)
    used = ~at_bound & x.any(axis=0)
    z, b = x[:, used], np.zeros(used.sum())
    for _ in range(50):
        mean, weight = (np.exp(z @ b),) * 2 if kind == 0 else (z @ b, np.ones(n))
        b += np.linalg.solve(bread := (z.T * weight) @ z, z.T @ (y - mean))
    gap, values, errors = y - mean, np.zeros(SIZE), np.full(SIZE, np.nan)
    values[used], errors[used] = b, np.linalg.norm(np.linalg.solve(bread, z.T * gap), axis=1)
    if kind == 2:
        values[-1] = np.sqrt(np.mean(gap**2))
        errors[-1] = np.linalg.norm(gap**2 - values[-1] ** 2) / (2 * n * values[-1])
    lower[used & (values <= 0)] = -np.inf
    upper = np.full(SIZE, np.inf)
    # The exponential of an index ten thousand times too large is not a number.
    start = np.minimum(start_for(rng, truth, lower, upper, how), 5 if kind == 0 else np.inf)
    unit, outcome_unit = units(rng, SIZE, rescaled), units(rng, 1, rescaled)[0]
    model = Regression(*(jnp.asarray(np.asarray(part)) for part in (x, y, kind, unit, outcome_unit)))
    problem = LikelihoodProblem(model, parameters(start, lower, upper, unit))
    return Known(problem, values, errors * np.sqrt(n / (n - 1)), at_bound, unit)
