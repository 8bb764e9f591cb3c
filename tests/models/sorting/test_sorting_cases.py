import numpy as np
import pytest

import jaxsearch
from tests.support import assert_case_matches, copy_case


def test_lise_and_robins_economy_matches(tmp_path):
    results = assert_case_matches("sorting-lise-robin", tmp_path)
    report = (tmp_path / "report.html").read_text()
    assert not results.warnings
    assert all(text in report for text in ("Matching sets", "Beveridge curve", "The simulation is exact"))


@pytest.mark.slow
def test_the_cycle_in_three_locations_matches_with_rows_in_any_order(tmp_path):
    results = assert_case_matches("sorting-cycle", tmp_path / "first")
    assert not results.warnings
    config = copy_case("sorting-cycle", tmp_path / "reversed")
    for path in config.parent.glob("*.csv"):
        header, *rows = path.read_text().splitlines()
        path.write_text("\n".join([header, *rows[::-1]]))
    again = jaxsearch.run(config, tmp_path / "second", progress=False)
    for name in ("locations", "flows", "series"):
        assert again.tables[name].equals(results.tables[name])


@pytest.mark.slow
def test_cities_with_spillovers_match(tmp_path):
    results = assert_case_matches("sorting-cities", tmp_path)
    np.testing.assert_allclose(results.tables["stability"]["conditions_eigenvalue"][0], 0.32, atol=0.005)
    assert any("boom/transition ends far" in text and "19%" in text for text in results.warnings)
    assert "Impulse response" in (tmp_path / "report.html").read_text()
