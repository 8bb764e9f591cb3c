"""Step 3: the additive model (2.20) of log offer rates, over markets and the four local pairs."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import NDArray

from jaxsearch.errors import InputError
from jaxsearch.inference.linear.additive import AdditiveFit, fit_additive
from jaxsearch.models.core.model import key_columns
from jaxsearch.models.zones.model import Zones
from jaxsearch.models.zones.outcomes import ZonesSolution
from jaxsearch.models.zones.parameters import LOCATIONS
from jaxsearch.models.zones.settings import Evaluation

ByPair = Float[NDArray, "market workplace residence"]
Terms = dict[str, ByPair]
_CURVE_POINTS = 41


class Determinants(NamedTuple):
    """The fit, with its data."""

    terms: Terms
    rates: ByPair
    """The offer rates of the unemployed, averaged over skills."""
    fit: AdditiveFit
    left_out: list[AdditiveFit]
    """The fits without each market in turn. Empty if the markets are too few for that."""


def by_workplace(values: NDArray) -> ByPair:
    """Repeat values by market and location over residences."""
    return np.repeat(np.asarray(values)[:, :, None], 2, axis=2)


def pair_terms(model: Zones, solution: ZonesSolution) -> Terms:
    """Return everything that may explain an offer rate."""
    firms, people = np.asarray(solution.firms).sum(1), np.asarray(solution.workers.people).sum(1)
    return {
        "firm_share": by_workplace(firms / firms.sum(1, keepdims=True)),
        "unemployment_rate": by_workplace(people[..., 0] / people.sum(-1)).mT,
        "distance": np.asarray(model.commuting_distances()).mT,
        "neighbourhood_effect": by_workplace(np.asarray(solution.neighbourhood_effect)).mT,
        "agglomeration": by_workplace(np.asarray(model.agglomeration)),
    }


def pair_frame(model: Zones, **columns: NDArray) -> pd.DataFrame:
    """Return a table by market, workplace and residence."""
    labels = {"market": model.markets, "workplace": LOCATIONS, "residence": LOCATIONS}
    return pd.DataFrame(key_columns(tuple(labels), labels) | {name: np.ravel(x) for name, x in columns.items()})


def fit_determinants(model: Zones, solution: ZonesSolution, settings: Evaluation) -> Determinants:
    """Fit the chosen terms, on all markets and without each."""
    terms: Terms = {name: x for name, x in pair_terms(model, solution).items() if name in settings.terms}
    rates = np.asarray(solution.workers.offer_rate)[:, :, 0, :2, :2].mean(1)
    if not rates.all():
        market = model.markets[np.argwhere(rates == 0)[0, 0]]
        raise InputError(f"[evaluation] takes logs of local offer rates, and one of {market!r} is 0 for every skill.")

    def fit(markets: NDArray) -> AdditiveFit:
        return fit_additive({k: x[markets] for k, x in terms.items()}, np.log(rates[markets]), settings.basis_functions)

    try:
        whole = fit(np.arange(len(rates)))
    except InputError as error:
        raise InputError(f"[evaluation]: {error} Add markets, or list fewer evaluation.terms.") from None
    try:
        return Determinants(terms, rates, whole, [fit(others) for others in ~np.eye(len(rates), dtype=bool)])
    except InputError:
        return Determinants(terms, rates, whole, [])


def determinant_tables(model: Zones, found: Determinants) -> dict[str, pd.DataFrame]:
    """Return the decomposition with jackknife errors over markets, the curves, and the fitted points."""
    terms, rates, fit, left_out = found
    table = pd.DataFrame({"share": fit.shares(terms, np.log(rates)), "std_error": np.nan})
    if left_out:
        others = zip(left_out, ~np.eye(len(rates), dtype=bool), strict=True)
        again = pd.DataFrame([f.shares({k: x[m] for k, x in terms.items()}, np.log(rates[m])) for f, m in others])
        table["std_error"] = np.sqrt((len(again) - 1) * again.var(ddof=0))
    table = table.assign(degrees_of_freedom=pd.Series(fit.freedom), concurvity=pd.Series(fit.concurvity(terms)))
    curves = []
    for term in fit.splines:
        x = np.linspace(terms[term].min(), terms[term].max(), _CURVE_POINTS)
        effects = np.array([f.effect(term, x) for f in (fit, *left_out)])
        columns = {"value": x, "effect": effects[0], "lowest": effects.min(0), "highest": effects.max(0)}
        curves.append(pd.DataFrame({"term": term} | columns))
    return {
        "decomposition": table.rename_axis("term").reset_index(),
        "additive_curves": pd.concat(curves, ignore_index=True),
        "additive_fit": pair_frame(model, offer_rate=rates, fitted=np.exp(fit.predict(terms)), **terms),
    }
