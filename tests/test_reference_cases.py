"""Every reference case, which `make test-accuracy` runs with the compiler set as users have it."""

import os

import pytest

from jaxsearch.models.core.family import model_names
from tests.support import CASES, assert_case_matches

NAMES = sorted(path.parent.name for path in CASES.glob("*/check.toml"))


def test_every_model_has_a_reference_case():
    assert {name.partition("-")[0] for name in NAMES} == set(model_names())


@pytest.mark.slow
@pytest.mark.accuracy
@pytest.mark.parametrize("name", NAMES)
def test_a_case_matches_under_the_users_compiler(name, tmp_path):
    assert "optimization_level" not in os.environ.get("XLA_FLAGS", "")
    assert assert_case_matches(name, tmp_path).converged
