"""The fundamentals of one commuting zone. Arrays over pairs are indexed (residence, workplace)."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from pydantic import Field

from jaxsearch.bounds import NON_NEGATIVE, POSITIVE, Bounds
from jaxsearch.errors import InputError
from jaxsearch.models.core.model import Axes, Model, parameter
from jaxsearch.settings import Settings

Scalar = Float[Array, ""]
Markets = Float[Array, "skill location"]
Flows = Float[Array, "skill residence workplace"]

_FRACTION = Bounds(0.0, 1.0, strict=True)
_CONSTANTS = {
    "frechet_shape": Bounds(1.0, strict=True),
    "housing_share": _FRACTION,
    "substitution_elasticity": POSITIVE,
    "returns_to_scale": POSITIVE,
    "matching_elasticity": _FRACTION,
}


class Numerics(Settings):
    """When Newton's method stops."""

    tolerance: float = Field(default=1e-11, gt=0, le=1e-6)
    """The largest accepted residual of the labour and housing equations, both in logs."""
    max_iterations: int = Field(default=100, ge=1)
    """The most Newton steps."""


class Baseline(eqx.Module):
    """The equilibrium before any change: where solves start, and who the incumbents are."""

    log_odds: Markets
    housing_price: Float[Array, " location"]
    wage: Markets
    employed: Flows
    unemployed_residents: Markets


def _as_floats(values: Any) -> Array:
    return jnp.asarray(values, dtype=float)


class Parameters(Model):
    """What the equations take as given. The paper's symbol opens each description."""

    wage: Markets = parameter("skill", "location", bounds=POSITIVE)
    """w, by workplace. The lowest skill's is the minimum wage."""
    benefit: Markets = parameter("skill", "location", bounds=NON_NEGATIVE)
    """R, by residence, in the wage's unit."""
    residence_amenity: Markets = parameter("skill", "location", bounds=POSITIVE)
    """T."""
    workplace_amenity: Markets = parameter("skill", "location", bounds=POSITIVE)
    """X."""
    productivity: Markets = parameter("skill", "location", bounds=POSITIVE)
    """A."""
    land: Float[Array, " location"] = parameter("location", bounds=POSITIVE)
    """D, the fixed supply of housing."""
    commuting_cost: Float[Array, "residence workplace"] = parameter("residence", "workplace", bounds=NON_NEGATIVE)
    """kappa: a commuter's utility is divided by 1 + kappa."""
    labor_force: Float[Array, " skill"] = parameter("skill", bounds=POSITIVE)
    """L."""
    separation_rate: Float[Array, " skill"] = parameter("skill", bounds=POSITIVE)
    """xi."""
    matching_efficiency: Float[Array, " skill"] = parameter("skill", bounds=POSITIVE)
    """Omega."""
    recruiters_per_vacancy: Float[Array, " skill"] = parameter("skill", bounds=POSITIVE)
    """r."""
    frechet_shape: Scalar = eqx.field(converter=_as_floats)
    """epsilon: the higher it is, the less tastes for places differ."""
    housing_share: Scalar = eqx.field(default=0.4, converter=_as_floats)
    """1 - beta."""
    substitution_elasticity: Scalar = eqx.field(default=2.0, converter=_as_floats)
    """sigma, between skills. The CES exponent is 1 - 1 / sigma."""
    returns_to_scale: Scalar = eqx.field(default=1.0, converter=_as_floats)
    """The paper has 1."""
    matching_elasticity: Scalar = eqx.field(default=0.5, converter=_as_floats)
    """eta."""
    pair_amenity: Flows | None = None
    """A further factor in the appeal of each pair, which may be 0. It makes the baseline match every flow."""
    present: Bool[Array, " location"] | None = None
    """False at the empty locations that pad a zone to the size of others."""
    baseline: Baseline | None = None
    """Without one, solves start from a guess and the incumbents are the solution's own workers."""
    skills: tuple[str, ...] = eqx.field(default=(), static=True)
    locations: tuple[str, ...] = eqx.field(default=(), static=True)
    numerics: Numerics = eqx.field(default=Numerics(), static=True, converter=Numerics.of)

    def __post_init__(self) -> None:
        for name in self.domains():
            object.__setattr__(self, name, _as_floats(getattr(self, name)))
        if self.wage.ndim != 2:
            raise InputError(f"wage has shape {self.wage.shape}; it needs one axis for skills and one for locations.")
        for name, count in zip(("skills", "locations"), self.wage.shape, strict=True):
            object.__setattr__(self, name, tuple(getattr(self, name)) or tuple(map(str, range(count))))
        for name, domain in self.domains().items():
            if (found := getattr(self, name).shape) != (shape := tuple(len(self.labels[x]) for x in domain.axes)):
                raise InputError(f"{name} has shape {found}; it must be {shape}, by {' and '.join(domain.axes)}.")

    @property
    def labels(self) -> Axes:
        """The skills, and the locations under each of their three names."""
        return {"skill": self.skills} | dict.fromkeys(("location", "residence", "workplace"), self.locations)

    @property
    def inhabited(self) -> Bool[Array, " location"]:
        """Marks the locations that are not padding."""
        return jnp.ones(self.land.shape, dtype=bool) if self.present is None else self.present

    @property
    def ces_exponent(self) -> Scalar:
        """The exponent on each skill's employment in production."""
        return 1 - 1 / self.substitution_elasticity

    def validate(self) -> None:
        """Raise `InputError` at the first parameter outside its domain."""
        super().validate()
        for name, bounds in _CONSTANTS.items():
            if not bounds.contains(value := np.asarray(getattr(self, name))):
                raise InputError(f"{name} is {value:g}; it must be {bounds}.")
        if np.asarray(self.returns_to_scale) > 1 or np.asarray(self.substitution_elasticity) == 1:
            raise InputError("returns_to_scale must be at most 1, and substitution_elasticity cannot be exactly 1.")
