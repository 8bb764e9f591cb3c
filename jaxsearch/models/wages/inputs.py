"""Reading the tables, and checking that they hold what the config asks for."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsearch.bounds import POSITIVE, REAL, Bounds
from jaxsearch.data.tables import Column, Schema, Source, Table, read_table
from jaxsearch.errors import InputError, listing, suggest
from jaxsearch.models.wages.estimation.panel import MISSING, Panel, clean_panel
from jaxsearch.models.wages.estimation.sample import Layout, References, compact, connected, require_reference
from jaxsearch.models.wages.estimation.variables import AREA_KEYS, BUILT, CELL_KEYS, Unavailable, Variables, describe
from jaxsearch.models.wages.settings import Estimate, Params
from jaxsearch.numerics.capacity import check_size

DESCRIPTIVE = ("log_density", "log_employment", "log_diversity", "area_professional_share")
"""The area variables of the paper's table 1, which are built whenever they can be."""

_GEOGRAPHY = {"land_area": POSITIVE, "latitude": Bounds(-90, 90), "longitude": Bounds(-180, 360)}
# About this many dense matrices of columns by columns are held at once, at up to 1.8 GB each.
_MATRICES, _MOST_COLUMNS = 10, 15_000


@dataclass(frozen=True, eq=False)
class Data:
    """Validated inputs."""

    params: Params
    estimate: Estimate
    sample: Panel
    layout: Layout
    references: References
    whole: Panel | None
    """The usable rows, connected or not, if the aggregate version needs them."""
    cells: Mapping[str, NDArray]
    """Each variable as a flat array of areas by years by industries."""
    areas: Mapping[str, NDArray]
    """Each variable as a flat array of areas by years."""
    sources: Mapping[str, str]
    """Where each variable came from."""
    warnings: Sequence[str]


@dataclass(frozen=True, eq=False)
class ConstantData:
    """Validated inputs, for effects that do not vary by year."""

    params: Params
    estimate: Estimate
    sample: Panel
    """It has a column for each regressor of a projection."""
    warnings: Sequence[str]


def _cell_variables(params: Params, estimate: Estimate) -> list[str]:
    return list(dict.fromkeys([*params.interactions, *(estimate.aggregate.interactions if estimate.aggregate else ())]))


def _optional(names: Sequence[str]) -> list[Column]:
    return [Column(n, bounds=_GEOGRAPHY.get(n, REAL), required=False, blank=True) for n in dict.fromkeys(names)]


def read_data(sources: Mapping[str, Source], params: Params, estimate: Estimate) -> Data:
    """Read the panel, and the cells and areas if there are any."""
    _require_panel(sources)
    if estimate.projection:
        raise InputError('[[estimate.projection]] needs params.effects = "constant". Use [[estimate.second_stage]].')
    by_cell, by_area = _cell_variables(params, estimate), estimate.area_variables
    names = [*params.covariates, *by_cell, *by_area]
    for name in (name for name in names if names.count(name) > 1):
        raise InputError(f"{name} is listed as more than one of covariate, interaction and area variable. Keep one.")
    by_area = [*by_area, *(name for name in _GEOGRAPHY if name not in names)]
    if "log_density" in by_area and "log_land" not in names:
        by_area.append("log_land")

    area, industry, year = Column("area", "id"), Column("industry", "id"), Column("year", required=False)
    schemas = {
        "cells": Schema((area, industry, year, *_optional(by_cell)), CELL_KEYS),
        "areas": Schema((area, year, *_optional(by_area)), AREA_KEYS),
    }
    tables = {name: read_table(sources[name], schema, name) for name, schema in schemas.items() if name in sources}
    given = {column for table in tables.values() for column in table.frame}
    columns = (
        *_required(params),
        *(Column(name, "id", required=False, blank=True) for name in ("industry", "occupation", "establishment")),
        *_optional(["log_wage", "wage", "age", *(name for name in (*by_cell, *by_area) if name not in given)]),
    )
    panel = _read_panel(sources["panel"], columns)
    return assemble(panel, tables.get("cells"), tables.get("areas"), params, estimate)


def _require_panel(sources: Mapping[str, Source]) -> None:
    if "panel" not in sources:
        raise InputError("""[data] lacks the table 'panel'. Add a line like panel = "panel.csv".""")


def _required(params: Params) -> list[Column]:
    numbers = filter(None, ("year", *params.covariates, params.weights))
    return [*(Column(n, "id", blank=True) for n in ("worker", "area")), *(Column(n, blank=True) for n in numbers)]


def _as_text(numbers: NDArray) -> pd.Categorical:
    codes, distinct = pd.factorize(numbers)
    ranks, labels = pd.factorize(pd.Index(distinct).astype(str), sort=True)
    return pd.Categorical.from_codes(ranks[codes], labels)


def _read_panel(source: Source, columns: Sequence[Column]) -> Table:
    # A column can serve twice, as the weights and as a covariate. Its first description is the stricter.
    schema = Schema(tuple(next(c for c in columns if c.name == n) for n in dict.fromkeys(c.name for c in columns)))
    frame = source.content
    if (
        isinstance(frame, pd.DataFrame)
        and frame.columns.is_unique
        and replace(source, content=Path()) == Source(Path())
    ):
        # Whole numbers pass every check of identifiers, and checking millions would take longer than the estimation.
        plain = [name for name in ("worker", "area") if name in frame and frame[name].dtype in (np.int32, np.int64)]
        table = read_table(frame, Schema(tuple(c for c in schema.columns if c.name not in plain)), "panel")
        return Table(table.frame.assign(**{name: _as_text(frame[name].to_numpy()) for name in plain}), table.origin)
    if source.columns.get("age") != "":
        return read_table(source, schema, "panel")
    # The reader would take an unclaimed "age" for a misspelt "wage", so it is read and then set aside.
    renamed = {ours: theirs for ours, theirs in source.columns.items() if ours != "age"}
    as_text = tuple(replace(column, kind="id") if column.name == "age" else column for column in schema.columns)
    table = read_table(replace(source, columns=renamed), Schema(as_text), "panel")
    return Table(table.frame.drop(columns="age", errors="ignore"), table.origin)


def assemble(table: Table, cells: Table | None, areas: Table | None, params: Params, estimate: Estimate) -> Data:
    """Clean the panel, find every variable, and select the sample."""
    by_cell, by_area = _cell_variables(params, estimate), estimate.area_variables
    reference_occupation = estimate.aggregate and estimate.aggregate.reference_occupation
    used = ["occupation"] if params.professionals or reference_occupation else []
    if used and "occupation" not in table.frame:
        raise InputError(f"{table.origin} has no occupation column, which the config refers to. Add it.")
    if "log_establishments" in by_cell and not any(t and "log_establishments" in t.frame for t in (cells, table)):
        used.append("establishment")
    carried = [name for name in (*by_cell, *by_area, *_GEOGRAPHY, "log_land") if name in table.frame]
    whole = clean_panel(table, params, used, carried)
    _check_size(whole, params)
    if reference_occupation and reference_occupation not in (known := whole.labels["occupation"]):
        hint = suggest(reference_occupation, known)
        raise InputError(
            f"estimate.aggregate.reference_occupation is {reference_occupation!r}, which no row has. {hint}"
        )

    variables = Variables(whole, cells, areas, params)
    values = {CELL_KEYS: by_cell, AREA_KEYS: by_area}
    found = {keys: {name: variables.get(name, keys).ravel() for name in names} for keys, names in values.items()}
    if params.missing_values == "drop":
        for keys, named in found.items():
            if named:
                unknown = np.isnan(np.sum(list(named.values()), axis=0))
                whole = whole.without(unknown[_positions(whole, keys)], MISSING)
    sample = connected(whole, params)
    _require_values(sample, CELL_KEYS, {n: found[CELL_KEYS][n] for n in params.interactions}, variables.sources)
    _require_values(whole if estimate.aggregate else sample, AREA_KEYS, found[AREA_KEYS], variables.sources)
    if estimate.aggregate:
        wanted = {name: found[CELL_KEYS][name] for name in estimate.aggregate.interactions}
        _require_values(whole, CELL_KEYS, wanted, variables.sources)
    for name in (name for name in DESCRIPTIVE if name not in (*by_area, *by_cell, *params.covariates)):
        with suppress(Unavailable):
            found[AREA_KEYS][name] = variables.get(name, AREA_KEYS).ravel()

    layout = Layout(sample)
    warnings = _check_specification(sample, layout, params, estimate)
    warnings += _source_warnings(table, variables, [*by_cell, *by_area])
    references, kept = References.choose(layout, params), whole if estimate.aggregate else None
    return Data(
        params,
        estimate,
        sample,
        layout,
        references,
        kept,
        found[CELL_KEYS],
        found[AREA_KEYS],
        variables.sources,
        warnings,
    )


def read_constant(sources: Mapping[str, Source], params: Params, estimate: Estimate) -> ConstantData:
    """Read the panel, and the areas if there are any, for effects that do not vary by year."""
    _require_panel(sources)
    if estimate.second_stage or estimate.aggregate:
        raise InputError(
            '[[estimate.second_stage]] and [estimate.aggregate] need params.effects = "yearly". To regress constant '
            "effects on other variables, use [[estimate.projection]]."
        )
    if "cells" in sources:
        raise InputError("Constant effects have no interactions, so the cells table would not be used. Remove it.")
    names, areas = [name for projection in estimate.projection for name in projection.regressors], None
    names += [*_GEOGRAPHY, "log_land"] * bool(names)
    if "areas" in sources:
        schema = Schema((Column("area", "id"), Column("year", required=False), *_optional(names)), AREA_KEYS)
        areas = read_table(sources["areas"], schema, "areas")
    columns = (
        *_required(params),
        *(Column(name, "id", required=False, blank=True) for name in ("industry", "occupation", "establishment")),
        *_optional(["log_wage", "wage", "age", *(name for name in names if not (areas and name in areas.frame))]),
    )
    return assemble_constant(_read_panel(sources["panel"], columns), areas, params, estimate)


def assemble_constant(table: Table, areas: Table | None, params: Params, estimate: Estimate) -> ConstantData:
    """Clean the panel, give each row the regressors of the projections, and select the sample."""
    names = list(dict.fromkeys(name for projection in estimate.projection for name in projection.regressors))
    unused = [name for name in ("industry", *["age"] * (params.flat_age is None)) if name in table.frame]
    table = Table(table.frame.drop(columns=unused), table.origin)
    own = [name for name in names if name in table.frame]
    whole = clean_panel(table, params, own, [name for name in (*_GEOGRAPHY, "log_land") if name in table.frame])
    if "market_potential" in names and "market_potential" not in (*own, *(areas.frame if areas else ())):
        check_size(table.origin, whole.shape[0], "areas", lambda count: 40 * count**2, "Supply market_potential.")
    variables = Variables(whole, None, areas, params)
    found = {name: variables.get(name, AREA_KEYS).ravel() for name in names if name not in own}
    if found and params.missing_values == "drop":
        whole = whole.without(np.isnan(np.sum(list(found.values()), axis=0))[whole.places()], MISSING)
    sample = connected(whole, params)
    _require_values(sample, AREA_KEYS, found, variables.sources)
    sample = replace(sample, columns=sample.columns | {name: values[sample.places()] for name, values in found.items()})
    _check_sample(sample, params)
    for key, wanted in (("area", params.reference_area), ("year", params.reference_year)):
        if wanted is not None:
            known = sample.labels[key][compact(sample[key])[0]].astype(str)
            require_reference(key, str(wanted), list(known), by_year=False)
    notes = {
        "industry": "With constant effects, industry is not used: what it pays is part of each area's effect.",
        "age": "With constant effects, age is not used unless params.flat_age is set.",
    }
    warnings = [*(notes[name] for name in unused), *_source_warnings(table, variables, list(found))]
    if areas and not set(variables.sources.values()) & {areas.origin}:
        warnings.append(f"No projection takes a variable from {areas.origin}, so it is not used.")
    return ConstantData(params, estimate, sample, warnings)


def _source_warnings(table: Table, variables: Variables, names: Sequence[str]) -> list[str]:
    warnings = []
    if "wage" in table.frame and "log_wage" in table.frame:
        warnings.append(f"{table.origin} has both log_wage and wage. Only log_wage is used.")
    if built := [name for name in names if variables.sources[name] == BUILT]:
        warnings.append(f"These variables are in no table, and are {BUILT}: {listing(built, 12)}.")
    return warnings


def _positions(panel: Panel, keys: tuple[str, ...]) -> NDArray:
    return panel.cells() if keys == CELL_KEYS else panel.places()


def _require_values(
    panel: Panel, keys: tuple[str, ...], variables: Mapping[str, NDArray], sources: Mapping[str, str]
) -> None:
    for name, values in variables.items():
        if np.isnan(values).any():
            positions = _positions(panel, keys)
            if len(lacking := np.unique(positions[np.isnan(values)[positions]])):
                others = f" and {len(lacking) - 1:,} more" if len(lacking) > 1 else ""
                raise InputError(
                    f"{name} ({sources[name]}) has no value for {describe(panel, keys, int(lacking[0]))}{others}. Add "
                    'the values, check that the labels match the panel\'s, or set params.missing_values = "drop".'
                )


def _check_size(panel: Panel, params: Params) -> None:
    places = len(pd.unique(panel.places()))
    others = panel.shape[2] * (1 + len(params.interactions))
    advice = 'Use coarser areas, fewer years, or params.effects = "constant".'
    if (columns := places + others) > _MOST_COLUMNS:
        raise InputError(
            f"{panel.origin} has {places:,} area-years and {panel.shape[2]:,} industries, which make {columns:,} "
            f"columns. Their full covariance is limited to {_MOST_COLUMNS:,}, so at most "
            f"{max(_MOST_COLUMNS - others, 0):,} area-years would fit. {advice}"
        )
    check_size(panel.origin, places, "area-years", lambda count: 8 * _MATRICES * (count + others) ** 2, advice)


def _check_sample(sample: Panel, params: Params) -> None:
    if np.ptp(sample["log_wage"]) == 0:
        raise InputError(f"{sample.origin}: every wage in the sample is the same. Check the column.")
    if np.ptp(sample["area"]) == 0:
        area = str(sample.labels["area"][sample["area"][0]])
        raise InputError(
            f"{sample.origin}: the connected sample has one area, {area!r}. Area effects are learnt from "
            "workers who move, so check that a worker keeps one identifier across areas."
        )
    if "age" not in sample and params.flat_age is not None:
        raise InputError(f"{sample.origin} has no age column. Add it, or remove params.flat_age.")


def _check_specification(sample: Panel, layout: Layout, params: Params, estimate: Estimate) -> list[str]:
    _check_sample(sample, params)
    one_industry = len(layout.industries) == 1
    if one_industry and (params.interactions or estimate.aggregate):
        setting = "params.interactions" if params.interactions else "[estimate.aggregate]"
        raise InputError(f"{sample.origin}: {setting} needs several industries. Add that column, or remove it.")
    if "age" not in sample or params.flat_age is not None:
        return []
    if one_industry or params.centering == "industry":
        cause = "Without industries" if one_industry else 'With params.centering = "industry"'
        raise InputError(
            f"{cause}, age is collinear with the worker and area-year effects: it is the year less the year of birth. "
            "Set params.flat_age to the age at which wages peak."
        )
    return [
        "The linear age term is identified only by changes in industries' mean age. Its error passes into worker "
        "effects by cohort and area effects by year. Set params.flat_age to avoid that."
    ]
