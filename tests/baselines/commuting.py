"""The commuting model in NumPy: the damped iteration of appendix E.1, Newton's method, and exact-hat algebra."""

from types import SimpleNamespace

import numpy as np
from scipy.optimize import root


def as_numpy(model):
    """Return a model's parameters as plain arrays."""
    scalars = ("frechet_shape", "housing_share", "substitution_elasticity", "returns_to_scale", "matching_elasticity")
    fields = {name: np.asarray(getattr(model, name)) for name in model.domains()}
    fields |= {name: float(getattr(model, name)) for name in scalars}
    return SimpleNamespace(**fields, pair_amenity=1.0 if model.pair_amenity is None else np.asarray(model.pair_amenity))


def _clear_labour_markets(m, searchers, log_odds, tolerance):
    """Step 3, by Newton's method on all locations at once, from the last sweep's answer.

    The paper starts this step at zero mark-ups, at which constant returns leave employment undetermined.
    """
    g, a, eta = 1 - 1 / m.substitution_elasticity, m.returns_to_scale, m.matching_elasticity
    power, identity = eta / (1 - eta), np.eye(len(searchers))
    level = m.recruiters_per_vacancy / m.matching_efficiency * (m.separation_rate / m.matching_efficiency) ** power
    for _ in range(100):
        p, markup = 1 / (1 + np.exp(-log_odds)), level[:, None] * np.exp(power * log_odds)
        jobs = p * searchers
        terms = m.productivity * jobs**g
        total = terms.sum(axis=0)
        gap = np.log(a * total ** (a / g - 1) * terms / (jobs * m.wage * (1 + markup)))
        if np.abs(gap).max() < tolerance:
            break
        own = (g - 1) * (1 - p) - power * markup / (1 + markup)
        blocks = own.T[:, :, None] * identity + ((a - g) * terms / total * (1 - p)).T[:, None, :]
        log_odds = log_odds - np.clip(np.linalg.solve(blocks, gap.T[:, :, None])[:, :, 0].T, -1, 1)
    return log_odds


def damped_iteration(m, probability, price, weight=0.3, tolerance=1e-11, max_sweeps=2000):
    """Return employment probabilities, housing prices and the number of sweeps, or raise if they do not settle."""
    amenity = m.pair_amenity * m.residence_amenity[:, :, None] * m.workplace_amenity[:, None, :]
    log_odds = np.log(probability / (1 - probability))
    for sweep in range(max_sweeps):
        p = probability[:, None, :]
        income = p * m.wage[:, None, :] + (1 - p) * m.benefit[:, :, None]
        psi = amenity * (income / ((1 + p * m.commuting_cost) * price[:, None] ** m.housing_share)) ** m.frechet_shape
        searchers = psi * (m.labor_force / psi.sum(axis=(1, 2)))[:, None, None]
        log_odds = _clear_labour_markets(m, searchers.sum(axis=1), log_odds, tolerance / 10)
        new_probability = 1 / (1 + np.exp(-log_odds))
        new_price = m.housing_share * (searchers * income).sum(axis=(0, 2)) / m.land
        if max(np.abs(new_probability / probability - 1).max(), np.abs(new_price / price - 1).max()) < tolerance:
            return probability, price, sweep
        probability = probability + weight * (new_probability - probability)
        price = price + weight * (new_price - price)
    raise ArithmeticError("the damped iteration did not converge")


def newton(m, probability, price, tolerance=1e-11):
    """Return the same by the package's algorithm: Newton steps that eliminate each location's labour markets."""
    g, a, shape = 1 - 1 / m.substitution_elasticity, m.returns_to_scale, m.frechet_shape
    power, aversion = m.matching_elasticity / (1 - m.matching_elasticity), shape * m.housing_share
    level = m.recruiters_per_vacancy / m.matching_efficiency * (m.separation_rate / m.matching_efficiency) ** power
    amenity = m.pair_amenity * m.residence_amenity[:, :, None] * m.workplace_amenity[:, None, :]
    (skills, size), gain = probability.shape, m.wage[:, None, :] - m.benefit[:, :, None]
    log_odds, log_price, identity = np.log(probability / (1 - probability)), np.log(price), np.eye(skills)
    for step in range(100):
        p, markup = 1 / (1 + np.exp(-log_odds)), level[:, None] * np.exp(power * log_odds)
        income, travel = m.benefit[:, :, None] + p[:, None] * gain, 1 + p[:, None] * m.commuting_cost
        psi = amenity * (income / travel) ** shape * np.exp(-aversion * log_price)[:, None]
        searchers = psi * (m.labor_force / psi.sum(axis=(1, 2)))[:, None, None]
        arrivals, earned = searchers.sum(axis=1), (searchers * income).sum(axis=2)
        terms, spending = m.productivity * (p * arrivals) ** g, earned.sum(axis=0)
        total = terms.sum(axis=0)
        labour = np.log(a * total ** (a / g - 1) * terms / (p * arrivals * m.wage * (1 + markup)))
        housing = log_price + np.log(m.land / (m.housing_share * spending))
        if max(np.abs(labour).max(), np.abs(housing).max()) < tolerance:
            return p, np.exp(log_price), step

        density = (p * (1 - p))[:, None]
        pulled = searchers * shape * density * (gain / income - m.commuting_cost / travel)
        attracted = pulled.sum(axis=1)
        by_jobs = (g - 1) * identity + ((a - g) * terms / total).T[:, None, :]
        blocks = by_jobs * (1 - p + attracted / arrivals).T[:, None, :]
        inverse = np.linalg.inv(blocks - (power * markup / (1 + markup)).T[:, :, None] * identity)
        # The dense unknowns are log prices, then each skill's log total appeal. Both push employment down.
        push = np.concatenate([aversion * searchers.T.mT / arrivals.T[:, :, None], 0 * by_jobs + identity], axis=2)
        odds_by_dense = (inverse @ by_jobs @ push).reshape(size * skills, -1)
        richer = (pulled * income + searchers * density * gain) / spending[:, None]
        appeal = identity[:, None, :] * (attracted / m.labor_force[:, None])[:, :, None]
        dense_by_odds = np.concatenate([richer.transpose(1, 2, 0), appeal]).reshape(size + skills, -1)
        direct = np.diag(np.repeat([1 + aversion, 1.0], [size, skills]))
        direct[:size, size:] = (earned / spending).T
        direct[size:, :size] = aversion * searchers.sum(axis=2) / m.labor_force[:, None]
        local = (inverse @ labour.T[:, :, None]).ravel()
        target = np.append(housing, np.zeros(skills)) + dense_by_odds @ local
        dense = np.linalg.solve(direct - dense_by_odds @ odds_by_dense, target)
        log_odds, log_price = log_odds - (local + odds_by_dense @ dense).reshape(size, -1).T, log_price - dense[:size]
    raise ArithmeticError("Newton's method did not converge")


def exact_hat_flows(m, employed, probability, wage_hat, recruiting_cost_share=0.025):
    """Return flows after a change in wages, using no amenity, productivity, land or matching efficiency."""
    g, eta = 1 - 1 / m.substitution_elasticity, m.matching_elasticity
    searchers, jobs = employed / probability[:, None, :], employed.sum(axis=1)
    labor_force = searchers.sum(axis=(1, 2), keepdims=True)
    mean_odds = jobs.sum(axis=1) / (labor_force.ravel() - jobs.sum(axis=1))

    def markup(p):
        return recruiting_cost_share * (p / (1 - p) / mean_odds[:, None]) ** (eta / (1 - eta))

    def income(p, wage):
        return (p * wage)[:, None, :] + (1 - p)[:, None, :] * m.benefit[:, :, None]

    costs = m.wage * (1 + markup(probability)) * jobs

    def state(x):
        x = x.reshape(-1, len(m.land))
        p, price_hat = 1 / (1 + (1 / probability - 1) * np.exp(-x[:-1])), np.exp(x[-1])
        before, after = income(probability, m.wage), income(p, m.wage * wage_hat)
        travel_hat = (1 + p[:, None, :] * m.commuting_cost) / (1 + probability[:, None, :] * m.commuting_cost)
        moved = searchers * (after / before / travel_hat / price_hat[:, None] ** m.housing_share) ** m.frechet_shape
        moved *= labor_force / moved.sum(axis=(1, 2), keepdims=True)
        jobs_hat = p * moved.sum(axis=1) / jobs
        composite_hat = (costs / costs.sum(axis=0) * jobs_hat**g).sum(axis=0) ** (1 / g)
        cost_hat = wage_hat * (1 + markup(p)) / (1 + markup(probability))
        labour = composite_hat ** (m.returns_to_scale - g) * jobs_hat ** (g - 1) / cost_hat
        housing = price_hat * (searchers * before).sum(axis=(0, 2)) / (moved * after).sum(axis=(0, 2))
        return np.log(np.vstack([labour, housing])).ravel(), moved * p[:, None, :]

    gap, flows = state(root(lambda x: state(x)[0], np.zeros(jobs.size + len(m.land)), tol=1e-14).x)
    if np.abs(gap).max() > 1e-12:
        raise ArithmeticError("the hat system did not converge")
    return flows
