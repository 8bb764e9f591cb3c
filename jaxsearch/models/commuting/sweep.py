"""Rises in the minimum wage of many sizes, in many areas of many zones, as one compiled program."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from jaxsearch.errors import InputError, listing, suggest
from jaxsearch.models.commuting.model import Commuting
from jaxsearch.models.commuting.padding import stack_zones
from jaxsearch.models.commuting.region import Region
from jaxsearch.models.commuting.settings import Sweep
from jaxsearch.models.commuting.shutdown import check_open, wage_limits
from jaxsearch.models.commuting.welfare import MEASURES, welfare
from jaxsearch.models.core.stage import Stage
from jaxsearch.numerics.batches import map_blocks
from jaxsearch.programs import jit

AREA_OUTCOMES = ("searchers", "employment_probability", "employment", "in_commuters", "residents", "housing_price")
ALL_SKILLS = "(all)"

# The flows of the scenarios that run side by side should fit a core's cache.
_CPU_CELLS, _ACCELERATOR_CELLS = 2**12, 2**25


class Rises(NamedTuple):
    """A batch of scenarios."""

    zone: Int[Array, " scenario"]
    """Positions in a stack of zones."""
    area: Bool[Array, "scenario location"]
    """The locations that raise the wage together."""
    size: Float[Array, " scenario"]
    """0.05 is a rise of 5%."""


class RiseOutcomes(NamedTuple):
    """The equilibrium after each rise, in levels. They are NaN where there is no convergence."""

    area: Float[Array, "scenario skill outcome"]
    """`AREA_OUTCOMES`. In-commuters live outside the area, and the housing price is weighted by land."""
    welfare: Float[Array, "scenario skill measure"]
    residual: Float[Array, " scenario"]
    converged: Bool[Array, " scenario"]


def _after_rise(model: Commuting, area: Array, size: Array, skill: int) -> RiseOutcomes:
    model = model.replace(wage=jnp.asarray(model.wage).at[skill].multiply(1 + size * area))
    solution = model.solve()
    found, probability = model.search(solution), solution.employment_probability
    arrivals, outsiders = found.searchers.sum(axis=1) * area, jnp.sum(found.searchers * ~area[:, None], axis=1) * area
    searchers, employment = arrivals.sum(axis=1), jnp.sum(arrivals * probability, axis=1)
    price = jnp.average(solution.housing_price, weights=model.land * area)
    levels = (
        searchers,
        employment / searchers,
        employment,
        jnp.sum(outsiders * probability, axis=1),
        jnp.sum(found.searchers.sum(axis=2) * area, axis=1),
        jnp.full_like(searchers, price),
    )
    tables = (jnp.stack(columns, axis=1) for columns in (levels, tuple(welfare(model, solution, found).values())))
    in_area, utility = (jnp.where(solution.converged, table, jnp.nan) for table in tables)
    return RiseOutcomes(in_area, utility, solution.residual, solution.converged)


@jit
def solve_rises(zones: Commuting, rises: Rises, skill: int = 0) -> RiseOutcomes:
    """Solve every scenario of a batch, given `stack_zones` of the models and the position of the skill."""
    if zones.baseline is None:
        zones = eqx.filter_vmap(lambda model: model.hold(model.solve(), {}))(zones)
    count, skills, size = zones.wage.shape

    def one(rise: Rises) -> RiseOutcomes:
        model = jax.tree.map(lambda values: values[rise.zone if count > 1 else 0], zones)
        return _after_rise(model, rise.area, rise.size, skill)

    cells = skills * size**2
    return map_blocks(one, rises, cpu_block=_CPU_CELLS // cells, accelerator_block=_ACCELERATOR_CELLS // cells)


class SweepPlan:
    """The scenarios of a `[sweep]` section: in each area, no rise and then each rise."""

    def __init__(self, region: Region, settings: Sweep) -> None:
        self.region, self.sizes = region, np.array(settings.rises)
        self.skill = region.skill_index(settings.skill, "sweep.skill")
        home = {name: (z, i) for z, zone in enumerate(region.zones) for i, name in enumerate(zone.locations)}
        areas = settings.areas or {name: [name] for name in home}
        self.names, self.zones = list(areas), np.zeros(len(areas), dtype=int)
        self.masks = np.zeros((len(areas), region.size), dtype=bool)
        for row, (name, members) in enumerate(areas.items()):
            for member in (member for member in members if member not in home):
                raise InputError(
                    f"sweep.areas.{name} names {member!r}, which is not in the data. {suggest(member, home)}"
                )
            if len(zones := {home[member][0] for member in members}) > 1:
                spanned = listing(region.names[zone] for zone in sorted(zones))
                raise InputError(f"sweep.areas.{name} spans the zones {spanned}. Give each zone an area of its own.")
            self.zones[row] = zones.pop()
            self.masks[row, [home[member][1] for member in members]] = True

    def check(self, models: Sequence[Commuting]) -> None:
        """Raise `InputError` if the largest rise would shut a location down."""
        for name, zone, mask in zip(self.names, self.zones, self.masks, strict=True):
            model, wage = models[zone], np.array(models[zone].wage)
            wage[self.skill] *= 1 + self.sizes[-1] * mask[: len(model.locations)]
            try:
                check_open(model.replace(wage=wage))
            except InputError as error:
                raise InputError(f"sweep: after a rise of {self.sizes[-1]:.4g} in area {name!r}, {error}") from None

    def _keys(self, skills: Sequence[str]) -> pd.DataFrame:
        keys = pd.MultiIndex.from_product([self.names, self.sizes, skills], names=["area", "rise", "skill"]).to_frame(
            False
        )
        if len(self.region.zones) > 1:
            keys.insert(0, "zone", np.repeat(np.array(self.region.names)[self.zones], len(self.sizes) * len(skills)))
        return keys

    def run(self, models: Sequence[Commuting]) -> Stage:
        """Return `sweep`, of elasticities in the area, and `sweep_welfare`, of percentage changes in its zone."""
        each = len(self.sizes) + 1
        sizes = np.tile(np.append(0.0, self.sizes), len(self.names))
        rises = Rises(*map(jnp.asarray, (np.repeat(self.zones, each), np.repeat(self.masks, each, axis=0), sizes)))
        found = jax.device_get(solve_rises(stack_zones(models), rises, self.skill))

        def growth(levels: np.ndarray) -> np.ndarray:
            levels = levels.reshape(len(self.names), each, *levels.shape[1:])
            return levels[:, 1:] / np.where(levels[:, :1] > 0, levels[:, :1], np.nan) - 1

        elasticities, gains = growth(found.area) / self.sizes[:, None, None], 100 * growth(found.welfare)
        weights = np.array([model.labor_force / np.sum(model.labor_force) for model in models])[self.zones]
        gains = np.concatenate([gains, np.einsum("arsm,as->arm", gains, weights)[:, :, None]], axis=2)
        tables = {
            name: self._keys(skills).assign(**dict(zip(columns, values.reshape(-1, len(columns)).T, strict=True)))
            for name, skills, columns, values in (
                ("sweep", self.region.skills, AREA_OUTCOMES, elasticities),
                ("sweep_welfare", (*self.region.skills, ALL_SKILLS), MEASURES, gains),
            )
        }
        stage = Stage(tables, {"residual": float(np.max(found.residual)), "scenarios": len(self.names) * (each - 1)})
        if len(failed := np.flatnonzero(~found.converged)):
            where = listing(f"{sizes[row]:g} in {self.names[row // each]}" for row in failed)
            stage.failure = f"These rises have no solution: {where}. Raise numerics.max_iterations, or lower them."
        return stage

    def stage(self, models: Sequence[Commuting]) -> Stage:
        """Run the sweep, and add `sweep_areas`, with the rise at which each area's first location would shut down."""
        room = [(wage_limits(model) / np.asarray(model.wage))[self.skill] - 1 for model in models]
        least = np.array([room[z][mask[: len(room[z])]].min() for z, mask in zip(self.zones, self.masks, strict=True)])
        areas = self._keys([""]).drop_duplicates("area").drop(columns=["rise", "skill"]).reset_index(drop=True)
        areas["frechet_shape"] = [float(models[zone].frechet_shape) for zone in self.zones]
        stage = self.run(models)
        stage.tables["sweep_areas"] = areas.assign(shutdown_rise=np.where(np.isfinite(least), least, np.nan))
        return stage
