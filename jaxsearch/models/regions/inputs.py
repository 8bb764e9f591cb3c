"""Reading the three tables into arrays, with locations in the order of their ids."""

import logging
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsearch.bounds import NON_NEGATIVE, POSITIVE
from jaxsearch.data.geography import EARTH_RADIUS_KM
from jaxsearch.data.tables import Column, Schema, Table
from jaxsearch.errors import InputError
from jaxsearch.models.core.study import Inputs
from jaxsearch.models.regions.inversion import Data
from jaxsearch.models.regions.model import Regions, require_workers
from jaxsearch.models.regions.outcomes import COMMUTE
from jaxsearch.numerics.capacity import check_size

logger = logging.getLogger(__name__)

_PAIR = tuple(Column(end, "id") for end in COMMUTE)
_PRICES = (Column("wage", bounds=POSITIVE), Column("housing_price", bounds=POSITIVE, required=False))
_NAME = Column("name", "id", required=False, blank=True)
LOCATIONS = Schema((Column("location", "id"), *_PRICES, _NAME), ("location",))
FLOWS = Schema((*_PAIR, Column("workers", bounds=NON_NEGATIVE)), COMMUTE)
DISTANCES = Schema((*_PAIR, Column("distance_km", bounds=NON_NEGATIVE)), COMMUTE)

_OWN_DISTANCE = "Within a location, 2/3 of sqrt(area / pi) is a fair distance."
# A run with an estimate and a bootstrap peaks near the first figure. Each scenario also keeps its changes.
_BYTES_A_PAIR, _BYTES_A_SCENARIO = 500, 50


class Country(NamedTuple):
    """The data of a config, with the settings under which they are inverted."""

    data: Data
    names: pd.DataFrame
    """Each location, and its name in charts."""
    settings: dict[str, Any]

    def model(self, **constants: float) -> Regions:
        """Invert the data, with some constants replaced."""
        return Regions(*self.data, locations=list(self.names["location"]), **self.settings | constants)


def _matrix(table: Table, column: str, locations: list[str], listed_in: str, absent: float) -> NDArray:
    cells = tuple(table.codes(end, locations, listed_in) for end in COMMUTE)
    matrix = np.full((len(locations), len(locations)), absent)
    matrix[cells] = table.frame[column].to_numpy()
    return matrix


def _distances(table: Table, locations: list[str], listed_in: str) -> NDArray:
    if (zero := table.frame["distance_km"].to_numpy() == 0).any():
        table.fail(int(zero.argmax()), f"distance_km is 0, but costs are powers of distance. {_OWN_DISTANCE}")
    km = _matrix(table, "distance_km", locations, listed_in, np.nan)
    if (absent := np.isnan(km)).any():
        home, work = divmod(int(absent.argmax()), len(km))
        raise InputError(
            f"{table.origin} has no row from {locations[home]!r} to {locations[work]!r} ({absent.sum():,} missing in "
            f"all). Give every pair in both directions, and each location with itself. {_OWN_DISTANCE}"
        )
    if km.max() > np.pi * EARTH_RADIUS_KM:
        text = "%s has a distance of %s km, over half way round the Earth. Another unit changes only mean_commute_km."
        logger.warning(text, table.origin, f"{km.max():,.0f}")
    return km


def read_country(inputs: Inputs) -> Country:
    """Read and check the tables. Too many locations are refused before a table by pair is opened."""
    config, places = inputs.config, inputs.read("locations", LOCATIONS)
    frame = places.frame.sort_values("location", ignore_index=True)
    locations = list(frame["location"])
    each = _BYTES_A_PAIR + _BYTES_A_SCENARIO * (len(config.counterfactual) + len(config.derivative))
    check_size(places.origin, len(frame), "locations", lambda count: each * count**2, "Merge some of them.")
    flows = inputs.read("flows", FLOWS)
    workers = _matrix(flows, "workers", locations, places.origin, 0.0)
    require_workers(flows.origin, workers, locations)
    km = _distances(inputs.read("distances", DISTANCES), locations, places.origin)
    prices = frame.reindex(columns=["wage", "housing_price"], fill_value=1.0).to_numpy().T
    names = frame[["location"]].assign(name=frame.get("name", frame["location"]).fillna(frame["location"]))
    settings = config.params.model_dump(exclude={"elasticities"}) | {"numerics": config.numerics}
    return Country(Data(*jax.device_put((prices[0], workers, km, prices[1]))), names, settings)
