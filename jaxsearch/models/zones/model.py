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
from jaxsearch.models.core.model import Outcomes, Solution, evaluate_outcomes
from jaxsearch.models.zones.equations import Firms, Industry, at_choices, cells, implied_productivity
from jaxsearch.models.zones.estimation import likelihood
from jaxsearch.models.zones.estimation.earnings import invert_earnings, kernel_earnings
from jaxsearch.models.zones.estimation.histories import explain_impossible
from jaxsearch.models.zones.parameters import Parameters, shares
from jaxsearch.models.zones.solve.firms import choose_by_type
from jaxsearch.models.zones.solve.flows import Workers, each_cell, steady_state
from jaxsearch.models.zones.solve.posting import solve_sizes
from jaxsearch.models.zones.solve.residence import invert_moves
from jaxsearch.numerics.norms import max_norm
from jaxsearch.programs import jit

_CELL = ("market", "skill")
_LEAK = 0.01


class ZonesSolution(Solution):
    """The steady state of every market and skill."""

    workers: Workers
    neighbourhood_effect: Float[Array, "market location"]
    firms: Float[Array, "market skill location"]
    choices: Firms | None
    """Under `posted`, by market, skill and firm type."""
    residuals: dict[str, Float[Array, " market"]]
    """Of each part of the solve."""

    @property
    def firm_size(self) -> Float[Array, "market skill location bin"]:
        """The workers of a firm that posts each wage (l)."""
        return self.workers.per_offer / self.firms[..., None]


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
            industry = Industry(self.productivity, self.mass, self._by_skill(self.agglomeration), self.firms)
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
        return each_cell(partial(choose_by_type, self), self.productivity, self._by_skill(self.agglomeration), size)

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

    def _by_skill(self, values: Array) -> Array:
        return jnp.repeat(values[:, None], len(self.skills), axis=1)

    def hold(self, solution: ZonesSolution, changing: Mapping[str, Array]) -> Self:
        """Keep the neighbourhood effects and the offers that the baseline recovered from data."""
        held = self.replace(neighbourhood_effect=solution.neighbourhood_effect, from_moves=False)
        if self.offer_source == "from_earnings":
            return held.replace(offer_share=solution.workers.offers, offer_source="given")
        return held

    def outcomes(self, solution: ZonesSolution) -> dict[str, Outcomes]:
        workers, wages = solution.workers, self.wages
        by_home, by_work = workers.employed.sum(-2), workers.employed.sum(-3)
        residents = {
            "population": workers.people.sum(-1),
            "unemployment_rate": shares(workers.people)[..., 0],
            "neighbourhood_effect": self._by_skill(solution.neighbourhood_effect),
            "mean_wage": shares(by_home) @ wages,
            "share_working_in_zone": shares(workers.employed.sum(-1))[..., 1],
            "local_offer_rate": workers.offer_rate[:, :, 0, :2, :2].sum(-2),
        }
        workplaces = {"firms": solution.firms, "employment": by_work.sum(-1), "mean_offer": workers.offers @ wages}
        distributions = {
            "wage": jnp.broadcast_to(wages, by_work.shape),
            "offer_share": workers.offers,
            "worker_share": shares(by_work),
            "resident_share": shares(by_home),
            "firm_size": solution.firm_size,
            "productivity": implied_productivity(self, workers.per_offer),
        }
        rate = jnp.where(np.eye(3, dtype=bool), jnp.nan, self.move_opportunity_rate * workers.choice)
        totals = self._totals(solution)
        tables = {
            "aggregates": Outcomes((), _ratios({name: values.sum() for name, values in totals.items()})),
            "markets": Outcomes(("market",), _ratios(totals)),
            "residents": Outcomes((*_CELL, "location"), residents),
            "workplaces": Outcomes((*_CELL, "location"), workplaces),
            "distributions": Outcomes((*_CELL, "location", "bin"), distributions),
            "mobility": Outcomes((*_CELL, "status", "origin", "destination"), {"rate": rate}),
        }
        if (choices := solution.choices) is not None:
            columns = {
                "zone_share": choices.zone_share,
                "entry_probability": jax.nn.sigmoid(choices.go_odds[..., 0]),
                "exit_probability": jax.nn.sigmoid(choices.go_odds[..., -1]),
                "value_centre": choices.value[..., 0],
                "value_zone": choices.value[..., 1],
            }
            columns = {name: jnp.where(self.mass > 0, values, jnp.nan) for name, values in columns.items()}
            tables["firm_choices"] = Outcomes((*_CELL, "firm_type"), columns)
        if self.spells is not None:
            value = jax.ops.segment_sum(self.contributions(solution), self.spells.market, len(self.markets))
            tables["log_likelihood"] = Outcomes(("market",), {"value": value})
        return tables

    def _totals(self, solution: ZonesSolution) -> dict[str, Float[Array, " market"]]:
        workers = solution.workers
        people, employed = workers.people.sum(1), workers.employed.sum(1)
        net = self.wages - self.commuting_costs()[..., None]
        totals = {
            "population": people.sum((1, 2)),
            "zone_population": people[:, 1].sum(-1),
            "unemployed": people[..., 0].sum(-1),
            "zone_unemployed": people[:, 1, 0],
            "net_earnings": (employed * net).sum((1, 2, 3)),
            "zone_firms": solution.firms[..., 1].sum(1),
            "zone_jobs": employed[:, :, 1].sum((1, 2)),
            "zone_jobs_of_residents": employed[:, 1, 1].sum(-1),
        }
        if (choices := solution.choices) is not None:
            number = self.mass[..., None] * jnp.exp(choices.log_law)
            totals["relief_cost"] = (number * choices.relief).sum((1, 2, 3))
            totals["firm_value"] = (number * choices.value).sum((1, 2, 3))
        return totals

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


def _ratios(totals: dict[str, Array]) -> dict[str, Array]:
    rest = dict(totals)
    people, zone = totals["population"], totals["zone_population"]
    unemployed, zone_unemployed = rest.pop("unemployed"), rest.pop("zone_unemployed")
    return {
        "unemployment_rate": unemployed / people,
        "centre_unemployment_rate": (unemployed - zone_unemployed) / (people - zone),
        "zone_unemployment_rate": zone_unemployed / zone,
        "net_earnings_per_person": rest.pop("net_earnings") / people,
    } | rest
