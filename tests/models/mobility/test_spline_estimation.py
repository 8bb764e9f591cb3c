"""Estimating with spline offers and observed sizes, and the warnings that point to them."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.stats import beta

import jaxsearch
from jaxsearch import ConvergenceError, InputError
from jaxsearch.models.mobility.spline_offers import SplineMobility, place_knots
from jaxsearch.prepare.synthetic.mobility import french_economy, prepare_synthetic
from tests.models.mobility.test_estimation import estimator, write_panel
from tests.support import copy_case, edit_table

KEYS = 'offers = "spline"\npopulation = "observed"\n'


def move_first_quantile(config, wage):
    """Leave city 003 four quantiles, of which the first is `wage`."""

    def change(rows):
        own = rows.index[rows["city"] == "003"]
        rows = rows.drop(own.difference(own[3::4]))
        return rows.assign(wage=rows["wage"].mask(rows.index == own[3], str(wage)))

    edit_table(config, "wages", change)


def test_each_fitted_quantile_has_a_hazard_and_sizes_are_no_moments(tmp_path):
    config = copy_case("mobility-estimate", tmp_path, KEYS + "block_weights = { population = 0.01 }")
    move_first_quantile(config, 10_880)
    found = estimator(config)
    blocks, hazards = found.targets.moments.blocks, [name for name in found.space.names if "offer_hazard" in name]
    assert "population" not in blocks and len(hazards) == np.sum(blocks == "wages") == 11 * 17 + 3
    assert not found.targets.advice
    notes = " ".join(jaxsearch.check(config).warnings)
    assert "not fitted, in 003:" in notes and "changes no population_share" in notes


@pytest.mark.parametrize("keys", ["", KEYS])
def test_starts_survive_a_quantile_just_above_the_minimum_wage(tmp_path, keys):
    config = copy_case("mobility-estimate", tmp_path, keys)
    move_first_quantile(config, 10_875)
    edit_table(config, "wages", lambda rows: rows.drop(rows.index[rows["city"] == "003"][2:]))
    model = estimator(config).starting_model()
    assert model.offer_rate_unemployed[2] < 10 * np.median(model.offer_rate_unemployed)
    assert model.solve().converged


def test_wages_too_skewed_for_the_beta_law_are_reported_before_the_search(tmp_path):
    config = copy_case("mobility-estimate", tmp_path)
    assert not any("skewed" in text for text in jaxsearch.check(config).warnings)
    edit_table(config, "wages", lambda rows: rows.assign(wage=11_000 + 80_000 * rows["quantile"].astype(float) ** 4))
    assert any("too skewed" in text and 'offers = "spline"' in text for text in jaxsearch.check(config).warnings)


def test_a_change_to_a_beta_shape_is_refused_with_what_to_change(tmp_path):
    scenario = '[[counterfactual]]\nname = "x"\nchanges = [{ param = "offer_beta", scale = 0.9 }]'
    with pytest.raises(InputError, match=r"counterfactual 'x': offer_beta is a shape .* offer_scale"):
        jaxsearch.check(copy_case("mobility-estimate", tmp_path, KEYS + scenario))


def test_runaway_rates_shapes_at_their_bound_and_misfit_places_are_named(tmp_path):
    found = estimator(copy_case("mobility-estimate", tmp_path))

    def warnings(changes):
        values = pd.Series(dict(zip(found.space.names, found.space.start.tolist(), strict=True)) | changes)
        model = found.parametrisation(0).build(jnp.asarray(values))
        return " ".join(found.targets.review(values.to_numpy(), model.solve())[1])

    assert "offer rates" not in warnings({}) and "far worse" not in warnings({})
    text = warnings({"offer_alpha[002]": 0.5, "offer_beta[002]": 30.0, "offer_rate_unemployed[002]": 15.0})
    assert "offer rates of 1 of 12 cities (002)" in text and "bound in 1 of 12 cities (002)" in text
    assert "wages in 002 (" in text
    assert all(key in text and key in found.targets.advice for key in KEYS.splitlines())


def test_a_search_that_stalls_with_runaway_rates_tries_no_finer_grid_and_names_the_keys(tmp_path):
    sections = 'max_rounds = 1\nfixed = { "offer_rate_employed[002]" = 0.8 }'
    config = copy_case("mobility-estimate", tmp_path, sections)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxsearch.models.core.estimation.search._further_steps", only_at_the_start)
        with pytest.raises(ConvergenceError, match='offers = "spline"'):
            jaxsearch.run(config, tmp_path / "out", progress=False)
    assert any(
        "offer rates of 1 of 12 cities (002)" in text for text in jaxsearch.load_results(tmp_path / "out").warnings
    )


def only_at_the_start(model, slack=1):
    assert slack > 1, "a finer grid was considered after the search"
    return 0


def spline_truth(count, observed):
    """Return synthetic cities with spline offers, knotted at 17, 6 or 4 wage quantiles, and which quantiles."""
    economy = french_economy(count)
    model, levels = economy.model, np.arange(1, 18) / 18
    strides = np.array([1, 3, 4, 4])[np.arange(count) % 4]
    kept = np.arange(1, 18)[None, :] % strides[:, None] == 0
    lowest, solution = np.asarray(model.minimum_wage), model.solve()
    offers = beta(model.offer_alpha[:, None], model.offer_beta[:, None], 6000, 90_000)

    def knots():
        return place_knots(np.where(kept, solution.wage_quantiles(levels), np.nan), lowest)

    with np.errstate(invalid="ignore"):
        hazard = np.nan_to_num(-np.diff(offers.logsf(knots())) / np.diff(np.log(knots())), nan=1.0)
    if observed:
        sizes = solution.population_share * np.random.default_rng(0).uniform(0.8, 1.25, count)
        model = model.replace(population=sizes, population_observed=True)
    for _ in range(8):
        spline = SplineMobility(model, knots(), hazard)
        solution = spline.solve()
    rows = spline.tables(solution)["offers"]
    names = "offer_hazard[" + rows["city"] + ", " + rows["segment"] + "]"
    truth = pd.concat([economy.truth, pd.DataFrame({"parameter": names, "value": rows["offer_hazard"]})])
    return replace(economy, model=spline, truth=truth), kept


def write_sample(folder, economy, kept, seed, sections):
    prepared = prepare_synthetic(economy, seed)
    for name, table in prepared.tables.items():
        (table[kept.ravel()] if name == "wages" else table).to_csv(folder / f"{name}.csv", index=False)
    (folder / "config.toml").write_text(prepared.config + sections)
    return folder / "config.toml"


@pytest.mark.slow
@pytest.mark.parametrize("population", ["observed", "steady_state"])
def test_synthetic_spline_offers_give_back_their_parameters(population, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxsearch.runner.api.report_files", lambda results: {})
    economy, kept = spline_truth(12, population == "observed")
    sections, tables = f'offers = "spline"\npopulation = "{population}"\n[intervals]\ntables = []\n', []
    for seed in range(12):
        config = write_sample(tmp_path, economy, kept, seed, sections)
        results = jaxsearch.run(config, tmp_path / "out", force=True, progress=False)
        tables.append(results.tables["estimates"].merge(economy.truth).query("status != 'fixed'"))
        assert not any("far worse" in text or "offer rates" in text for text in results.warnings)
    table = pd.concat(tables)
    covered, hazards = table["value"].between(table["lower"], table["upper"]), table["parameter"].str.contains("hazard")
    print(covered.groupby(table["parameter"].str.partition("[")[0]).mean(), len(table), covered.mean())
    assert hazards.sum() == 12 * kept.sum()
    assert 0.92 <= covered.mean() <= 0.98
    assert 0.92 <= covered[hazards].mean() <= 0.98


@pytest.mark.slow
def test_spells_pass_through_every_stage_with_both_keys(tmp_path):
    model, _, config = write_panel(tmp_path, 60_000)
    stages = """[[counterfactual]]
    name = "minimum"
    changes = [{ param = "minimum_wage", scale = 1.1 }]
    [[derivative]]
    name = "offers"
    param = "offer_scale"
    [simulate]
    workers = 2000
    [bootstrap]
    replications = 40
    """
    config.write_text(config.read_text().replace("tables = []", 'tables = ["cities"]') + KEYS + stages)
    tables = jaxsearch.run(config, tmp_path / "out", progress=False).tables
    fitted = jaxsearch.load_model(config, estimate=tmp_path / "out")
    order = [fitted.cities.index(city) for city in model.cities]
    hiring = np.diag(model.solve().ue_rate)
    np.testing.assert_allclose(np.asarray(fitted.offer_rate_unemployed)[order], hiring, rtol=0.06)
    np.testing.assert_allclose(tables["offers"]["offer_hazard"], np.ravel(fitted.offer_hazard))
    assert (tables["minimum/cities_change"]["unemployment_rate"] > 0).all()
    assert (tables["offers/cities"]["mean_wage"] > 0).all()
    ratio = (tables["bootstrap/estimates"]["std_error"] / tables["estimates"]["std_error"]).dropna()
    assert ratio.median() == pytest.approx(1, abs=0.15)
    assert "Net migration" in (tmp_path / "out" / "report.html").read_text()
