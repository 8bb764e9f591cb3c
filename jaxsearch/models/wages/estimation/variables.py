"""Variables of cells and areas: taken from their table, else from a column of the panel, else built from its rows."""

from collections.abc import Callable
from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsearch.data.geography import great_circle_km
from jaxsearch.data.tables import Table
from jaxsearch.errors import InputError, suggest
from jaxsearch.inference.linear.sparse_design import weighted
from jaxsearch.models.wages.estimation.panel import Panel, whole_years
from jaxsearch.models.wages.settings import Params

CELL_KEYS, AREA_KEYS = ("area", "year", "industry"), ("area", "year")
BUILT = "built from the panel"


class Unavailable(InputError):
    """A variable is in no table, and the columns that would build it are not there."""


def _log(values: NDArray) -> NDArray:
    return np.log(values, out=np.full(values.shape, np.nan), where=values > 0)


def _ratio(top: NDArray, bottom: NDArray) -> NDArray:
    return np.divide(top, bottom, out=np.full(top.shape, np.nan), where=bottom > 0)


class Variables:
    """Arrays of areas by years, or of areas by years by industries, which are NaN where a value is unknown."""

    def __init__(self, panel: Panel, cells: Table | None, areas: Table | None, params: Params) -> None:
        self._panel, self._professionals = panel, params.professionals
        self._tables = {CELL_KEYS: cells, AREA_KEYS: areas}
        self.sources: dict[str, str] = {}
        """Where each variable that has been asked for came from."""

    def get(self, name: str, keys: tuple[str, ...]) -> NDArray:
        """Return a variable of cells (`CELL_KEYS`) or of areas (`AREA_KEYS`)."""
        table, builders = self._tables[keys], self._CELL_BUILDERS if keys == CELL_KEYS else self._AREA_BUILDERS
        where = "cells" if keys == CELL_KEYS else "areas"
        if table and name in table.frame:
            values, source = self._from_table(table, name, keys), table.origin
        elif name in self._panel:
            values, source = self._from_panel(name, keys), self._panel.origin
        elif name in builders:
            try:
                values, source = builders[name](self), BUILT
            except Unavailable as error:
                cause = str(error).partition(". ")[0]
                raise Unavailable(f"{name} is in no table, and cannot be built: {cause}. Add it to {where}.") from None
        else:
            hint = suggest(name, builders).replace("Known", "These can be built")
            raise Unavailable(f"{name} is a column of neither the {where} table nor the panel. {hint}")
        self.sources[name] = source
        return values

    def _from_table(self, table: Table, name: str, keys: tuple[str, ...]) -> NDArray:
        frame, values = table.frame, np.full(self._panel.shape[: len(keys)], np.nan)
        if "year" in frame:
            whole_years(table, pd.Index(frame["year"].unique()))
        for key in (key for key in keys if key != "year"):
            table.check_spelling(key, list(self._panel.labels[key]), self._panel.origin)
        codes = {key: self._panel.labels[key].get_indexer(frame[key]) for key in keys if key in frame}
        known = np.all([positions >= 0 for positions in codes.values()], axis=0)
        given = frame[name].to_numpy()[known]
        index = tuple(codes[key][known] if key in codes else slice(None) for key in keys)
        values[index] = given if "year" in frame else given[:, None]
        return values

    def _from_panel(self, name: str, keys: tuple[str, ...]) -> NDArray:
        panel, shape = self._panel, self._panel.shape[: len(keys)]
        known = ~np.isnan(panel[name])
        codes, given = (panel.cells() if keys == CELL_KEYS else panel.places())[known], panel[name][known]
        values = np.full(shape, np.nan)
        values.reshape(-1)[codes] = given
        if (differs := values.reshape(-1)[codes] != given).any():
            place = describe(panel, keys, int(codes[differs].min()))
            raise InputError(f"{panel.origin}: {name} takes several values in {place}. Give it one there.")
        return values

    def _count(self, cells: NDArray, weights: NDArray | None = None) -> NDArray:
        return np.bincount(cells, weights, np.prod(self._panel.shape)).reshape(self._panel.shape).astype(float)

    @cached_property
    def _employment(self) -> NDArray:
        return self._count(self._panel.cells(), self._panel.weights)

    def _by_industry(self) -> NDArray:
        if self._panel.shape[2] == 1:
            raise Unavailable("the panel has no industries")
        return self._employment

    def _professional_employment(self) -> NDArray:
        if not self._professionals:
            raise Unavailable("params.professionals lists no occupations")
        labels = self._panel.labels["occupation"]
        for label in (label for label in self._professionals if label not in labels):
            raise InputError(f"params.professionals names {label!r}, which no row has. {suggest(label, labels)}")
        chosen = labels.isin(self._professionals)[self._panel["occupation"]]
        return self._count(self._panel.cells(), weighted(chosen, self._panel.weights))

    def _log_specialization(self) -> NDArray:
        return _log(_ratio(self._by_industry(), self._employment.sum(axis=2, keepdims=True)))

    def _log_establishments(self) -> NDArray:
        if "establishment" not in self._panel:
            raise Unavailable("the panel has no establishment column")
        count = len(self._panel.labels["establishment"])
        return _log(self._count(pd.unique(self._panel.cells() * count + self._panel["establishment"]) // count))

    def _professional_share(self) -> NDArray:
        return _ratio(self._professional_employment(), self._employment)

    def _area_professional_share(self) -> NDArray:
        return _ratio(self._professional_employment().sum(axis=2), self._employment.sum(axis=2))

    def _log_employment(self) -> NDArray:
        return _log(self._employment.sum(axis=2))

    def _log_land(self) -> NDArray:
        return _log(self.get("land_area", AREA_KEYS))

    def _log_density(self) -> NDArray:
        return self.get("log_employment", AREA_KEYS) - self.get("log_land", AREA_KEYS)

    def _log_diversity(self) -> NDArray:
        """The inverse of the Herfindahl index over industries."""
        return _log(_ratio(self._by_industry().sum(axis=2) ** 2, (self._employment**2).sum(axis=2)))

    def _market_potential(self) -> NDArray:
        """The log of the sum, over the other areas, of employment over distance (Harris, 1954)."""
        latitude, longitude = self.get("latitude", AREA_KEYS), self.get("longitude", AREA_KEYS)
        employment = np.exp(self.get("log_employment", AREA_KEYS))
        potential = np.full(employment.shape, np.nan)
        for year in range(employment.shape[1]):
            known = np.flatnonzero(np.isfinite((latitude + longitude + employment)[:, year]))
            distance = great_circle_km(latitude[known, year], longitude[known, year])
            np.fill_diagonal(distance, np.inf)
            for pair in np.argwhere(distance == 0):
                one, other = self._panel.labels["area"][known[pair]]
                raise InputError(f"Areas {one!r} and {other!r} have the same coordinates. Merge or correct them.")
            potential[known, year] = (1 / distance) @ employment[known, year]
        return _log(potential)

    _CELL_BUILDERS: ClassVar[dict[str, Callable[["Variables"], NDArray]]] = {
        "log_specialization": _log_specialization,
        "log_establishments": _log_establishments,
        "professional_share": _professional_share,
    }
    _AREA_BUILDERS: ClassVar[dict[str, Callable[["Variables"], NDArray]]] = {
        "log_density": _log_density,
        "log_employment": _log_employment,
        "log_land": _log_land,
        "log_diversity": _log_diversity,
        "area_professional_share": _area_professional_share,
        "market_potential": _market_potential,
    }


def describe(panel: Panel, keys: tuple[str, ...], position: int) -> str:
    """Name a cell or an area-year, given its flat position."""
    codes = np.unravel_index(position, panel.shape[: len(keys)])
    return ", ".join(f"{key} {panel.labels[key][code]}" for key, code in zip(keys, codes, strict=True))
