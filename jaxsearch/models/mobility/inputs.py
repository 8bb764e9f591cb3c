"""Reading the tables of a solve, and those that describe cities and pairs in an estimation."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsearch.bounds import NON_NEGATIVE, POSITIVE, Bounds
from jaxsearch.data.geography import dissimilarity, great_circle_km
from jaxsearch.data.tables import Column, Schema, Table
from jaxsearch.errors import InputError
from jaxsearch.models.core.study import EquilibriumStudy, Inputs, Study
from jaxsearch.models.mobility.memory import check_cities_fit
from jaxsearch.models.mobility.model import Mobility

PAIR_KEY = (Column("origin", "id"), Column("destination", "id"))
_DESCRIPTION = (
    Column("name", "id", required=False, blank=True),
    Column("latitude", bounds=Bounds(-90, 90), required=False),
    Column("longitude", bounds=Bounds(-180, 360), required=False),
)
_INDUSTRIES = Schema(
    (Column("city", "id"), Column("industry", "id"), Column("employment", bounds=NON_NEGATIVE)), ("city", "industry")
)
_COVARIATES = Schema(
    (*PAIR_KEY, *(Column(name, bounds=NON_NEGATIVE, required=False) for name in ("distance_km", "dissimilarity"))),
    ("origin", "destination"),
    extra=True,
)


def parameter_column(name: str, *, required: bool = True, blank: bool = False) -> Column:
    """Return the column that holds a parameter of the model."""
    return Column(name, bounds=Mobility.domains()[name].bounds, required=required, blank=blank)


def read_cities(inputs: Inputs, columns: Sequence[Column]) -> Table:
    """Read `cities`, with these columns beside the ones that every use of it shares."""
    shared = (
        parameter_column("minimum_wage", required=False),
        parameter_column("reservation_wage", required=False, blank=True),
    )
    cities = inputs.read("cities", Schema((Column("city", "id"), *columns, *shared, *_DESCRIPTION), ("city",)))
    if ("latitude" in cities.frame) != ("longitude" in cities.frame):
        raise InputError(f"{cities.origin} has only one of latitude and longitude. Give both or neither.")
    _check_size(inputs, cities)
    # Random draws go by position, and must not depend on the order of the rows.
    return Table(cities.frame.sort_values("city"), cities.origin)


def _check_size(inputs: Inputs, cities: Table) -> None:
    count, settings = len(cities.frame), inputs.config.estimate
    quantiles = settings.wage_quantiles if settings else None
    if settings and "wages" in inputs.sources:
        quantiles = len(inputs.read("wages", Schema((Column("city", "id"),))).frame) / count
    advice = "Merge them, into commuting zones say, or keep the largest."
    check_cities_fit(cities.origin, count, quantiles, advice, bool(settings and settings.offers == "spline"))


def places(cities: Table) -> dict[str, pd.DataFrame]:
    """Return the names and coordinates that the report uses, if there are any."""
    columns = [column.name for column in _DESCRIPTION if column.name in cities.frame]
    return {"places": cities.frame[["city", *columns]]} if columns else {}


def pair_matrix(table: Table, column: str, labels: Sequence[str], absent: float = np.nan) -> NDArray:
    """Return a column by origin and destination."""
    return table.to_array(column, {"origin": labels, "destination": labels}, "the cities table", absent)


def _complete(table: Table, matrix: NDArray, labels: Sequence[str], fix: str) -> NDArray:
    if len(missing := np.argwhere(np.isnan(matrix) & ~np.eye(len(labels), dtype=bool))):
        origin, destination = (labels[i] for i in missing[0])
        others = f", nor for {len(missing) - 1} other pairs" if len(missing) > 1 else ""
        raise InputError(f"{table.origin} has no row from {origin!r} to {destination!r}{others}. {fix}")
    return np.nan_to_num(matrix)


def build_model(inputs: Inputs, cities: Table, amenities: str, **arrays: NDArray | float) -> Mobility:
    """Return a model from the config's scalars, the parameter columns of `cities`, and further arrays."""
    known = [name for name in (*Mobility.domains(), "population") if name in cities.frame]
    values = inputs.config.params.model_dump() | {name: cities.frame[name].to_numpy() for name in known} | arrays
    values["amenities"] = inputs.config.params.amenities or amenities
    return Mobility(list(cities.frame["city"]), **values, numerics=inputs.config.numerics)


def load_parameters(inputs: Inputs) -> Study:
    """Read a model whose parameters are all given."""
    rates = ("offer_rate_unemployed", "offer_rate_employed", "separation_rate", "offer_alpha", "offer_beta")
    columns = [
        *map(parameter_column, rates),
        parameter_column("benefit", required=False, blank=True),
        parameter_column("amenity", required=False),
        Column("population", bounds=POSITIVE, required=False),
    ]
    cities = read_cities(inputs, columns)
    closures = cities.frame.reindex(columns=["benefit", "reservation_wage"]).notna().sum(axis=1).to_numpy()
    if (closures != 1).any():
        row = int(np.argmax(closures != 1))
        state = "both" if closures[row] else "neither"
        cities.fail(row, f"give a benefit or a reservation_wage, since each implies the other; this city has {state}.")
    model = build_model(inputs, cities, "given", **_pair_parameters(inputs, list(cities.frame["city"])))
    unused = model.amenities == "equalized" and "amenity" in cities.frame
    notes = ['The amenity column is not used, since amenities = "equalized".'] if unused else []
    return EquilibriumStudy(model, tables=places(cities), warnings=notes)


def _pair_parameters(inputs: Inputs, labels: list[str]) -> dict[str, NDArray | float]:
    at_home = {"search_efficiency_unemployed": 1.0, "search_efficiency_employed": 1.0, "moving_cost": 0.0}
    if len(labels) == 1 and "pairs" not in inputs.sources:
        return dict(at_home)
    subsidies = [parameter_column(f"subsidy_rate_{status}", required=False) for status in ("unemployed", "employed")]
    schema = Schema((*PAIR_KEY, *map(parameter_column, at_home), *subsidies), ("origin", "destination"))
    pairs = inputs.read("pairs", schema)
    frame = pairs.frame
    for name, value in at_home.items():
        if (wrong := (frame["origin"] == frame["destination"]) & (frame[name] != value)).any():
            pairs.fail(int(np.argmax(wrong)), f"{name} is {value:g} within a city by definition. Delete the line.")
    fix = "List every pair; search efficiencies of 0 cut one off."
    names = frame.columns.drop(["origin", "destination"])
    return {name: _complete(pairs, pair_matrix(pairs, name, labels), labels, fix) for name in names}


def read_covariates(inputs: Inputs, cities: Table) -> dict[str, NDArray]:
    """Return every pair covariate: distance in 100 km, dissimilarity, their squares, and the user's own."""
    labels, given = list(cities.frame["city"]), {}
    if pairs := inputs.read_optional("pairs", _COVARIATES):
        for name in pairs.frame.columns.drop(["origin", "destination"]):
            matrix = pair_matrix(pairs, name, labels)
            either_way = np.where(np.isnan(matrix), matrix.T, matrix)
            given[name] = _complete(pairs, either_way, labels, "List every pair, in one direction at least.")
    if "distance_km" not in given:
        if "latitude" not in cities.frame:
            raise InputError(f"Give distance_km in a pairs table, or latitude and longitude in {cities.origin}.")
        given["distance_km"] = great_circle_km(
            cities.frame["latitude"].to_numpy(), cities.frame["longitude"].to_numpy()
        )
    if industries := inputs.read_optional("industries", _INDUSTRIES):
        if "dissimilarity" in given:
            raise InputError("Give a dissimilarity column or an industries table, not both.")
        given["dissimilarity"] = _industry_dissimilarity(industries, labels)
    standard = {"distance": given.pop("distance_km") / 100}
    if "dissimilarity" in given:
        standard["dissimilarity"] = given.pop("dissimilarity")
    standard |= {f"{name}_squared": values**2 for name, values in standard.items()}
    if clash := given.keys() & {*standard, "constant", "origin", "destination", "mean"}:
        raise InputError(f"The pairs table has a column {min(clash)!r}, a name that the model uses itself. Rename it.")
    return dict(sorted(standard.items())) | given


def _industry_dissimilarity(industries: Table, labels: list[str]) -> NDArray:
    sectors, names = pd.factorize(industries.frame["industry"], sort=True)
    counts = np.zeros((len(labels), len(names)))
    counts[industries.codes("city", labels, "the cities table"), sectors] = industries.frame["employment"]
    if (empty := counts.sum(axis=1) == 0).any():
        raise InputError(f"{industries.origin} has no employment for city {labels[empty.argmax()]!r}. Add its rows.")
    return dissimilarity(counts)
