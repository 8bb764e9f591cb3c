import pytest

import jaxsearch
from tests.support import CASES


@pytest.fixture(scope="session")
def fitted():
    return jaxsearch.load_model(CASES / "commuting-levels" / "config.toml")


@pytest.fixture(scope="session")
def observed():
    return jaxsearch.load_model(CASES / "commuting-hat" / "config.toml")
