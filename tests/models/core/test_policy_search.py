"""Policy search, against closed forms and against grid searches."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxsearch
from jaxsearch import ConvergenceError, InputError
from jaxsearch.models.core.scenarios.changes import Change
from jaxsearch.numerics.optimise.constrained import maximise
from jaxsearch.runner.examples import copy_example
from tests.support import grid_search, own_model

SEARCH = """[optimize]
maximize = { outcome = "mean_wage", aggregate = "mean" }
instruments = [{ param = "benefit", where = { city = ["North", "South"] }, by = ["city"], scale = [1, 2] }]
constraints = [{ outcome = "benefit_cost", on = "relative_change", at_most = 0.5 }]
"""


@given(st.lists(st.floats(0.2, 3), min_size=2, max_size=6), st.floats(0.1, 0.9))
def test_a_linear_gain_on_a_ball_has_its_closed_form(slopes, radius):
    slopes = np.array(slopes)
    found = maximise(
        lambda x: (np.array([slopes @ x, x @ x]), np.array([slopes, 2 * x])),
        np.array([[-np.inf, radius**2]]),
        np.zeros(len(slopes)),
        1e-7,
        100,
    )
    assert found.residual <= 1e-7
    np.testing.assert_allclose(found.point, radius * slopes / np.linalg.norm(slopes), atol=1e-5)
    assert found.prices[0] == pytest.approx(np.linalg.norm(slopes) / (2 * radius), rel=1e-4)


def test_the_search_backs_away_from_undefined_points_and_never_calls_their_edge_an_optimum():
    def hill(top):
        return lambda x: (
            np.where(x > 0.6, np.nan, -((x - top) ** 4) - (x - top) ** 2),
            -(4 * (x - top) ** 3 + 2 * (x - top))[None],
        )

    inside, beyond = (maximise(hill(top), np.empty((0, 2)), np.zeros(1), 1e-6, 100) for top in (0.5, 0.9))
    assert inside.residual <= 1e-6
    assert inside.point[0] == pytest.approx(0.5, abs=1e-5)
    assert beyond.residual > 0.01


def test_a_peak_at_a_kink_converges_and_a_kink_on_a_slope_does_not_stop_the_search():
    def tent(fall):
        def linearise(x):
            slope = np.where(x < 0.37, 1.0, fall)
            return slope * (x - 0.37), slope[None]

        return maximise(linearise, np.empty((0, 2)), np.zeros(1), 1e-4, 100)

    assert tent(-2.0).residual <= 1e-4
    assert tent(-2.0).point[0] == pytest.approx(0.37, abs=1e-5)
    assert tent(-2.0).evaluations < 60
    assert tent(0.2).point[0] == pytest.approx(1)


def run(folder, search, estimate=False):
    return jaxsearch.run(own_model(folder, search, estimate), folder / "out", progress=False)


def test_the_optimum_beats_a_grid_and_its_shadow_price_is_a_derivative(tmp_path):
    results, looser = run(tmp_path / "a", SEARCH), run(tmp_path / "b", SEARCH.replace("0.5 }", "0.501 }"))
    model, gain = jaxsearch.load_model(tmp_path / "a/config.toml"), results.tables["optimum/gain"]

    def changes(*scales):
        return [
            Change(param="benefit", where={"city": [c]}, scale=x)
            for c, x in zip(["North", "South"], scales, strict=True)
        ]

    def score(tables):
        affordable = tables["nation_change"]["benefit_cost"] <= 0.5 * gain["baseline"][1]
        return np.mean(tables["cities_change"]["mean_wage"]) if affordable else np.nan

    best, point = grid_search(model, changes, score, list(itertools.product(np.linspace(1, 2, 21), repeat=2)))
    assert best <= gain["change"][0] <= 1.04 * best
    np.testing.assert_allclose(results.tables["optimum/policy"]["value"], point, atol=0.15)
    assert gain["relative_change"][1] == pytest.approx(0.5, abs=1e-4)
    assert results.tables["optimum/cities_change"]["mean_wage"].mean() == pytest.approx(gain["change"][0])
    slope = (looser.tables["optimum/gain"]["change"][0] - gain["change"][0]) / 0.001
    assert gain["shadow_price"][1] == pytest.approx(slope, rel=0.02)


def test_an_impossible_limit_is_named(tmp_path):
    with pytest.raises(ConvergenceError, match="keeps benefit_cost within its limits"):
        run(tmp_path, SEARCH.replace("at_most = 0.5", "at_most = -0.5"))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"mean_wage"', '"mean_wages"', "Did you mean 'mean_wage'"),
        ('["city"]', '["town"]', "no axis of benefit"),
        ("[1, 2]", "[2, 1]", "lowest, highest"),
        ("[1, 2]", "[-1, 2]", "at the lowest ends of the ranges, benefit is -0.4"),
        (", at_most = 0.5", "", "give at_least, at_most"),
        ("[optimize]", '[optimize]\nminimize = "unemployment"', "exactly one of maximize and minimize"),
    ],
)
def test_a_bad_search_is_refused_before_any_solve(old, new, words, tmp_path):
    with pytest.raises(InputError, match=words):
        jaxsearch.check(own_model(tmp_path, SEARCH.replace(old, new)))


def bundled_run(folder, example, name, edit=lambda text: text):
    copy_example(example, folder)
    config = folder / "edited.toml"
    config.write_text(edit((folder / name).read_text()))
    results = jaxsearch.run(config, folder / "out", progress=False)
    return results, jaxsearch.load_model(config, estimate=results.folder)


@pytest.mark.slow
def test_local_minimum_wages_against_a_grid_in_two_locations(tmp_path):
    def two(text):
        return text.replace('["low"] }, by', '["low"], location = ["01", "02"] }, by').partition("[bootstrap]")[0]

    results, model = bundled_run(tmp_path, "commuting/example", "minimum_wages.toml", two)
    gain, low = results.tables["optimum/gain"], model.skills.index("low")

    def changes(*scales):
        places = zip(["01", "02"], scales, strict=True)
        return [Change(param="wage", where={"skill": ["low"], "location": [place]}, scale=x) for place, x in places]

    def score(tables):
        allowed = tables["markets_change"]["employment"][low].sum() >= -0.02 * gain["baseline"][1]
        return tables["welfare_change"]["employed_utility"][low] if allowed else np.nan

    best, point = grid_search(model, changes, score, list(itertools.product(np.linspace(1, 1.15, 61), repeat=2)))
    assert best <= gain["change"][0] <= 1.01 * best
    np.testing.assert_allclose(results.tables["optimum/policy"]["value"], point, atol=0.01)


@pytest.mark.slow
def test_relocation_subsidies_against_a_grid_in_two_destinations(tmp_path):
    def two(text):
        text = text.replace("by = [", 'where = { destination = ["C001", "C002"] }, by = [')
        return text.replace("at_most = 25", "at_most = 10").partition("[bootstrap]")[0] + "[intervals]\ntables = []"

    results, model = bundled_run(tmp_path, "mobility/example", "subsidies.toml", two)

    def changes(*rates):
        places = zip(["C001", "C002"], rates, strict=True)
        return [Change(param="subsidy_rate_unemployed", where={"destination": [city]}, set=x) for city, x in places]

    def score(tables):
        return (
            -tables["aggregates_change"]["unemployment_rate"] if tables["aggregates"]["subsidy_cost"] <= 10 else np.nan
        )

    best, point = grid_search(model, changes, score, list(itertools.product(np.linspace(0, 1, 41), repeat=2)))
    assert best <= -results.tables["optimum/gain"]["change"][0] <= 1.05 * best
    np.testing.assert_allclose(results.tables["optimum/policy"]["value"], point, atol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("example", "name"), [("commuting/example", "minimum_wages.toml"), ("mobility/example", "subsidies.toml")]
)
def test_the_bundled_searches_give_a_gain_with_an_interval(example, name, tmp_path):
    results, _ = bundled_run(tmp_path, example, name)
    gain = results.tables["bootstrap/optimum.gain"].query("outcome == 'change'").iloc[0]
    assert gain["lower"] < gain["estimate"] < gain["upper"]
    assert gain["lower"] * gain["upper"] > 0
