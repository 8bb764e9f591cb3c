"""Estimation, zones, sweeps and the bootstrap, as a config reaches them."""

import shutil
import tomllib
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsearch
from jaxsearch import cli
from jaxsearch.data.tables import Source
from jaxsearch.inference.bootstrap import replication_generator
from jaxsearch.models.commuting.estimation.estimator import ShapeEstimator
from jaxsearch.models.commuting.estimation.shape import equal_shape_test
from jaxsearch.models.commuting.inputs import read_data
from jaxsearch.models.commuting.parameters import Numerics
from jaxsearch.models.commuting.region import Region
from jaxsearch.models.commuting.settings import Bootstrap, Estimate, Params
from jaxsearch.models.core.model import solve
from jaxsearch.models.core.study import Inputs
from jaxsearch.prepare.synthetic.commuting import draw_tables, prepare_synthetic, synthetic_zones
from tests.support import CASES, ROOT, copy_case, public_data

TEXT = dict.fromkeys(("location", "residence", "workplace"), str)
TABLES = ("flows", "markets", "locations", "distances", "skills")


def estimator(tables, methods=("ppml",), **params):
    params = Params(**params)
    inputs = Inputs({name: Source(table) for name, table in tables.items()}, SimpleNamespace(params=params))
    return ShapeEstimator(Region(read_data(inputs, True), params, Numerics()), Estimate(methods=list(methods)), None)


def read_case(name):
    return {table: pd.read_csv(CASES / name / f"{table}.csv", dtype=TEXT) for table in TABLES}


def test_both_methods_return_the_shape_of_noise_free_flows():
    tables, random = read_case("commuting-estimate"), np.random.default_rng(0)
    distance = tables["distances"].pivot(index="residence", columns="workplace", values="distance_km").to_numpy()
    hours = 2 * np.exp(1.352) * distance**0.606 / 60
    home, work = random.lognormal(0, 0.3, (2, 6))
    markets = tables["markets"].sort_values(["year", "skill", "location"])
    wage, benefit = (markets[name].to_numpy().reshape(9, 3, 6) for name in ("wage", "benefit"))
    p = random.uniform(0.8, 0.9, (9, 3, 1, 6))
    income = p * wage[:, :, None] + (1 - p) * benefit[..., None]
    appeal = home[:, None] * work * (income / (1 + p * hours / (8 - hours))) ** 8
    price = np.ones((9, 1, 6, 1))
    for _ in range(100):
        searchers = appeal * price**-3.2
        searchers *= 1e5 / searchers.sum(axis=(2, 3), keepdims=True)
        rent = 0.4 * (searchers * income).sum(axis=(1, 3), keepdims=True) / tables["locations"][["land"]].to_numpy()
        price *= (rent / price) ** 0.25
    flows = tables["flows"].sort_values(["year", "skill", "residence", "workplace"])
    tables["flows"] = flows.assign(employed=(searchers * p).ravel())
    tables["markets"] = markets.assign(unemployed=(searchers * (1 - p)).sum(axis=3).ravel())
    found = estimator(tables, ("ppml", "gmm")).run()
    assert_allclose([found["ppml"][0].estimate, found["gmm"][0].estimate], 8, rtol=1e-7)


def test_the_equal_shape_test_of_two_zones_is_a_z_test():
    found = equal_shape_test([8.0, 8.0 + 1.959964 * 0.5], [0.3, 0.4])
    assert found["p_value"] == pytest.approx(0.05) and found["degrees_of_freedom"] == 1


def test_zones_in_one_batch_match_each_zone_alone(tmp_path):
    zones = {"big": read_case("commuting-estimate"), "small": read_case("commuting-levels")}
    for name in ("flows", "markets"):
        zones["big"][name] = zones["big"][name].query("year == year.max()").drop(columns="year")
    for table in TABLES:
        frames = [
            x[table].assign(**{key: zone + x[table][key] for key in TEXT if key in x[table]}, zone=zone)
            for zone, x in zones.items()
        ]
        pd.concat(frames).to_csv(tmp_path / f"{table}.csv", index=False)
    head = 'model = "commuting"\n[data]\n' + "".join(f'{table} = "{table}.csv"\n' for table in TABLES)
    config = tmp_path / "config.toml"
    config.write_text(head + '[estimate]\n[sweep.areas]\none = ["small01"]\ntwo = ["big01", "big03"]\n')
    tables = jaxsearch.run(config, tmp_path / "out", progress=False).tables
    shapes = tables["estimates"].set_index("zone")["estimate"]
    assert shapes["small"] == pytest.approx(estimator(zones["small"]).run()["ppml"][0].estimate, rel=1e-9)
    assert tables["equal_shape"]["degrees_of_freedom"].tolist() == [1]

    alone = copy_case("commuting-levels", tmp_path / "alone")
    alone.write_text(alone.read_text().replace("shape = 9.0", f"shape = {shapes['small']}"))
    model = jaxsearch.load_model(alone)
    raised = model.replace(wage=model.wage.at[0, 0].multiply(1.05))
    before, after = (x.tables(solve(x)) for x in (model, raised))
    for name, wanted in before.items():
        found = tables[f"zone_{name}"].query("zone == 'small'").select_dtypes("number")
        assert_allclose(found, wanted[found.columns], rtol=1e-8, err_msg=name)
    found = tables["sweep"].query("area == 'one' and rise == 0.05").iloc[:, 4:-1]
    old, new = (x["markets"].query("location == '01'")[found.columns] for x in (before, after))
    assert_allclose(found, (new / old - 1) / 0.05, rtol=1e-7)
    gains = 100 * (after["welfare"].iloc[:, 1:] / before["welfare"].iloc[:, 1:] - 1)
    wanted = np.vstack([gains, np.average(gains, axis=0, weights=model.labor_force)])
    assert_allclose(tables["sweep_welfare"].query("area == 'one' and rise == 0.05").iloc[:, 4:], wanted, rtol=1e-6)

    for extra, message in (
        ('[sweep.areas]\nboth = ["small01", "big01"]', "spans the zones big, small"),
        ('[[derivative]]\nname = "d"\nparam = "land"', "Name it in params.zone"),
    ):
        config.write_text(f"{head}[estimate]\n{extra}\n")
        with pytest.raises(jaxsearch.InputError, match=message):
            jaxsearch.check(config)


def test_a_bootstrap_with_the_shape_given_has_the_spread_of_counts(tmp_path):
    config = copy_case("commuting-levels", tmp_path)
    config.write_text(
        config.read_text().partition('[[counterfactual]]\nname = "plus15"')[0] + "[bootstrap]\nreplications = 60"
    )
    tables = jaxsearch.run(config, tmp_path / "out", progress=False).tables
    jobs = tables["bootstrap/markets"].query("outcome == 'employment'")
    assert np.mean(jobs["std_error"] / np.sqrt(jobs["estimate"])) == pytest.approx(1, abs=0.1)
    assert (tables["bootstrap/fundamentals"]["std_error"] > 0).all() and "estimates" not in tables
    assert (tables["bootstrap/plus5.welfare_change"]["draws"] == 60).all()


def test_a_replication_inverts_at_its_own_estimate():
    fitted = estimator(read_case("commuting-estimate"), ("ppml", "gmm"), baseline_flows="observed")
    fit = fitted.restore(fitted.estimate()[1])
    resampler = fit.resampler(Bootstrap())
    found = resampler.estimate(np.array([resampler.draw(replication_generator(0, i)) for i in (0, 1, 0)])).estimates
    assert list(found) == ["estimates", "fundamentals", "calibration"]
    draws = np.hstack(list(found.values()))
    assert_allclose(draws[0], draws[2], rtol=0)
    assert (draws[0, :20] != draws[1, :20]).all()
    model = fit.replicated_model({name: table[1] for name, table in found.items()}, replication_generator(0, 1))
    assert model.frechet_shape == found["estimates"][1, 0] and solve(model).iterations == 0
    assert_allclose(np.ravel(model.residence_amenity), found["fundamentals"][1, :18], rtol=0)


def run_example(name, folder, replications):
    shutil.copytree(ROOT / "configs" / "commuting" / name, folder, dirs_exist_ok=True)
    config = folder / "config.toml"
    config.write_text(config.read_text().replace("replications = 199", f"replications = {replications}"))
    return jaxsearch.run(config, folder / "out", progress=False).tables


def test_the_example_runs(tmp_path):
    tables = run_example("example", tmp_path, 8)
    found = tables["estimates"].iloc[0]
    assert abs(found["estimate"] - 9) < 3 * found["jackknife_std_error"]
    swept = tables["bootstrap/sweep"].query("rise == 0.1 and skill == 'low' and outcome == 'employment'").iloc[0]
    jobs = [tables[name].loc[0, "employment"] for name in ("markets", "plus10/markets")]
    assert swept["estimate"] == pytest.approx((jobs[1] / jobs[0] - 1) / 0.1) and swept["std_error"] > 0


@pytest.mark.slow
def test_the_example_of_zones_runs(tmp_path):
    tables = run_example("zones", tmp_path, 8)
    assert tables["equal_shape"].loc[0, "p_value"] < 0.01
    assert (tables["bootstrap/sweep"]["draws"] > 4).all()


@pytest.mark.slow
@pytest.mark.parametrize(("name", "sizes", "years"), [("example", [6], 9), ("zones", [12, 5, 8, 10, 4], 4)])
def test_the_generator_reproduces_the_examples(name, sizes, years):
    folder, prepared = ROOT / "configs" / "commuting" / name, prepare_synthetic(sizes, years)
    assert tomllib.loads((folder / "config.toml").read_text(encoding="utf-8")) == tomllib.loads(prepared.config)
    assert_allclose(pd.read_csv(folder / "flows.csv")["employed"], prepared.tables["flows"]["employed"])


@pytest.mark.slow
def test_intervals_cover_and_the_equal_shape_test_holds_its_size():
    zones, covered, rejected = synthetic_zones([5, 8, 10], [9.0] * 3), [], []
    for seed in range(60):
        fitted = estimator(draw_tables(zones, 1, seed), unemployment_shrinkage=0.001)
        stage, arrays = fitted.estimate()
        resampler = fitted.restore(arrays).resampler(Bootstrap())
        draws = resampler.estimate(np.arange(39.0) + 100 * seed).estimates["estimates"]
        covered.append((np.nanmin(draws, axis=0) < 9) & (np.nanmax(draws, axis=0) > 9))
        rejected.append(stage.tables["equal_shape"].loc[0, "p_value"] < 0.05)
    print(f"coverage {np.mean(covered, axis=0)}, rejections {np.mean(rejected):.3f}")
    assert np.mean(covered) >= 0.9 and np.mean(rejected) <= 0.12


@pytest.mark.slow
def test_rhode_island_tracts_in_two_commands(tmp_path):
    lodes = public_data("lodes")
    arguments = ["--od", *map(str, lodes.glob("ri_od_*")), "--geography", str(lodes / "ri_xwalk.csv.gz")]
    arguments += [
        "--level",
        "tract",
        "--unemployment-rate",
        "0.036",
        "--minimum-wage",
        "10.5",
        "--raise-in",
        "Providence",
    ]
    assert cli.main(["prepare", "lodes", *arguments, "--out", str(tmp_path)]) == 0
    config = tmp_path / "config.toml"
    config.write_text(config.read_text().replace("replications = 199", "replications = 4"))
    tables = jaxsearch.run(config, tmp_path / "out", progress=False).tables
    assert len(tables["locations"]) == 241 and tables["markets"]["employment"].sum() == pytest.approx(406_052)
    assert tables["plus10/markets_change"].query("skill == 'low'")["employment"].sum() < 0


@pytest.mark.slow
def test_zones_from_written_fundamentals_give_the_same_sweep(tmp_path):
    for table in TABLES:
        shutil.copy(ROOT / "configs" / "commuting" / "zones" / f"{table}.csv", tmp_path)
    config = tmp_path / "config.toml"
    config.write_text(
        'model = "commuting"\n[data]\n'
        + "".join(f'{table} = "{table}.csv"\n' for table in TABLES)
        + '[params]\nzone = "B"\nfrechet_shape = { A = 6, B = 8, C = 11, D = 13, E = 16 }\n[sweep]\nrises = [0.03]\n'
    )
    first = jaxsearch.run(config, tmp_path / "first", progress=False).tables
    assert first["locations"]["location"].str[0].eq("B").all()
    markets, skills = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("markets", "skills"))
    markets.query("year == 2017").merge(first["zone_fundamentals"]).to_csv(tmp_path / "markets.csv", index=False)
    skills.merge(first["zone_calibration"]).to_csv(tmp_path / "skills.csv", index=False)
    config.write_text(config.read_text().replace('flows = "flows.csv"\n', ""))
    second = jaxsearch.run(config, tmp_path / "second", progress=False).tables
    for name in ("sweep", "sweep_welfare", "zone_markets"):
        pd.testing.assert_frame_equal(second[name], first[name], rtol=1e-6, atol=1e-7)


def test_draws_of_the_shape_are_centred_when_large_cells_fit_badly():
    folder = public_data("../faults/real-data/bootstrap-excludes-estimate")
    tables = {table: pd.read_csv(folder / f"{table}.csv.gz", dtype=TEXT) for table in TABLES}
    fitted = estimator(tables, baseline_flows="observed")
    fit = fitted.restore(fitted.estimate()[1])
    resampler, found = fit.resampler(Bootstrap()), fit.found["ppml"][0]
    samples = np.array([resampler.draw(replication_generator(0, i)) for i in range(40)])
    draws = resampler.estimate(samples).estimates["estimates"]
    assert draws[:, 0].mean() == pytest.approx(found.estimate, abs=0.5 * found.jackknife_std_error)
    assert draws[:, 0].std() == pytest.approx(found.jackknife_std_error, rel=0.3)
