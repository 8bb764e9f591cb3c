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


def pytest_configure(config):
    # The default tests spend their time compiling, and these flags divide that by three. The others run as users do.
    if config.option.markexpr.startswith("not slow") and "optimization_level" not in os.environ.get("XLA_FLAGS", ""):
        flags = ["--xla_backend_optimization_level=0"]
        flags += ["--xla_cpu_use_fusion_emitters=false"] * jax.__version__.startswith("0.10.")
        os.environ["XLA_FLAGS"] = " ".join([os.environ.get("XLA_FLAGS", ""), *flags]).strip()


@pytest.fixture(autouse=True)
def room_for_programs():
    release_programs_if_crowded()
