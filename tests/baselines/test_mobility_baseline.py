import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from tests.baselines import mobility, mobility_values

CASES = Path(__file__).parents[1] / "cases"
CITY_OUTCOMES = ["population_share", "unemployment_rate", "reservation_wage", "benefit", "unemployment_value"]
CITY_OUTCOMES += ["mean_wage", "wage_p50"]


def read_tables(folder, at_home):
    cities = pd.read_csv(folder / "cities.csv", dtype={"city": str}).set_index("city")
    pairs = pd.read_csv(folder / "pairs.csv", dtype={"origin": str, "destination": str})
    tables = {name: column.to_numpy() for name, column in cities.dropna(axis=1).items()}
    for name, home in at_home.items():
        square = pairs.pivot(index="origin", columns="destination", values=name)
        tables[name] = square.loc[cities.index, cities.index].fillna(home).to_numpy()
    return tables


def parameters(case):
    folder = CASES / f"mobility-{case}"
    at_home = {"search_efficiency_unemployed": 1.0, "search_efficiency_employed": 1.0, "moving_cost": 0.0}
    return tomllib.loads((folder / "config.toml").read_text())["params"] | read_tables(folder, at_home)


def expected(case, experiment=""):
    tables = read_tables(CASES / f"mobility-{case}" / "expected" / experiment, {"ue_rate": np.nan, "ee_rate": np.nan})
    return {name: tables[name] for name in [*CITY_OUTCOMES, "ue_rate", "ee_rate"] if name in tables}


def with_implied_benefits(p, solution):
    rest = {name: value for name, value in p.items() if name != "reservation_wage"}
    return rest | {"benefit": solution["benefit"], "amenity": solution["amenity"]}


@pytest.mark.parametrize(
    ("case", "points", "rtol"),
    [
        ("equalized", 100, 1e-3),
        ("given", 100, 1e-3),
        ("equalized", 800, 1e-4),
        ("given", 800, 1e-4),
        ("fluid", 800, 1e-3),
    ],
)
def test_matches_the_reference_cases(case, points, rtol):
    solution = mobility.solve(parameters(case), points)
    for name, value in expected(case).items():
        assert_allclose(solution[name], value, rtol=rtol, err_msg=name)


@pytest.mark.parametrize("case", ["equalized", "given"])
def test_matches_the_reference_cases_with_free_moves(case):
    p = parameters(case)
    free = with_implied_benefits(p, mobility.solve(p, 800)) | {"moving_cost": 0 * p["moving_cost"]}
    solution = mobility.solve(free, 800)
    for name, value in expected(case, "free_moves").items():
        assert_allclose(solution[name], value, rtol=1e-3, err_msg=name)


@pytest.mark.parametrize("case", ["equalized", "given"])
def test_error_falls_with_the_square_of_the_points(case):
    p = parameters(case)
    coarse, fine, limit = (mobility.solve(p, points) for points in (50, 200, 3200))
    for name in ("ue_rate", "ee_rate", "population_share", "mean_wage"):
        assert np.abs(fine[name] / limit[name] - 1).max() < np.abs(coarse[name] / limit[name] - 1).max() / 10, name


def test_implied_benefits_and_amenities_return_the_same_equilibrium():
    p = parameters("equalized")
    equalized = mobility.solve(p, tolerance=1e-11)
    given = mobility.solve(with_implied_benefits(p, equalized), tolerance=1e-11)
    assert equalized["amenity"].mean() == pytest.approx(0, abs=1e-8)
    for name in [*CITY_OUTCOMES, "ue_rate", "ee_rate"]:
        assert_allclose(given[name], equalized[name], rtol=1e-8, err_msg=name)


@pytest.mark.parametrize("reservation_wage", [9000.0, 20000.0])
def test_one_city_has_the_closed_form_median(reservation_wage):
    p = {name: x[(slice(1),) * x.ndim] if np.ndim(x) else x for name, x in parameters("equalized").items()}
    p["reservation_wage"] = np.array([reservation_wage])
    offers = stats.beta(p["offer_alpha"], p["offer_beta"], p["wage_floor"], p["wage_ceiling"] - p["wage_floor"])
    accepted = offers.sf(np.maximum(reservation_wage, p["minimum_wage"]))
    ladder = p["offer_rate_employed"] * accepted / p["separation_rate"]
    solution = mobility.solve(p, 400)
    assert_allclose(solution["wage_p50"], offers.isf(accepted / (2 + ladder)), rtol=1e-4)
    assert_allclose(solution["ue_rate"][0], p["offer_rate_unemployed"] * accepted, rtol=1e-4)


def test_raises_when_it_does_not_converge(monkeypatch):
    monkeypatch.setattr(mobility, "MAX_PASSES", 2)
    with pytest.raises(RuntimeError, match="did not converge"):
        mobility.solve(parameters("given"))


def test_raises_when_city_sizes_are_not_determined():
    autarky = dict.fromkeys(["search_efficiency_unemployed", "search_efficiency_employed"], np.eye(5))
    with pytest.raises(ValueError, match="does not link all cities"):
        mobility.solve(parameters("equalized") | autarky)


def test_the_value_grid_in_numpy_agrees_with_the_wage_grid():
    p = parameters("equalized")
    expected = mobility.solve(p, 800)
    for name, found in mobility_values.solve(p, 64, 5).items():
        np.testing.assert_allclose(found, expected[name], rtol=1e-4, err_msg=name)
