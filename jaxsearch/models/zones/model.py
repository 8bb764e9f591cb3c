"""The zones model: its three closures and its tables."""

from collections.abc import Mapping
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float

from jaxsearch.errors import listing
from jaxsearch.models.core.model import Outcomes, evaluate_outcomes
from jaxsearch.models.zones.equations import Firms, Industry, at_choices, cells
from jaxsearch.models.zones.estimation import likelihood
from jaxsearch.models.zones.estimation.earnings import invert_earnings, kernel_earnings
from jaxsearch.models.zones.estimation.histories import explain_impossible
from jaxsearch.models.zones.outcomes import ZonesSolution, steady_outcomes
from jaxsearch.models.zones.parameters import Parameters, shares
from jaxsearch.models.zones.solve.firms import choose_by_type
from jaxsearch.models.zones.solve.flows import each_cell, steady_state
from jaxsearch.models.zones.solve.posting import solve_sizes
from jaxsearch.models.zones.solve.residence import invert_moves
from jaxsearch.numerics.norms import max_norm
from jaxsearch.programs import jit

_LEAK = 0.01


class Zones(Parameters):
    """Cities with a centre and an enterprise zone, in which workers search, commute and move."""

    __init__ = Parameters.__init__

    def solve(self) -> ZonesSolution:
        residuals, iterations = {}, jnp.ones(())
        effects, firms, choices = self.neighbourhood_effect, self.firms, None
        if self.from_moves:
            root = invert_moves(self)
            effects, residuals["moves"], iterations = root.value, root.residual, root.iterations.max()
        cell, offers = cells(self, effects), shares(self.offer_share)
        if self.offer_source == "from_earnings":
            found = each_cell(partial(invert_earnings, self), cell, self.earnings())
            offers, residuals["earnings"], iterations = found.value, _worst(found.residual), found.iterations.max()
        elif self.offer_source == "posted":
            industry = Industry(self.productivity, self.mass, self.by_skill(self.agglomeration), self.firms)
            found = each_cell(partial(solve_sizes, self), cell, industry)
            choices = self.firm_choices(jnp.exp(found.value))
            cell, offers, firms = each_cell(partial(at_choices, self), cell, industry, choices)
            residuals["values"] = _worst(choices.residual)
            residuals["posting"], iterations = _worst(found.residual), found.iterations.max()
        workers = each_cell(partial(steady_state, self), cell, offers)
        residuals["flows"] = _worst(workers.residual)
        residuals = jax.lax.stop_gradient(residuals)
        residual = _worst(jnp.concatenate(list(residuals.values()))[None])[0]
        converged = residual <= self.numerics.tolerance
        return ZonesSolution(converged, residual, iterations, workers, effects, firms, choices, residuals)

    def earnings(self) -> Float[Array, "market skill workplace bin"]:
        """Return the kernel estimate of earnings."""
        assert self.spells is not None
        if self.held_earnings is not None:
            return self.held_earnings
        return kernel_earnings(self, self.spells, prior_types(self))

    def firm_choices(self, size: Float[Array, "market skill location bin"]) -> Firms:
        """Return what each type of firm does, given the size that each wage brings."""
        return each_cell(partial(choose_by_type, self), self.productivity, self.by_skill(self.agglomeration), size)

    def log_joint(self, solution: ZonesSolution) -> Float[Array, "person skill"]:
        """Return the log chance of each history together with each skill."""
        assert self.spells is not None, "Only a model with spells has a likelihood."
        return likelihood.log_joint(self, self.spells, solution.workers)

    def contributions(self, solution: ZonesSolution) -> Float[Array, " person"]:
        """Return the log likelihood of each person."""
        return likelihood.contributions(self.log_joint(solution))

    def solved_markets(self, solution: ZonesSolution) -> Bool[Array, " market"]:
        """Mark the markets whose own solve converged."""
        return jnp.all(jnp.stack(list(solution.residuals.values())) <= self.numerics.tolerance, axis=0)

    def hold(self, solution: ZonesSolution, changing: Mapping[str, Array]) -> Self:
        """Keep the neighbourhood effects and the offers that the baseline recovered from data."""
        held = self.replace(neighbourhood_effect=solution.neighbourhood_effect, from_moves=False)
        if self.offer_source == "from_earnings":
            return held.replace(offer_share=solution.workers.offers, offer_source="given")
        return held

    def outcomes(self, solution: ZonesSolution) -> dict[str, Outcomes]:
        tables = steady_outcomes(self, solution)
        if self.spells is not None:
            value = jax.ops.segment_sum(self.contributions(solution), self.spells.market, len(self.markets))
            tables["log_likelihood"] = Outcomes(("market",), {"value": value})
        return tables

    def tables(self, solution: ZonesSolution) -> dict[str, pd.DataFrame]:
        frames = {name: table.frame(self.labels) for name, table in evaluate_outcomes(self, solution).items()}
        frames["mobility"] = frames["mobility"].query("origin != destination")
        if "firm_choices" in frames:
            frames["firm_choices"] = frames["firm_choices"][np.ravel(self.mass) > 0]
        if self.spells is not None:
            values, chances = map(np.asarray, by_person(self, solution))
            market = np.array(self.markets, dtype=object)[np.asarray(self.spells.market)]
            columns = {"market": market, "person": self.spells.names, "log_likelihood": values}
            columns |= {f"probability_{skill}": chances[:, k] for k, skill in enumerate(self.skills)}
            frames["contributions"] = pd.DataFrame(columns)
        return frames

    def size_advice(self) -> str:
        return "Lower numerics.wage_bins, or run fewer markets at once: they are independent."

    def explain_failure(self, solution: ZonesSolution) -> str:
        advice = {
            "moves": "No neighbourhood effects reproduce the moves{}. A large moving_cost can make moves impossible.",
            "earnings": "No offers reproduce the earnings{}. Raise params.bandwidth or numerics.max_iterations.",
            "posting": "The firms' choices did not settle{}, even by continuation from larger taste shocks. Raise "
            "params.wage_taste_scale, params.firm_taste_scale or numerics.max_iterations, or lower firm_elasticity.",
            "values": "The firms' values did not converge{}. Raise params.firm_taste_scale.",
            "flows": "The flows of workers have no steady state{}. People must be able both to arrive and to leave.",
        }
        for part in (part for part in advice if part in solution.residuals):
            residual = np.asarray(solution.residuals[part])
            if (failed := ~(residual <= self.numerics.tolerance)).any():
                names = listing(np.array(self.markets, dtype=object)[failed])
                return advice[part].format(f" in {names} (residual {residual[failed].max():.3g})")
        return super().explain_failure(solution)

    def warnings(self, solution: ZonesSolution) -> list[str]:
        table, notes = evaluate_outcomes(self, solution)["distributions"], []
        productivity = np.asarray(table.values[table.names.index("productivity")])
        if blank := int(np.isnan(productivity).sum()):
            notes.append(f"Productivity is blank in {blank} bins, where firm size does not rise with the wage.")
        if falling := int((np.diff(productivity) < 0).any(-1).sum()):
            notes.append(
                f"Recovered productivity falls somewhere as the wage rises in {falling} of {productivity[..., 0].size} "
                "distributions. No firm that only maximised profit would post those wages."
            )
        if (choices := solution.choices) is not None:
            number = (np.asarray(self.mass)[..., None] * np.exp(choices.log_law))[..., 1:]
            if (leak := (number * np.asarray(choices.over_cap)[..., 1:]).sum() / number.sum()) > _LEAK:
                notes.append(
                    f"{leak:.1%} of the zone's firms take relief while more than 10% above a cap, because the caps are "
                    "soft. Lower params.cap_smoothing."
                )
        if self.spells is not None:
            notes += filter(
                None, [explain_impossible(self, solution.workers, np.asarray(by_person(self, solution)[0]))]
            )
        return notes


@jit
def by_person(model: Zones, solution: ZonesSolution) -> tuple[Array, Array]:
    """Return each person's log likelihood, and the chance of each skill given the history."""
    joint = model.log_joint(solution)
    values = likelihood.contributions(joint)
    return values, jnp.where(jnp.isfinite(values)[:, None], jax.nn.softmax(joint), jnp.nan)


@jit
def prior_types(model: Zones) -> Float[Array, "person skill"]:
    """Return each person's chance of each skill, given the traits alone."""
    assert model.spells is not None
    return jnp.exp(likelihood.log_prior_types(model, model.spells))


def _worst(residuals: Array) -> Float[Array, " market"]:
    worst = max_norm(residuals.reshape(len(residuals), -1), axis=1)
    return jnp.where(jnp.isnan(worst), jnp.inf, worst)
