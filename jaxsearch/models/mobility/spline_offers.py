"""The mobility model with offers whose hazard is a spline in log wages, in place of the Beta law."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float
from numpy.typing import NDArray

from jaxsearch.bounds import POSITIVE
from jaxsearch.errors import InputError, listing
from jaxsearch.models.core.model import Axes, Domain, key_columns, parameter
from jaxsearch.models.mobility.estimation.sample import pack_left
from jaxsearch.models.mobility.model import PERCENTILES, Mobility
from jaxsearch.models.mobility.outcomes import MobilitySolution
from jaxsearch.models.mobility.parameters import ByCity
from jaxsearch.numerics.hazard_spline import SplineTable

BETA_SHAPES = ("offer_alpha", "offer_beta")
BUNCHING = 0.05
"""A quantile less than this share above the lowest wage marks a mass point there, which a smooth law cannot have."""
# Knots closer than this in logs would fit a spike, which no grid of job values resolves.
_SHORTEST_SEGMENT = 0.02
# The support reaches at least this multiple of the last knot, so that the offers above it do not form a spike.
_HEADROOM = 2.0
# Movers' jobs start at one value, where the density of wages jumps. A quantile that lies there converges slowly, and
# would alone double the grid. So errors in quantiles are measured against at least this multiple of the lowest wage.
_QUANTILE_FLOOR = 3.0


class SplineMobility(Mobility):
    """Offer rates count the offers at or above each city's first knot, its lowest wage in the data."""

    offer_knots: Float[Array, "city knot"]
    """Wages, increasing. A city with fewer segments repeats its last."""
    offer_hazard: Float[Array, "city segment"] = parameter("city", "segment", bounds=POSITIVE)
    """The percentage by which the share of better offers falls when the wage rises by 1%, between two knots."""
    offer_scale: ByCity = parameter("city", bounds=POSITIVE)
    """A factor on every wage that the city offers: 1, except in a scenario."""

    def __init__(self, model: Mobility, offer_knots: ArrayLike, offer_hazard: ArrayLike) -> None:
        """Take every other parameter from `model`."""
        for field in dataclasses.fields(Mobility):
            setattr(self, field.name, None if field.name in BETA_SHAPES else getattr(model, field.name))
        self.offer_knots = jnp.asarray(offer_knots, dtype=jnp.float64)
        self.offer_hazard = jnp.asarray(offer_hazard, dtype=jnp.float64)
        self.offer_scale = jnp.asarray(np.ones(len(self.cities)))

    @classmethod
    def domains(cls) -> dict[str, Domain]:
        return {name: domain for name, domain in super().domains().items() if name not in BETA_SHAPES}

    @property
    def labels(self) -> Axes:
        return {**super().labels, "segment": tuple(str(i + 1) for i in range(self.offer_hazard.shape[1]))}

    def replace(self, **fields: Any) -> Any:
        for name in fields.keys() & BETA_SHAPES:
            raise InputError(no_beta_shape(name))
        return super().replace(**fields)

    def validate(self) -> None:
        super().validate()
        floor, first = float(self.wage_floor), np.asarray(self.offer_knots)[:, 0]
        if not 0 < floor < first.min():
            raise InputError(
                f"wage_floor is {floor:g}. With spline offers it must be above 0 and below the lowest wage of every "
                f"city, the larger of its minimum and reservation wage: {first.min():g} in "
                f"{self.cities[first.argmin()]!r}. About half of that will do."
            )

    def offer_support(self) -> tuple[Array, Array]:
        highest = jnp.maximum(self.wage_ceiling, _HEADROOM * self.offer_knots[:, -1])
        return self.offer_scale * self.wage_floor, self.offer_scale * highest

    def offer_law(self) -> SplineTable:
        knots, cells = self.offer_scale[:, None] * self.offer_knots, min(8 * self.numerics.value_points, 1024)
        return SplineTable(knots, self.offer_hazard, *self.offer_support(), cells)

    def offers_below(self, share: Float[Array, "1 point"]) -> Float[Array, "city point"]:
        lowest, highest = (end[:, None] for end in self.offer_support())
        above = self.offer_law().survival(lowest + (highest - lowest) * share)
        return above[:, :1] - above

    def error_floors(self) -> Mapping[str, float]:
        floor = _QUANTILE_FLOOR * float(np.mean(np.asarray(self.offer_knots)[:, 0]))
        return {**super().error_floors(), **{f"wage_p{level}": floor for level in PERCENTILES}}

    def tables(self, solution: MobilitySolution) -> dict[str, pd.DataFrame]:
        knots = np.asarray(self.offer_scale)[:, None] * np.asarray(self.offer_knots)
        columns = {"wage_from": knots[:, :-1], "wage_to": knots[:, 1:], "offer_hazard": self.offer_hazard}
        offers = pd.DataFrame(key_columns(("city", "segment"), self.labels))
        offers = offers.assign(**{name: np.ravel(values) for name, values in columns.items()})
        return super().tables(solution) | {"offers": offers[offers["wage_to"] > offers["wage_from"]]}

    def warnings(self, solution: MobilitySolution) -> list[str]:
        lowest = np.maximum(np.asarray(self.minimum_wage), np.asarray(solution.reservation_wage))
        below = lowest < (1 - 1e-6) * np.asarray(self.offer_scale) * np.asarray(self.offer_knots)[:, 0]
        text = (
            f"Workers in {listing(np.array(self.cities)[below])} accept offers that lie below the lowest wage of the "
            "baseline, or did before offer_scale raised them. The data say nothing of such offers, so results there "
            "rest on the spline's extrapolation."
        )
        return super().warnings(solution) + [text] * bool(below.any())


def no_beta_shape(name: str) -> str:
    """Return the error for a change to a shape that spline offers do not have."""
    return (
        f'{name} is a shape of the Beta law, and with estimate.offers = "spline" there is none. Change offer_scale, '
        "which multiplies every offered wage, or offer_hazard, of which a lower value means better offers."
    )


def bunched_points(wage_points: NDArray, lowest_wage: NDArray) -> NDArray:
    """Count each city's first wage points that are too near its lowest wage to fit. One is always left."""
    near = np.sum(wage_points < (1 + BUNCHING) * lowest_wage[:, None], axis=1)
    return np.minimum(near, np.isfinite(wage_points).sum(axis=1) - 1)


def knot_points(wage_points: NDArray, lowest_wage: NDArray) -> NDArray:
    """Mark the wage points that end a segment: all that are fitted, except those just below the next."""
    fitted = np.arange(wage_points.shape[1])[None, :] >= bunched_points(wage_points, lowest_wage)[:, None]
    chosen, following = np.zeros_like(fitted), np.full(len(wage_points), np.inf)
    for i in reversed(range(wage_points.shape[1])):
        chosen[:, i] = fitted[:, i] & (np.log(following / wage_points[:, i]) >= _SHORTEST_SEGMENT)
        following = np.where(chosen[:, i], wage_points[:, i], following)
    return chosen


def place_knots(wage_points: NDArray, lowest_wage: NDArray) -> NDArray:
    """Return each city's knots: its lowest wage, then `knot_points`, with the last repeated to fill the row."""
    (points,) = pack_left(knot_points(wage_points, lowest_wage), wage_points)
    return np.fmax.accumulate(np.column_stack([lowest_wage, points]), axis=1)
