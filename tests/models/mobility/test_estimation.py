"""Estimation of the mobility model. Most tests share the shapes, and so the programs, of the reference case."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsearch
from jaxsearch import InputError
from jaxsearch.inference.bootstrap import replication_generator
from jaxsearch.models.mobility.settings import Simulate
from jaxsearch.models.mobility.simulate.tables import career_tables
from jaxsearch.runner.config import read_config
from jaxsearch.runner.job import Job
from tests.models.mobility.economies import CITIES, economy
from tests.support import copy_case, edit_table


def estimator(config):
    return Job(read_config(config)).study.estimator


@pytest.fixture
def config(tmp_path):
    return copy_case("mobility-estimate", tmp_path)


def assert_redraws_match_the_covariance(targets, scheme="multinomial", count=1500):
    draws = np.array([targets.redraw(replication_generator(0, i), scheme) for i in range(count)])
    error = np.sqrt(np.diag(targets.moments.covariance))
    z = (draws - targets.moments.values) / error
    assert np.abs(z.mean(axis=0)).max() < 0.3
    assert np.abs(z.T @ z / count - targets.moments.covariance / np.outer(error, error)).max() < 0.2


def test_there_are_nine_parameters_a_city_and_eleven_more(config):
    assert len(estimator(config).space.free_names) == 9 * 12 + 11


def test_redrawn_counts_have_the_covariance_that_the_weights_assume(config):
    assert_redraws_match_the_covariance(estimator(config).targets)


def test_row_order_changes_no_moment_start_or_redraw(config):
    def by_name(found):
        moments = found.targets.moments
        redrawn = found.targets.redraw(replication_generator(0, 7), "multinomial")
        table = pd.DataFrame({"value": moments.values, "variance": np.diag(moments.covariance), "redrawn": redrawn})
        return table.set_axis(moments.names).sort_index(), pd.Series(found.space.start, found.space.names).sort_index()

    before = by_name(estimator(config))
    for table in ("cities", "pairs", "flows", "wages"):
        edit_table(config, table, lambda rows: rows.sample(frac=1, random_state=0))
    for found, expected in zip(by_name(estimator(config)), before, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-9)


def test_an_absent_pair_is_zero_and_a_blank_one_is_left_out_of_data_and_model(config):
    def outflow(found):
        index, parametrisation = found.targets.moments.names.index("ue_out[001]"), found.parametrisation(0)
        model = found.starting_model()
        return found.targets.moments.values[index], parametrisation.moments(model, solution)[index]

    solution = estimator(config).starting_model().solve()
    full = outflow(estimator(config))
    edit_table(config, "flows", lambda rows: rows.assign(ue_moves=rows["ue_moves"].mask(rows.index == 1, "")))
    blank = outflow(estimator(config))
    edit_table(config, "flows", lambda rows: rows.drop(1))
    absent = outflow(estimator(config))
    assert blank[0] == absent[0] < full[0]
    assert blank[1] < absent[1] == full[1]


def test_without_accepted_wages_costs_are_held_and_that_is_said(config):
    edit_table(config, "flows", lambda rows: rows.drop(columns="ee_mean_wage"))
    assert not any(name.startswith("cost_") for name in estimator(config).space.free_names)
    assert "not identified" in jaxsearch.check(config).warnings[0]


def test_subsets_of_pairs_covariates_and_no_frictions_change_the_design(tmp_path):
    options = """frictions = false
    cost_covariates = ["distance"]
    flow_pairs = { origin = ["001", "002"], destination = ["002", "003"] }
    wage_pairs = { origin = "004", destination = ["001", "002"] }"""
    found = estimator(copy_case("mobility-estimate", tmp_path, options))
    blocks = found.targets.moments.blocks.tolist()
    assert [blocks.count(name) for name in ("ue_pairs", "ee_pairs", "accepted_wages")] == [3, 3, 2]
    assert found.space.free_names[60:] == ["cost_constant", "cost_distance"]
    assert (found.starting_model().search_efficiency_employed == 1).all()


def test_a_table_of_weights_is_read_by_moment_name(config):
    names = estimator(config).targets.moments.names
    rows = [(name, "", 2.0) for name in names] + [(names[0], names[3], 0.5)]
    pd.DataFrame(rows, columns=["moment", "other", "weight"]).to_csv(config.parent / "weights.csv", index=False)
    config.write_text(config.read_text().replace("[data]", '[data]\nweights = "weights.csv"') + 'weights = "user"')
    matrix = estimator(config).problem(0).user_weights
    assert (matrix[3, 0], matrix[0, 3], matrix.sum()) == (0.5, 0.5, 2 * len(names) + 1)
    edit_table(config, "weights", lambda rows: rows.drop(5))
    with pytest.raises(InputError, match=r"no weight for population\[006\]"):
        jaxsearch.check(config)


def write_panel(folder, workers):
    """Simulate spells from an economy that the estimated specification contains."""
    model = economy(
        reservation_wage=None, search_efficiency_unemployed=0.06, search_efficiency_employed=0.15, moving_cost=15000.0
    )
    solution = model.solve()
    spells = career_tables(model, solution, solution, Simulate(workers=workers, years=8, spells=True))["spells"]
    spells.to_csv(folder / "spells.csv", index=False)
    cities = {"city": CITIES, "minimum_wage": model.minimum_wage, "latitude": range(5), "longitude": 0}
    pd.DataFrame(cities).to_csv(folder / "cities.csv", index=False)
    (folder / "config.toml").write_text(
        'model = "mobility"\n[data]\ncities = "cities.csv"\nspells = "spells.csv"\n[intervals]\ntables = []\n'
        "[estimate]\njob_to_job_days = 1\nfriction_covariates = []\ncost_covariates = []\nwage_quantiles = 9\n"
    )
    return model, spells, folder / "config.toml"


def test_simulated_spells_give_back_their_parameters(tmp_path):
    model, _, config = write_panel(tmp_path, 60_000)
    table = jaxsearch.run(config, tmp_path / "out", progress=False).tables["estimates"].set_index("parameter")
    by_city = ("offer_rate_unemployed", "offer_rate_employed", "separation_rate", "offer_alpha", "offer_beta")
    truth = {
        f"{name}[{city}]": float(x) for name in by_city for city, x in zip(CITIES, getattr(model, name), strict=True)
    }
    truth = pd.Series(truth | {"cost_constant": 15000.0})
    z = (table["estimate"][truth.index] - truth) / table["std_error"][truth.index]
    assert z.abs().max() < 3.5
    assert 0.5 < z.std() < 1.5
    fitted = jaxsearch.load_model(config, estimate=tmp_path / "out")
    assert jnp.median(fitted.search_efficiency_unemployed) == pytest.approx(0.06, rel=0.05)
    assert jnp.median(fitted.search_efficiency_employed) == pytest.approx(0.15, rel=0.1)


@pytest.mark.parametrize("scheme", ["multinomial", "exponential"])
def test_resampled_workers_have_the_covariance_that_the_weights_assume(tmp_path, scheme):
    assert_redraws_match_the_covariance(estimator(write_panel(tmp_path, 10_000)[2]).targets, scheme, 1000)


def test_clustering_each_worker_with_a_copy_undoes_the_copy(tmp_path):
    _, spells, config = write_panel(tmp_path, 10_000)
    alone = np.diag(estimator(config).targets.moments.covariance)
    pd.concat([spells, spells.assign(worker=-spells["worker"])]).to_csv(tmp_path / "spells.csv", index=False)
    np.testing.assert_allclose(np.diag(estimator(config).targets.moments.covariance), alone / 2, rtol=0.02)
    workers = np.arange(-10_000, 10_001)
    pd.DataFrame({"worker": workers, "cluster": np.abs(workers)}).to_csv(tmp_path / "clusters.csv", index=False)
    config.write_text(config.read_text().replace("[data]", '[data]\nclusters = "clusters.csv"'))
    np.testing.assert_allclose(np.diag(estimator(config).targets.moments.covariance), alone, rtol=0.02)
