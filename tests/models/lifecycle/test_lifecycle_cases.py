import pytest

from tests.support import assert_case_matches


@pytest.mark.parametrize(
    "name",
    # The derivative in lifecycle-policies takes as long to compile as all the other default tests take to run.
    ["lifecycle-stationary", "lifecycle-open", pytest.param("lifecycle-policies", marks=pytest.mark.slow)],
)
def test_reference_case(name, tmp_path):
    assert_case_matches(name, tmp_path)
