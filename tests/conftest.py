import os

import jax
import pytest
from hypothesis import HealthCheck, settings

from jaxsearch.runner.devices import enable_cache, release_programs_if_crowded
from tests.support import ROOT

# The tests and the commands that they start share one cache, apart from the user's own.
os.environ.setdefault("JAXSEARCH_CACHE", str(ROOT / ".jax_cache"))
enable_cache()
jax.config.update("jax_num_cpu_devices", 2)

settings.register_profile(
    "quick", derandomize=True, deadline=None, max_examples=25, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def room_for_programs():
    release_programs_if_crowded()
