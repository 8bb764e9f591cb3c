import pytest

import jaxsearch
from tests.support import assert_case_matches, copy_case


# The derivative in lifecycle-policies takes long to compile, so that case is left to `make test-accuracy`.
@pytest.mark.parametrize("name", ["lifecycle-stationary", "lifecycle-open"])
def test_reference_case(name, tmp_path):
    assert_case_matches(name, tmp_path)


@pytest.mark.slow
def test_a_grid_tolerance_refines_the_wealth_grid_until_it_is_met(tmp_path):
    config = copy_case("lifecycle-open", tmp_path)
    assert "its error is not measured" in " ".join(jaxsearch.check(config).warnings)
    config.write_text(config.read_text().replace("wealth_points = 30", "wealth_points = 20\ngrid_tolerance = 0.1"))
    stages = jaxsearch.run(config, tmp_path / "out", progress=False).record["stages"]
    assert not stages["inputs"]["warnings"] and stages["baseline"]["grids"]["wealth_points"] > 20
    assert all(0 < stages[name]["grid_error"] <= 0.1 for name in ("baseline", "counterfactual no_down_payment"))
