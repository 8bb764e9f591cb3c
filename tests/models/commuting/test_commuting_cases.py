import pytest

from tests.support import assert_case_matches


@pytest.mark.parametrize("name", ["commuting-levels", "commuting-hat", "commuting-estimate"])
def test_case(name, tmp_path):
    results = assert_case_matches(name, tmp_path)
    assert any("floor" in warning and "baseline" in warning for warning in results.warnings) == (
        name == "commuting-hat"
    )
