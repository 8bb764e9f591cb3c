import pytest

from jaxsearch.models.sorting.parameters import Numerics
from jaxsearch.prepare.synthetic.sorting_economies import synthetic_cities


@pytest.fixture(scope="session")
def cities():
    """Build small economies. Those with the same number of cities share their compiled programs."""

    def build(count=2, smoothing=0.1, **changes):
        numerics = Numerics(worker_types=7, firm_types=8, grid_edge=0.05, smoothing=smoothing, shock_states=5)
        return synthetic_cities(count, numerics, **changes)

    return build
