import pytest

from tests.support import assert_case_matches


@pytest.mark.parametrize("case", ["equalized", "given", "fluid", "estimate"])
def test_reference_case_matches_with_default_numerics(case, tmp_path):
    results = assert_case_matches(f"mobility-{case}", tmp_path)
    assert results.converged
    assert results.record["stages"]["baseline"]["grid_error"] < 1e-3
