"""Starting values from the data, by the formulas of a single city."""

from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import betaincc, betainccinv, expit

from jaxsearch.models.mobility.estimation.parametrisation import Covariates
from jaxsearch.models.mobility.estimation.sample import Sample
from jaxsearch.models.mobility.spline_offers import knot_points
from jaxsearch.numerics.hazard_spline import hazards_through

# No Beta law starts with much less than this share of its offers legal. A quantile just above the minimum wage would
# otherwise put the start far out on the ridge where nearly all offers are void.
_LEAST_LEGAL_SHARE = 0.2
LEAST_SHAPE = 0.7
"""No shape of the Beta law starts below this."""


def starting_values(
    sample: Sample,
    lowest_wage: NDArray,
    support: tuple[float, float],
    discount_rate: float,
    frictions: Covariates | None,
    spline: bool,
) -> dict[str, Any]:
    """Return the parts of the parameter vector that the data suggest, with the largest city as reference."""
    s = sample.statistics
    local_ue, local_ee = (_filled(np.diag(rate), 0.5 / years) for rate, years in _flows(sample))
    away = ~np.eye(len(local_ue), dtype=bool)
    quits = (local_ee + np.nansum(s.ee_rate, axis=1, where=away)) / s.separation_rate
    # On a job ladder with kappa acceptable offers a layoff, quits a layoff are (1 + 1 / kappa) log(1 + kappa) - 1.
    ladder = np.geomspace(1e-4, 300, 400)
    kappa = np.interp(quits, (1 + 1 / ladder) * np.log1p(ladder) - 1, ladder)
    accepted_share = quits / kappa

    def scaled(wage: NDArray) -> NDArray:
        return np.clip((wage - support[0]) / (support[1] - support[0]), 0.0, 1.0)

    offer_share = s.wage_share * (1 + kappa[:, None]) / (1 + kappa[:, None] * s.wage_share)
    values = {"separation_rate": s.separation_rate}
    if spline:
        hazards = [
            hazards_through(np.append(lowest_wage[j], sample.wage_points[j, chosen]), 1 - offer_share[j, chosen])
            for j, chosen in enumerate(knot_points(sample.wage_points, lowest_wage))
        ]
        values["offer_hazard"], legal = np.concatenate(hazards), 1.0
    else:
        rows = zip(scaled(sample.wage_points), offer_share, scaled(lowest_wage), strict=True)
        alpha, beta = np.array([_fit_beta(*row) for row in rows]).T
        values |= {"offer_alpha": alpha, "offer_beta": beta}
        legal = betaincc(alpha, beta, scaled(lowest_wage))
    for status, local, share, (rate, years) in zip(
        ("unemployed", "employed"),
        (local_ue, local_ee),
        (np.ones_like(kappa), accepted_share),
        _flows(sample),
        strict=True,
    ):
        values[f"offer_rate_{status}"] = local / share / legal
        if frictions is None:
            continue
        without_frictions = np.outer(years * share, local / share)
        origin, destination, slopes = _fit_frictions(rate * years[:, None], without_frictions, frictions)
        level = destination[reference_city(sample)]
        values |= {f"{status}_origin": origin + level, f"{status}_destination": destination - level}
        values[f"{status}_slopes"] = slopes
    if frictions is None:
        # Costs alone must then make the unemployed turn down nearly every distant offer.
        taken = np.clip(np.nanmean(s.ue_rate[away]) / local_ue.mean(), 1e-4, 0.9) * legal
        if spline:
            mean_hazard = np.array([levels.mean() for levels in hazards])
            raise_needed = np.minimum(lowest_wage * taken ** (-1 / mean_hazard), support[1]) - lowest_wage
        else:
            raise_needed = (betainccinv(alpha, beta, taken) - scaled(lowest_wage)) * (support[1] - support[0])
        values["cost_constant"] = np.mean(raise_needed / (discount_rate + s.separation_rate))
    return values


def reference_city(sample: Sample) -> int:
    """Return the largest city, and among equals the first by label."""
    return int(np.lexsort((np.array(sample.cities), -sample.workers))[0])


def _flows(sample: Sample) -> list[tuple[NDArray, NDArray]]:
    return [(sample.statistics.ue_rate, sample.unemployed), (sample.statistics.ee_rate, sample.employed)]


def _filled(rates: NDArray, floor: NDArray) -> NDArray:
    known = np.isfinite(rates)
    return np.maximum(np.where(known, rates, np.median(rates[known]) if known.any() else 0.1), floor)


def _fit_beta(points: NDArray, shares: NDArray, lowest: float) -> NDArray:
    """Fit the shapes of a beta distribution, truncated at `lowest`, to some points of its distribution function."""
    known, guess = np.isfinite(points), np.log([2.0, 6.0])

    def gaps(log_shapes: NDArray) -> NDArray:
        above = betaincc(*np.exp(log_shapes), np.append(points[known], lowest))
        legal = max(above[-1], 1e-300)
        penalties = [*(0.003 * (log_shapes - guess)), max(0.0, np.log(_LEAST_LEGAL_SHARE / legal))]
        return np.append(1 - above[:-1] / legal - shares[known], penalties)

    return np.exp(scipy.optimize.least_squares(gaps, guess, bounds=(np.log(LEAST_SHAPE), np.log(100))).x)


def _fit_frictions(moves: NDArray, without_frictions: NDArray, covariates: Covariates) -> list[NDArray]:
    """Fit equation 11 to counts of moves by Poisson scoring. A little shrinkage keeps empty rows finite."""
    count = len(moves)
    origin, destination = np.nonzero(np.isfinite(moves) & ~np.eye(count, dtype=bool))
    moves, most = moves[origin, destination], without_frictions[origin, destination]
    x = np.reshape([values[origin, destination] for values in covariates.values()], (len(covariates), len(moves))).T
    size = np.abs(x).max(axis=0, initial=0.0) + 1e-12
    cities = sparse.eye_array(count, format="csr")
    design = sparse.hstack([cities[origin], cities[destination], sparse.csr_array(x / size)], format="csr")
    prior = np.zeros(design.shape[1])
    prior[:count] = np.log((moves.sum() + 0.5) / (most.sum() + 1))
    coefficients, shrinkage = prior, 0.1 * max(1.0, moves.sum() / 1e4)
    for _ in range(60):
        efficiency = expit(design @ coefficients)
        score = design.T @ ((moves - most * efficiency) * (1 - efficiency)) - shrinkage * (coefficients - prior)
        information = (design.T @ sparse.diags_array(most * efficiency * (1 - efficiency) ** 2) @ design).toarray()
        step = np.linalg.solve(information + shrinkage * np.eye(len(score)), score)
        longest = np.abs(design @ step).max(initial=0.0)
        coefficients = coefficients + step / max(1.0, longest)
        if longest < 1e-6:
            break
    return [coefficients[:count], coefficients[count : 2 * count], coefficients[2 * count :] / size]
