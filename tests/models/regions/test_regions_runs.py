import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsearch
from jaxsearch import ConvergenceError, InputError
from jaxsearch.models.core.model import solve
from jaxsearch.runner import replications
from tests.support import assert_case_matches, copy_case, edit_table


@pytest.fixture
def config(tmp_path):
    """The small case, with `links` as its only scenario."""
    path = copy_case("regions-small", tmp_path / "case")
    path.write_text(path.read_text().partition('[[counterfactual]]\nname = "places"')[0])
    return path


def run(config, folder="out", **overrides):
    return jaxsearch.run(config, config.parent / folder, progress=False, overrides=overrides)


def welfare(table):
    return table.set_index("outcome").loc["welfare"]


def test_the_small_case_matches(tmp_path):
    results = assert_case_matches("regions-small", tmp_path)
    assert not results.warnings
    assert "Local employment elasticities" in (tmp_path / "report.html").read_text()


def test_an_estimate_carries_its_jackknife_error_to_outcomes_and_elasticities(config):
    results = run(config, estimate={})
    found = results.tables["estimates"].iloc[0]
    expected = {"distance_decay": 2.377978, "distance_decay_std_error": 0.047166, "estimate": 5.059527}
    assert_allclose(found[list(expected)].astype(float), list(expected.values()), atol=1e-6)
    links = welfare(results.tables["delta/links.summary"])
    assert_allclose(links["estimate"], 1.068477, atol=1e-6)
    assert_allclose(links["std_error"], 0.004282 * found["jackknife_std_error"], rtol=1e-3)
    assert any("frechet_shape is not used" in text for text in results.warnings)

    def jobs(shape):
        model = jaxsearch.load_model(config, overrides={"params.frechet_shape": shape})
        return model.elasticities(solve(model))["employment"]

    slope = (jobs(found["estimate"] + 1e-3) - jobs(found["estimate"] - 1e-3)) / 2e-3
    errors = results.tables["elasticities"]["employment_std_error"]
    assert_allclose(errors, np.abs(slope) * found["jackknife_std_error"], rtol=1e-3)


def test_interpolated_replications_equal_solved_ones(config, monkeypatch):
    settings, curves, interpolate = {"estimate": {}, "bootstrap": {"replications": 40}}, [], replications._outcome_curve
    monkeypatch.setattr(replications, "_outcome_curve", lambda *x: curves.append(interpolate(*x)) or curves[-1])
    quick = run(config, "quick", **settings).tables
    monkeypatch.setattr(replications, "_outcome_curve", lambda *x: None)
    solved = run(config, "solved", **settings).tables
    assert len(curves) == 1 and curves[0]
    for name in ("summary_change", "locations", "flows_change", "trade"):
        a, b = (tables[f"bootstrap/links.{name}"][["std_error", "lower", "upper"]] for tables in (quick, solved))
        assert_allclose(a, b, rtol=1e-6, atol=1e-10)
    spread = quick["bootstrap/estimates"]["std_error"].item() / quick["estimates"]["jackknife_std_error"].item()
    assert 0.7 < spread < 1.3


@pytest.mark.slow
@pytest.mark.accuracy
def test_the_other_target_without_own_pairs_and_on_fitted_flows(config):
    found = run(config, estimate={"own_pairs": False, "target": "commuting_cost_elasticity"}).tables["estimates"]
    columns = ["distance_decay", "distance_decay_std_error", "estimate"]
    assert_allclose(found[columns].iloc[0], [2.262147, 0.149510, 2.262147 / 5], atol=1e-6)
    fitted = run(config, "fitted", **{"params.baseline_flows": "fitted"}).tables
    assert_allclose(fitted["links/summary"]["welfare"], 1.072026, atol=1e-6)
    shares = fitted["commuting_fit"].set_index("flows")["commuter_share"]
    assert_allclose(shares, [0.2969898319, fitted["summary"]["commuter_share"].item()], rtol=1e-8)


@pytest.mark.slow
@pytest.mark.accuracy
def test_the_best_housing_policy_beats_an_even_one_and_large_tables_can_be_turned_off(config):
    search = {
        "maximize": "welfare",
        "instruments": [{"param": "housing_supply", "by": ["location"], "scale": [1, 1.5]}],
        "constraints": [{"outcome": "housing_capacity", "on": "relative_change", "at_most": 0.02}],
    }
    tables = run(config, optimize=search, **{"params.pair_tables": False, "params.elasticities": False}).tables
    assert tables["optimum/summary"]["welfare"].item() > 1.02 ** (0.3 / 1.6) + 1e-4
    assert_allclose(tables["optimum/gain"]["relative_change"][1], 0.02, rtol=1e-3)
    assert not {"flows", "trade", "amenities", "elasticities", "links/flows"} & set(tables)


def test_flows_that_rise_with_distance_give_no_estimate(config):
    edit_table(config, "distances", lambda x: x.assign(distance_km=1000 / x["distance_km"].astype(float)))
    with pytest.raises(ConvergenceError, match=r"makes frechet_shape -.*above 1"):
        run(config, estimate={})


@pytest.mark.parametrize(
    ("table", "change", "message"),
    [
        ("flows", lambda x: x[x["workplace"] != "03"], r"flows.csv leaves '03' without jobs"),
        ("flows", lambda x: x[x["residence"] != "05"], r"'05' without residents"),
        ("flows", lambda x: x.replace({"residence": {"02": "2"}}), "leading zeros"),
        ("distances", lambda x: x[x["residence"] != x["workplace"]], r"no row from '01' to '01' \(8 missing"),
        ("distances", lambda x: x.replace("16.7", "0"), r"line 2: distance_km is 0.*sqrt"),
        ("locations", lambda x: x.assign(wage="0"), "wage is 0"),
    ],
)
def test_bad_tables_are_named(config, table, change, message):
    edit_table(config, table, change)
    with pytest.raises(InputError, match=message):
        jaxsearch.check(config)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"param": "amenity", "set": 0, "where": {"residence": ["02"]}}, "'02' without residents"),
        ({"param": "trade_cost", "scale": 2, "where": {"origin": ["02"], "destination": ["02"]}}, "only own pairs"),
        ({"param": "frechet_shape", "scale": 2}, "not a parameter that can change"),
    ],
)
def test_inadmissible_changes_are_refused(config, change, message):
    with pytest.raises(InputError, match=message):
        jaxsearch.check(config, overrides={"counterfactual": [{"name": "x", "changes": [change]}]})


def test_metres_get_a_warning_and_housing_prices_are_optional(config):
    edit_table(config, "distances", lambda x: x.assign(distance_km=1000 * x["distance_km"].astype(float)))
    edit_table(config, "locations", lambda x: x.drop(columns="housing_price"))
    assert "half way round the Earth" in jaxsearch.check(config).warnings[0]
