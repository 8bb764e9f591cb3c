"""The sample beside the estimated model."""

import jax
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsearch.inference import chi_square
from jaxsearch.models.core.stage import Frames
from jaxsearch.models.zones.model import Zones, prior_types
from jaxsearch.models.zones.outcomes import ZonesSolution
from jaxsearch.models.zones.parameters import LOCATIONS

_LEAST_EXPECTED = 10
_STATISTICS = (
    "unemployment_rate",
    "share_working_in_zone",
    "mean_wage",
    "hiring_rate",
    "job_to_job_rate",
    "layoff_rate",
)


def fit_tables(model: Zones, solution: ZonesSolution, spells: pd.DataFrame) -> Frames:
    """Compare stocks at the first interview, and events per unit of time at risk, by market and residence.

    The model's side mixes the skills as the sample's traits do. It uses nothing of the histories.
    """
    workers, first = jax.device_get(solution.workers), spells[spells["order"] == 1]
    stock = workers.people / workers.people.sum(-1, keepdims=True)
    wages, n = np.asarray(model.wages), model.numerics.wage_bins
    layoffs = np.asarray(model.job_destruction)[..., None, None] * (np.arange(1 + 2 * n) > 0)
    hires = stock * (workers.total_rate - workers.exit_rate - workers.move_rate - layoffs)
    types, rows = np.asarray(prior_types(model)), []
    for (market, residence), own in spells.groupby(["market", "residence"]):
        m, i = model.markets.index(market), LOCATIONS.index(residence)
        mix = types[((first["market"] == market) & (first["residence"] == residence)).to_numpy()].mean(0)
        held, found, lost = (mix @ x[m, :, i] for x in (stock, hires, stock * layoffs))
        jobs = held[1:].sum()
        fitted = [held[0], held[1 + n :].sum() / jobs, held[1:] @ np.tile(wages, 2) / jobs, found[0] / held[0]]
        fitted += [found[1:].sum() / jobs, lost.sum() / jobs]
        start, working = own[own["order"] == 1], own["workplace"].notna()
        observed = [start["workplace"].isna().mean(), (start["workplace"].dropna() == "Z").mean(), start["wage"].mean()]
        for at_risk, ending in ((~working, "job"), (working, "job"), (working, "layoff")):
            time = own.loc[at_risk, "duration"].sum()
            observed.append((own.loc[at_risk, "exit"] == ending).sum() / time if time else np.nan)
        rows += [(market, residence, *row, len(start)) for row in zip(_STATISTICS, observed, fitted, strict=True)]
    table = pd.DataFrame(rows, columns=["market", "residence", "statistic", "data", "model", "people"])
    return {"spell_fit": table, "wage_fit": _wage_fit(model, stock, types, first)}


def _wage_fit(model: Zones, stock: NDArray, types: NDArray, first: pd.DataFrame) -> pd.DataFrame:
    """Test the first wages of each market, workplace and stated skill. No degree of freedom is lost to estimation."""
    n, seen = model.numerics.wage_bins, first["wage"].notna().to_numpy()
    earners = first[seen].assign(bin=np.asarray(model.bin_of(first["wage"].to_numpy()[seen])), row=np.flatnonzero(seen))
    rows = []
    for (market, workplace, skill), own in earners.groupby(["market", "workplace", "skill"], dropna=False):
        jobs = stock[model.markets.index(market), :, :, 1:].reshape(-1, 2, 2, n)[:, :, LOCATIONS.index(workplace)]
        chances = np.einsum("pk,kpb->pb", types[own["row"]], jobs[:, (own["residence"] == "Z").to_numpy(dtype=int)])
        expected = (chances / chances.sum(1, keepdims=True)).sum(0)
        # Bins are pooled from the top, where they are thin, until each pool expects enough people.
        pool, held = np.zeros(n, dtype=int), 0.0
        for b in range(n - 1, 0, -1):
            held = (held + expected[b]) * (held + expected[b] < _LEAST_EXPECTED)
            pool[b - 1] = pool[b] + (held == 0 and expected[:b].sum() >= _LEAST_EXPECTED)
        wanted, found = np.bincount(pool, expected), np.bincount(pool[own["bin"]], minlength=pool[0] + 1)
        statistic = np.sum((found - wanted) ** 2 / wanted)
        rows.append((market, workplace, skill, len(own), statistic, pool[0], chi_square.p_value(statistic, pool[0])))
    columns = ["market", "workplace", "skill", "people", "chi_square", "degrees_of_freedom", "p_value"]
    return pd.DataFrame(rows, columns=columns).astype({"skill": object, "p_value": float})
