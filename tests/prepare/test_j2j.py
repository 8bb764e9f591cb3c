import gzip
from pathlib import Path

import numpy as np
import pytest

from jaxsearch.errors import InputError
from jaxsearch.prepare.publishers import j2j
from jaxsearch.prepare.publishers.j2j import read_j2j, sum_quarters

PUBLIC = Path(__file__).parents[3] / "shared/data/j2j"
needs_public = pytest.mark.skipif(not PUBLIC.is_dir(), reason="the public data are absent")

SYNTHETIC = """seasonadj,geography,year,quarter,agg_level,MainB,sMainB
U,00,2018,1,1,900,1
U,01,2018,1,1025,10,1
S,01,2018,1,1025,11,1
U,01,2018,1,1026,4,1
U,01,2018,2,1025,20,9
U,01,2018,3,1025,30,1
U,01,2018,4,1025,40,10
U,01,2019,1,1025,50,1
U,2,2018,1,1025,0,5
U,2,2018,2,1025,7,1
U,2,2018,3,1025,7,1
U,2,2018,4,1025,7,1
U,04,2018,1,1025,7,1
"""


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "j2j.csv"
    path.write_text(SYNTHETIC)
    return path


@needs_public
def test_national_files_agree():
    options = {"level": "nation", "years": [2018]}
    counts = read_j2j(PUBLIC / "j2j_us_sexage_2015on.csv.gz", ["EEHire", "ENSep"], **options)
    flows = read_j2j(PUBLIC / "led_j2jod_us_fsfs_2015on.csv.gz", ["EE"], by_origin=True, **options)
    assert len(counts) == len(flows) == 4
    assert sum_quarters(counts, [2018])["ENSep"].item() == pytest.approx(33.3e6, rel=2e-3)
    np.testing.assert_allclose(flows["EE"], counts["EEHire"], rtol=0.02)


@pytest.mark.parametrize(
    "encode", [str.encode, lambda text: gzip.compress(text.encode()), lambda t: t.encode("utf-16")]
)
def test_one_level_is_chosen_and_gaps_are_unknown(path, monkeypatch, encode):
    monkeypatch.setattr(j2j, "CHUNK_ROWS", 3)
    path.write_bytes(encode(SYNTHETIC))
    quarters = read_j2j([path, path], ["MainB"], level="state", years=[2018])
    assert list(quarters.index[quarters["distorted"]]) == [("01", 2018, 2)]
    totals = sum_quarters(quarters, [2018])["MainB"]
    assert totals.fillna(-1).to_dict() == {"01": 100, "02": -1, "04": -1}


@pytest.mark.parametrize(
    ("old", "new", "options", "message"),
    [
        ("", "", {"level": "metro"}, "no metro totals with agg_level 3073; it has 1, 1025, 1026"),
        ("", "", {"years": [2018, 2020]}, "year 2020; it has 2018, 2019"),
        ("", "", {"by_origin": True}, "no column geography_orig. Give a comma-separated J2JOD"),
        (",30,1", ",3O,1", {}, "line 7: MainB is '3O'"),
        (",30,1", ",30,8", {}, "line 7: sMainB is '8'"),
        ("S,01", "U,01", {}, "place 01, year 2018, quarter 1 appears twice"),
        (SYNTHETIC, "", {}, "not a J2J file"),
        (SYNTHETIC.partition("\n")[2], "", {}, "it has no rows"),
    ],
)
def test_errors(path, old, new, options, message):
    path.write_text(SYNTHETIC.replace(old, new))
    with pytest.raises(InputError, match=message):
        read_j2j(path, ["MainB"], **{"level": "state", "years": [2018]} | options)
