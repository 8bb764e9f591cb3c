"""Synthetic French cities with known parameters, and a sample of the size in Schmutz and Sidibé (2017)."""

import argparse
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsearch.data.geography import dissimilarity, great_circle_km
from jaxsearch.errors import ConvergenceError, InputError
from jaxsearch.models.core.model import key_columns
from jaxsearch.models.mobility.estimation.aggregates import wage_deviation
from jaxsearch.models.mobility.estimation.parametrisation import CITY_PARAMETERS, STATUSES, Specification
from jaxsearch.models.mobility.model import Mobility
from jaxsearch.models.mobility.parameters import Numerics
from jaxsearch.prepare.prepared import Prepared, config_text

WORKERS, YEARS = 384_114, 6
"""Table 1 of the paper."""
_LEVELS = np.arange(1, 18) / 18
_SECTORS = 8


@dataclass(frozen=True)
class Economy:
    """A synthetic system of cities."""

    model: Mobility
    truth: pd.DataFrame
    """The value of every estimated parameter."""
    places: pd.DataFrame
    industries: pd.DataFrame


def french_economy(count: int = 100, seed: int = 0, numerics: Numerics | None = None) -> Economy:
    """Draw cities whose rates follow Table 4, whose moving costs are the printed ones, and whose sizes follow Zipf.

    The city effects of search efficiency are set so that the steady state has those sizes and rates of out-migration.
    """
    generator = np.random.default_rng([seed, count])
    cities = tuple(f"C{rank:03}" for rank in range(1, count + 1))
    angle, radius = generator.uniform(0, 2 * np.pi, count), np.sqrt(generator.uniform(size=count))
    latitude, longitude = (46.7 + 4.2 * radius * np.sin(angle)).round(3), (2.5 + 5.5 * radius * np.cos(angle)).round(3)
    latitude[0], longitude[0] = 48.8, 2.4
    sectors = np.rint(1000 * generator.dirichlet(np.full(_SECTORS, 20.0), count))
    distance, unlike = great_circle_km(latitude, longitude) / 100, dissimilarity(sectors)
    covariates = {"distance": distance, "distance_squared": distance**2}
    covariates = dict(sorted((covariates | {"dissimilarity": unlike, "dissimilarity_squared": unlike**2}).items()))
    specification = Specification(cities, covariates, covariates)
    size = np.append(0.0, np.arange(2, count + 1) ** -0.9)
    size = np.append(0.25, 0.75 * size[1:] / size.sum())
    parts, outflows = _draw_parameters(generator, size, list(covariates))
    template = Mobility(
        cities,
        **{name: parts[name] for name in CITY_PARAMETERS},
        search_efficiency_unemployed=1.0,
        search_efficiency_employed=1.0,
        moving_cost=0.0,
        amenities="equalized",
        numerics=numerics or Numerics(value_points=128),
    )

    def vector() -> NDArray:
        return np.concatenate([parts[name] for name in specification.layout()])

    for _ in range(40):
        solution = specification.build(template, jnp.asarray(vector())).solve()
        pull = 0.7 * np.log(size / np.asarray(solution.population_share))
        for status, rate in zip(STATUSES, map(np.asarray, (solution.ue_rate, solution.ee_rate)), strict=True):
            push = np.log(outflows[status] / (rate.sum(axis=1) - np.diag(rate)))
            parts[f"{status}_origin"] += 0.7 * push + pull[0]
            parts[f"{status}_destination"] += pull - pull[0]
    names = [name for part in specification.layout().values() for name in part]
    sector_keys = key_columns(("city", "industry"), {"city": cities, "industry": tuple("ABCDEFGH")})
    return Economy(
        specification.build(template, jnp.asarray(vector())),
        pd.DataFrame({"parameter": names, "value": vector()}),
        pd.DataFrame({"city": cities, "latitude": latitude, "longitude": longitude}),
        pd.DataFrame(sector_keys | {"employment": sectors.ravel().astype(int)}),
    )


def _draw_parameters(
    generator: np.random.Generator, size: NDArray, covariates: list[str]
) -> tuple[dict[str, NDArray], dict[str, NDArray]]:
    log_size = np.log(size / np.median(size))

    def draw(median: float, spread: float, limits: tuple[float, float], elasticity: float = 0.0) -> NDArray:
        return np.clip(median * np.exp(elasticity * log_size + generator.normal(0, spread, len(size))), *limits)

    parts = {
        "offer_rate_unemployed": draw(0.95, 0.25, (0.37, 1.8), 0.04),
        "offer_rate_employed": draw(0.027, 0.25, (0.015, 0.073), 0.2),
        "separation_rate": draw(0.13, 0.14, (0.08, 0.19)),
        # Offers are set for mean wages near those of Table 11, which rise with size.
        "offer_alpha": draw(2.2, 0.05, (1.5, 4.0), 0.06),
        "offer_beta": draw(8.0, 0.04, (6.0, 10.0)),
        "cost_constant": np.array([12401.0]),
    }
    cost = {"distance": 137.56, "distance_squared": 7.95, "dissimilarity": 22.06, "dissimilarity_squared": -39.7}
    # The paper does not print the slopes of equation 11. These give flows that are convex in distance, as in Table 2.
    friction = {"distance": -0.55, "distance_squared": 0.03, "dissimilarity": -1.5, "dissimilarity_squared": -1.0}
    parts["cost_slopes"] = np.array([cost[name] for name in covariates])
    for status, strength in zip(STATUSES, (1.0, 0.8), strict=True):
        parts[f"{status}_origin"], parts[f"{status}_destination"] = np.full(len(size), -1.5), np.log(size / size[0])
        parts[f"{status}_slopes"] = strength * np.array([friction[name] for name in covariates])
    # In a smaller system each pair must carry more of the migration, and search efficiency cannot pass 1.
    openness = min(1.0, len(size) / 100) ** 0.35
    outflows = {
        "unemployed": draw(0.27, 0.25, (0.11, 0.53), -0.15),
        "employed": draw(0.026, 0.2, (0.0095, 0.085), -0.15),
    }
    outflows["unemployed"][0], outflows["employed"][0] = 0.11, 0.0095
    return parts, {"unemployed": openness * outflows["unemployed"], "employed": openness**2 * outflows["employed"]}


def draw_tables(economy: Economy, seed: int, workers: int = WORKERS) -> dict[str, pd.DataFrame]:
    """Draw the estimation tables for `workers` observed over six years, by the sampling model for aggregates."""
    model, generator = economy.model, np.random.default_rng(seed)
    solution = model.solve()
    if not solution.converged:
        raise ConvergenceError(f"The synthetic economy has no solution. {model.explain_failure(solution)}")
    people = generator.multinomial(workers, np.asarray(solution.population_share))
    jobless = generator.binomial(people, np.asarray(solution.unemployment_rate))
    employed, unemployed = YEARS * (people - jobless), YEARS * jobless
    separations = generator.poisson(employed * np.asarray(model.separation_rate))
    ue_moves = generator.poisson(unemployed[:, None] * np.asarray(solution.ue_rate))
    ee_moves = generator.poisson(employed[:, None] * np.asarray(solution.ee_rate))
    ranks = np.array([np.quantile(generator.uniform(size=n), _LEVELS) for n in people - jobless])
    wages = np.asarray(solution.wage_quantiles(ranks)).round()
    noise = wage_deviation(wages, np.broadcast_to(_LEVELS, wages.shape))[None, :] / np.sqrt(np.maximum(ee_moves, 1))
    mean = np.asarray(solution.ee_mean_wage)
    # A gamma draw has the mean and variance of a mean wage, and is positive even for a single move.
    excess = mean - np.asarray(model.minimum_wage)[None, :]
    accepted = mean - excess + generator.gamma((excess / noise) ** 2, noise**2 / excess)
    accepted = np.where(ee_moves > 0, np.minimum(accepted, float(model.wage_ceiling) - 1).round(), np.nan)
    flows = pd.DataFrame(key_columns(("origin", "destination"), model.labels))
    flows = flows.assign(ue_moves=ue_moves.ravel(), ee_moves=ee_moves.ravel(), ee_mean_wage=accepted.ravel())
    totals = {"employed": employed, "unemployed": unemployed, "separations": separations}
    wage_rows = {"city": np.repeat(model.cities, len(_LEVELS)), "quantile": np.tile(_LEVELS.round(6), len(people))}
    return {
        "cities": economy.places.assign(**totals, minimum_wage=np.asarray(model.minimum_wage)),
        "flows": flows[flows["ue_moves"] + flows["ee_moves"] > 0],
        "wages": pd.DataFrame(wage_rows | {"wage": wages.ravel()}),
        "industries": economy.industries,
    }


def prepare_synthetic(economy: Economy, seed: int = 0, workers: int = WORKERS) -> Prepared:
    """Return a sample of an economy, its true parameters, and a config that estimates them."""
    tables, count = draw_tables(economy, seed, workers), len(economy.model.cities)
    note = (
        f"The data are synthetic: {workers:,} workers over {YEARS} years, drawn from this model with rates calibrated "
        "to the tables of Schmutz and Sidibé (2017). truth.csv, beside the config, holds the true parameters."
    )
    title = f"Labour mobility among {count} synthetic French cities"
    config = config_text("mobility", title, [note], tables, {"estimate": {"years_observed": YEARS}})
    return Prepared(tables | {"truth": economy.truth}, config)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options of `jaxsearch prepare synthetic-mobility`."""
    parser.add_argument("--cities", type=int, default=100, help="how many cities (default: 100)")
    parser.add_argument("--workers", type=int, default=WORKERS, help=f"the sample size (default: {WORKERS})")
    parser.add_argument("--seed", type=int, default=0, help="the seed of the sample; the cities stay the same")


def from_arguments(args: argparse.Namespace) -> Prepared:
    """Run `jaxsearch prepare synthetic-mobility`."""
    if args.cities < 5 or args.seed < 0 or args.workers < 1000 * args.cities:
        raise InputError("Give at least 5 cities, at least 1,000 workers for each, and a seed of 0 or more.")
    return prepare_synthetic(french_economy(args.cities), args.seed, args.workers)
