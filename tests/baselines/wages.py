"""The wage model's estimates by other means: pyfixest, and dense matrices."""

import numpy as np
import pandas as pd


def pyfixest_problem(data):
    """Return a formula and a frame for the first stage on a selected sample, with regressors built by pandas."""
    sample, params = data.sample, data.params
    frame = pd.DataFrame({name: sample[name] for name in ("worker", "year", "area", "industry", "log_wage")})
    frame["place"] = frame.groupby(["area", "year"]).ngroup()
    groups = [frame["industry"], frame["year"]] if params.centering == "industry_year" else [frame["industry"]]

    def centred(values):
        return values - pd.Series(values).groupby(groups).transform("mean").to_numpy()

    columns = {name: sample[name] for name in params.covariates}
    if "age" in sample and params.flat_age is None:
        columns |= {"age": centred(sample["age"]), "age_squared": centred(sample["age"] ** 2)}
    elif "age" in sample:
        columns["age_gap_squared"] = centred((sample["age"] - params.flat_age) ** 2)
    for name in params.interactions:
        values = centred(data.cells[name][sample.cells()])
        columns |= {f"{name}_{k}": values * (sample["industry"] == k) for k in np.unique(sample["industry"])}
    absorbed = "worker + place" + " + industry" * (frame["industry"].nunique() > 1)
    return f"log_wage ~ {' + '.join(columns)} | {absorbed}", pd.concat([frame, pd.DataFrame(columns)], axis=1)


def dense_design(fit):
    """Return the worker dummies and the free columns of a fit."""
    rows = len(fit.residuals)
    columns = fit.design.matrix(slice(0, rows)).toarray()[:, fit.design.free]
    return np.repeat(np.eye(len(fit.counts)), fit.counts, axis=0), columns


def dense_two_way(panel, controls=None, by_match=True, regressors=()):
    """Return the variance components and the projections on `regressors`, from explicit dummies and explicit refits.

    `panel` has the columns worker, area, log_wage and weight, and stays connected without any one worker.
    """
    y, w = panel["log_wage"].to_numpy(), panel["weight"].to_numpy() / panel["weight"].mean()
    workers, places = (pd.get_dummies(panel[name]).to_numpy(float) for name in ("worker", "area"))
    x, split = np.hstack([workers, places[:, 1:]]), workers.shape[1]
    full = x if controls is None else np.hstack([x, controls])
    inverse = np.linalg.inv(full.T * w @ full)
    coefficients = inverse @ (full.T * w) @ y
    common = w @ (y - full @ coefficients) ** 2 / (len(y) - full.shape[1])
    y = y - full[:, x.shape[1] :] @ coefficients[x.shape[1] :]
    solver = np.linalg.solve(x.T * w @ x, x.T * w)

    moved = panel.groupby("worker")["area"].transform("nunique").to_numpy() > 1
    unit = np.where(moved & by_match, -1 - panel.groupby(["worker", "area"]).ngroup(), np.arange(len(y)))
    errors = np.zeros((len(y), len(y)))
    for label in np.unique(unit):
        out = unit == label
        rest = x[~out].T * w[~out]
        missed = y[out] - x[out] @ np.linalg.solve(rest @ x[~out], rest @ y[~out])
        errors[np.ix_(out, out)] = np.outer(y[out] - np.average(y, weights=w), missed)

    maps = {"worker": workers @ solver[:split], "place": places[:, 1:] @ solver[split:]}
    u, v = (np.sqrt(w / len(w))[:, None] * (m - np.average(m, axis=0, weights=w)) for m in maps.values())
    forms = [u.T @ u, v.T @ v, (u.T @ v + v.T @ u) / 2]
    moments = [[y @ f @ y - np.sum(f * noise) for f in forms] for noise in (0, np.diag(common / w), errors)]

    z, projections = np.column_stack([np.ones(len(y)), panel[list(regressors)]]), {}
    for name, effects in maps.items():
        loadings = (np.linalg.solve(z.T * w @ z, z.T * w) @ effects)[1:]
        through = loadings @ full[:, x.shape[1] :]
        variance = loadings @ errors @ loadings.T + common * through @ inverse[x.shape[1] :, x.shape[1] :] @ through.T
        projections[name] = np.column_stack([loadings @ y, np.sqrt(np.diag(variance))])
    return np.array(moments), projections
