"""The mobility model of Schmutz and Sidibé (2017) in NumPy, on a grid of wages.

This is the speed baseline, and a check that shares no code or discretisation with the package. Each city has its own
wage grid, from its minimum wage up, and each pass interpolates the J^2 indifference wages. Errors fall with the
square of the number of points. Numbers in brackets are the paper's equations; j is the origin, k the destination.
"""

from types import SimpleNamespace

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import betainc

MAX_PASSES = 500


def solve(p: dict, points: int = 100, tolerance: float = 1e-8) -> dict:
    """Solve for values, then for the steady state.

    Args:
        p: Parameters by name. With `reservation_wage`, amenities equalize the value of unemployment; otherwise
            `benefit` and `amenity` are given.
        points: Wages in each city's grid.
        tolerance: Largest change in a last pass, in values relative to their range and in wage distributions.

    Returns:
        Outcomes by city and by pair, and in `iterations` the passes over values and distributions together.

    Raises:
        RuntimeError: Either iteration does not converge.
        ValueError: Migration does not link all cities, so that their sizes are not determined.
    """
    m = _economy(p, points)
    value, unemployed, value_passes = _values(m, p, tolerance)

    threshold = unemployed[:, None] + m.cost
    gain, _ = _gain(m, value, threshold)
    option = ((m.au - m.ae) * gain).sum(axis=1)
    if "reservation_wage" in p:
        benefit = p["reservation_wage"] - option
        flow = benefit + (m.au * gain).sum(axis=1)
        amenity, level = flow.mean() - flow, flow.mean() / m.r
    else:
        benefit, amenity, level = p["benefit"], p["amenity"], 0.0

    lowest_accepted = np.stack([np.interp(threshold[:, k], value[k], m.wage[k]) for k in m.cities], axis=1)
    accepted = _survival(p, lowest_accepted.T).T
    ue_rate = m.au * accepted
    cdf, employed, ee_rate, flow_passes = _steady_state(m, value, accepted, tolerance)
    unemployment_rate = m.d / (m.d + ue_rate.sum(axis=1))
    population = employed / (1 - unemployment_rate)
    return {
        "population_share": population / population.sum(),
        "unemployment_rate": unemployment_rate,
        "reservation_wage": benefit + option,
        "benefit": benefit,
        "amenity": amenity,
        "unemployment_value": unemployed + level,
        "mean_wage": (np.diff(cdf) * _midpoints(m.wage)).sum(axis=1),
        "wage_p50": np.array([np.interp(0.5, cdf[j], m.wage[j]) for j in m.cities]),
        "ue_rate": ue_rate,
        "ee_rate": ee_rate,
        "iterations": value_passes + flow_passes,
    }


def _economy(p, points):
    lowest = np.maximum(p["minimum_wage"], p["wage_floor"])[:, None]
    t = np.linspace(0, 1, points)
    # Offers are skewed to the right, so cells widen threefold from the bottom to the top.
    wage = lowest + (p["wage_ceiling"] - lowest) * t * (1 + t) / 2
    survival = _survival(p, wage)
    # Chords lie above a convex tail, which would overstate every rate there. Simpson's rule gives their mean error.
    chord_error = 2 / 3 * (_midpoints(survival) - _survival(p, _midpoints(wage)))
    return SimpleNamespace(
        cities=range(len(wage)),
        wage=wage,
        survival=survival,
        lookup=np.maximum(survival - np.pad(_midpoints(chord_error), ((0, 0), (1, 1))), 0),
        r=p["discount_rate"],
        d=p["separation_rate"],
        au=p["search_efficiency_unemployed"] * p["offer_rate_unemployed"],
        ae=p["search_efficiency_employed"] * p["offer_rate_employed"],
        cost=p["moving_cost"],
    )


def _survival(p, wage):
    """Return the share of offers above each wage, with one row a city."""
    distance = np.clip((p["wage_ceiling"] - wage) / (p["wage_ceiling"] - p["wage_floor"]), 0, 1)
    return betainc(p["offer_beta"][:, None], p["offer_alpha"][:, None], distance)


def _midpoints(x):
    return (x[..., 1:] + x[..., :-1]) / 2


def _cumulate(x):
    return np.concatenate([np.zeros((len(x), 1)), np.cumsum(x, axis=1)], axis=1)


def _better_offers(m, value):
    """Return the share of k's offers above the indifference wage q_jk(w), as [k, j, w]."""
    share = np.empty((len(value), *value.shape))
    for k in m.cities:
        share[k] = np.interp(value + m.cost[:, k, None], value[k], m.lookup[k])
    return share


def _exit_rate(m, better):
    return m.d[:, None] + np.einsum("jk,kjw->jw", m.ae, better)


def _gain(m, value, threshold):
    """Return the expected gain from one of k's offers over threshold[j, k], and the share of offers that beat it."""
    below = _cumulate(np.diff(value) * _midpoints(m.lookup))
    above = below[:, -1:] - below
    node = np.stack([np.searchsorted(value[k], threshold[:, k]) for k in m.cities], axis=1)
    share = np.stack([np.interp(threshold[:, k], value[k], m.lookup[k]) for k in m.cities], axis=1)
    at = np.arange(len(value)), np.minimum(node, value.shape[1] - 1)
    return above[at] + (value[at] - threshold) * (share + m.lookup[at]) / 2, share


def _values(m, p, tolerance):
    """Return V_j(w) and U_j, both less the common U where amenities are equalized.

    A pass integrates the slope of [2] in the wage, then corrects the levels by a Newton step. Plain iteration on the
    levels would contract only at the pace of the discount rate.
    """
    value = (m.wage - m.wage[:, :1]) / (m.r + m.d[:, None])
    unemployed = np.zeros(len(value))
    for passes in range(1, MAX_PASSES + 1):
        slope = 1 / (m.r + _exit_rate(m, _better_offers(m, value)))
        updated = value[:, :1] + _cumulate(np.diff(m.wage) * _midpoints(slope))
        job_step, unemployed_step = _level_step(m, p, updated, unemployed)
        updated += job_step[:, None]
        change = max(np.abs(updated - value).max(), np.abs(unemployed_step).max())
        value, unemployed = updated, unemployed + unemployed_step
        if change < tolerance * (value[:, -1] - value[:, 0]).max():
            return value, unemployed, passes
    raise RuntimeError(f"Values did not converge in {MAX_PASSES} passes.")


def _level_step(m, p, value, unemployed):
    """Return Newton steps in the value of each city's worst job, from [2], and in U, from [1]."""
    worst = value[:, 0]
    job_gain, job_share = _gain(m, value, worst[:, None] + m.cost)
    gain, share = _gain(m, value, unemployed[:, None] + m.cost)
    job_error = m.wage[:, 0] + m.d * unemployed + (m.ae * job_gain).sum(axis=1) - (m.r + m.d) * worst
    quits = m.ae * job_share
    job_jacobian = np.diag(m.r + m.d + quits.sum(axis=1)) - quits
    if "reservation_wage" in p:
        # Subtracting [2] at the reservation wage, where V = U = 0, removes the unknown amenity.
        job_error -= p["reservation_wage"] + (m.ae * gain).sum(axis=1)
        return np.linalg.solve(job_jacobian + m.ae * share, job_error), np.zeros_like(unemployed)
    hires = m.au * share
    error = p["benefit"] + p["amenity"] + (m.au * gain).sum(axis=1) - m.r * unemployed
    jacobian = np.block([[job_jacobian, -np.diag(m.d)], [-hires, np.diag(m.r + hires.sum(axis=1))]])
    return np.split(np.linalg.solve(jacobian, np.concatenate([job_error + p["amenity"], error])), 2)


def _steady_state(m, value, accepted, tolerance):
    """Iterate on [31] cell by cell, solving for the cities' sizes in each pass.

    Returns the wage distributions, employment, job-to-job rates and the number of passes.
    """
    better = _midpoints(_better_offers(m, value))
    exit_rate = _exit_rate(m, better)
    offers = -np.diff(m.survival)
    ue_rate = m.au * accepted
    # Capping the survival function counts only the part of a cell above the origin's threshold.
    taken = -np.diff(np.minimum(m.survival, accepted[:, :, None]))
    unemployed_per_job = m.d / ue_rate.sum(axis=1)

    cdf = 1 - m.survival / m.survival[:, :1]
    for passes in range(1, MAX_PASSES + 1):
        ee_rate = m.ae * np.einsum("kjw,jw->jk", better, np.diff(cdf))
        employed = _stationary(unemployed_per_job[:, None] * ue_rate + ee_rate)
        poached = np.zeros_like(value)
        for j in m.cities:
            poached += (employed[j] * m.ae[j])[:, None] * np.interp(value - m.cost[j, :, None], value[j], cdf[j])
        hired = np.einsum("jk,jkw->kw", (employed * unemployed_per_job)[:, None] * m.au, taken)
        stock = _cumulate((hired + offers * _midpoints(poached)) / exit_rate)
        previous, cdf = cdf, stock / stock[:, -1:]
        if np.abs(cdf - previous).max() < tolerance:
            return cdf, employed, ee_rate, passes
    raise RuntimeError(f"Wage distributions did not converge in {MAX_PASSES} passes.")


def _stationary(rates):
    if connected_components(rates > 0, connection="strong", return_labels=False) > 1:
        raise ValueError("Migration does not link all cities, so their sizes are not determined.")
    balance = rates.T - np.diag(rates.sum(axis=1))
    balance[0] = 1
    return np.linalg.solve(balance, np.eye(len(rates))[0])
