from tests.support import assert_case_matches


def test_reference_case(tmp_path):
    results = assert_case_matches("hedonic-survey", tmp_path)
    assert not results.tables["admissibility"]["households_failing"].any()
