"""The columns of the wage equation (8): log w = beta_at + mu_k + I gamma_k + X phi + delta_i + e."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from jaxsearch.inference.linear.sparse_design import Design, Term
from jaxsearch.models.wages.estimation.panel import Panel
from jaxsearch.models.wages.estimation.sample import Layout
from jaxsearch.models.wages.inputs import Data

AREA, INDUSTRY = "area_effect", "industry_effect"
AGE_TERMS = ("age", "age_squared", "age_gap_squared")


def wage_design(
    data: Data, panel: Panel, layout: Layout, by_industry: Mapping[str, NDArray], weights: NDArray | None = None
) -> Design:
    """Return the columns other than the worker effects, for rows of workers or, with `weights`, of cells."""
    params, industries = data.params, list(layout.industries)
    groups = layout.industry.astype(np.intp)
    if params.centering == "industry_year":
        groups = groups * panel.shape[1] + panel["year"]
    sizes = np.maximum(np.bincount(groups, weights), 1)

    def centred(values: NDArray) -> NDArray:
        gaps = values - (np.bincount(groups, values if weights is None else values * weights) / sizes).take(groups)
        # A variable that is constant in a group must come out as zero, or its rounding error would get a slope.
        gaps[np.abs(gaps) <= 1e-11 * np.abs(values)] = 0.0
        return gaps

    places = [f"{area} in {year}" for area, year in layout.keys.itertuples(index=False)]
    terms = [Term(AREA, None, layout.place, places, data.references.place(layout) if weights is None else None)]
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
