"""Every call sees the data as they are now, and a killed call goes on from its last round."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsearch as js
from jaxsearch.inference.moments.objective import MomentObjective

MEAN = [js.Parameter("mean", 0.0)]


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jitted"])
def test_one_function_follows_its_data_however_they_change(wrap):
    data = {"y": np.random.default_rng(0).normal(size=50), "shift": 0.0}
    likelihood = js.LikelihoodProblem(wrap(lambda x: -((data["y"] + data["shift"] - x[0]) ** 2) / 2), MEAN)
    conditions = js.MomentConditions(wrap(lambda x: (data["y"] + data["shift"] - x[0])[:, None]), MEAN)
    gap = js.Moments(("gap",), np.zeros(1), 0.01 * np.eye(1))
    moments = js.MomentProblem(wrap(lambda x: data["y"].mean() + data["shift"] - x), MEAN, gap)
    changes = [
        lambda: None,
        lambda: np.multiply(data["y"], 3, out=data["y"]),
        lambda: data.update(shift=1e-3 + np.pi),
        lambda: data.update(y=np.arange(20.0)),
    ]
    kept = []
    for change in changes:
        change()
        y = data["y"] + data["shift"]
        found = [js.estimate_likelihood(likelihood), js.estimate_moments(conditions), js.estimate_moments(moments)]
        np.testing.assert_allclose([estimate.values[0] for estimate in found], y.mean(), atol=1e-4)
        kept.append((found[0], y.std(ddof=1) / np.sqrt(y.size)))
    # What is computed later, on demand, still describes each estimate's own sample.
    for estimate, error in kept:
        assert estimate.parameters()["std_error"][0] == pytest.approx(error, rel=1e-4)


def test_samples_of_one_shape_share_their_compiled_programs():
    def estimate(y):
        return js.estimate_likelihood(js.LikelihoodProblem(lambda x: -((y - x[0]) ** 2) / 2, MEAN))

    first, second = (estimate(np.random.default_rng(seed).normal(size=50)) for seed in (0, 1))
    assert jax.tree.structure(first.objective) == jax.tree.structure(second.objective)
    assert first.values[0] != second.values[0]


def test_a_function_that_jax_cannot_trace_gets_a_plain_message():
    with pytest.raises(js.InputError, match="Python `if`"):
        js.estimate_likelihood(js.LikelihoodProblem(lambda x: jnp.ones(5) * (x[0] if x[0] > 0 else 0), MEAN))


def test_a_killed_estimation_goes_on_from_its_last_round(tmp_path, monkeypatch):
    moments = js.Moments(("a", "b"), np.array([2.0, 3.0]), 1e-4 * np.eye(2))
    problem = js.MomentProblem(jnp.exp, [js.Parameter("a", 12.0), js.Parameter("b", -1.0)], moments)
    settings, linearise, seen = js.MomentSettings(optimizer="levenberg-marquardt"), MomentObjective.at, []

    def watched(self, x, near=None):
        seen.append(x)
        if len(seen) == 5:
            raise KeyboardInterrupt
        return linearise(self, x, near)

    whole = js.estimate_moments(problem, settings)
    monkeypatch.setattr(MomentObjective, "at", watched)
    with pytest.raises(KeyboardInterrupt):
        js.estimate_moments(problem, settings, checkpoint=tmp_path)
    resumed = js.estimate_moments(problem, settings, checkpoint=tmp_path)
    assert np.array_equal(seen[5], seen[4]) and resumed.work["jacobians"] < whole.work["jacobians"]
    np.testing.assert_allclose(resumed.values, np.log([2, 3]), atol=1e-5)
    (saved,) = tmp_path.iterdir()
    saved.write_text(saved.read_text()[:20])
    assert js.estimate_moments(problem, settings, checkpoint=tmp_path).work == whole.work


def test_a_sampler_follows_its_data_and_reports_on_itself():
    data, settings = {}, js.SamplerSettings(sampler="metropolis", warmup=400, draws=2000)

    def density(x):
        return -((x - data["centre"]) ** 2).sum(axis=1) / 2

    for data["centre"] in (np.zeros(1), np.full(1, 8.0)):
        posterior = js.sample(density, np.zeros((1, 1)), settings)
        assert posterior.draws.mean() == pytest.approx(data["centre"][0], abs=0.2) and posterior.failure() is None
    short = js.sample(density, np.zeros((1, 1)), settings.model_copy(update={"draws": 200}))
    assert "coordinate 0 of problem 0" in short.warnings()[0]
