"""A calibration that is small enough for every run of CI."""

import numpy as np
import pandas as pd
import pytest

from jaxsearch.inference.moments import estimate_moments
from jaxsearch.models.lifecycle.estimation import band_weights
from jaxsearch.runner.config import read_config
from tests.models.lifecycle.economies import changed, solved
from tests.support import copy_case

TRUTH = {"ownership_premium": 0.06, "bequest_weight": 0.3}


@pytest.mark.slow
@pytest.mark.accuracy
def test_a_calibration_recovers_two_parameters_and_its_slopes_match_differences(tmp_path):
    path = copy_case("lifecycle-open", tmp_path)
    config = read_config(path)
    model = config.family.load(config.inputs()).model

    def moments(values):
        found, young = solved(changed(model, **dict(zip(TRUTH, values, strict=True)))), band_weights(model, 20, 39)
        return np.array([young @ found["ages"]["ownership_rate"] / young.sum(), found["ages"]["wealth"][-1]])

    exact = moments(truth := np.array(list(TRUTH.values())))
    rows = {"outcome": ["ownership_rate", "wealth"], "age_min": [20, model.calendar.ages[-1]], "age_max": [39, None]}
    pd.DataFrame(rows | {"value": exact, "std_error": 0.01 * exact}).to_csv(tmp_path / "targets.csv", index=False)
    (tmp_path / "correlations.csv").write_text(
        f"moment,other,correlation\nownership_rate[20-39],wealth[{rows['age_min'][1]}+],0.5\n"
    )
    tables = '[data]\ntargets = "targets.csv"\ncorrelations = "correlations.csv"'
    path.write_text(path.read_text().replace("[data]", tables) + f"\n[estimate]\nfree = {list(TRUTH)}\n")
    config = read_config(path)
    estimator = config.family.load(config.inputs()).estimator
    found = estimate_moments(estimator.problem(0), estimator.settings)
    assert found.converged
    assert found.moment_covariance[0, 1] == pytest.approx(0.5e-4 * exact.prod())
    np.testing.assert_allclose(found.values, truth, rtol=1e-3)
    slopes = [(moments(found.values + step) - moments(found.values - step)) / 2e-5 for step in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(found.point.jacobian, np.transpose(slopes), rtol=1e-3)
