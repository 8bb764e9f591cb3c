import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.sparse.csgraph import connected_components

from jaxsearch.data.geography import great_circle_km
from jaxsearch.data.tables import Table
from jaxsearch.errors import InputError
from jaxsearch.models.wages.estimation.estimator import estimate_wages
from jaxsearch.models.wages.estimation.panel import clean_panel
from jaxsearch.models.wages.estimation.sample import connected
from jaxsearch.models.wages.settings import Params

BARE = ["worker", "year", "area", "log_wage"]


def counts(found):
    return found.tables["sample"].set_index("step")["rows"]


def test_dropped_rows_and_areas_are_counted_and_listed(study):
    found, panel = estimate_wages(**study), study["panel"]
    alone = panel[panel.groupby("worker")["year"].transform("size") == 1]
    rows = found.tables["dropped_rows"]
    assert set(rows.query("reason == 'worker seen once'")["worker"]) == set(alone["worker"].astype(str))
    assert counts(found)[["read", "estimation sample"]].tolist() == [len(panel), len(panel) - len(rows)]
    lost = found.tables["dropped_areas"]
    assert (
        set(lost["area"]) == {"16"} and lost["whole_area"].all() and lost["rows"].sum() == (panel["area"] == "16").sum()
    )
    assert any("none in any year: 16" in warning for warning in found.warnings)


@given(st.integers(0, 10_000))
def test_the_sample_is_connected_through_areas_and_through_industries(seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.integers([14, 3, 5, 12], size=(40, 4)), columns=["worker", "year", "area", "industry"])
    whole = clean_panel(Table(frame.assign(log_wage=1.0), "panel"), Params())
    sample = connected(whole)
    assert len(sample) + sum(map(len, sample.dropped)) == 40 and pd.Series(sample["worker"]).value_counts().min() > 1
    for nodes in (sample.places(), sample["industry"]):
        links = pd.crosstab(sample["worker"], nodes).to_numpy()
        assert connected_components(links.T @ links)[0] == 1


def test_rules_for_repeated_rows_and_nonpositive_wages(study):
    clean = study["panel"][BARE].assign(wage=lambda f: np.exp(f.log_wage)).drop(columns="log_wage")
    twins = clean.iloc[[100, 200, 300]]
    zero = clean.iloc[[400]].assign(wage=0.0)
    dirty = pd.concat([twins.assign(wage=twins["wage"] / 2, area="03"), clean, zero])
    found = estimate_wages(dirty)
    assert counts(found)[["repeated worker-year", "non-positive wage"]].tolist() == [3, 1]
    assert 'params.repeated_rows = "highest_wage"' in found.warnings[0]
    assert_frame_equal(found.tables["area_effects"], estimate_wages(clean).tables["area_effects"])
    found = estimate_wages(dirty, params={"repeated_rows": "drop"})
    assert_frame_equal(found.tables["area_effects"], estimate_wages(clean.drop(twins.index)).tables["area_effects"])
    with pytest.raises(InputError, match=r"line 1: this worker has another row in the same year \(6 such"):
        estimate_wages(dirty, params={"repeated_rows": "error"})
    with pytest.raises(InputError, match=f"line {len(dirty)}: wage is not positive"):
        estimate_wages(dirty, params={"nonpositive_wages": "error"})


def test_a_tie_between_repeated_rows_does_not_depend_on_their_order(study):
    panel = pd.concat([study["panel"][BARE], study["panel"][BARE].iloc[200:260].assign(area="05")])
    assert_frame_equal(
        *(estimate_wages(rows).tables["area_effects"] for rows in (panel, panel[::-1])), check_exact=True
    )


def test_missing_values_stop_the_run_or_drop_rows(study):
    study["areas"] = study["areas"].query("area != '04'")
    with pytest.raises(InputError, match=r"log_density \(the areas table\) has no value for area 04, year 1976 and 4"):
        estimate_wages(**study)
    study["panel"].loc[500, "age"], study["panel"].loc[501, "year"], study["panel"].loc[502, "worker"] = [np.nan] * 3
    with pytest.raises(InputError, match="line 503: worker is blank"):
        estimate_wages(**study)
    study["params"]["missing_values"] = "drop"
    found, panel = estimate_wages(**study), study["panel"]
    assert counts(found)["missing value"] == (panel.isna().any(axis=1) | (panel["area"] == "04")).sum()
    assert "04" in set(found.tables["dropped_areas"]["area"]) - set(found.tables["area_effects"]["area"])


def test_variables_built_from_a_panel_alone(study):
    rng, panel = np.random.default_rng(0), study["panel"]
    geography = pd.DataFrame(rng.uniform(10, 50, (16, 3)), columns=["land_area", "latitude", "longitude"])
    panel = panel.merge(geography.assign(area=sorted(set(panel["area"]))))
    panel["establishment"] = rng.integers(9, size=len(panel))
    keys, professional = ["area", "year"], panel["occupation"] == "a"
    by_cell = panel.assign(share=professional).groupby([*keys, "industry"])
    employment = by_cell.size().groupby(keys).sum()
    cells = pd.DataFrame(
        {
            "log_specialization": np.log(by_cell.size() / employment),
            "log_establishments": np.log(by_cell["establishment"].nunique()),
            "professional_share": by_cell["share"].mean(),
        }
    )
    distance = great_circle_km(geography["latitude"].to_numpy(), geography["longitude"].to_numpy()) + np.diag(
        [np.inf] * 16
    )
    areas = pd.DataFrame(
        {
            "log_density": np.log(employment / panel.groupby(keys)["land_area"].first()),
            "log_diversity": np.log(employment**2 / (by_cell.size() ** 2).groupby(keys).sum()),
            "market_potential": np.log(1 / distance @ employment.unstack().to_numpy()).ravel(),
            "area_professional_share": professional.groupby([panel["area"], panel["year"]]).mean(),
        }
    )
    settings = {
        "params": {"interactions": list(cells), "professionals": ["a"]},
        "estimate": {"second_stage": [{"name": "ols", "regressors": list(areas)}]},
    }
    built, given = estimate_wages(panel, **settings), estimate_wages(panel, cells, areas, **settings)
    for name in ("coefficients", "second_stage"):
        assert_frame_equal(built.tables[name], given.tables[name], rtol=1e-8)
    for name, expected in (("cell_variables", cells), ("area_variables", areas)):
        found = built.tables[name].set_index(expected.index.names)[list(expected)]
        assert_allclose(found, expected.loc[found.index], atol=1e-12)
    assert any("built from the panel: log_specialization" in warning for warning in built.warnings)
    assert not any("built" in warning for warning in given.warnings)


def test_a_variable_may_be_a_panel_column_or_lack_a_year(study):
    settings = {"estimate": {"second_stage": [{"name": "ols", "regressors": ["log_land"]}]}}
    panel, land = study["panel"][BARE], study["areas"][["area", "log_land"]].drop_duplicates()
    expected = estimate_wages(panel, areas=study["areas"], **settings).tables["second_stage"]
    assert_frame_equal(estimate_wages(panel, areas=land, **settings).tables["second_stage"], expected)
    assert_frame_equal(estimate_wages(panel.merge(land), **settings).tables["second_stage"], expected)
    with pytest.raises(InputError, match="log_land takes several values in area 01, year 1976"):
        estimate_wages(panel.assign(log_land=panel["log_wage"]), **settings)


def test_an_industry_in_one_area_has_its_slopes_named(study):
    panel = study["panel"]
    panel.loc[(panel["industry"] == "k5") & (panel["area"] != "02"), "industry"] = "k4"
    with pytest.raises(InputError, match=r"do not vary.*log_establishments \(k5\); log_specialization \(k5\)"):
        estimate_wages(**study)


def test_a_trend_is_named_with_the_area_years(study):
    panel = study["panel"][BARE].assign(experience=study["panel"]["age"] - 18)
    with pytest.raises(InputError, match=r"first stage is not identified.*1 too many: experience; area_effect \(01 in"):
        estimate_wages(panel, params={"covariates": ["experience"]})


def second(**regression):
    return {"estimate": {"second_stage": [{"name": "a", "regressors": ["log_density"]} | regression]}}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"params": {"centering": "industry"}}, "age is collinear.*Set params.flat_age"),
        ({"params": {"reference_area": "16"}}, "reference_area is '16', which the connected sample lacks"),
        ({"params": {"reference_year": 1981}}, "reference_year is '1981'"),
        ({"params": {"reference_industry": "k9"}}, "reference_industry is 'k9'"),
        ({"params": {"covariates": ["tenure"]}}, "no column 'tenure'"),
        ({"params": {"covariates": ["age"]}}, "uses the name 'age' itself"),
        ({"params": {"covariates": ["coast"], "interactions": ["coast"]}}, "coast is listed as more than one"),
        ({"params": {"interactions": ["unheard_of"]}}, "neither the cells table nor the panel"),
        ({"params": {"professionals": ["z"]}}, "professionals names 'z'"),
        ({"cells": None}, "log_establishments is in no table, and cannot be built: the panel has no establishment"),
        ({"areas": None}, "log_density is in no table, and cannot be built.*land_area"),
        ({"estimate": {"single_stage": True}}, "single_stage takes its regressors"),
        ({"estimate": {"aggregate": {"reference_occupation": "z"}}}, "reference_occupation is 'z'"),
        (second(method="fgls"), "is the baseline"),
        (second(method="2sls"), "at least as many instruments"),
        (second(endogenous=["log_density"]), 'need method = "2sls"'),
        (second(method="fgls", cluster=True), "remove cluster"),
    ],
)
def test_bad_settings(study, change, message):
    with pytest.raises(InputError, match=message):
        estimate_wages(**study | change)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda p: p.drop(columns="log_wage"), "neither log_wage nor wage"),
        (lambda p: p.assign(log_wage=np.exp(p.log_wage)), "name the column wage"),
        (lambda p: p.assign(log_wage=1.0), "every wage in the sample is the same"),
        (lambda p: p.assign(year=p.year + 0.5), "year is 1976.5"),
        (lambda p: p.query("year == 1980"), "no row is left.*worker seen once"),
        (lambda p: p.assign(worker=p.worker.astype(str) + p.area), "the connected sample has one area"),
        (lambda p: p.assign(age=p.year - 1950), "Without industries, age is collinear"),
    ],
)
def test_bad_panels(study, change, message):
    with pytest.raises(InputError, match=message):
        estimate_wages(change(study["panel"][BARE]))


def test_weak_instruments_are_reported(study):
    study["areas"]["log_density_1936"] = np.random.default_rng(0).normal(size=len(study["areas"]))
    assert any("'iv': the instruments for log_density are weak" in text for text in estimate_wages(**study).warnings)
