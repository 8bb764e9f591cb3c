import pytest

from tests.support import assert_case_matches


@pytest.mark.parametrize("name", ["zones-steady", "zones-inversion", "zones-posting"])
def test_case_matches(name, tmp_path):
    assert_case_matches(name, tmp_path)
