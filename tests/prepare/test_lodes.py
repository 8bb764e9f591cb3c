import argparse
import gzip
import tomllib
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxsearch
from jaxsearch.cli import main
from jaxsearch.errors import InputError
from jaxsearch.prepare.lodes import command
from jaxsearch.prepare.lodes.od import read_od
from jaxsearch.prepare.publishers.adjacency import read_adjacency
from jaxsearch.prepare.publishers.laus import read_laus
from jaxsearch.prepare.publishers.minimum_wages import read_minimum_wages
from tests.support import public_data

KM_PER_DEGREE = 111.195
JOBS = ["SE01", "SE02", "SE03"]
STATES = {"01": "al", "04": "az"}
IMPUTED = "--minimum-wage 10 --unemployment-rate 0.2"

# Two synthetic states face each other across the meridian. Each has two counties, one north of the other, of two
# tracts. Blocks lie 1 and 4 km from the border in the first tract, and 20 and 30 km from it in the second.
BLOCKS = pd.DataFrame(
    {
        "tabblk2020": f"{state}00{county}00010{tract}100{block}",
        "ctyname": f"{name} County, {usps.upper()}",
        "stplcname": f"Edge city, {usps.upper()}" if (county, tract) == (1, 0) else "",
        "blklatdd": county / KM_PER_DEGREE,
        "blklondd": sign * km / KM_PER_DEGREE,
    }
    for sign, (state, usps) in zip((-1, 1), STATES.items(), strict=True)
    for county, name in ((1, "South"), (3, "North"))
    for tract, distances in enumerate([(1, 4), (20, 30)])
    for block, km in enumerate(distances)
)


def commutes(year):
    rows = pd.MultiIndex.from_product([BLOCKS.tabblk2020] * 2, names=["w_geocode", "h_geocode"]).to_frame(index=False)
    rows[JOBS] = np.random.default_rng(year).integers(50, 99, (len(rows), 3))
    return rows


def write_od(rows, year=2019):
    for (state, own), part in rows.groupby([rows.w_geocode.str[:2], rows.w_geocode.str[:2] == rows.h_geocode.str[:2]]):
        part.to_csv(f"{STATES[state]}_od_{'main' if own else 'aux'}_JT00_{year}.csv.gz", index=False)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_od(commutes(2019))
    BLOCKS.to_csv("xwalk.csv.gz", index=False)
    wages = [(state, year, 7 + (year * state) % 5) for state in (1, 4) for year in range(2015, 2020)]
    pd.DataFrame(wages, columns=["state", "year", "minimum_wage"]).to_csv("wages.csv", index=False)
    return tmp_path


def arguments(folder, text, od="*_od_*"):
    return ["--od", *map(str, sorted(folder.glob(od))), "--geography", "xwalk.csv.gz", *text.split()]


def prepare(*given, **more):
    parser = argparse.ArgumentParser()
    command.add_arguments(parser)
    prepared = command.from_arguments(parser.parse_args(arguments(*given, **more)))
    return prepared.tables, tomllib.loads(prepared.config)


def test_sums_keep_leading_zeros_and_ignore_chunks_order_and_packaging(folder):
    paths, rows = sorted(folder.glob("*_od_*")), commutes(2019)
    expected = rows.groupby([rows.h_geocode.str[:11], rows.w_geocode.str[:11]])[JOBS].sum()
    plain = read_od(paths, "tract").frame
    assert list(zip(plain.residence, plain.workplace, strict=True)) == list(expected.index)
    assert_allclose(plain[["low", "mid", "high"]], expected)
    write_od(rows.sample(frac=1, random_state=0))
    with zipfile.ZipFile("all.zip", "w") as archive:
        archive.write(paths[0], f"nested/{paths[0].name}")
        for path in paths[1:]:
            archive.writestr(path.stem, gzip.decompress(path.read_bytes()))
    assert_frame_equal(read_od([folder / "all.zip"], "tract", chunk_rows=23).frame, plain)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda data: data[:-20], "damaged or incomplete"),
        (lambda data: b"", "is not a table"),
        (lambda data: b"w_geocode,h_geocode,SE01,SE02,SE03\n", "no rows"),
        (lambda data: gzip.decompress(data).replace(b"SE02", b"CE02"), "no column SE02"),
        (lambda data: gzip.decompress(data) + b"010010001001000,0100", "line 66: h_geocode '100' is not a block"),
        (lambda data: gzip.decompress(data) + b"010010001001000,010010001001000,1,-1,0", "line 66: SE02 '-1'"),
        (lambda data: gzip.decompress(data).replace(b"010010001001000", b"1.001E+13"), "exponents"),
    ],
)
def test_a_damaged_file_is_refused(folder, edit, message):
    path = folder / "al_od_main_JT00_2019.csv.gz"
    path.write_bytes(edit(path.read_bytes()))
    with pytest.raises(InputError, match=message):
        read_od([path], "county", chunk_rows=40)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("flows.csv.gz", "not named like"),
        ("al_od_main_JT01_2019.gz", "mix the job types"),
        ("al_od_main_JT00_2019.gz", "twice"),
    ],
)
def test_files_that_cannot_be_told_apart_or_overlap_are_refused(folder, name, message):
    path = folder / "al_od_main_JT00_2019.csv.gz"
    (folder / name).write_bytes(path.read_bytes())
    with pytest.raises(InputError, match=message):
        read_od([path, folder / name], "county")


def test_commuting_tables_hold_what_the_options_say(folder):
    options = "--level tract --within 01 --wages 15 40 --replacement-rate 0.5 --unemployment-ratios 3 2 1"
    tables, config = prepare(folder, f"{IMPUTED} {options} --raise-in Edge --rise 7.5")
    markets = tables["markets"].set_index(["location", "skill"])
    residents = tables["flows"].groupby(["residence", "skill"])["employed"].sum()
    assert markets.loc["01001000100", "wage"].to_dict() == {"low": 10, "mid": 15, "high": 40}
    assert_allclose(markets["benefit"], markets["wage"] / 2)
    assert_allclose(markets["unemployed"].sum() / (markets["unemployed"].sum() + residents.sum()), 0.2)
    odds = (markets["unemployed"] / residents.rename_axis(markets.index.names)).unstack()
    assert_allclose(odds["low"], 3 * odds["high"])
    km = tables["distances"].set_index(["residence", "workplace"])["distance_km"]
    assert_allclose(km["01001000100", "01001000101"], 22.5, rtol=1e-4)
    assert_allclose(km["01001000100", "01001000100"], 2 / 3 * np.sqrt(2) * 1.5, rtol=1e-4)
    where = {"location": ["01001000100"], "skill": ["low"]}
    assert config["counterfactual"] == [
        {"name": "plus7_5", "changes": [{"param": "wage", "scale": 1.075, "where": where}]}
    ]
    assert sum(note.startswith("Imputed") for note in config["notes"]) == 5


def test_a_zipped_gazetteer_supplies_land_and_years_stay_apart(folder):
    write_od(commutes(2018), 2018)
    lines = [f"AL\t0100{n}\tDo\xf1a County\t{n}000000\t{n}.0\t-2.0  " for n in (1, 3)]
    with zipfile.ZipFile("gaz.zip", "w") as archive:
        archive.writestr(
            "gaz.txt", "\n".join(["USPS\tGEOID\tNAME\tALAND\tINTPTLAT\tINTPTLONG  ", *lines]).encode("latin-1")
        )
    options = "--geography gaz.zip --within 01 --minimum-wages wages.csv --unemployment-rate 0.1"
    tables, config = prepare(folder, options)
    assert tables["locations"].to_dict("list") == {"location": ["01001", "01003"], "land": [1, 3]}
    assert_allclose(tables["distances"]["distance_km"][1], 2 * KM_PER_DEGREE, rtol=1e-5)
    assert tables["markets"].query("skill == 'low'")["wage"].tolist() == [10, 11, 10, 11]
    assert not any("land" in note for note in config["notes"])
    with pytest.raises(InputError, match="--geography files lack 04001"):
        prepare(folder, f"{IMPUTED} --geography gaz.zip")


def test_an_empty_location_is_refused_merged_or_dropped(folder):
    rows, empty = commutes(2019), "01001000101"
    rows.loc[rows.w_geocode.str.startswith(empty), "SE03"] = 0
    write_od(rows)
    with pytest.raises(InputError, match=f"{empty} has no high jobs in 2019. Add --empty merge"):
        prepare(folder, f"{IMPUTED} --level tract")
    merged, config = prepare(folder, f"{IMPUTED} --level tract --empty merge")
    assert f"{empty} into 01001000100" in " ".join(config["notes"])
    assert merged["flows"]["employed"].sum() == rows[JOBS].sum().sum()
    dropped, _ = prepare(folder, f"{IMPUTED} --level tract --empty drop")
    untouched = ~rows.w_geocode.str.startswith(empty) & ~rows.h_geocode.str.startswith(empty)
    assert dropped["flows"]["employed"].sum() == rows.loc[untouched, JOBS].sum().sum()
    assert len(dropped["distances"]) == len(merged["distances"]) == 7**2


@pytest.mark.parametrize(
    ("options", "od", "message"),
    [
        (IMPUTED, "*main*", "lacks aux of state 01 in 2019"),
        (IMPUTED, "*aux*", "no main file"),
        ("--minimum-wage 10", "*_od_*", "LODES has no unemployment"),
        ("--unemployment-rate 0.1", "*_od_*", "LODES has no wages"),
        (f"{IMPUTED} --wages 9 30", "*_od_*", "Wages must rise with skill"),
        (f"{IMPUTED} --raise-in 1001", "*_od_*", "zeros too"),
        (f"{IMPUTED} --raise-in Edge", "*_od_*", "needs --level tract"),
        (f"{IMPUTED} --raise-in Edge --level tract", "*_od_*", "in the states 01, 04"),
        (f"{IMPUTED} --within 01001", "*_od_*", "fewer than two"),
        (f"{IMPUTED} --band-km 11", "*_od_*", "applies to --model border only"),
        ("--model border --minimum-wages wages.csv --band-km 11", "*main*", "add them to --od"),
    ],
)
def test_unusable_options_are_refused(folder, options, od, message):
    with pytest.raises(InputError, match=message):
        prepare(folder, options, od=od)


@pytest.mark.parametrize(("km", "ends"), [(3, ("01000",)), (11, ("01000", "01001"))])
def test_the_band_keeps_blocks_near_the_border(folder, km, ends):
    tables, _ = prepare(folder, f"--model border --minimum-wages wages.csv --band-km {km}")
    rows = commutes(2019).assign(residence=lambda t: t.h_geocode.str[:5], workplace=lambda t: t.w_geocode.str[:5])
    works, lives = rows.w_geocode.str.endswith(ends), rows.h_geocode.str.endswith(ends)
    wanted = (rows.residence == rows.workplace) | (rows.residence.str[:2] != rows.workplace.str[:2])
    low = {name: tables[name].query("skill == 'low'") for name in ("flows", "totals")}
    assert_allclose(
        low["flows"]["commuters"], rows[works & lives & wanted].groupby(["residence", "workplace"])["SE01"].sum()
    )
    assert_allclose(low["totals"]["employment"], rows[works].groupby("workplace")["SE01"].sum())
    assert_allclose(low["totals"]["residents"], rows[lives].groupby("residence")["SE01"].sum())


def test_a_crosswalk_of_another_census_is_refused(folder):
    BLOCKS.iloc[1:].to_csv("xwalk.csv.gz", index=False)
    with pytest.raises(InputError, match="Block 010010001001000 is not in its state's crosswalk"):
        prepare(folder, "--model border --minimum-wages wages.csv --band-km 11")


def test_two_commands_lead_from_the_files_to_border_regressions(folder):
    for year in range(2015, 2019):
        write_od(commutes(year), year)
    options = "--model border --minimum-wages wages.csv --band-km 11 --out out"
    assert main(["prepare", "lodes", *arguments(folder, options)]) == 0
    results = jaxsearch.run("out/config.toml", "results", progress=False)
    assert results.tables["fit"]["observations"].tolist() == [60, 60]
    assert "within 11 km of a state border" in (folder / "results" / "report.html").read_text()


def test_minimum_wages_average_the_highest_rate_over_the_days_of_a_year(folder):
    (folder / "federal.csv").write_text("year,month,day,Fed_mw\n2016,5,1,6\n2019,1,1,8\n2019,12,31,8\n")
    (folder / "state.csv").write_text("statefips,year,month,day,mw\n1,2018,3,15,7\n1,2019,12,31,7\n")
    local = "statefips,locality,year,month,day,mw\n1,Edge,2019,1,1,13\n1,Edge,2019,3,15,\n1,Far,2019,1,1,12\n"
    (folder / "local.csv").write_text(local)
    rates = read_minimum_wages([folder / "state.csv", folder / "federal.csv"]).states
    assert rates.to_dict("list") == {"state": ["01"] * 3, "year": [2017, 2018, 2019], "minimum_wage": [6, 6.8, 8]}
    with pytest.raises(InputError, match="both the federal and the state list"):
        read_minimum_wages([folder / "state.csv"])
    options = "--level tract --within 01 --unemployment-rate 0.1 --minimum-wages state.csv federal.csv local.csv"
    tables, config = prepare(folder, options)
    assert tables["markets"].query("skill == 'low'")["wage"].tolist() == [9, 8, 8, 8]
    assert "Far match no location" in " ".join(config["notes"])


def test_a_laus_workbook_keeps_zeros_and_gaps(tmp_path):
    rows = [
        ["Labor Force Data by County", *[None] * 9],
        [
            "Code",
            "Code",
            "Code",
            "County Name/State Abbreviation",
            "Year",
            None,
            "Force",
            "Employed",
            "Unemployed",
            "(%)",
        ],
        ["CN0100100000000", "01", "001", "South County, AL", "2020", None, 1000, 950, 50, 5.0],
        ["CN7200100000000", "72", "001", "Isla Municipio, PR", "2020", None, *["N.A."] * 4],
    ]
    pd.DataFrame(rows).to_excel(tmp_path / "laus.xlsx", header=False, index=False)
    found = read_laus([tmp_path / "laus.xlsx"]).set_index("county")
    assert_allclose(found.loc[["01001", "72001"]], [[2020, 1000, 950, 50], [2020, np.nan, np.nan, np.nan]])
    with pytest.raises(InputError, match="01001 twice in 2020"):
        read_laus([tmp_path / "laus.xlsx"] * 2)


@pytest.mark.parametrize(
    "text",
    [
        '"A"\t01001\t"A"\t01001\n\t\t"Do\xf1a"\t04001\n\t01003\t"A"\t01001\n',
        "County Name|County GEOID|Neighbor Name|Neighbor GEOID\r\nA|01001|B|04001\r\nC|01003|A|01001\r\n",
    ],
)
def test_both_layouts_of_adjacency_are_read_and_limit_the_pairs(folder, text):
    (folder / "touching.txt").write_bytes(text.encode("latin-1"))
    assert len(read_adjacency(folder / "touching.txt")) == 4
    tables, _ = prepare(folder, "--model border --minimum-wages wages.csv --adjacency touching.txt")
    assert tables["counties"]["county"].tolist() == ["01001", "04001"]


def test_rhode_island_has_its_241_tracts_and_every_job():
    lodes = public_data("lodes")
    laus = public_data("us-counties") / "laucnty19.xlsx"
    options = f"--geography {lodes / 'ri_xwalk.csv.gz'} --laus {laus} --minimum-wage 10.5 --level tract"
    tables, _ = prepare(lodes, options, od="ri_od_*")
    assert (len(tables["locations"]), tables["flows"]["employed"].sum()) == (241, 406_052)


def test_the_lists_of_changes_give_their_authors_annual_averages():
    folder = public_data("minimum-wage")
    ours = read_minimum_wages([folder / f"{kind}MinimumWage_Changes.xlsx" for kind in ("Federal", "State")]).states
    both = ours.merge(read_minimum_wages([folder / "mw_state_annual.csv"]).states, on=["state", "year"])
    both = both[both["year"].between(2002, 2017)]
    assert len(both) == 51 * 16
    assert_allclose(both["minimum_wage_x"], both["minimum_wage_y"], atol=0.005)


def test_the_national_adjacency_has_its_cross_border_pairs():
    pairs = read_adjacency(public_data("us-counties") / "county_adjacency.txt")
    assert (pairs["county"].str[:2] < pairs["neighbour"].str[:2]).sum() == 1308


def test_two_commands_give_a_rise_in_the_minimum_wage_with_its_interval(folder):
    rows, east = commutes(2019), BLOCKS.set_index("tabblk2020")["blklondd"] * KM_PER_DEGREE
    decay = np.exp(-0.04 * (rows.w_geocode.map(east) - rows.h_geocode.map(east)).abs())
    write_od(rows.assign(**{name: (rows[name] * decay).astype(int) for name in JOBS}))
    options = f"{IMPUTED} --level tract --within 01 --raise-in Edge --out out"
    assert main(["prepare", "lodes", *arguments(folder, options)]) == 0
    results = jaxsearch.run("out/config.toml", "results", progress=False)
    changes = results.tables["bootstrap/plus10.markets_change"].set_index(["skill", "location", "outcome"])
    change = changes.loc[("low", "01001000100", "employment_probability")]
    assert change["lower"] < change["estimate"] < change["upper"] < 0
    assert "Imputed: benefits" in (folder / "results" / "report.html").read_text()


def test_regions_take_the_last_year_by_county_with_imputed_or_given_wages(folder):
    write_od(commutes(2018), 2018)
    tables, config = prepare(folder, "--model regions")
    rows = commutes(2019)
    jobs = rows.groupby([rows.h_geocode.str[:5], rows.w_geocode.str[:5]])[JOBS].sum()
    assert list(tables["flows"].itertuples(index=False)) == [(*pair, n) for pair, n in jobs.sum(axis=1).items()]
    bands = jobs.groupby(level=1).sum()
    assert_allclose(tables["locations"]["wage"], bands @ [700, 2300, 6500] / bands.sum(axis=1), atol=0.005)
    assert any(note.startswith("Imputed: a county's wage") for note in config["notes"])

    (folder / "pay.csv").write_text("county,wage\n4003,4\n4001,3\n1003,2\n1001,1\n6001,9\n")
    assert main(["prepare", "lodes", *arguments(folder, "--model regions --county-wages pay.csv --out out")]) == 0
    assert_allclose(jaxsearch.load_model("out/config.toml").start[0], [1, 2, 3, 4])
    (folder / "pay.csv").write_text("county,wage\n01001,1\n")
    with pytest.raises(InputError, match="no row for the counties 01003, 04001, 04003"):
        prepare(folder, "--model regions --county-wages pay.csv")
    with pytest.raises(InputError, match="--laus applies to --model commuting and border only"):
        prepare(folder, "--model regions --laus pay.csv")
