"""The stationary life-cycle equilibrium in vectorised NumPy, with the model's updates and Anderson acceleration.

The saving step is a log-sum-exp, or with `product` the same rescaled matrix product as the model's.
States have the axes type, status, dwelling and node.
"""

from math import comb
from types import SimpleNamespace

import numpy as np

MASKED = -1e30


def as_numpy(model):
    names = (*model.domains(), "survival", "weight", "ability_shares", "dwelling_sizes", "is_open")
    p = SimpleNamespace(**{name: np.asarray(getattr(model, name)) for name in names})
    p.dt, p.heir_age, p.levels = model.calendar.years, model.calendar.inheritance, model.education_levels
    p.working, p.parent = np.array(model.calendar.working), np.array(model.calendar.parent)
    numerics, places, sizes = model.numerics, len(p.weight), len(p.dwelling_sizes)
    p.g = numerics.wealth_max * np.linspace(0, 1, numerics.wealth_points) ** numerics.wealth_curvature
    p.cell = (np.r_[p.g[1:], p.g[-1]] - np.r_[p.g[0], p.g[:-1]]) / 2
    p.own, p.h = np.repeat([0.0, 1.0], sizes * places), np.tile(np.repeat(p.dwelling_sizes, places), 2)
    p.place = np.tile(np.arange(places), 2 * sizes)
    p.j, p.ed = np.repeat(p.ability_levels, p.levels), np.tile(np.linspace(0, 1, p.levels), len(p.ability_levels))
    p.alive = np.cumprod(np.r_[1, p.survival[:-1]])
    p.pop = p.alive / p.alive.sum()
    # Utility depends on no price, so it is computed once: by age, kind of dwelling, cash node and saving node.
    spent = p.g[1:, None] - p.g[None, :]
    goods = np.where(spent > 0, spent, 1)[None, None] / p.goods_scale[:, None, None, None]
    service = (p.h * (1 + p.ownership_premium * p.own))[None, ::places] / p.housing_scale[:, None]
    utility = crra(goods ** (1 - p.housing_share) * service[:, :, None, None] ** p.housing_share, p.risk_aversion)
    p.kernel = np.where(spent > 0, utility / p.saving_taste_scale + np.log(p.cell), -np.inf)
    return p


def crra(x, gamma):
    return np.log(x) if gamma == 1 else x ** (1 - gamma) / (1 - gamma)


def locate(nodes, x):
    x = np.clip(x, nodes[0], nodes[-1])
    below = np.minimum(np.searchsorted(nodes, x, side="right") - 1, len(nodes) - 2)
    return below, (x - nodes[below]) / np.diff(nodes)[below]


def flat(lottery, shape):
    return np.arange(np.prod(shape[:-1])).reshape(*shape[:-1], 1) * shape[-1] + lottery[0], lottery[1]


def read(values, lottery):
    low = values.take(lottery[0])
    return low + lottery[1] * (values.take(lottery[0] + 1) - low)


def spread(mass, lottery, shape):
    cells, upper, size = lottery[0].ravel(), (mass * lottery[1]).ravel(), np.prod(shape)
    return (np.bincount(cells, mass.ravel() - upper, size) + np.bincount(cells + 1, upper, size)).reshape(shape)


def saving(p, age, later, product):
    """Return U, and a function that moves mass from cash to saving."""
    types, _, dwellings, nodes = later.shape
    later = (later / p.saving_taste_scale).reshape(2 * types, len(p.kernel[age]), -1, nodes)
    if product:
        profile = later.mean(axis=(0, 2))[:, None]
        later, kernel = later - profile, p.kernel[age] + profile
        top, row_top = later.max(axis=-1, keepdims=True), kernel.max(axis=-1)
        odds, kernel = np.exp(later - top), np.exp(kernel - row_top[..., None])
        total = odds @ kernel.transpose(0, 2, 1)
        value = np.log(total) + top + row_top[:, None]

        def move(mass):
            return odds * ((mass.reshape(total.shape) / total) @ kernel)
    else:
        odds = p.kernel[age][:, None] + later[..., None, :]
        top = odds.max(axis=-1)
        odds -= top[..., None]
        # An exponential that underflows is several times slower, and adds nothing.
        np.exp(np.maximum(odds, -600, out=odds), out=odds)
        total = odds.sum(axis=-1)
        value = np.log(total) + top

        def move(mass):
            return (mass.reshape(total.shape) / total)[..., None, :] @ odds

    shape = (types, 2, dwellings, -1)
    return p.saving_taste_scale * value.reshape(shape), lambda mass: move(mass).reshape(shape)


def one_pass(p, x, product):
    """Return the next unknowns, and ownership by age."""
    log_q, z, school, permit, log_r, shares, law = x
    g, n, own, h, dt, sigma = p.g, p.place, p.own, p.h, p.dt, p.dwelling_taste_scale
    q, r, types, nodes = np.exp(log_q), np.exp(log_r), len(p.j), len(p.g)
    price = q / (dt * (p.housing_depreciation + p.landlord_tax) + r / (1 + r))
    alpha, tfp = p.capital_share, p.total_factor_productivity
    intensity = (alpha * tfp / (r + 1 - (1 - p.capital_depreciation) ** dt)) ** (1 / (1 - alpha))
    wage = (1 - alpha) * tfp * intensity**alpha
    w_a, w_j, w_z, w_e = p.productivity_weights
    skill = 2 * (w_j * p.j + w_e * p.ed)
    units = w_a * p.age_productivity[:, None, None] + skill[None, :, None] + 2 * w_z * z
    pay = units[:, :, None] * np.array([1, p.benefit_replacement])[:, None]
    pension = p.pension_replacement * (w_a + w_z + skill)[:, None, None]
    income = (1 - p.income_tax) * wage * np.where(p.working[:, None, None, None], pay, pension)
    entry = p.job_finding_rate * np.exp(p.job_finding_education * (p.ed - 0.5))
    finding = entry[:, None] * np.exp(p.job_finding_social_capital * (z[n] - 0.5))
    mix = (1 - np.exp(-dt * (finding + p.layoff_rate))) / (finding + p.layoff_rate)
    job = np.stack([1 - p.layoff_rate * mix, finding * mix], axis=1)[..., None]

    value_owned = own * price[n] * h
    limit = min(1 - p.down_payment, 1 - p.transaction_cost) * value_owned
    bond = (1 + r) * g - limit[:, None]
    tax = p.interest_tax * r / (1 + r) * np.maximum(bond, 0)
    worth = bond - tax + (1 - p.transaction_cost) * value_owned[:, None]
    running = dt * (p.housing_depreciation + p.owner_tax) * value_owned + (1 - own) * (1 + p.rent_tax) * q[n] * h
    other = (limit / (1 + r) - running + permit[n] * ((p.ed == 0) - p.diversity_quota)[:, None])[:, None]
    funded = np.maximum(school, 0) / (np.maximum(school, 0) + p.school_half_saturation)
    place = (1 - p.school_weight) * z + p.school_weight * funded
    index = p.education_ability_weight * p.ability_levels[:, None] + (1 - p.education_ability_weight) * place
    same = np.repeat(np.eye(len(p.ability_levels)), p.levels, axis=0)
    ability = p.ability_persistence * same + (1 - p.ability_persistence) * p.ability_shares
    bequest = p.bequest_weight * crra(p.bequest_shift + (1 - p.bequest_tax) * worth, p.risk_aversion)
    below, upper = locate(g, g[None, :] + g[:, None] / (1 + r))
    arrival = np.eye(nodes)[below] * (1 - upper[..., None]) + np.eye(nodes)[below + 1] * upper[..., None]
    inherit = np.tensordot(law, arrival, 1)[:, None]
    by_mover, by_cash = (types, 2, 1, nodes), (types, 2, len(n), nodes - 1)
    sale = flat(locate(g, worth), by_mover)
    prior = np.log(p.weight[n] / (2 * len(p.dwelling_sizes)))[:, None]

    value, policies = np.zeros((types, 2, len(n), nodes)), []
    for age in reversed(range(len(p.pop))):
        expected = job * value[:, :1] + (1 - job) * value[:, 1:]
        later = p.discount_factor**dt * (p.survival[age] * expected + (1 - p.survival[age]) * bequest)
        u, save = saving(p, age, later, product)
        u += (p.amenity_scale * p.amenity + p.parent[age] * p.altruism * ability @ index)[:, None, n, None]
        u /= sigma
        flow = (income[age][:, :, n] + other)[..., None]
        staying, moving = bond - tax + flow, g - value_owned[:, None] + flow
        stayer, mover = flat(locate(g[1:], staying), by_cash), flat(locate(g[1:], moving), by_cash)
        option = np.where(moving >= g[1], read(u, mover), MASKED) + prior
        top = option.max(axis=2, keepdims=True)
        choice = np.exp(option - top)
        total = choice.sum(axis=2, keepdims=True)
        keep = np.where(staying >= g[1], read(u, stayer), MASKED)
        value = np.logaddexp(keep, read(top + np.log(total), sale) - p.moving_disutility / sigma)
        policies.append((np.exp(keep - value), choice / total, stayer, mover, save))
        value *= sigma
        if age == p.heir_age:
            value = value @ inherit.transpose(0, 1, 3, 2)

    people, interest_tax, savers, dying = [], 0.0, 0.0, 0.0
    mass = np.zeros_like(value)
    for age, (stay, choice, stayer, mover, save) in enumerate(reversed(policies)):
        if age == p.heir_age:
            mass = mass @ inherit
        interest_tax += p.pop[age] * np.sum(mass.sum(axis=(0, 1)) * tax)
        stayers = mass * stay
        searching = spread(mass - stayers, sale, by_mover)
        if age == 0:
            employed = entry / (entry + p.layoff_rate)
            searching[:, :, 0, 0] = shares[:, None] * np.column_stack([employed, 1 - employed])
        chosen = save(spread(stayers, stayer, by_cash) + spread(searching * choice, mover, by_cash))
        people.append(p.pop[age] * chosen.sum(axis=-1))
        pooled = chosen.sum(axis=1)
        savers, dying = savers + p.pop[age] * pooled.sum(axis=0), dying + p.pop[age] * (1 - p.survival[age]) * pooled
        employed = (job * chosen).sum(axis=1)
        mass = np.stack([employed, pooled - employed], axis=1)

    people, where = np.array(people), np.eye(len(q))[n]
    local, homes = people @ where, people.sum(axis=(0, 1, 2))
    population, demand, owned = homes @ where, (homes * h) @ where, (homes * h * own) @ where
    by_type, workers = local.sum(axis=(0, 2)), local[p.working].sum(axis=(0, 1))
    parts = [p.ed @ by_type / population, workers[0] / workers.sum(axis=0), (homes * own) @ where / population]
    labour = np.sum((local[:, :, 0] * units)[p.working])
    estates = (dying.sum(axis=0) * worth).sum(axis=1) @ where
    surplus = wage * labour - np.sum(local * income) + interest_tax + np.sum(dying * tax)
    surplus += (1 - p.bequest_tax_local_share) * p.bequest_tax * estates.sum()
    taxes = dt * p.owner_tax * price * owned + (dt * p.landlord_tax * price + p.rent_tax * q) * (demand - owned)
    taxes += p.bequest_tax_local_share * p.bequest_tax * estates
    steps = p.levels - 1
    schooling = np.stack([comb(steps, k) * index**k * (1 - index) ** (steps - k) for k in range(p.levels)], axis=-1)
    link = np.einsum("tn,tj,jne->tje", local[p.parent].sum(axis=(0, 2)), ability, schooling).reshape(types, types)
    left = flat(locate(g, (1 - p.bequest_tax) * worth / p.alive[p.heir_age]), (types, 1, nodes))
    left = spread(dying, left, (types, nodes))
    supply = p.weight * p.housing_stock
    excess = np.log(demand / supply)
    glut = np.log((np.sum(savers * bond) + price @ owned) / ((1 + r) * intensity * labour + price @ supply))
    following = (
        log_q + 0.5 * np.log(demand.sum() / supply.sum()) + 0.4 * sigma * (excess - p.weight @ excess),
        (z + p.social_capital_weights @ parts) / 2,
        (school + surplus + taxes / population) / 2,
        np.maximum(0, permit + 2 * sigma * (p.diversity_quota - (p.ed == 0) @ by_type / population)),
        log_r if p.is_open else log_r - 0.3 * glut,
        link.sum(axis=0) / link.sum(),
        (link / link.sum(axis=0)).T @ (left / left.sum(axis=1, keepdims=True)),
    )
    return following, people.sum(axis=(1, 2)) @ own / p.pop


def solve_numpy(p, start, tolerance=1e-10, product=False):
    """Return the unknowns, ownership by age and the number of passes."""
    shapes = [np.shape(part) for part in start]
    ends = np.cumsum([int(np.prod(shape)) for shape in shapes])[:-1]
    point, images, gaps = np.concatenate([np.ravel(part) for part in start]), [], []
    for passes in range(1, 301):
        x = [part.reshape(shape) for part, shape in zip(np.split(point, ends), shapes, strict=True)]
        following, ownership = one_pass(p, x, product)
        image = np.concatenate([np.ravel(part) for part in following])
        images, gaps = [*images[-20:], image], [*gaps[-20:], image - point]
        if np.abs(gaps[-1]).max() <= tolerance:
            return x, ownership, passes
        point = image
        if passes > 8:
            correction = np.linalg.lstsq(np.diff(gaps, axis=0).T, gaps[-1], rcond=None)[0] @ np.diff(images, axis=0)
            point = image - correction * min(1, 0.2 / np.abs(correction).max())
    raise RuntimeError("The NumPy baseline did not converge.")
