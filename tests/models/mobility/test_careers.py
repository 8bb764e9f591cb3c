"""Simulated careers are a second route to the steady state and to the value of unemployment."""

import numpy as np
import pytest

from jaxsearch.models.mobility.settings import Simulate
from jaxsearch.models.mobility.simulate.careers import simulate_careers
from jaxsearch.models.mobility.simulate.tables import career_tables
from tests.models.mobility.economies import given_benefits

WORKERS = 60_000


@pytest.fixture(scope="module")
def solved():
    model = given_benefits(shift=np.array([300, -300, 0, 100, 0]), subsidy_rate_unemployed=0.5)
    return model, model.solve()


def test_workers_who_start_unemployed_reach_the_steady_state_and_earn_u(solved):
    model, s = solved
    settings = Simulate(workers=WORKERS, years=120, start="unemployed")
    last = simulate_careers(model, s, s, settings).last
    for city in range(5):
        here, share = last.city == city, float(s.population_share[city])
        wages, rate = last.wage[here], float(s.unemployment_rate[city])
        assert here.mean() == pytest.approx(share, abs=4 * np.sqrt(share * (1 - share) / WORKERS))
        assert np.isnan(wages).mean() == pytest.approx(rate, abs=4 * np.sqrt(rate * (1 - rate) / here.sum()))
        assert np.nanmean(wages) == pytest.approx(s.mean_wage[city], abs=4 * np.nanstd(wages) / np.sqrt(here.sum()))
    careers = career_tables(model, s, s, settings)["careers"]
    assert (np.abs(careers["value"] - np.asarray(s.unemployment_value)) < 4 * careers["value_std_error"]).all()


def test_national_figures_and_spells_agree_with_the_steady_state(solved):
    model, s = solved
    tables = career_tables(model, s, s, Simulate(workers=WORKERS, years=10, spells=True))
    found, expected = tables["career_summary"].iloc[0], model.tables(s)["aggregates"].iloc[0]
    for name in ("unemployment_rate", "mobility_rate", "mobility_rate_unemployed", "mobility_rate_employed"):
        assert found[name] == pytest.approx(expected[name], rel=0.03), name
    annuity = (1 - np.exp(-0.02 * 10)) / 0.02
    assert found["lifetime_subsidy"] == pytest.approx(annuity * expected["subsidy_cost"], rel=0.03)
    spells = tables["spells"]
    days = (spells["end"].astype("datetime64[s]") - spells["start"].astype("datetime64[s]")).dt.days + 1
    assert days.sum() / (WORKERS * 3652.5) == pytest.approx(1 - found["unemployment_rate"], rel=1e-3)
    assert np.average(spells["wage"], weights=days) == pytest.approx(expected["mean_wage"], rel=0.005)
