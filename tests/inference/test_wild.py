from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jaxsearch.inference.linear.regression import Effect, regress
from jaxsearch.inference.linear.wild import WildBootstrap, wild_weights


def clustered(seed, groups=9, rows=150):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {"a": rng.integers(14, size=rows), "b": np.arange(rows) % groups, "t": rng.integers(4, size=rows)}
    )
    data["x"], data["z"] = rng.normal(size=(2, rows)) + rng.normal(size=(2, groups))[:, data.b]
    data["y"] = 0.3 * data.x + data.t + rng.normal(size=rows) + rng.normal(size=groups)[data.b]
    return data


def bootstrap(data, cluster, draws):
    result = regress(data.y, {"z": data.z, "x": data.x}, absorb=[Effect(data.t)], cluster=[data[c] for c in cluster])
    wild = WildBootstrap(result, ["x"])
    weights = wild_weights(np.random.default_rng(1), draws * wild.clusters).reshape(draws, -1)
    return result, wild, weights


def p_value_by_refitting(data, cluster, weights, null):
    """Impose the null and run a dense dummy regression on every redrawn sample."""
    design = np.column_stack([data.x, data.z, pd.get_dummies(data.t)]).astype(float)
    inverse = np.linalg.pinv(design)
    groupings = [
        ((-1) ** (size + 1), data.groupby(list(subset)).ngroup())
        for size in range(1, len(cluster) + 1)
        for subset in combinations(cluster, size)
    ]

    def t_squared(y):
        estimate = inverse @ y
        scores = inverse[0] * (y - design @ estimate)
        variance = sum(sign * np.sum(np.bincount(codes, scores) ** 2) for sign, codes in groupings)
        return (estimate[0] - null) ** 2 / variance

    y, others = data.y.to_numpy(), design[:, 1:]
    fitted = null * design[:, 0] + others @ np.linalg.lstsq(others, y - null * design[:, 0])[0]
    draws = np.array([t_squared(fitted + row[data.b] * (y - fitted)) for row in weights])
    return (1 + np.sum(draws >= t_squared(y))) / (1 + np.sum(draws > 0))


@pytest.mark.parametrize("cluster", [["b"], ["a", "b"]])
def test_p_value_and_interval_match_refitting_every_draw(cluster):
    data = clustered(0)
    _, wild, weights = bootstrap(data, cluster, 199)
    (test,) = wild.tests(wild.pieces(weights), 0.9)
    assert cluster[wild.dimension] == "b"
    assert_allclose(test.p_value, p_value_by_refitting(data, cluster, weights, 0.0))
    for end, outward in ((test.lower, -1e-6), (test.upper, 1e-6)):
        assert p_value_by_refitting(data, cluster, weights, end - outward) > 0.1
        assert p_value_by_refitting(data, cluster, weights, end + outward) <= 0.1


def test_weights_have_the_moments_of_a_standard_symmetric_variable():
    values = np.unique(wild_weights(np.random.default_rng(0), 200))
    assert len(values) == 6
    assert_allclose([np.mean(values**power) for power in (1, 2, 3)], [0, 1, 0], atol=1e-15)


def test_with_many_clusters_the_interval_is_the_usual_one():
    result, wild, weights = bootstrap(clustered(2, groups=300, rows=900), ["b"], 1999)
    (test,) = wild.tests(wild.pieces(weights), 0.95)
    assert_allclose(
        (np.array([test.lower, test.upper]) - result.estimate[1]) / result.std_error[1], [-1.97, 1.97], rtol=0.07
    )


def test_too_few_draws_reject_nothing():
    _, wild, weights = bootstrap(clustered(0), ["b"], 10)
    (test,) = wild.tests(wild.pieces(weights), 0.95)
    assert (test.lower, test.upper) == (-np.inf, np.inf)


def test_a_negative_variance_has_no_test():
    # The scores cancel within every row and column of the grid, but not within its cells.
    one, other = np.divmod(np.arange(32) // 2, 4)
    x = np.tile([1.0, -1.0], 16)
    result = regress(x * (-1.0) ** (one + other), {"x": x}, cluster=[one, other])
    wild = WildBootstrap(result, ["x"])
    (test,) = wild.tests(wild.pieces(np.ones((5, 4))), 0.95)
    assert result.psd_adjusted
    assert np.isnan(test[:3]).all()
    assert np.isnan(result.joint_test(["x"])).all()
