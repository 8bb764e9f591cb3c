"""The mobility model as users and the shared machinery see it."""

from collections.abc import Mapping
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.sparse.csgraph import connected_components

from jaxsearch.errors import listing
from jaxsearch.models.core.model import Outcomes
from jaxsearch.models.mobility.outcomes import GRID_DEFECT_LIMIT, MobilitySolution, steady_state
from jaxsearch.models.mobility.parameters import MAX_COST_POINTS, MAX_VALUE_POINTS, Guess, Parameters
from jaxsearch.models.mobility.solve.bellman import TIE

PERCENTILES = (10, 25, 50, 75, 90)
WAGE_SOURCES = ("local_ue", "local_ee", "migrant_ue", "migrant_ee")


class Mobility(Parameters):
    """Search on and off the job across cities, with spatial frictions and moving costs (Schmutz and Sidibé, 2017)."""

    __init__ = Parameters.__init__

    def solve(self) -> MobilitySolution:
        """Return the steady state. This works under `jit`, `vmap`, `grad` and `jacfwd`."""
        return steady_state(self)

    def outcomes(self, solution: MobilitySolution) -> dict[str, Outcomes]:
        quantiles = solution.wage_quantiles(jnp.array(PERCENTILES) / 100).T
        cities = _fields(solution, "population_share", "unemployment_rate", "reservation_wage", "benefit", "amenity")
        cities |= _fields(solution, "unemployment_value", "mean_wage")
        if self.population_observed:
            cities |= _fields(solution, "net_migration_rate")
        cities |= {f"wage_p{level}": wage for level, wage in zip(PERCENTILES, quantiles, strict=True)}
        cities |= {f"wage_from_{name}": part for name, part in zip(WAGE_SOURCES, solution.wage_parts, strict=True)}
        pairs = _fields(solution, "ue_rate", "ee_rate", "ue_mean_wage", "ee_mean_wage")
        return {
            "aggregates": self._aggregates(solution),
            "cities": Outcomes(("city",), cities),
            "pairs": Outcomes(("origin", "destination"), pairs),
        }

    def _aggregates(self, solution: MobilitySolution) -> Outcomes:
        unemployed = solution.population_share * solution.unemployment_rate
        employed = solution.population_share - unemployed
        away = ~jnp.eye(len(self.cities), dtype=bool)
        ue_movers = away * unemployed[:, None] * solution.ue_rate
        ee_movers = away * employed[:, None] * solution.ee_rate
        subsidised = ue_movers * self.subsidy_rate_unemployed + ee_movers * self.subsidy_rate_employed
        value = unemployed @ solution.unemployment_value + employed @ solution.mean_job_value
        columns = {
            "unemployment_rate": unemployed.sum(),
            "mean_wage": employed @ solution.mean_wage / employed.sum(),
            "mobility_rate": ue_movers.sum() + ee_movers.sum(),
            "mobility_rate_unemployed": ue_movers.sum() / unemployed.sum(),
            "mobility_rate_employed": ee_movers.sum() / employed.sum(),
            "welfare": self.discount_rate * value,
            "subsidy_cost": jnp.sum(subsidised * self.moving_cost),
        }
        return Outcomes((), columns)

    def hold(self, solution: MobilitySolution, changing: Mapping[str, Array]) -> Self:
        """Pin benefits, amenities and the population of disconnected groups; reservation wages and U respond.

        A city whose reservation wage is itself changed keeps that, and its benefit responds.
        """
        cut = self.amenity + self.amenity_cut - solution.amenity
        return self.replace(
            guess=_guess(solution),
            benefit=solution.benefit,
            amenity=solution.amenity,
            reservation_wage=solution.reservation_wage,
            population=solution.population_share,
            benefit_given=~jnp.asarray(changing.get("reservation_wage", np.zeros(len(self.cities), bool))),
            any_benefit_given=True,
            amenity_cut=cut if self.amenities == "congestion" else jnp.zeros_like(cut),
            amenities="given",
        )

    def starting_from(self, solution: MobilitySolution) -> Self:
        return self.replace(guess=_guess(solution))

    def static_options(self) -> Mapping[str, tuple[str, ...]]:
        return {"amenities": ("given", "congestion", "equalized")}

    @property
    def grid_tolerance(self) -> float:
        return self.numerics.grid_tolerance

    def grid_sizes(self) -> dict[str, int]:
        return {"value_points": self.numerics.value_points, "cost_points": self.numerics.cost_points}

    def size_advice(self) -> str:
        return "Lower numerics.value_points or numerics.cost_points, or merge cities."

    def finer(self) -> Self | None:
        if self.numerics.value_points >= MAX_VALUE_POINTS:
            return None
        sizes = {
            "value_points": min(2 * self.numerics.value_points, MAX_VALUE_POINTS),
            "cost_points": min((3 * self.numerics.cost_points + 1) // 2, MAX_COST_POINTS),
        }
        return self.replace(numerics=self.numerics.model_copy(update=sizes))

    def error_floors(self) -> Mapping[str, float]:
        wage = 0.1 * float(self.wage_range)
        floors = dict.fromkeys(("reservation_wage", "benefit", "amenity", "welfare"), wage)
        floors |= {f"wage_from_{name}": 0.1 * wage for name in WAGE_SOURCES}
        floors |= dict.fromkeys(("ue_rate", "ee_rate", "population_share"), 1e-6)
        # A net flow is the difference of two gross ones, of a few percent a year.
        floors["net_migration_rate"] = 0.02
        return floors | {"unemployment_value": wage / float(self.discount_rate)}

    def explain_failure(self, solution: MobilitySolution) -> str:
        tolerance = self.numerics.tolerance
        for part, residual in (("workers' values", solution.value_residual), ("job flows", solution.flow_residual)):
            if np.isnan(residual):
                return (
                    f"The {part} became undefined. This happens when nobody would accept any job in some city: "
                    "compare its benefit, amenity and minimum wage with the wages it offers."
                )
            if residual > tolerance:
                return (
                    f"The {part} stopped at a residual of {float(residual):.3g}, above numerics.tolerance "
                    f"({tolerance:g}). Raise numerics.max_iterations (now {self.numerics.max_iterations})."
                )
        return (
            f"The grids are too coarse: their defect is {float(solution.grid_defect):.3g}, above {GRID_DEFECT_LIMIT}. "
            "Raise numerics.value_points, or numerics.cost_points if moving costs differ widely."
        )

    def warnings(self, solution: MobilitySolution) -> list[str]:
        found, cities = [], np.array(self.cities)
        value, scale = np.asarray(solution.unemployment_value), float(self.wage_range)
        cost = np.asarray(self.moving_cost) * (1 - np.asarray(self.subsidy_rate_unemployed))
        if broken := int(np.sum(value[None, :] - cost - value[:, None] > 1e-6 * scale)):
            found.append(
                f"{broken} of {value.size * (value.size - 1)} pairs break the no-free-move condition: their unemployed "
                'would gain by moving without a job, which the model rules out. amenities = "congestion" restores it.'
            )
        flows = np.asarray(solution.ue_rate) + np.asarray(solution.ee_rate)
        if not self.population_observed and (groups := connected_components(flows > 0, connection="weak")[0]) > 1:
            found.append(
                f"Nobody moves between {groups} groups of cities, so the model does not determine their sizes. Each "
                "keeps its share of the baseline, or of the `population` column (equal shares without it)."
            )
        if (empty := np.asarray(solution.population_share) < 1e-8).any():
            found.append(f"Almost nobody lives in {listing(cities[empty])}; wages there describe almost no one.")
        return found

    def rough_outcomes(self) -> tuple[str, ...]:
        # Low quantiles lie among the thresholds of the unemployed, where the density of wages jumps.
        return ("wage_p10", "wage_p25")

    def kinks(self, solution: MobilitySolution) -> list[str]:
        gap = np.abs(np.asarray(solution.reservation_wage) - np.asarray(self.minimum_wage))
        if not (tied := int(np.sum(gap <= TIE * float(self.wage_range)))):
            return []
        return [
            f"The reservation wage equals the minimum wage in {tied} cities. Hiring there responds differently to a "
            "rise and to a fall, and the derivative is the mean of the two."
        ]


def _guess(solution: MobilitySolution) -> Guess:
    return Guess(**_fields(solution, *Guess._fields))


def _fields(solution: MobilitySolution, *names: str) -> dict[str, Array]:
    return {name: getattr(solution, name) for name in names}
