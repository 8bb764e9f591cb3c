"""One place never becomes two, and a missing value never becomes a place."""

import numpy as np
import pandas as pd
import pytest

import jaxsearch
from jaxsearch.data.tables import Column, Schema, Source, read_table
from jaxsearch.errors import InputError
from tests.support import copy_case, edit_table


def read(cells, blank=True, **options):
    source = Source(pd.DataFrame({"area": cells}), **options)
    return list(read_table(source, Schema((Column("area", "id", blank=blank),)), "panel").frame["area"].fillna(""))


@pytest.mark.parametrize("marker", ["NA", ".", "#N/A", "NaN", "NULL", ".b", "<NA>", "#REF!", "#NULL!", "#NV"])
@pytest.mark.parametrize("others", [["01001", "2A004"], ["Paris", "Lyon"]])
def test_a_marker_is_a_missing_value_and_is_counted(marker, others, caplog):
    assert read([*others, marker, marker]) == [*others, "", ""]
    assert f"area is {marker!r} in 2 of 4 rows, which is read as a missing value" in caplog.text


def test_a_marker_among_codes_is_refused_where_no_value_may_be_missing():
    with pytest.raises(InputError, match=r"line 2: area is missing \('NA'\).*missing = \[\]"):
        read(["01001", "NA"], blank=False)


def test_namibia_is_a_country_with_a_warning_until_the_user_confirms_it(caplog):
    assert read(["1", "NA"], missing=[]) == ["1", "NA"]
    assert read(["ZA", "NA", "-9"], missing=["-9"]) == ["ZA", "NA", ""]
    assert read(["Nan", "Phrae", "none"]) == ["Nan", "Phrae", "none"]
    assert caplog.text == ""
    assert read(["ZA", "NA", "."]) == ["ZA", "NA", ""]
    assert "'NA' in 1 of 3 rows, which is read as a name" in caplog.text


@pytest.mark.parametrize(
    ("cells", "merged"),
    [
        (["01001", "7", "1001"], ["01001", "7", "01001"]),
        (["1001.0", "7.0", "1001"], ["1001", "7", "1001"]),
        (["1001.0", "2A", "01001"], ["01001", "2A", "01001"]),
        (["1e+05", "7", "100000"], ["100000", "7", "100000"]),
        (["01001", "7", 1001], ["01001", "7", "01001"]),
    ],
)
def test_one_number_in_two_spellings_needs_a_decision(cells, merged):
    with pytest.raises(InputError, match=r"line 3: area .* on line 1 are one number written in two ways"):
        read(cells)
    assert read(cells, codes="numbers") == merged
    assert read(cells, codes="text") == list(map(str, cells))


def test_codes_that_differ_are_kept_as_typed():
    cells = ["01", "10", "100", "1.1", "1.10", "1E3", "1000", "9" * 40, "9" * 39 + "8", "0" + "9" * 39 + "7"]
    assert read(cells) == cells


@pytest.mark.parametrize("cells", [[1.0, 2.0**60], np.float32([1, 20_000_001]), ["1", "4.40070E+14"]])
def test_codes_that_have_lost_digits_are_refused(cells):
    with pytest.raises(InputError, match=r"line 2: .* different codes may have become one"):
        read(cells)


@pytest.mark.parametrize("spelling", ["0{}", "{}.0"])
def test_areas_that_the_panel_spells_otherwise_are_not_dropped_as_unknown(spelling):
    rows = [(w, year, str(1 + (w + year) % 3), w + year % 2 * w / 7) for w in range(9) for year in range(3)]
    panel = pd.DataFrame(rows, columns=["worker", "year", "area", "log_wage"])
    areas = pd.DataFrame({"area": ["1", "2", spelling.format(3)], "size": [1.0, 2.0, 4.0]})
    stage = {"second_stage": [{"name": "ols", "regressors": ["size"]}]}
    with pytest.raises(InputError, match=r"line 3: area .* Did you mean '3'"):
        jaxsearch.estimate_wages(panel, areas=areas, params={"missing_values": "drop"}, estimate=stage)


@pytest.mark.parametrize(
    ("case", "table", "column"),
    [
        ("mobility-given", "cities", "city"),
        ("commuting-hat", "locations", "location"),
        ("sorting-cities", "locations", "location"),
        ("hedonic-survey", "households", "household"),
        ("lifecycle-open", "neighbourhoods", "neighbourhood"),
        ("zones-steady", "locations", "market"),
        ("border-designs", "counties", "state"),
    ],
)
def test_no_model_takes_a_dot_for_a_place(case, table, column, tmp_path):
    config = copy_case(case, tmp_path)
    edit_table(config, table, lambda frame: frame.assign(**{column: [".", *frame[column][1:]]}))
    with pytest.raises(InputError, match=rf"line 2: {column} is missing \('.'\)"):
        jaxsearch.check(config)


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
def test_a_config_is_decoded_as_a_table_is(encoding, tmp_path):
    config = copy_case("border-designs", tmp_path)
    config.write_bytes(f"# Sète\n{config.read_text()}".replace("\n", "\r\n").encode(encoding))
    guesses = [warning for warning in jaxsearch.check(config).warnings if "read as Windows-1252" in warning]
    assert len(guesses) == (encoding == "cp1252")


def test_an_identifier_may_be_made_of_several_columns():
    frame = pd.DataFrame({"State": ["1", "11", "1", "1"], "county": ["11", "1", None, "NA"], "area": 5.0})
    source = Source(frame, {"area": ["state", "county"]})
    areas = read_table(source, Schema((Column("area", "id", blank=True),)), "panel").frame["area"]
    assert list(areas.fillna("")) == ["1-11", "11-1", "", ""]


@pytest.mark.parametrize(
    "code", ["1.23456789012346e+17", "1.2345678901234568e+17", "1.2345678901234568e+16", "9007199254740994.0"]
)
def test_a_long_code_that_r_or_pandas_wrote_as_a_float_is_refused(code):
    with pytest.raises(InputError, match=r"line 2: area .* too short for its digits"):
        read(["17", code])
    assert read(["440070001001000.0", "#6", "C++"]) == ["440070001001000.0", "#6", "C++"]


def test_a_long_code_that_excel_stored_as_a_number_is_refused(tmp_path):
    pytest.importorskip("openpyxl")
    pd.DataFrame({"area": [440070001001000, 123456789012345678]}).to_excel(tmp_path / "panel.xlsx", index=False)
    with pytest.raises(InputError, match=r"line 3: area .* too short for its digits"):
        read_table(tmp_path / "panel.xlsx", Schema((Column("area", "id"),)), "panel")
