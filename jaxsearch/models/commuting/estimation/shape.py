"""Estimating the Fréchet shape by PPML (38) and by two-step GMM (41), and testing that zones share it."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float
from numpy.typing import NDArray

from jaxsearch.inference import chi_square
from jaxsearch.inference.linear.poisson import PoissonFit, fit_poisson, scale_to_margins
from jaxsearch.models.commuting.inversion import CrossSection
from jaxsearch.programs import jit

# GMM looks for minima between neighbours on this grid.
_GRID = (0.0, 1.0, 2.0, 4.0, 6.0, 8.0, 11.0, 15.0, 20.0, 28.0, 40.0, 60.0, 100.0)
_SINGULAR = 1e12


class ShapeEstimate(NamedTuple):
    """One zone's estimate by one method. It is all NaN if there is a `failure`."""

    estimate: float = np.nan
    std_error: float = np.nan
    jackknife_std_error: float = np.nan
    first_step: float = np.nan
    j_statistic: float = np.nan
    failure: str = ""

    @property
    def cautious_error(self) -> float:
        """The standard error behind intervals and tests: the jackknife's for PPML, whose sandwich runs small."""
        return self.std_error if np.isfinite(self.first_step) else self.jackknife_std_error


def ppml(panel: CrossSection, weights: Float[Array, "residence workplace"] | None = None) -> PoissonFit:
    """Regress each skill-year's shares of workers on log net income, with residence and workplace effects.

    `panel` has a leading year axis. Errors are clustered by ordered pair.
    """
    labor_force = jax.vmap(lambda year: year.searchers)(panel).sum(axis=(2, 3), keepdims=True)
    tables = (-1, *panel.employed.shape[2:])
    regressor = jax.vmap(lambda year: year.log_net_income)(panel)
    return fit_poisson((panel.employed / labor_force).reshape(tables), regressor.reshape(1, *tables), weights)


@jit
def _ppml_by_zone(panels: CrossSection, weights: NDArray) -> PoissonFit:
    return jax.vmap(ppml)(panels, jnp.asarray(weights))


def ppml_by_zone(panels: CrossSection, weights: NDArray) -> list[ShapeEstimate]:
    """Estimate every zone in one batch."""
    fits, found = jax.device_get(_ppml_by_zone(panels, weights)), []
    for zone, residual in enumerate(fits.residual):
        if fits.converged[zone] and fits.identified[zone]:
            errors = np.sqrt([fits.covariance[zone, 0, 0], fits.jackknife_covariance[zone, 0, 0]])
            found.append(ShapeEstimate(fits.coefficients[zone, 0], *errors))
        else:
            cause = "The flows do not identify it" if not fits.identified[zone] else f"The residual is {residual:.3g}"
            found.append(ShapeEstimate(failure=f"{cause}. PPML needs commuters, on trips of different lengths."))
    return found


def wage_changes(wage: Float[NDArray, "year location"]) -> NDArray:
    """Return changes in the log minimum wage, relative to its mean over locations."""
    return np.diff(np.log(wage) - np.log(wage).mean(axis=1, keepdims=True), axis=0)


def amenity_changes(panel: CrossSection, shape: Array, skill: Array, housing_share: Array) -> Array:
    """Return changes in one skill's centred log workplace and residence amenities, by year, location and amenity."""

    def log_amenities(year: CrossSection) -> Array:
        scaling = scale_to_margins(shape * year.log_net_income[skill][None], year.searchers[skill][None])
        rent = housing_share * shape * jnp.log(year.housing_price(year.searchers, housing_share))
        both = year.centred(jnp.vstack([scaling.column_effects, scaling.row_effects + rent]))
        return jnp.where(scaling.converged, both.T, jnp.nan)

    return jnp.diff(jax.vmap(log_amenities)(panel), axis=0)


@jit
def _changes_and_slopes(panel: CrossSection, shape: Array, skill: Array, housing_share: Array) -> tuple[Array, Array]:
    return jax.jvp(lambda x: amenity_changes(panel, x, skill, housing_share), (shape,), (jnp.ones_like(shape),))


class Gmm:
    """One zone's moments: changes in amenities are uncorrelated with changes in the minimum wage (39, 40)."""

    def __init__(self, panel: CrossSection, size: int, skill: int, housing_share: float) -> None:
        """Take a panel with a leading year axis, of which the first `size` locations are real."""
        self.panel, self.size, self.skill, self.housing_share = jax.device_put(panel), size, skill, housing_share
        self.instrument = wage_changes(np.asarray(panel.wage)[:, skill, :size])
        self._on_grid = cache(self._evaluate)

    @property
    def varies(self) -> bool:
        """Whether the minimum wage ever moves differently in two locations."""
        return bool(np.any(np.abs(self.instrument) > 1e-9))

    def _evaluate(self, shape: float) -> NDArray:
        numbers: Any = map(np.asarray, (float(shape), self.skill, self.housing_share))
        found = np.array(_changes_and_slopes(self.panel, *numbers))
        return (found[:, :, : self.size] * self.instrument[..., None]).reshape(2, -1, 2)

    def moments(self, shape: float) -> NDArray:
        """Return the two moments of each location-year, stacked on their derivatives in the shape."""
        return self._on_grid(shape) if shape in _GRID else self._evaluate(shape)

    def strength(self, shape: float) -> float:
        """Return the F statistic that the moments move with the shape at all, as in a first stage."""
        slopes = self.moments(shape)[1]
        mean = slopes.mean(axis=0)
        return float(len(slopes) * mean @ np.linalg.lstsq(np.cov(slopes.T), mean)[0] / 2)

    def estimate(self, weights: NDArray | None = None) -> ShapeEstimate:
        """Estimate in two steps. `weights` reweights the location-years, and has mean 1."""
        count = self.instrument.size
        shares = np.full(count, 1 / count) if weights is None else weights / count

        def means(shape: float) -> NDArray:
            return shares @ self.moments(shape)

        outside = ShapeEstimate(failure=f"Its objective has no minimum between {_GRID[0]:g} and {_GRID[-1]:g}.")
        if np.isnan(first := _minimise(means, np.eye(2))):
            return outside
        each = self.moments(first)[0]
        second_moment = each.T @ (shares[:, None] * each)
        if not np.linalg.cond(second_moment) < _SINGULAR:
            return ShapeEstimate(failure="Its two moments are collinear. It needs more locations or years.")
        weighting = np.linalg.inv(second_moment)
        if np.isnan(final := _minimise(means, weighting)):
            return outside
        gap, slope = means(final)
        error = (count * slope @ weighting @ slope) ** -0.5
        return ShapeEstimate(final, error, first_step=first, j_statistic=count * gap @ weighting @ gap)


def _minimise(means: Callable[[float], NDArray], weighting: NDArray) -> float:
    """Return the lowest of the quadratic form's local minima within the grid, or NaN if it has none."""

    def product(shape: float, order: int = 1) -> float:
        found = means(shape)
        return found[0] @ weighting @ found[order]

    slopes = [product(shape) for shape in _GRID]
    brackets = [i for i in range(len(_GRID) - 1) if slopes[i] < 0 <= slopes[i + 1]]
    minima = [scipy.optimize.brentq(product, _GRID[i], _GRID[i + 1], xtol=1e-10) for i in brackets]
    return min(minima, key=lambda shape: product(shape, 0), default=np.nan)


def equal_shape_test(estimates: Sequence[float], std_errors: Sequence[float]) -> dict[str, float]:
    """Return the Wald test that independent estimates have one expectation."""
    values, precision = np.asarray(estimates), np.asarray(std_errors) ** -2.0
    pooled = precision @ values / precision.sum()
    statistic, freedom = precision @ (values - pooled) ** 2, len(values) - 1
    return {
        "pooled_estimate": pooled,
        "wald_statistic": statistic,
        "degrees_of_freedom": freedom,
        "p_value": chi_square.p_value(statistic, freedom),
    }
