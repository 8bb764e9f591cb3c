"""The hedonic model: a survey of tenants, the parameters they share, and what follows from both."""

from collections.abc import Mapping
from typing import Self, get_args

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool
from numpy.typing import ArrayLike

from jaxsearch.errors import InputError, listing
from jaxsearch.models.core.model import Outcomes, Solution, evaluate_outcomes, key_columns
from jaxsearch.models.hedonic.outcomes import CONDITIONS, Findings, findings, outcome_tables
from jaxsearch.models.hedonic.parameters import Parameters, Primitives, Tastes
from jaxsearch.models.hedonic.settings import Sampling
from jaxsearch.models.hedonic.solve import recover_tastes
from jaxsearch.numerics.norms import max_norm

# No survey is large enough to hold a stay this unlikely by chance.
_IMPOSSIBLE = 1e-10


class HedonicSolution(Solution):
    """Every household's tastes. The residual and the iterations are those of the worst one."""

    tastes: Tastes
    solved: Bool[Array, " household"]
    primitives: Primitives
    """The parameters of this solve."""


class Hedonic(Parameters):
    """Tenants who choose a dwelling, and then decide each year whether to leave it."""

    __init__ = Parameters.__init__

    def solve(self) -> HedonicSolution:
        """Recover each household's tastes from its choice of dwelling. A scenario keeps those of its baseline."""
        if self.held is not None:
            solved, zero = jnp.isfinite(self.held.taste_scale), jnp.zeros(())
            return HedonicSolution(solved.all(), zero, zero, self.held, solved, self.primitives)
        tastes, solved, residual, iterations = recover_tastes(self.primitives, self.households, self.numerics)
        # The CPU back end's max can drop a NaN, and a sum cannot.
        worst = jax.lax.stop_gradient(max_norm(residual))
        return HedonicSolution(solved.all(), worst, iterations.max(), tastes, solved, self.primitives)

    def hold(self, solution: HedonicSolution, changing: Mapping[str, Array]) -> Self:
        if "attribute_prices" in changing:
            raise InputError(PRICES_DO_NOTHING)
        return self.replace(held=solution.tastes)

    def outcomes(self, solution: HedonicSolution) -> dict[str, Outcomes]:
        return outcome_tables(self.primitives, self.households, self.weights, solution.tastes, self.numerics)

    def findings(self, solution: HedonicSolution) -> Findings:
        """Return each household's willingness to pay, and which conditions of the model it meets."""
        return jax.device_get(findings(self.primitives, self.households, solution.tastes, self.numerics))

    def tables(self, solution: HedonicSolution) -> dict[str, pd.DataFrame]:
        frames, weights = super().tables(solution), np.asarray(self.weights)
        if self.held is not None:
            return frames
        found, schemes = self.findings(solution), get_args(Sampling)
        totals = [weights @ frames["households"][f"loglik_{scheme}"] for scheme in schemes]
        frames["likelihood"] = pd.DataFrame({"sampling": schemes, "loglik": totals})
        columns = {"taste": solution.tastes.taste, "marginal_wtp": found.marginal_wtp, "unit_wtp": found.unit_wtp}
        frames["willingness_to_pay"] = pd.DataFrame(
            key_columns(("household", "attribute"), self.labels) | {k: np.ravel(x) for k, x in columns.items()}
        )
        failing = [(name, int(np.sum(~found.met[name])), np.mean(weights * ~found.met[name])) for name in CONDITIONS]
        frames["admissibility"] = pd.DataFrame(failing, columns=["condition", "households_failing", "share_failing"])
        if (regression := self.rent_regression).identified:
            frames["ols"] = regression.table(self.attribute_names, weights)
        return frames

    def describe(self, marked: ArrayLike) -> str:
        """Count and name some households, for a message."""
        names = np.array(self.household_names, dtype=object)[np.asarray(marked)]
        return f"{len(names):,} of {len(self.household_names):,} households ({listing(names, 3)})"

    def explain_failure(self, solution: HedonicSolution) -> str:
        return (
            f"No tastes were found for {self.describe(~solution.solved)}. Check that the parameters are admissible: "
            "rent_linear, rent_quadratic and attribute_curvature below 0, and 1 + age_taste age / age_scale above 0 "
            "until the horizon. Then look for outliers in those rows, or raise numerics.max_iterations."
        )

    def warnings(self, solution: HedonicSolution) -> list[str]:
        found, baseline = self.findings(solution), self.held is None
        warnings = [
            f"For {self.describe(~found.met[name])}, {meaning}"
            for name, meaning in CONDITIONS.items()
            if not found.met[name].all() and (baseline or name != "maximum")
        ]
        if (undefined := np.isnan(found.unit_wtp).any(axis=1)).any():
            warnings.append(f"For {self.describe(undefined)}, no rent offsets one more unit, so unit_wtp is blank.")
        chance = np.asarray(evaluate_outcomes(self, solution)["households"]["loglik_flow"])
        if baseline and (impossible := chance < np.log(_IMPOSSIBLE)).any():
            warnings.append(
                f"For {self.describe(impossible)}, the observed stay and decision have a probability below "
                f"{_IMPOSSIBLE:g}, and dominate the likelihood. Check those rows, the unit of rent and move_constant."
            )
        if baseline and not self.rent_regression.identified:
            warnings.append("There is no `ols` table: attributes are constant or collinear, or households too few.")
        return warnings

    def size_advice(self) -> str:
        return "Use a sample of the households, or lower numerics.horizon."


PRICES_DO_NOTHING = (
    "attribute_prices cannot change in a scenario: tenants keep their dwelling, entry rent and tastes, so no outcome "
    "would move. To see what other prices imply, run again with them in [params]."
)
