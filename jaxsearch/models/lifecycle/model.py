"""The life-cycle model as users and the shared machinery see it."""

from collections.abc import Mapping
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsearch.errors import InputError, listing
from jaxsearch.models.core.model import Axes, Outcomes, evaluate_outcomes, solve
from jaxsearch.models.lifecycle import diagnostics, outcomes
from jaxsearch.models.lifecycle.decomposition import decompose
from jaxsearch.models.lifecycle.equations import stationary_terms
from jaxsearch.models.lifecycle.parameters import Parameters, no_start
from jaxsearch.models.lifecycle.solve import LifecycleSolution, stationary_equilibrium

MAX_WEALTH_POINTS = 400
# A neighbourhood this close to the quota, with a permit price this small, may be about to bind or to go slack.
_NEARLY_BINDING = 1e-4


class Lifecycle(Parameters):
    """Overlapping generations who choose a neighbourhood, a tenure and their saving (Sidibé, 2011, essay 3)."""

    __init__ = Parameters.__init__

    def solve(self) -> LifecycleSolution:
        """Return the stationary equilibrium. This works under `jit`, `vmap`, `grad` and `jacfwd`."""
        return stationary_equilibrium(self)

    def outcomes(self, solution: LifecycleSolution) -> dict[str, Outcomes]:
        terms = stationary_terms(self, solution.unknowns)
        period = (self, solution.unknowns, terms, solution.period)
        return {
            "summary": Outcomes((), outcomes.summary(*period)),
            "aggregates": Outcomes(("name",), {"value": jnp.stack(list(outcomes.aggregates(*period).values()))}),
            "neighbourhoods": Outcomes(("neighbourhood",), outcomes.neighbourhoods(*period)),
            "ages": Outcomes(("age",), outcomes.ages(self, terms, solution)),
            "decomposition": Outcomes(("age",), decompose(self, terms, solution)),
        }

    @property
    def labels(self) -> Axes:
        return {**super().labels, "name": outcomes.AGGREGATES}

    def validate(self) -> None:
        super().validate()
        if problem := diagnostics.unmatched_supply(self):
            raise InputError(problem)

    def hold(self, solution: LifecycleSolution, changing: Mapping[str, Array]) -> Self:
        """Start from the baseline, which matters if there are several equilibria.

        A scenario that changes `world_interest_rate` opens a closed economy, from the rate that it had.
        """
        rate = (1 + jnp.exp(solution.unknowns.log_rate)) ** (1 / self.calendar.years) - 1
        return self.replace(
            start=jax.tree.map(lambda x: jnp.where(solution.converged, x, jnp.nan), solution.unknowns),
            world_interest_rate=jnp.where(self.is_open, self.world_interest_rate, rate),
            is_open=self.is_open | ("world_interest_rate" in changing),
        )

    @property
    def grid_tolerance(self) -> float:
        return self.numerics.grid_tolerance or super().grid_tolerance

    def grid_sizes(self) -> dict[str, int]:
        return {"wealth_points": self.numerics.wealth_points} if self.numerics.grid_tolerance else {}

    def finer(self) -> Self | None:
        points = 2 * self.numerics.wealth_points - 1
        if not self.numerics.grid_tolerance or points > MAX_WEALTH_POINTS:
            return None
        numerics = self.numerics.model_copy(update={"wealth_points": points})
        return self.replace(numerics=numerics, start=no_start(len(self.neighbourhoods), len(self.education), numerics))

    def error_floors(self) -> Mapping[str, float]:
        # `value` mixes aggregates of every size, some of them 0 by construction.
        floors = dict.fromkeys(("ability", "birth_neighbourhood", "bequest", "education", "value"), 1.0)
        small = (
            "budget",
            "bequest_tax_revenue",
            "permit_price",
            "price_spread",
            "social_capital_spread",
            "segregation",
        )
        return floors | dict.fromkeys((*small, "wealth", "ownership_rate", "low_education_share"), 0.1)

    def size_advice(self) -> str:
        return "Group the neighbourhoods with numerics.neighbourhood_types, or lower numerics.wealth_points."

    def explain_failure(self, solution: LifecycleSolution) -> str:
        residual, numerics = float(solution.residual), self.numerics
        if self.diversity_quota > 0 and not residual <= numerics.tolerance:
            free = solve(self.replace(diversity_quota=jnp.zeros_like(self.diversity_quota)))
            share = float(free.period.census.population @ free.period.census.low_education_share)
            if free.converged and (problem := diagnostics.quota_too_high(float(self.diversity_quota), share)):
                return problem
        specific = diagnostics.lost_mass(solution.period) or diagnostics.unaffordable(self, solution.period)
        general = diagnostics.unconverged(
            residual, int(solution.iterations), numerics.max_iterations, numerics.tolerance
        )
        if specific and residual <= numerics.tolerance:
            return specific
        return f"{general} At the last prices tried: {specific}" if specific else general

    def warnings(self, solution: LifecycleSolution) -> list[str]:
        values = np.asarray(evaluate_outcomes(self, solution)["aggregates"].values[0])
        totals = dict(zip(outcomes.AGGREGATES, values, strict=True))
        found = diagnostics.overflow(self, totals["grid_overflow"] / totals["output"])
        return found + diagnostics.unfunded_schools(self, np.asarray(solution.unknowns.school_spending))

    def kinks(self, solution: LifecycleSolution) -> list[str]:
        slack = np.asarray(solution.period.census.low_education_share) - float(self.diversity_quota)
        edge = np.maximum(slack, np.asarray(solution.unknowns.permit_price)) < _NEARLY_BINDING
        if not (self.diversity_quota > 0 and edge.any()):
            return []
        return [
            f"The quota only just binds, or only just fails to, in {listing(np.array(self.neighbourhoods)[edge])}. "
            "Outcomes have a kink there, and the derivative holds on one side only."
        ]
