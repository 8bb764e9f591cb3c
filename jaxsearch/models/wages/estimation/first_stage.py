"""The wage equation (8), and its single-stage and aggregate counterparts (13)."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsearch.errors import InputError
from jaxsearch.inference.linear.sparse_design import Design, LinearFit, RankError, Term, least_squares, weighted
from jaxsearch.inference.linear.worker_effects import WorkerFit, fit_workers, worker_means, worker_totals
from jaxsearch.models.wages.equations import AREA, YEAR, wage_design, worker_design
from jaxsearch.models.wages.estimation.panel import Panel
from jaxsearch.models.wages.estimation.sample import Layout, compact
from jaxsearch.models.wages.inputs import Data


@dataclass(frozen=True, eq=False)
class Estimated:
    """A fitted wage equation, on workers or on cells."""

    layout: Layout
    fit: LinearFit
    outcome: NDArray
    weights: NDArray | None = None
    """The weight of each row, if that is not one."""
    workers: NDArray | None = None
    """The number of workers behind each row, if that is not one."""

    @property
    def place_weights(self) -> NDArray:
        """The weight of each area-year."""
        return np.bincount(self.layout.place, self.weights)


@contextmanager
def _explained(stage: str) -> Iterator[None]:
    try:
        yield
    except RankError as error:
        raise RankError(
            f"The {stage} is not identified. {error}\nDrop one of these variables, or merge the industries or areas "
            "named with others. An industry's slopes need it to be present in several areas."
        ) from None


def first_stage(data: Data) -> WorkerFit:
    """Estimate log w = beta_at + mu_k + I gamma_k + X phi + delta_i + e."""
    design, counts = worker_design(data)
    with _explained("first stage"):
        return fit_workers(design, data.sample["log_wage"], counts, data.sample.weights)


def single_stage(data: Data, fit: WorkerFit) -> pd.DataFrame:
    """Replace the area-year effects by year effects and the baseline's regressors."""
    layout, names = data.layout, data.estimate.second_stage[0].regressors
    years = Term(YEAR, None, layout.place_year[layout.place], list(layout.years.astype(str)), 0)
    regressors = [Term(name, data.areas[name][layout.grid][layout.place]) for name in names]
    design = Design([years, *regressors, *(term for term in fit.design.terms.values() if term.name != AREA)])
    with _explained("single stage"):
        single = fit_workers(design, data.sample["log_wage"], fit.counts, fit.weights)
    rows = [(name, single.estimate(name)[0], single.std_error(name)[0]) for name in names]
    return pd.DataFrame(rows, columns=["term", "estimate", "std_error"])


def nested_r_squared(data: Data, fit: WorkerFit) -> pd.DataFrame:
    """Return the R^2 of the wage equation with some sets of effects alone."""
    weights, layout = fit.weights, data.layout
    wage = data.sample["log_wage"] - np.average(data.sample["log_wage"], weights=weights)
    total = weighted(wage, weights) @ wage
    with_level = [replace(term, reference=None) if term.name == AREA else term for term in fit.design.terms.values()]
    shares = {
        "workers": worker_totals(fit.counts, weights) @ worker_means(wage, fit.counts, weights) ** 2 / total,
        "area_years": np.sum(np.bincount(layout.place, weighted(wage, weights)) ** 2 / layout.place_weights) / total,
        "all_but_workers": least_squares(Design(with_level), wage, weights).r_squared,
        "all": fit.r_squared,
    }
    return pd.DataFrame({"effects": list(shares), "r_squared": list(shares.values())})


def aggregate_stage(data: Data) -> Estimated:
    """Estimate (13) on the log mean wage of each area-industry-year cell, weighted by its number of workers."""
    whole, settings = data.whole, data.estimate.aggregate
    assert whole is not None and settings is not None, "Only a config with [estimate.aggregate] comes here."
    grid, cell = compact(whole.cells())
    sizes = np.bincount(cell, whole.weights).astype(float)

    def mean(values: NDArray) -> NDArray:
        return np.bincount(cell, weighted(values, whole.weights)) / sizes

    columns = dict(zip(("area", "year", "industry"), np.unravel_index(grid, whole.shape), strict=True))
    columns |= {name: mean(whole[name]) for name in ("age", *data.params.covariates) if name in whole}
    cells = Panel(columns, whole.labels, whole.origin)
    by_industry = {name: data.cells[name][grid] for name in settings.interactions}
    if settings.reference_occupation is not None:
        for code in compact(whole["occupation"])[0]:
            if (label := whole.labels["occupation"][code]) != settings.reference_occupation:
                if f"share_{label}" in (*data.cells, *data.areas, *data.params.covariates):
                    raise InputError(f"share_{label} names the share of an occupation. Rename your variable.")
                by_industry[f"share_{label}"] = mean(whole["occupation"] == code)
    layout, outcome = Layout(cells), np.log(mean(np.exp(whole["log_wage"])))
    with _explained("aggregate first stage"):
        fit = least_squares(wage_design(data, cells, layout, by_industry, sizes), outcome, sizes)
    _rebase(fit, data.references.place(layout))
    return Estimated(layout, fit, outcome, sizes, np.bincount(cell))


def _rebase(fit: LinearFit, reference: int) -> None:
    """Measure area-year effects that carry the level from one of them, in place."""
    columns = fit.design.columns[AREA]
    for array in (fit.coefficients, fit.inverse, fit.inverse.T):
        array[columns] -= array[columns.start + reference].copy()
