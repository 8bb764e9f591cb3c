"""The parameters of the zones model, with the symbols of Sidibé (2011, essay 2).

Workers live in continuous time and firms in years. A is the centre, Z the zone and C the rest of the country.
"""

from collections.abc import Sequence
from typing import Any, Literal, get_args

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from pydantic import Field

from jaxsearch.bounds import NON_NEGATIVE, POSITIVE, UNIT, Bounds
from jaxsearch.errors import InputError, suggest
from jaxsearch.models.core.declared import fill
from jaxsearch.models.core.model import Axes, Model, parameter
from jaxsearch.models.zones.estimation.spells import Spells
from jaxsearch.settings import Settings

OfferSource = Literal["given", "from_earnings", "posted"]
LOCATIONS, PLACES = ("A", "Z"), ("A", "Z", "C")
STATUSES, ROUTES = ("unemployed", "employed"), ("AA", "AZ", "C")

Scalar = Float[Array, ""]
ByCell = Float[Array, "market skill"]
ByLocation = Float[Array, "market location"]
_CELL = ("market", "skill")
_SCHEDULE = (1.0,) * 5 + (0.6,) * 3 + (0.4,) * 3 + (0.2,) * 3


class Numerics(Settings):
    """The wage grid and the tolerances of the zones solver."""

    wage_bins: int = Field(default=24, ge=2, le=1024)
    """Equal bins between the minimum and the maximum wage. The tables that have a `bin` column must agree."""
    tolerance: float = Field(default=1e-10, ge=1e-13, le=1e-4)
    """The largest accepted residual of each part of the solve."""
    max_iterations: int = Field(default=300, ge=1)
    """The most passes of each fixed point."""


class Parameters(Model):
    """The primitives of some independent markets. Shares by bin are scaled to sum to one where they are used."""

    minimum_wage: Scalar = parameter(bounds=POSITIVE, default=1.0)
    """The bottom of the wage grid, for each period."""
    maximum_wage: Scalar = parameter(bounds=POSITIVE, default=3.4)
    """The top of the wage grid. Higher wages count as in the last bin."""
    commuting_toll: Scalar = parameter(bounds=NON_NEGATIVE, default=0.05)
    """Paid each period for working across the border of the zone (psi_0)."""
    commuting_cost: Scalar = parameter(bounds=NON_NEGATIVE, default=0.008)
    """Paid each period for each kilometre between home and work (psi_1)."""
    distances: Array = parameter("market", "route", bounds=NON_NEGATIVE, default=(3.0, 8.0, 150.0))
    """Within the centre, from the centre to the zone, and to the outside. A `distances` table replaces them."""
    moving_cost: Scalar = parameter(bounds=NON_NEGATIVE, default=0.02)
    """A household's move costs this times log(1 + km) exp(floor_area^(1/3)), in logit units."""
    floor_area: Scalar = parameter(bounds=POSITIVE, default=60.0)
    """The size of a dwelling in square metres, which scales the cost of moving."""
    prospect_weight: Scalar = parameter(default=1.0)
    """The weight of offer rates in the choice of a residence (rho)."""
    move_opportunity_rate: Scalar = parameter(bounds=NON_NEGATIVE, default=0.012)
    """The rate at which a household gets to choose its residence again (nu)."""
    bandwidth: Scalar = parameter(bounds=POSITIVE, default=0.25)
    """The bandwidth of the kernel estimate of earnings, in the unit of wages."""
    payroll_tax: Scalar = parameter(bounds=NON_NEGATIVE, default=0.4)
    """The tax rate on wages."""
    corporate_tax: Scalar = parameter(bounds=UNIT, default=0.33)
    """The tax rate on gross profit."""
    business_tax: Scalar = parameter(bounds=NON_NEGATIVE, default=0.03)
    """The tax rate on a firm's capital."""
    relief_scale: Scalar = parameter(bounds=UNIT, default=1.0)
    """Multiplies `relief_schedule`. 0 is no policy."""
    relief_schedule: Float[Array, " year"] = parameter("year", bounds=UNIT, default=_SCHEDULE)
    """The share of each tax that is forgiven, by year in the zone."""
    size_cap: Scalar = parameter(bounds=POSITIVE, default=50.0)
    """A firm with more workers gets no relief."""
    wage_cap_ratio: Scalar = parameter(bounds=POSITIVE, default=1.4)
    """Payroll relief stops at this multiple of the minimum wage."""
    profit_cap: Scalar = parameter(bounds=POSITIVE, default=100.0)
    """Corporate relief stops where a third of yearly gross profit exceeds this."""
    business_cap: Scalar = parameter(bounds=POSITIVE, default=337.713)
    """Business relief stops where 3% of capital exceeds this."""
    cap_smoothing: Scalar = parameter(bounds=POSITIVE, default=0.05)
    """The width of the logistic step at each cap, as a share of the cap."""
    capital_scale: Scalar = parameter(bounds=NON_NEGATIVE, default=20.0)
    """A firm's capital is this times productivity^capital_exponent agglomeration^(1 - capital_exponent)."""
    capital_exponent: Scalar = parameter(bounds=UNIT, default=0.7)
    """The elasticity of a firm's capital to its own productivity (theta)."""
    relocation_cost: Scalar = parameter(bounds=NON_NEGATIVE, default=0.06)
    """A firm's cost of moving, as a share of its capital."""
    relocation_fixed_cost: Scalar = parameter(bounds=NON_NEGATIVE, default=180.0)
    """The part of a firm's cost of moving that is the same for all."""
    discount_factor: Scalar = parameter(bounds=Bounds(0.0, 1.0, strict=True), default=0.9)
    """The firms' yearly discount factor (beta)."""
    periods_per_year: Scalar = parameter(bounds=POSITIVE, default=12.0)
    """How many of the workers' periods make a year."""
    firm_taste_scale: Scalar = parameter(bounds=POSITIVE, default=60.0)
    """The logit scale of a firm's choice of a location, in money."""
    wage_taste_scale: Scalar = parameter(bounds=POSITIVE, default=15.0)
    """The logit scale of a firm's choice of a wage and of its claims, in money."""
    firm_elasticity: Scalar = parameter(bounds=NON_NEGATIVE, default=0.3)
    """The elasticity of a location's offer rates to its number of firms (eta), when offers are posted."""
    neighbourhood_effect: ByLocation = parameter("market", "location", default=0.0)
    """The appeal of a residence (xi), against the outside. It is not read if `count` is given."""
    agglomeration: ByLocation = parameter("market", "location", bounds=POSITIVE)
    """What a location adds to each worker's output (mu)."""
    job_destruction: ByCell = parameter(*_CELL, bounds=POSITIVE)
    """The rate at which jobs end (delta)."""
    outside_population: ByCell = parameter(*_CELL, bounds=POSITIVE)
    """The number of workers in the rest of the country (m_C)."""
    outside_unemployment: ByCell = parameter(*_CELL, bounds=UNIT)
    """Their unemployment rate (u_C)."""
    type_intercept: ByCell = parameter(*_CELL, default=0.0)
    """The constant in the logit of a latent skill."""
    type_education: ByCell = parameter(*_CELL, default=0.0)
    """That logit's slope in education."""
    type_female: ByCell = parameter(*_CELL, default=0.0)
    """Its shift for women."""
    offer_rate: Array = parameter(*_CELL, "status", "workplace", "residence", bounds=NON_NEGATIVE)
    """The rate at which firms of a workplace reach the residents of a place (lambda)."""
    firms: Array = parameter(*_CELL, "location", bounds=POSITIVE)
    """The number of firms (N). Under `posted`, the counts at which `offer_rate` holds."""
    offer_share: Array = parameter(*_CELL, "location", "bin", bounds=NON_NEGATIVE)
    """The distribution of wage offers in the centre and in the zone (f_A and f_Z), under `given`."""
    outside_offer_share: Array = parameter(*_CELL, "bin", bounds=NON_NEGATIVE)
    """The distribution of wage offers from outside (f_C)."""
    earnings_share: Array = parameter(*_CELL, "bin", bounds=NON_NEGATIVE)
    """The distribution of earnings outside (g_C)."""
    count: Array = parameter(*_CELL, "status", "origin", "destination", bounds=NON_NEGATIVE, default=0.0)
    """Households by their choice of a residence, stayers included."""
    population: Array = parameter(*_CELL, "location", bounds=NON_NEGATIVE, default=0.0)
    """The number of residents. It is read only where nobody ever moves or leaves."""
    productivity: Array = parameter(*_CELL, "firm_type", bounds=POSITIVE)
    """A type of firm's own output for each worker (p)."""
    mass: Array = parameter(*_CELL, "firm_type", bounds=NON_NEGATIVE)
    """The number of firms of each type."""
    spells: Spells | None
    held_earnings: Array | None
    """g by market, skill, workplace and bin, in place of the kernel estimate under the prior chances of each skill."""
    markets: tuple[str, ...] = eqx.field(static=True)
    skills: tuple[str, ...] = eqx.field(static=True)
    firm_types: tuple[str, ...] = eqx.field(static=True)
    offer_source: OfferSource = eqx.field(static=True)
    from_moves: bool = eqx.field(static=True)
    """Whether the neighbourhood effects are those that reproduce `count`."""
    numerics: Numerics = eqx.field(static=True)

    def __init__(
        self,
        markets: Sequence[str],
        skills: Sequence[str],
        *,
        firm_types: Sequence[str] = (),
        spells: Spells | None = None,
        numerics: Numerics | dict[str, Any] | None = None,
        **values: Any,
    ) -> None:
        """Give each parameter by name, as anything that broadcasts to its axes, and `offer_source`."""
        self.markets, self.skills, self.firm_types = (tuple(map(str, x)) for x in (markets, skills, firm_types))
        self.spells, self.numerics, self.from_moves = spells, Numerics.of(numerics), "count" in values
        self.held_earnings = None
        self.offer_source = values.pop("offer_source", "given")
        unused = {} if self.offer_source == "given" else {"offer_share": 1.0}
        unused |= {} if firm_types else {"productivity": 1.0, "mass": 0.0}
        # The schedule's length gives the labels of the years.
        self.relief_schedule = jnp.atleast_1d(jnp.asarray(values.get("relief_schedule", _SCHEDULE), dtype=float))
        fill(self, unused | values, broadcast=True)

    @property
    def labels(self) -> Axes:
        return dict.fromkeys(("workplace", "residence", "origin", "destination"), PLACES) | {
            "market": self.markets,
            "skill": self.skills,
            "firm_type": self.firm_types,
            "location": LOCATIONS,
            "status": STATUSES,
            "route": ROUTES,
            "bin": tuple(map(str, range(self.numerics.wage_bins))),
            "year": tuple(str(year + 1) for year in range(self.relief_schedule.shape[-1])),
        }

    def validate(self) -> None:
        super().validate()
        for name, labels in (("markets", self.markets), ("skills", self.skills)):
            if not labels or len(set(labels)) < len(labels):
                raise InputError(f"{name} must have at least one name, and none twice.")
        if self.offer_source not in get_args(OfferSource):
            known = suggest(self.offer_source, get_args(OfferSource))
            raise InputError(f"offer_source is {self.offer_source!r}. {known}")
        if float(self.maximum_wage) <= float(self.minimum_wage):
            raise InputError(f"maximum_wage must be above minimum_wage ({float(self.minimum_wage):g}).")
        if self.offer_source == "from_earnings" and self.spells is None:
            raise InputError('offer_source = "from_earnings" needs spells.')
        if self.offer_source == "posted" and (self.from_moves or not self.firm_types):
            raise InputError('offer_source = "posted" needs firm_types, and neighbourhood effects in place of moves.')
        for name in ("offer_share", "outside_offer_share", "earnings_share", *(["mass"] if self.firm_types else [])):
            self._refuse(np.asarray(getattr(self, name)).sum(-1) == 0, f"{name} is 0 throughout. Make some positive.")
        rates = np.asarray(self.offer_rate)
        unreached = rates[:, :, 0, :2].sum(-1) == 0
        self._refuse(unreached, "its firms reach no unemployed worker anywhere. Make such an offer_rate positive.")
        closed = (float(self.move_opportunity_rate) == 0) & (rates[:, :, :, 2, :2].sum(2) == 0)
        fix = "Raise move_opportunity_rate or the offer rates from C"
        arriving = (rates[:, :, :, :2, 2].sum((2, 3)) > 0)[..., None]
        self._refuse(closed & arriving, f"people are hired from C and nobody leaves, so it grows for ever. {fix}.")
        unknown = closed & (np.asarray(self.population) == 0)
        self._refuse(unknown, f"nobody moves or leaves, so nothing sets its size. {fix}, or give `populations`.")
        empty = (float(self.move_opportunity_rate) == 0) & ~closed & ~arriving
        self._refuse(empty, "people leave and nobody arrives. Raise move_opportunity_rate or the offer rates to C.")
        if self.from_moves and len(none := np.argwhere(np.asarray(self.count).sum((1, 2, 3)) == 0)):
            raise InputError(
                f"In the moves of market {self.markets[none[0, 0]]!r} nobody chooses {PLACES[none[0, 1]]}, so no "
                "finite neighbourhood effects fit them. List stayers too."
            )

    def _refuse(self, faulty: np.ndarray, message: str) -> None:
        if len(cells := np.argwhere(faulty)):
            axes = zip((*_CELL, "location"), cells[0], strict=False)
            raise InputError(f"In {', '.join(f'{axis} {self.labels[axis][i]!r}' for axis, i in axes)}: {message}")

    @property
    def bin_width(self) -> Scalar:
        """The width of a wage bin (h)."""
        return (self.maximum_wage - self.minimum_wage) / self.numerics.wage_bins

    @property
    def wages(self) -> Float[Array, " bin"]:
        """The centres of the bins."""
        return self.minimum_wage + self.bin_width * (np.arange(self.numerics.wage_bins) + 0.5)

    def by_skill(self, values: Array) -> Array:
        """Repeat values by market for each skill."""
        return jnp.repeat(values[:, None], len(self.skills), axis=1)

    def bin_of(self, wage: Any) -> Array:
        """Return the bin of each wage. One that is off the grid takes the nearest."""
        place = jnp.floor((wage - self.minimum_wage) / self.bin_width)
        return jnp.clip(place, 0, self.numerics.wage_bins - 1).astype(int)

    def commuting_distances(self) -> Float[Array, "market residence workplace"]:
        """Return the length of each commute within the market."""
        return self.distances[:, :1, None] * np.diag([1.0, 0.0]) + self.distances[:, 1:2, None] * (1 - np.eye(2))

    def commuting_costs(self) -> Float[Array, "market residence workplace"]:
        """Return the cost of each commute within the market (psi)."""
        return self.commuting_cost * self.commuting_distances() + self.commuting_toll * (1 - np.eye(2))


def shares(values: Array) -> Array:
    """Scale the last axis to sum to one."""
    return values / values.sum(-1, keepdims=True)
