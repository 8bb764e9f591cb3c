from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jaxsearch.inference.linear.regression import regress
from jaxsearch.inference.linear.wild import WildBootstrap, wild_weights
from jaxsearch.models.border.equations import build_sample, retained_pairs
from jaxsearch.models.border.inputs import BorderData
from jaxsearch.models.border.settings import DESIGNS, Specification
from jaxsearch.prepare.synthetic.border import EMPLOYMENT_SHARE_SLOPE, synthetic_border

DATA = synthetic_border(1)
CONTROLS = ["log_population", "gas_price"]


def sample(design, data=DATA, **settings):
    return build_sample(data, retained_pairs(data, 150), Specification(name="test", design=design, **settings))


def log_wage(rows, side, shift=0):
    wages = DATA.minimum_wages.set_index(["state", "year"])["minimum_wage"]
    return np.log(wages.loc[list(zip(rows[f"{side}_state"], rows["year"] + shift, strict=True))].to_numpy())


def assert_same(one, other):
    assert_allclose(one.estimate, other.estimate, rtol=1e-8)
    assert_allclose(one.std_error, other.std_error, rtol=1e-7)
    assert (one.observations, one.parameters, one.clusters) == (other.observations, other.parameters, other.clusters)


@pytest.mark.parametrize("design", DESIGNS)
def test_clustering_on_the_pair_too_changes_nothing(design):
    assert_same(sample(design).fit(), sample(design, cluster=["segment", "residence", "workplace", "pair"]).fit())


def test_one_dimension_gives_the_cr1_matrix():
    found = sample("panel", fixed_effects=False, cluster=["segment"])
    x = np.column_stack([*found.terms.values(), np.ones(len(found.rows))])
    y, bread = found.rows["outcome"].to_numpy(), np.linalg.inv(x.T @ x)
    sums = pd.DataFrame(x * (y - x @ bread @ x.T @ y)[:, None]).groupby(found.cluster[0]).sum().to_numpy()
    factor = len(sums) / (len(sums) - 1) * (len(y) - 1) / (len(y) - 3)
    assert_allclose(found.fit().covariance, factor * (bread @ sums.T @ sums @ bread)[:2, :2], rtol=1e-7)


@pytest.mark.parametrize("window", [1, 3])
def test_event_coefficients_are_running_sums_of_those_on_levels(window):
    found = sample("within_residence", event_window=window)
    shifts = range(-window - 1, window + 1)
    gaps = {str(k): log_wage(found.rows, "workplace", k) - log_wage(found.rows, "residence", k) for k in shifts}
    level = dict(zip(shifts, regress(found.rows["outcome"], gaps, absorb=found.absorb).estimate, strict=True))
    expected = {f"lag_{k}": sum(level[-j] for j in range(k + 1)) for k in range(window + 2)}
    expected |= {f"lead_{k}": -sum(level[j] for j in range(1, k)) for k in range(2, window + 2)}
    assert dict(zip(found.terms, found.fit().estimate, strict=True)) == pytest.approx(expected, abs=1e-11)


@pytest.mark.parametrize(
    ("design", "side", "sign"), [("within_residence", "workplace", 1), ("within_workplace", "residence", -1)]
)
def test_a_within_design_measures_one_side_only(design, side, sign):
    found = sample(design)
    alone = regress(found.rows["outcome"], {"wage": log_wage(found.rows, side)}, absorb=found.absorb)
    assert_allclose(found.fit().estimate, sign * alone.estimate, rtol=1e-9)


@pytest.mark.parametrize("design", DESIGNS)
def test_row_order_labels_and_the_origin_of_years_change_nothing(design):
    def disguised(table):
        ids = {c: "x" + table[c].str[::-1] for c in ("residence", "workplace", "county", "state") if c in table}
        years = {"year": table["year"] - 2000} if "year" in table else {}
        return table.assign(**ids, **years).sample(frac=1, random_state=0)

    other = BorderData(**{name: disguised(table) for name, table in vars(DATA).items()})
    settings = {"absorb": ["pair_trends"], "controls": CONTROLS}
    assert_same(sample(design, **settings).fit(), sample(design, other, **settings).fit())


def test_a_tied_pair_takes_the_larger_id_as_its_workplace():
    rows = sample("employment_share", replace(DATA, flows=DATA.flows.assign(commuters=200))).rows
    assert (rows["workplace"] > rows["residence"]).all()


def test_dropped_rows_are_counted_at_each_step():
    flows, (home, work) = DATA.flows.copy(), sample("panel").rows.iloc[0][["residence", "workplace"]]
    pair = (flows["residence"] == home) & (flows["workplace"] == work)
    flows.loc[pair, "commuters"] = np.where(flows.loc[pair, "year"] < 2004, 5000, 0)
    data = replace(DATA, flows=flows, controls=DATA.controls.query("year != 2002"))
    pairs = len(retained_pairs(data, 150))
    assert sample("panel", data, controls=CONTROLS).dropped == {
        "zero_or_absent": 8,
        "incomplete": pairs,
        "singletons": 1,
    }


@pytest.fixture(scope="module")
def draws():
    return [synthetic_border(seed, states=(4, 4)) for seed in range(8)]


@pytest.mark.parametrize(
    ("design", "settings", "truth"),
    [
        ("panel", {}, [0, -0.25]),
        ("panel", {"skill": "high"}, [0, 0]),
        ("within_residence", {"absorb": ["pair_effects"]}, [-0.25]),
        ("within_workplace", {"absorb": ["pair_effects"]}, [0]),
        ("corner_residence", {"absorb": ["pair_effects"]}, [-0.25]),
        ("corner_workplace", {"absorb": ["pair_effects"]}, [0]),
        ("employment_share", {}, [-EMPLOYMENT_SHARE_SLOPE, EMPLOYMENT_SHARE_SLOPE]),
        ("resident_share", {}, [0, 0]),
    ],
)
def test_known_effects_are_recovered(draws, design, settings, truth):
    results = [sample(design, data, controls=CONTROLS, **settings).fit() for data in draws]
    estimate = np.mean([result.estimate[: len(truth)] for result in results], axis=0)
    errors = np.linalg.norm([result.std_error[: len(truth)] for result in results], axis=0) / len(draws)
    assert (errors < (0.004 if "share" in design else 0.03)).all()
    assert (np.abs(estimate - truth) < 3 * errors).all()


def test_the_event_study_recovers_a_gradual_response():
    data = synthetic_border(0, states=(8, 8), years=14, path=(-0.1, -0.3, -0.5))
    result = sample("within_residence", data, absorb=["pair_effects"], event_window=3, controls=CONTROLS).fit()
    assert (result.std_error[:8] < 0.05).all()
    assert (np.abs(result.estimate[:8] - [0, 0, 0, -0.1, -0.3, -0.5, -0.5, -0.5]) < 3 * result.std_error[:8]).all()


@pytest.mark.slow
@pytest.mark.parametrize(("design", "absorb"), [("panel", []), ("within_residence", ["pair_effects"])])
def test_the_wild_bootstrap_holds_its_size_with_few_clusters(design, absorb):
    rejections, simulations = [], 1000
    for seed in range(simulations):
        found = sample(design, synthetic_border(seed, states=(2, 3), path=(0.0,)), absorb=absorb, controls=CONTROLS)
        result = found.fit()
        wild = WildBootstrap(result, found.wage_terms[-1:])
        weights = wild_weights(np.random.default_rng([seed, 1]), 199 * wild.clusters).reshape(199, -1)
        (test,) = wild.tests(wild.pieces(weights), 0.95)
        rejections.append((test.p_value <= 0.05, result.p_value[len(found.wage_terms) - 1] <= 0.05, test.draws == 0))
    wild_rate, t_rate, untested = np.mean(rejections, axis=0)
    print(f"{design}: wild {wild_rate:.3f}, t {t_rate:.3f}, untested {untested:.3f}, {wild.clusters} clusters")
    assert abs(wild_rate - 0.05) < 3 * np.sqrt(0.05 * 0.95 / simulations)
