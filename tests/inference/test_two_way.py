import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from jaxsearch.errors import ConvergenceError
from jaxsearch.inference.linear import laplacian
from jaxsearch.inference.linear.laplacian import Laplacian
from jaxsearch.inference.linear.leverages import RandomLeverages, exact_leverages, place_inverse
from jaxsearch.inference.linear.matches import bridges, find_matches, leave_out_set
from jaxsearch.inference.linear.two_way import TwoWay


def components(worker, place):
    """Label the places, of which there are at most 20."""
    presence = sparse.csr_array((np.ones(len(worker)), (worker, place)), (100, 20))
    return connected_components(presence.T @ presence, directed=False)[1]


def connected_rows(seed, workers):
    rng = np.random.default_rng(seed)
    worker = np.repeat(np.arange(workers), rng.choice([2, 2, 2, 3, 4], workers))
    place = rng.integers(14, size=len(worker))
    label = components(worker, place)[place]
    kept = label == np.bincount(label).argmax()
    return worker[kept], place[kept]


@example(789, 9)  # Nothing is left.
@given(st.integers(0, 10_000), st.integers(3, 25))
def test_the_leave_out_set_equals_dropping_each_worker_in_turn(seed, workers):
    worker, place = connected_rows(seed, workers)
    sole_link, cut_off = leave_out_set(worker, place)
    kept = np.ones(len(worker), dtype=bool)

    def splits(one):
        rest = kept & (worker != one)
        return np.ptp(components(worker[rest], place[rest])[place[kept]]) > 0

    while found := [one for one in np.unique(worker[kept]) if splits(one)]:
        assert sole_link[np.isin(worker, found)].all()
        kept &= ~np.isin(worker, found)
        label = components(worker[kept], place[kept])[place]
        kept &= label == np.bincount(label, kept).argmax()
    assert_array_equal(~(sole_link | cut_off), kept)


@given(st.integers(0, 10_000), st.integers(5, 25))
def test_bridges_are_the_matches_of_leverage_one(seed, workers):
    worker, place, _ = find_matches(*connected_rows(seed, workers))
    x = np.hstack([np.eye(25)[worker], np.eye(14)[place]])
    assert_array_equal(bridges(worker, place), np.diag(x @ np.linalg.pinv(x)) > 1 - 1e-9)


def graph(kind, count=1500):
    rng, nodes = np.random.default_rng(0), np.arange(count)
    one, other = nodes[:-1], nodes[1:]
    if kind == "grid":
        one, other = np.append(one, nodes[:-40]), np.append(other, nodes[40:])
    elif kind != "chain":
        ends = rng.integers(count // 2, size=(2, 6 * count)) + count // 2 * rng.integers(2, size=6 * count)
        one, other = np.append(one, ends[0]), np.append(other, ends[1])
    weights = np.exp(rng.normal(0, 4 if kind == "uneven" else 0.5, len(one)))
    links = sparse.csr_array((weights, (one, other)), (count, count))
    return links + links.T


@pytest.mark.parametrize("kind", ["chain", "grid", "two clusters", "uneven"])
def test_the_laplacian_is_solved_on_awkward_graphs(kind):
    system, truth = Laplacian(graph(kind)), np.random.default_rng(1).normal(size=(1500, 3)) * [1, 1e-8, 0]
    found = system.solve(system @ truth, 1e-11)
    assert (np.ptp(found - truth, axis=0) <= [1e-6, 1e-14, 0]).all()


def test_an_unsolved_system_is_an_error(monkeypatch):
    monkeypatch.setattr(laplacian, "_ROUNDS", [("float64", 0.0, 2)])
    system = Laplacian(graph("two clusters"))
    with pytest.raises(ConvergenceError, match="left a residual"):
        system.solve(system @ np.arange(1500.0)[:, None], 1e-10)


def test_random_leverages_are_unbiased_even_from_few_draws():
    rng = np.random.default_rng(0)
    panel = TwoWay(np.repeat(np.arange(40), 3), rng.integers(12, size=120), rng.uniform(0.5, 2, 120))
    exact = exact_leverages(panel, place_inverse(panel))
    draws = np.array([RandomLeverages(panel, 20, seed).estimate() for seed in range(400)])
    scores = (draws.mean(axis=0) - exact) / (draws.std(axis=0) / 20)
    assert np.abs(scores).max() < 4.5
    assert_allclose(draws[:, 0].mean(), exact.odds.mean(), rtol=0.03)
