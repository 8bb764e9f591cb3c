"""The derivative of an array's maximum, which unoptimised machine code can turn into NaN."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsearch import Sorting
from jaxsearch.models.sorting.equations import payoffs
from jaxsearch.numerics.smoothing import largest
from jaxsearch.programs.effort import compiler_options
from jaxsearch.programs.hazards import has_fragile_maximum
from jaxsearch.runner.config import read_config
from tests.support import CASES, ROOT


@pytest.mark.parametrize(("maximum", "fragile"), [(jnp.max, True), (jnp.min, True), (largest, False)])
def test_a_plain_maximum_that_is_differentiated_is_compiled_with_optimisation(maximum, fragile, monkeypatch):
    monkeypatch.delenv("XLA_FLAGS", raising=False)
    monkeypatch.setattr("jaxsearch.programs.effort.may_skip_optimising", lambda: True)

    def total(x):
        return jax.lax.map(lambda row: maximum(row * row + 1, axis=1).sum(), x).sum()

    x = np.ones((2, 3, 4))
    assert not has_fragile_maximum(jax.make_jaxpr(total)(x).jaxpr)
    for derivative in (jax.grad(total), jax.jacfwd(total)):
        options = compiler_options(jax.make_jaxpr(derivative)(x).jaxpr)
        assert ("xla_backend_optimization_level" in options) != fragile


def test_ties_share_the_derivative_as_they_do_in_jax():
    x = np.array([[1.0, 3.0, 3.0], [-2.0, -1.0, -5.0]])
    for axis in (None, 0, 1):
        for mode in (jax.jacfwd, jax.jacrev):
            np.testing.assert_array_equal(mode(largest)(x, axis), mode(jnp.max)(x, axis))


def test_home_production_has_its_derivative_in_unoptimised_code():
    params = read_config(ROOT / "configs/sorting/lise-robin/config.toml").values.params.model_dump()
    model = Sorting(["US"], numerics={"worker_types": 5, "firm_types": 5}, **params | {"spillover_strength": 0.3})
    step = np.array([[0.0, 1.0]])

    def home(conditions):
        return payoffs(model, conditions).home

    options = {"xla_backend_optimization_level": 0}
    options |= {"xla_cpu_use_fusion_emitters": False} if jax.__version__.startswith("0.10.") else {}
    slope = jax.jit(lambda x: jax.jvp(home, (x,), (step,))[1]).lower(step).compile(options)
    for x in np.random.default_rng(0).uniform(0.1, 1, (20, 1, 2)):
        np.testing.assert_allclose(slope(x), (home(x + 1e-6 * step) - home(x - 1e-6 * step)) / 2e-6, atol=1e-9)


@pytest.mark.slow
@pytest.mark.accuracy
@pytest.mark.parametrize(
    "case", ["mobility-given", "commuting-levels", "hedonic-survey", "lifecycle-open", "sorting-cycle", "zones-posting"]
)
def test_no_bundled_model_differentiates_a_plain_maximum(case):
    config = read_config(CASES / case / "config.toml")
    model = config.family.load(config.inputs()).model
    values = {name: getattr(model, name) for name in model.domains()}

    def outcomes(values):
        moved = model.replace(**values)
        return moved.outcomes(moved.solve())

    program = eqx.filter_make_jaxpr(lambda x: jax.jvp(outcomes, (x,), (x,)))(values)[0]
    fragile = has_fragile_maximum(program.jaxpr)
    assert not fragile
