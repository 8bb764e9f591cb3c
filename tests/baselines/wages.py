"""The wage model's first stage by other means: pyfixest, and dense matrices."""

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
