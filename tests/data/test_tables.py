import gzip
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxsearch.bounds import NON_NEGATIVE
from jaxsearch.data.tables import Column, Schema, Source, read_table
from jaxsearch.errors import InputError

CITIES = Schema(
    (
        Column("city", "id"),
        Column("employed", bounds=NON_NEGATIVE),
        Column("mean_wage", blank=True),
        Column("latitude", required=False),
    ),
    key=("city",),
)
COVARIATES = replace(CITIES, extra=True)
SPELLS = Schema((Column("worker", "id"), Column("start", "date"), Column("end", "date", blank=True)))
HEAD = "city,employed,mean_wage\n"
CLEAN = HEAD + "01,1200,21500.5\n2A,35,\nNA,0,18000.25\nSète,1234567,0.1\n"
EXPECTED = pd.DataFrame(
    {
        "city": ["01", "2A", "NA", "Sète"],
        "employed": [1200.0, 35.0, 0.0, 1234567.0],
        "mean_wage": [21500.5, np.nan, 18000.25, 0.1],
    }
)


@pytest.fixture
def read(tmp_path):
    def read(content, schema=CITIES, **options):
        path = tmp_path / "cities.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(Source(path, **options), schema, "cities")

    return read


def assert_expected(table):
    pd.testing.assert_frame_equal(table.frame.reset_index(drop=True), EXPECTED, check_exact=True)


SPELLINGS = {
    **{encoding: CLEAN.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "padding": CLEAN.replace(",", " , "),
    "trailing delimiter": HEAD + CLEAN.removeprefix(HEAD).replace("\n", ",\n"),
    "headers": CLEAN.replace(HEAD, ' CITY ,Employed,"Mean\nWage"\n'),
    "title": '"Table 1, by city\nsep=;\n\n' + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,\n  \n"),
    "footer": CLEAN + "Total,1235802,\n\nProvisional figures\nSource: synthetic, 2019, table 4, page 2\n",
    "missing marker": CLEAN.replace("35,", "35,N/A"),
    "decimal commas": "city;employed;mean_wage\n01;1.200;21.500,5\n2A;35;\nNA;0;18 000,25\nSète;1.234.567;0,1",
    "thousands": CLEAN.replace("1200", '"1,200"').replace("21500.5", '"$21,500.5"'),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings_give_the_same_table(read, spelling):
    assert_expected(read(SPELLINGS[spelling]))


@pytest.mark.parametrize(("suffix", "package"), [("parquet", "pyarrow"), ("xlsx", "openpyxl"), ("dta", "pandas")])
def test_formats_give_the_same_table(tmp_path, suffix, package):
    pytest.importorskip(package)
    path, frame = tmp_path / f"cities.{suffix}", EXPECTED.set_index("city")
    {"parquet": frame.to_parquet, "xlsx": frame.to_excel, "dta": frame.to_stata}[suffix](path)
    assert_expected(read_table(path, CITIES, "cities"))
    path.write_bytes(path.read_bytes()[:150])
    with pytest.raises(InputError, match="cannot be read as"):
        read_table(path, CITIES, "cities")


def test_published_xls_workbook():
    pytest.importorskip("xlrd")
    path = Path(__file__).parents[3] / "shared/data/us-counties/czlma903.xls"
    if not path.exists():
        pytest.skip("the public data are absent")
    table = read_table(path, Schema((Column("cz90", "id"),)), "zones")
    assert (len(table.frame), table.frame["cz90"].nunique()) == (3141, 741)


def test_sheets(tmp_path):
    pytest.importorskip("openpyxl")
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"About": ["Synthetic"]}).to_excel(book, sheet_name="notes")
        EXPECTED.to_excel(book, sheet_name="2018", startrow=3, startcol=1, index=False)
        EXPECTED.head(1).to_excel(book, sheet_name="2019", index=False)
    with pytest.raises(InputError, match='sheet = "2018"'):
        read_table(path, CITIES, "cities")
    table = read_table(Source(path, sheet="2018"), CITIES, "cities")
    assert_expected(table)
    assert list(table.frame.index) == [5, 6, 7, 8]


def test_missing_package_says_what_to_install(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match="pip install openpyxl"):
        read(b"PK\x03\x04")


def test_dataframe_is_checked_and_left_alone():
    frame = pd.DataFrame({"City": [75.0, 13.0], "employed": pd.array([1, 2], "Int64"), "mean_wage": [None, "3.5"]})
    before = frame.copy()
    table = read_table(frame, CITIES, "cities")
    assert table.frame.fillna(-1).to_numpy().tolist() == [["75", 1.0, -1.0], ["13", 2.0, 3.5]]
    pd.testing.assert_frame_equal(frame, before)
    with pytest.raises(InputError, match="the cities table, line 2: employed is inf"):
        read_table(frame.assign(employed=[1, np.inf]), CITIES, "cities")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "cities.csv is empty"),
        (HEAD, "no rows"),
        ("ville,employed,mean_wage\na,1,2", r"no column 'city'.*\n.*columns = \{ city ="),
        ("city,employed,Employed,mean_wage\na,1,1,2", "2 columns are named 'employed'"),
        ("city,employed,mean_wage,lattitude\na,1,2,3", "'lattitude' is not known. Did you mean 'latitude'"),
        ("Title\n\n" + HEAD + "a,1,2\n\nb,1O,2", "line 6: employed '1O' is not a number"),
        (HEAD + '"a\nb",1,2\nc,-4,2', "line 4: employed is -4, but it must be at least 0"),
        (HEAD + "a,1_0,2", "'1_0' is not a number"),
        (HEAD + "a,NA,2", "line 2: employed is missing"),
        (HEAD + "a,1,2\n,1,2", "line 3: city is blank"),
        (HEAD + "a,1,2\nb,1,2\na ,1,2", "line 4: city 'a' is already on line 2"),
        (HEAD + "a,1,2\nNew York", "line 3: employed is blank"),
        (HEAD + "a,1,2\nb,1,234,2", "line 3: there are more cells"),
        (HEAD + "a,1,2\n" * 150 + "b,1,234,2\n" + "a,1,2\n" * 150, "line 152: there are more cells"),
        (HEAD + 'a,1,2\n"b,1,2\nc,1,2', "line 3: a quotation mark"),
        (HEAD + '"a,1,2\nb",1,2', "line 2: a quotation mark"),
        ("city;employed;mean_wage\na;1.234;2", r"line 2: employed '1.234' could be 1.234 or 1234.\n.*decimal ="),
        ("city;employed;mean_wage\na;1,234;2,345\nb;1.5;2", "'1,234' could be 1234 or 1.234"),
        (HEAD + 'a,"1,234",2', "could be 1234 or 1.234"),
        (HEAD + 'a,1.234,2\nb,"1,5",2', "line 3: employed '1,5' is not a number. Use one decimal mark"),
        (CLEAN.encode() + b"N\xeemes,1,2", "line 6: this is not UTF-8"),
        (gzip.compress(CLEAN.encode())[:-9], "incomplete gzip"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "bytes",
)
def test_errors_name_the_place(read, content, message):
    with pytest.raises(InputError, match=message) as error:
        read(content)
    assert str(error.value).startswith("cities.csv")
    assert str(error.value).count("\n") <= 1


def test_missing_file_suggests_its_neighbour(tmp_path):
    (tmp_path / "cities.csv").touch()
    with pytest.raises(InputError, match=r"does not exist. Did you mean 'cities.csv'"):
        read_table(tmp_path / "citeis.csv", CITIES, "cities")


def test_settings(read):
    content = "ville;employed;mean_wage;altitude\nŁódź;1.234;2;200".encode("cp1250")
    table = read(content, columns={"city": "Ville", "latitude": ""}, decimal=",", encoding="cp1250")
    assert table.frame.to_numpy().tolist() == [["Łódź", 1234.0, 2.0]]
    with pytest.raises(InputError, match="Did you mean 'city'"):
        read(CLEAN, columns={"cty": "city"})


def test_footers_are_reported_and_data_rows_kept(read, caplog):
    table = read(CLEAN + "#5,1,2\n#6,3,\nNote: synthetic")
    assert list(table.frame["city"])[-2:] == ["#5", "#6"]
    assert "footer from line 8" in caplog.text


def test_covariates(read):
    text = ",city,employed,mean_wage,Same Region,label,coast\n0,a,1,2,1,x,TRUE\n1,b,1,2,0.5,y,false\n2,c,1,2,7,z,TRUE"
    assert list(read(text).frame) == ["city", "employed", "mean_wage"]
    assert read(text, COVARIATES).frame.iloc[:, 3:].to_dict("list") == {"same_region": [1, 0.5, 7], "coast": [1, 0, 1]}
    for typo, message in (("O.5", "'O.5' is not a number"), ("", "is blank")):
        with pytest.raises(InputError, match=f"line 3: same_region {message}"):
            read(text.replace("0.5", typo), COVARIATES)


@pytest.mark.parametrize(
    "spelling", ["%Y-%m-%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d%b%Y", "%a %B %d %Y", "%Y/%m/%d 12:00 AM"]
)
def test_date_spellings(read, spelling):
    start, end = pd.Timestamp("2024-02-01"), pd.Timestamp("2024-03-31")
    frame = read(f"worker,start,end\n1,{start:{spelling}},{end:{spelling}}\n2,{end:{spelling}},", SPELLS).frame
    assert list(frame["start"]) == [start, end]
    assert list(frame["end"]) == [end, pd.NaT]
    assert read_table(frame, SPELLS, "spells").frame.to_dict("list") == frame.to_dict("list")


def test_doubtful_dates(read):
    text = "worker,start,end\n1,01/02/2024,"
    with pytest.raises(InputError, match=r"line 2: start '01/02/2024' could be 2024-02-01 or 2024-01-02.\n.*date_form"):
        read(text, SPELLS)
    assert read(text, SPELLS, date_format="%m/%d/%Y").frame["start"].item() == pd.Timestamp("2024-01-02")
    for bad in ("2024-02-30", "13/02/24", "43480"):
        with pytest.raises(InputError, match=f"'{bad}' is not a date"):
            read(text.replace("01/02/2024", bad), SPELLS)


def test_an_accent_is_one_name_however_it_is_encoded(read):
    with pytest.raises(InputError, match="line 3"):
        read(HEAD + "S\u00e8te,1,2\nSe\u0300te,1,2")


def test_codes(read):
    table = read(HEAD + "Lyon,1,2\n1,1,2")
    assert list(table.codes("city", ["1", "x", "Lyon"], "places.csv")) == [2, 0]
    with pytest.raises(InputError, match=r"line 3: city '1' is not in places.csv. Did you mean '01'.*leading zeros"):
        table.codes("city", ["Lyon", "01"], "places.csv")
    with pytest.raises(InputError, match=r"line 2: .* Did you mean 'Lyons'"):
        table.codes("city", ["Lyons", "1"], "places.csv")


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(
    rows=st.dictionaries(
        st.text("01ANaé ;#'\"-.", min_size=1, max_size=6).map(str.strip).filter(lambda x: x and not re.match("'+-", x)),
        st.floats(allow_nan=False, allow_infinity=False),
        min_size=1,
        max_size=8,
    ),
    marks=st.sampled_from([",.", ";,", "\t.", "|,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_round_trip(tmp_path_factory, rows, marks, encoding):
    path = tmp_path_factory.getbasetemp() / "round-trip.csv"
    frame = pd.DataFrame({"city": list(rows), "employed": 1.0, "mean_wage": list(rows.values())})
    frame.to_csv(path, index=False, sep=marks[0], decimal=marks[1], encoding=encoding)
    table = read_table(Source(path, decimal=marks[1], missing=(), codes="text"), CITIES, "cities")
    pd.testing.assert_frame_equal(table.frame.reset_index(drop=True), frame, check_exact=True)


def test_reading_does_not_import_jax():
    code = "import sys, jaxsearch.data.tables; print('jax' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
