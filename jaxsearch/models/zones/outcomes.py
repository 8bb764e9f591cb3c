"""The zones model's steady state, and the tables made of it."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsearch.models.core.model import Outcomes, Solution
from jaxsearch.models.zones.equations import Firms, implied_productivity
from jaxsearch.models.zones.parameters import Parameters, shares
from jaxsearch.models.zones.solve.flows import Workers

_CELL = ("market", "skill")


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


def steady_outcomes(p: Parameters, solution: ZonesSolution) -> dict[str, Outcomes]:
    """Return the tables of residents, workplaces, wages and moves, and under `posted` the firms' choices."""
    workers, wages = solution.workers, p.wages
    by_home, by_work = workers.employed.sum(-2), workers.employed.sum(-3)
    residents = {
        "population": workers.people.sum(-1),
        "unemployment_rate": shares(workers.people)[..., 0],
        "neighbourhood_effect": p.by_skill(solution.neighbourhood_effect),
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
        "productivity": implied_productivity(p, workers.per_offer),
    }
    rate = jnp.where(np.eye(3, dtype=bool), jnp.nan, p.move_opportunity_rate * workers.choice)
    totals = _totals(p, solution)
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
        columns = {name: jnp.where(p.mass > 0, values, jnp.nan) for name, values in columns.items()}
        tables["firm_choices"] = Outcomes((*_CELL, "firm_type"), columns)
    return tables


def _totals(p: Parameters, solution: ZonesSolution) -> dict[str, Float[Array, " market"]]:
    workers = solution.workers
    people, employed = workers.people.sum(1), workers.employed.sum(1)
    net = p.wages - p.commuting_costs()[..., None]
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
        number = p.mass[..., None] * jnp.exp(choices.log_law)
        totals["relief_cost"] = (number * choices.relief).sum((1, 2, 3))
        totals["firm_value"] = (number * choices.value).sum((1, 2, 3))
    return totals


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
