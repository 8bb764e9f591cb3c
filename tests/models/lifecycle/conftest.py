import pytest

import jaxsearch
from tests.support import CASES


@pytest.fixture(scope="package")
def closed():
    """The economy of the reference cases. Tests change its values and keep its shapes, to share one program."""
    return jaxsearch.load_model(CASES / "lifecycle-stationary" / "config.toml")
