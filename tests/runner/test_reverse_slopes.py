"""The delta method gives the same errors by reverse mode as by finite differences."""

import pandas as pd
import pytest

from jaxsearch.runner.stages import delta_method, reverse_slopes
from tests.runner.flows import counterfactual, run

pytestmark = pytest.mark.usefixtures("no_drawing")


@pytest.fixture(autouse=True)
def with_few_parameters(monkeypatch):
    monkeypatch.setattr(reverse_slopes, "_MANY", 0)
    monkeypatch.setattr(reverse_slopes, "_FOR_EACH_OUTCOME", 0)


def test_reverse_mode_agrees_with_finite_differences_which_replace_it_if_it_is_wrong(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.delattr(delta_method, "_variances_by_differences")
        reverse = run(tmp_path, counterfactual("faster"), "reverse")
    exact = reverse_slopes._jacobian
    monkeypatch.setattr(reverse_slopes, "_jacobian", lambda *given: 1.2 * exact(*given))
    differenced = run(tmp_path, counterfactual("faster"), "differenced")
    names = [name for name in reverse.tables if name.startswith("delta/")]
    assert len(names) == 6
    for name in names:
        pd.testing.assert_frame_equal(reverse.tables[name], differenced.tables[name], rtol=1e-3)
