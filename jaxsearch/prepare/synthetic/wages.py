"""Simulate a worker panel with sorting and an endogenous density, for the wages model."""

import argparse
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsearch.errors import InputError
from jaxsearch.prepare.prepared import Prepared, config_text

YEARS = np.arange(1976, 1997, 4)
SLOPES = {"log_specialization": 0.021, "log_establishments": -0.014, "professional_share": 0.118}
"""Means over industries, from Combes, Duranton and Gobillon (2004)."""
FLAT_AGE, AGE_CURVATURE = 50, -0.00025
# The shares of workers with 2 to 6 rows, which give the paper's 3.4 rows a worker.
_SPELLS = (0.33, 0.26, 0.18, 0.14, 0.09)
_OPTIONS = ("workers", "areas", "industries", "move_rate", "noise")


@dataclass(frozen=True)
class Economy:
    """The sizes and forces of a simulation. The defaults have the magnitudes of the paper's French panel."""

    workers: int = 653_169
    areas: int = 341
    industries: int = 99
    elasticity: float = 0.0245
    """The causal effect of log density on log wages."""
    sorting: float = 0.03
    """How the mean effect of an area's natives rises with its log density."""
    endogeneity: float = 12.0
    """How log density responds to an area's lasting productivity shock. Density in 1936 does not."""
    move_rate: float = 0.1
    """The chance of drawing a new area between two rows and, independently, a new industry."""
    noise: float = 0.198
    """The standard deviation of a row's error."""


@dataclass(frozen=True, eq=False)
class Simulation:
    """Synthetic tables, and the effects that made them. Identifiers are numbers from 0."""

    panel: pd.DataFrame
    cells: pd.DataFrame
    areas: pd.DataFrame
    area_effects: NDArray
    """Areas by years."""
    worker_effects: NDArray
    slopes: dict[str, NDArray]


def _areas(economy: Economy, rng: np.random.Generator) -> tuple[dict[str, NDArray], NDArray]:
    """Return the area variables, and the part of the area effects that they do not explain."""
    history, shock, other, land = rng.standard_normal((4, economy.areas, 1))
    shape = (economy.areas, len(YEARS))
    density = 3 + history + economy.endogeneity * 0.035 * shock + 0.15 * other + rng.normal(0, 0.05, shape)
    variables = {"log_density": density, "log_land": 7 - 0.3 * history + 0.35 * land, "log_density_1936": 2.5 + history}
    unexplained = 0.035 * shock + rng.normal(0, 0.012, shape) + 0.04 * np.arange(len(YEARS))
    return {name: np.broadcast_to(values, shape) for name, values in variables.items()}, unexplained


def _choose(rng: np.random.Generator, shares: NDArray, rows: NDArray) -> NDArray:
    """Draw a column for each of some rows of a table of probabilities."""
    ladder = np.cumsum(shares, axis=1) + np.arange(len(shares))[:, None]
    drawn = np.searchsorted(ladder.ravel(), rows + rng.random(len(rows))) - rows * shares.shape[1]
    return np.clip(drawn, 0, shares.shape[1] - 1).astype(np.int32)


def _careers(economy: Economy, rng: np.random.Generator, sizes: NDArray, mix: NDArray) -> dict[str, NDArray]:
    counts = rng.choice(np.arange(2, 7), economy.workers, p=_SPELLS)
    worker = np.repeat(np.arange(economy.workers, dtype=np.int32), counts)
    step = (np.arange(len(worker)) - (np.cumsum(counts) - counts)[worker]).astype(np.int32)
    period = rng.integers(len(YEARS) - counts + 1, dtype=np.int32)[worker] + step
    age = rng.integers(22, 65 - 4 * (counts - 1), dtype=np.int32)[worker] + 4 * step
    moves = (step == 0) | (rng.random(len(worker)) < economy.move_rate)
    area = rng.choice(economy.areas, moves.sum(), p=sizes / sizes.sum()).astype(np.int32)[np.cumsum(moves) - 1]
    changes = (step == 0) | (rng.random(len(worker)) < economy.move_rate)
    industry = _choose(rng, mix, area[changes])[np.cumsum(changes) - 1]
    return {"worker": worker, "year": period, "area": area, "industry": industry, "age": age}


def simulate(economy: Economy, seed: int = 0) -> Simulation:
    """Draw areas, careers and wages from equations (8) and (10). Moves are independent of the errors."""
    if min(economy.workers, economy.areas, economy.industries) < 2 or seed < 0:
        raise InputError("A simulation needs at least 2 workers, areas and industries, and a seed of 0 or more.")
    if not (0 < economy.move_rate <= 1 and 0 <= economy.noise < np.inf):
        raise InputError("A simulation needs a move rate above 0 and at most 1, and a noise of 0 or more.")
    rng, shape = np.random.default_rng(seed), (economy.areas, len(YEARS), economy.industries)
    areas, unexplained = _areas(economy, rng)
    density = areas["log_density"].mean(axis=1)
    sizes = np.exp(density + areas["log_land"][:, 0])
    mix = np.exp(
        rng.normal(0, 0.6, shape[2]) + rng.normal(0, 0.7, (shape[0], 1, shape[2])) + rng.normal(0, 0.15, shape)
    )
    mix /= mix.sum(axis=2, keepdims=True)
    areas["log_diversity"] = -np.log((mix**2).sum(axis=2))
    cells = {
        "log_specialization": np.log(mix),
        "log_establishments": 0.6 * np.log(mix * sizes[:, None, None]) + rng.normal(0, 0.5, shape),
        "professional_share": rng.beta(3, 17, shape),
    }
    area_effects = economy.elasticity * areas["log_density"] + 0.011 * areas["log_land"] + unexplained
    slopes = {name: rng.normal(mean, 0.4 * abs(mean), shape[2]) for name, mean in SLOPES.items()}
    industry_effects = rng.normal(0, 0.043, shape[2])
    natives = economy.sorting * (density - density.mean()) + rng.normal(0, 0.045, shape[0])

    rows = _careers(economy, rng, sizes, mix.mean(axis=1))
    worker, period, area, industry = (rows[name] for name in ("worker", "year", "area", "industry"))
    skill = natives[area[np.diff(worker, prepend=-1) > 0]] + rng.normal(0, 0.26, economy.workers)
    group = industry * len(YEARS) + period

    def centred(values: NDArray) -> NDArray:
        return values - (np.bincount(group, values) / np.maximum(np.bincount(group), 1))[group]

    wage = 5 + skill[worker] + area_effects[area, period] + industry_effects[industry]
    wage += AGE_CURVATURE * centred((rows["age"] - FLAT_AGE) ** 2) + rng.normal(0, economy.noise, len(worker))
    for name, values in cells.items():
        wage += slopes[name][industry] * centred(values[area, period, industry])
    # Occupation is a noisy sign of skill, so that its shares control for only part of the sorting.
    occupation = np.digitize(skill + rng.normal(0, 0.5, economy.workers), [0.0, 0.6]).astype(np.int8)[worker]
    panel = pd.DataFrame(rows | {"year": YEARS[period], "occupation": occupation, "log_wage": wage})
    return Simulation(panel, _tidy(cells), _tidy(areas), area_effects, 5 + skill, slopes)


def _tidy(variables: dict[str, NDArray]) -> pd.DataFrame:
    shape = next(iter(variables.values())).shape
    keys = dict(zip(("area", "year", "industry"), np.indices(shape).reshape(len(shape), -1), strict=False))
    return pd.DataFrame(keys | {"year": YEARS[keys["year"]]} | {name: x.ravel() for name, x in variables.items()})


_SETTINGS: dict[str, Any] = {
    "params": {"interactions": ["log_specialization", "log_establishments", "professional_share"], "flat_age": 50},
    "estimate": {
        "single_stage": True,
        "aggregate": {"interactions": ["log_specialization", "log_establishments"], "reference_occupation": "0"},
        "second_stage": [
            {"name": "ols", "regressors": ["log_density", "log_land", "log_diversity"], "cluster": True},
            {"name": "fgls", "method": "fgls", "regressors": ["log_density", "log_land", "log_diversity"]},
            {"name": "within", "method": "within", "regressors": ["log_density", "log_diversity"], "cluster": True},
            {
                "name": "iv",
                "method": "2sls",
                "regressors": ["log_density", "log_land", "log_diversity"],
                "endogenous": ["log_density"],
                "instruments": ["log_density_1936"],
                "cluster": True,
            },
        ],
    },
    "bootstrap": {"replications": 199},
}


def prepare_synthetic(economy: Economy, seed: int = 0) -> Prepared:
    """Return a simulation's tables, and a config with the paper's regressions."""
    simulation = simulate(economy, seed)
    tables = {name: getattr(simulation, name).round(4) for name in ("panel", "cells", "areas")}
    notes = [
        f"The data are synthetic: {economy.workers:,} workers in {economy.areas} areas and {economy.industries} "
        f"industries, with a move rate of {economy.move_rate:g} and noise of {economy.noise:g}, from seed {seed}.",
        f"The true elasticity of wages to density is {economy.elasticity}. Abler workers live in denser areas, and "
        "productive areas grow denser, so comparisons across areas need both the worker panel and an instrument.",
    ]
    return Prepared(
        tables, config_text("wages", "People against places in a synthetic panel", notes, tables, _SETTINGS)
    )


@dataclass(frozen=True)
class Firms:
    """A synthetic panel with constant firm effects, in which every worker has five years in a row out of eight."""

    workers: int = 4000
    firms: int = 400
    move_rate: float = 0.1
    """The chance of drawing a new firm between two years."""
    noise: float = 0.198
    """The typical standard deviation of a row's error. It is larger in small firms."""
    match_share: float = 0.3
    """The share of the error's variance that lasts as long as the worker stays with the firm."""
    firms_per_region: int = 2000
    """Nine jobs in ten are in the worker's own region."""


def simulate_firms(economy: Firms, seed: int = 0) -> pd.DataFrame:
    """Draw a panel in which large firms pay more and hire abler workers. It holds the true effects as columns."""
    if min(economy.workers, economy.firms) < 2 or seed < 0:
        raise InputError("A simulation needs at least 2 workers and firms, and a seed of 0 or more.")
    if not (0 < economy.move_rate <= 1 and 0 <= economy.noise < np.inf):
        raise InputError("A simulation needs a move rate above 0 and at most 1, and a noise of 0 or more.")
    rng, shape = np.random.default_rng(seed), (economy.workers, 5)
    log_size = rng.standard_normal(economy.firms)
    premium = 0.05 * log_size + rng.normal(0, 0.14, economy.firms)
    regions = max(1, economy.firms // economy.firms_per_region)
    moves = rng.random(shape) < economy.move_rate
    moves[:, 0] = True
    spell, holder = np.cumsum(moves).reshape(shape) - 1, np.nonzero(moves)[0]
    home = rng.integers(regions, size=economy.workers)[holder]
    region = np.where(rng.random(len(home)) < 0.9, home, rng.integers(regions, size=len(home)))
    ladder = np.cumsum(np.exp(log_size))
    employer = np.searchsorted(ladder, ladder[-1] * (region + rng.random(len(region))) / regions)
    firm, match = employer[spell], pd.factorize(holder * economy.firms + employer)[0][spell]
    skill = 5 + 0.7 * premium[firm].mean(axis=1) + rng.normal(0, 0.3, economy.workers)
    year = rng.integers(4, size=(economy.workers, 1)) + np.arange(5)
    errors = np.sqrt(economy.match_share) * rng.standard_normal(match.max() + 1)[match]
    errors += np.sqrt(1 - economy.match_share) * rng.standard_normal(shape)
    errors *= economy.noise * np.exp(0.3 * (1 - log_size[firm]))
    columns = {
        "worker": np.arange(economy.workers)[:, None],
        "year": 2010 + year,
        "area": firm,
        "log_wage": skill[:, None] + premium[firm] + 0.02 * year + errors,
        "true_worker": skill[:, None],
        "true_place": premium[firm],
    }
    return pd.DataFrame({name: np.broadcast_to(values, shape).ravel() for name, values in columns.items()})


def prepare_firms(economy: Firms, seed: int = 0) -> Prepared:
    """Return a synthetic panel of workers and firms, and a config for its variance components."""
    tables = {"panel": simulate_firms(economy, seed).round(4)}
    notes = [
        f"The data are synthetic: {economy.workers:,} workers in {economy.firms:,} firms, with a move rate of "
        f"{economy.move_rate:g} and noise of {economy.noise:g}, from seed {seed}. An area is a firm.",
        "Errors are larger in small firms, and partly last for a whole match. The panel's columns true_worker and "
        "true_place hold the true effects, which the estimation does not read.",
    ]
    settings = {
        "params": {"effects": "constant", "sample": "leave-out"},
        "estimate": {
            "projection": [
                {"name": "size_premium", "effect": "place", "regressors": ["log_employment"]},
                {"name": "size_sorting", "effect": "worker", "regressors": ["log_employment"]},
            ]
        },
    }
    return Prepared(tables, config_text("wages", "Workers and firms in a synthetic panel", notes, tables, settings))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command-line arguments."""
    for name in _OPTIONS:
        default = getattr(Economy, name)
        parser.add_argument(
            f"--{name.replace('_', '-')}", type=type(default), default=default, help=f"default: {default}"
        )
    parser.add_argument("--firms", type=int, help="simulate this many firms with constant effects, in place of areas")
    parser.add_argument("--seed", type=int, default=0)


def from_arguments(args: argparse.Namespace) -> Prepared:
    """Run the step on parsed arguments."""
    if args.firms is not None:
        if (args.areas, args.industries) != (Economy.areas, Economy.industries):
            raise InputError("A panel of firms has no areas or industries. Remove --areas and --industries.")
        return prepare_firms(Firms(args.workers, args.firms, args.move_rate, args.noise), args.seed)
    return prepare_synthetic(Economy(**{name: getattr(args, name) for name in _OPTIONS}), args.seed)
