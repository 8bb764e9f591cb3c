"""From the data of every zone to a model of each."""

from collections.abc import Sequence
from functools import cached_property

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsearch.errors import ConvergenceError, InputError, listing, suggest
from jaxsearch.models.commuting.inputs import Data, Zone
from jaxsearch.models.commuting.inversion import BaselineFlows, CrossSection, employment_probabilities, invert
from jaxsearch.models.commuting.model import Commuting
from jaxsearch.models.commuting.padding import padded_section, unstack_zone
from jaxsearch.models.commuting.parameters import Numerics
from jaxsearch.models.commuting.settings import Params
from jaxsearch.programs import jit

# Where an estimation has no starting value. It lies within the paper's range, and no estimate depends on it.
_PLACEHOLDER_SHAPE = 10.0


@jit
def _invert_all(data: CrossSection, shapes: NDArray, flows: BaselineFlows, constants: dict[str, NDArray]) -> Commuting:
    return eqx.filter_vmap(lambda zone, shape: invert(zone, shape, flows, **constants))(data, shapes)


def _stacked(sections: Sequence[CrossSection]) -> CrossSection:
    return jax.tree.map(lambda *arrays: np.stack(arrays), *sections)


class Region:
    """The zones of a config, which may be just one."""

    def __init__(self, data: Data, params: Params, numerics: Numerics) -> None:
        self.zones, self.skills, self.years = data.zones, data.skills, data.years
        self.params, self.numerics = params, numerics
        self.names = [zone.name for zone in self.zones]
        self.size = max(len(zone.locations) for zone in self.zones)
        self.observed = self.zones[0].employed is not None
        self.warnings = list(data.warnings)
        if params.zone is not None and params.zone not in self.names:
            known = suggest(params.zone, filter(None, self.names))
            raise InputError(f"params.zone is {params.zone!r}, which is not in the zone column of locations. {known}")
        self.focus = self.names.index(params.zone) if params.zone else None if len(self.zones) > 1 else 0
        """The position of the zone that gets the baseline tables and the scenarios."""
        if self.observed:
            self._sections = [[self._section(zone, year) for year in range(len(self.years))] for zone in self.zones]
            self.warnings += self._floor_warnings()

    def skill_index(self, skill: str, key: str) -> int:
        """Return the position of the skill that the config key `key` names."""
        if skill not in self.skills:
            raise InputError(f"{key} is {skill!r}, which is not a skill in the data. {suggest(skill, self.skills)}")
        return self.skills.index(skill)

    def given_shapes(self) -> NDArray:
        """Return the Fréchet shape of each zone as `[params]` has it."""
        given = self.params.frechet_shape or _PLACEHOLDER_SHAPE
        if not isinstance(given, dict):
            return np.full(len(self.zones), given)
        for name in sorted(given.keys() ^ set(self.names)):
            raise InputError(f"params.frechet_shape and the zone column of locations do not both have {name!r}.")
        return np.array([given[name] for name in self.names])

    def _section(
        self, zone: Zone, year: int, generator: np.random.Generator | None = None
    ) -> tuple[CrossSection, NDArray]:
        """Return a zone's padded data of one year, and the markets whose unemployment is held at the floor."""
        assert zone.employed is not None, "Only a region with flows is inverted."
        employed, unemployed = zone.employed[year], zone.markets["unemployed"][year]
        if generator is not None:
            # The sum of a cell's exponential weights, one for each worker.
            employed, unemployed = generator.standard_gamma(employed), generator.standard_gamma(unemployed)
        floor, shrinkage = self.params.unemployment_floor, self.params.unemployment_shrinkage
        try:
            probability, at_floor = employment_probabilities(employed, unemployed, floor, shrinkage)
        except InputError as error:
            raise InputError(f"Unemployment by workplace cannot be recovered{zone.place}. {error}") from None
        arrays = {name: zone.markets[name][year] for name in ("wage", "benefit")} | {
            "employed": employed,
            "employment_probability": probability,
            "land": zone.land,
            "commuting_cost": zone.commuting_cost,
            "separation_rate": zone.by_skill["separation_rate"],
        }
        return padded_section(arrays, self.size), at_floor

    def _floor_warnings(self) -> list[str]:
        def markets(years: slice) -> list[str]:
            return [
                f"{zone.locations[place]} ({self.skills[skill]})"
                for zone, sections in zip(self.zones, self._sections, strict=True)
                for _, at_floor in sections[years]
                for skill, place in np.argwhere(at_floor)
            ]

        count = len(self.skills) * sum(len(zone.locations) for zone in self.zones)
        latest, earlier = markets(slice(-1, None)), markets(slice(-1))
        parts = [f"in {len(latest):,} of {count:,} markets of the baseline: {listing(latest)}"] * bool(latest)
        parts += [f"in {len(earlier):,} of {count * (len(self.years) - 1):,} markets of earlier years"] * bool(earlier)
        advice = "Their employment probabilities come from the floor. params.unemployment_shrinkage smooths them."
        return [f"Unemployment by workplace is held at its floor {'; and '.join(parts)}. {advice}"] if parts else []

    @cached_property
    def panel(self) -> CrossSection:
        """The padded data, with leading axes for zones and years."""
        return _stacked([_stacked([section for section, _ in years]) for years in self._sections])

    def panel_of(self, zone: int) -> CrossSection:
        """Return the padded data of one zone, with a leading axis for years."""
        return jax.tree.map(lambda values: values[zone], self.panel)

    def checked_models(self, shapes: NDArray) -> list[Commuting]:
        """Return `models` of the data as they are, or raise `ConvergenceError` if an inversion fails."""
        models = self.models(shapes)
        for zone, model in zip(self.zones, models, strict=True):
            if not np.isfinite(model.workplace_amenity).all():
                raise ConvergenceError(
                    f"No amenities match the jobs and residents{zone.place} at a Fréchet shape of "
                    f"{float(model.frechet_shape):.4g}, at which some trips have almost no appeal. Lower it, or drop "
                    "the most remote locations."
                )
        return models

    def models(self, shapes: NDArray, generator: np.random.Generator | None = None) -> list[Commuting]:
        """Return the model of each zone in the last year, unchecked. With a generator, on reweighted workers."""
        if not self.observed:
            return [self._from_fundamentals(zone, shape) for zone, shape in zip(self.zones, shapes, strict=True)]
        if generator is None:
            sections = [years[-1][0] for years in self._sections]
        else:
            sections = [self._section(zone, -1, generator)[0] for zone in self.zones]
        targets = self.params.model_dump(include={"vacancy_filling_rate", "recruiting_cost_share"})
        constants = jax.tree.map(np.asarray, self.params.constants() | targets)
        stack = _invert_all(_stacked(sections), shapes, self.params.baseline_flows, constants)
        stack = stack.replace(skills=self.skills, numerics=self.numerics)
        return [unstack_zone(stack, index, zone.locations) for index, zone in enumerate(self.zones)]

    def _from_fundamentals(self, zone: Zone, shape: float) -> Commuting:
        fields: dict = {name: values[-1] for name, values in zone.markets.items()} | zone.by_skill
        fields |= {"land": zone.land, "commuting_cost": zone.commuting_cost, "frechet_shape": shape}
        fields |= self.params.constants()
        return Commuting(**fields, skills=self.skills, locations=zone.locations, numerics=self.numerics)

    def gather(self, frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
        """Join one table for each zone, under a zone column if there are several."""
        if len(frames) == 1:
            return frames[0]
        return pd.concat(frames, keys=self.names, names=["zone", None]).reset_index("zone").reset_index(drop=True)
