"""Step 5: by how much the zone's firms must multiply for its residents to get offers as fast as the centre's."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsearch.errors import listing
from jaxsearch.inference.linear.additive import AdditiveFit
from jaxsearch.models.core.stage import Stage
from jaxsearch.models.zones.evaluation.determinants import Determinants, by_workplace
from jaxsearch.models.zones.evaluation.pre_policy import firm_flows
from jaxsearch.models.zones.model import Zones
from jaxsearch.models.zones.outcomes import ZonesSolution

# Rises of the zone's mu, in minimum wages.
_RISES, _HALVINGS = np.append(0.0, np.geomspace(1e-3, 100, 100)), 40


def firm_multiplier(model: Zones, solution: ZonesSolution, determinants: Determinants, largest: float) -> Stage:
    """Raise the zone's mu, which multiplies its firms as it does their odds in the firm logit, until the gap closes.

    The search runs over mu, since a multiplier can have more than one mu. Firm sizes and the other terms are held.
    """
    mu, firms, rates = np.asarray(model.agglomeration), np.asarray(solution.firms).sum(1), determinants.rates

    def odds(rise: NDArray | float) -> NDArray:
        number = np.asarray(firm_flows(model, solution.firm_size, mu[:, 1] + rise)).sum(-1) + 1e-150
        return number[:, 1] / number[:, 0]

    def zone_share(multiplier: NDArray | float) -> NDArray:
        return multiplier * firms[:, 1] / (firms[:, 0] + multiplier * firms[:, 1])

    def level(fit: AdditiveFit, rise: NDArray | float, multiplier: NDArray | float) -> NDArray:
        share = zone_share(multiplier)
        terms = {"firm_share": [1 - share, share], "agglomeration": [mu[:, 0], mu[:, 1] + rise]}
        return fit.predict({name: by_workplace(np.column_stack(x)) for name, x in terms.items()})

    def gap(fit: AdditiveFit, rise: NDArray | float, multiplier: NDArray | float) -> NDArray:
        shift = level(fit, rise, multiplier) - level(fit, 0.0, 1.0)
        reached = np.logaddexp.reduce(np.log(rates) + shift, axis=1)
        return reached[:, 0] - reached[:, 1]

    rises, baseline = _RISES * float(model.minimum_wage), odds(0.0)
    path, markets = np.array([odds(rise) / baseline for rise in rises]), np.arange(len(mu))
    initial = gap(determinants.fit, 0.0, 1.0)

    def crossing(fit: AdditiveFit) -> NDArray:
        """Return the first point of the path at which the gap has closed, or 0."""
        return np.argmax([gap(fit, rise, x) <= 0 for rise, x in zip(rises, path, strict=True)], axis=0)

    def interpolated(fit: AdditiveFit) -> NDArray:
        ends = np.maximum(crossing(fit) - np.array([[1], [0]]), 0)
        (above, below), logs = (gap(fit, rises[end], path[end, markets]) for end in ends), np.log(path[ends, markets])
        return np.exp(logs[0] + (logs[1] - logs[0]) * above / np.where(above > below, above - below, np.nan))

    point = crossing(determinants.fit)
    low, high = rises[np.maximum(point - 1, 0)], rises[point]
    for _ in range(_HALVINGS):
        closed = gap(determinants.fit, middle := (low + high) / 2, odds(middle) / baseline) <= 0
        low, high = np.where(closed, low, middle), np.where(closed, middle, high)
    multiplier = odds(high) / baseline
    found = (point > 0) & (multiplier >= 1) & (multiplier <= largest)
    reasons = ["no gap to close", "found", "no root: the zone's firms favour the centre's residents"]
    status = np.select([initial <= 0, found, rates[:, 1, 1] <= rates[:, 1, 0]], reasons, "no root up to max_multiplier")
    multiplier = np.where(found, multiplier, np.nan)
    others = pd.DataFrame([interpolated(fit) for fit in determinants.left_out], columns=markets, dtype=float)
    others = others.where((others >= 1) & (others <= largest))
    columns = {"log_gap": initial, "multiplier": multiplier, "zone_share": zone_share(multiplier)}
    columns |= {"zone_agglomeration": np.where(found, mu[:, 1] + high, np.nan)}
    columns |= {"lowest": others.min(), "highest": others.max(), "refits_with_root": others.count()}
    stage = Stage({"multiplier": pd.DataFrame({"market": model.markets} | columns | {"status": status})})
    names, most = np.array(model.markets, dtype=object), zone_share(1.0).max()
    if (none := ~found & (initial > 0)).any():
        stage.warnings.append(
            f"No multiplier up to {largest:g} closes the gap in offers in {listing(names[none], 10)}."
        )
    if (beyond := zone_share(multiplier) > most).any():
        stage.warnings.append(
            f"The multipliers of {listing(names[beyond], 10)} give the zone up to "
            f"{np.nanmax(zone_share(multiplier)):.0%} of the firms, where no zone has more than {most:.0%}. They "
            "extrapolate an association outside the data."
        )
    return stage
