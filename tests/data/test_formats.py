"""Archives, and the files of Stata, R, SAS and SPSS."""

import bz2
import gzip
import io
import lzma
import struct
import zipfile

import numpy as np
import pandas as pd
import pytest
from pandas.io.sas import sas_constants

from jaxsearch.data.tables import Column, Schema, Source, read_table
from jaxsearch.errors import InputError

PANEL = Schema((Column("area", "id", blank=True), Column("year"), Column("wage", blank=True)))
FRAME = pd.DataFrame({"area": ["01", "Sète", "2A"], "year": [2015.0, 2016.0, 2017.0], "wage": [1.5, np.nan, 0.1]})
CSV = FRAME.to_csv(index=False).encode()


@pytest.fixture
def read(tmp_path):
    def read(content, schema=PANEL, **options):
        (path := tmp_path / "download").write_bytes(content)
        return read_table(Source(path, **options), schema, "panel").frame.reset_index(drop=True)

    return read


def zipped(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def stata(frame, **options):
    frame.to_stata(buffer := io.BytesIO(), write_index=False, **options)
    return buffer.getvalue()


def saved(kind, frame, path):
    if kind in ("feather", "parquet", "excel"):
        pytest.importorskip("openpyxl" if kind == "excel" else "pyarrow")
        getattr(frame, f"to_{kind}")(path := path.with_suffix(".xlsx"))
    elif kind.startswith("dta"):
        return stata(frame, version=int(kind[3:]))
    elif kind in ("rds", "rda"):
        rdata, frame = pytest.importorskip("rdata"), frame.astype({"area": object})
        content = frame if kind == "rds" else {"count": 3, "sizes": frame[["year"]], "workers": frame}
        getattr(rdata, f"write_{kind}")(path, content, compression="gzip" if kind == "rds" else "xz")
    else:
        getattr(pytest.importorskip("pyreadstat"), f"write_{kind}")(frame, path)
    return path.read_bytes()


@pytest.mark.parametrize("kind", ["feather", "parquet", "excel", "dta114", "dta118", "rds", "rda", "sav", "xport"])
def test_a_format_is_known_by_its_content_alone_or_in_an_archive(read, kind, tmp_path):
    content = saved(kind, FRAME, tmp_path / "file")
    for packed in (content, zipped({"2019/table.csv": content}), bz2.compress(content), lzma.compress(content)):
        pd.testing.assert_frame_equal(read(packed), FRAME, check_exact=True)
    with pytest.raises(InputError, match=r"cannot be read as|damaged or incomplete"):
        read(content[:110])


def test_text_under_the_name_of_another_format_is_text(tmp_path):
    (tmp_path / "panel.dta").write_bytes(CSV)
    assert list(read_table(tmp_path / "panel.dta", PANEL, "panel").frame["year"]) == [2015, 2016, 2017]


def test_an_archive_yields_its_table_among_documentation(read, caplog):
    members = {
        "README.txt": "area, year, wage\nare the columns",
        "guide.pdf": "%PDF-1.4",
        "__MACOSX/data/._t.csv.gz": b"\0\5\x16\7",
        "variables.csv": "code;libellé\narea;zone".encode("cp1252"),
        "data/t.csv.gz": gzip.compress(CSV),
    }
    pd.testing.assert_frame_equal(read(zipped(members)), FRAME)
    pd.testing.assert_frame_equal(read(zipped({"guide.pdf": "%PDF-", "promissory_notes.csv": CSV})), FRAME)
    assert caplog.text == ""


def test_rival_members_are_never_chosen_between(read):
    archive = zipped({"a/2018.csv": CSV, "a/2019.csv": CSV.replace(b"1.5", b"7")})
    with pytest.raises(InputError, match=r'a/2018.csv, a/2019.csv could be .* member = "a/2018.csv"'):
        read(archive)
    assert read(archive, member="2019.csv")["wage"][0] == 7
    with pytest.raises(InputError, match=r"no member 'a/2091.csv'"):
        read(archive, member="a/2091.csv")
    with pytest.raises(InputError, match=r"download, t.csv, line 2: wage 'x'"):
        read(zipped({"t.csv": CSV.replace(b"1.5", b"x")}))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"%PDF-1.7\n", "is a PDF document"),
        (b"7z\xbc\xaf\x27\x1c", "is a 7-Zip archive"),
        (b"\n<!DOCTYPE html><p>Access denied", "is a web page"),
        (gzip.compress(b'[{"area": 1}]'), "is a JSON document"),
        (zipped({"META-INF/manifest.xml": ""}), "is an OpenDocument file"),
        (zipped({"guide.pdf": "%PDF-"}), "holds only guide.pdf"),
        (zipped({}), "holds no file"),
        (zipped({"t.csv": CSV})[:-30], "incomplete zip file"),
    ],
    ids=range(8),
)
def test_what_cannot_be_read_is_named(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize("kind", ["parquet", "feather"])
def test_long_integers_stay_exact_beside_nulls(read, kind):
    pa = pytest.importorskip("pyarrow")
    table = pa.table({"area": [2**62 + 1, None, 2**62 + 2], "year": [1, 2, 3], "wage": [1, None, 2]})
    getattr(pytest.importorskip(f"pyarrow.{kind}"), "write_table" if kind == "parquet" else "write_feather")(
        table, buffer := io.BytesIO()
    )
    assert list(read(buffer.getvalue())["area"].fillna("")) == [str(2**62 + 1), "", str(2**62 + 2)]


def r_frame(**columns):
    """Serialise a data frame as R does. Each column is its values and its attributes."""

    def vector(values, attributes=None):
        kind = {str: 16, int: 13, float: 14, tuple: 19}[type(values[0])]
        head = struct.pack(">ii", kind | (0x300 if attributes else 0), len(values))
        item = {16: text, 13: struct.Struct(">i").pack, 14: struct.Struct(">d").pack, 19: lambda x: vector(*x)}[kind]
        tags = (struct.pack(">ii", 0x402, 1) + text(k) + vector(*v) for k, v in (attributes or {}).items())
        return head + b"".join(map(item, values)) + (b"".join(tags) + struct.pack(">i", 254) if attributes else b"")

    def text(value):
        return struct.pack(">ii", 0x8009, len(value.encode())) + value.encode()

    rows = len(next(iter(columns.values()))[0])
    classes = ["tbl_df", "tbl", "data.frame"]
    about = {"names": (list(columns),), "class": (classes,), "row.names": ([-(2**31), -rows],)}
    return gzip.compress(b"X\n" + struct.pack(">iii", 2, 0x40300, 0x20300) + vector(list(columns.values()), about))


def test_the_classes_of_r(read):
    pytest.importorskip("rdata")
    bits = np.array([2**60 + 1, -(2**63)]).view(float).tolist()
    content = r_frame(
        worker=(bits, {"class": (["integer64"],)}),
        area=([2, -(2**31)], {"levels": (["Lyon", "Sète"],), "class": (["factor"],)}),
        start=([19753.0, float("nan")], {"class": (["Date"],)}),
        end=([1706655600.0, 0.0], {"class": (["POSIXct", "POSIXt"],), "tzone": (["Europe/Paris"],)}),
        age=(
            [30.0, 90.0],
            {"labels": ([90.0], {"names": (["90 or more"],)}), "class": (["haven_labelled", "double"],)},
        ),
    )
    ids, days = (Column(x, "id", blank=True) for x in ("worker", "area")), ("start", "end")
    frame = read(content, Schema((*ids, *(Column(x, "date", blank=True) for x in days), Column("age"))))
    day = pd.Timestamp("2024-01-31")
    assert frame.iloc[0].tolist() == [str(2**60 + 1), "Sète", day, day, 30]
    assert frame.iloc[1].isna().tolist() == [True, True, True, False, False]


@pytest.mark.parametrize(
    ("unit", "days", "numbers"),
    [
        ("ty", ["2015-01-01", "2016-01-01"], [2015, 2016]),
        ("tq", ["2015-04-01", "2016-04-01"], [2015, 2016]),
        ("tq", ["2015-01-01", "2015-04-01"], [220, 221]),
        ("tm", ["1959-11-01", "1959-12-01"], [-2, -1]),
        ("th", ["2015-07-01", "2016-01-01"], [2015, 2016]),
        ("tw", ["2015-01-08", "2016-01-01"], None),
        ("td", ["2015-03-17", "1950-02-01"], None),
        ("tc", ["2015-03-17 10:30", "2016-01-01 00:00"], None),
    ],
)
def test_stata_dates_are_dates_or_periods_as_the_column_needs(read, caplog, unit, days, numbers):
    content = stata(pd.DataFrame({"year": pd.to_datetime([*days, None])}), convert_dates={"year": unit})
    assert list(read(content, Schema((Column("year", "date", blank=True),)))["year"]) == [*pd.to_datetime(days), pd.NaT]
    if numbers:
        np.testing.assert_array_equal(read(content, Schema((Column("year", blank=True),)))["year"], [*numbers, np.nan])
        assert ("numbered from 1960" in caplog.text) == (numbers[0] < 2015)


CODED = pd.DataFrame({"area": [1, 2, 3, 4], "year": [1, 2, 1, 2], "wage": [10, 99, 20, 99]})
LABELS = {
    "area": {1: "Springfield", 2: "Springfield", 3: "Salem"},
    "year": {1: "2015", 2: "2016"},
    "wage": {99: "99 or more"},
}


@pytest.mark.parametrize("package", ["stata", "spss"])
def test_value_labels_name_identifiers_and_leave_amounts_alone(read, caplog, tmp_path, package):
    content = stata(CODED, value_labels=LABELS)
    if package == "spss":
        pytest.importorskip("pyreadstat").write_sav(CODED, tmp_path / "file", variable_value_labels=LABELS)
        content = (tmp_path / "file").read_bytes()
    assert read(content).to_dict("list") == {
        "area": ["Springfield (1)", "Springfield (2)", "Salem", "4"],
        "year": [2015, 2016, 2015, 2016],
        "wage": [10, 99, 20, 99],
    }
    assert "99 ('99 or more', 2 rows)" in caplog.text
    assert list(read(content, value_labels=False)["area"]) == ["1", "2", "3", "4"]


def test_encoded_numbers_with_a_worded_label_are_not_taken_for_their_codes(read):
    with pytest.raises(InputError, match="line 2: year '2016 or later' is not a number, as other labels are"):
        read(stata(CODED, value_labels={"year": {1: "2015", 2: "2016 or later"}}))


def test_a_labelled_category_is_no_covariate(read):
    content = stata(CODED, value_labels={"year": {1: "north", 2: "south"}, "wage": {10: "10 or less"}})
    assert list(read(content, Schema((Column("area", "id"),), extra=True))) == ["area", "wage"]


def test_extended_missing_values_are_missing(read):
    content = stata(CODED.assign(area=np.int32([1, 2, 3, 12345678]), wage=[1.0, 2.0, 3.0, 0.123]))
    # The bytes of .a in a long, and of .z in a double.
    content = content.replace(struct.pack("<i", 12345678), struct.pack("<i", 2147483622))
    content = content.replace(struct.pack("<d", 0.123), struct.pack("<Q", 0x7FE01A0000000000))
    for frame in (read(content), read(b"area,year,wage\n1,1,1\n2,2,2\n3,1,3\n.a,2,.z")):
        assert frame.fillna({"area": "", "wage": 0})[["area", "wage"]].to_numpy().tolist()[2:] == [["3", 3], ["", 0]]


def test_the_code_page_of_an_old_stata_file_is_declared_or_else_a_guess_that_is_reported(read, caplog):
    content = stata(FRAME.assign(area=["01", "Łódź".encode("cp1250").decode("latin-1"), "2A"]), version=114)
    assert read(content, encoding="cp1250")["area"][1] == "Łódź"
    assert caplog.text == ""
    assert read(content)["area"][1] == "£ódŸ"
    assert "code page is a guess" in caplog.text


def test_the_other_files_of_spss_and_a_damaged_one_of_sas(read, tmp_path):
    pyreadstat, frame = pytest.importorskip("pyreadstat"), FRAME.assign(area=["01", "Sete", "2A"])
    pyreadstat.write_por(frame, tmp_path / "portable")
    pyreadstat.write_sav(frame, tmp_path / "compressed", compress=True)
    for name in ("portable", "compressed"):
        pd.testing.assert_frame_equal(read((tmp_path / name).read_bytes()), frame)
    with pytest.raises(InputError, match="cannot be read as a SAS data set"):
        read(sas_constants.magic + bytes(300))
