"""Two NumPy solvers of the regions model, which share no code with it.

`damped_changes` iterates on relative changes with full matrices and a weight of 1/4, which is the method of Ahlfeldt
and Seidel's toolkit. `accelerated_levels` forms two matrices once and iterates on vectors under Anderson's method.
"""

from types import SimpleNamespace

import numpy as np

CHANGING = ("productivity", "housing_supply", "amenity", "commuting_cost", "trade_cost")
SYMBOLS = {
    "eps": "frechet_shape",
    "h": "housing_share",
    "delta": "housing_supply_elasticity",
    "nu": "agglomeration_elasticity",
    "sigma": "substitution_elasticity",
}


def as_numpy(model):
    arrays = {name: np.asarray(getattr(model, name)) for name in (*CHANGING, "start")}
    scalars = SYMBOLS | {name: name for name in ("labor_force", "mean_wage", "price_level", "baseline_utility")}
    return SimpleNamespace(**arrays, **{short: float(getattr(model, name)) for short, name in scalars.items()})


def changes_between(before, after):
    """Return the ratio of each fundamental, as the toolkit takes them. Those of trade costs have buyers in rows."""
    pairs = ((getattr(after, name), getattr(before, name)) for name in CHANGING)
    *ratios, trade = (np.divide(new, old, out=np.ones_like(old), where=old > 0) for new, old in pairs)
    return *ratios, np.ascontiguousarray(trade.T)


def damped_changes(p, wage, workers, trade_share, changes, tolerance=1e-10):
    """Return wages, welfare and the passes. `trade_share` has buyers in rows."""
    productivity, housing, amenity, commuting, trade = changes
    share, jobs, residents, income = workers / workers.sum(), workers.sum(0), workers.sum(1), workers @ wage
    w, choice = np.ones(len(wage)), np.ones(workers.shape)
    for passes in range(1, 100_000):  # noqa: B007
        pull = share * amenity * (w / commuting) ** p.eps
        moved = workers * choice
        job_change, resident_change = moved.sum(0) / jobs, moved.sum(1) / residents
        spending = (pull @ (w * wage)) / pull.sum(1) * resident_change * residents
        rent = (spending / income / housing) ** (1 / (1 + p.delta))
        offers = job_change ** (1 + p.nu * (p.sigma - 1)) * (trade * w / productivity) ** (1 - p.sigma)
        access = (trade_share * offers).sum(1)
        bought = trade_share * offers / access[:, None]
        new_wage = spending @ bought / (jobs * job_change)
        new_w = new_wage / new_wage.mean() * wage.mean() / wage
        living = access ** ((1 - p.h) / (1 - p.sigma)) * rent**p.h
        appeal = amenity * (w / (commuting * living[:, None])) ** p.eps
        total = (share * appeal).sum()
        new_choice = appeal / total
        if max(np.abs(new_w - w).max(), np.abs(new_choice - choice).max()) < tolerance:
            break
        w, choice = 0.75 * w + 0.25 * new_w, 0.75 * choice + 0.25 * new_choice
    return w * wage, total ** (1 / p.eps), passes


def accelerated_levels(p, tolerance=1e-10, memory=20):
    """Return wages, welfare and the passes."""
    commuting, trade = p.amenity * p.commuting_cost**-p.eps, p.trade_cost ** (1 - p.sigma)
    slopes = np.repeat([p.sigma, 1 + p.eps * p.h / (1 + p.delta)], len(commuting))
    point, images, steps = np.log(p.start).ravel(), [], []
    for passes in range(1, 10_000):
        wage, living = np.exp(point).reshape(2, -1)
        work, home = (wage / p.mean_wage) ** p.eps, (living * p.baseline_utility / p.mean_wage) ** -p.eps
        jobs = work * (home @ commuting)
        total = jobs.sum()
        jobs, income = jobs * (p.labor_force / total), home * (commuting @ (work * wage)) * (p.labor_force / total)
        seller = (jobs / p.labor_force) ** (1 + p.nu * (p.sigma - 1))
        seller *= (wage / p.mean_wage / p.productivity) ** (1 - p.sigma)
        access = seller @ trade
        goods = np.log(seller * (trade @ (income / access)) / (wage * jobs) * (p.mean_wage / wage.mean()))
        log_price = np.log(p.price_level) + np.log(access) / (1 - p.sigma)
        log_rent = np.log(p.h * income / p.housing_supply) / (1 + p.delta)
        gap = np.concatenate([goods, (1 - p.h) * log_price + p.h * log_rent - np.log(living)])
        if np.abs(gap).max() < tolerance:
            break
        images, steps = [*images[-memory:], point + gap / slopes], [*steps[-memory:], gap / slopes]
        point = images[-1]
        if passes > 1:
            changes = np.diff(steps, axis=0)
            gram = changes @ changes.T
            weights = np.linalg.solve(gram + 1e-12 * np.diag(np.diag(gram)), changes @ steps[-1])
            point = point - weights @ np.diff(images, axis=0)
    return wage, total ** (1 / p.eps), passes
