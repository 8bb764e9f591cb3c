"""Samples given as spells. Sampling error comes from the workers themselves, whatever links their events."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from jaxsearch.data.tables import Column, Schema, Table
from jaxsearch.errors import InputError
from jaxsearch.inference.bootstrap import Resampling, resampling_weights
from jaxsearch.models.core.study import Inputs
from jaxsearch.models.mobility.estimation.sample import Sample, Statistics, fittable_wages, pack_left
from jaxsearch.models.mobility.estimation.spells import SPELLS, WorkerTotals, count_spells

_CLUSTERS = Schema((Column("worker", "id"), Column("cluster", "id")), ("worker",))


@dataclass(frozen=True)
class Panel(Sample):
    """Each statistic is `constant + (numerator @ totals) / (denominator @ totals + fixed_denominator)`."""

    units: sparse.csr_array
    """The totals of each worker or cluster, one a column."""
    numerator: sparse.csr_array
    denominator: sparse.csr_array
    fixed_denominator: NDArray
    constant: NDArray

    def _ratios(self, totals: NDArray) -> tuple[NDArray, NDArray]:
        below = self.denominator @ totals + self.fixed_denominator
        return np.divide(self.numerator @ totals, below, out=np.full_like(below, np.nan), where=below > 0), below

    def covariance(self, forms: sparse.csr_array) -> NDArray:
        totals = self.units.sum(axis=1)
        ratios, below = self._ratios(totals)
        slopes = sparse.diags_array(1 / below) @ (self.numerator - sparse.diags_array(ratios) @ self.denominator)
        gradient = forms @ slopes
        mean = gradient @ totals
        squares = (gradient @ (self.units @ self.units.T) @ gradient.T).toarray()
        return squares - np.outer(mean, mean) / self.units.shape[1]

    def redraw(self, generator: np.random.Generator, scheme: Resampling) -> NDArray:
        return self.constant + self._ratios(self.units @ resampling_weights(generator, self.units.shape[1], scheme))[0]


def read_panel(inputs: Inputs, cities: Table, lowest_wage: NDArray) -> Panel:
    """Read `spells`, and `clusters` if workers are to be resampled in groups."""
    labels, settings = list(cities.frame["city"]), inputs.config.estimate
    spells = inputs.read("spells", SPELLS)
    by_worker = count_spells(
        spells,
        labels,
        job_to_job_days=settings.job_to_job_days,
        recall_days=settings.recall_days,
        quantiles=settings.wage_quantiles,
        window=settings.window,
    )
    parts = ("employed", "unemployed", "waiting", "separations", "ue_moves", "ee_moves", "ee_wage_sum", "wage_time")
    units = sparse.hstack([getattr(by_worker, name) for name in parts], format="csr")
    total = {name: getattr(by_worker, name).sum(axis=0) for name in parts}
    count = len(labels)
    for name, values in (("separation", total["separations"]), ("local hire", total["ue_moves"][:: count + 1])):
        if not values.all():
            city = labels[int(np.argmin(values > 0))]
            raise InputError(f"{spells.origin} shows no {name} in city {city!r}. Merge it with another, or drop it.")
    ends = np.cumsum([0, *(len(total[name]) for name in parts)])
    every = sparse.eye_array(ends[-1], format="csr")
    pick = {name: every[first:last] for name, first, last in zip(parts, ends, ends[1:], strict=False)}

    bins = total["wage_time"].reshape(count, -1)
    shares = bins.cumsum(axis=1)[:, :-1] / bins.sum(axis=1, keepdims=True)
    keep, notes = fittable_wages(by_worker.wage_edges, shares, lowest_wage, inputs.config.params.wage_ceiling)
    points, shares, rank = pack_left(keep, by_worker.wage_edges, shares, np.indices(shares.shape)[1])
    by_city = [sparse.csr_array(np.arange(bins.shape[1]) <= row[:, None]) for row in rank]
    below_point = sparse.block_diag(by_city, format="csr")

    # A pair's mean wage is linearised around its destination's, so that a pair with one move still has noise.
    moves, wage_sum = total["ee_moves"].reshape(count, count), total["ee_wage_sum"].reshape(count, count)
    away = ~np.eye(count, dtype=bool)
    centre = np.tile((away * wage_sum).sum(axis=0) / np.maximum((away * moves).sum(axis=0), 1), count)
    origin = np.repeat(np.arange(count), count)
    people = pick["employed"] + pick["unemployed"] + pick["waiting"]
    rows = Statistics(
        (people, sparse.csr_array(np.ones((count, count))) @ people),
        (pick["unemployed"] + pick["waiting"], people),
        (pick["separations"], pick["employed"]),
        (pick["ue_moves"], pick["unemployed"][origin]),
        (pick["ee_moves"], pick["employed"][origin]),
        (pick["ee_wage_sum"] - sparse.diags_array(centre) @ pick["ee_moves"], 0 * pick["ee_moves"]),
        (below_point @ pick["wage_time"], pick["employed"][np.repeat(np.arange(count), points.shape[1])]),
    )
    years = total["employed"] + total["unemployed"] + total["waiting"]
    statistics = Statistics(
        years / years.sum(),
        1 - total["employed"] / years,
        total["separations"] / total["employed"],
        total["ue_moves"].reshape(count, count) / total["unemployed"][:, None],
        moves / total["employed"][:, None],
        np.divide(wage_sum, moves, out=np.full_like(wage_sum, np.nan), where=moves > 0),
        shares,
    )
    blank = Statistics(*map(np.zeros_like, statistics))
    membership = _membership(inputs, by_worker)
    return Panel(
        cities=tuple(labels),
        statistics=statistics,
        employed=total["employed"],
        unemployed=total["unemployed"],
        workers=len(by_worker.workers) * statistics.population_share,
        wage_points=points,
        notes=(*by_worker.notes, *notes),
        resampling=f"resampling of {'workers' if membership is None else 'clusters of workers'}",
        units=(units if membership is None else membership @ units).T.tocsr(),
        numerator=sparse.vstack([row[0] for row in rows], format="csr"),
        denominator=sparse.vstack([row[1] for row in rows], format="csr"),
        fixed_denominator=blank._replace(ee_mean_wage=np.maximum(moves, 1)).flat(),
        constant=blank._replace(ee_mean_wage=centre).flat(),
    )


def _membership(inputs: Inputs, totals: WorkerTotals) -> sparse.csr_array | None:
    if (table := inputs.read_optional("clusters", _CLUSTERS)) is None:
        return None
    cluster = table.frame.set_index("worker")["cluster"].reindex(totals.workers)
    if cluster.isna().any():
        raise InputError(f"{table.origin} has no row for worker {cluster.isna().idxmax()!r}. List every worker.")
    codes, names = pd.factorize(cluster, sort=True)
    if len(names) < 2:
        raise InputError(f"{table.origin} puts every worker in one cluster, which leaves nothing to resample.")
    return sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))
