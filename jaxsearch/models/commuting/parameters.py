"""The fundamentals of one commuting zone. Arrays over pairs are indexed (residence, workplace)."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from pydantic import Field

from jaxsearch.bounds import NON_NEGATIVE, POSITIVE, Bounds
from jaxsearch.errors import InputError
from jaxsearch.models.core.declared import fill
from jaxsearch.models.core.model import Axes, Model, constant, parameter
from jaxsearch.settings import Settings

Scalar = Float[Array, ""]
Markets = Float[Array, "skill location"]
Flows = Float[Array, "skill residence workplace"]

_FRACTION = Bounds(0.0, 1.0, strict=True)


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


class Parameters(Model):
    """What the equations take as given. The paper's symbols are in brackets."""

    wage: Markets = parameter("skill", "location", bounds=POSITIVE)
    """The wage at each workplace (w). The lowest skill's is the minimum wage."""
    benefit: Markets = parameter("skill", "location", bounds=NON_NEGATIVE)
    """The income of the unemployed at each residence (R), in the wage's unit."""
    residence_amenity: Markets = parameter("skill", "location", bounds=POSITIVE)
    """The appeal of living in a location (T)."""
    workplace_amenity: Markets = parameter("skill", "location", bounds=POSITIVE)
    """The appeal of working there (X)."""
    productivity: Markets = parameter("skill", "location", bounds=POSITIVE)
    """Each skill's weight in a location's production (A)."""
    land: Float[Array, " location"] = parameter("location", bounds=POSITIVE)
    """The fixed supply of housing (D)."""
    commuting_cost: Float[Array, "residence workplace"] = parameter("residence", "workplace", bounds=NON_NEGATIVE)
    """A commuter's utility is divided by 1 plus this cost (kappa)."""
    labor_force: Float[Array, " skill"] = parameter("skill", bounds=POSITIVE)
    """The number of workers (L)."""
    separation_rate: Float[Array, " skill"] = parameter("skill", bounds=POSITIVE)
    """The rate at which jobs end (xi)."""
    matching_efficiency: Float[Array, " skill"] = parameter("skill", bounds=POSITIVE)
    """The factor in the matching function (Omega)."""
    recruiters_per_vacancy: Float[Array, " skill"] = parameter("skill", bounds=POSITIVE)
    """The workers that it takes to keep a vacancy open (r)."""
    frechet_shape: Scalar = constant(Bounds(1.0, strict=True))
    """The shape of tastes for places (epsilon). The higher it is, the less they differ."""
    housing_share: Scalar = constant(_FRACTION, default=0.4)
    """The share of income spent on housing (1 - beta)."""
    substitution_elasticity: Scalar = constant(POSITIVE, default=2.0)
    """The elasticity of substitution between skills in production (sigma). It cannot be exactly 1."""
    returns_to_scale: Scalar = constant(POSITIVE, default=1.0)
    """The returns to scale of production in all skills together, at most 1."""
    matching_elasticity: Scalar = constant(_FRACTION, default=0.5)
    """The elasticity of matches in the number of unemployed searchers (eta)."""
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
        if len(shape := np.shape(self.wage)) != 2:
            raise InputError(f"wage has shape {shape}; it needs one axis for skills and one for locations.")
        for name, count in zip(("skills", "locations"), shape, strict=True):
            object.__setattr__(self, name, tuple(getattr(self, name)) or tuple(map(str, range(count))))
        fill(self, {name: getattr(self, name) for name in self.domains()})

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
        if np.asarray(self.returns_to_scale) > 1 or np.asarray(self.substitution_elasticity) == 1:
            raise InputError("returns_to_scale must be at most 1, and substitution_elasticity cannot be exactly 1.")
