"""Synthetic commuting zones with known Fréchet shapes, drawn from the model."""

import argparse
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsearch.errors import ConvergenceError, InputError
from jaxsearch.models.commuting.inputs import commuting_cost
from jaxsearch.models.commuting.inversion import invert
from jaxsearch.models.commuting.model import Commuting
from jaxsearch.models.commuting.padding import padded_section, stack_zones, unstack_zone
from jaxsearch.models.commuting.settings import Params
from jaxsearch.models.core.model import key_columns
from jaxsearch.prepare.prepared import Prepared, config_text
from jaxsearch.programs import jit

SKILLS = ("low", "mid", "high")
_WAGES, _SHARES = np.array([8.0, 17.0, 38.0]), np.array([0.26, 0.36, 0.38])
_UNEMPLOYED_PER_JOB, _SEPARATION_RATES = np.array([0.2, 0.08, 0.035]), np.array([0.22, 0.14, 0.08])
_REPLACEMENT_RATE, _LAST_YEAR = 0.45, 2017
_AMENITY_SHOCK, _PAIR_SHOCK = 0.01, 0.05

# In a larger zone, sampling noise would put much of the unemployment by workplace at its floor.
_MOST_UNSHRUNK = 15

_invert = jit(invert)


@dataclass(frozen=True)
class SyntheticZone:
    """A zone's true model in its first year, and its map."""

    model: Commuting
    distance_km: NDArray


def synthetic_zone(
    size: int, frechet_shape: float = 9.0, seed: int = 0, name: str = "", padded: int = 0
) -> SyntheticZone:
    """Draw a zone whose first location is its centre, where jobs gather. Benefits are 45% of the local wage.

    Zones with the same `padded` size share their compiled programs.
    """
    random = np.random.default_rng([seed, size])
    radius = min(45 * np.sqrt(size), 130.0)
    points = radius * np.sqrt(np.arange(size) / size) * np.exp(2.4j * np.arange(size) + 0.3j * random.normal(size=size))
    area = np.pi * radius**2 / size * random.lognormal(0, 0.3, size)
    distance = np.abs(points[:, None] - points) + np.diag(2 / 3 * np.sqrt(area / np.pi))
    distance, area = np.round(distance, 1), np.round(area, 2)
    cost, central = commuting_cost(distance, Params()), np.exp(-np.abs(points) / radius)

    residents = random.lognormal(0, 0.5, size) * central * random.lognormal(0, 0.1, (3, size))
    jobs = central * random.lognormal(0, 0.25, size) * random.lognormal(0, 0.05, (3, size))
    pull = jobs[:, None, :] * (1 + cost) ** -frechet_shape * residents[:, :, None]
    wage = np.round(_WAGES[:, None] * random.lognormal(0, 0.05, (3, size)), 2)
    wage[0] = _WAGES[0]
    arrays = {
        "employed": pull / pull.sum(axis=(1, 2), keepdims=True) * _SHARES[:, None, None] * min(1e5 * size, 4e6),
        "employment_probability": 1 / (1 + _UNEMPLOYED_PER_JOB[:, None] * random.lognormal(0, 0.12, (3, size))),
        "wage": wage,
        "benefit": np.round(_REPLACEMENT_RATE * wage, 2),
        "land": area,
        "commuting_cost": cost,
        "separation_rate": _SEPARATION_RATES,
    }
    data = padded_section(arrays, max(size, padded))
    stack = jax.tree.map(lambda values: np.asarray(values)[None], _invert(data, np.asarray(float(frechet_shape))))
    locations = tuple(f"{name}{place + 1:0{max(2, len(str(size)))}}" for place in range(size))
    return SyntheticZone(jax.device_put(unstack_zone(stack, 0, locations).replace(skills=SKILLS)), distance)


@jit
@eqx.filter_vmap
def _equilibria(model: Commuting) -> tuple[jax.Array, jax.Array, jax.Array]:
    solution = model.solve()
    return model.search(solution).searchers, solution.employment_probability, solution.converged


def _history(model: Commuting, years: int, random: np.random.Generator, noise: float) -> list[Commuting]:
    """Return the zone in each year, from this one on. Minimum wages step up and amenities drift.

    Productivity moves with the minimum wage. Otherwise the fall in employment probability would all but cancel a rise
    in expected income, and leave GMM nothing to work with.
    """
    history, size = [model], len(model.locations)
    for _ in range(years - 1):
        wage = np.array(model.wage)
        wage[0] = np.round(wage[0] * (1 + (random.random(size) < 0.25) * random.uniform(0.03, 0.08, size)), 2)
        home, work = random.lognormal(0, noise * _AMENITY_SHOCK, (2, *wage.shape))
        model = model.replace(
            wage=wage,
            productivity=np.asarray(model.productivity) * wage / np.asarray(model.wage),
            residence_amenity=np.asarray(model.residence_amenity) * home,
            workplace_amenity=np.asarray(model.workplace_amenity) * work,
        )
        history.append(model)
    tastes = np.broadcast_to(random.lognormal(0, noise * _PAIR_SHOCK, (size, size)), (len(SKILLS), size, size))
    return [year.replace(pair_amenity=tastes) for year in history]


def draw_tables(
    zones: Sequence[SyntheticZone], years: int = 1, seed: int = 0, noisy: bool = True
) -> dict[str, pd.DataFrame]:
    """Return the five input tables. Noise is Poisson counts, lasting tastes for pairs, and drifting amenities."""
    random = np.random.default_rng(seed)
    models = [year for zone in zones for year in _history(zone.model, years, random, float(noisy))]
    searchers, probability, converged = jax.device_get(_equilibria(stack_zones(models)))
    if not converged.all():
        raise ConvergenceError("A synthetic zone has no equilibrium in some year. Choose another seed.")
    parts: dict[str, list[pd.DataFrame]] = {"flows": [], "markets": [], "locations": [], "distances": []}
    for index, model in enumerate(models):
        size, labels, year = len(model.locations), model.labels, {"year": _LAST_YEAR - years + 1 + index % years}
        looking = searchers[index, :, :size, :size]
        employed = looking * probability[index, :, None, :size]
        counts = [random.poisson(x) if noisy else x for x in (employed.ravel(), (looking - employed).sum(2).ravel())]
        flows = pd.DataFrame(year | key_columns(("skill", "residence", "workplace"), labels) | {"employed": counts[0]})
        pay = {"wage": np.ravel(model.wage), "benefit": np.ravel(model.benefit), "unemployed": counts[1]}
        parts["flows"].append(flows[counts[0] > 0])
        parts["markets"].append(pd.DataFrame(year | key_columns(("skill", "location"), labels) | pay))
    for index, zone in enumerate(zones):
        named = {"zone": zone_name(index)} if len(zones) > 1 else {}
        pairs = key_columns(("residence", "workplace"), zone.model.labels)
        parts["locations"].append(
            pd.DataFrame(named | {"location": zone.model.locations, "land": np.asarray(zone.model.land)})
        )
        parts["distances"].append(pd.DataFrame(pairs | {"distance_km": zone.distance_km.ravel()}))
    tables = {name: pd.concat(frames, ignore_index=True) for name, frames in parts.items()}
    return tables | {"skills": pd.DataFrame({"skill": SKILLS, "separation_rate": _SEPARATION_RATES})}


def zone_name(index: int) -> str:
    """Return A, B, ..., Z, AA, AB and so on."""
    return (zone_name(index // 26 - 1) if index >= 26 else "") + chr(ord("A") + index % 26)


def synthetic_zones(sizes: Sequence[int], shapes: Sequence[float]) -> list[SyntheticZone]:
    """Draw zones of these sizes and Fréchet shapes."""
    return [
        synthetic_zone(size, shape, index, zone_name(index) if len(sizes) > 1 else "", max(sizes))
        for index, (size, shape) in enumerate(zip(sizes, shapes, strict=True))
    ]


def prepare_synthetic(sizes: Sequence[int], years: int = 9, seed: int = 0) -> Prepared:
    """Return a sample of zones, and a config that estimates them and raises the minimum wage in each centre."""
    shapes = np.round(np.linspace(6, 16, len(sizes)), 1).tolist() if len(sizes) > 1 else [9.0]
    zones = synthetic_zones(sizes, shapes)
    tables, centres = draw_tables(zones, years, seed), [zone.model.locations[0] for zone in zones]
    truth = f"The true Fréchet shape is {', '.join(f'{shape:g}' for shape in shapes)}{', by zone' * (len(sizes) > 1)}."
    title = (
        f"Minimum wages in {len(sizes)} synthetic commuting zones"
        if len(sizes) > 1
        else "A minimum wage in the centre of a synthetic city"
    )
    sections: dict[str, Any] = {"params": {"unemployment_shrinkage": 0.1}} if max(sizes) > _MOST_UNSHRUNK else {}
    sections["estimate"] = {"methods": ["ppml", "gmm"] if years > 1 else ["ppml"]}
    sections["sweep"] = {"rises": [0.01, 0.05, 0.1], "areas": {f"centre_{centre}": [centre] for centre in centres}}
    if len(sizes) == 1:
        where = {"location": [centres[0]], "skill": ["low"]}
        sections["counterfactual"] = [{"name": "plus10", "changes": [{"param": "wage", "scale": 1.1, "where": where}]}]
        sections["derivative"] = [{"name": "d_wage", "param": "wage", "where": where}]
    sections["bootstrap"] = {"replications": 199}
    if len(sizes) == 1:
        sections["intervals"] = {"tables": ["markets", "locations", "welfare"]}
    notes = [f"The data are synthetic, drawn from this model. {truth}"]
    return Prepared(tables, config_text("commuting", title, notes, tables, sections))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options of `jaxsearch prepare synthetic-commuting`."""
    parser.add_argument("--sizes", type=int, nargs="+", default=[10], help="the locations of each zone (default: 10)")
    parser.add_argument("--years", type=int, default=9, help="how many years (default: 9)")
    parser.add_argument("--seed", type=int, default=0, help="the seed of the sample; the zones stay the same")


def from_arguments(args: argparse.Namespace) -> Prepared:
    """Run `jaxsearch prepare synthetic-commuting`."""
    if min(args.sizes) < 3 or args.years < 1 or args.seed < 0:
        raise InputError("Give each zone at least 3 locations, at least 1 year, and a seed of 0 or more.")
    return prepare_synthetic(args.sizes, args.years, args.seed)
