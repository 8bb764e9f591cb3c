import shutil

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsearch
from jaxsearch.cli import main
from jaxsearch.prepare.synthetic.regions import synthetic_country
from tests import support

CODES = [f"{code:05}" for code in (1001, 1002, 2000, 5111, 9162, 11000, 12051, 16063)]
DATA = synthetic_country(len(CODES))


@pytest.fixture
def folder(tmp_path):
    """Synthetic counties in the toolkit's layout. The rents have lost their leading zeros, and are in another order."""
    pd.DataFrame(DATA.workers.T, CODES, CODES).to_csv(tmp_path / "commuting_wide.csv.gz", index_label="county_id_work")
    metres = pd.DataFrame(1000 * DATA.distance_km, CODES, CODES)
    metres.to_csv(tmp_path / "distance_matrix.csv", index_label="region_id_imp")
    labor = {
        "region_name": [f"Kreis {x}, Süd" for x in CODES],
        "region_id": CODES,
        "median_income_workplace": DATA.wage,
    }
    pd.DataFrame(labor).to_csv(tmp_path / "labor_tidy.csv", index=False)
    rents = pd.DataFrame({"county_id": list(map(int, CODES)), "rentindex": DATA.housing_price})
    rents[::-1].to_csv(tmp_path / "house_prices.csv", index=False)
    return tmp_path


def test_the_wide_files_give_the_same_model_as_their_arrays(folder):
    assert main(["prepare", "germany", str(folder), "--out", str(folder / "out")]) == 0
    found, expected = jaxsearch.load_model(folder / "out/config.toml"), jaxsearch.Regions(*DATA)
    assert found.locations == tuple(CODES) and not np.allclose(DATA.workers, DATA.workers.T)
    for name in (*found.domains(), "distance_km"):
        assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-9)


def test_a_missing_file_is_named(folder, capsys):
    (folder / "house_prices.csv").unlink()
    assert main(["prepare", "germany", str(folder), "--out", str(folder / "out")]) == 2
    assert "lacks house_prices.csv" in capsys.readouterr().err


@pytest.mark.slow
def test_the_published_files_give_the_toolkits_results(tmp_path, monkeypatch):
    data = support.public_data("germany")
    if not (case := data.parents[1] / "cases" / "regions-germany").is_dir():
        pytest.skip("the toolkit's results are absent")
    assert main(["prepare", "germany", str(data), "--out", str(tmp_path / "germany")]) == 0
    shutil.copytree(case / "expected", tmp_path / "germany/expected")
    shutil.copy(case / "check.toml", tmp_path / "germany")
    monkeypatch.setattr(support, "CASES", tmp_path)
    support.assert_case_matches("germany", tmp_path / "out")
