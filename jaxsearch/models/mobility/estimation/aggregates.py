"""Samples given as totals by city and pair.

Totals do not show their own sampling error, so it comes from a model. Moves and separations are Poisson given the
person-years at risk. Workers are spread over cities, states and wage bins by multinomial draws. Accepted wages are as
dispersed as the destination's wages, unless `ee_wage_sd` says otherwise. All of these are independent.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import ndtri

from jaxsearch.bounds import NON_NEGATIVE, POSITIVE, Bounds
from jaxsearch.data.tables import Column, Schema, Table
from jaxsearch.errors import InputError
from jaxsearch.inference.bootstrap import Resampling
from jaxsearch.models.core.study import Inputs
from jaxsearch.models.mobility.estimation.sample import Sample, Statistics, fittable_wages, pack_left
from jaxsearch.models.mobility.inputs import PAIR_KEY, pair_matrix

CITY_TOTALS = tuple(Column(name, bounds=POSITIVE) for name in ("employed", "unemployed", "separations"))
_FLOWS = Schema(
    (
        *PAIR_KEY,
        *(Column(name, bounds=NON_NEGATIVE, blank=True) for name in ("ue_moves", "ee_moves")),
        *(Column(name, bounds=POSITIVE, required=False, blank=True) for name in ("ee_mean_wage", "ee_wage_sd")),
    ),
    ("origin", "destination"),
)
_WAGES = Schema(
    (Column("city", "id"), Column("quantile", bounds=Bounds(0, 1, strict=True)), Column("wage", bounds=POSITIVE)),
    ("city", "quantile"),
)


@dataclass(frozen=True)
class Aggregates(Sample):
    """A sample known by its totals."""

    accepted_wage_variance: NDArray
    """Of each pair's mean accepted wage; 0 where that is unknown."""

    @property
    def _earners(self) -> NDArray:
        return self.workers * (1 - self.statistics.unemployment_rate)

    def covariance(self, forms: sparse.csr_array) -> NDArray:
        s = Statistics(*map(np.nan_to_num, self.statistics))
        independent = [
            s.unemployment_rate * (1 - s.unemployment_rate) / self.workers,
            s.separation_rate / self.employed,
            s.ue_rate / self.unemployed[:, None],
            s.ee_rate / self.employed[:, None],
            self.accepted_wage_variance,
        ]
        shares = (np.diag(s.population_share) - np.outer(s.population_share, s.population_share)) / self.workers.sum()
        wages = [
            (np.minimum.outer(g, g) - np.outer(g, g)) / n for g, n in zip(s.wage_share, self._earners, strict=True)
        ]
        blocks = [sparse.csr_array(shares), sparse.diags_array(np.concatenate([v.ravel() for v in independent]))]
        return (forms @ sparse.block_diag([*blocks, *wages], format="csr") @ forms.T).toarray()

    def redraw(self, generator: np.random.Generator, scheme: Resampling) -> NDArray:
        # Drawing in the order of the labels makes a replication independent of the order of the rows.
        order = np.argsort(self.cities)
        s = _reordered(self.statistics, order)
        employed, unemployed, workers, earners = (
            x[order] for x in (self.employed, self.unemployed, self.workers, self._earners)
        )

        def poisson(rate: NDArray, exposure: NDArray) -> NDArray:
            return generator.poisson(np.nan_to_num(rate) * exposure) / exposure

        def multinomial(shares: NDArray, size: NDArray) -> NDArray:
            whole = np.maximum(np.rint(size), 1).astype(np.int64)
            return generator.multinomial(whole, shares) / whole[..., None]

        bins = np.diff(np.nan_to_num(s.wage_share, nan=1.0), prepend=0.0, append=1.0)
        drawn = Statistics(
            multinomial(s.population_share, workers.sum()),
            multinomial(np.stack([s.unemployment_rate, 1 - s.unemployment_rate], axis=1), workers)[:, 0],
            poisson(s.separation_rate, employed),
            poisson(s.ue_rate, unemployed[:, None]),
            poisson(s.ee_rate, employed[:, None]),
            generator.normal(s.ee_mean_wage, np.sqrt(self.accepted_wage_variance[np.ix_(order, order)])),
            multinomial(bins, earners).cumsum(axis=1)[:, :-1],
        )
        return _reordered(drawn, np.argsort(order)).flat()


def _reordered(statistics: Statistics, order: NDArray) -> Statistics:
    rows = Statistics(*(part[order] for part in statistics))
    return rows._replace(**{name: getattr(rows, name)[:, order] for name in ("ue_rate", "ee_rate", "ee_mean_wage")})


def read_aggregates(inputs: Inputs, cities: Table, lowest_wage: NDArray) -> Aggregates:
    """Read `flows` and `wages`, which complete the totals in `cities`."""
    labels = list(cities.frame["city"])
    employed, unemployed, separations = (cities.frame[column.name].to_numpy() for column in CITY_TOTALS)
    flows = inputs.read("flows", _FLOWS)
    ue_moves, ee_moves = (pair_matrix(flows, name, labels, absent=0.0) for name in ("ue_moves", "ee_moves"))
    if (none := np.diag(ue_moves) == 0).any():
        raise InputError(
            f"{flows.origin} has no ue_moves within city {labels[none.argmax()]!r}. Include the rows whose origin is "
            "their destination, with a blank cell if the count is unknown."
        )
    accepted, spread = (
        pair_matrix(flows, name, labels) if name in flows.frame else np.full_like(ee_moves, np.nan)
        for name in ("ee_mean_wage", "ee_wage_sd")
    )
    ceiling = inputs.config.params.wage_ceiling
    if "ee_mean_wage" in flows.frame and (high := flows.frame["ee_mean_wage"].to_numpy() >= ceiling).any():
        flows.fail(int(high.argmax()), f"ee_mean_wage is not below wage_ceiling ({ceiling:g}). Raise that in [params].")
    accepted = np.where(ee_moves > 0, accepted, np.nan)
    wages, shares, notes = _read_wages(inputs.read("wages", _WAGES), labels, lowest_wage, ceiling)
    spread = np.where(np.isnan(spread), wage_deviation(wages, shares)[None, :], spread)
    people = employed + unemployed
    statistics = Statistics(
        people / people.sum(),
        unemployed / people,
        separations / employed,
        ue_moves / unemployed[:, None],
        ee_moves / employed[:, None],
        accepted,
        shares,
    )
    if unknown := int(np.sum(np.isnan(ue_moves) | np.isnan(ee_moves))):
        notes.append(f"{unknown} pairs have an unknown flow. Data and model both leave it out of every moment.")
    return Aggregates(
        cities=tuple(labels),
        statistics=statistics,
        employed=employed,
        unemployed=unemployed,
        workers=people / inputs.config.estimate.years_observed,
        wage_points=wages,
        notes=tuple(notes),
        resampling="parametric redraws of the counts",
        accepted_wage_variance=np.divide(spread**2, ee_moves, out=np.zeros_like(spread), where=np.isfinite(accepted)),
    )


def _read_wages(table: Table, labels: list[str], lowest: NDArray, ceiling: float) -> tuple[NDArray, NDArray, list[str]]:
    city = table.codes("city", labels, "the cities table")
    level, wage = table.frame["quantile"].to_numpy(), table.frame["wage"].to_numpy()
    if (wage >= ceiling).any():
        table.fail(
            int(np.argmax(wage >= ceiling)), f"wage is not below wage_ceiling ({ceiling:g}). Raise that in [params]."
        )
    order = np.lexsort((level, city))
    if (falls := (np.diff(city[order]) == 0) & (np.diff(wage[order]) < 0)).any():
        table.fail(int(order[falls.argmax() + 1]), "wage is below that of a lower quantile of the same city.")
    rank = np.arange(len(order)) - np.searchsorted(city[order], city[order])
    wages, shares = np.full((2, len(labels), rank.max() + 1), np.nan)
    wages[city[order], rank], shares[city[order], rank] = wage[order], level[order]
    keep, notes = fittable_wages(wages, shares, lowest, ceiling)
    if (few := keep.sum(axis=1) < 2).any():
        raise InputError(
            f"{table.origin} has under two distinct quantiles above {lowest[few.argmax()]:g}, the lowest wage of city "
            f"{labels[few.argmax()]!r}; its offers need two. Wages and minimum wages must both be yearly."
        )
    wages, shares = pack_left(keep, wages, shares)
    return wages, shares, notes


def wage_deviation(wages: NDArray, shares: NDArray) -> NDArray:
    """Approximate each city's standard deviation of wages by the slope of its quantiles on normal scores."""
    scores = ndtri(shares)
    scores = scores - np.nanmean(scores, axis=1, keepdims=True)
    return np.nansum(scores * wages, axis=1) / np.nansum(scores**2, axis=1)
