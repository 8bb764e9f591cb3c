from itertools import combinations

import numpy as np
import pandas as pd
import pyfixest
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

from jaxsearch.errors import InputError
from jaxsearch.inference.linear.effects import without_singletons
from jaxsearch.inference.linear.regression import Effect, regress

TERMS = ["x", "z", "v"]
THREE_WAY = ["segment", "home", "work"]
DESIGNS = {
    "constant": [],
    "one effect": ["home"],
    "gravity": ["home", "work"],
    "panel": ["pair", "year"],
    "state trends": ["pair", "year", "home_state*year", "work_state*year"],
    "state years": ["pair", "year", "home_state_year"],
    "pair trends": ["pair*year", "pair", "year"],
    "trends without intercepts": ["home", "pair*year"],
    "within": ["home_year", "work"],
    "repeated": ["home", "home", "home*year", "home*year"],
}


def panel(seed=0):
    """An unbalanced panel of county pairs, some of them seen only once."""
    rng = np.random.default_rng(seed)
    index = pd.MultiIndex.from_product([range(9), range(8), range(2002, 2008)], names=["home", "work", "year"])
    data = index.to_frame(index=False).sample(frac=0.55, random_state=seed)
    data["home_state"], data["work_state"] = data.home // 3, data.work // 3
    data["pair"] = data.home.astype(str) + ">" + data.work.astype(str)
    data["segment"] = 2**data.home_state + 2**data.work_state
    data["home_year"], data["home_state_year"] = data.year * 10 + data.home, data.year * 10 + data.home_state
    data[TERMS] = rng.normal(size=(len(data), 3)) * [1, 10, 0.1] + data[["home", "work", "year"]].to_numpy()
    data["y"] = 0.2 * data.x + data.home * 0.3 + rng.normal(size=len(data)) * (1 + data.work / 4)
    return data


def effects(data, absorb):
    return [Effect(*(data[column] for column in name.split("*"))) for name in absorb]


def fit(data, absorb=(), cluster=(), terms=TERMS):
    terms = {name: data[name] for name in terms}
    return regress(data.y, terms, absorb=effects(data, absorb), cluster=[data[name] for name in cluster])


def dummy_basis(data, absorb):
    columns = [np.ones((len(data), 1))]
    for effect in effects(data, absorb):
        slope = 1 if effect.slope is None else (effect.slope - effect.slope.mean()).to_numpy()[:, None]
        columns.append(pd.get_dummies(effect.groups).to_numpy(dtype=float) * slope)
    return linalg.orth(np.hstack(columns))


def dense(data, absorb, cluster):
    """Return the estimate, the covariance before repair, K, the residuals and the rank, from explicit dummies."""
    design = np.hstack([data[TERMS] - data[TERMS].mean(), dummy_basis(data, absorb)])
    (rows, rank), inverse = design.shape, np.linalg.pinv(design)
    residuals = data.y.to_numpy() - design @ inverse @ data.y
    influence = pd.DataFrame(inverse[:3].T * residuals[:, None], index=data.index)
    if not cluster:
        return inverse[:3] @ data.y, (influence.T @ influence).to_numpy() * rows / (rows - rank), rank, residuals, rank
    nested = [name for name in absorb if (data.groupby(name.split("*")[0])[cluster].nunique().max() == 1).any()]
    parameters = rank - dummy_basis(data, nested).shape[1] + 1
    groups = data[cluster].nunique().min()
    covariance = np.zeros((3, 3))
    for size in range(1, len(cluster) + 1):
        for subset in combinations(cluster, size):
            sums = influence.groupby([data[name] for name in subset]).sum().to_numpy()
            covariance -= (-1) ** size * sums.T @ sums
    covariance *= groups / (groups - 1) * (rows - 1) / (rows - parameters)
    return inverse[:3] @ data.y, covariance, parameters, residuals, rank


@pytest.mark.parametrize("cluster", [[], ["segment"], ["home", "work"], THREE_WAY], ids=len)
@pytest.mark.parametrize("design", DESIGNS)
def test_matches_a_regression_on_dummies(design, cluster):
    data = panel()
    result = fit(data, DESIGNS[design], cluster)
    estimate, raw, parameters, residuals, rank = dense(data, DESIGNS[design], cluster)
    eigenvalues, vectors = np.linalg.eigh(raw)
    covariance = vectors * np.maximum(eigenvalues, 0) @ vectors.T
    clusters = data[cluster].nunique().min() if cluster else None
    freedom = clusters - 1 if cluster else len(data) - rank

    assert (result.observations, result.clusters, result.parameters) == (len(data), clusters, parameters)
    assert (result.psd_adjusted, result.degrees_of_freedom) == (eigenvalues[0] < 0, freedom)
    assert_allclose(result.estimate, estimate, rtol=1e-9)
    assert_allclose(result.covariance, covariance, rtol=1e-8)
    assert_allclose(result.p_value, 2 * stats.t.sf(np.abs(estimate) / np.sqrt(np.diag(covariance)), freedom), rtol=1e-8)
    assert_allclose(result.r_squared, 1 - residuals.var() / data.y.var(ddof=0))
    assert_allclose(result.adjusted_r_squared, 1 - residuals @ residuals / (len(data) - rank) / data.y.var())


def test_a_difference_in_means_by_hand():
    # Residuals are -1, 1, -2, 2, so the variance is (2 + 8) / 4, times N / (N - K) = 2.
    result = regress([1, 3, 4, 8], {"treated": [False, False, True, True]})
    expected = {"term": ["treated"], "estimate": [4.0], "std_error": [5**0.5], "p_value": [1 - 4 / 26**0.5]}
    pd.testing.assert_frame_equal(result.frame(), pd.DataFrame(expected), rtol=1e-12)
    assert result.r_squared == pytest.approx(16 / 26)


def test_nested_effects_are_not_counted():
    assert fit(panel(), DESIGNS["panel"], THREE_WAY).parameters == 3 + 6
    assert fit(panel(), DESIGNS["within"], THREE_WAY).parameters == 3 + 1


def test_a_dimension_nested_in_another_changes_nothing():
    three, four = (fit(panel(), DESIGNS["panel"], cluster) for cluster in (THREE_WAY, [*THREE_WAY, "pair"]))
    assert_allclose(four.covariance, three.covariance, rtol=1e-10)


def test_a_term_may_be_shifted_by_what_is_absorbed():
    data = panel()
    shifted = data.assign(x=data.x - np.sin(data.home_year))
    assert_allclose(fit(shifted, DESIGNS["within"]).estimate, fit(data, DESIGNS["within"]).estimate, rtol=1e-10)


@pytest.mark.parametrize("design", ["state trends", "pair trends", "trends without intercepts"])
def test_row_order_labels_and_the_origin_of_time_change_nothing(design):
    data = panel()
    other = data.sample(frac=1, random_state=1).assign(home=lambda d: "c" + (-d.home).astype(str))
    other["year"] += 10**6
    one, two = (fit(frame, DESIGNS[design], THREE_WAY) for frame in (data, other))
    assert one.parameters == two.parameters
    assert_allclose(two.estimate, one.estimate, rtol=1e-9)
    assert_allclose(two.covariance, one.covariance, rtol=1e-8)


def test_the_repair_never_lowers_a_variance_and_leaves_a_valid_matrix_alone():
    repaired = set()
    for data in map(panel, range(8)):
        result, raw = fit(data, ["year"], THREE_WAY), dense(data, ["year"], THREE_WAY)[1]
        repaired.add(result.psd_adjusted)
        assert np.linalg.eigvalsh(result.covariance)[0] > -1e-14
        assert (result.std_error**2 >= np.diag(raw) - 1e-12).all()
        assert np.allclose(result.covariance, raw, rtol=1e-8, atol=0) != result.psd_adjusted
    assert repaired == {True, False}


def test_a_singular_one_way_covariance_needs_no_repair():
    assert not any(fit(data.assign(half=data.home % 2), cluster=["half"]).psd_adjusted for data in map(panel, range(8)))


def test_units_only_rescale_the_estimates():
    data, units = panel(), np.array([1e9, 1, 1e-9])
    one, other = (
        fit(data, DESIGNS["panel"], ["home"]),
        fit(data.assign(**data[TERMS] * units), DESIGNS["panel"], ["home"]),
    )
    assert_allclose(other.estimate * units, one.estimate, rtol=1e-9)
    assert_allclose(other.p_value, one.p_value, rtol=1e-9)


def test_rank_and_fit_are_exact_on_weakly_linked_effects():
    # Two separate chains of groups, on which alternating projections would need many thousands of rounds.
    link = np.repeat(np.arange(800), 2)
    one, other = link // 2, (link + 1) // 2 + (link >= 400)
    x = np.random.default_rng(0).normal(size=len(link))
    result = regress(2 * x + one**2 - 50.0 * other, {"x": x}, absorb=[Effect(one), Effect(other)])
    assert result.parameters == 1 + 400 + 402 - 2
    assert_allclose(result.estimate, 2, rtol=1e-11)


def test_a_group_at_the_mean_of_the_slope_has_no_trend():
    slope = np.array([0.1, 0.3, 0.1, 0.3, 0.2, 0.2, 0.1, 0.3]) + 0.7
    groups = [0, 0, 0, 0, 1, 1, 2, 2]
    assert regress(np.arange(8) ** 2, {"x": np.sin(np.arange(8))}, absorb=[Effect(groups, slope)]).parameters == 4


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (lambda d: 0.1 + 0 * d.x, "'bad' is constant or explained by the absorbed"),
        (lambda d: d.x + 0.3 - d.x * 1.0 + 1e3, "'bad' is constant or explained by the absorbed"),
        (lambda d: np.sin(d.home) + np.log(d.year), "'bad' is constant or explained by the absorbed"),
        (lambda d: d.home_state * d.year, "'bad' is constant or explained by the absorbed"),
        (lambda d: d.x - 3 * d.v + d.work, "'bad' is explained by 'x', 'v' and the absorbed"),
        (lambda d: d.x.where(d.x < d.x.max()), "'bad' is missing or infinite in 1 of"),
        (lambda d: d.pair, "'bad' is not numeric"),
    ],
)
def test_an_unusable_term_is_named(term, message):
    with pytest.raises(InputError, match=message):
        fit(panel().assign(bad=term), DESIGNS["state trends"], terms=[*TERMS, "bad"])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"terms": {}}, "at least one term"),
        ({"outcome": []}, "some rows"),
        ({"outcome": [0.1] * 4}, "outcome is the same in every row"),
        ({"outcome": [1, 2, -np.inf, 3]}, "outcome is missing or infinite in 1 of 4"),
        ({"terms": {"x": [1, 2, 3]}}, r"'x' has shape \(3,\)"),
        ({"absorb": [Effect([0, 0, 1, 2])]}, "4 rows for 4 parameters"),
        ({"absorb": [Effect(["a", "a", np.nan, "b"])]}, "group of absorbed effect 1 is missing in 1 of 4"),
        ({"cluster": [[0, 0, 1, 1], [7] * 4]}, "one cluster"),
        ({"cluster": np.array([0, 0, 1, 1])}, r"dimension 1 has shape \(\)"),
    ],
)
def test_bad_arguments_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        regress(**{"outcome": [1, 3, 4, 8], "terms": {"x": [0, 1, 5, 2]}} | changes)


def test_a_joint_test_of_one_term_is_its_t_test_and_of_two_ignores_their_basis():
    data = panel()
    result = fit(data, DESIGNS["panel"], ["home"])
    assert_allclose(result.joint_test(["z"]), [(result.estimate[1] / result.std_error[1]) ** 2, result.p_value[1]])
    mixed = fit(data.assign(z=data.z + 3 * data.v), DESIGNS["panel"], ["home"])
    assert_allclose(mixed.joint_test(["z", "v"]), result.joint_test(["z", "v"]))


def test_more_restrictions_than_clusters_allow_have_no_test():
    assert np.isnan(fit(panel(), cluster=["home_state"]).joint_test(TERMS)).all()


def test_dropping_a_singleton_can_make_another():
    one, other = np.array([0, 1, 1, 2, 2, 2]), np.array([0, 0, 1, 1, 2, 2])
    assert without_singletons([one, other], 6).tolist() == [False, False, False, False, True, True]


@pytest.mark.filterwarnings("ignore:The inplace keyword")  # pyfixest's use of pandas
@pytest.mark.parametrize("absorb", [["year"], ["pair", "year"], ["home", "work", "year"]])
def test_multiway_clustered_errors_agree_with_pyfixest(absorb):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({name: rng.integers(count, size=6000) for name, count in (("home", 30), ("work", 25))})
    data = data.assign(year=rng.integers(6, size=6000), segment=(data.home + data.work) % 20)
    data["pair"] = data.home * 25 + data.work
    for name in (*TERMS, "y"):
        shocks = [rng.normal(size=(30, 6))[data[dimension], data.year] for dimension in THREE_WAY]
        data[name] = rng.normal(size=6000) + sum(shocks)
    data = data[data.groupby("pair")["y"].transform("size") > 1].copy()

    def theirs(cluster, **options):
        formula = f"y ~ {' + '.join(TERMS)} | {' + '.join(absorb)}"
        return pyfixest.feols(formula, data, vcov={"CRV1": cluster}, **options)

    ours, expected = fit(data, absorb, ["home", "work"]), theirs("home + work")
    assert_allclose(ours.estimate, expected.coef(), rtol=1e-6)
    assert_allclose(ours.std_error, expected.se(), rtol=1e-6)
    assert_allclose(ours.p_value, expected.pvalue(), rtol=1e-5)

    # pyfixest stops at two dimensions, so three are put together from its one-way variances, without their factors.
    ours, variances = fit(data, absorb, THREE_WAY), np.zeros(3)
    for subset in (subset for size in (1, 2, 3) for subset in combinations(THREE_WAY, size)):
        data["group"] = data.groupby(list(subset)).ngroup()
        variances -= (-1) ** len(subset) * theirs("group", ssc=pyfixest.ssc(k_adj=False, G_adj=False)).se() ** 2
    factor = 20 / 19 * (len(data) - 1) / (len(data) - ours.parameters)
    assert_allclose(ours.std_error**2, factor * variances, rtol=1e-5)
