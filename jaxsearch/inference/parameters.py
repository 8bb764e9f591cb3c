"""Named parameters, some fixed and some free, and the transforms that keep them within bounds."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import NDArray
from pydantic import AllowInfNan, Field

import jaxsearch.numerics  # noqa: F401  (turns on float64)
from jaxsearch.bounds import REAL, Bounds
from jaxsearch.errors import InputError, suggest
from jaxsearch.programs import jit
from jaxsearch.settings import Settings

_Limit = Annotated[float, AllowInfNan(True)]


class SearchSettings(Settings):
    """The `[estimate]` keys of any estimator that searches for an optimum."""

    fixed: dict[str, float] = {}
    """Values at which to hold parameters, by name or by family."""
    start: dict[str, float] = {}
    """Starting values in place of the model's own."""
    bounds: dict[str, tuple[_Limit, _Limit]] = {}
    """Narrower bounds, as [lower, upper]; inf is allowed."""
    starts: int = Field(default=1, ge=1)
    """How many starting points to try. The best converged one wins."""
    start_spread: float = Field(default=0.2, gt=0)
    """The standard deviation of the further starts around the first, in logs for positive parameters."""
    seed: int = Field(default=0, ge=0)
    """For the further starts."""
    tolerance: float = Field(default=1e-3, gt=0)
    """The estimate has converged when it is this many standard errors from the optimum."""
    max_rounds: int = Field(default=50, ge=1)
    """The most Jacobians to compute from each start."""

    def starting_points(self, centre: NDArray) -> list[NDArray]:
        """Return the coordinates of every start: `centre`, then random ones around it."""
        generators = (np.random.default_rng([self.seed, index]) for index in range(1, self.starts))
        return [centre, *(centre + generator.normal(0, self.start_spread, centre.size) for generator in generators)]


class Parameter(NamedTuple):
    """One number to estimate. Members of a family are named like `separation_rate[Lyon]`."""

    name: str
    start: float
    bounds: Bounds = REAL
    scale: float = 1.0
    """For a parameter without bounds, the size of a large change. It spreads further starts and, unless it is 1,
    limits the first steps. No estimate depends on it."""
    free: bool = True


def family(name: str) -> str:
    """Return `separation_rate` for `separation_rate[Lyon]`."""
    return re.sub(r"\[.*\]$", "", name, flags=re.DOTALL)


def configure(
    parameters: Sequence[Parameter],
    fixed: Mapping[str, float],
    start: Mapping[str, float],
    bounds: Mapping[str, tuple[float, float]],
) -> list[Parameter]:
    """Apply a user's settings. Each names one parameter or a family, and the single name wins."""
    known = dict.fromkeys([family(p.name) for p in parameters] + [p.name for p in parameters])
    for section, names in (("fixed", fixed), ("start", start), ("bounds", bounds)):
        for name in (name for name in names if name not in known):
            raise InputError(f"estimate.{section} names {name!r}, which is not a parameter. {suggest(name, known)}")

    def configured(p: Parameter) -> Parameter:
        def given(settings: Mapping) -> Iterable:
            return [settings[key] for key in (p.name, family(p.name)) if key in settings][:1]

        for value in given(fixed):
            if not p.bounds.contains(value):
                raise InputError(f"estimate.fixed puts {p.name} at {value:g}; it must be {p.bounds}.")
            return p._replace(start=value, free=False)
        for lower, upper in given(bounds):
            if not p.bounds.lower <= lower < upper <= p.bounds.upper:
                raise InputError(f"estimate.bounds of {p.name} must be in order, and the parameter must be {p.bounds}.")
            p = p._replace(bounds=Bounds(lower, upper), start=_inside(p, lower, upper))
        for value in given(start):
            p = p._replace(start=value)
        return p

    return [configured(p) for p in parameters]


def _inside(p: Parameter, lower: float, upper: float) -> float:
    """Return the parameter's start, or a value just inside the bound that it passes."""
    if lower < p.start < upper:
        return p.start
    bound, inward = (lower, 1) if p.start <= lower else (upper, -1)
    return bound + inward * 0.01 * min(upper - lower, max(abs(bound), abs(p.start)) or p.scale)


class ParameterSpace(eqx.Module):
    """Maps unbounded coordinates of the free parameters to the vector of all parameters.

    A coordinate is a log for one bound, a logit for two, and the parameter over its scale for none.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    start: Float[Array, " parameter"]
    free: Int[Array, " free"]
    lower: Float[Array, " free"]
    upper: Float[Array, " free"]
    scale: Float[Array, " free"]

    def __init__(self, parameters: Sequence[Parameter]) -> None:
        free = [p for p in parameters if p.free]
        if not free:
            raise InputError("Every parameter is fixed, so there is nothing to estimate.")
        for p in free:
            if not (inside := Bounds(p.bounds.lower, p.bounds.upper, strict=True)).contains(p.start):
                raise InputError(f"The starting value of {p.name} is {p.start:g}; it must be {inside}.")
        self.names = tuple(p.name for p in parameters)
        self.start = jnp.asarray(np.array([p.start for p in parameters], dtype=float))
        self.free = jnp.asarray(np.flatnonzero([p.free for p in parameters]))
        limits = np.array([(p.bounds.lower, p.bounds.upper, p.scale) for p in free], dtype=float)
        self.lower, self.upper, self.scale = map(jnp.asarray, limits.T)

    @property
    def free_names(self) -> list[str]:
        """The names of the free parameters."""
        return [self.names[i] for i in np.asarray(self.free)]

    def with_free(self, values: Float[Array, " free"]) -> Float[Array, " parameter"]:
        """Return all parameters, given the free ones."""
        return self.start.at[self.free].set(values)

    @jit
    def constrain(self, raw: Float[Array, " free"] | NDArray) -> Float[Array, " parameter"]:
        """Return all parameters at some coordinates."""
        above, below = jnp.isfinite(self.lower), jnp.isfinite(self.upper)
        lower, upper = jnp.where(above, self.lower, 0.0), jnp.where(below, self.upper, 0.0)
        distance = jnp.exp(jnp.where(above ^ below, raw, 0.0))
        one_sided = jnp.where(above, lower + distance, upper - 1 / distance)
        two_sided = lower + (upper - lower) * jax.nn.sigmoid(raw)
        return self.with_free(
            jnp.where(above & below, two_sided, jnp.where(above | below, one_sided, self.scale * raw))
        )

    def unconstrain(self, values: Float[Array, " parameter"] | NDArray) -> NDArray:
        """Return the coordinates of a vector of all parameters."""
        x, lower, upper = np.asarray(values)[np.asarray(self.free)], np.asarray(self.lower), np.asarray(self.upper)
        above, below = np.isfinite(lower), np.isfinite(upper)
        logit = np.log(np.where(above, x - lower, 1.0)) - np.log(np.where(below, upper - x, 1.0))
        return np.where(above | below, logit, x / np.asarray(self.scale))

    @property
    def bounded(self) -> NDArray:
        """Marks the free parameters that have a bound."""
        return np.isfinite(np.asarray(self.lower)) | np.isfinite(np.asarray(self.upper))

    def whole(self, x: NDArray) -> NDArray:
        """Return all parameters, given the free ones, on the host."""
        values = np.array(self.start)
        values[np.asarray(self.free)] = x
        return values

    def part(self, values: Float[Array, " parameter"] | NDArray) -> NDArray:
        """Return the free ones of all parameters, on the host."""
        return np.asarray(values)[..., np.asarray(self.free)]

    def limits(self) -> tuple[NDArray, NDArray]:
        """Return the lowest and highest values that floating point keeps clear of the bounds."""
        lower, upper = np.asarray(self.lower), np.asarray(self.upper)
        below, above = (np.maximum(1e-15 * np.abs(np.nan_to_num(end)), 1e-300) for end in (lower, upper))
        return lower + below, upper - above

    def at(self, raw: NDArray) -> NDArray:
        """Return the free parameters at some coordinates, strictly within their bounds."""
        return np.clip(self.part(self.constrain(raw)), *self.limits())

    def coordinates(self, x: NDArray) -> NDArray:
        """Return the coordinates of the free parameters `x`."""
        return self.unconstrain(self.whole(x))

    def stretch(self, x: NDArray) -> NDArray:
        """Return the derivative of each free parameter in its coordinate. Near a bound it is the distance from it."""
        with np.errstate(divide="ignore", invalid="ignore"):
            harmonic = 1 / (1 / (x - np.asarray(self.lower)) + 1 / (np.asarray(self.upper) - x))
        return np.where(self.bounded, harmonic, np.asarray(self.scale))
