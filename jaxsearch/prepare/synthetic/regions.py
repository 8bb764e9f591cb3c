"""A synthetic country, whose commuting follows the gravity equation at a known Fréchet shape."""

import argparse

import numpy as np
import pandas as pd

from jaxsearch.errors import InputError
from jaxsearch.models.core.declared import declared_defaults
from jaxsearch.models.regions.inversion import Data
from jaxsearch.models.regions.model import Regions
from jaxsearch.numerics.capacity import check_size
from jaxsearch.prepare.prepared import Prepared
from jaxsearch.prepare.regions import COMMUTING_CUT, regions_config

TRUE_SHAPE = 5.0
_SPACING_KM, _TYPICAL_WORKERS = 40.0, 30_000
# The table of distances, as a frame and as text.
_BYTES_A_PAIR = 400


def synthetic_country(size: int, seed: int = 0, noise: float = 0.2) -> Data:
    """Draw locations near the points of a grid, from the largest to the smallest. Large ones pay and cost more.

    Flows are Poisson counts around the gravity equation, times a taste for the pair whose log has the spread `noise`.
    """
    random, side = np.random.default_rng(seed), int(np.ceil(np.sqrt(size)))
    east, north = _SPACING_KM * (np.divmod(random.permutation(size), side) + random.uniform(-0.3, 0.3, (2, size)))
    km = np.hypot(np.subtract.outer(east, east), np.subtract.outer(north, north))
    np.fill_diagonal(km, _SPACING_KM * random.uniform(0.15, 0.3, size))
    km, log_size = km.round(1), np.sort(random.standard_normal(size))[::-1]
    wage = 3000 * np.exp(0.08 * log_size + 0.05 * random.standard_normal(size))
    rent = 8 * np.exp(0.2 * log_size + 0.1 * random.standard_normal(size))
    appeal = np.exp(0.5 * log_size) * km ** (-TRUE_SHAPE * declared_defaults(Regions)["commuting_cost_elasticity"])
    expected = appeal * (_TYPICAL_WORKERS * np.exp(log_size) / appeal.sum(axis=1))[:, None]
    workers = random.poisson(expected * random.lognormal(-(noise**2) / 2, noise, km.shape))
    return Data(wage.round(), workers.astype(float), km, rent.round(2))  # type: ignore[arg-type]


def country_tables(data: Data) -> dict[str, pd.DataFrame]:
    """Return the model's three tables. Locations are numbered from 1, with leading zeros."""
    size = len(data.wage)
    ids = [f"{number:0{max(2, len(str(size)))}}" for number in range(1, size + 1)]
    pairs = pd.MultiIndex.from_product([ids, ids], names=["residence", "workplace"])
    flows = pd.Series(np.ravel(data.workers), pairs, name="workers")
    return {
        "locations": pd.DataFrame({"location": ids, "wage": data.wage, "housing_price": data.housing_price}),
        "flows": flows[flows > 0].astype(int).reset_index(),
        "distances": pd.Series(np.ravel(data.distance_km), pairs, name="distance_km").reset_index(),
    }


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options of `jaxsearch prepare synthetic-regions`."""
    parser.add_argument("--locations", type=int, default=25, help="how many (default: 25)")
    parser.add_argument("--seed", type=int, default=0, help="the seed of the geography and the flows")


def from_arguments(args: argparse.Namespace) -> Prepared:
    """Run `jaxsearch prepare synthetic-regions`."""
    if args.locations < 4 or args.seed < 0:
        raise InputError("Give at least 4 locations, and a seed of 0 or more.")
    check_size("The country", args.locations, "locations", lambda n: _BYTES_A_PAIR * n**2, "Lower --locations.")
    tables = country_tables(synthetic_country(args.locations, args.seed))
    largest = {"location": [tables["locations"]["location"][0]]}
    sections = {
        "estimate": {"methods": ["ppml"]},
        "counterfactual": [
            COMMUTING_CUT,
            {"name": "new_homes", "changes": [{"param": "housing_supply", "scale": 1.1, "where": largest}]},
        ],
        "derivative": [{"name": "d_productivity", "param": "productivity", "where": largest}],
    }
    notes = [
        f"The data are synthetic. The true Fréchet shape is {TRUE_SHAPE:g}, and the first location is the largest."
    ]
    title = f"Cheaper commutes and new homes in {args.locations} synthetic counties"
    return Prepared(tables, regions_config(title, notes, tables, sections))
