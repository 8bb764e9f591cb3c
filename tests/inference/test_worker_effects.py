from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxsearch.inference.linear import sparse_design, worker_effects
from jaxsearch.inference.linear.limited_mobility import sorting_moments
from jaxsearch.inference.linear.sparse_design import Design, RankError, Term, least_squares
from jaxsearch.inference.linear.worker_effects import Reweighting, blocks, fit_workers
from tests.baselines.wages import dense_design

PERIOD = np.repeat(np.arange(4), 3)


@pytest.fixture(autouse=True)
def several_blocks(monkeypatch):
    monkeypatch.setattr(worker_effects, "BLOCK_ROWS", 64)
    monkeypatch.setattr(sparse_design, "BLOCK_ROWS", 64)


def problem(seed=0, workers=60):
    rng = np.random.default_rng(seed)
    counts = rng.integers(2, 5, workers)
    period = np.concatenate([np.sort(rng.choice(4, n, replace=False)) for n in counts])
    rows = len(period)
    terms = [
        Term("place", None, 3 * period + rng.integers(3, size=rows), list("abcdefghijkl"), 4),
        Term("x", rng.normal(size=rows)),
        Term("slope", rng.normal(size=rows), rng.integers(2, size=rows), ["one", "two"]),
    ]
    return Design(terms), rng.normal(size=rows) + np.repeat(rng.normal(size=workers), counts), counts


@given(st.lists(st.integers(1, 70), min_size=1, max_size=8))
def test_contrasts_remove_exactly_the_worker_means(counts):
    seen = 0
    for block in blocks(np.array(counts)):
        contrasts = block.scale[:, None] * block.signs.toarray()
        dummies = np.repeat(np.eye(len(block.counts)), block.counts, axis=0)
        assert_allclose(contrasts.T @ contrasts, np.eye(len(dummies)) - dummies / block.counts @ dummies.T, atol=1e-13)
        assert block.rows.start == seen
        seen = block.rows.stop
    assert seen == sum(counts)


@given(st.integers(0, 1000))
def test_fit_and_leverages_equal_ols_on_dummies(seed):
    design, outcome, counts = problem(seed)
    fit = fit_workers(design, outcome, counts)
    x = np.hstack(dense_design(fit))
    inverse, workers = np.linalg.inv(x.T @ x), len(counts)
    estimate = inverse @ x.T @ outcome
    assert_allclose(np.append(fit.worker_effects, fit.coefficients[design.free]), estimate, atol=1e-10)
    assert_allclose(fit.inverse[np.ix_(design.free, design.free)], inverse[workers:, workers:], atol=1e-10)
    assert_allclose(fit.residual_variance, np.sum((outcome - x @ estimate) ** 2) / (len(x) - x.shape[1]))
    assert not fit.covariance("place")[4].any()
    leverages = sorting_moments(fit, outcome, "place", PERIOD).leverages
    assert_allclose(leverages, np.diag(x @ inverse @ x.T), atol=1e-10)
    assert_allclose(leverages.sum(), x.shape[1])


def test_the_remaining_step_sees_a_wrong_solution():
    design, outcome, counts = problem()
    fit = fit_workers(design, outcome, counts)
    wrong = fit.at(design, outcome, counts, fit.coefficients + 1e-4 * design.free, fit.inverse)
    assert fit.remaining_step() < 1e-12 and wrong.remaining_step() > 1e-5


def test_weighted_least_squares_equals_dense():
    design, outcome, _ = problem()
    design = Design([replace(term, reference=None) for term in design.terms.values()])
    weights = np.random.default_rng(1).integers(1, 9, len(outcome)).astype(float)
    x = design.matrix(slice(0, len(outcome))).toarray() * np.sqrt(weights)[:, None]
    estimate, squares, *_ = np.linalg.lstsq(x, outcome * np.sqrt(weights))
    fit = least_squares(design, outcome, weights)
    assert_allclose(fit.coefficients, estimate)
    assert_allclose(fit.residual_variance, squares / (len(x) - design.width))


@pytest.mark.parametrize("spread", [0, 1])
def test_corrections_are_the_traces_of_the_dense_quadratic_forms(spread):
    design, outcome, counts = problem()
    w = np.random.default_rng(1).lognormal(0, spread, len(outcome))
    w /= w.mean()
    fit = fit_workers(design, outcome, counts, w if spread else None)
    dummies, columns = dense_design(fit)
    x, place = np.hstack([dummies, columns]), design.terms["place"].codes
    solver = np.linalg.solve(x.T * w @ x, x.T * w)
    residuals = outcome - x @ solver @ outcome
    delta, beta = solver[: len(counts)], np.insert(solver[len(counts) :][:11], 4, 0, axis=0)
    present = np.eye(12)[place]
    levels = {
        "worker": (dummies @ delta, present @ beta, PERIOD[place], w),
        "area": ((present / (w @ present)).T * w @ dummies @ delta, beta, PERIOD, np.ones(12)),
    }
    variances = {
        "plug_in": 0.0,
        "homoskedastic": w @ residuals**2 / (len(x) - x.shape[1]) / w,
        "leave_out": (outcome - np.mean(w * outcome)) * residuals / (1 - np.diag(x @ solver)),
    }
    for row in sorting_moments(fit, outcome, "place", PERIOD).moments.itertuples():
        *maps, period, weights = levels[row.level]
        average = np.eye(4)[period].T * weights / np.bincount(period, weights)[:, None]
        u, v = (m - (average @ m)[period] for m in maps)
        forms = [a.T * weights @ b / len(u) for a, b in ((u, u), (v, v), (u, v))]
        expected = [outcome @ form @ outcome - np.sum(np.diag(form) * variances[row.method]) for form in forms]
        assert_allclose([row.worker_variance, row.area_variance, row.covariance], expected, atol=1e-11)
        assert np.isnan(row.correlation) == (min(expected[:2]) <= 0)


def test_integer_weights_equal_duplicated_workers_and_unit_weights_change_nothing():
    design, outcome, counts = problem()
    fit, copies = fit_workers(design, outcome, counts), np.random.default_rng(2).integers(1, 4, len(counts))
    rows = np.concatenate(
        [
            np.tile(own, n)
            for own, n in zip(np.split(np.arange(len(outcome)), np.cumsum(counts)[:-1]), copies, strict=True)
        ]
    )
    terms = [
        replace(
            term, **{key: getattr(term, key)[rows] for key in ("values", "codes") if getattr(term, key) is not None}
        )
        for term in design.terms.values()
    ]
    duplicated = fit_workers(Design(terms), outcome[rows], np.repeat(counts, copies))
    found = Reweighting(fit)(np.array([copies, np.ones(len(counts))], dtype=float), 1e-9, 100)
    assert_allclose(found.estimates, [duplicated.coefficients, fit.coefficients], atol=1e-9)
    assert found.converged.all() and found.gradients[1] == 0


def test_a_draw_does_not_depend_on_its_batch_and_a_short_one_is_marked():
    solve = Reweighting(fit_workers(*problem()))
    weights = np.random.default_rng(3).exponential(size=(5, 60))
    alone = [solve(row[None], 0.01, 100).estimates[0] for row in weights]
    assert_allclose(solve(weights, 0.01, 100).estimates, alone, atol=1e-12)
    assert not solve(weights, 0.01, 1).converged.any()


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_rank_errors_name_only_the_columns_at_fault(unit):
    design, outcome, counts = problem()
    terms, slope = list(design.terms.values()), design.terms["slope"]
    mixed = Term("mixed", unit * (0.3 * design.terms["x"].values + slope.values * slope.codes))
    with pytest.raises(RankError, match=r"1 too many: mixed; slope \(two\); x\.$"):
        fit_workers(Design([*terms, mixed]), outcome, counts)
    trait = Term("trait", unit * np.repeat(np.random.default_rng(0).normal(size=60), counts))
    with pytest.raises(RankError, match=r"do not vary, given the worker effects: trait\.$"):
        fit_workers(Design([*terms, trait]), outcome, counts)


def test_too_few_rows():
    with pytest.raises(RankError, match=r"rows for \d+ parameters"):
        fit_workers(*problem(workers=3))
