import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest

from jaxsearch.errors import InputError
from jaxsearch.models.core.model import solve
from jaxsearch.models.zones.inputs import read_model, zones_from_frames
from jaxsearch.models.zones.model import by_person
from jaxsearch.models.zones.settings import Simulate
from jaxsearch.models.zones.simulate import draw_spells
from jaxsearch.runner.config import read_config
from jaxsearch.runner.job import Job
from tests.baselines import zones as baseline
from tests.models.zones.zones_support import case_frames, case_model, changed, cities, write_config
from tests.support import copy_case, edit_table


def with_cell(column, value, row=0):
    def change(frame):
        frame.loc[row, column] = value
        return frame

    return change


@pytest.mark.parametrize(
    ("case", "table", "change", "message"),
    [
        ("steady", "offer_rates", lambda t: t.iloc[1:], "no row for market 'north', skill 'low', status 'unemployed'"),
        ("steady", "offer_rates", with_cell("workplace", "B"), "line 2: workplace 'B' is not in A, Z, C"),
        ("steady", "offers", with_cell("offer_share", "0.5"), "offer_share sums to 1.43"),
        ("steady", "offers", with_cell("bin", "24"), "line 2: bin '24' .* numerics.wage_bins"),
        ("steady", "spells", with_cell("exit", "job"), "line 2: an exit by job or layoff needs a next spell"),
        ("steady", "spells", with_cell("exit", "censored", 1), "line 3: this exit ends the history"),
        ("steady", "spells", with_cell("exit", "job", 1), "line 3: .* next spell has no workplace"),
        ("steady", "spells", with_cell("order", "3", 2), "line 4: order must count"),
        ("steady", "spells", with_cell("residence", "Z", 2), "line 4: residence differs"),
        ("steady", "spells", with_cell("wage", "2", 2), "line 4: there is a wage but no workplace"),
        ("steady", "spells", with_cell("elapsed", "2", 2), "line 4: elapsed belongs to first spells"),
        ("steady", "spells", with_cell("skill", "mid"), "line 2: skill 'mid' is not in the skills table"),
        ("inversion", "moves", lambda t: t[t["destination"] != "Z"], "nobody chooses Z"),
        ("inversion", "locations", lambda t: t.assign(neighbourhood_effect=0), "which the moves imply"),
        ("inversion", "spells", lambda t: t.assign(wage=t["wage"].where(t["workplace"] != "Z", "")), "no kernel"),
        ("posting", "firm_types", lambda t: t[t["skill"] == "low"], "skill 'high': mass is 0 throughout"),
    ],
)
def test_bad_tables_are_refused(case, table, change, message, tmp_path):
    config = copy_case(f"zones-{case}", tmp_path)
    edit_table(config, table, change)
    with pytest.raises(InputError, match=message):
        Job(read_config(config))


@pytest.mark.parametrize(
    ("case", "extra", "message"),
    [
        ("posting", "[estimate]", "needs the table spells"),
        ("steady", '[estimate]\nmethod = "mcmc"\n[bootstrap]', "repeats a maximum likelihood"),
        ("steady", "[agglomeration]", "needs the table firm_types"),
        ("posting", "[evaluation]", "4 offer rates for 4 terms"),
    ],
)
def test_bad_sections_are_refused(case, extra, message, tmp_path):
    with pytest.raises(InputError, match=message):
        Job(read_config(copy_case(f"zones-{case}", tmp_path, extra)))


def test_a_change_that_moves_nobody_is_pointed_out(tmp_path):
    extra = '[[counterfactual]]\nname = "off"\nchanges = [{ param = "relief_scale", set = 0 }]'
    assert "firms do not respond" in " ".join(Job(read_config(copy_case("zones-steady", tmp_path, extra))).warnings)


def test_a_city_that_nobody_leaves_needs_its_population():
    rates = np.pad(np.full((2, 2), 0.05), (0, 1))
    with pytest.raises(InputError, match="nothing sets its size"):
        cities(1, offer_rate=rates, move_opportunity_rate=0)
    cities(1, offer_rate=rates, move_opportunity_rate=0, population=100).validate()
    with pytest.raises(InputError, match="grows for ever"):
        cities(1, offer_rate=rates + np.diag([0.001, 0.001], 1), move_opportunity_rate=0, population=100)


def test_rows_in_any_order_give_the_same_model():
    frames = {name: frame.sample(frac=1, random_state=0) for name, frame in case_frames("steady").items()}
    shuffled, model = zones_from_frames(frames, business_cap=0.7), case_model("steady")
    assert jax.tree.structure(shuffled) == jax.tree.structure(model)
    for found, expected in zip(*map(jax.tree.leaves, (shuffled, model)), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-12)


def history(*jobs, residence="A"):
    workplace, wage = zip(*jobs, strict=True)
    person = {"market": "north", "person": "x", "skill": "low", "education": 0, "female": 0, "residence": residence}
    rest = {"order": range(1, len(jobs) + 1), "exit": ["job"] * (len(jobs) - 1) + ["censored"], "duration": 2.0}
    return pd.DataFrame(person | {"workplace": workplace, "wage": np.array(wage, dtype=float)} | rest)


@pytest.mark.parametrize(
    ("jobs", "toll", "dropped"),
    [
        ([("A", 2.05), ("A", 2.01)], 0.05, []),
        ([("A", 2.05), ("A", 1.95)], 0.05, [2]),
        ([("Z", 2.05), ("A", 1.95)], 0.05, []),
        ([("A", 2.05), ("Z", 2.05)], 0.1, [2]),
        ([("A", 3.05), ("A", None), ("A", 1.55), ("A", 3.15)], 0.05, [3]),
        ([("A", 3.35), ("Z", 3.35)], 0.3, [1]),
    ],
)
def test_wage_cuts_are_reported_and_become_missing_wages(jobs, toll, dropped, tmp_path):
    tables = case_frames("steady") | {"spells": history(*jobs)}
    config = write_config(tmp_path, tables, f"[params]\ncommuting_toll = {toll}\n")
    model, sample = read_model(read_config(config).inputs())
    assert list(sample.wage_cuts["order"]) == dropped
    assert ("probability zero" in " ".join(sample.notes)) == bool(dropped)
    assert baseline.Likelihood(model, sample.frame)(model) > -100
    original = sample.frame.assign(wage=tables["spells"]["wage"].to_numpy())
    assert (baseline.Likelihood(model, original)(model) < -700) == bool(dropped)


def test_a_move_that_no_wage_explains_is_refused():
    with pytest.raises(InputError, match=r"line 2: .* no wage on the grid makes up"):
        zones_from_frames(case_frames("steady") | {"spells": history(("A", 2), ("Z", 2))}, commuting_toll=5)


@pytest.mark.parametrize(
    ("name", "place", "value", "reason"),
    [
        ("offer_share", np.s_[..., 3], 0, "is in bin 3, where the offer_share of A is 0"),
        ("offer_rate", np.s_[:, :, 1, 0, 0], 0, "the offer_rate from A to the employed of A is 0"),
        ("commuting_toll", (), 3, "is a cut net of commuting"),
    ],
)
def test_histories_of_probability_zero_are_explained(name, place, value, reason):
    values = np.array(getattr(case_model("steady"), name))
    values[place] = value
    model = changed(case_model("steady"), **{name: values})
    contributions = np.asarray(by_person(model, solution := solve(model))[0])
    assert np.isneginf(contributions).any() and not np.isnan(contributions).any()
    warning = model.warnings(solution)[-1]
    assert f"{np.isneginf(contributions).sum()} histories have probability zero" in warning and reason in warning


@pytest.mark.slow
def test_long_runs_of_missing_wages_agree_with_numpy():
    model = changed(case_model("steady"), offer_rate=np.asarray(case_model("steady").offer_rate) * 4)
    settings = Simulate(latent_share=0.5, missing_wage_share=0.7, window=40)
    spells = draw_spells(model, solve(model), 150, settings)
    read = zones_from_frames(case_frames("steady") | {"spells": spells})
    model = model.replace(spells=read.spells)
    assert len(model.spells.hidden) >= 3
    found = eqx.filter_jit(lambda m: m.contributions(m.solve()))(model)
    np.testing.assert_allclose(found, baseline.Likelihood(model, spells)(model), rtol=1e-10)
