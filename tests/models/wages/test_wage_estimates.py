import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pyfixest
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from experiments.combes_duranton_gobillon.run import monte_carlo
from jaxsearch.data.tables import Source
from jaxsearch.inference.bootstrap import replication_generator
from jaxsearch.inference.linear.limited_mobility import sorting_moments
from jaxsearch.inference.linear.worker_effects import fit_workers
from jaxsearch.models.wages.equations import AREA
from jaxsearch.models.wages.estimation.bootstrap import WageFit
from jaxsearch.models.wages.estimation.estimator import estimate_wages
from jaxsearch.models.wages.estimation.first_stage import first_stage
from jaxsearch.models.wages.inputs import read_data
from jaxsearch.models.wages.settings import Bootstrap, Estimate, Params
from jaxsearch.prepare.synthetic.wages import AGE_CURVATURE, SLOPES, Economy, simulate
from tests.baselines.wages import dense_design, pyfixest_problem
from tests.support import assert_case_matches

SMALL = Economy(workers=3000, areas=12, industries=4)
IV = {"method": "2sls", "endogenous": ["log_density"], "instruments": ["log_density_1936"]}


def load(params, estimate=None, **tables):
    return read_data({name: Source(x) for name, x in tables.items()}, Params(**params), Estimate(**estimate or {}))


@pytest.mark.parametrize("name", ["wages-two-stage", "wages-few-movers"])
def test_reference_case(name, tmp_path):
    assert_case_matches(name, tmp_path)


@pytest.mark.parametrize("change", [{}, {"centering": "industry", "flat_age": 45, "covariates": ["tenure"]}])
def test_first_stage_agrees_with_pyfixest(study, change):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        study["panel"]["tenure"] = np.random.default_rng(0).exponential(size=len(study["panel"]))
        study["params"] |= change
        data = load(**study)
        formula, frame = pyfixest_problem(data)
        # As regressors, the area-years and industries get estimates and standard errors too.
        dummies = pd.get_dummies(frame[["place", "industry"]].astype("category"), dtype=float)
        dummies = dummies.drop(columns=[f"place_{data.references.place(data.layout)}", "industry_0"])
        formula = f"{formula.partition('|')[0]} + {' + '.join(dummies)} | worker"
        theirs = pyfixest.feols(formula, pd.concat([frame, dummies], axis=1), vcov="iid")
    fit, prefixes = first_stage(data), {AREA: "place", "industry_effect": "industry"}
    names = [
        name if term.codes is None else f"{prefixes.get(name, name)}_{i}"
        for name, term in fit.design.terms.items()
        for i in range(len(term.labels))
        if i != term.reference
    ]
    assert sorted(names) == sorted(theirs.coef().index)
    assert_allclose(fit.coefficients[fit.design.free], theirs.coef()[names], atol=1e-9)
    assert_allclose(
        np.sqrt(fit.residual_variance * np.diag(fit.inverse))[fit.design.free], theirs.se()[names], rtol=1e-7
    )


def test_row_order_changes_nothing(study, case_tables):
    study |= {name: study[name].sample(frac=1, random_state=1) for name in ("panel", "cells", "areas")}
    for name, table in estimate_wages(**study).tables.items():
        assert_frame_equal(table, case_tables[name], check_exact=True)


def test_references_change_no_comparison(study, case_tables):
    study["params"] |= {"reference_area": "07", "reference_year": 1992, "reference_industry": "k4"}
    tables = estimate_wages(**study).tables
    assert not np.allclose(tables["area_effects"]["effect"], case_tables["area_effects"]["effect"])
    for name in ("second_stage", "aggregate_second_stage", "sorting", "variance_decomposition", "disparities"):
        assert_frame_equal(tables[name], case_tables[name], rtol=1e-7, atol=1e-9)
    for name in ("area_effects", "aggregate_area_effects"):
        assert_frame_equal(tables[name].filter(like="deviation"), case_tables[name].filter(like="deviation"), rtol=1e-7)


def test_references_change_no_bootstrap_draw(study):
    draws = []
    for change in ({}, {"reference_area": "07", "reference_year": 1992}):
        data = load(**study | {"params": study["params"] | change})
        resampler = WageFit(data, first_stage(data)).resampler(Bootstrap(tolerance=1e-8))
        tables = resampler.estimate(resampler.draw(replication_generator(0, 0))[None]).estimates
        draws.append(np.hstack(list(tables.values())))
    assert_allclose(*draws, atol=1e-8)


def test_effects_add_up_to_the_log_wage(case_tables):
    table = case_tables["variance_decomposition"].set_index("effect")
    parts = table.loc[["residual", "worker", "age", "industry", "within_industry", "area"]]
    assert_allclose(parts["std_dev"] @ parts["corr_log_wage"], table.loc["log_wage", "std_dev"])
    assert_allclose(table.loc["residual", ["corr_worker", "corr_area"]].astype(float), 0, atol=1e-10)
    table = case_tables["aggregate_variance_decomposition"].set_index("effect")
    parts = table.loc[["residual", "age", "industry", "within_industry", "occupations", "area"]]
    assert_allclose(parts["std_dev"] @ parts["corr_log_wage"], table.loc["log_wage", "std_dev"])


def test_nested_r_squared_equals_dense_regressions(study, case_tables):
    data = load(**study)
    fit, wage = first_stage(data), data.sample["log_wage"]
    (workers, columns), places = dense_design(fit), np.eye(75)[data.layout.place]
    designs = [workers, places, np.column_stack([columns, np.ones(len(wage))]), np.hstack([workers, columns])]
    expected = [1 - np.var(wage - x @ np.linalg.solve(x.T @ x, x.T @ wage)) / wage.var() for x in designs]
    assert_allclose(case_tables["nested_r_squared"]["r_squared"], expected)


def test_tables_1_and_4_follow_from_the_other_tables(study, case_tables):
    last = case_tables["area_wages"].query("year == 1992").merge(study["areas"])
    line, covariance = np.polyfit(last["log_density"], np.log(last["mean_wage"]), 1, cov=True)
    row = case_tables["wage_regressions"].set_index("term").loc["log_density"]
    assert_allclose(row[["estimate", "intercept"]], line)
    assert_allclose(row[["std_error", "intercept_std_error"]], np.sqrt(np.diag(covariance)))
    assert_allclose(row["r_squared"], last["log_density"].corr(np.log(last["mean_wage"])) ** 2)

    summary, areas = case_tables["coefficient_summary"].set_index("term"), case_tables["area_effects"]
    ratio = areas["deviation"] / areas["deviation_std_error"]
    assert_allclose(
        summary.loc[AREA, ["share_positive", "share_negative"]], [(ratio > 1.96).mean(), (ratio < -1.96).mean()]
    )
    slopes = case_tables["coefficients"].query("term == 'log_specialization'")["estimate"]
    expected = [slopes.mean(), slopes.quantile(0.9) - slopes.quantile(0.1)]
    assert_allclose(summary.loc["log_specialization", ["mean", "p90_less_p10"]], expected)


def test_noise_free_wages_return_the_true_effects():
    world = simulate(replace(SMALL, noise=0.0))
    params = {"interactions": list(SLOPES), "flat_age": 50, "reference_area": 0}
    tables = estimate_wages(world.panel, world.cells, params=params).tables
    areas, terms = tables["area_effects"], tables["coefficients"].groupby("term")["estimate"]
    truth = world.area_effects[areas["area"].astype(int), (areas["year"] - 1976) // 4] - world.area_effects[0, 0]
    assert_allclose(areas["effect"], truth, atol=1e-10)
    for name, slopes in (world.slopes | {"age_gap_squared": [AGE_CURVATURE]}).items():
        assert_allclose(terms.get_group(name), slopes, atol=1e-10)
    workers = tables["worker_effects"]
    assert np.ptp(workers["effect"] - world.worker_effects[workers["worker"].astype(int)]) < 1e-10


def test_only_the_two_stage_iv_recovers_the_elasticity():
    economy = Economy(workers=20_000, areas=60, industries=4)
    draws = monte_carlo(economy, 20).groupby(["table", "regression"])["estimate"]
    bias = (draws.mean() - economy.elasticity) / draws.sem()
    assert abs(bias["second_stage", "iv"]) < 3
    assert min(bias["second_stage", "ols"], bias["aggregate_second_stage", "iv"]) > 3
    assert draws.mean()["aggregate_second_stage", "ols"] > draws.mean()["second_stage", "ols"] + 0.01


@pytest.mark.slow
def test_leave_out_is_unbiased_where_movers_are_noisier():
    world = simulate(Economy(workers=1500, areas=12, industries=2, move_rate=0.05, noise=0.0))
    data = load({"interactions": list(SLOPES), "flat_age": 50}, panel=world.panel, cells=world.cells)
    exact, rng = first_stage(data), np.random.default_rng(0)
    moved = pd.Series(data.sample["area"]).groupby(data.sample["worker"]).transform("nunique").to_numpy() > 1

    def covariances(wage):
        fit = fit_workers(exact.design, wage, exact.counts)
        return sorting_moments(fit, wage, AREA, data.layout.place_year).moments.set_index(["level", "method"])[
            "covariance"
        ]

    truth = covariances(data.sample["log_wage"])
    draws = pd.DataFrame([covariances(data.sample["log_wage"] + rng.normal(0, 0.1 + 0.2 * moved)) for _ in range(500)])
    bias = ((draws.mean() - truth) / draws.sem()).unstack()
    assert (bias["leave_out"].abs() < 3).all() and (bias[["plug_in", "homoskedastic"]] < -3).all(axis=None)


@pytest.mark.slow
def test_bootstrap_intervals_cover():
    economy, covered = Economy(workers=20_000, areas=60, industries=3, endogeneity=0.0), []
    methods = {"ols": {}, "fgls": {"method": "fgls"}, "within": {"method": "within"}, "iv": IV}
    regressions = [
        {"name": name, "regressors": ["log_density", "log_land"][: 1 if name == "within" else 2]} | method
        for name, method in methods.items()
    ]
    for seed in range(60):
        world = simulate(economy, seed)
        tables = {"panel": world.panel, "cells": world.cells, "areas": world.areas}
        data = load({"interactions": list(SLOPES), "flat_age": 50}, {"second_stage": regressions}, **tables)
        fit = WageFit(data, first_stage(data))
        resampler = fit.resampler(Bootstrap())
        found = resampler.estimate(np.array([resampler.draw(replication_generator(seed, i)) for i in range(79)]))
        summary = fit.bootstrap_tables(found.estimates, 0.95)["estimates"].set_index("parameter")
        truth = {f"log_density[{name}]": economy.elasticity for name in methods}
        truth = pd.Series(
            truth
            | {"age_gap_squared[all]": AGE_CURVATURE, "professional_share[0]": world.slopes["professional_share"][0]}
        )
        covered.append(truth.between(summary["lower"][truth.index], summary["upper"][truth.index]))
    # Three binomial standard errors below 95%.
    assert (pd.DataFrame(covered).mean() > 0.865).all(), pd.DataFrame(covered).mean()
