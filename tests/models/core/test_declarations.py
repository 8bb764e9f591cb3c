"""What follows from a model's declared parameters."""

import chex
import equinox as eqx
import jax
import numpy as np
import pytest

from jaxsearch import POSITIVE, UNIT, FixedPointModel, InputError, parameter
from jaxsearch.models.core.declared import filled, params_section
from jaxsearch.models.core.scenarios.changes import Change, Edits
from jaxsearch.runner.config import read_config
from tests.support import CASES


class Declaring(FixedPointModel):
    rate: jax.Array = parameter(bounds=POSITIVE)
    """How fast."""
    shares: jax.Array = parameter("kind", bounds=UNIT, default=(0.2, 0.8))
    """How many."""
    size: jax.Array = parameter("city")


def test_the_params_section_has_the_declared_bounds_defaults_and_meanings():
    section = params_section(Declaring, shares=2)
    assert section.of({"rate": 1}).model_dump() == {"rate": 1.0, "shares": [0.2, 0.8]}
    assert [field.description for field in section.model_fields.values()] == ["How fast.", "How many."]
    for wrong in ({}, {"rate": 0}, {"rate": 1, "shares": [0.5, 1.5]}, {"rate": 1, "shares": [1.0]}):
        with pytest.raises(InputError, match="rate" if "shares" not in wrong else "shares"):
            section.of(wrong)


def test_a_value_is_repeated_or_broadcast_only_as_asked():
    np.testing.assert_array_equal(filled("x", 2, (2, 3)), np.full((2, 3), 2.0))
    np.testing.assert_array_equal(filled("x", [1, 2, 3], (2, 3), broadcast=True), [[1, 2, 3]] * 2)
    assert jax.grad(lambda x: filled("x", [x, 1.0], (3, 2), broadcast=True).sum())(1.0) == 3
    for value, broadcast in (([1, 2, 3], False), ([1, 2], True), (np.ones((1, 2, 3)), True)):
        with pytest.raises(InputError, match="x has shape"):
            filled("x", value, (2, 3), broadcast)


@pytest.mark.parametrize(
    "case", ["mobility-given", "commuting-levels", "hedonic-survey", "lifecycle-open", "sorting-cycle", "zones-steady"]
)
def test_no_change_to_a_parameter_traces_a_program_again(case):
    config = read_config(CASES / case / "config.toml")
    model = config.family.load(config.inputs()).model
    chex.clear_trace_counter()
    program = eqx.filter_jit(chex.assert_max_traces(lambda model: None, n=1))
    program(model)
    # Pricing pairs one by one turns sorting's single cost factor into a matrix.
    for name in model.domains().keys() - {"cost_factor"}:
        if np.size(getattr(model, name)):
            program(Edits(model, [Change(param=name, scale=0.99)]).apply(model))
