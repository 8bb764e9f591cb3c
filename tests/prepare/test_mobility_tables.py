import argparse
import tomllib
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxsearch.errors import InputError
from jaxsearch.prepare.mobility import j2j, us_states

PUBLIC = Path(__file__).parents[3] / "shared/data/us-states"
LEVELS = {"state": (["01", "02", "04"], 1025, 197633), "metro": (["10180", "10420", "01999"], 3073, 592897)}


def parse(module, *arguments):
    parser = argparse.ArgumentParser()
    module.add_arguments(parser)
    return module.from_arguments(parser.parse_args(map(str, arguments)))


def synthetic_j2j(level="state"):
    """Three places over two years, of which the first two are modelled."""
    codes, by_place, by_pair = LEVELS[level]

    def rows(places, agg_level, measures):
        frame = pd.DataFrame(
            {"periodicity": "Q", "seasonadj": "U", **place, "year": year, "quarter": quarter, "agg_level": agg_level}
            for place, year, quarter in product(places, (2018, 2019), (1, 2, 3, 4))
        )
        return frame.assign(**measures, **{f"s{name}": 1 for name in measures})

    counts = {"MainB": 990, "MainE": 1010, "AQSep": 20, "AQHire": 25, "ENSep": 60, "NEHire": 75}
    flows = rows(
        [{"geography": to, "geography_orig": origin} for origin, to in product(codes, codes)],
        by_pair,
        {"EE": 10, "AQHire": 5, "EES": lambda f: f["quarter"] - 1, "EESEarn_Dest": lambda f: 3000 * f["quarter"]},
    )
    flows.loc[flows["EES"] == 0, "sEESEarn_Dest"] = -1
    flows.loc[(flows["geography_orig"] == codes[0]) & (flows["geography"] == codes[1]), "AQHire"] = 2
    return {
        "j2j": rows([{"geography": code} for code in codes], by_place, counts),
        "j2jod": flows,
        "places": pd.DataFrame(
            {"city": codes[:2], "unemployed": 50, "minimum_wage": 15080, "latitude": [30, 40], "longitude": -90}
        ),
        "wages": pd.DataFrame({"city": np.repeat(codes, 2), "quantile": [0.1, 0.9] * 3, "wage": [20000, 80000] * 3}),
    }


@pytest.fixture
def prepare(tmp_path):
    def prepare(inputs, *options, level="state"):
        files = []
        for name, frame in inputs.items():
            frame.to_csv(tmp_path / f"{name}.csv", index=False)
            files += [f"--{name}", tmp_path / f"{name}.csv"]
        prepared = parse(j2j, *files, "--level", level, "--years", "2018-2019", *options)
        return prepared.tables, tomllib.loads(prepared.config)

    return prepare


@pytest.mark.parametrize("level", LEVELS)
def test_j2j_tables(prepare, level):
    tables, config = prepare(synthetic_j2j(level), level=level)
    assert tables["cities"][["employed", "unemployed", "separations"]].to_numpy().tolist() == [[2000, 100, 160]] * 2
    assert list(tables["flows"]["ue_moves"]) == [40, 16, 40, 40]
    assert list(tables["flows"]["ee_moves"]) == [80] * 4
    np.testing.assert_allclose(tables["flows"]["ee_mean_wage"], 4 * (6000 + 2 * 9000 + 3 * 12000) / 6)
    assert set(tables["wages"]["city"]) == set(LEVELS[level][0][:2])
    assert config["data"] == {name: f"{name}.csv" for name in tables}
    assert "fixed" not in config["estimate"]
    assert any("left out: 51.3%" in note for note in config["notes"])


def test_all_nonemployment_follows_the_origins_of_brief_spells(prepare):
    tables, _ = prepare(synthetic_j2j(), "--nonemployment", "all")
    assert list(tables["cities"]["separations"]) == [480, 480]
    assert list(tables["flows"]["ue_moves"]) == [120, 48, 120, 120]


def test_withheld_and_absent_flows_are_unknown(prepare):
    inputs = synthetic_j2j()
    flows = inputs["j2jod"]
    flows.loc[8, "sEE"] = 5
    flows.loc[1, "sEESEarn_Dest"] = 5
    inputs["j2jod"] = flows[(flows["geography_orig"] != "02") | (flows["geography"] != "01")]
    tables, config = prepare(inputs)
    unknown = tables["flows"][["ue_moves", "ee_moves", "ee_mean_wage"]].isna().astype(int)
    assert unknown.to_numpy().tolist() == [[0, 0, 1], [0, 1, 0], [1, 1, 1], [0, 0, 0]]
    assert any(note.startswith("2 of 4 pairs") for note in config["notes"])


def test_without_earnings_the_cost_is_fixed_and_low_quantiles_go(prepare):
    inputs = synthetic_j2j()
    inputs["j2jod"] = inputs["j2jod"].drop(columns=["EESEarn_Dest", "sEESEarn_Dest"])
    inputs["wages"].loc[0, "wage"] = 15080
    inputs["places"]["city"] = [1, 2]
    tables, config = prepare(inputs)
    assert "ee_mean_wage" not in tables["flows"]
    assert config["estimate"]["fixed"] == {"cost_constant": j2j.ASSUMED_MOVING_COST}
    assert list(tables["wages"]["city"]) == ["01", "02", "02"]
    assert any("dropped: 01 (0.1)" in note for note in config["notes"])


@pytest.mark.parametrize(
    ("table", "column", "value", "message"),
    [
        ("j2j", "sMainB", 5, r"places.csv, line 2: J2J withholds or lacks MainB for 01 in 2018Q1\."),
        ("places", "minimum_wage", 7, "line 2: minimum_wage 7 is not yearly"),
        ("places", "minimum_wage", 90000, "No wage quantile of 01"),
        ("places", "city", "99", "city '99' is not in wages.csv"),
    ],
)
def test_j2j_errors(prepare, table, column, value, message):
    inputs = synthetic_j2j()
    inputs[table].loc[0, column] = value
    with pytest.raises(InputError, match=message):
        prepare(inputs)


def test_synthetic_states(tmp_path):
    states = pd.DataFrame({"state": ["01", "02"], "name": ["North", "South"], "payroll_jobs": [2000, 1000]}).assign(
        latitude=30, longitude=-90, employed=1000, unemployed=50, hires=600, separations=500, minimum_wage=7.25
    )
    wages = {f"wage_2025_p{percentile}": 2000 * percentile for percentile in us_states.PERCENTILES}
    states.assign(mean_wage=45000, wage_2025_mean=90000, **wages).to_csv(tmp_path / "states_2018.csv", index=False)
    (tmp_path / "state_migration_2017_2018.csv").write_text(
        "year,origin,destination,movers\n2017,01,02,9\n2018,01,02,40"
    )
    jobs = pd.DataFrame(product(["North", "South"], ["20", *us_states.SECTOR_LINES]), columns=["GeoName", "LineCode"])
    jobs["Description"] = "Line " + jobs["LineCode"]
    jobs["2018"] = ["210", "(D)", "(D)", *["10"] * 19, "230", "30", *["10"] * 20]
    jobs.to_csv(tmp_path / "SAEMP27N__ALL_AREAS_1998_2018.csv.gz", index=False)

    tables = parse(us_states, tmp_path).tables
    movers = 40 * us_states.LABOUR_FORCE_SHARE
    np.testing.assert_allclose(tables["flows"].eval("ue_moves + ee_moves"), [300, movers, 0, 600 - movers])
    np.testing.assert_allclose(tables["cities"]["separations"], np.array([250, 500]) * 33.3 / 54.1)
    assert list(tables["wages"]["wage"]) == [25000, 50000, 75000, 90000] * 2
    assert list(tables["industries"]["employment"][:3]) == [15, 5, 10]


@pytest.mark.skipif(not PUBLIC.is_dir(), reason="the public data are absent")
def test_us_states():
    prepared = us_states.prepare_us_states(PUBLIC)
    config, (cities, flows, wages, industries) = tomllib.loads(prepared.config), prepared.tables.values()
    assert [len(table) for table in prepared.tables.values()] == [51, 51 * 51, 51 * 5, 51 * 21]
    assert not any(table.isna().any(axis=None) for table in prepared.tables.values())
    assert cities["unemployed"].sum() / cities.eval("employed + unemployed").sum() == pytest.approx(0.039, abs=5e-4)
    movers = flows.query("origin != destination").eval("ue_moves + ee_moves").sum()
    assert movers == pytest.approx(7_571_282 * us_states.LABOUR_FORCE_SHARE)
    assert industries["employment"].sum() == pytest.approx(154_375_000)
    assert config["params"]["wage_floor"] < cities["minimum_wage"].min()
    assert (wages["wage"] > wages["city"].map(cities.set_index("city")["minimum_wage"])).all()
    assert wages["wage"].max() < config["params"]["wage_ceiling"]
    assert "illustration on proxies" in config["notes"][0]
