"""The commuting model: its equilibrium, and the tables made of it."""

from collections.abc import Mapping
from typing import Self

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxsearch.errors import listing
from jaxsearch.models.commuting import equations
from jaxsearch.models.commuting.decomposition import decompose
from jaxsearch.models.commuting.parameters import Parameters
from jaxsearch.models.commuting.shutdown import check_open
from jaxsearch.models.commuting.solve import Equilibrium, solve_equilibrium
from jaxsearch.models.commuting.welfare import as_baseline, welfare
from jaxsearch.models.core.model import Outcomes, evaluate_outcomes

FUNDAMENTALS = ("residence_amenity", "workplace_amenity", "productivity")
CALIBRATION = ("labor_force", "matching_efficiency", "recruiters_per_vacancy")
_PAIRS = ("skill", "residence", "workplace")


class Commuting(Parameters):
    """A closed city in which workers choose where to live and where to search, and then jobs are drawn."""

    def solve(self) -> Equilibrium:
        """Return the employment probabilities and housing prices that clear every market."""
        return solve_equilibrium(self)

    def search(self, solution: Equilibrium) -> equations.Search:
        """Return the searchers of each skill by residence and workplace."""
        return equations.search(self, solution.employment_probability, jnp.log(solution.housing_price))

    def outcomes(self, solution: Equilibrium) -> dict[str, Outcomes]:
        """Return the tables `markets`, `locations`, `flows` and `welfare`."""
        found, probability = self.search(solution), solution.employment_probability
        employed = found.searchers * probability[:, None, :]
        employment, residents = employed.sum(axis=1), found.searchers.sum(axis=2)
        income = jnp.sum(found.searchers * equations.expected_income(probability, self.wage, self.benefit), axis=(0, 2))
        markets = {
            "employment_probability": probability,
            "tightness": jnp.exp(equations.log_tightness(self, solution.log_odds)),
            "recruiting_markup": equations.recruiting_markup(self, solution.log_odds),
            "searchers": found.searchers.sum(axis=1),
            "employment": employment,
            "residents": residents,
            "employed_residents": employed.sum(axis=2),
            "in_commuters": jnp.sum(employed * (1 - jnp.eye(len(self.land))), axis=1),
        }
        locations = {
            "housing_price": solution.housing_price,
            "mean_income": income / equations.filled(self, residents.sum(axis=0)),
            "output": jnp.exp(equations.production(self, equations.filled(self, employment)).log_output),
        }
        return {
            "markets": Outcomes(("skill", "location"), markets),
            "locations": Outcomes(("location",), locations),
            "flows": Outcomes(_PAIRS, {"employed": employed}),
            "welfare": Outcomes(("skill",), welfare(self, solution, found)),
        }

    def recovered(self) -> dict[str, Outcomes]:
        """Return the tables `fundamentals` and `calibration`, which hold what an inversion finds."""
        return {
            "fundamentals": Outcomes(("skill", "location"), {name: getattr(self, name) for name in FUNDAMENTALS}),
            "calibration": Outcomes(("skill",), {name: getattr(self, name) for name in CALIBRATION}),
        }

    def hold(self, solution: Equilibrium, changing: Mapping[str, Array]) -> Self:
        """Make this solution the baseline, so that the incumbents stay the same people."""
        return self.replace(baseline=as_baseline(self, solution, self.search(solution)))

    def derivative_outcomes(
        self, solution: Equilibrium, direction: Mapping[str, Array], response: Equilibrium
    ) -> dict[str, Outcomes]:
        """Return the table `decomposition`."""
        return {"decomposition": Outcomes(_PAIRS, decompose(self, solution, direction, response))}

    def table_names(self) -> list[str]:
        """Return the tables that can get intervals."""
        return ["markets", "locations", "flows", "welfare", "decomposition"]

    def tables(self, solution: Equilibrium) -> dict[str, pd.DataFrame]:
        """Return a solution and its fundamentals as DataFrames."""
        tables = evaluate_outcomes(self, solution) | self.recovered()
        frames = {name: table.frame(self.labels) for name, table in tables.items()}
        frames["markets"] = frames["markets"].assign(wage=np.ravel(self.wage), benefit=np.ravel(self.benefit))
        return frames

    def validate(self) -> None:
        """Raise `InputError` at a parameter outside its domain, or a wage past the shutdown limit."""
        super().validate()
        check_open(self)

    def size_advice(self) -> str:
        """Name what memory grows with."""
        return "Merge locations or skills: memory grows with the square of the number of locations."

    def explain_failure(self, solution: Equilibrium) -> str:
        """Name the market that is furthest out, and say what to try."""
        if not np.isfinite(solution.residual):
            return "The equations overflow at the first guess. Check the units, or try a smaller change."
        log_odds = np.asarray(solution.log_odds)
        skill, place = np.unravel_index(np.argmax(np.abs(log_odds)), log_odds.shape)
        return (
            f"{super().explain_failure(solution)} The most extreme employment probability is "
            f"{float(solution.employment_probability[skill, place]):.3g}, for skill {self.skills[skill]!r} in location "
            f"{self.locations[place]!r}. Raise numerics.max_iterations, or try a smaller change."
        )

    def warnings(self, solution: Equilibrium) -> list[str]:
        """Point out benefits that exceed the local wage."""
        if not (idle := np.any(np.asarray(self.benefit) >= np.asarray(self.wage), axis=0)).any():
            return []
        places = listing(np.array(self.locations)[idle])
        return [f"A benefit is at least the wage in {places}. Workers there shun jobs, and equilibria may be several."]
