"""From the tables to one regression's rows, outcome, terms, effects and clusters."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsearch.errors import InputError, listing, suggest
from jaxsearch.inference.linear.effects import without_singletons
from jaxsearch.inference.linear.regression import Effect, Regression, regress
from jaxsearch.models.border.inputs import BorderData
from jaxsearch.models.border.settings import DESIGNS, SIDES, Design, Specification

Terms = dict[str, NDArray[np.float64]]

_PAIR = list(SIDES)
_EXTRA_EFFECTS = {
    "pair_effects": [SIDES],
    "division_year": [("residence_division", "year"), ("workplace_division", "year")],
}
_TRENDS: dict[str, list[tuple[str, ...]]] = {
    "pair_trends": [SIDES],
    "state_trends": [("residence_state",), ("workplace_state",)],
}
_CLUSTERS = {"pair": SIDES} | {name: (name,) for name in ("segment", *SIDES)}


@dataclass(frozen=True, eq=False)
class Sample:
    """A regression that is ready to fit."""

    specification: Specification
    rows: pd.DataFrame
    """In order of residence, workplace and year, with each side's state, the segment and the `outcome`."""
    terms: Terms
    wage_terms: tuple[str, ...]
    """The terms that are not controls."""
    absorb: list[Effect]
    cluster: list[NDArray[np.intp]]
    dropped: dict[str, int]
    """How many rows were lost at each step."""

    def fit(self) -> Regression:
        """Run the regression."""
        try:
            return regress(self.rows["outcome"], self.terms, absorb=self.absorb, cluster=self.cluster)
        except InputError as error:
            raise InputError(f"Regression {self.specification.name!r}: {self._explain(str(error))}") from None

    def _explain(self, problem: str) -> str:
        """Replace the advice to drop a minimum-wage term, which no setting does."""
        if not any(problem.startswith(f"The term {term!r}") for term in self.wage_terms):
            return problem
        years = self.rows.groupby("workplace_state")["year"].nunique()
        return (
            f"{problem.partition('. Drop')[0]}. The minimum wages do not vary enough within the rows that this design "
            f"compares (workplace states seen in several years: {listing(years.index[years > 1], 12) or 'none'}). "
            "Add years or borders in which a minimum wage changes, absorb less, or choose another design."
        )


def retained_pairs(data: BorderData, min_mean_commuters: float) -> pd.DataFrame:
    """Return the cross-border pairs with enough "low" commuters a year, with their states and total `commuters`."""
    low = data.flows[data.flows["skill"] == "low"]
    if low.empty:
        raise InputError('flows has no skill "low", whose commuters choose the pairs. Give the lowest skill that name.')
    pairs = _located(low.groupby(_PAIR, as_index=False)["commuters"].sum(), data)
    pairs = pairs[pairs["residence_state"] != pairs["workplace_state"]]
    if pairs.empty:
        raise InputError("No flow crosses a state border. Add such flows, or check the states in counties.")
    mean = pairs["commuters"] / pairs["workplace_state"].map(data.observed_years().sum(axis=1))
    if mean.max() < min_mean_commuters:
        raise InputError(
            f"No cross-border pair has {min_mean_commuters:g} low commuters a year; the most is {mean.max():.4g}. "
            "Lower params.min_mean_commuters."
        )
    return pairs.assign(mean_commuters=mean)[mean >= min_mean_commuters]


def build_sample(data: BorderData, pairs: pd.DataFrame, specification: Specification) -> Sample:
    """Choose the design's pairs, then drop zero or absent flows, incomplete rows and singletons, in that order."""
    try:
        return _build(data, pairs, specification)
    except InputError as error:
        raise InputError(f"Regression {specification.name!r}: {error}") from None


def _build(data: BorderData, pairs: pd.DataFrame, specification: Specification) -> Sample:
    design = DESIGNS[specification.design]
    if "division_year" in specification.absorb and "division" not in data.counties:
        raise InputError("division_year needs a column division in counties. Add it.")
    if design.share_of:
        rows = _share_rows(data, _oriented(pairs), specification.skill, design.share_of)
    else:
        rows = _flow_rows(data, _compared(pairs, design), specification.skill)
    wages = _wage_terms(data, rows, design, specification.event_window)
    terms = wages | _control_terms(data, rows, design, specification.controls)

    observed = rows["outcome"].notna().to_numpy()
    complete = observed & np.isfinite(list(terms.values())).all(axis=0)
    effects = design.effects if specification.fixed_effects else []
    effects += [columns for name in specification.absorb for columns in _EXTRA_EFFECTS.get(name, [])]
    kept = complete.copy()
    kept[complete] = without_singletons([_codes(rows, columns)[complete] for columns in effects], complete.sum())
    dropped = {
        "zero_or_absent": int(np.sum(~observed)),
        "incomplete": int(np.sum(observed & ~complete)),
        "singletons": int(np.sum(complete & ~kept)),
    }
    if not kept.any():
        raise InputError(
            "no row is left. Of {rows}, {zero_or_absent} have no outcome, {incomplete} lack a minimum wage or a "
            "control, and {singletons} are alone in an absorbed group. A panel needs two years, a within design needs "
            "flows within counties, and an event study needs minimum wages around its years.".format(
                rows=len(rows), **dropped
            )
        )
    rows = rows[kept]
    trends = [columns for name in specification.absorb for columns in _TRENDS.get(name, [])]
    return Sample(
        specification,
        rows,
        {name: values[kept] for name, values in terms.items()},
        tuple(wages),
        [Effect(_codes(rows, columns)) for columns in effects]
        + [Effect(_codes(rows, columns), rows["year"].to_numpy()) for columns in trends],
        [_codes(rows, _CLUSTERS[name]) for name in specification.cluster],
        dropped,
    )


def _codes(rows: pd.DataFrame, columns: tuple[str, ...]) -> NDArray[np.intp]:
    return rows.groupby(list(columns), sort=False).ngroup().to_numpy()


def _located(pairs: pd.DataFrame, data: BorderData) -> pd.DataFrame:
    counties = data.counties.set_index("county")
    pairs = pairs.assign(**{f"{side}_{area}": pairs[side].map(counties[area]) for side in SIDES for area in counties})
    states = pd.Index(sorted(counties["state"].unique()))
    first, second = np.sort([states.get_indexer(pairs[f"{side}_state"]) for side in SIDES], axis=0)
    return pairs.assign(segment=first * len(states) + second)


def _compared(pairs: pd.DataFrame, design: Design) -> pd.DataFrame:
    """Return the pairs whose flows a design compares."""
    if not design.anchor:
        return pairs[_PAIR]
    if not design.corner:
        return pd.concat([pairs[_PAIR], pd.DataFrame(dict.fromkeys(SIDES, pairs[design.anchor].unique()))])
    corners = pairs.groupby(design.anchor)[f"{design.free_sides[0]}_state"].transform("nunique") >= 2
    if not corners.any():
        raise InputError(
            f"no {design.anchor} has retained pairs with two other states. Lower params.min_mean_commuters, or use a "
            "within design."
        )
    return pairs.loc[corners, _PAIR]


def _oriented(pairs: pd.DataFrame) -> pd.DataFrame:
    """Keep one direction of each pair of counties: that with more commuters or, on a tie, the larger workplace."""
    # A direction that is not retained has fewer commuters than one that is, so it cannot win.
    ordered = pairs.sort_values(["commuters", "workplace"])[_PAIR]
    return ordered[~pd.Series(list(map(frozenset, ordered.to_numpy())), ordered.index).duplicated(keep="last")]


def _by_year(data: BorderData, pairs: pd.DataFrame, table: pd.DataFrame, name: str, skill: str) -> pd.DataFrame:
    if not (table["skill"] == skill).any():
        raise InputError(f"{name} has no skill {skill!r}. {suggest(skill, sorted(table['skill'].unique()))}")
    years = pd.DataFrame({"year": np.unique(table["year"])})
    return _located(pairs.sort_values(_PAIR, ignore_index=True), data).merge(years, how="cross")


def _flow_rows(data: BorderData, pairs: pd.DataFrame, skill: str) -> pd.DataFrame:
    rows, flows = _by_year(data, pairs, data.flows, "flows", skill), data.flows
    rows = rows.merge(flows[(flows["skill"] == skill) & (flows["commuters"] > 0)], "left", [*_PAIR, "year"])
    return rows.assign(outcome=np.log(rows["commuters"]))


def _share_rows(data: BorderData, pairs: pd.DataFrame, skill: str, column: str) -> pd.DataFrame:
    if data.totals is None:
        raise InputError('a share design needs totals. Add totals = "totals.csv" to [data].')
    rows = _by_year(data, pairs, data.totals, "totals", skill)
    counts = data.totals.pivot(index=["county", "year"], columns="skill", values=column)
    share = _Annual(counts[skill] / counts.sum(axis=1))
    home, work = (share.at(share.find(rows[side]), rows["year"]) for side in SIDES)
    return rows.assign(outcome=work - home)


class _Annual:
    """Values by area and year, NaN where there is none."""

    def __init__(self, values: pd.Series) -> None:
        wide = values.unstack()
        self._areas, self._years = wide.index, wide.columns
        # A label that is not found gets position -1, which is this margin.
        self._grid = np.pad(wide.to_numpy(dtype=float), (0, 1), constant_values=np.nan)

    def find(self, areas: pd.Series) -> NDArray[np.intp]:
        return self._areas.get_indexer(areas)

    def at(self, areas: NDArray[np.intp], years: pd.Series) -> NDArray[np.float64]:
        return self._grid[areas, self._years.get_indexer(years)]


def _wage_terms(data: BorderData, rows: pd.DataFrame, design: Design, window: int | None) -> Terms:
    wages = _Annual(np.log(data.minimum_wages.set_index(["state", "year"])["minimum_wage"]))
    home, work = (wages.find(rows[f"{side}_state"]) for side in SIDES)
    year = rows["year"]
    if not design.anchor:
        return {"log_minimum_wage_residence": wages.at(home, year), "log_minimum_wage_workplace": wages.at(work, year)}
    shifts = range(-window - 1, window + 1) if window else [0]
    gap = {shift: wages.at(work, year + shift) - wages.at(home, year + shift) for shift in shifts}
    if not window:
        return {"log_minimum_wage_gap": gap[0]}
    return (
        {f"lead_{window + 1}": -gap[window]}
        | {f"lead_{k}": gap[k] - gap[k - 1] for k in range(window, 1, -1)}
        | {f"lag_{k}": gap[-k] - gap[-k - 1] for k in range(window + 1)}
        | {f"lag_{window + 1}": gap[-window - 1]}
    )


def _control_terms(data: BorderData, rows: pd.DataFrame, design: Design, names: list[str]) -> Terms:
    if not names:
        return {}
    if data.controls is None:
        raise InputError('it has controls, but there is no such table. Add controls = "controls.csv" to [data].')
    table = data.controls.set_index(["county", "year"])
    for name in (name for name in names if name not in table):
        raise InputError(f"controls has no numeric column {name!r}. {suggest(name, table.columns)}")
    controls = {name: _Annual(table[name]) for name in names}
    return {
        f"{side}_{name}": control.at(control.find(rows[side]), rows["year"])
        for side in design.free_sides
        for name, control in controls.items()
    }
