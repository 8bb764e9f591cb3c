"""The hedonic likelihood in vectorised NumPy, with its gradient by finite differences."""

import numpy as np

DAMPED_STEPS, DAMPING = 8, 0.4


def as_numpy(model):
    """Return a model's parameters and its survey as plain arrays."""
    return tuple({k: np.array(v) for k, v in part._asdict().items()} for part in (model.primitives, model.households))


def log_chances(flow, out, beta):
    """Return the log probabilities of leaving and of staying, by year and household, and the value at entry."""
    leaves, stays, value = np.empty_like(flow), np.empty_like(flow), out[-1]
    for t in reversed(range(len(flow))):
        stay = flow[t] + beta * value
        value = np.maximum(stay, out[t]) + np.log1p(np.exp(-np.abs(stay - out[t])))
        leaves[t], stays[t] = out[t] - value, stay - value
    return leaves, stays, value


def log_likelihoods(p, data, numerics, start=None):
    """Return the three contributions of each household, and the fixed points.

    Without `start`, damped steps lead near the fixed point. Newton's steps then finish.
    """
    t, z, beta = np.arange(numerics.horizon + 1)[:, None], data["attributes"], p["discount_factor"]
    age = data["age"] - data["tenure"] + t
    x, out = age[:-1] / p["age_scale"], p["move_constant"] + p["move_log_age"] * np.log(age)
    c, growth = 1 + p["age_taste"] * x, (1 + p["relative_rent_growth"]) ** t[:-1]
    entry_rent = data["rent"] / (1 + p["relative_rent_growth"]) ** data["tenure"]
    rent, discount, cx = entry_rent * growth, beta ** t[:-1], c * x
    money = p["rent_linear"] * rent + p["rent_quadratic"] * rent**2 / 2
    terms = discount * np.array([(-p["rent_linear"] - p["rent_quadratic"] * rent) * growth, cx, c])
    bend, tilt = -(z**2) @ p["attribute_curvature"] / 2, z @ p["attribute_age"]
    first = 1 + p["attribute_curvature"][0] * z[:, 0]

    def chances(point):
        m, xbar = point
        unobserved = (first + p["attribute_age"][0] * xbar) / p["attribute_prices"][0]
        level, slope = m * (entry_rent + (bend - xbar * tilt) / unobserved), m * tilt / unobserved
        return log_chances(money + c * level + cx * slope, out, beta)[:2]

    def gap(point):
        stays, weight = np.exp(chances(point)[1]), np.ones_like(c)
        for year in range(1, len(weight)):
            weight[year] = weight[year - 1] * stays[year]
        sums = np.einsum("tn,ktn->kn", weight, terms)
        return point - sums[:2] / sums[2]

    point = start
    if start is None:
        point = np.array([(-p["rent_linear"] - p["rent_quadratic"] * data["rent"]) / c[0], x[0] + 0.03])
        for _ in range(DAMPED_STEPS):
            point = point - DAMPING * gap(point)
    for _ in range(20):
        if np.abs(now := gap(point)).max() <= numerics.tolerance:
            break
        (a, e), (b, d) = ((gap(point + 1e-7 * unit[:, None]) - now) / 1e-7 for unit in np.eye(2))
        point = point - np.array([d * now[0] - b * now[1], a * now[1] - e * now[0]]) / (a * d - b * e)
    else:
        raise RuntimeError("The baseline did not converge.")
    leaves, stays = chances(point)
    survival, seen = np.cumsum(stays, axis=0) - stays, (data["tenure"].astype(int), np.arange(len(z)))
    decision = np.where(data["moves"] == 1, leaves[seen], stays[seen])
    window = (t[:-1] <= numerics.max_tenure) & (age[:-1] <= numerics.max_age)
    flow = decision + survival[seen]
    return {"conditional": decision, "stock": flow - np.log(np.sum(np.exp(survival) * window, 0)), "flow": flow}, point


def value_and_gradient(p, data, numerics, sampling, free, warm=False):
    """Return the log-likelihood and its forward differences in the `free` families.

    With `warm`, each shifted likelihood starts from the fixed points of the first.
    """
    each, point = log_likelihoods(p, data, numerics)
    gradient = []
    for name in free:
        for index in np.ndindex(p[name].shape):
            moved, step = p[name].copy(), 1e-7 * max(abs(p[name][index]), 0.01)
            moved[index] += step
            shifted = log_likelihoods(p | {name: moved}, data, numerics, point if warm else None)[0]
            gradient.append(np.sum(shifted[sampling] - each[sampling]) / step)
    return each[sampling].sum(), np.array(gradient)


def entry_value(p, entry_age, tastes, attributes, quality, horizon, rent=None):
    """Return EV_0 of any dwelling under given tastes. The rent is its market price unless given."""
    t = np.arange(horizon + 1)[:, None]
    x, z = (entry_age + t[:-1]) / p["age_scale"], attributes
    rent = (z @ p["attribute_prices"] + quality if rent is None else rent) * (1 + p["relative_rent_growth"]) ** t[:-1]
    housing = np.sum(tastes.taste * z + p["attribute_curvature"] * z**2 / 2, axis=-1) + x * (z @ p["attribute_age"])
    housing = tastes.taste_scale * (1 + p["age_taste"] * x) * (housing + tastes.taste_unobserved * quality)
    flow = p["rent_linear"] * rent + p["rent_quadratic"] * rent**2 / 2 + housing
    return log_chances(flow, p["move_constant"] + p["move_log_age"] * np.log(entry_age + t), p["discount_factor"])[2]
