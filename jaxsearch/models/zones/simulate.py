"""Drawing workers' histories, households' moves and firms' histories from a steady state."""

from typing import Any

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy.special import expit, softmax

from jaxsearch.models.core.model import key_columns
from jaxsearch.models.core.stage import Frames
from jaxsearch.models.zones.equations import CLAIMS, TAXES, Firms, beats
from jaxsearch.models.zones.model import Zones
from jaxsearch.models.zones.outcomes import ZonesSolution
from jaxsearch.models.zones.parameters import LOCATIONS
from jaxsearch.models.zones.settings import Simulate
from jaxsearch.programs import jit

# The sample's shares by diploma, from none to university, and of women (Sidibé, 2011, table 2.3).
_EDUCATION, _FEMALE = (0.285, 0.401, 0.139, 0.175), 0.474
_PLACE = np.array(LOCATIONS, dtype=object)


def simulated_tables(model: Zones, solution: ZonesSolution, baseline: ZonesSolution, settings: Simulate) -> Frames:
    """Return samples from this solution's own steady state, as the tables that the estimation reads."""
    population = np.asarray(solution.workers.people).sum((1, 3))
    share = population[:, 1] / population.sum(1) if settings.zone_share is None else settings.zone_share
    in_zone = np.broadcast_to(np.rint(settings.workers * share).astype(int), len(population))
    people = np.column_stack([settings.workers - in_zone, in_zone])
    tables = {"spells": draw_spells(model, solution, people, settings), "moves": draw_moves(model, solution, settings)}
    if model.firm_types:
        tables["firm_panel"] = draw_firms(model, firm_choices(model, solution.firm_size), settings)
    return tables


firm_choices = jit(Zones.firm_choices)


def _pick(generator: np.random.Generator, weights: NDArray) -> NDArray:
    """Draw a column of each row, in proportion to its weight."""
    reached = np.cumsum(weights, axis=1)
    return (reached <= generator.random((len(weights), 1)) * reached[:, -1:]).sum(1)


def _names(prefix: str, count: int) -> NDArray:
    return np.array([f"{prefix}{number:0{len(str(count))}}" for number in range(1, count + 1)], dtype=object)


def _wages(generator: np.random.Generator, model: Zones, bins: NDArray) -> NDArray:
    # The margin keeps a wage in its bin when it is written with fewer digits.
    return np.asarray(model.wages)[bins] + float(model.bin_width) * generator.uniform(-0.499, 0.499, len(bins))


def draw_spells(model: Zones, solution: ZonesSolution, people: ArrayLike, settings: Simulate) -> pd.DataFrame:
    """Follow `people`, by market and residence, from the steady state until they leave or the window ends."""
    generator, workers, n = (
        np.random.default_rng([settings.seed, 0]),
        jax.device_get(solution.workers),
        model.numerics.wage_bins,
    )
    counts = np.broadcast_to(people, (len(model.markets), 2)).ravel()
    market, home = np.divmod(np.repeat(np.arange(counts.size), counts), 2)
    size = len(market)
    education, female = generator.choice(4, size, p=_EDUCATION), generator.binomial(1, _FEMALE, size)
    coefficients = np.array([model.type_intercept, model.type_education, model.type_female])[:, market]
    index = np.einsum("cpk,cp->pk", coefficients, [np.ones(size), education, female])
    skill = _pick(generator, softmax(index, axis=1))
    state = _pick(generator, workers.people[market, skill, home])
    elapsed = generator.standard_exponential(size) / workers.total_rate[market, skill, home, state]

    net = (np.arange(n) - np.asarray(model.commuting_costs() / model.bin_width)[..., None]).reshape(-1, 2, 2 * n)
    accept = np.asarray(jax.jit(beats)(net[..., None, :] - net[..., None]))
    accept = np.concatenate([np.ones_like(accept[:, :, :1]), accept], axis=2)
    person, clock, rounds = np.arange(size), np.zeros(size), list[pd.DataFrame]()
    while person.size:
        m, k, i, employed = market[person], skill[person], home[person], (state > 0).astype(int)
        offers = (workers.offer_rate[m, k, employed, :2, i][..., None] * workers.offers[m, k]).reshape(-1, 2 * n)
        layoff, leave = np.asarray(model.job_destruction)[m, k] * employed, workers.exit_rate + workers.move_rate
        rates = np.column_stack([layoff, offers * accept[m, i, state], leave[m, k, i, state]])
        wait, event = generator.standard_exponential(person.size) / rates.sum(1), _pick(generator, rates)
        over, left = clock + wait >= settings.window, event == 1 + 2 * n
        ending = np.select([over, left, event == 0], ["censored", "left", "layoff"], "job")
        duration = np.minimum(wait, settings.window - clock)
        columns = {"person": person, "order": len(rounds) + 1, "state": state, "duration": duration, "exit": ending}
        rounds.append(pd.DataFrame(columns))
        person, clock, state = (x[~over & ~left] for x in (person, clock + wait, event))

    rows = pd.concat(rounds).sort_values(["person", "order"], ignore_index=True)
    person, (workplace, bins) = rows["person"].to_numpy(), np.divmod(rows["state"].to_numpy() - 1, n)
    seen = (workplace >= 0) & (generator.random(len(rows)) >= settings.missing_wage_share)
    skills: Any = np.array(model.skills, dtype=object)[skill]
    skills[generator.random(size) < settings.latent_share] = None
    recalled = (rows["order"] == 1) & (settings.recall > 0)
    return pd.DataFrame(
        {
            "market": np.array(model.markets, dtype=object)[market[person]],
            "person": _names("p", size)[person],
            "skill": skills[person],
            "education": education[person],
            "female": female[person],
            "residence": _PLACE[home[person]],
            "order": rows["order"],
            "workplace": np.array([*LOCATIONS, None], dtype=object)[workplace],
            "wage": np.where(seen, _wages(generator, model, bins), np.nan),
            "elapsed": np.where(recalled, np.minimum(elapsed[person], settings.recall), np.nan),
            "elapsed_censored": (recalled & (elapsed[person] > settings.recall)).astype(int),
            "duration": rows["duration"],
            "exit": rows["exit"],
        }
    )


def draw_moves(model: Zones, solution: ZonesSolution, settings: Simulate) -> pd.DataFrame:
    """Draw the choices of households who have an opportunity to move."""
    counts = np.random.default_rng([settings.seed, 1]).multinomial(settings.households, solution.workers.choice)
    return pd.DataFrame(key_columns(Zones.domains()["count"].axes, model.labels) | {"count": counts.ravel()})


def draw_firms(model: Zones, choices: Firms, settings: Simulate) -> pd.DataFrame:
    """Follow firms from their stationary distribution. A claim is recorded only where there is relief to claim."""
    generator, choices, n = np.random.default_rng([settings.seed, 2]), jax.device_get(choices), model.numerics.wage_bins
    mass, market = np.asarray(model.mass), np.repeat(np.arange(len(model.markets)), settings.firms)
    kind = (market, *np.divmod(_pick(generator, mass.reshape(len(mass), -1)[market]), mass.shape[2]))
    state, years = _pick(generator, np.exp(choices.log_law[kind])), []
    relieved = np.pad(np.asarray(model.relief_scale) * np.asarray(model.relief_schedule), 1) > 0
    firms = {"market": np.array(model.markets, dtype=object)[market], "firm": _names("f", len(market))}
    firms["skill"] = np.array(model.skills, dtype=object)[kind[1]]
    for year in range(1, settings.years + 1):
        regime, bins = np.divmod(_pick(generator, np.exp(choices.log_posting[*kind, state]).reshape(len(state), -1)), n)
        columns = {"year": year, "location": _PLACE[np.minimum(state, 1)], "wage": _wages(generator, model, bins)}
        columns |= {f"{tax}_claim": CLAIMS[regime * relieved[state], t] for t, tax in enumerate(TAXES)}
        years.append(pd.DataFrame(firms | columns | {"years_in_zone": state}))
        goes = generator.random(len(state)) < expit(choices.go_odds[*kind, state])
        state = np.where(state == 0, goes, ~goes * np.minimum(state + 1, len(relieved) - 1))
    return pd.concat(years).sort_values(["firm", "year"], ignore_index=True)
