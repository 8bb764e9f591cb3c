import tomllib

import pandas as pd
import pytest

from jaxsearch.models.wages.estimation.estimator import estimate_wages
from tests.support import CASES


@pytest.fixture
def study():
    """The arguments of `estimate_wages` for the two-stage case."""
    return _study()


@pytest.fixture(scope="session")
def case_tables():
    return estimate_wages(**_study()).tables


def _study():
    folder = CASES / "wages-two-stage"
    config = tomllib.loads((folder / "config.toml").read_text())
    tables = {name: pd.read_csv(folder / file, dtype={"area": str}) for name, file in config["data"].items()}
    return tables | {"params": config["params"], "estimate": config["estimate"]}
