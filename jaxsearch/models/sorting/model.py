"""The sorting model: its steady state, and the tables made of it."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int
from numpy.typing import NDArray

from jaxsearch.errors import listing
from jaxsearch.models.core.model import Outcomes, evaluate_outcomes
from jaxsearch.models.sorting.dynamics.cycle import SERIES, STATISTICS, Sampling, simulate
from jaxsearch.models.sorting.dynamics.shocks import draw_histories
from jaxsearch.models.sorting.outcomes import steady_outcomes
from jaxsearch.models.sorting.parameters import Parameters
from jaxsearch.models.sorting.solve.steady_state import SteadyState, solve_steady_state


class Histories(NamedTuple):
    """Simulated business cycles. Every entry is NaN unless `converged`."""

    series: dict[str, Float[Array, "*history quarter"]]
    moments: dict[str, dict[str, Float[Array, "*history"]]]
    """By series, then by statistic, as in the `moments` table."""
    converged: Array


class Sorting(Parameters):
    """Workers of many skills meet firms of many technologies, in locations between which they can move."""

    if TYPE_CHECKING:
        # A type checker would otherwise derive a constructor from the fields.
        def __init__(self, locations: Sequence[str], **values: Any) -> None: ...

    def solve(self) -> SteadyState:
        """Return the steady state that slow adjustment reaches from `start`."""
        return solve_steady_state(self)

    def outcomes(self, solution: SteadyState) -> dict[str, Outcomes]:
        """Return the tables `aggregates`, `locations`, `workers`, `firms`, `matches` and `flows`."""
        return steady_outcomes(self, solution)

    def draw_shocks(self, periods: int, histories: int = 1, seed: int = 0) -> Int[NDArray, "history period"]:
        """Return paths of aggregate productivity, as states counted from 0. The first is that of a run's cycle."""
        return draw_histories(self, periods, seed, range(histories))

    def cycle(
        self, solution: SteadyState, shocks: Int[Array, "*history period"], burn_in: int = 0, hp_smoothing: float = 1e5
    ) -> Histories:
        """Run the economy from its steady state along those paths. This works under `jit`, `vmap` and `grad`."""
        found = simulate(self, solution, shocks, Sampling(burn_in, hp_smoothing))
        return Histories(
            {name: found.series[..., row] for row, name in enumerate(SERIES)},
            {
                name: {statistic: found.moments[..., row, column] for column, statistic in enumerate(STATISTICS)}
                for row, name in enumerate(SERIES)
            },
            found.converged,
        )

    def table_names(self) -> list[str]:
        """Return the tables that can get intervals."""
        return ["aggregates", "locations", "workers", "firms", "matches", "flows"]

    def hold(self, solution: SteadyState, changing: Mapping[str, Array]) -> Self:
        """Start scenarios from the baseline, unless the initial population is what they change."""
        afresh = jnp.any(changing["initial_population"]) if "initial_population" in changing else False
        return self.replace(start=jnp.where(afresh, 0.0, jax.lax.stop_gradient(solution.shares)))

    def tables(self, solution: SteadyState) -> dict[str, pd.DataFrame]:
        """Return a solution as DataFrames, with the locations' parameters and each type's place on its grid."""
        frames = {name: table.frame(self.labels) for name, table in evaluate_outcomes(self, solution).items()}
        count, inputs = len(self.locations), ("productivity", "amenity", "vacancy_cost_factor")
        frames["locations"] = frames["locations"].assign(**{name: np.asarray(getattr(self, name)) for name in inputs})
        frames["workers"]["skill"] = np.tile(self.skills, count)
        frames["firms"]["technology"] = np.tile(self.technologies, count)
        return frames

    def size_advice(self) -> str:
        """Name the settings to lower."""
        advice = "Lower numerics.worker_types or numerics.firm_types, or merge locations."
        return advice + " Without a `moves` table, memory grows with the locations and not their square." * (
            self.cost_factor.size > 1
        )

    def explain_failure(self, solution: SteadyState) -> str:
        """Say whether a steady state may not exist, and what to try."""
        if not np.isfinite(solution.residual):
            return "The equations overflow. Check the units of output, costs and amenities."
        found = super().explain_failure(solution)
        spent = solution.iterations >= self.numerics.max_iterations
        if self.smoothing is not None or not self.has_feedback:
            return (
                f"{found} Raise numerics.max_iterations or numerics.smoothing. Adjustment can also swing without end "
                "if moving_cost is tens of times direction_cost, so that the unemployed all stay or all leave."
            )
        weights = np.asarray(self.skill_mass)[:, None, None] * np.asarray(solution.shares)[:, :, 1:]
        typical = np.sum(weights * np.abs(solution.surplus)) / max(weights.sum(), 1e-300)
        more = ", or raise numerics.max_iterations" if spent else ""
        verdict = "There may be no steady state" if spent else "There is no steady state within reach of this start"
        return (
            f"{verdict} without smoothing: the distribution jumps whenever a match or a move crosses its threshold, "
            f"and local conditions then push it back. {found} Set numerics.smoothing above 0, such as "
            f"{0.03 * typical:.2g} (3% of the mean surplus){more}."
        )

    def warnings(self, solution: SteadyState) -> list[str]:
        """Point out locations without jobs or without people."""
        residents = np.einsum("x,xjs->js", self.skill_mass, solution.shares)
        population, names = residents.sum(axis=1), np.array(self.locations)
        empty = population < 1e4 * self.numerics.tolerance
        found = [f"Almost nobody lives in {listing(names[empty])}, whose rates are imprecise."] if empty.any() else []
        if (idle := ~empty & (residents[:, 0] > (1 - 1e-6) * population)).any():
            found.append(f"Almost nobody works in {listing(names[idle])}. Check home_share and the vacancy cost.")
        return found

    def kinks(self, solution: SteadyState) -> list[str]:
        """Say what derivatives miss without smoothing."""
        if self.smoothing is not None:
            return []
        return [
            "With numerics.smoothing = 0, derivatives hold the matching sets and the ranking of jobs fixed. They miss "
            "the jumps as matches cross a threshold, which can be half of the response to a change of 5%."
        ]
