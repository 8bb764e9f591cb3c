"""Synthetic cities with the offer rates printed in Sidibé (2011), and samples drawn from them."""

import argparse
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import expit

from jaxsearch.errors import InputError
from jaxsearch.models.core.model import key_columns, solve
from jaxsearch.models.zones.model import Zones
from jaxsearch.models.zones.outcomes import ZonesSolution
from jaxsearch.models.zones.parameters import Numerics
from jaxsearch.models.zones.settings import Simulate
from jaxsearch.models.zones.simulate import draw_firms, draw_moves, draw_spells
from jaxsearch.prepare.prepared import Prepared, config_text
from jaxsearch.prepare.synthetic import zones_printed as printed

SKILLS = ("type1", "type2", "type3")
PARAMS: dict[str, Any] = {"capital_scale": 4.0, "cap_smoothing": 0.02, "wage_taste_scale": 30.0}
"""The synthetic cities' departures from the defaults of `[params]`."""
SURVEY = Simulate(latent_share=1.0, missing_wage_share=0.1, households=2000)

# Everything below is our own choice: the thesis prints none of it in a usable form.
_ON_THE_JOB = 0.25
_FROM_OUTSIDE = {"unemployed": (0.006, 0.002, 0.09), "employed": (0.002, 0.0008, 0.02)}
_TO_OUTSIDERS = {"unemployed": (3e-4, 4e-5), "employed": (5e-5, 1e-5)}
_TYPE_COEFFICIENTS = {"type_intercept": (0, 1.2, 1.5), "type_education": (0, -0.7, -1.4), "type_female": (0, 0.2, 0.4)}
_PRODUCTIVITY, _MASS = np.outer((1.0, 0.88, 0.76), (2.6, 3.3, 4.2)), (110.0, 140.0, 80.0)
_AGGLOMERATION_SHIFT, _NEIGHBOURHOOD_SHIFT = 0.1, -2.1


def thesis_cities(cities: Sequence[int] = range(10), skills: Sequence[int] = range(3), bins: int = 24) -> Zones:
    """Return a posting economy whose offer rates, at its own numbers of firms, are the printed ones."""
    cities, skills = list(cities), list(skills)
    rates = np.zeros((len(cities), len(skills), 2, 3, 3))
    rates[..., :2, :2] = printed.OFFER_RATE[cities][:, skills, None] * np.array([1, _ON_THE_JOB])[:, None, None]
    rates[..., 2, :], rates[..., :2, 2] = list(_FROM_OUTSIDE.values()), list(_TO_OUTSIDERS.values())
    # Larger cities have longer commutes.
    within = 2.0 + printed.SAMPLE.sum(1) ** 0.5 / 25
    between = within + 6.2
    place = (np.arange(bins) + 0.5) / bins
    outside = np.exp(-np.outer(np.array([1.5, 2.5, 3.5])[skills], place))
    earnings = outside / (1 + 2 * (1 - np.cumsum(outside, 1) / outside.sum(1, keepdims=True))) ** 2
    model = Zones(
        [printed.CITIES[city] for city in cities],
        [SKILLS[skill] for skill in skills],
        firm_types=("high", "low", "middle"),
        numerics=Numerics(wage_bins=bins),
        offer_source="posted",
        offer_rate=rates,
        job_destruction=printed.JOB_DESTRUCTION[cities, None],
        agglomeration=printed.AGGLOMERATION[cities] + _AGGLOMERATION_SHIFT,
        neighbourhood_effect=printed.NEIGHBOURHOOD_EFFECT[cities] + _NEIGHBOURHOOD_SHIFT,
        distances=np.column_stack([within, between, np.full(10, 150.0)])[cities].round(1),
        outside_population=45_000.0,
        outside_unemployment=0.1,
        outside_offer_share=outside / outside.sum(1, keepdims=True),
        earnings_share=earnings / earnings.sum(1, keepdims=True),
        productivity=_PRODUCTIVITY[skills][:, [2, 0, 1]],
        mass=np.array(_MASS)[[2, 0, 1]],
        firms=(300.0, 30.0),
        firm_elasticity=0.0,
        **{name: np.array(values)[skills] - values[skills[0]] for name, values in _TYPE_COEFFICIENTS.items()},
        **PARAMS,
    )
    return model.replace(firms=_solved(model).firms, firm_elasticity=jnp.asarray(np.float64(0.3)))


def _solved(model: Zones) -> ZonesSolution:
    solution = solve(model)
    assert solution.converged, model.explain_failure(solution)
    return solution


def frame(model: Zones, axes: tuple[str, ...], **columns: ArrayLike) -> pd.DataFrame:
    """Return arrays along `axes` as a table."""
    return pd.DataFrame(key_columns(axes, model.labels) | {name: np.ravel(x) for name, x in columns.items()})


def model_tables(model: Zones) -> dict[str, pd.DataFrame]:
    """Return the input tables that describe a model, spells aside."""

    def table(*names: str, **renamed: str) -> pd.DataFrame:
        columns = {name: name for name in names} | renamed
        axes = Zones.domains()[next(iter(columns.values()))].axes
        return frame(model, axes, **{column: getattr(model, name) for column, name in columns.items()})

    tables = {
        "locations": table("agglomeration", *([] if model.from_moves else ["neighbourhood_effect"])),
        "skills": table("job_destruction", "outside_population", "outside_unemployment", *_TYPE_COEFFICIENTS),
        "offer_rates": table("offer_rate"),
        "firm_counts": table("firms"),
        "outside": table(offer_share="outside_offer_share", earnings_share="earnings_share"),
        "distances": table(distance_km="distances"),
    }
    tables |= {"offers": table("offer_share")} if model.offer_source == "given" else {}
    tables |= {"moves": table("count")} if model.from_moves else {}
    return tables | ({"firm_types": table("productivity", "mass")} if model.firm_types else {})


def sample_tables(model: Zones, people: ArrayLike, settings: Simulate) -> dict[str, pd.DataFrame]:
    """Return what an estimation reads: samples under the policy and before it, and starting values for the rest."""
    solution, before = _solved(model), _solved(model.replace(relief_scale=0 * model.relief_scale))
    assert solution.choices is not None and before.choices is not None
    tables = model_tables(starting_guess(model))
    tables["locations"] = tables["locations"].drop(columns="neighbourhood_effect")
    tables |= {"spells": draw_spells(model, solution, people, settings), "moves": draw_moves(model, solution, settings)}
    tables["firm_panel"] = draw_firms(model, solution.choices, settings)
    earlier = settings.model_copy(update={"seed": settings.seed + 2**32})
    tables["earlier_moves"] = draw_moves(model, before, earlier)
    tables["earlier_firm_counts"] = frame(model, ("market", "skill", "location"), firms=before.firms)
    number, going = np.asarray(model.mass)[..., None] * np.exp(before.choices.log_law), expit(before.choices.go_odds)
    stays, goes = ((number * chance).sum((1, 2)) for chance in (1 - going, going))
    chances = np.column_stack([stays[:, 0], goes[:, 0], goes[:, 1:].sum(1), stays[:, 1:].sum(1)])
    counts = np.random.default_rng(earlier.seed).multinomial(
        settings.firms * settings.years, chances / chances.sum(1, keepdims=True)
    )
    ends = {"market": model.markets, "origin": ("A", "Z"), "destination": ("A", "Z")}
    tables["earlier_firm_moves"] = pd.DataFrame(key_columns(tuple(ends), ends) | {"count": counts.ravel()})
    return tables


def starting_guess(model: Zones) -> Zones:
    """Replace what the estimation looks for by round numbers that are the same in every market."""
    rank = np.linspace(1, -1, len(model.skills)) * (len(model.skills) > 1)
    local = np.array([[0.1, 0.02], [0.01, 0.01]]) * np.array([1, 0.2])[:, None, None]
    rates = np.array(model.offer_rate)
    rates[..., :2, :2] = local * (1.5**rank)[:, None, None, None]
    guesses: dict[str, Any] = {"offer_rate": rates, "job_destruction": 0.01, "agglomeration": (0.4, 0.2)}
    guesses |= {"type_intercept": rank[0] - rank, "type_education": (rank - rank[0]) / 2, "type_female": 0.0}
    return model.replace(
        **{name: jnp.asarray(np.broadcast_to(x, getattr(model, name).shape)) for name, x in guesses.items()}
    )


def model_sections(source: str, bins: int) -> dict[str, Any]:
    """Return the `[params]` and `[numerics]` of a config for the synthetic cities."""
    return {"params": {"offer_source": source} | PARAMS, "numerics": {"wage_bins": bins}}


def prepare_cities(model: Zones, people: ArrayLike, settings: Simulate) -> Prepared:
    """Return samples of an economy, its true tables, and a config that runs all five steps."""
    tables = sample_tables(model, people, settings)
    note = (
        f"The data are synthetic: {tables['spells']['person'].nunique():,} people drawn from this model, with the "
        "offer rates of the unemployed and the job destruction rates printed in Sidibé (2011). The true_ files beside "
        "the config hold the true values."
    )
    title = f"Enterprise zones in {len(model.markets)} synthetic cities"
    sections = model_sections("from_earnings", model.numerics.wage_bins)
    sections |= {"estimate": {"method": "mcmc", "prior_spread": 0.5}, "agglomeration": {}}
    if len(model.markets) >= 5:
        sections["evaluation"] = {}
    config = config_text("zones", title, [note], tables, sections)
    true = model_tables(model)
    return Prepared(tables | {f"true_{name}": true[name] for name in ("locations", "skills", "offer_rates")}, config)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options of `jaxsearch prepare synthetic-zones`."""
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the thesis's 13,231 people (default: 1)")
    parser.add_argument("--known-skills", action="store_true", help="record each person's skill")
    parser.add_argument("--seed", type=int, default=0, help="the seed of the samples; the cities stay the same")


def from_arguments(args: argparse.Namespace) -> Prepared:
    """Run `jaxsearch prepare synthetic-zones`."""
    if not 0.1 <= args.scale <= 100 or args.seed < 0:
        raise InputError("Give a scale from 0.1 to 100, and a seed of 0 or more.")
    settings = SURVEY.model_copy(update={"seed": args.seed, "latent_share": float(not args.known_skills)})
    return prepare_cities(thesis_cities(), np.rint(args.scale * printed.SAMPLE).astype(int), settings)
