"""A user's names stay text in the outputs of every model."""

import json

import pandas as pd
import pytest

import jaxsearch
from tests.support import copy_case

NAME = r"=<i>$\frac{ & 5%_#, [x]"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "label"),
    [
        ("hedonic-survey", "city_size"),
        ("lifecycle-open", "estate"),
        ("sorting-cities", "B"),
        ("zones-inversion", "north"),
        ("commuting-hat", "low"),
        ("regions-small", "01"),
    ],
)
def test_markup_and_formulas_in_a_name_stay_text(case, label, tmp_path):
    config = copy_case(case, tmp_path)
    config.write_text(config.read_text().replace(f'"{label}"', json.dumps(NAME)))
    for path in tmp_path.glob("*.csv"):
        cells = pd.read_csv(path, dtype=str, keep_default_na=False, header=None)
        cells.replace(label, NAME).to_csv(path, index=False, header=False)
    tables = jaxsearch.run(config, out := tmp_path / "out", progress=False).tables
    assert any((table == NAME).any(axis=None) for table in tables.values())
    page = (out / "report.html").read_text()
    assert "<i>" not in page and "&lt;i&gt;" in page
    assert not any(r"$\frac" in path.read_text() for path in out.rglob("*.tex"))
    for path in out.rglob("*.csv"):
        cells = pd.read_csv(path, dtype=str, keep_default_na=False, header=None)
        assert not cells.map(lambda cell: cell.startswith("=")).any(axis=None), path
