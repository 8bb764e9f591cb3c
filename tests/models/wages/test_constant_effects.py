import numpy as np
import pandas as pd
import pyfixest
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxsearch
from jaxsearch import estimate_wages
from jaxsearch.cli import main
from jaxsearch.errors import InputError
from jaxsearch.prepare.synthetic.wages import Firms, simulate_firms
from tests.baselines import wages_pytwoway
from tests.baselines.wages import dense_two_way
from tests.support import ROOT, public_data

EXAMPLE = ROOT / "configs" / "wages" / "firms"
CONSTANT = {"effects": "constant", "sample": "leave-out"}
MOMENTS = ["var_worker", "var_place", "cov_place_worker"]
PROJECTIONS = {"projection": [{"name": x, "effect": x, "regressors": ["size", "tenure"]} for x in ("place", "worker")]}


def firms(workers=70, count=12, move_rate=0.3, seed=0):
    panel, rng = simulate_firms(Firms(workers, count, move_rate), seed), np.random.default_rng(seed)
    rows = len(panel)
    panel = panel.assign(weight=rng.uniform(0.3, 3, rows), tenure=rng.exponential(size=rows), size=np.sqrt(panel.area))
    return panel.sample(frac=0.8, random_state=0)


def estimate(panel, projections=None, **params):
    return estimate_wages(panel, params=CONSTANT | params, estimate=projections)


def kept(panel, tables):
    return panel[panel["worker"].astype(str).isin(tables["worker_effects"]["worker"])]


def moments(tables, name="variance_components"):
    return tables[name][MOMENTS].to_numpy()


@pytest.mark.parametrize("leave_out", ["match", "observation"])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("controlled", [False, True])
def test_components_and_projections_equal_dense_refits(leave_out, weighted, controlled):
    panel = firms() if weighted else firms().assign(weight=1.0)
    params = {"covariates": ["tenure"] * controlled, "year_effects": controlled, "leave_out": leave_out}
    tables = estimate(panel, PROJECTIONS, weights="weight" if weighted else None, **params).tables
    panel = kept(panel, tables)
    controls = np.column_stack([pd.get_dummies(panel["year"], drop_first=True), panel["tenure"]])
    expected, slopes = dense_two_way(panel, controls if controlled else None, leave_out == "match", ["size", "tenure"])
    table = tables["variance_components"]
    assert list(table) == ["estimator", *MOMENTS, "correlation"]
    assert list(table["estimator"]) == ["plug_in", "homoskedastic", "leave_out"]
    assert_allclose(moments(tables), expected, atol=1e-9)
    assert_allclose(table["correlation"], expected[:, 2] / np.sqrt(expected[:, 0] * expected[:, 1]), atol=1e-7)
    for name, rows in tables["projections"].groupby("effect"):
        assert_allclose(rows[["estimate", "std_error"]], slopes[name], atol=1e-9)


@pytest.mark.filterwarnings("ignore:The inplace keyword")  # pyfixest's use of pandas
def test_effects_and_their_errors_agree_with_pyfixest():
    panel = firms(300)
    tables = estimate(panel, weights="weight", covariates=["tenure"], reference_area=0, reference_year=2012).tables
    formula = "log_wage ~ tenure + i(year, ref=2012) + i(area, ref=0) | worker"
    theirs = pyfixest.feols(formula, kept(panel, tables), weights="weight", vcov="iid").tidy()
    years = tables["year_effects"].query("year != 2012")
    areas = tables["area_effects"].astype({"area": int}).sort_values("area").iloc[1:]
    ours = np.vstack([tables["coefficients"].iloc[:, 1:], years.iloc[:, 1:], areas[["effect", "std_error"]]])
    assert_allclose(ours, theirs[["Estimate", "Std. Error"]], atol=1e-8)


def test_noise_free_wages_return_the_true_effects_of_many_firms():
    panel = simulate_firms(Firms(6000, 1500, 0.4, noise=0.0))
    found = estimate(panel, leverages="random", draws=20)
    tables, panel = found.tables, kept(panel, found.tables)
    for table, key, truth in (("area_effects", "area", "true_place"), ("worker_effects", "worker", "true_worker")):
        effects = tables[table].astype({key: int}).set_index(key)["effect"]
        assert np.ptp(effects[panel[key]].to_numpy() - panel[truth].to_numpy()) < 1e-8
    assert_allclose(tables["year_effects"]["effect"], 0.02 * np.arange(8), atol=1e-10)
    truth = np.cov(panel["true_worker"], panel["true_place"], ddof=0)
    assert_allclose(moments(tables), [[truth[0, 0], truth[1, 1], truth[0, 1]]] * 3, atol=1e-9)


def test_only_leaving_out_matches_is_unbiased_with_few_movers():
    panel = simulate_firms(Firms(1200, 80, 0.05, noise=0.0)).assign(size=lambda rows: rows["true_place"].round(1))
    plain = {"year_effects": False}
    panel["log_wage"] = panel["true_worker"] + panel["true_place"]
    projection = {"projection": [{"name": "size", "regressors": ["size"]}]}
    exact = estimate(panel, projection, **plain).tables
    panel, rng = kept(panel, exact), np.random.default_rng(0)
    match = panel.groupby(["worker", "area"]).ngroup().to_numpy()
    moved = panel.groupby("worker")["area"].transform("nunique").to_numpy() > 1
    draws, slopes = [], []
    for _ in range(100):
        errors = rng.normal(0, 0.1 + 0.1 * moved) + moved * rng.normal(0, 0.1, match.max() + 1)[match]
        tables = estimate(panel.assign(log_wage=panel["log_wage"] + errors), projection, **plain).tables
        draws.append(moments(tables) - moments(exact))
        slopes.append(tables["projections"][["estimate", "std_error"]].iloc[0])
    scores = np.abs(np.mean(draws, axis=0)) / (np.std(draws, axis=0) / 10)
    assert (scores[2] < 3).all() and (scores[:2] > 6).all()
    slope, error = np.transpose(slopes)
    assert 0.8 < np.sqrt(np.mean(error**2)) / slope.std() < 1.25


@pytest.mark.parametrize("leave_out", ["match", "observation"])
def test_random_projection_is_seeded_and_reports_its_true_error(leave_out):
    panel, params = firms(500, 120), {"weights": "weight", "leave_out": leave_out}

    def numbers(tables, suffix=""):
        components = tables[f"variance_components{suffix}"].iloc[1:, 1:].to_numpy().ravel()
        return np.append(components, tables["projections"][f"std_error{suffix}"])

    exact = numbers(estimate(panel, PROJECTIONS, **params).tables)
    runs = [estimate(panel, PROJECTIONS, **params, leverages="random", draws=40, seed=i % 30) for i in range(31)]
    *draws, again = (numbers(run.tables) for run in runs)
    assert (again == draws[0]).all()
    spread = np.std(draws, axis=0, ddof=1)
    assert (np.abs(np.mean(draws, axis=0) - exact) < 3.5 * spread / np.sqrt(30)).all()
    assert_allclose(np.mean([numbers(run.tables, "_error") for run in runs], axis=0) / spread, 1, atol=0.4)


@pytest.mark.parametrize("leverages", ["exact", "random"])
def test_a_connected_sample_says_which_matches_cannot_be_left_out(leverages):
    leaf = pd.DataFrame({"worker": 1000, "year": [2010, 2011, 2012], "area": [99, 1, 1], "log_wage": [5.0, 5.2, 5.1]})
    panel = pd.concat([firms(200)[list(leaf)], leaf])
    found = estimate(panel, sample="connected", leverages=leverages)
    assert any(text.startswith("2 matches of movers are fitted exactly") for text in found.warnings)
    assert np.isfinite(moments(found.tables)).all() and found.facts["largest_leverage"] == 1
    pruned = estimate(panel, leverages=leverages)
    assert not any("fitted exactly" in text for text in pruned.warnings)
    assert set(pruned.tables["dropped_rows"].query("reason == 'worker is a sole link'")["worker"]) == {"1000"}
    assert pruned.tables["dropped_areas"].to_dict("list") == {"area": ["99"], "rows": [1]}
    steps = pruned.tables["sample"]["rows"]
    assert steps.iloc[0] == len(panel) == steps.iloc[1:].sum()


def test_order_labels_and_units_change_nothing():
    panel, params = firms(200), {"weights": "weight", "covariates": ["tenure"]}
    expected = estimate(panel, PROJECTIONS, **params).tables
    other = panel.sample(frac=1, random_state=1).assign(
        worker=lambda rows: rows["worker"] * -7 + 2**60,
        area=lambda rows: pd.Categorical("Société " + (99 - rows["area"]).astype(str)),
        wage=lambda rows: 100 * np.exp(rows["log_wage"]),
        weight=lambda rows: rows["weight"] * 1e-200,
    )
    tables = estimate(other.drop(columns="log_wage"), PROJECTIONS, **params).tables
    for name in ("variance_components", "projections", "coefficients", "year_effects", "fit"):
        assert_frame_equal(tables[name], expected[name], rtol=1e-8, atol=1e-12)


def test_identifiers_as_numbers_and_as_text_give_the_same_tables():
    panel = firms(200, 60)
    numbers = estimate(panel, leverages="random").tables
    for name, table in estimate(panel.astype({"worker": str, "area": str}), leverages="random").tables.items():
        assert_frame_equal(table, numbers[name], check_exact=True)


def test_projections_take_area_variables_from_a_table_or_build_them():
    panel = firms(200)
    panel["rows"] = np.log(panel.groupby(["area", "year"])["worker"].transform("size"))
    areas = panel[["area", "size"]].drop_duplicates()

    def slopes(*tables, regressors):
        projection = {"projection": [{"name": "both", "regressors": regressors}]}
        return estimate_wages(*tables, params=CONSTANT, estimate=projection).tables["projections"].iloc[:, 3:]

    found = slopes(panel.drop(columns="size"), None, areas, regressors=["size", "log_employment"])
    assert_frame_equal(found, slopes(panel, regressors=["size", "rows"]))


def test_unused_age_and_industry_are_named_and_drop_no_row():
    panel = firms()
    found = estimate(panel.assign(age=np.nan, industry=None), corrections=False)
    assert sum("is not used" in text for text in found.warnings) == 2
    assert_frame_equal(found.tables["variance_components"], estimate(panel).tables["variance_components"][:1])


@pytest.mark.parametrize(
    ("params", "sections", "message"),
    [
        ({"covariates": ["size"]}, {}, "do not vary, given the worker and area effects: size"),
        ({"covariates": ["true_worker"]}, {}, "do not vary, given the worker and area effects: true_worker"),
        ({"covariates": ["tenth"]}, {}, "do not vary, given the worker and area effects: tenth"),
        ({"covariates": ["experience"]}, {}, "collinear.*experience; year_effect"),
        ({"interactions": ["size"]}, {}, 'interactions needs effects = "yearly"'),
        ({"effects": "yearly", "year_effects": False}, {}, 'year_effects needs effects = "constant"'),
        ({"effects": "yearly"}, PROJECTIONS, 'needs params.effects = "constant"'),
        ({}, {"second_stage": [{"name": "ols", "regressors": ["size"]}]}, r"use \[\[estimate.projection"),
        ({}, {"projection": [{"name": "flat", "regressors": ["tenth"]}]}, "Projection 'flat': The term 'tenth'"),
        ({}, {"projection": [{"name": "typo", "regressors": ["nothing"]}]}, "nothing is a column of neither"),
        ({"corrections": False}, PROJECTIONS, "need params.corrections"),
        ({"reference_area": "nowhere"}, {}, "reference_area is 'nowhere'"),
        ({"reference_year": 1900}, {}, "reference_year is '1900'"),
        ({"flat_age": 40}, {}, "has no age column"),
        ({"weights": "hours"}, {}, "hours"),
    ],
)
def test_bad_requests_are_refused(params, sections, message):
    panel = firms(200).assign(tenth=0.1, experience=lambda rows: rows["year"] - rows["worker"] % 7)
    with pytest.raises(InputError, match=message):
        estimate(panel, sections, **params)


def test_a_chain_of_single_movers_has_no_leave_out_set():
    chain = pd.DataFrame({"worker": np.arange(12) // 2, "year": [1, 2] * 6, "area": (np.arange(12) + 1) // 2})
    with pytest.raises(InputError, match="fewer than two areas"):
        estimate(chain.assign(log_wage=np.sin(np.arange(12))))


def test_the_example_runs_with_its_report_and_refuses_a_bootstrap(tmp_path, capsys):
    sizes = ["--workers", "3000", "--firms", "300", "--move-rate", "0.1"]
    assert main(["prepare", "synthetic-wages", *sizes, "--out", str(tmp_path)]) == 0
    for path in tmp_path.iterdir():
        assert path.read_bytes() == (EXAMPLE / path.name).read_bytes(), path.name
    config = tmp_path / "config.toml"
    config.write_text(config.read_text().replace("[params]", '[params]\nleverages = "random"'))
    assert jaxsearch.run(config, tmp_path / "out", progress=False).converged
    report = (tmp_path / "out" / "report.html").read_text()
    for title in ("Variance components", "Error from random projection", "Projections of the effects", "Year effects"):
        assert title in report
    config.write_text(config.read_text() + "\n[bootstrap]\n")
    assert main(["check", str(config)]) == 2
    assert "[bootstrap] is not offered" in capsys.readouterr().err


def test_baseball_teams_equal_dense_refits():
    panel = pd.read_csv(public_data("worker-panel") / "baseball_salaries.csv.gz").query("2012 < year and salary > 0")
    panel = panel.drop_duplicates(["worker", "year"]).query("worker % 5 == 0")
    panel = panel.assign(area=panel["employer"], log_wage=np.log(panel["salary"]), weight=1.0)
    tables = estimate(panel, flat_age=35).tables
    panel = kept(panel, tables)
    controls = np.column_stack([pd.get_dummies(panel["year"], drop_first=True), (panel["age"] - 35) ** 2])
    assert_allclose(moments(tables), dense_two_way(panel, controls)[0], atol=1e-8)


@pytest.mark.skipif(not wages_pytwoway.PYTHON, reason="PYTWOWAY_PYTHON names no environment with pytwoway")
@pytest.mark.parametrize("leave_out", ["observation", "match"])
def test_the_corrections_agree_with_pytwoway(leave_out):
    panel = firms(600, 120, 0.15).sort_values(["worker", "year"])
    tables = estimate(panel, year_effects=False, leave_out=leave_out).tables
    panel, ours = kept(panel, tables), moments(tables)
    common = {"he": True, "Sii_stayers": "upper_bound", "exact_lev_he": True, "preconditioner": "jacobi"}
    exact, random = {"exact_trace_ho": True, "exact_trace_he": True}, {"ndraw_trace_ho": 100, "ndraw_trace_he": 150}
    found = wages_pytwoway.pytwoway(panel, [common | exact, *[common | random] * 20], leave_out == "match")
    assert found["rows"] == len(panel)
    first, *draws = ([run[name] for name in tables["variance_components"]["estimator"]] for run in found["runs"])
    assert_allclose(ours[0], first[0], atol=1e-8)
    # Its exact traces contradict its own random ones for workers and for matches, so the random ones judge those.
    # On matches, it also takes other variances for stayers and for the homoskedastic correction.
    compared = np.s_[2:, 1:] if leave_out == "match" else np.s_[1:, :]
    if leave_out == "observation":
        assert_allclose(ours[:, 1], np.array(first)[:, 1], atol=1e-8)
    error = np.std(draws, axis=0, ddof=1)[compared] / np.sqrt(20)
    assert (np.abs(np.mean(draws, axis=0) - ours)[compared] < 3.5 * error).all()
    assert (error < 0.03 * np.abs(ours - ours[0])[compared]).all()
