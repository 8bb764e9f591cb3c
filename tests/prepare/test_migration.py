"""`prepare migration`, and the US illustration from publishers' files. Only the last two tests use real ones."""

import tomllib
import zipfile
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from jaxsearch.cli import main, source_parser
from jaxsearch.errors import InputError
from jaxsearch.prepare.mobility.us_states import prepare_us_states
from tests.support import public_data

CODES = ["01", "02", "2A", "04"]
MOVERS = pd.DataFrame(10.0 * np.arange(1, 17).reshape(4, 4), CODES, CODES)
PLACES = pd.DataFrame({"place": CODES, "labor_force": [11e3, 22e3, 33e3, 44e3], "unemployed": [1e3, 2e3, 3e3, 4e3]})
PLACES = PLACES.assign(name=["Ain", "Aisne", "Corse", "Alpes"], latitude=[46, 49, 42, 44], longitude=[5, 3, 9, 6])
WAGES = pd.DataFrame({"place": CODES, "p25": 20_000, "Median": [30e3, 31e3, 32e3, 33e3], "p75": 40_000})
FILES = "--movers movers.csv --places places.csv --wages wages.csv"
STATES = {"01": "Alabama", "02": "Alaska", "11": "District of Columbia"}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    long_movers().to_csv("movers.csv", index=False)
    PLACES.to_csv("places.csv", index=False)
    WAGES.to_csv("wages.csv", index=False)


def long_movers():
    return MOVERS.stack().rename_axis(["origin", "destination"]).reset_index(name="movers")


def prepare(options=FILES, source="migration"):
    parsed = source_parser().parse_args([source, *options.split(), "--out", "out"])
    prepared = parsed.prepare(parsed)
    return prepared.tables, " ".join(tomllib.loads(prepared.config)["notes"])


def hires(tables):
    return tables["flows"].set_index(["origin", "destination"]).sum(axis=1, min_count=1)


def test_each_assumption_is_applied_and_stated():
    flags = {"hired-share": 0.8, "job-to-job-share": 0.25, "separation-rate": 0.15, "period": 2, "wage-scale": 1.5}
    flags |= {"minimum-wage": 999, "moving-cost": 777}
    tables, notes = prepare(FILES + "".join(f" --{flag} {value}" for flag, value in flags.items()))
    flows = tables["flows"].set_index(["origin", "destination"])
    assert_allclose(flows.loc["01", "02"], [20 * 0.4 * 0.75, 20 * 0.4 * 0.25])
    assert_allclose(flows.groupby("destination")["ue_moves"].sum()[CODES], 0.15 * np.array([1e4, 2e4, 3e4, 4e4]))
    assert tables["wages"].query("city == '2A'")["wage"].tolist() == [30_000, 48_000, 60_000]
    assert all(f"--{flag}" in notes and str(value) in notes for flag, value in flags.items())


def test_other_layouts_of_the_same_figures_give_the_same_tables():
    expected, _ = prepare()
    MOVERS.T.to_csv("matrix.csv", sep=";", decimal=",")
    unpadded = PLACES.assign(place=["1", "2", "2A", "4"], unemployment_rate=100 / 11)
    PLACES[["place", "name", "latitude", "longitude"]].to_csv("where.csv", index=False)
    unpadded[["place", "labor_force", "unemployment_rate"]].set_axis(["DEP", "ACT", "TX"], axis=1).to_csv("force.csv")
    long = WAGES.set_axis(["city", 0.25, 0.5, 0.75], axis=1).assign(city=PLACES["name"]).melt("city")
    years = pd.concat([long.assign(year=2020, value=1), long.assign(year=2021)])
    years.rename(columns={"variable": "quantile", "value": "wage"}).to_csv("long.csv", index=False)
    options = "--movers matrix.csv --places where.csv force.csv --wages long.csv --year 2021"
    options += " --columns place=DEP labor_force=ACT unemployment_rate=TX"
    with pytest.raises(InputError, match=r"--rows origin if each row .* --rows destination"):
        prepare(options)
    for name, table in prepare(f"{options} --rows destination")[0].items():
        assert_frame_equal(table.reset_index(drop=True), expected[name].reset_index(drop=True), check_dtype=False)


def test_whatever_is_left_out_or_unknown_is_counted_and_named():
    rows = long_movers().set_index(["origin", "destination"]).drop([("01", "02"), *product(CODES, ["04"])])
    rows.loc[("02", "01"), "movers"], rows.loc[("971", "01"), "movers"] = np.nan, 7
    rows.to_csv("movers.csv")
    pd.concat([PLACES, PLACES.head(1).assign(place="05", name="Hautes")]).to_csv("places.csv", index=False)
    tables, notes = prepare()
    assert hires(tables)["01", "02"] == 0
    assert hires(tables)[[("02", "01"), ("01", "04")]].isna().all()
    assert tables["left_out"].fillna(0).to_numpy().tolist() == [["05", 0, 0], ["971", 7, 0]]
    for words in ("(1): 05", "7 movers are left out", "1 pairs have no row", "4 pairs are withheld", "destination 04"):
        assert words in notes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (f"{FILES} --separation-rate 0.001", "More workers move in than are hired in 01"),
        (f"{FILES} --columns separations=SEP", "no file has that header"),
        (f"{FILES} --movers wages.csv", "there is no column 'origin'.*\n.*--columns origin="),
        (f"{FILES} --only 01 Aisne 99", "--only names '99'"),
        (f"{FILES} --minimum-wage 11.5", "too small to be yearly"),
        (f"{FILES} --wages places.csv", "has no wage quantiles"),
        (f"{FILES} --places wages.csv", "needs two of labor_force"),
    ],
)
def test_errors_name_the_flag(options, message):
    with pytest.raises(InputError, match=message):
        prepare(options)


def test_wages_in_small_units_distances_and_a_choice_of_places_pass_check():
    (MOVERS + MOVERS.T).to_csv("km.csv")
    options = "--movers movers.csv --places places.csv --wage-quantiles p10=9 p50=20 p90=45 --largest 3"
    assert (
        main(["prepare", "migration", *options.split(), "--distances", "km.csv", "--rows", "origin", "--out", "out"])
        == 0
    )
    assert tomllib.loads(Path("out/config.toml").read_text())["params"]["wage_floor"] == 3
    assert list(pd.read_csv("out/cities.csv")["city"]) == ["02", "04", "2A"]


def test_warnings_name_flags_and_those_flags_work(caplog):
    for name, table in {"movers": long_movers(), "places": PLACES, "wages": WAGES}.items():
        table.replace({"04": "NA"}).to_csv(f"{name}.csv", index=False)
    assert "NA" in set(prepare()[0]["cities"]["city"])
    assert "set --read places.missing=NA." in caplog.text
    assert "[data]" not in caplog.text
    with pytest.raises(InputError, match=r"place is missing \('NA'\).*--read places.missing=\."):
        prepare(FILES + " --read places.missing=NA")


def test_movers_with_value_labels_match_by_their_codes():
    numbered = {code: number for number, code in enumerate(CODES, 1)}
    ends = {end: lambda rows, end=end: rows[end].map(numbered) for end in ("origin", "destination")}
    labels = {end: dict(enumerate("ABCD", 1)) for end in ends}
    long_movers().assign(**ends).to_stata("movers.dta", write_index=False, value_labels=labels)
    for name, table in {"places": PLACES, "wages": WAGES}.items():
        table.assign(place=[1, 2, 3, 4]).to_csv(f"{name}.csv", index=False)
    tables, _ = prepare(FILES.replace("movers.csv", "movers.dta") + " --read movers.value_labels=false")
    assert hires(tables)["1", "2"] == pytest.approx(0.5 * MOVERS.iloc[0, 1])


def test_the_sorting_calibration_counts_a_state_once_and_names_those_it_lacks():
    laus = pd.DataFrame({"county": ["01000", "01001", "01003", "02013"], "employed": [270, 90, 180, 90]})
    laus = laus.assign(year=2019, unemployed=laus["employed"] / 9, labor_force=laus["employed"] / 0.9)
    laus.to_csv("laus.csv", index=False)
    tables, notes = prepare(". --year 2019", "us-states-sorting")
    assert_allclose(tables["locations"]["initial_population"], [0.75, 0.25])
    assert "left out (49): Arizona, Arkansas" in notes


def test_30_000_places_are_refused_before_any_pair_is_formed(monkeypatch):
    monkeypatch.setenv("JAXSEARCH_MEMORY_GB", "8")
    codes = np.arange(30_000)
    pd.DataFrame({"origin": codes, "destination": np.roll(codes, 1), "movers": 5}).to_csv("movers.csv", index=False)
    PLACES.iloc[codes % 4].assign(place=codes).drop(columns="name").to_csv("places.csv", index=False)
    with pytest.raises(InputError, match=r"30,000 cities.*At most about \d{3} cities would fit.*--largest"):
        prepare("--movers movers.csv --places places.csv --wage-quantiles p10=9 p90=45")


def write_published(year):
    """Write three states in the layouts of the ACS, LAUS, JOLTS, OEWS, the centres and the minimum wages."""
    pytest.importorskip("openpyxl")
    names = ["Alabama", None, "Alaska", None, None, "District of Columbia ", None, "Foreign Country", None]
    head = [["Current residence in", *[None] * 4, "Current residence in"], [None, *names]]
    head += [[None, *["Estimate", "MOE"] * 2, None, *["Estimate", "MOE"] * 2]]
    rows = [
        [f"Dataset: {year} American Community Survey 1-Year Estimates"],
        *head,
        ["United States2", 9, 9, 9, 9, "United States2", 9, 9, 9, 9],
        ["Alabama", "N/A", "N/A", 100, 9, "Alabama", "1,200", 9, 50, 9],
        *head,
        ["Alaska3", 300, 9, "X", "X", "Alaska3", "N", "N", 60, 9],
        ["District of Columbia", 0, 9, 400, 9, "District of Columbia", "N/A", "N/A", 70, 9],
        ["Footnotes:"],
    ]
    pd.DataFrame(map(pd.Series, rows)).to_excel(
        f"State_to_State_Migration_Table_{year}.xlsx", header=False, index=False
    )
    counties = [[f"CN{s}00{c}00000000", s, f"00{c}", "A", year, 5500, 5000, 500, 9.1] for s, c in product(STATES, "13")]
    header = ["LAUS Code", "State", "County", "Name", "Year", "Labor Force", "Employed", "Unemployed", "Rate"]
    pd.DataFrame(counties, columns=header).to_excel(f"laucnty{year % 100}.xlsx", index=False)
    series = product("US", STATES, {"HIL": 1.0, "HIR": 5.0, "TSL": 0.5}.items(), range(1, 14))
    lines = (f"JT{a}000000{s}0000000{item}  \t{year}\tM{m:02}\t {value}\t" for a, s, (item, value), m in series)
    Path("jt.data.1.AllItems").write_text("series_id  \tyear\tperiod\t  value\tfootnote_codes\n" + "\n".join(lines))
    wages = dict(zip(["A_MEAN", "A_PCT10", "A_PCT25", "A_MEDIAN", "A_PCT75"], [5e4, 2e4, 3e4, 4e4, 6e4], strict=True))
    oews = pd.DataFrame(product(STATES.values(), ["00-0000", "11-0000"]), columns=["AREA_TITLE", "OCC_CODE"])
    with (
        zipfile.ZipFile(f"oesm{year % 100}st.zip", "w") as archive,
        archive.open(f"state_M{year}_dl.xlsx", "w") as file,
    ):
        oews.assign(**wages, A_PCT90=[9e4, "*", 9e4, "#", "#", "#"]).to_excel("sheet.xlsx", index=False)
        file.write(Path("sheet.xlsx").read_bytes())
    where = {"STATEFP": list(STATES), "STNAME": list(STATES.values()), "LATITUDE": [33, 61, 39], "LONGITUDE": -90}
    pd.DataFrame(where).to_csv("CenPop2020_Mean_ST.txt", index=False)
    pd.DataFrame({"state": list(STATES), "year": year, "minimum_wage": 8}).to_csv("mw_state_annual.csv", index=False)


def test_the_states_of_any_year_come_from_publishers_files():
    write_published(2023)
    tables, notes = prepare(". --hired-share 0.5 --unemployment-share 0.6", "us-states-mobility")
    # 12,000 hires among 20,000 jobs are 6,000 among the 10,000 employed residents.
    assert_allclose(hires(tables), [6000 - 650, 150, 0, 50, 6000 - 150, 200, 600, np.nan, 6000 - 200])
    assert_allclose(
        tables["cities"][["employed", "unemployed", "separations", "minimum_wage"]], [[1e4, 1e3, 1800, 16640]] * 3
    )
    assert tables["wages"].groupby("city").size().tolist() == [5, 5, 4]
    assert "Another 180 come from or go to Foreign Country" in notes and "left out (48): Arizona" in notes
    files = "--movers State_to_State_Migration_Table_2023.xlsx --places laucnty23.xlsx CenPop* --wages oesm23st.zip"
    assert_allclose(hires(prepare(files)[0])["Alaska"], [50, 1e3 / 0.6 - 150, 200])
    assert prepare(".", "us-states-sorting")[0]["targets"]["value"].tolist() == pytest.approx([1 / 3, 1 / 11] * 3)
    with pytest.raises(InputError, match=r"lacks the ACS workbook State_to_State_Migrations_Table_2022"):
        prepare(". --year 2022", "us-states-mobility")


@pytest.mark.slow
def test_the_published_files_of_2018_give_the_compiled_tables():
    folder = public_data("us-states")
    published, compiled = prepare_us_states(folder.parent, 2018).tables, prepare_us_states(folder).tables
    for name, table in compiled.items():
        # The compiled table has hourly minimum wages to the cent.
        assert_frame_equal(published[name], table, check_dtype=False, rtol=0.005 / 7.25)


def test_the_acs_workbook_and_the_french_flows_keep_their_published_totals():
    states, france = public_data("us-states"), public_data("france")
    wages = "--wage-quantiles p10=20000 p90=50000 --hired-share 1 --separation-rate 0.3 --minimum-wage 15000"
    tables, _ = prepare(
        f"--movers {states}/State_to_State_Migrations_Table_2017.xls --places {states}/states_2018.csv {wages}"
    )
    rows = pd.read_csv(states / "state_migration_2017_2018.csv").query("year == 2017")
    between = hires(tables).reset_index().query("origin != destination")
    assert_allclose(between[0], rows.sort_values(["origin", "destination"])["movers"])
    columns = "origin=DEP_ANTE destination=DEP_ACTU movers=nb_ind place=DEP labor_force=labor_force_2021"
    tables, _ = prepare(
        f"--movers {france}/flux_migres_DEP.csv.gz --places {france}/departements.csv {wages} --columns {columns} "
        "unemployed=unemployed_2021"
    )
    assert len(tables["cities"]) == 96
    assert hires(tables)["02", "01"] == pytest.approx(34.01355, abs=1e-5)
