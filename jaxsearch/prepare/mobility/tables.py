"""What the sources of real data share: hires from movers, the support of wage offers, and the config."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsearch.errors import InputError, listing
from jaxsearch.prepare.prepared import Prepared, config_text

ASSUMED_MOVING_COST = 15_000.0
_CITY_COLUMNS = ["city", "name", "employed", "unemployed", "separations", "minimum_wage", "latitude", "longitude"]


def hires_by_pair(names: Sequence[str], moves: NDArray, hires: NDArray, job_to_job: float, fix: str) -> pd.DataFrame:
    """Return `flows`, in which the hires of a place that no mover accounts for are of its own residents.

    Args:
        names: The places.
        moves: Hires of movers by origin and destination, NaN where unknown. The diagonal is ignored.
        hires: All hires in each place.
        job_to_job: The share of hires, in every pair, who come from another job.
        fix: What to do if more workers move into a place than it hires.
    """
    moves = np.where(np.eye(len(names), dtype=bool), 0.0, moves)
    at_home = hires - np.nansum(moves, axis=0)
    if (at_home <= 0).any():
        raise InputError(f"More workers move in than are hired in {listing(np.array(names)[at_home <= 0])}. {fix}")
    np.fill_diagonal(moves, at_home)
    pairs = pd.MultiIndex.from_product([names, names], names=["origin", "destination"]).to_frame(index=False)
    return pairs.assign(ue_moves=moves.ravel() - moves.ravel() * job_to_job, ee_moves=moves.ravel() * job_to_job)


def estimation_inputs(
    title: str,
    notes: Sequence[str],
    tables: dict[str, pd.DataFrame],
    moving_cost: float = ASSUMED_MOVING_COST,
    currency: str = "$",
) -> Prepared:
    """Choose the support of wage offers, remove the wages that the model cannot produce, and write the config."""
    notes, cities, flows, wages = list(notes), tables["cities"], tables["flows"], tables["wages"]
    minimum = cities.set_index("city")["minimum_wage"]
    low = wages["wage"] <= wages["city"].map(minimum)
    if low.any():
        dropped = listing(f"{row.city} ({row.quantile:g})" for row in wages[low].itertuples())
        notes.append(f"Of the wage quantiles, the {low.sum()} at or below the minimum wage are dropped: {dropped}.")
    wages = wages[~low].reset_index(drop=True)
    if bare := [city for city in minimum.index if city not in set(wages["city"])]:
        raise InputError(f"No wage quantile of {listing(bare)} is above the minimum wage. Give both as yearly amounts.")
    unit = min(1000.0, 10.0 ** math.floor(math.log10(minimum.min())))
    floor = unit / 2 * math.floor(minimum.min() / unit)
    ceiling = 10 * unit * math.ceil(1.5 * wages["wage"].max() / (10 * unit))
    notes.append(
        f"Wage offers are assumed to lie between {currency}{floor:,.10g} and {currency}{ceiling:,.10g} a year: about "
        "half the lowest minimum wage, and one and a half times the highest wage quantile."
    )
    if "ee_mean_wage" in flows:
        accepted = flows["ee_mean_wage"]
        if (outside := (accepted <= flows["destination"].map(minimum)) | (accepted >= ceiling)).any():
            notes.append(f"Mean accepted wages not between the minimum wage and that top are dropped: {outside.sum()}.")
        flows = flows.assign(ee_mean_wage=accepted.mask(outside))
        if flows["ee_mean_wage"][flows["origin"] != flows["destination"]].isna().all():
            flows = flows.drop(columns="ee_mean_wage")
    estimate: dict[str, object] = {"method": "smm", "offers": "spline", "population": "observed"}
    notes.append(
        "Offers follow a spline, since no Beta law fits real wages. Workers are identical in the model, so the offers "
        "also take up differences in skill. City sizes are the observed ones, since real flows are not in steady state."
    )
    if "ee_mean_wage" not in flows:
        estimate["fixed"] = {"cost_constant": moving_cost}
        notes.append(
            f"Without movers' accepted wages, moving costs are not identified. {currency}{moving_cost:,.10g} a move is "
            "an assumption (--moving-cost), and the estimated spatial frictions depend on it."
        )
    tables = tables | {"cities": cities.filter(_CITY_COLUMNS), "flows": flows, "wages": wages}
    sections = {
        "params": {"wage_floor": floor, "wage_ceiling": ceiling, "amenities": "equalized"},
        "estimate": estimate,
    }
    return Prepared(tables, config_text("mobility", title, notes, tables, sections))
