"""The hedonic model: a survey of tenants, the parameters they share, and what follows from both."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from jaxsearch.bounds import POSITIVE, UNIT, Bounds
from jaxsearch.data.tables import Table, read_table
from jaxsearch.errors import InputError, listing
from jaxsearch.models.core.model import Axes, Model, Outcomes, Solution, evaluate_outcomes, key_columns, parameter
from jaxsearch.models.hedonic.blocks import for_each
from jaxsearch.models.hedonic.equations import Choice, Household, Primitives, Tastes, Tenant
from jaxsearch.models.hedonic.inputs import RentRegression, checked_survey, survey_schema
from jaxsearch.models.hedonic.outcomes import CONDITIONS, Findings, findings, outcome_tables
from jaxsearch.models.hedonic.settings import Numerics, Sampling

# No survey is large enough to hold a stay this unlikely by chance.
_IMPOSSIBLE = 1e-10


class HedonicSolution(Solution):
    """Every household's tastes. The residual and the iterations are those of the worst one."""

    tastes: Tastes
    solved: Bool[Array, " household"]
    primitives: Primitives
    """The parameters of this solve."""


class Hedonic(Model):
    """Tenants who choose a dwelling, and then decide each year whether to leave it."""

    household_names: tuple[str, ...] = eqx.field(static=True)
    attribute_names: tuple[str, ...] = eqx.field(static=True)
    numerics: Numerics = eqx.field(static=True)
    households: Household
    weights: Float[Array, " household"]
    """Sampling weights, with a mean of 1."""
    age_scale: Float[Array, ""]
    held: Tastes | None
    """In a scenario, the baseline's tastes, dwellings and entry rents."""
    discount_factor: Array = parameter(bounds=UNIT)
    relative_rent_growth: Array = parameter(bounds=Bounds(-1.0, strict=True))
    rent_linear: Array = parameter()
    rent_quadratic: Array = parameter()
    age_taste: Array = parameter()
    attribute_prices: Array = parameter("attribute")
    attribute_curvature: Array = parameter("attribute")
    attribute_age: Array = parameter("attribute")
    move_constant: Array = parameter()
    move_log_age: Array = parameter()

    def __init__(
        self,
        households: pd.DataFrame | Mapping[str, ArrayLike] | Table,
        attributes: Sequence[str],
        *,
        attribute_prices: ArrayLike | Literal["ols"],
        relative_rent_growth: ArrayLike,
        rent_linear: ArrayLike,
        rent_quadratic: ArrayLike,
        age_taste: ArrayLike,
        attribute_curvature: ArrayLike,
        attribute_age: ArrayLike,
        move_constant: ArrayLike,
        move_log_age: ArrayLike,
        discount_factor: ArrayLike = 0.95,
        age_scale: float = 100.0,
        numerics: Numerics | dict[str, Any] | None = None,
    ) -> None:
        """Take the columns of the `households` table, and the keys of `[params]`. Households are sorted by name."""
        self.numerics, self.attribute_names, self.held = Numerics.of(numerics), tuple(attributes), None
        if not (attributes and POSITIVE.contains(age_scale)):
            raise InputError("Give at least one attribute, and an age_scale above 0.")
        if not isinstance(households, Table):
            households = read_table(pd.DataFrame(households), survey_schema(attributes), "households")
        frame = checked_survey(households, self.numerics)
        self.household_names = tuple(frame["household"])
        columns = ("age", "tenure", "moves", "rent", list(attributes))
        self.households = Household(*(jnp.asarray(frame[name].to_numpy()) for name in columns))
        weights = frame["weight"].to_numpy() if "weight" in frame else np.ones(len(frame))
        self.weights, self.age_scale = jnp.asarray(weights / weights.mean()), _array(age_scale)
        self.discount_factor, self.relative_rent_growth = _array(discount_factor), _array(relative_rent_growth)
        self.rent_linear, self.rent_quadratic = _array(rent_linear), _array(rent_quadratic)
        self.age_taste, self.attribute_age = _array(age_taste), _array(attribute_age)
        self.move_constant, self.move_log_age = _array(move_constant), _array(move_log_age)
        self.attribute_curvature = _array(attribute_curvature)
        if isinstance(attribute_prices, str):
            if attribute_prices != "ols" or not self.rent_regression.identified:
                raise InputError(
                    f'attribute_prices must be numbers or "ols", which needs {households.origin} to have more rows '
                    "than coefficients, and no attribute that is constant or a combination of the others."
                )
            attribute_prices = self.rent_regression(self.weights)
        self.attribute_prices = _array(attribute_prices)
        for name, domain in self.domains().items():
            if (shape := getattr(self, name).shape) != (len(attributes),) * len(domain.axes):
                wanted = f"one number for each of {listing(attributes)}" if domain.axes else "one number"
                raise InputError(f"{name} has {np.prod(shape, dtype=int)} entries; it needs {wanted}.")

    def validate(self) -> None:
        super().validate()
        if not (price := float(self.attribute_prices[0])) > 0:
            raise InputError(
                f"The price of {self.attribute_names[0]} is {price:g}. The taste for the first attribute is set to 1, "
                "so list first one whose price is above 0."
            )

    @property
    def labels(self) -> Axes:
        tenures = tuple(map(str, range(self.numerics.horizon)))
        return {"household": self.household_names, "attribute": self.attribute_names, "tenure": tenures}

    @property
    def primitives(self) -> Primitives:
        """The parameters, without the survey."""
        return Primitives(*(getattr(self, name) for name in Primitives._fields))

    @property
    def rent_regression(self) -> RentRegression:
        """The static hedonic regression."""
        return RentRegression(self.households.entry_rent(self.relative_rent_growth), self.households.attributes)

    def lowest_age_taste(self) -> float:
        """Return the age_taste at which the oldest entrant's taste for housing reaches 0 in the last year."""
        oldest = (
            np.max(np.asarray(self.households.age) - np.asarray(self.households.tenure)) + self.numerics.horizon - 1
        )
        return -float(self.age_scale) / float(oldest)

    def solve(self) -> HedonicSolution:
        """Recover each household's tastes from its choice of dwelling. A scenario keeps those of its baseline."""
        if self.held is not None:
            solved, zero = jnp.isfinite(self.held.taste_scale), jnp.zeros(())
            return HedonicSolution(solved.all(), zero, zero, self.held, solved, self.primitives)
        tastes, solved, residual, iterations = recover_tastes(self.primitives, self.households, self.numerics)
        # The CPU back end's max can drop a NaN, and a sum cannot.
        worst = jax.lax.stop_gradient(residual.max() + 0 * residual.sum())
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


@eqx.filter_jit
def recover_tastes(shared: Primitives, households: Household, numerics: Numerics) -> tuple[Tastes, Array, Array, Array]:
    """Return each household's tastes (NaN if unsolved), whether they were found, the residual and the iterations."""

    def one(household: Household) -> tuple[Tastes, Array, Array, Array]:
        root = (choice := Choice(Tenant(shared, household, numerics))).solve()
        tastes = choice.tastes(root.value * jnp.where(root.converged, 1.0, jnp.nan))
        return tastes, root.converged & jnp.isfinite(tastes.taste_scale), root.residual, root.iterations

    return for_each(one, households)


def _array(value: Any) -> Array:
    return jnp.asarray(value, dtype=jnp.float64)
