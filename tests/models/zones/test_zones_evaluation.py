"""Steps 2 to 5, each on data whose answer is known."""

import shutil
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from scipy.special import expit

import jaxsearch
from jaxsearch.data.tables import read_table
from jaxsearch.errors import InputError
from jaxsearch.models.core.estimator import principal_steps
from jaxsearch.models.core.model import solve
from jaxsearch.models.zones.equations import implied_productivity
from jaxsearch.models.zones.evaluation import firm_panel
from jaxsearch.models.zones.evaluation.agglomeration import at_estimate, estimate_agglomeration
from jaxsearch.models.zones.evaluation.determinants import determinant_tables, fit_determinants, pair_terms
from jaxsearch.models.zones.evaluation.multiplier import firm_multiplier
from jaxsearch.models.zones.evaluation.pre_policy import Earlier, before_and_after, firm_flows
from jaxsearch.models.zones.settings import Agglomeration, Evaluation, Simulate
from jaxsearch.models.zones.simulate import draw_firms, firm_choices
from tests.models.zones.zones_support import case_model, changed, cities
from tests.support import ROOT

FIRMS = {"firm_types": ("large", "small"), "productivity": [3.6, 2.2], "mass": [120, 190], "capital_scale": 2}
SLOPES = {"firm_share": 1.0, "distance": -0.12, "neighbourhood_effect": 0.4, "agglomeration": 0.8}


def read(frame, model):
    return firm_panel.read_panel(read_table(frame, firm_panel.SCHEMA, "firm_panel"), model)


def one_firm(locations, **columns):
    firm = {"market": "north", "firm": "f", "skill": "low", "year": 2000 + np.arange(len(locations)), "wage": 1.2}
    return pd.DataFrame(firm | {"location": list(locations)} | columns)


def test_paths_follow_the_years_in_the_zone():
    model, claims = case_model("posting"), {"corporate_claim": 0, "business_claim": 0}
    assert list(read(one_firm("AZZAZ"), model).years.state) == [0, 1, 2, 0, 1]
    assert list(read(one_firm("ZZZA", years_in_zone=14), model).years.state) == [14, 15, 15, 0]
    states = np.asarray(read(one_firm("ZZA", payroll_claim=[0, 1, 0], **claims), model).years.state).reshape(-1, 3)
    np.testing.assert_array_equal(states, [[year, year + 1, 0] for year in range(1, 14)])
    with pytest.raises(InputError, match="line 2: this claim has probability zero"):
        read(one_firm("ZA", payroll_claim=1, **claims).assign(years_in_zone=3), model)
    with pytest.raises(InputError, match="line 2: the year before is missing"):
        read(one_firm("AA", year=[2000, 2002]), model)


@pytest.mark.slow
def test_agglomeration_is_recovered_by_sector_with_unseen_tenure():
    truth, effects = cities(4, **FIRMS), {"shops": (0.5, 0.2), "works": (0.3, 0.35)}
    size, panels = solve(truth).firm_size, []
    for seed, (sector, mu) in enumerate(effects.items()):
        choices = firm_choices(changed(truth, agglomeration=mu), size)
        panel = draw_firms(truth, choices, Simulate(firms=800, years=5, seed=seed)).drop(columns="years_in_zone")
        panels.append(
            panel.assign(sector=sector, firm=sector + panel["firm"], wage=panel["wage"].mask(panel.index % 7 == 0))
        )
    start = changed(truth, agglomeration=0.4)
    panel = read(pd.concat(panels), start)
    stage = estimate_agglomeration(start, panel, Agglomeration(), 0.95)
    table = stage.tables["agglomeration"]
    fitted = at_estimate(start, panel, table)
    z = (table["estimate"] - np.tile(np.ravel(list(effects.values())), 4)) / table["std_error"]
    assert stage.failure is None and z.abs().max() < 3.2 and 0.5 < z.std() < 1.5 and table["std_error"].max() < 0.06
    np.testing.assert_allclose(np.mean(fitted.agglomeration, 0), [0.4, 0.275], atol=0.03)


@pytest.mark.slow
def test_the_errors_of_agglomeration_carry_the_noise_in_the_workers_rates():
    truth, spread = cities(1, **FIRMS), np.array([0.05, 0.03])
    panel = read(draw_firms(truth, firm_choices(truth, solve(truth).firm_size), Simulate(firms=800, years=5)), truth)

    def at(logs):
        factors = np.exp(logs)
        return truth.replace(
            offer_rate=truth.offer_rate * factors[0], job_destruction=truth.job_destruction * factors[1]
        )

    def estimate(model, workers=None):
        return estimate_agglomeration(model, panel, Agglomeration(), 0.95, workers).tables["agglomeration"]

    alone = estimate(truth)
    both = estimate(
        truth, SimpleNamespace(model=at, unreliable=0, delta_points=lambda: principal_steps(np.diag(spread**2)))
    )
    # Each rate in turn, one standard deviation to either side, with the firms' step estimated again.
    moves = [(estimate(at(x))["estimate"] - estimate(at(-x))["estimate"]) / 2 for x in np.diag(spread)]
    np.testing.assert_allclose(both["std_error"] ** 2 - alone["std_error"] ** 2, np.square(moves).sum(0), rtol=0.05)
    vague = SimpleNamespace(model=at, unreliable=0, delta_points=lambda: principal_steps(np.diag((30 * spread) ** 2)))
    assert "can miss by far" in estimate_agglomeration(truth, panel, Agglomeration(), 0.95, vague).warnings[-1]


@pytest.mark.slow
def test_reading_productivity_from_wages_works_where_wages_do_reveal_it():
    truth, generator = cities(1, **FIRMS), np.random.default_rng(0)
    size = solve(truth).firm_size
    own = np.asarray(implied_productivity(truth, size) - truth.agglomeration[:, None, :, None])
    assert (own[0, 0, :, :4] > 0).all()
    odds = firm_choices(truth.replace(productivity=np.nan_to_num(own, nan=1).reshape(1, 2, 16)), size).go_odds[0, 0]
    firm, (place, bins) = np.arange(20_000), generator.integers((2, 4), size=(20_000, 2)).T
    wage, kind = np.asarray(truth.wages)[bins], 8 * place + bins
    goes = generator.random(len(firm)) < expit(np.asarray(odds)[kind, place])
    common, names = {"market": "m00", "skill": "a", "firm": firm, "years_in_zone": 1}, np.array(["A", "Z"])
    years = ({"year": 1, "location": names[place], "wage": wage}, {"year": 2, "location": names[place ^ goes]})
    panel, start = pd.concat([pd.DataFrame(common | year) for year in years]), changed(truth, agglomeration=(0.5, 0.4))
    settings = Agglomeration(productivity="from_wages", fixed={"agglomeration[m00,A]": 0.5})
    stage = estimate_agglomeration(start, read(panel, start), settings, 0.95)
    zone = stage.tables["agglomeration"].iloc[1]
    assert abs(zone["estimate"] - 0.2) < 3 * zone["std_error"] < 0.15 and "inconsistent" in stage.warnings[-1]


def additive_economy(slopes, **values):
    """Return markets whose log offer rates are linear in their own steady state's terms."""
    generator = np.random.default_rng(0)
    drawn = {
        "firms": generator.uniform((220, 30), (320, 70), (8, 1, 2)),
        "agglomeration": generator.uniform((0.35, 0.15), (0.7, 0.3), (8, 2)),
        "neighbourhood_effect": generator.uniform((-1.7, -2.1), (-1.2, -1.7), (8, 2)),
        "distances": generator.uniform((2, 6, 150), (4, 11, 150), (8, 3)),
    }
    model = cities(8, **FIRMS, **drawn)
    model = changed(model, **{name: np.asarray(getattr(model, name)) * factor for name, factor in values.items()})
    rates, scales = np.array(model.offer_rate), np.array([[1.3, 0.3], [0.7, 0.2]])[..., None, None]
    for _ in range(60):
        terms = pair_terms(model, solve(model))
        rates[..., :2, :2] = (
            scales * np.exp(-2.8 + sum(slope * terms[name] for name, slope in slopes.items()))[:, None, None]
        )
        model = changed(model, offer_rate=rates)
    return model


@pytest.mark.slow
@pytest.mark.parametrize("unemployment", [0.0, -1.5])
def test_shares_and_the_earlier_rates_are_recovered(unemployment):
    slopes = SLOPES | {"unemployment_rate": unemployment}
    settings = Evaluation(terms=list(slopes), unemployment_feedback=bool(unemployment))
    now = additive_economy(slopes)
    determinants = fit_determinants(now, after := solve(now), settings)
    shares, log_rate = (
        determinant_tables(now, determinants)["decomposition"].set_index("term")["share"],
        np.log(determinants.rates),
    )
    for name, slope in slopes.items():
        covariance = np.cov(slope * determinants.terms[name].ravel(), log_rate.ravel())
        assert shares[name] == pytest.approx(covariance[0, 1] / covariance[1, 1], abs=1e-5)

    then = additive_economy(
        slopes, firms=(1.05, 0.6), agglomeration=(1, 0.7), neighbourhood_effect=(1, 1.1), relief_scale=0
    )
    before = solve(then)
    flows = 20 * np.asarray(firm_flows(then, before.firm_size, np.asarray(then.agglomeration)[:, 1]))
    earlier = Earlier(np.asarray(then.firms), flows, 1000 * np.asarray(before.workers.choice))
    stage = before_and_after(now, after, determinants, earlier, settings)
    assert stage.failure is None
    truth = np.asarray(then.offer_rate)[:, :, 0, :2, :2].mean(1).ravel()
    np.testing.assert_allclose(stage.tables["before_after"]["before"], truth, rtol=1e-4)
    for name in ("agglomeration", "neighbourhood_effect"):
        np.testing.assert_allclose(
            stage.tables["earlier_locations"][f"{name}_before"], np.ravel(getattr(then, name)), rtol=1e-3
        )
    cut_short = before_and_after(now, after, determinants, earlier, settings.model_copy(update={"max_iterations": 2}))
    assert "did not settle" in cut_short.failure and cut_short.tables["before_after"]["before"].isna().all()


@pytest.mark.slow
def test_the_multiplier_equalises_the_true_rates_and_says_when_none_does():
    model = additive_economy(SLOPES)
    determinants = fit_determinants(model, solution := solve(model), Evaluation())
    stage = firm_multiplier(model, solution, determinants, 1000)
    table, mu, firms = stage.tables["multiplier"], np.asarray(model.agglomeration), np.asarray(model.firms).sum(1)
    assert (table["status"] == "found").sum() >= 6 and "outside the data" in stage.warnings[-1]

    def log_odds(m, zone_effect):
        number = np.asarray(firm_flows(model, solution.firm_size, np.full(8, zone_effect)))[m].sum(1)
        return np.log(number[1] / number[0])

    def gap(log_x, m):
        zone_effect = brentq(lambda x: log_odds(m, x) - log_odds(m, mu[m, 1]) - log_x, mu[m, 1], 20)
        grown = firms[m] * [1, np.exp(log_x)]
        change = grown / grown.sum() - firms[m] / firms[m].sum() + 0.8 * np.array([0, zone_effect - mu[m, 1]])
        return np.diff(np.exp(change) @ determinants.rates[m])[0]

    for m in np.flatnonzero(table["status"] == "found")[:3]:
        assert table["multiplier"][m] == pytest.approx(np.exp(brentq(gap, 1e-6, 6, args=(m,))), rel=1e-4)
    capped = firm_multiplier(model, solution, determinants, 1.001)
    assert capped.tables["multiplier"]["multiplier"].isna().all() and "No multiplier" in capped.warnings[0]


@pytest.mark.slow
def test_an_edit_to_the_evaluation_keeps_the_firms_estimate(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "configs/zones/example", tmp_path, dirs_exist_ok=True)
    config = tmp_path / "config.toml"
    text = config.read_text().partition("[[counterfactual]]")[0]
    config.write_text(text + "[evaluation]\n")
    model = jaxsearch.load_model(config)
    panel = draw_firms(model, firm_choices(model, solve(model).firm_size), Simulate(firms=300, years=3))
    panel.to_csv(tmp_path / "firm_panel.csv", index=False)
    text = text.replace("[data]", '[data]\nfirm_panel = "firm_panel.csv"') + "[agglomeration]\n[evaluation]\n"
    config.write_text(text)
    first = jaxsearch.run(config, tmp_path / "out", progress=False).tables
    fitted = first["additive_fit"].query("residence == 'A'")["agglomeration"]
    np.testing.assert_allclose(fitted, first["agglomeration"]["estimate"], rtol=1e-12)
    monkeypatch.delattr("jaxsearch.models.zones.evaluation.stages.estimate_agglomeration")
    config.write_text(text + "basis_functions = 3\n")
    record = jaxsearch.run(config, tmp_path / "out", progress=False).record
    assert "agglomeration" in record["kept"] and "decomposition" in record["computed"]
