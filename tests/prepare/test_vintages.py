"""LODES, adjacency and LAUS of different vintages, and the account of what is left out. The files are synthetic."""

import tomllib
from itertools import product
from pathlib import Path

import pandas as pd
import pytest

import jaxsearch
from jaxsearch.cli import main, source_parser
from jaxsearch.errors import InputError

# The first two blocks share a former county and lie in different planning regions.
REGION_OF = {
    "090030001001001": "09140",
    "090030002001001": "09110",
    "090090001001001": "09140",
    "090150001001001": "09150",
}
NAMES = {"09110": "Capitol", "09140": "Naugatuck Valley", "09150": "Northeastern Connecticut"}
PROVIDENCE, WORCESTER, SAN_JUAN = "440070001001001", "250270001001001", "721270001001001"
COMMUTING = "--od ct_od_* --geography xwalk.csv --minimum-wage 10"
BORDER = "--model border --od ri_od_* --adjacency touching.txt --minimum-wages rates.csv"


def write_od(name, rows):
    frame = pd.DataFrame(rows, columns=["w_geocode", "h_geocode", "SE01"])
    frame.assign(SE02=frame["SE01"], SE03=frame["SE01"]).to_csv(f"{name}.csv", index=False)


def write_laus(rates):
    rows = [(county, 2019, 100, 100 - rate, rate) for county, rate in rates.items()]
    pd.DataFrame(rows, columns=["county", "year", "labor_force", "employed", "unemployed"]).to_csv("laus.csv")


def write_adjacency(*neighbours):
    head = "County Name|County GEOID|Neighbor Name|Neighbor GEOID|Length\nHawaii County, HI|15001|||\n"
    Path("touching.txt").write_text(head + "".join(f"Providence|44007|Other|{code}|9\n" for code in neighbours))


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = pd.DataFrame({"tabblk2020": list(REGION_OF), "cty": list(REGION_OF.values())})
    names = blocks["cty"].map(NAMES) + " Planning Region, CT"
    blocks.assign(ctyname=names, blklatdd=41 + blocks.index / 20, blklondd=-72).to_csv("xwalk.csv", index=False)
    write_od("ct_od_main_JT00_2019", [(w, h, 100 if w == h else 10) for w, h in product(REGION_OF, repeat=2)])
    homes = {"090150001001001": 300, WORCESTER: 200, SAN_JUAN: 1, "250030001001001": 2}
    write_od("ri_od_aux_JT00_2019", [(PROVIDENCE, home, jobs) for home, jobs in homes.items()])
    rates = product(("09", "25", "44"), range(2009, 2020), [9])
    pd.DataFrame(rates, columns=["state", "year", "minimum_wage"]).to_csv("rates.csv", index=False)


def prepare(options):
    parsed = source_parser().parse_args(["lodes", *options.split(), "--out", "out"])
    prepared = parsed.prepare(parsed)
    return prepared.tables, tomllib.loads(prepared.config)


def raised(config):
    return config["counterfactual"][0]["changes"][0]["where"]["location"]


def test_codes_and_names_come_from_one_geography():
    tables, config = prepare(f"{COMMUTING} --unemployment-rate 0.1 --raise-in 09140")
    assert (list(tables["locations"]["location"]), raised(config)) == (list(NAMES), ["09140"])
    own = tables["flows"].query("residence == workplace == '09140' and skill == 'low'")
    assert own["employed"].item() == 220
    for name, code in (("Hartford County", "09003"), ("Naugatuck Valley Planning Region", "09140")):
        parsed = source_parser().parse_args(
            ["lodes", *COMMUTING.split(), "--unemployment-rate", "0.1", "--raise-in", name, "--out", "out"]
        )
        assert raised(tomllib.loads(parsed.prepare(parsed).config)) == [code]


@pytest.mark.parametrize("level", ["county", "tract"])
@pytest.mark.parametrize("rates", [{"09110": 20, "09140": 50, "09150": 10}, {"09003": 50, "09009": 20, "09015": 10}])
def test_unemployment_comes_from_the_geography_that_laus_has(level, rates):
    write_laus(rates)
    tables, _ = prepare(f"{COMMUTING} --laus laus.csv --level {level}")
    place = "09003000100" if level == "tract" else max(rates, key=rates.get)
    residents = tables["flows"].groupby("residence")["employed"].sum()
    assert tables["markets"].groupby("location")["unemployed"].sum()[place] == pytest.approx(residents[place])


def test_laus_of_the_other_geography_is_explained():
    write_laus(dict.fromkeys(NAMES, 5))
    with pytest.raises(InputError, match=r"no value for 09003 in 2019.*planning regions"):
        prepare(f"{COMMUTING} --laus laus.csv --counties blocks")


def test_connecticut_keeps_its_border_or_the_step_stops():
    write_adjacency("09150", "25027")
    with pytest.raises(InputError, match=r"lacks 09015\. It has Connecticut's planning regions"):
        prepare(BORDER)
    tables, _ = prepare(f"{BORDER} --geography xwalk.csv")
    assert tables["flows"].query("skill == 'low'").set_index("residence")["commuters"].to_dict() == {
        "09150": 300,
        "25027": 200,
    }


def test_every_job_across_a_state_line_is_kept_or_named():
    write_adjacency("09015", "25027")
    tables, config = prepare(f"{BORDER} --exclude 09")
    assert tables["left_out"].set_index("residence")["jobs"].to_dict() == {"09015": 900, "25003": 6, "72127": 3}
    assert tables["flows"]["commuters"].sum() == 600
    assert any("lacks 1 of the counties" in note and "25003" in note for note in config["notes"])


@pytest.mark.parametrize(
    ("job_type", "years", "warned"),
    [("JT01", (2009, 2010), True), ("JT00", (2010, 2011), False), ("JT02", (2009, 2010), False)],
)
def test_the_entry_of_federal_jobs_is_flagged_and_what_is_written_runs(job_type, years, warned, capsys):
    Path("ri_od_aux_JT00_2019.csv").unlink()
    write_adjacency("25027")
    for year in years:
        write_od(f"ri_od_aux_{job_type}_{year}", [(PROVIDENCE, WORCESTER, 20)])
    assert main(["prepare", "lodes", *BORDER.split(), "--out", "out"]) == 0
    assert ("JT03 in place of JT01" in capsys.readouterr().err) == warned
    assert jaxsearch.run("out/config.toml", "results", progress=False).tables["pairs"]["mean_commuters"].item() == 20


def test_a_file_that_is_given_yields_zeros_and_one_that_is_absent_does_not():
    write_adjacency("09015", "25027")
    write_od("ri_od_aux_JT00_2018", [(PROVIDENCE, WORCESTER, 200)])
    write_od("ma_od_aux_JT00_2019", [(WORCESTER, PROVIDENCE, 160)])
    low = prepare(f"{BORDER} --od ??_od_aux*")[0]["flows"].query("skill == 'low'")
    commuters = low.set_index(["residence", "year"])["commuters"]
    assert commuters["09015"].to_dict() == {2018: 0, 2019: 300}
    assert commuters["44007"].to_dict() == {2019: 160}


def test_tables_that_would_not_run_are_not_written(capsys):
    options = f"{COMMUTING} --unemployment-rate 0.1 --raise-in 09003 --rise 900 --out out"
    assert main(["prepare", "lodes", *options.split()]) == 2
    assert "would have no jobs" in capsys.readouterr().err
    assert not Path("out").exists()


def test_a_block_moved_over_a_corrected_boundary_keeps_the_county_of_its_code():
    blocks = pd.read_csv("xwalk.csv", dtype=str)
    names = ["Bristol County, MA", "Bristol County, RI", "Kent County, RI", "Other County, RI"]
    blocks.assign(cty=["25005", "09003", "09009", "09015"], ctyname=names).to_csv("xwalk.csv", index=False)
    tables, config = prepare(f"{COMMUTING} --unemployment-rate 0.1 --raise-in 09003 --counties crosswalk")
    assert list(tables["locations"]["location"]) == ["09003", "09009", "09015"]
    assert not any("In state" in note for note in config["notes"])
