import pytest

import jaxsearch
from jaxsearch.errors import ConvergenceError
from jaxsearch.models.core.model import solve
from tests.models.lifecycle.economies import assert_same, changed, solved
from tests.support import copy_case


def explanation(model):
    solution = solve(model)
    assert not solution.converged
    return model.explain_failure(solution)


def test_a_household_that_can_afford_nothing_is_refused_though_prices_converge(closed):
    model = changed(closed, pension_replacement=0.1)
    assert solve(model).residual <= model.numerics.tolerance
    assert "can afford nothing" in (text := explanation(model))
    assert "retired at 60, with ability 0.3 and 9 years" in text and "pension_replacement" in text


def test_lost_mass_is_refused(closed):
    text = explanation(changed(closed, saving_taste_scale=1e-4))
    assert "was lost" in text and 'saving_sum = "logsumexp"' in text


def test_a_quota_with_no_equilibrium_stops_the_run(tmp_path):
    extra = '[[counterfactual]]\nname = "quota"\nchanges = [{ param = "diversity_quota", set = 0.3 }]'
    with pytest.raises(ConvergenceError, match=r"quota has no equilibrium.* 30\.0% .* only 17\.0% "):
        jaxsearch.run(copy_case("lifecycle-stationary", tmp_path, extra), tmp_path / "out", progress=False)
    assert not (tmp_path / "out" / "tables" / "quota").exists()


def test_overflow_is_reported_only_where_the_grid_is_short(closed):
    (warning,) = closed.warnings(solve(closed))
    assert "cuts off 0.07% of output" in warning and "wealth_max" in warning
    poorer = changed(closed, is_open=True)
    assert poorer.warnings(solve(poorer)) == []


def test_negative_school_spending_is_reported(closed):
    model = changed(closed, is_open=True, income_tax=0.05)
    assert "School spending is negative" in " ".join(model.warnings(solve(model)))


def test_a_quota_that_just_binds_is_a_kink(closed):
    edge = changed(closed, diversity_quota=solved(closed)["neighbourhoods"]["low_education_share"].min() - 1e-6)
    assert "in park" in edge.kinks(solve(edge))[0]
    binding = changed(closed, diversity_quota=0.14)
    assert binding.kinks(solve(binding)) == []


@pytest.mark.slow
def test_the_sum_in_logs_agrees_and_loses_no_mass(closed):
    in_logs = closed.replace(numerics=closed.numerics.model_copy(update={"saving_sum": "logsumexp"}))
    expected, found = solved(closed), solved(in_logs)
    for table in expected:
        assert_same(found[table], expected[table])
    assert solve(changed(in_logs, saving_taste_scale=1e-4)).period.lost_mass < 1e-9
