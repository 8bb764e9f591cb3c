"""The columns of the wage equation, with area effects that vary by year (8) or are constant.

log w = beta_at + mu_k + I gamma_k + X phi + delta_i + e
log w = psi_a + theta_t + X phi + delta_i + e
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from jaxsearch.inference.linear.sparse_design import Design, Term, weighted
from jaxsearch.models.wages.estimation.panel import Panel
from jaxsearch.models.wages.estimation.sample import Layout, compact
from jaxsearch.models.wages.inputs import ConstantData, Data

AREA, INDUSTRY, YEAR = "area_effect", "industry_effect", "year_effect"
AGE_TERMS = ("age", "age_squared", "age_gap_squared")


def wage_design(
    data: Data, panel: Panel, layout: Layout, by_industry: Mapping[str, NDArray], sizes: NDArray | None = None
) -> Design:
    """Return the columns other than the worker effects, for rows of workers or for cells of these `sizes`."""
    weights = panel.weights if sizes is None else sizes
    params, industries = data.params, list(layout.industries)
    groups = layout.industry.astype(np.intp)
    if params.centering == "industry_year":
        groups = groups * panel.shape[1] + panel["year"]
    totals = np.maximum(np.bincount(groups, weights), np.finfo(float).tiny)

    def centred(values: NDArray) -> NDArray:
        gaps = values - (np.bincount(groups, weighted(values, weights)) / totals).take(groups)
        # A variable that is constant in a group must come out as zero, or its rounding error would get a slope.
        gaps[np.abs(gaps) <= 1e-11 * np.abs(values)] = 0.0
        return gaps

    places = [f"{area} in {year}" for area, year in layout.keys.itertuples(index=False)]
    terms = [Term(AREA, None, layout.place, places, data.references.place(layout) if sizes is None else None)]
    if len(industries) > 1:
        terms.append(Term(INDUSTRY, None, layout.industry, industries, industries.index(data.references.industry)))
    terms += [Term(name, centred(values), layout.industry, industries) for name, values in by_industry.items()]
    if "age" in panel and params.flat_age is None:
        terms += [Term("age", centred(panel["age"])), Term("age_squared", centred(panel["age"] ** 2))]
    elif "age" in panel:
        terms.append(Term("age_gap_squared", centred((panel["age"] - params.flat_age) ** 2)))
    # Centring these by group would identify a fixed trait, or a trend, from changes in the groups' means.
    terms += [Term(name, panel[name] - np.average(panel[name], weights=weights)) for name in params.covariates]
    return Design(terms)


def worker_design(data: Data) -> tuple[Design, NDArray]:
    """Return the columns of (8) other than the worker effects, and each worker's number of rows."""
    cells = data.sample.cells() if data.params.interactions else None
    interactions = {name: data.cells[name][cells] for name in data.params.interactions}
    counts = np.bincount(data.sample["worker"])
    return wage_design(data, data.sample, data.layout, interactions), counts[counts > 0]


def constant_controls(data: ConstantData) -> Design | None:
    """Return the columns that go with constant effects, if any. The variables are centred on their overall means."""
    sample, params, terms = data.sample, data.params, []
    if params.year_effects:
        present, codes = compact(sample["year"])
        years = list(sample.labels["year"][present].astype(str))
        reference = 0 if params.reference_year is None else years.index(str(params.reference_year))
        terms.append(Term(YEAR, None, codes, years, reference))
    variables = {} if params.flat_age is None else {"age_gap_squared": (sample["age"] - params.flat_age) ** 2}
    for name, values in (variables | {name: sample[name] for name in params.covariates}).items():
        # Measuring from a value of its own first makes a constant exactly zero, and not rounding error.
        gaps = values - values[0]
        terms.append(Term(name, gaps - np.average(gaps, weights=sample.weights)))
    return Design(terms) if terms else None
