import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from jaxsearch import estimate_wages
from jaxsearch.data.tables import Source
from jaxsearch.errors import InputError
from jaxsearch.inference.bootstrap import replication_generator
from jaxsearch.models.wages.estimation.estimator import load_study
from jaxsearch.models.wages.settings import Bootstrap, Estimate, Params


def weighted(study, weights, **params):
    return study | {
        "panel": study["panel"].assign(hours=weights),
        "params": study["params"] | {"weights": "hours"} | params,
    }


def test_equal_weights_in_any_unit_change_no_table(study, case_tables):
    for name, table in estimate_wages(**weighted(study, 3e-9)).tables.items():
        if name != "sample":
            assert_frame_equal(table, case_tables[name], rtol=1e-7, atol=1e-9)


def test_whole_weights_equal_duplicated_workers(study):
    panel = study["panel"]
    copies = 1 + pd.factorize(panel["worker"])[0] % 3
    repeated = pd.concat(
        [panel[copies > i].assign(worker=lambda x, i=i: x.worker.astype(str) + f"/{i}") for i in range(3)]
    )
    found, expected = (
        estimate_wages(**weighted(study, copies)).tables,
        estimate_wages(**study | {"panel": repeated}).tables,
    )
    for name in (
        "nested_r_squared",
        "variance_decomposition",
        "aggregate_variance_decomposition",
        "area_wages",
        "area_correlations",
    ):
        assert_frame_equal(found[name], expected[name], rtol=1e-7, atol=1e-9)
    for name in ("coefficients", "aggregate_coefficients", "single_stage", "area_effects", "aggregate_area_effects"):
        column = "deviation" if "area" in name else "estimate"
        assert_allclose(found[name][column], expected[name][column], atol=1e-9)
    assert_frame_equal(found["sorting"].query("method == 'plug_in'"), expected["sorting"].query("method == 'plug_in'"))
    assert np.ptp(found["area_variables"]["log_employment"] - expected["area_variables"]["log_employment"]) < 1e-12


def test_a_bootstrap_draw_multiplies_the_weights(study):
    panel = study["panel"].drop(columns=["age", "industry"])
    panel["hours"] = np.random.default_rng(0).uniform(500, 2500, len(panel))
    params = {"weights": "hours", "reference_area": "01"}
    estimator = load_study({"panel": Source(panel)}, Params(**params), Estimate()).estimator
    stage, arrays = estimator.estimate()
    resampler = estimator.restore(arrays).resampler(Bootstrap(tolerance=1e-8))
    draw, workers = resampler.draw(replication_generator(0, 0)), stage.tables["worker_effects"]["worker"]
    factor = panel["worker"].astype(str).map(dict(zip(workers, draw, strict=False))).fillna(1.0)
    expected = estimate_wages(panel.assign(hours=panel["hours"] * factor), params=params).tables["area_effects"]
    gaps = expected["effect"] - resampler.estimate(draw[None]).estimates["area_effects"][0]
    assert gaps.groupby(expected["year"]).std().max() < 1e-8


def test_zero_weights_are_dropped_and_others_must_be_usable(study):
    weights = np.ones(len(study["panel"]))
    weights[:3] = 0
    assert estimate_wages(**weighted(study, weights)).tables["sample"].set_index("step")["rows"]["zero weight"] == 3
    for value, message in ((-1.0, "the weight hours is negative"), (np.nan, "hours is blank"), (np.inf, "hours")):
        weights[0] = value
        with pytest.raises(InputError, match=message):
            estimate_wages(**weighted(study, weights))


def test_the_leave_out_sample_of_area_years_fits_no_row_exactly(study):
    panel = study["panel"].drop(columns=["age", "industry"]).sample(frac=0.25, random_state=0)
    connected, pruned = (estimate_wages(panel, params={"sample": name}) for name in ("connected", "leave-out"))
    assert [any("fitted exactly" in text for text in x.warnings) for x in (connected, pruned)] == [True, False]
    over_rows = pruned.tables["sorting"].query("level == 'worker'")
    assert_allclose(pruned.tables["variance_components"].iloc[:, 1:], over_rows.iloc[:, 2:])
