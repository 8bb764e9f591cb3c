"""The sorting model in vectorised NumPy, with the dense comparison of jobs and values in levels.

It shares no computation with jaxsearch. Arrays run over worker types, locations and firm types, and hold masses.
"""

from types import SimpleNamespace

import numpy as np
from scipy import sparse, stats
from scipy.sparse.linalg import spsolve
from scipy.special import logsumexp, softmax


class Economy:
    def __init__(self, model):
        for name in model.domains():
            value = np.asarray(getattr(model, name))
            setattr(self, name, value if value.ndim else float(value))
        self.numerics, self.production, self.dt = model.numerics, model.production, 1 / model.periods_per_year
        edge, self.J = model.numerics.grid_edge, len(model.locations)
        self.x, self.y = (
            np.linspace(edge, 1 - edge, n) for n in (model.numerics.worker_types, model.numerics.firm_types)
        )
        self.l = stats.beta.pdf(self.x, *self.skill_shape) / stats.beta.pdf(self.x, *self.skill_shape).sum()
        self.beta, self.e = (1 + self.interest_rate) ** -self.dt, float(model.smoothing or 0.0)
        self.F = self.moving_cost * self.cost_factor * (1 - np.eye(self.J))
        self.effort, self.survival = self.employed_search / self.J, self.beta * (1 - self.separation_rate)

    def thresholds(self, g):
        """Return H(g) and G(g)."""
        step, ramp = (g > 0).astype(float), np.maximum(g, 0)
        if self.e:
            near = np.abs(g) < self.e
            t = g[near] / self.e
            step[near] = np.where(t < 0, (1 + t) ** 2 / 2, 1 - (1 - t) ** 2 / 2)
            ramp[near] += self.e * (1 - np.abs(t)) ** 3 / 6
        return step, ramp

    def conditions(self, u, h):
        n = u + h.sum(axis=2)
        mu = n.sum(axis=0)
        return np.array([mu, (1 - np.exp(-self.encounter_rate * mu)) * (self.x @ n) / mu])

    def payoffs(self, w):
        x, y, p = self.x[:, None, None], self.y, self.production_coefficients
        o = x * (1 + self.spillover_strength * w[1][:, None] * x)
        if self.production == "quadratic":
            product = p[0] + p[1] * o + p[2] * y + p[3] * o**2 + p[4] * y**2 + p[5] * o * y
        else:
            product = o**self.worker_share * y ** (1 - self.worker_share)
        f = self.dt * self.output_scale * self.productivity[:, None] * product
        a = self.dt * (self.amenity - self.congestion_scale * w[0] ** self.congestion_elasticity)
        return f, self.home_share * f.max(axis=2), a

    def option(self, U):
        gain = (U[:, None, :] - U[:, :, None] - self.F) / self.direction_cost
        return self.direction_cost * (logsumexp(gain, axis=2) - np.log(self.J)), softmax(gain, axis=2)

    def values(self, w, U=None):
        """Return the steady-state U and S, by Newton's method."""
        f, b, a = self.payoffs(w)
        U = np.zeros_like(b) if U is None else U
        for _ in range(100):
            R, phi = self.option(U)
            gap = b + a + self.beta * (U + R) - U
            if np.abs(gap).max() < 1e-12:
                break
            U = U + np.linalg.solve(np.eye(self.J) - self.beta * phi, gap[..., None])[..., 0]
        net = f - (b + self.beta * R)[..., None]
        S = np.where(net > 0, net / (1 - self.survival), net)
        for _ in range(50 if self.e else 0):
            H, G = self.thresholds(S)
            rise = (net + self.survival * G - S) / (1 - self.survival * H)
            S = S + rise
            if np.abs(rise).max() < 1e-10:
                break
        return U, S

    def rules(self, U, S):
        """Compare every job with every other: the matrices run from the present job to the new one."""
        W = (S + U[..., None]).reshape(len(S), -1)
        moves, gains = self.thresholds(W[:, None, :] - W[:, :, None] - np.kron(self.F, np.ones((len(self.y),) * 2)))
        own = np.arange(W.shape[1])
        moves[:, own, own] = gains[:, own, own] = 0
        accept, worth = self.thresholds(S)
        keep = (1 - self.separation_rate) * (accept if self.e else S >= 0)
        return SimpleNamespace(phi=self.option(U)[1], keep=keep, accept=accept, worth=worth, moves=moves, gains=gains)

    def market(self, r, u, h):
        """Return the kept matches, the fired, the seekers, offers and vacancies."""
        kept = r.keep * h
        fired = (h - kept).sum(axis=2)
        seek = (u[:, None, :] @ r.phi)[:, 0] + fired
        L = seek.sum(axis=0) + self.effort * kept.sum()
        poaching = (kept.ravel() @ r.gains.reshape(kept.size, -1)).reshape(self.J, -1)
        B = (np.einsum("xj,xjy->jy", seek, r.worth) + self.effort * poaching) / L[:, None]
        c1, alpha, omega = self.vacancy_cost_curvature, self.matching_efficiency, self.matching_elasticity
        m = (B / (self.vacancy_cost_scale * self.vacancy_cost_factor[:, None])) ** (1 / c1)
        total = m.sum(axis=1) + 1e-300
        K = total / len(self.y)
        V = np.minimum(L * (alpha ** (1 / c1) * K / L) ** (c1 / (c1 + omega)), L * (K / L) ** (c1 / (1 + c1)))
        V = np.minimum(V, K)
        M = np.minimum(alpha * L**omega * V ** (1 - omega), np.minimum(L, V))
        return kept, fired, seek, (M / L / total)[:, None] * m, V

    def period(self, r, u, h):
        """Return the next u and h, and V and the masses that seek, are fired and move."""
        kept, fired, seek, o, V = self.market(r, u, h)
        hired = seek[..., None] * o * r.accept
        arrivals = self.effort * o * (kept.reshape(len(h), 1, -1) @ r.moves).reshape(h.shape)
        quits = self.effort * kept * (r.moves.reshape(h.size, -1) @ o.ravel()).reshape(h.shape)
        return seek - hired.sum(axis=2), kept + hired + arrivals - quits, V, seek, fired, quits

    def stationary(self, r, o):
        """Solve each worker type's Markov chain at given offers."""
        (n, J, ny), cells = r.keep.shape, np.arange(o.size)
        hire, keep = o * r.accept, r.keep.reshape(n, -1)
        seeking = np.zeros((n, J, J + o.size))
        seeking[:, np.arange(J), np.arange(J)] = 1 - hire.sum(axis=2)
        seeking[:, cells // ny, J + cells] = hire.reshape(n, -1)
        chain = np.empty((n, J + o.size, J + o.size))
        chain[:, :J] = r.phi @ seeking
        chain[:, J:] = (1 - keep)[..., None] * np.repeat(seeking, ny, axis=1)
        moved = r.moves * (self.effort * o.ravel())
        chain[:, J:, J:] += keep[..., None] * moved
        chain[:, J + cells, J + cells] += keep * (1 - moved.sum(axis=2))
        system = chain.swapaxes(1, 2) - np.eye(J + o.size)
        system[:, 0] = 1
        mass = self.l[:, None] * np.linalg.solve(system, np.eye(J + o.size)[0]).clip(0)
        return mass[:, :J], mass[:, J:].reshape(n, J, ny)

    def idle(self):
        return np.outer(self.l, self.initial_population / self.initial_population.sum()), np.zeros(
            (len(self.x), self.J, len(self.y))
        )

    def steady_state(self, tolerance=1e-10):
        """Damp offers by 0.3 and conditions by 0.1 together, and from a gap of 1e-3 use Anderson acceleration."""
        u, h = self.idle()
        w = self.conditions(u, h)
        U, S = self.values(w)
        r = self.rules(U, S)
        o = self.market(r, u, h)[3]
        damping = np.concatenate([np.full(o.size, 0.3), np.full(w.size, 0.1)])
        feedback = self.J > 1 and (self.spillover_strength or self.congestion_scale)
        point, past = np.concatenate([o.ravel(), w.ravel()]), []
        for rounds in range(2000):
            o, w = point[: o.size].reshape(o.shape), point[o.size :].reshape(w.shape)
            if feedback:
                U, S = self.values(w, U)
                r = self.rules(U, S)
            u, h = self.stationary(r, o)
            gap = np.concatenate([self.market(r, u, h)[3].ravel(), self.conditions(u, h).ravel()]) - point
            if np.abs(gap).max() < tolerance:
                return SimpleNamespace(u=u, h=h, w=w, U=U, S=S, rounds=rounds)
            point = point + damping * gap
            if past or np.abs(gap).max() < 1e-3:
                point = anderson(past, point, damping * gap)
        raise RuntimeError("no steady state")

    def shocks(self):
        n, rho, edge = self.numerics.shock_states, self.shock_persistence, self.numerics.grid_edge
        if self.numerics.shock_grid == "quantile":
            a = stats.norm.ppf(np.linspace(edge, 1 - edge, n))
            Q = stats.norm.pdf(a, rho * a[:, None], np.sqrt(1 - rho**2))
            return np.exp(self.shock_sd * a), Q / Q.sum(axis=1, keepdims=True)
        a = np.linspace(-3, 3, n)
        cuts = np.concatenate([[-np.inf], (a[1:] + a[:-1]) / 2, [np.inf]])
        return np.exp(self.shock_sd * a), np.diff(stats.norm.cdf(cuts, rho * a[:, None], np.sqrt(1 - rho**2)))

    def state_surplus(self, steady):
        """Newton's method, with one system for each match."""
        (z, Q), (f, b, _) = self.shocks(), self.payoffs(steady.w)
        net = (f[..., None] * z - (b + self.beta * self.option(steady.U)[0])[..., None, None]).reshape(-1, len(z))
        S, todo = net.copy(), np.arange(len(net))
        while len(todo):
            H, G = self.thresholds(S[todo])
            gap = net[todo] + self.survival * G @ Q.T - S[todo]
            S[todo] += np.linalg.solve(np.eye(len(z)) - self.survival * Q * H[:, None, :], gap[..., None])[..., 0]
            todo = todo[np.abs(gap).max(axis=1) > 1e-10]
        return S.T.reshape(len(z), *f.shape)

    def simulate(self, steady, states, burn_in=0, durations=()):
        """Return the quarterly series. The loop does only what the next period needs, and sums come after it."""
        z, f = self.shocks()[0], self.payoffs(steady.w)[0]
        rules, r = [self.rules(steady.U, S) for S in self.state_surplus(steady)], self.rules(steady.U, steady.S)
        u, h, spells = steady.u, steady.h, [steady.u]
        u_next, _, _, seek, _, _ = self.period(r, u, h)
        for _ in range(max(durations, default=1) - 1):
            spells.append((spells[-1][:, None] @ r.phi)[:, 0] * u_next / seek)
        spells, chosen, record = np.array(spells), np.array(durations, dtype=int) - 1, []
        for state in states:
            u, h, V, seek, fired, quits = self.period(rules[state], u, h)
            if durations:
                spells[1:] = np.einsum("dxj,xjk->dxk", spells[:-1], r.phi) * (u / seek)
                spells[0] = u
            record.append((u, h, V, seek, fired, quits.sum(), spells[chosen]))
        u, h, V, seek, fired, quits, spells = map(np.array, zip(*record, strict=True))
        u, seek, fired, V = u.sum(axis=(1, 2)), seek.sum(axis=(1, 2)), fired.sum(axis=(1, 2)), V.sum(axis=1)
        jobs, made = h.sum(axis=1).reshape(len(h), -1), np.einsum("txjy,xjy->tjy", h, f).reshape(len(h), -1)
        E, Y = jobs.sum(axis=1), made.sum(axis=1)
        spread = np.sqrt((jobs * (made / (jobs + 1e-300) - (Y / E)[:, None]) ** 2).sum(axis=1) / E) / (Y / E)
        before = np.concatenate([[steady.h.sum()], E[:-1]])
        columns = [z[states] * Y / self.dt, u, V, V / u, 1 - u / seek, fired / before, quits / before, spread]
        series, length = np.column_stack([*columns, spells.sum(axis=(2, 3))])[burn_in:], round(1 / self.dt) // 4
        return series[: len(series) // length * length].reshape(-1, length, series.shape[1]).mean(axis=1)

    def path_gap(self, final, u, h, z, conditions):
        """Return the gap in guessed conditions along a path, and the path's u, h and V."""
        U, S, values = final.U, final.S, []
        for w, productivity in zip(conditions[::-1], z[::-1], strict=True):
            (f, b, a), R = self.payoffs(w), self.option(U)[0]
            U = b + a + self.beta * (U + R)
            S = productivity * f - (b + self.beta * R)[..., None] + self.survival * self.thresholds(S)[1]
            values.append((U, S))
        implied, path = [], []
        for U, S in values[::-1]:
            implied.append(self.conditions(u, h))
            u, h, V, *_ = self.period(self.rules(U, S), u, h)
            path.append((u, h, V))
        return np.array(implied) - conditions, [np.array(column) for column in zip(*path, strict=True)]


def anderson(past, image, gap, memory=20):
    past[:] = [*past[-memory:], (image, gap)]
    images, gaps = (np.diff(column, axis=0) for column in zip(*past, strict=True))
    return image - np.linalg.lstsq(gaps.T, gap)[0] @ images if len(gaps) else image


def moments(series, smoothing):
    """Return the mean, and the sd, autocorrelation and two correlations of the Hodrick-Prescott cycle of the log."""
    n, logs = len(series), np.log(series)
    second = sparse.diags([1.0, -2.0, 1.0], [0, 1, 2], (n - 2, n))
    cycle = logs - spsolve((sparse.eye(n) + smoothing * second.T @ second).tocsc(), logs)
    together, lagged = np.corrcoef(cycle.T), [np.corrcoef(c[1:], c[:-1])[0, 1] for c in cycle.T]
    return np.column_stack([series.mean(axis=0), cycle.std(axis=0), lagged, together[0], together[1]])
