import numpy as np
import pytest

import jaxsearch
from jaxsearch.models.core.model import solve
from jaxsearch.models.lifecycle.dynamics.path import solve_path
from tests.models.lifecycle.economies import changed, solved
from tests.support import copy_case

pytestmark = pytest.mark.slow
PERIODS, TOLERANCE = 12, 1e-9


def path_to(before, **values):
    after = changed(before, **values)
    path = solve_path(before, solve(before), after, solve(after), PERIODS, TOLERANCE)
    assert path.converged
    return path, path.tables(after)["transition"]


@pytest.mark.parametrize("is_open", [False, True])
def test_without_a_shock_the_path_is_flat(closed, is_open):
    model = changed(closed, is_open=is_open)
    table = path_to(model)[1]
    for name, value in solved(model)["aggregates"].items():
        np.testing.assert_allclose(table[name], value, rtol=0, atol=1e-8, err_msg=name)


@pytest.mark.parametrize(
    "values",
    [
        {"down_payment": 0, "bequest_tax": 0.3, "bequest_tax_local_share": 0.5, "diversity_quota": 0.13},
        {"total_factor_productivity": 1.2, "housing_stock": 1.3},
    ],
    ids=["policies", "crash"],
)
def test_goods_clear_at_every_date_of_a_closed_economy(closed, values):
    path, table = path_to(closed, **values)
    upkeep = 10 * float(closed.housing_depreciation) * table["housing_value"]
    uses = upkeep + table[["consumption", "transaction_costs", "school_spending", "grid_overflow"]].sum(axis=1)
    left = table["output"] + (1 - float(closed.capital_decay)) * table["capital"] - table["capital"].shift(-1)
    np.testing.assert_allclose(left[:-1], uses[:-1], rtol=0, atol=1e-8)
    assert table["goods_market_gap"].abs().max() < 1e-8
    assert table["capital"][0] == pytest.approx(solved(closed)["aggregates"]["capital"], abs=1e-8)
    assert (path.periods.flows.debt_forgiven.max() > 1e-3) == ("housing_stock" in values)


def test_an_opened_economy_borrows_and_reaches_its_new_state(closed):
    path, table = path_to(closed, is_open=True, world_interest_rate=0.06)
    final = solved(changed(closed, is_open=True, world_interest_rate=0.06))["aggregates"]
    assert table["goods_market_gap"].abs().max() < 1e-8 and abs(table["foreign_assets"][0]) < 1e-8
    np.testing.assert_allclose(table["interest_rate"][1:], 0.06, atol=1e-8)
    assert table["housing_value"].iloc[-1] == pytest.approx(final["housing_value"], rel=1e-2)
    # Landlords break even from each date to the next.
    price, rent = np.asarray(path.neighbourhoods["price"]), np.asarray(path.neighbourhoods["rent"])
    np.testing.assert_allclose(rent[:-1], 1.18 * price[:-1] - price[1:] / 1.06**10, atol=1e-8)


def test_a_run_writes_the_path_and_says_when_it_is_too_short(tmp_path):
    extra = f"""
        [[counterfactual]]
        name = "tax"
        changes = [{{ param = "bequest_tax", set = 0.01 }}]
        [[counterfactual]]
        name = "dynasties"
        changes = [{{ param = "bequest_weight", set = 8 }}]
        [simulate]
        households = 0
        transitions = ["tax", "dynasties"]
        transition_periods = {PERIODS}
        transition_tolerance = {TOLERANCE}
    """
    results = jaxsearch.run(copy_case("lifecycle-stationary", tmp_path, extra), tmp_path / "out", progress=False)
    assert list(results.tables["tax/transition"]["year"]) == list(range(0, 10 * PERIODS, 10))
    assert (
        len(results.tables["tax/transition_neighbourhoods"]) == 3 * PERIODS
        and "no_down_payment/transition" not in results.tables
    )
    for name, short in (("tax", False), ("dynasties", True)):
        assert ("transition_periods" in " ".join(results.record["stages"][f"transition {name}"]["warnings"])) == short
    assert "Transitions" in (tmp_path / "out" / "report.html").read_text()
