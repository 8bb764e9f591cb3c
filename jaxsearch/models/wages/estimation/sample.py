"""The estimation sample: workers seen twice, in the largest set that their moves connect."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from jaxsearch.errors import InputError, listing, suggest
from jaxsearch.inference.linear.matches import leave_out_set
from jaxsearch.models.wages.estimation.panel import MISSING, NONPOSITIVE, REPEATED, WEIGHTLESS, Panel
from jaxsearch.models.wages.settings import Params

SINGLE, AREAS, INDUSTRIES = "worker seen once", "disconnected area-year", "disconnected industry"
WHOLE_AREAS, SOLE_LINK, CUT_OFF = "disconnected area", "worker is a sole link", "cut off with a sole link"


def _outside_largest(nodes: NDArray, linked: NDArray) -> NDArray:
    """Flag the rows outside the component with most rows. `linked` marks rows whose worker has the next row too."""
    count = int(nodes.max()) + 1
    moves = linked & (nodes[:-1] != nodes[1:])
    pairs = pd.unique(nodes[:-1][moves].astype(np.int64) * count + nodes[1:][moves])
    graph = sparse.coo_array((np.ones(len(pairs)), np.divmod(pairs, count)), shape=(count, count))
    _, component = connected_components(graph, directed=False)
    return (component != np.bincount(component, np.bincount(nodes)).argmax())[nodes]


def _leave_out(panel: Panel, nodes: NDArray) -> Panel:
    sole_link, cut_off = leave_out_set(panel["worker"], nodes)
    areas = panel["area"][~(sole_link | cut_off)]
    if sole_link.any() and (not len(areas) or np.ptp(areas) == 0):
        raise InputError(
            f"{panel.origin}: the largest set that stays connected without any one worker has fewer than two areas. "
            'Use coarser areas or more years, or set params.sample = "connected".'
        )
    return panel.without(sole_link, SOLE_LINK).without(cut_off[~sole_link], CUT_OFF)


def connected(panel: Panel, params: Params | None = None) -> Panel:
    """Drop workers with one row, then whatever is disconnected or hangs on one worker, until nothing changes."""
    params = params or Params()
    # Components hold whole workers, so dropping one leaves no worker with a single row.
    panel, before = panel.without((np.bincount(panel["worker"]) == 1)[panel["worker"]], SINGLE), 0
    if params.effects == "constant":
        panel = panel.without(_outside_largest(panel["area"], np.diff(panel["worker"]) == 0), WHOLE_AREAS)
        return _leave_out(panel, panel["area"]) if params.sample == "leave-out" else panel
    while len(panel) != before:
        panel = panel.without(_outside_largest(panel.places(), np.diff(panel["worker"]) == 0), AREAS)
        if params.sample == "leave-out":
            panel = _leave_out(panel, panel.places())
        before = len(panel)
        panel = panel.without(_outside_largest(panel["industry"], np.diff(panel["worker"]) == 0), INDUSTRIES)
    return panel


def compact(codes: NDArray) -> tuple[NDArray, NDArray]:
    """Return the codes that occur, in order, and each row's position among them."""
    present = np.bincount(codes) > 0
    return np.flatnonzero(present), (np.cumsum(present, dtype=np.int32) - 1)[codes]


class Layout:
    """The area-years and industries that some rows cover. A `place` is an area-year."""

    def __init__(self, panel: Panel) -> None:
        self.grid, self.place = compact(panel.places())
        """Each place's position among all areas by years, and each row's place."""
        areas, self.place_area = compact(self.grid // panel.shape[1])
        years, self.place_year = compact(self.grid % panel.shape[1])
        industries, self.industry = compact(panel["industry"])
        self.areas, self.years = panel.labels["area"][areas].astype(str), panel.labels["year"][years].astype(int)
        self.industries = panel.labels["industry"][industries].astype(str)
        self.keys = pd.DataFrame({"area": self.areas[self.place_area], "year": self.years[self.place_year]})
        self.place_weights = np.bincount(self.place, panel.weights)
        """The rows of each place, or their weight."""

    def year_means(self, values: NDArray, weights: NDArray | None = None) -> NDArray:
        """Return, for each place, the mean of `values` over the places of its year."""
        weights = np.ones(len(values)) if weights is None else weights
        return (np.bincount(self.place_year, weights * values) / np.bincount(self.place_year, weights))[self.place_year]


@dataclass(frozen=True)
class References:
    """The area-year and the industry whose effects are zero."""

    area: str
    year: int
    industry: str

    @classmethod
    def choose(cls, layout: Layout, params: Params) -> "References":
        """Check the references that a config gives, and choose the others."""
        candidates = layout.keys.assign(rows=np.bincount(layout.place))
        for key, wanted in (("year", params.reference_year), ("area", params.reference_area)):
            if wanted is not None:
                require_reference(key, str(wanted), candidates[key].astype(str).unique().tolist())
                candidates = candidates[candidates[key] == wanted]
        best = candidates.sort_values(["year", "rows", "area"], ascending=[True, False, True]).iloc[0]
        industry = params.reference_industry or layout.industries[np.bincount(layout.industry).argmax()]
        require_reference("industry", industry, list(layout.industries))
        return cls(best["area"], int(best["year"]), industry)

    def place(self, layout: Layout) -> int:
        """Return the position of the reference area-year."""
        return int(np.argmax((layout.keys["area"] == self.area) & (layout.keys["year"] == self.year)))


def require_reference(key: str, label: str, known: list[str], by_year: bool = True) -> None:
    """Refuse a reference area, year or industry that is not among those of the sample."""
    if label not in known:
        when = " in the reference year" if key == "area" and by_year else ""
        raise InputError(
            f"params.reference_{key} is {label!r}, which the connected sample lacks{when}. {suggest(label, known)}"
        )


def _reasons(params: Params) -> list[str]:
    """Return the reasons for which these settings can drop a row, in order."""
    graph = [WHOLE_AREAS] if params.effects == "constant" else [AREAS, INDUSTRIES]
    pruned = [SOLE_LINK, CUT_OFF] * (params.sample == "leave-out")
    return [MISSING, NONPOSITIVE, *[WEIGHTLESS] * bool(params.weights), REPEATED, SINGLE, *graph, *pruned]


def _lost_area_years(sample: Panel, rows: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    kept = Layout(sample).keys
    lost = rows.dropna(subset=["area", "year"]).groupby(["area", "year"])["reason"]
    places = lost.agg(rows="size", reason=lambda reasons: "; ".join(reasons.unique())).reset_index()
    places = places[~pd.MultiIndex.from_frame(places[["area", "year"]]).isin(pd.MultiIndex.from_frame(kept))]
    places = places.assign(whole_area=~places["area"].isin(kept["area"])).reset_index(drop=True)
    gone = places.loc[places["whole_area"], "area"].unique()
    entirely = f", and these areas have none in any year: {listing(gone)}" if len(gone) else ""
    return places, f"{len(places):,} area-years have no effect{entirely}. See dropped_areas."


def _lost_areas(sample: Panel, rows: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    gone = sample.labels["area"].delete(compact(sample["area"])[0])
    counts = rows["area"].value_counts().reindex(gone, fill_value=0)
    text = f"{len(gone):,} areas have no effect: {listing(gone)}. See dropped_areas."
    return pd.DataFrame({"area": gone, "rows": counts.to_numpy()}), text


def account(sample: Panel, params: Params) -> tuple[dict[str, pd.DataFrame], list[str]]:
    """Count and list what the sample leaves out."""
    empty = pd.DataFrame({name: sample.labels[name][:0] for name in ("worker", "year", "area", "industry")})
    rows = pd.concat([empty.assign(reason=""), *sample.dropped], ignore_index=True)
    rows = rows.sort_values(["reason", "worker", "year", "area", "industry"], ignore_index=True)
    counts = rows.groupby("reason").size().reindex(_reasons(params), fill_value=0)
    steps = {"read": len(sample) + len(rows), **counts, "estimation sample": len(sample)}
    places, lost = (_lost_areas if params.effects == "constant" else _lost_area_years)(sample, rows)
    rules = {
        MISSING: 'params.missing_values = "drop"',
        NONPOSITIVE: 'params.nonpositive_wages = "drop"',
        REPEATED: f'params.repeated_rows = "{params.repeated_rows}"',
    }
    parts = [f"{reason} {n:,}" + f" ({rules.get(reason)})" * (reason in rules) for reason, n in counts.items() if n]
    warnings = []
    if parts:
        warnings.append(f"{len(rows):,} of {steps['read']:,} rows are dropped: {'; '.join(parts)}. See dropped_rows.")
    if len(places):
        warnings.append(lost)
    if len(gone := sample.labels["industry"].delete(compact(sample["industry"])[0])):
        warnings.append(f"These industries have no row in the sample: {listing(gone)}.")
    summary = pd.DataFrame({"step": list(steps), "rows": list(steps.values())})
    return {"sample": summary, "dropped_rows": rows, "dropped_areas": places}, warnings
