"""Step 1. Identical markets are independent replications, and share one compiled program."""

import numpy as np
import pandas as pd
import pytest

import jaxsearch
from jaxsearch.errors import InputError
from jaxsearch.models.core.model import solve
from jaxsearch.models.zones.estimation.parametrisation import WorkerLikelihood
from jaxsearch.models.zones.settings import Simulate
from jaxsearch.models.zones.simulate import draw_moves, draw_spells
from jaxsearch.prepare.synthetic.zones import model_tables
from tests.models.zones.zones_support import SHAPES, changed, cities, run_tables
from tests.support import ROOT, copy_case, edit_table

pytestmark = pytest.mark.slow
FROM_EARNINGS = '[params]\noffer_source = "from_earnings"\nbandwidth = 0.05\n[numerics]\nwage_bins = 8\n'


def sample(truth, people, **settings):
    """Return the tables of an estimation whose local rates start 40% off."""
    rates, settings, solution = np.array(truth.offer_rate), Simulate(households=10**6, **settings), solve(truth)
    rates[..., :2, :2] *= 1.4
    tables = model_tables(changed(truth, offer_rate=rates, job_destruction=[0.012, 0.018], type_education=[0, -0.5]))
    del tables["offers"], tables["locations"]["neighbourhood_effect"]
    return tables | {
        "spells": draw_spells(truth, solution, people, settings),
        "moves": draw_moves(truth, solution, settings),
    }


def beside_truth(results, truth):
    values = WorkerLikelihood(truth).named_values()
    for market, skill, (j, place), d in (
        (m, k, x, d) for m in truth.markets for k in "ab" for x in enumerate("AZ") for d in (0, 1)
    ):
        values[f"offer_shape[{market},{skill},{place},{d + 1}]"] = SHAPES[j, d]
    table = results.tables["estimates"].set_index("parameter").assign(truth=pd.Series(values))
    table = table.dropna(subset=["truth", "std_error"])
    return table.assign(z=(table["estimate"] - table["truth"]) / table["std_error"])


@pytest.mark.accuracy
def test_a_small_sample_recovers_the_rates_by_maximum_likelihood(tmp_path):
    truth = cities(1, bins=4)
    tables = sample(truth, (1500, 1500)) | model_tables(truth)
    del tables["moves"]
    tables["skills"]["job_destruction"] *= 1.5
    results = run_tables(tmp_path, tables, "[numerics]\nwage_bins = 4\n[estimate]\n[intervals]\ntables = []")
    table = beside_truth(results, truth)
    assert len(table) == 18 and table["z"].abs().max() < 3.5
    assert (table["std_error"] < 0.15 * table["truth"]).filter(like="job_destruction").all()


def test_intervals_cover_with_latent_skills_and_fitted_offers(tmp_path):
    truth = cities(8)
    tables = sample(truth, (2500, 2500), latent_share=0.7, missing_wage_share=0.1)
    sections = FROM_EARNINGS + "[estimate]\noffer_degree = 2\noffer_spikes = []\n[intervals]\ntables = []\n"
    results = run_tables(tmp_path, tables, sections)
    table = beside_truth(results, truth)
    assert len(table) == 8 * 29
    assert 0.91 < table["truth"].between(table["lower"], table["upper"]).mean() < 0.99
    assert table["z"].abs().max() < 4.5 and 0.85 < table["z"].std() < 1.15
    effects = results.tables["residents"].groupby("location")["neighbourhood_effect"].mean()
    np.testing.assert_allclose(effects, [-1.4, -2.2], atol=0.02)
    assert results.tables["wage_fit"]["p_value"].min() > 0.001
    fit = results.tables["spell_fit"].groupby("statistic")[["data", "model"]].mean()
    np.testing.assert_allclose(fit["data"], fit["model"], rtol=0.05)


def test_the_kernel_estimator_with_em_recovers_and_its_errors_match_the_bootstrap(tmp_path):
    """With a bandwidth well inside a bin there is little smoothing, and so little bias."""
    truth = cities(1)
    tables = sample(truth, (2000, 2000), latent_share=0.3)
    sections = (
        FROM_EARNINGS + '[estimate]\noffers = "kernel"\n[bootstrap]\nreplications = 40\n[intervals]\ntables = []\n'
    )
    results = run_tables(tmp_path, tables, sections)
    table = beside_truth(results, truth)
    assert results.record["stages"]["estimate"]["em_rounds"] > 1
    assert len(table) == 21 and table["z"].abs().max() < 3.5
    errors = results.tables["bootstrap/estimates"].set_index("parameter")["std_error"]
    assert 0.85 < (errors / table["std_error"]).median() < 1.15


def test_metropolis_recovers_the_rates_with_a_shared_mean(tmp_path):
    truth = cities(3)
    tables = sample(truth, [[600, 600], [600, 600], [30, 10]]) | model_tables(truth)
    del tables["moves"]
    tables["skills"]["job_destruction"] *= 1.5
    keys = 'method = "mcmc"\nsampler = "metropolis"\nchains = 2\nwarmup = 2000\ndraws = 10000\nprior_spread = 0.3\n'
    results = run_tables(
        tmp_path, tables, f'[numerics]\nwage_bins = 8\n[estimate]\n{keys}[intervals]\ntables = ["markets"]'
    )
    table = beside_truth(results, truth)
    assert len(table) == 3 * 18 and table["z"].abs().max() < 3.5
    assert (table["status"] == "mostly prior")[table.index.str.contains("m02")].mean() > 0.5
    intervals = results.tables["delta/markets"].query("outcome == 'zone_unemployment_rate'")
    people = np.asarray(solve(truth).workers.people)[0, :, 1]
    assert (np.abs(intervals["estimate"] - people[:, 0].sum() / people.sum()) < 3 * intervals["std_error"]).all()
    assert intervals["std_error"].iloc[2] > 1.5 * intervals["std_error"].iloc[0]


def test_an_estimation_refuses_histories_of_probability_zero(tmp_path):
    config = copy_case("zones-steady", tmp_path, "[estimate]")
    edit_table(
        config, "offer_rates", lambda t: t.assign(offer_rate=t["offer_rate"].where(t["status"] != "employed", "0"))
    )
    with pytest.raises(InputError, match=r"probability zero.* the offer_rate from A to the employed"):
        jaxsearch.run(config, tmp_path / "out", progress=False)


def test_the_example_runs(tmp_path):
    tables = jaxsearch.run(ROOT / "configs/zones/example/config.toml", tmp_path, progress=False).tables
    change = tables["no_policy/aggregates_change"].iloc[0]
    assert change["zone_firms"] < 0 and change["relief_cost"] == pytest.approx(-tables["aggregates"]["relief_cost"][0])
    rates, fitted = np.log(tables["additive_fit"][["offer_rate", "fitted"]].to_numpy().T)
    explained = tables["decomposition"].query("term != 'residual'")["share"].sum()
    assert explained == pytest.approx(np.cov(rates, fitted)[0, 1] / rates.var(ddof=1))
    assert (tables["before_after"]["status"] != "not settled").all()


def test_the_survey_config_recovers_its_rates_by_nuts(tmp_path):
    folder = ROOT / "configs/zones/survey"
    tables = jaxsearch.run(folder / "config.toml", tmp_path, progress=False).tables
    table = pd.concat([tables["estimates"], tables["agglomeration"]]).set_index("parameter")
    truth = pd.read_csv(folder / "truth.csv").set_index("parameter")["value"]
    table = table.join(truth).dropna(subset=["value", "std_error"])
    assert table["value"].between(table["lower"], table["upper"]).mean() > 0.85
    effects = table.filter(like="agglomeration", axis=0)
    assert len(effects) == 4 and ((effects["estimate"] - effects["value"]).abs() < 3 * effects["std_error"]).all()
