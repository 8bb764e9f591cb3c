import equinox as eqx
import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxsearch.models.core.model import solve
from jaxsearch.models.core.scenarios.changes import Change, Edits
from jaxsearch.models.lifecycle import outcomes
from jaxsearch.models.lifecycle.settings import Simulate
from jaxsearch.models.lifecycle.simulate.panel import simulate_generations
from jaxsearch.models.lifecycle.simulate.tables import panel_tables
from jaxsearch.models.lifecycle.solve import first_guess
from tests.baselines.lifecycle import as_numpy, solve_numpy
from tests.models.lifecycle.economies import assert_same, changed, solved


@settings(max_examples=10)
@given(
    is_open=st.booleans(),
    down_payment=st.floats(0, 1),
    bequest_tax=st.floats(0, 1),
    bequest_tax_local_share=st.floats(0, 1),
    diversity_quota=st.floats(0, 0.13),
    transaction_cost=st.floats(0, 0.1),
    interest_tax=st.floats(0, 0.4),
    risk_aversion=st.floats(1.3, 2.5),
)
def test_walras_law_and_every_market(closed, **values):
    model = changed(closed, **values)
    found = solved(model)
    totals, places, ages = found["aggregates"], found["neighbourhoods"], found["ages"]
    assert abs(totals["goods_market_gap"]) < 1e-8
    assert ages["population"] @ ages["housing"] == pytest.approx(float(model.supply.sum()), abs=1e-8)
    assert places["population"].sum() == pytest.approx(1, abs=1e-8)
    if values["is_open"]:
        assert totals["interest_rate"] == pytest.approx(0.04, abs=1e-9)
    else:
        assert abs(totals["foreign_assets"]) < 1e-8
    slack = places["low_education_share"] - values["diversity_quota"]
    np.testing.assert_allclose(np.minimum(slack, places["permit_price"]), 0, atol=1e-8)


def test_the_goods_market_fails_away_from_equilibrium(closed):
    stopped = solve(closed)
    dearer = stopped.unknowns._replace(school_spending=1.1 * stopped.unknowns.school_spending)
    table = closed.tables(eqx.tree_at(lambda s: s.unknowns, stopped, dearer))["aggregates"].set_index("name")["value"]
    assert table["goods_market_gap"] == pytest.approx(-table["school_spending"] / 11, rel=1e-6)


def test_splitting_a_neighbourhood_changes_nothing(closed):
    first = solved(changed(closed, weight=[0.1, 0.3, 0.6], amenity=[-0.1, -0.1, 0.1], housing_stock=[1, 1, 0.9]))
    second = solved(changed(closed, weight=[0.4, 0.2, 0.4], amenity=[-0.1, 0.1, 0.1], housing_stock=[1, 0.9, 0.9]))
    for table in ("aggregates", "summary", "ages", "decomposition"):
        assert_same(first[table], second[table])


def test_identical_neighbourhoods_explain_nothing(closed):
    found = solved(changed(closed, amenity=0, housing_stock=1))
    assert found["summary"]["segregation"] < 1e-8 and found["summary"]["price_spread"] < 1e-8
    assert found["decomposition"]["birth_neighbourhood"].max() < 1e-12


def test_a_full_bequest_tax_removes_the_motive(closed):
    keen, indifferent = (solved(changed(closed, bequest_tax=1, bequest_weight=weight)) for weight in (1, 0))
    assert_same(keen["neighbourhoods"], indifferent["neighbourhoods"])
    assert keen["decomposition"]["bequest"].max() < 1e-12


def test_a_slack_quota_changes_nothing(closed):
    assert_same(solved(closed)["neighbourhoods"], solved(changed(closed, diversity_quota=0.1))["neighbourhoods"])


def test_log_utility_is_the_limit(closed):
    exact, near = (solved(changed(closed, risk_aversion=value)) for value in (1, 1.001))
    assert_same(exact["ages"], near["ages"], atol=5e-3)


def test_opening_at_the_closed_rate_changes_nothing(closed):
    def opened(**change):
        return solved(Edits(closed, [Change(param="world_interest_rate", **change)]).after(closed, solve(closed)))

    assert_same(opened(scale=1)["aggregates"], solved(closed)["aggregates"])
    assert opened(add=-0.01)["aggregates"]["foreign_assets"] < -0.05


def test_distant_starts_reach_the_same_equilibrium(closed):
    generator, expected = np.random.default_rng(0), solve(closed).unknowns
    for _ in range(2):
        start = closed.start._replace(
            log_rent=np.asarray(expected.log_rent) + generator.normal(0, 0.4, 3),
            social_capital=generator.uniform(0.2, 0.9, 3),
        )
        found = solve(closed.replace(start=jax.device_put(start)))
        assert found.converged
        assert_same(found.unknowns._asdict(), expected._asdict())


@pytest.mark.parametrize("product", [False, True])
def test_the_numpy_baseline_agrees(closed, product):
    model = changed(closed, bequest_tax=0.2, bequest_tax_local_share=0.5, diversity_quota=0.14)
    start = jax.device_get(eqx.filter_jit(first_guess)(model))
    unknowns, ownership, _ = solve_numpy(as_numpy(model), start, product=product)
    assert_same(dict(zip(start._fields, unknowns, strict=True)), solve(model).unknowns._asdict())
    np.testing.assert_allclose(ownership, solved(model)["ages"]["ownership_rate"], atol=1e-8)


def test_the_names_that_targets_may_use_are_the_columns(closed):
    found = solved(closed)
    assert (tuple(found["ages"]), tuple(found["neighbourhoods"])) == (outcomes.BY_AGE, outcomes.BY_NEIGHBOURHOOD)


def test_a_panel_that_draws_every_lottery_matches_the_distribution(closed):
    count, expected = 50_000, solved(closed)["ages"]
    for lives in simulate_generations(closed, solve(closed), count)[:2]:
        drawn = {"consumption": lives.consumption, "wealth": lives.wealth, "ownership_rate": closed.owned[lives.kind]}
        for name, values in (drawn | {"moving_rate": lives.moved}).items():
            assert np.all(np.abs(values.mean(axis=1) - expected[name]) <= 4 * values.std(axis=1) / count**0.5 + 1e-9), (
                name
            )
        np.testing.assert_allclose(lives.alive.mean(axis=1), closed.alive, atol=4 * 0.5 / count**0.5)


def test_the_tails_of_wealth_follow_the_panel_and_the_tax(closed):
    def tables(model, **settings):
        return panel_tables(model, solve(model), None, Simulate(households=5000, age=50, **settings))

    found = tables(closed, panel=True)
    tails, at_50 = found["wealth_tails"].set_index("group"), found["panel"].query("age == 50")
    assert tails["wealth"].drop("all").is_monotonic_increasing
    inherited = np.minimum(at_50["inheritance"], at_50["wealth"]).sum() / at_50["wealth"].sum()
    assert tails.loc["all", "inheritance_share"] == pytest.approx(inherited, abs=0.01)
    assert tails.loc["top 10%", "wealth"] == pytest.approx(at_50["wealth"].nlargest(len(at_50) // 10).mean(), rel=0.02)
    # The economy is stationary, so as many children move up as down.
    moves = found["intergenerational_mobility"].iloc[0]
    assert moves["better_neighbourhood"] == pytest.approx(moves["worse_neighbourhood"], abs=0.04)
    assert tables(changed(closed, bequest_tax=1))["wealth_tails"]["inheritance_share"].max() == 0
    assert tables(closed)["wealth_tails"].equals(found["wealth_tails"])
