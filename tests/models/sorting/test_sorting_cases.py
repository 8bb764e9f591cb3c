
from tests.support import assert_case_matches


def test_the_one_location_economy_matches(tmp_path):
    results = assert_case_matches("sorting-lise-robin", tmp_path)
    assert not results.warnings
