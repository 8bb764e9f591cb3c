"""Too many places are refused from the row counts, in a process whose memory is capped."""

import json
import re
import subprocess
import sys

import pytest

import jaxsearch
from tests.large import large_config
from tests.support import ROOT

PLACES = 30_000
REFUSED = ["mobility", "mobility_given", "commuting", "regions", "sorting", "wages", "lifecycle", "own", "zones"]
# One array by pair would take 6.7 GB. The cap leaves 2 GB above what JAX has reserved.
CAPPED = """
import contextlib, io, json, resource, sys
import jax
from jaxsearch.cli import main
jax.numpy.ones(2).sum()
cap = int(open("/proc/self/statm").read().split()[5]) * resource.getpagesize() + 2 * 2**30
resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))
for config in sys.argv[1:]:
    with contextlib.redirect_stderr(io.StringIO()) as error, contextlib.redirect_stdout(io.StringIO()):
        status = main(["check", config])
    print(json.dumps([status, error.getvalue()]))
"""


def checked_under_a_cap(kinds, folder):
    configs = [large_config(kind, PLACES, folder / kind) for kind in kinds]
    done = subprocess.run([sys.executable, "-c", CAPPED, *configs], capture_output=True, text=True, cwd=ROOT)
    assert done.returncode == 0, done.stderr[-2000:]
    return dict(zip(kinds, map(json.loads, done.stdout.splitlines()), strict=True))


@pytest.mark.skipif(sys.platform != "linux", reason="the cap is Linux's")
@pytest.mark.parametrize(
    "kinds", [[*REFUSED[:-1], "border", "hedonic"], pytest.param(REFUSED[-1:], marks=pytest.mark.slow)], ids=len
)
def test_every_model_fits_30_000_places_or_names_the_size_that_would(kinds, tmp_path):
    for kind, (status, error) in checked_under_a_cap(kinds, tmp_path).items():
        assert status == (2 if kind in REFUSED else 0), (kind, error)
        assert bool(re.search(r"\d [\w ,-]+ would fit", error)) == (kind in REFUSED), (kind, error)


@pytest.mark.parametrize(
    ("kind", "limit"), [pytest.param("mobility", 1.6, marks=pytest.mark.slow), ("sorting", 1.05), ("lifecycle", 1.05)]
)
def test_the_size_that_is_named_does_fit(kind, limit, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXSEARCH_MEMORY_GB", str(limit))
    with pytest.raises(jaxsearch.InputError, match="would fit") as refusal:
        jaxsearch.check(large_config(kind, 1000, tmp_path / "all"))
    most = int(re.search(r"bout (\d+) (cities|locations|of the)", str(refusal.value))[1])
    assert most > 20
    assert jaxsearch.check(large_config(kind, most, tmp_path / "few")).memory_gb <= limit


def test_moments_by_pair_are_counted_before_their_covariance_exists(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXSEARCH_MEMORY_GB", "2")
    config, cities = large_config("mobility", 50, tmp_path), [f"p{index}" for index in range(50)]
    with pytest.raises(jaxsearch.InputError, match=r"has 6,200 moments.*estimate\.flow_pairs"):
        jaxsearch.check(config, overrides={"estimate.flow_pairs": {"origin": cities, "destination": cities}})
