"""The workers' steady state and the spell likelihood in vectorised NumPy, for given offers."""

import jax
import numpy as np
import pandas as pd
from scipy.special import log_softmax, logsumexp, softmax


def beats(gain):
    gain = np.clip(gain, -1, 1)
    return np.where(gain < 0, (1 + gain) ** 2 / 2, 1 - (1 - gain) ** 2 / 2)


def steady_state(model):
    """Return people, job rates Q, total rates and rates of leaving, by market, skill, residence and state."""
    p, n = jax.device_get(model), model.numerics.wage_bins
    (markets, skills), h, size = p.job_destruction.shape, (p.maximum_wage - p.minimum_wage) / n, 1 + 2 * n
    f, f_out, g_out = (x / x.sum(-1, keepdims=True) for x in (p.offer_share, p.outside_offer_share, p.earnings_share))
    within, between, far = p.distances.T
    zero = 0 * within
    distance = np.array([[zero, between, far], [between, zero, far], [far, far, zero]]).transpose(2, 0, 1)
    value = p.prospect_weight * p.offer_rate.sum(3).cumsum(2) + np.c_[p.neighbourhood_effect, zero][:, None, None]
    cost = p.moving_cost * np.log1p(distance) * np.exp(p.floor_area ** (1 / 3))
    choice = softmax(value[..., None, :] - cost[:, None, None], axis=-1)
    gamma, cross = p.move_opportunity_rate * choice, p.commuting_toll + p.commuting_cost * between
    psi = np.array([[p.commuting_cost * within, cross], [cross, zero]]).transpose(2, 0, 1)
    net = (np.arange(n) - psi[..., None] / h).reshape(markets, 1, 2, 2 * n)
    status, homes = np.minimum(np.arange(size), 1), np.arange(2)

    offers = (p.offer_rate[..., :2, :].swapaxes(-1, -2)[..., None] * f[:, :, None, None]).reshape(
        markets, skills, 2, 3, -1
    )
    jobs = np.zeros((markets, skills, 2, size, size))
    jobs[..., 0, 1:] = offers[:, :, 0, :2]
    jobs[..., 1:, 1:] = offers[:, :, 1, :2, None] * beats(net[..., None, :] - net[..., None])
    jobs[..., 1:, 0] = p.job_destruction[..., None, None]
    move = gamma[..., homes, 1 - homes][:, :, status].swapaxes(-1, -2)
    above = beats(net[..., None] - np.arange(n))
    taken = np.ones((markets, skills, 2, size))
    taken[..., 1:] = ((1 - above) @ f_out[:, :, None, :, None])[..., 0]
    out = (
        gamma[..., :2, 2][:, :, status].swapaxes(-1, -2)
        + p.offer_rate[..., 2, :2][:, :, status].swapaxes(-1, -2) * taken
    )
    total = jobs.sum(-1) + move + out

    pool = p.outside_population[..., None] * np.stack([p.outside_unemployment, 1 - p.outside_unemployment], -1)
    settle = choice[..., 2, :2] / choice[..., 2, :2].sum(-1, keepdims=True)
    hired = (pool[..., None] * settle)[..., None] * offers[:, :, :, 2:]
    entry = np.empty_like(total)
    entry[..., 0] = (pool[..., None] * gamma[..., 2, :2]).sum(2)
    entry[..., 1:] = hired[:, :, 0] + hired[:, :, 1] * (above @ g_out[:, :, None, :, None])[..., 0]
    matrix, states = np.zeros((markets, skills, 2, size, 2, size)), np.arange(size)
    for i in homes:
        matrix[:, :, i, :, i] = -jobs[:, :, i].swapaxes(-1, -2)
        matrix[:, :, i, states, i, states] += total[:, :, i]
        matrix[:, :, 1 - i, states, i, states] = -move[:, :, i]
    people = np.linalg.solve(matrix.reshape(markets, skills, 2 * size, -1), entry.reshape(markets, skills, -1, 1))
    return people.reshape(total.shape), jobs, total, move + out


class Likelihood:
    """The forward recursion. People whose wages are all seen carry one state, and the others one for each bin."""

    def __init__(self, model, spells):
        spells = spells.sort_values(["market", "person", "order"])
        n, low, high = model.numerics.wage_bins, float(model.minimum_wage), float(model.maximum_wage)
        first, self.width = spells[spells["order"] == 1], (high - low) / n
        self.market = pd.Index(model.markets).get_indexer(first["market"])
        self.skill = pd.Index(model.skills, dtype=object).get_indexer(first["skill"].astype(object))
        self.traits, home = first[["education", "female"]].to_numpy(float), (first["residence"] == "Z").to_numpy(int)
        person, employed = np.cumsum(spells["order"].to_numpy() == 1) - 1, spells["workplace"].notna().to_numpy()
        seen, base = spells["wage"].notna().to_numpy(), np.where(spells["workplace"] == "Z", 1 + n, 1)
        own = np.clip(np.floor((spells["wage"].fillna(low).to_numpy() - low) / self.width), 0, n - 1).astype(int)
        vague = np.bincount(person, employed & ~seen)[person] > 0
        time = (spells["duration"] + spells["elapsed"].fillna(0)).to_numpy()
        whole = (spells["elapsed"].notna() & (spells["elapsed_censored"] != 1)).to_numpy()
        left, self.passes = (spells["exit"] == "left").to_numpy(), []
        for spread in (False, True):
            for order in range(1, int(spells["order"].max()) + 1):
                rows = np.flatnonzero((vague == spread) & (spells["order"] == order))
                bins = np.tile(np.arange(n), (len(rows), 1)) if spread else own[rows, None]
                fits = (bins == own[rows, None]) | (employed & ~seen)[rows, None]
                states = employed[rows, None] * (base[rows, None] + bins)
                weight = fits / np.where(seen[rows], self.width, 1)[:, None]
                details = (states, weight, time[rows], whole[rows], left[rows])
                self.passes.append((order, person[rows], home[person[rows]], *details))

    def __call__(self, model):
        people, jobs, total, leaving = (np.moveaxis(x, 1, -1) for x in steady_state(model))
        stock = people / people.sum(2, keepdims=True)
        logs, last = np.zeros((len(self.market), len(model.skills))), None
        for order, person, home, states, weight, time, whole, left in self.passes:
            place = (self.market[person][:, None], home[:, None], states)
            if order == 1:
                alpha = stock[place]
            else:
                rows = np.searchsorted(last[0], person)
                rates = jobs[place[0][..., None], place[1][..., None], last[1][rows][..., None], states[:, None, :]]
                alpha = np.einsum("pak,pabk->pbk", last[2][rows], rates)
            rate = total[place]
            alpha = alpha * weight[..., None] * np.exp(-rate * time[:, None, None])
            alpha[whole] *= rate[whole]
            alpha[left] *= leaving[tuple(x[left] for x in place)]
            mass = alpha.sum(1)
            logs[person] += np.log(mass + 1e-320)
            last = person, states, alpha / (mass[:, None] + 1e-320)
        slopes = np.stack([model.type_education, model.type_female], 1)[self.market]
        prior = log_softmax(np.asarray(model.type_intercept)[self.market] + (self.traits[..., None] * slopes).sum(1), 1)
        return np.where(self.skill < 0, logsumexp(logs + prior, 1), logs[np.arange(len(logs)), self.skill])
